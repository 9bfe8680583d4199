/* Committed entries that a leader has copied out of its log, so that the log can forget them. */
#ifndef RS_CORE_SPILL_H
#define RS_CORE_SPILL_H

#include "core/log.h"

/* The entries after `prev`, through `last`. */
struct rs_run {
    uint64_t prev;
    uint64_t prev_term;
    uint64_t last;
    struct rs_entries entries;
};

struct rs_spill {
    struct rs_spilled *oldest;
    struct rs_spilled *newest;
    uint64_t last; /* the last index that was spilled, or 0 while it is empty */
    size_t bytes;
};

/* Copies the entries after `after`, which is not before `last`. False if memory ran out. */
bool rs_spill_add(struct rs_spill *spill, const struct rs_log *log, uint64_t after,
                  uint64_t through);

/* Frees what holds no entry after `through`. */
void rs_spill_forget(struct rs_spill *spill, uint64_t through);

/* Finds some of the entries that follow `after`, if the next one is there. */
bool rs_spill_find(const struct rs_spill *spill, uint64_t after, struct rs_run *run);

#endif
