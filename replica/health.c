/* Whether a replica can commit now, and if not, why. One whose disk hangs gives up its lanes. */
#include <stdio.h>

#include "core/leader.h"
#include "replica/state.h"

/* In failure timeouts: how long a disk, or the next entry of a lane, may take. */
#define OVERDUE_TIMEOUTS 2

static uint64_t patience_ns(const struct rs_replica *replica)
{
    return OVERDUE_TIMEOUTS * replica->context.settings.failure_timeout_ns;
}

static void watch_disk(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    uint64_t wait_ns = context->host.disk_wait_ns(context->host.arg);
    bool overdue = wait_ns > patience_ns(replica);
    if (overdue && !context->disk_overdue) {
        context->tallies[RS_TALLY_DISK_OVERDUE]++;
        rs_say(context, RINGSTAR_LOG_ERROR,
               "the disk has not answered for %llu ms: this replica leads nothing until it does",
               (unsigned long long)(wait_ns / RINGSTAR_MS));
    } else if (!overdue && context->disk_overdue) {
        rs_say(context, RINGSTAR_LOG_INFO, "the disk answers again");
    }
    if (overdue != context->disk_overdue) {
        context->disk_overdue = overdue;
        replica->peers.told = 0;
    }
    for (uint32_t i = 0; i < replica->group.count && overdue; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        if (lane->role == RS_LEADER) {
            rs_leader_transfer(lane, rs_leader_best_successor(lane, ~replica->peers.retired));
        }
    }
}

void rs_health_review(struct rs_replica *replica)
{
    struct rs_health *health = &replica->health;
    if (replica->context.settings.durable) {
        watch_disk(replica);
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (lane->applied.index != health->applied[i] || lane->applied.index == lane->log.last ||
            lane->leader_id == 0) {
            health->applied[i] = lane->applied.index;
            health->moved_ns[i] = replica->context.now_ns;
        }
    }
}

static void explain_unfounded(const struct rs_replica *replica, char *out, size_t size)
{
    uint64_t founders = rs_founding_listed_peers(replica);
    if (replica->context.settings.join_only) {
        (void)snprintf(out, size,
                       "this replica has no state, and with join-only it waits for a cluster to "
                       "reach it: check its data directory, and that a member is running");
    } else if (rs_replica_has_backup(replica)) {
        (void)snprintf(out, size,
                       "this replica founds a cluster from a backup once all of its %u peers are "
                       "connected, with the same list and no state of their own; %u are connected",
                       rs_count(founders), rs_count(founders & replica->peers.heard) + 1);
    } else if (replica->context.now_ns < replica->peers.found_ns) {
        (void)snprintf(out, size,
                       "the cluster is not founded yet: this replica waits briefly for members "
                       "of one that it may have belonged to");
    } else {
        (void)snprintf(out, size,
                       "the cluster is not founded yet: %u of its %u peers are connected, and all "
                       "must be, with the same list of at most 9",
                       rs_count(founders & replica->peers.heard) + 1, rs_count(founders));
    }
}

static uint64_t find_mending(const struct rs_replica *replica, uint64_t ids)
{
    uint64_t mending = 0;
    while (ids != 0) {
        uint32_t id = rs_pop(&ids);
        mending |= replica->peers.beacons[id].header.flags & RS_BEACON_MENDING ? rs_bit(id) : 0;
    }
    return mending;
}

static void explain_no_leader(const struct rs_replica *replica, const struct rs_lane *lane,
                              char *out, size_t size)
{
    uint64_t present = replica->context.connected | rs_bit(replica->context.id);
    uint64_t voters = lane->membership.voters;
    uint64_t blank = voters & present & ~lane->trusted;
    uint64_t mending = find_mending(replica, voters & replica->context.connected);
    uint64_t doubtful = lane->doubt ? rs_bit(replica->context.id)
                                    : lane->election.doubtful & replica->context.connected;
    if (!rs_is_majority(voters, ~blank)) {
        (void)snprintf(
            out, size,
            "%u of %u voters have lost their state, so no majority is left: restore their "
            "data, or force recovery at a survivor",
            rs_count(blank), rs_count(voters));
    } else if (replica->context.differing != 0) {
        (void)snprintf(
            out, size,
            "there is no leader, and replica %u has another history: one of the two has lost "
            "committed entries. Start the other replicas",
            rs_lowest(replica->context.differing));
    } else if (mending != 0 && !rs_lane_is_majority(lane, present & ~mending)) {
        (void)snprintf(
            out, size,
            "there is no leader: the files of replica %u are damaged, and it waits for a "
            "peer that has what it lost",
            rs_lowest(mending));
    } else if (doubtful != 0 && blank != 0) {
        (void)snprintf(
            out, size,
            "there is no leader: replica %u has lost its state, and replica %u a record "
            "that it may have acknowledged. If this stays once all are running, force recovery at "
            "the one with the highest commit index",
            rs_lowest(blank), rs_lowest(doubtful));
    } else if (doubtful != 0) {
        (void)snprintf(
            out, size,
            "there is no leader: replica %u has dropped a record that it may have "
            "acknowledged, so an election may need every voter, and %u of %u are connected",
            rs_lowest(doubtful), rs_count(voters & present), rs_count(voters));
    } else if (!rs_lane_is_majority(lane, present)) {
        (void)snprintf(out, size, "there is no leader: only %u of %u voters are connected",
                       rs_count(voters & present & lane->trusted), rs_count(voters));
    } else {
        (void)snprintf(out, size, "there is no leader: an election is under way");
    }
}

/* What is wrong with this replica itself, or NULL. */
static const char *find_own_fault(const struct rs_replica *replica)
{
    const struct rs_membership *membership = &replica->group.lanes[0].membership;
    if (replica->context.disk_overdue) {
        return "the disk does not answer: check it";
    }
    if (replica->repair.active) {
        return "this replica's files are damaged, and it waits for a peer that has what it lost: "
               "start the other replicas. If all are running and this stays, no good copy is left";
    }
    if (!rs_has(membership->all, replica->context.id) ||
        membership->version <= replica->peers.outside_version) {
        return "this replica is not a member: add it at one that is";
    }
    return replica->pull.damaged ? "this replica is restoring a snapshot" : NULL;
}

static bool is_stuck(const struct rs_replica *replica, const struct rs_lane *lane)
{
    const struct rs_health *health = &replica->health;
    return lane->applied.index == health->applied[lane->number] &&
           lane->applied.index < lane->log.last &&
           replica->context.now_ns > health->moved_ns[lane->number] + patience_ns(replica);
}

/* With a leader for every lane: what still keeps a command from ending, or NULL. */
static const char *find_hindrance(const struct rs_replica *replica)
{
    uint64_t present = replica->context.connected | rs_bit(replica->context.id);
    if (!rs_founding_is_member(replica)) {
        return "this replica has no state and is being readmitted";
    }
    if (replica->group.lanes[0].applied.index < replica->held) {
        return "the state machine is ahead of this replica's log, which has yet to catch up";
    }
    if (rs_submit_holds_back(replica)) {
        return "this replica is far behind, and takes no commands until it has caught up";
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (lane->role == RS_LEADER && !rs_lane_is_majority(lane, present)) {
            return "this replica leads, but is not connected to a majority";
        }
        if (is_stuck(replica, lane)) {
            return lane->applied.index < lane->commit
                       ? "committed entries are not being applied: they wait for a snapshot to "
                         "end, or for another lane"
                       : "entries are not being committed: a majority or a lease holder does not "
                         "acknowledge them";
        }
    }
    return rs_submit_has_taker(replica) ? NULL : "no lane takes this replica's commands yet";
}

void rs_health_explain(const struct rs_replica *replica, char *out, size_t size)
{
    if (!rs_replica_is_founded(replica)) {
        explain_unfounded(replica, out, size);
        return;
    }
    const char *problem = find_own_fault(replica);
    for (uint32_t i = 0; i < replica->group.count && problem == NULL; i++) {
        if (replica->group.lanes[i].leader_id == 0) {
            explain_no_leader(replica, &replica->group.lanes[i], out, size);
            return;
        }
    }
    problem = problem != NULL ? problem : find_hindrance(replica);
    (void)snprintf(out, size, "%s", problem != NULL ? problem : "");
}

const char *rs_health_cause(void *replica_arg)
{
    struct rs_replica *replica = replica_arg;
    rs_health_explain(replica, replica->cause, sizeof replica->cause);
    return replica->cause[0] != 0 ? replica->cause : "the deadline has passed";
}
