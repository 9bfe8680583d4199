/* Keeps spilled entries in a list of runs, oldest first. */
#include "core/spill.h"

#include <stdlib.h>

struct rs_spilled {
    struct rs_spilled *next;
    struct rs_run run;
    _Alignas(8) uint8_t bytes[];
};

bool rs_spill_add(struct rs_spill *spill, const struct rs_log *log, uint64_t after,
                  uint64_t through)
{
    size_t size = rs_log_bytes(log, after, through);
    struct rs_spilled *added = malloc(sizeof *added + size);
    if (added == NULL) {
        return false;
    }
    added->next = NULL;
    added->run =
        (struct rs_run){after, rs_log_term(log, after), through, rs_entries_at(added->bytes, size)};
    rs_log_copy(log, after, through, added->bytes);
    *(spill->oldest == NULL ? &spill->oldest : &spill->newest->next) = added;
    spill->newest = added;
    spill->last = through;
    spill->bytes += size;
    return true;
}

void rs_spill_forget(struct rs_spill *spill, uint64_t through)
{
    while (spill->oldest != NULL && spill->oldest->run.last <= through) {
        struct rs_spilled *gone = spill->oldest;
        spill->oldest = gone->next;
        spill->bytes -= (size_t)(gone->run.entries.end - gone->run.entries.at);
        free(gone);
    }
    if (spill->oldest == NULL) {
        spill->last = 0;
    }
}

bool rs_spill_find(const struct rs_spill *spill, uint64_t after, struct rs_run *run)
{
    const struct rs_spilled *spilled = spill->oldest;
    while (spilled != NULL && spilled->run.last <= after) {
        spilled = spilled->next;
    }
    if (spilled == NULL || spilled->run.prev > after) {
        return false;
    }
    for (*run = spilled->run; run->prev < after; run->prev++) {
        run->prev_term = rs_entries_next(&run->entries)->term;
    }
    return true;
}
