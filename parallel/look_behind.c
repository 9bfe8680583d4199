/* The leader decides, as it appends a value, whether that may overtake and what it must wait for.
 *
 * The paper sends the keys of the K entries before along with each entry. Here that buffer stays at
 * the leader, and the entry carries its verdict in `round`: an index at or past the last entry that
 * goes in order and conflicts with it. Overtakers never pass each other. */
#include "parallel/parallel.h"

/* While no entry in order is recent, nothing is gained by asking for keys. */
static bool needs_keys(const struct rs_parallel *parallel, const struct rs_lane *lane)
{
    uint64_t any = parallel->behind.any;
    return any != 0 && any + rs_window_entries(lane->context) > lane->commit;
}

static void judge(struct rs_parallel *parallel, struct rs_lane *lane, uint64_t index)
{
    struct rs_entry *entry = rs_log_at(&lane->log, index);
    bool large = rs_entry_is_large(lane->context, entry);
    bool has_keys = parallel->reorders && rs_entry_is_call(entry);
    struct rs_keys keys;
    keys.count = 0;
    if (has_keys && (large || needs_keys(parallel, lane))) {
        rs_keys_of_entry(lane->context, entry, &keys);
    }
    uint64_t after =
        parallel->reorders && !has_keys ? 0 : rs_key_table_last(&parallel->behind, &keys);
    /* An entry that is not committed may yet become a no-op, and its origin then sends it again.
     * What conflicts with it must not outlive it, nor hold up the overtakers behind. */
    if (large || (parallel->reorders && after > lane->commit)) {
        entry->flags |= RS_ENTRY_IN_ORDER;
        entry->round = 0;
        rs_key_table_note(&parallel->behind, &keys, index);
    } else {
        entry->round = rs_max(after, rs_window_start(lane));
        parallel->last_overtaker = index;
    }
}

void rs_parallel_admit(void *state, struct rs_intake *intake, struct rs_lane *lane,
                       struct rs_proposals *own)
{
    struct rs_parallel *parallel = state;
    rs_parallel_lane(parallel);
    /* After a forced recovery: a value at these indexes would count as run. */
    if (lane->log.last < lane->applied.floor) {
        lane->leader.pad_to = rs_max(lane->leader.pad_to, lane->applied.floor);
        return;
    }
    uint64_t index = lane->log.last;
    rs_intake_drain(intake, lane, own, NULL);
    while (index < lane->log.last) {
        judge(parallel, lane, ++index);
    }
}
