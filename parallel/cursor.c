/* Runs overtakers before their turn. The lane's `applied.floor` is a second cursor: every overtaker
 * through it has run. The two indexes say exactly what a state holds, so a snapshot can be cut
 * between any two commands. */
#include "core/sessions.h"
#include "parallel/parallel.h"

uint64_t rs_parallel_run_ahead(void *state)
{
    struct rs_lane *lane = rs_parallel_lane(state);
    /* Before the opening, what this replica holds at an index may not be what the leader does. */
    if (lane->applied.index < rs_lane_opening(lane)) {
        return 0;
    }
    uint64_t last = rs_min(lane->commit_ahead, rs_lane_end(lane));
    for (uint64_t index = rs_max(lane->applied.index, lane->applied.floor) + 1; index <= last;
         index++) {
        const struct rs_entry *entry = rs_lane_at(lane, index);
        if (!rs_entry_may_overtake(entry)) {
            continue;
        }
        if (entry->round > lane->applied.index) {
            return 0;
        }
        lane->applied.floor = index;
        lane->applied.called = lane->applied.index;
        lane->context->tallies[RS_TALLY_EARLY]++;
        return index;
    }
    return 0;
}

bool rs_parallel_has_run(const struct rs_lane *lane, const struct rs_entry *entry)
{
    return lane->applied.index < lane->applied.floor && rs_entry_may_overtake(entry);
}

bool rs_parallel_consume(void *state, struct rs_lane *lane, const struct rs_entry *entry)
{
    (void)state;
    /* No snapshot from before the floor is as good as this state. */
    if (lane->applied.index < lane->applied.floor) {
        lane->applied.called = lane->applied.index + 1;
        lane->applied.called_term = entry->term;
    }
    return !rs_parallel_has_run(lane, entry);
}

/* The lane may have kept its own applied index, but the state is now the snapshot's. */
void rs_parallel_install(void *state, const struct rs_cut *cut)
{
    struct rs_applied *applied = &rs_parallel_lane(state)->applied;
    if (cut->applied.floor > applied->index) {
        applied->floor = cut->applied.floor;
        applied->called = applied->index;
        for (uint32_t id = 0; id < RS_IDS; id++) {
            rs_session_raise(&applied->sessions[id], cut->applied.sessions[id]);
        }
    }
}

/* A forced recovery keeps the window, since the state may hold its commands. Should it hold any
 * that the log lacks, no replica must be able to start from that log alone. */
void rs_parallel_recover(void *state)
{
    struct rs_lane *lane = rs_parallel_lane(state);
    const struct rs_entry noop = {.term = rs_lane_ballot(lane), .kind = RS_ENTRY_NOOP};
    /* The opening and the membership that follow must still fit. */
    size_t spare = sizeof noop + rs_settings_max_entry(&lane->context->settings);
    if (lane->applied.floor > lane->applied.index) {
        rs_log_forget(&lane->log, rs_max(lane->log.keep, lane->log.base));
    }
    while (lane->log.last < rs_lane_end(lane)) {
        const struct rs_entry *entry = rs_lane_at(lane, lane->log.last + 1);
        entry = rs_entry_is_hole(entry) ? &noop : entry;
        if (!rs_log_fits(&lane->log, lane->log.last, rs_entry_bytes(entry) + spare)) {
            return;
        }
        rs_lane_append(lane, entry, entry + 1);
    }
}
