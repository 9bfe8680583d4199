/* For a state machine with a disk of its own, which starts out holding commands.
 *
 * Those are passed over when their turn comes. The machine may be ahead of what this replica knows
 * to be committed, or even of its log: that says nothing of the entries there, which may be stale,
 * so the replica waits for a leader's word as ever. */
#include "replica/state.h"

void rs_replica_load_held(struct rs_replica *replica, uint64_t position, uint64_t least)
{
    replica->held = position >= least ? position : RS_HELD_LOST;
}

const char *rs_held_load_end(struct rs_replica *replica, bool alone)
{
    const struct rs_host *host = &replica->context.host;
    if (replica->held == RS_HELD_LOST && alone) {
        return "the state machine has less than it had made durable, and no other replica has a "
               "copy: put its files back, or restore a backup";
    }
    if (replica->held == RS_HELD_LOST) {
        rs_say(&replica->context, RINGSTAR_LOG_WARNING,
               "the state machine has less than it had made durable: its state will be fetched "
               "from another replica");
        rs_pull_void_state(replica);
        host->event(host->arg, RINGSTAR_EVENT_RESTORE_BEGIN);
    }
    return NULL;
}

/* A leader has every committed entry, and so has the cluster when it commits a new one. */
void rs_held_refute(struct rs_replica *replica)
{
    replica->failed = true;
    replica->context.host.fail(
        replica->context.host.arg,
        "its state machine holds commands that the cluster's log lacks, so its files are from "
        "another cluster or the log has lost entries; keep both, and start this replica without "
        "either to rejoin from the others");
}

void rs_held_review(struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    if (lane->role == RS_LEADER && lane->leader.opening <= replica->held &&
        replica->held != RS_HELD_LOST) {
        rs_held_refute(replica);
    }
}
