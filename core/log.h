/* A bounded run of entries in a ring of bytes, with room made by forgetting the oldest. */
#ifndef RS_CORE_LOG_H
#define RS_CORE_LOG_H

#include <string.h>

#include "core/pager.h"
#include "core/wire.h"

/* A log is larger than the caches, so an append asks for the lines this many bytes on. */
#define RS_LOG_AHEAD 1088

struct rs_log {
    uint64_t base; /* the index before the first entry held */
    uint64_t base_term;
    uint64_t last;
    uint64_t keep; /* entries after this one are never forgotten to make room */
    size_t limit;  /* bytes of entries that it can hold */

    uint8_t *bytes;
    size_t capacity; /* the limit and what a wrap can waste, so the layout never decides a fit */
    size_t tail;
    size_t room_end;   /* the tail can move this far with no wrap, and nothing forgotten */
    uint32_t *offsets; /* of each entry, in units of 8 bytes, by index modulo a power of two */
    uint64_t mask;
    uint64_t wrap_index; /* the entry that was last put at the start because it would not fit */
    size_t wrap_end;     /* where the entry before that one ends */
    const struct rs_pager *pager;
};

bool rs_log_init(struct rs_log *log, const struct rs_pager *pager, size_t limit, size_t max_entry);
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

static inline size_t rs_log_start_of(const struct rs_log *log, uint64_t index)
{
    return (size_t)log->offsets[index & log->mask] * 8;
}

static inline size_t rs_log_end_of(const struct rs_log *log, uint64_t index)
{
    if (index == log->last) {
        return log->tail;
    }
    return index + 1 == log->wrap_index ? log->wrap_end : rs_log_start_of(log, index + 1);
}

static inline bool rs_log_wraps(const struct rs_log *log, uint64_t after, uint64_t through)
{
    return after + 1 < log->wrap_index && log->wrap_index <= through;
}

/* The bytes of the entries after `after`, through `through`. */
static inline size_t rs_log_bytes(const struct rs_log *log, uint64_t after, uint64_t through)
{
    if (through <= after) {
        return 0;
    }
    assert(after >= log->base && through <= log->last);
    size_t first_lap = rs_log_wraps(log, after, through) ? log->wrap_end : 0;
    return first_lap + rs_log_end_of(log, through) - rs_log_start_of(log, after + 1);
}

/* Whether `size` more bytes would fit if the log ended at `last`. */
bool rs_log_fits(const struct rs_log *log, uint64_t last, size_t size);

/* For an append alone, which must follow if this returns true. */
bool rs_log_make_room(struct rs_log *log, size_t size);

/* Adds an entry and returns the copy, or NULL if it does not fit. */
static inline struct rs_entry *rs_log_append(struct rs_log *log, const struct rs_entry *header,
                                             const void *payload)
{
    size_t size = rs_entry_bytes(header);
    size_t payload_size = header->size;
    if (log->tail + size > log->room_end && !rs_log_make_room(log, size)) {
        return NULL;
    }
    size_t start = log->tail;
    struct rs_entry *entry = (void *)(log->bytes + start);
    log->tail = start + size;
    __builtin_prefetch((uint8_t *)entry + RS_LOG_AHEAD - 64, 1);
    __builtin_prefetch((uint8_t *)entry + RS_LOG_AHEAD, 1);
    log->offsets[++log->last & log->mask] = (uint32_t)(start / 8);
    memset((uint8_t *)entry + size - 8, 0, 8);
    /* Field by field: a wide load of a header that was just built would stall. */
    entry->term = header->term;
    entry->round = header->round;
    entry->session = header->session;
    entry->sequence = header->sequence;
    entry->size = header->size;
    entry->kind = header->kind;
    entry->origin = header->origin;
    entry->flags = header->flags;
    if (payload_size != 0) {
        assert(payload != NULL);
        memcpy(entry + 1, payload, payload_size);
    }
    return entry;
}

void rs_log_truncate(struct rs_log *log, uint64_t last);

static inline void rs_log_forget(struct rs_log *log, uint64_t through)
{
    if (through == log->last) {
        rs_log_reset(log, through, rs_log_term(log, through));
    } else if (through > log->base) {
        log->base_term = rs_log_term(log, through);
        log->base = through;
    }
}

/* The last index of a run that starts after `after`, has one entry at least, and otherwise stays
 * within `max_bytes`. */
uint64_t rs_log_run(const struct rs_log *log, uint64_t after, size_t max_bytes);

/* Lays entries end to end at `out`. */
void rs_log_copy(const struct rs_log *log, uint64_t after, uint64_t through, void *out);

#endif
