/* A bounded run of entries in a ring of bytes, with room made by forgetting the oldest. */
#ifndef RS_CORE_LOG_H
#define RS_CORE_LOG_H

#include "core/wire.h"

struct rs_log {
    uint64_t base; /* the index before the first entry held */
    uint64_t base_term;
    uint64_t last;
    uint64_t keep; /* entries after this one are never forgotten to make room */
    size_t limit;  /* bytes of entries that it can hold */

    uint8_t *bytes;
    size_t capacity; /* the limit and what a wrap can waste, so the layout never decides a fit */
    size_t tail;
    uint32_t *offsets; /* of each entry, in units of 8 bytes, by index modulo a power of two */
    uint64_t mask;
    uint64_t wrap_index; /* the entry that was last put at the start because it would not fit */
    size_t wrap_end;     /* where the entry before that one ends */
};

bool rs_log_init(struct rs_log *log, size_t limit, size_t max_entry);
void rs_log_free(struct rs_log *log);

/* Takes the page faults now instead of on the commit path. `advise` is the host's, or NULL. */
void rs_log_prefault(struct rs_log *log, void (*advise)(void *memory, size_t size));

/* Passes the host's `release` all memory that holds no entry. */
void rs_log_release(struct rs_log *log, void (*release)(void *memory, size_t size));

/* Empties the log, so that the next entry is `base` + 1. */
void rs_log_reset(struct rs_log *log, uint64_t base, uint64_t base_term);

static inline struct rs_entry *rs_log_at(const struct rs_log *log, uint64_t index)
{
    assert(index > log->base && index <= log->last);
    return (void *)(log->bytes + (size_t)log->offsets[index & log->mask] * 8);
}

static inline uint64_t rs_log_term(const struct rs_log *log, uint64_t index)
{
    return index == log->base ? log->base_term : rs_log_at(log, index)->term;
}

static inline bool rs_log_is_empty(const struct rs_log *log)
{
    return log->last == log->base;
}

/* The bytes of the entries after `after`, through `through`. */
size_t rs_log_bytes(const struct rs_log *log, uint64_t after, uint64_t through);

/* Whether `size` more bytes would fit if the log ended at `last`. */
bool rs_log_fits(const struct rs_log *log, uint64_t last, size_t size);

/* Adds an entry and returns the copy, or NULL if it does not fit. */
struct rs_entry *rs_log_append(struct rs_log *log, const struct rs_entry *header,
                               const void *payload);

void rs_log_truncate(struct rs_log *log, uint64_t last);
void rs_log_forget(struct rs_log *log, uint64_t through);

/* The last index of a run that starts after `after`, has one entry at least, and otherwise stays
 * within `max_bytes`. */
uint64_t rs_log_run(const struct rs_log *log, uint64_t after, size_t max_bytes);

/* Lays entries end to end at `out`. */
void rs_log_copy(const struct rs_log *log, uint64_t after, uint64_t through, void *out);

#endif
