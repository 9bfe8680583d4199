/* Founding a cluster, and joining one. Forced recovery founds a cluster anew from one survivor. */
#include "core/election.h"
#include "core/leader.h"
#include "replica/state.h"

#define FOUNDING_WAIT_NS (600 * RINGSTAR_MS) /* three of the longest pauses between dials */

uint64_t rs_founding_listed_peers(const struct rs_replica *replica)
{
    uint64_t ids = 0;
    for (uint32_t i = 0; i < replica->options.founder_count; i++) {
        ids |= rs_bit(replica->options.founders[i].id);
    }
    return ids;
}

bool rs_founding_is_member(const struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    return rs_replica_is_founded(replica) && rs_has(lane->trusted, replica->context.id) &&
           lane->membership.version > replica->peers.outside_version;
}

/* Peers of the cluster that this replica had before are strangers until they show the new one. */
static void note_new_identity(struct rs_replica *replica)
{
    bool durable = replica->context.settings.durable;
    replica->journal.identity_dirty = durable;
    replica->journal.identity_synced = !durable;
    replica->peers.told = 0;
    replica->peers.complained = 0;
    RS_IF_ANY(&replica->order, forget, replica->order.state);
    RS_IF_ANY(&replica->policy, reset, replica->policy.state);
    replica->context.changed = true;
    for (uint64_t rest = replica->context.connected; rest != 0;) {
        rs_peers_disconnect(replica, rs_pop(&rest));
    }
}

bool rs_founding_adopt(struct rs_replica *replica, const struct rs_founding *founding)
{
    struct rs_group *group = &replica->group;
    if (!rs_group_resize(group, founding->lanes)) {
        return false;
    }
    replica->founding = *founding;
    note_new_identity(replica);
    for (uint32_t i = 0; i < group->count; i++) {
        struct rs_lane *lane = &group->lanes[i];
        rs_lane_found(lane, &founding->founders);
        if (founding->founders.owners[i] == replica->context.id) {
            rs_election_hurry(lane);
        }
    }
    return true;
}

/* A replica that has no entries has nothing to lose by following a forced recovery. */
bool rs_founding_may_adopt(const struct rs_replica *replica, const struct rs_founding *founding)
{
    if (!rs_replica_is_founded(replica)) {
        return !rs_replica_has_backup(replica) &&
               (rs_replica_has_owners(replica) || founding->lanes == 1);
    }
    return !rs_group_has_entries(&replica->group) && !replica->repair.active &&
           replica->pull.phase == RS_PULL_IDLE &&
           founding->founded_at_ns == replica->founding.founded_at_ns &&
           founding->lanes == replica->founding.lanes &&
           founding->recoveries > replica->founding.recoveries;
}

/* A number that stands for the founders' present incarnations, if all say that they are blank and
 * list the same ids; or else 0. */
static uint64_t roll_call(const struct rs_replica *replica)
{
    const struct rs_peers *peers = &replica->peers;
    uint64_t founders = rs_founding_listed_peers(replica);
    uint64_t call = replica->options.incarnation;
    for (uint64_t rest = founders & ~rs_bit(replica->context.id); rest != 0;) {
        uint32_t id = rs_pop(&rest);
        const struct rs_beacon *beacon = &peers->beacons[id];
        if (!rs_has(peers->heard, id) || beacon->cluster != 0 || beacon->peers != founders) {
            return 0;
        }
        call = rs_fold(call, peers->greetings[id].incarnation);
    }
    return call | 1;
}

/* The one with a backup to found the cluster on, or else the one with the lowest id. */
static uint32_t first_founder(const struct rs_replica *replica)
{
    uint64_t founders = rs_founding_listed_peers(replica);
    if (rs_replica_has_backup(replica)) {
        return replica->context.id;
    }
    for (uint64_t rest = founders & replica->peers.heard; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (replica->peers.beacons[id].peers & RS_PEERS_BACKUP) {
            return id;
        }
    }
    return rs_lowest(founders);
}

/* The first founder calls the roll in its beacons, and the others repeat it while they are blank.
 */
static void update_echo(struct rs_replica *replica)
{
    struct rs_peers *peers = &replica->peers;
    uint32_t first = first_founder(replica);
    uint64_t echo = first == replica->context.id ? roll_call(replica) : peers->beacons[first].held;
    if (echo != peers->echo) {
        peers->echo = echo;
        peers->told = 0;
    }
}

/* The echo shows that all were blank at one instant. Without it, a cluster that was founded before
 * could have passed from one that has since lost its state to one that had said it was blank. */
static bool may_found(const struct rs_replica *replica)
{
    const struct rs_peers *peers = &replica->peers;
    uint64_t founders = rs_founding_listed_peers(replica);
    if (replica->context.settings.join_only || first_founder(replica) != replica->context.id ||
        peers->echo == 0 || (peers->linked & ~peers->heard) != 0 ||
        rs_count(founders) > RINGSTAR_MAX_VOTERS) {
        return false;
    }
    for (uint64_t rest = founders & ~rs_bit(replica->context.id); rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (peers->beacons[id].held != peers->echo && !rs_has(replica->context.older, id)) {
            return false;
        }
    }
    return true;
}

static void found(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    const struct rs_replica_options *options = &replica->options;
    struct rs_founding founding = {
        .cluster = rs_random(context) | 1,
        .founded_at_ns = rs_max(options->wall_time_ns, replica->backup.founded_at_ns + 1),
        .lanes = rs_replica_has_owners(replica) ? options->founder_count : 1,
        .founders = {.version = 1}};
    struct rs_membership *founders = &founding.founders;
    for (uint32_t i = 0; i < options->founder_count; i++) {
        uint32_t id = options->founders[i].id;
        rs_membership_add(founders, id, options->founders[i].address);
        rs_moves_note_first_name(replica, founders, id);
        rs_membership_readmit(founders, id, replica->peers.greetings[id].incarnation);
    }
    /* Blank voters could elect one of themselves, and serve without the backup. */
    bool restores = rs_replica_has_backup(replica);
    founders->returning = founders->all;
    for (uint64_t rest = restores ? rs_bit(context->id) : founders->all; rest != 0;) {
        rs_membership_promote(founders, rs_pop(&rest), founding.lanes);
    }
    if (!rs_founding_adopt(replica, &founding)) {
        return;
    }
    rs_say(context, RINGSTAR_LOG_INFO, "founded a new cluster of %u%s", options->founder_count,
           restores ? " from a backup" : "");
    rs_versions_agree(replica, founders->all);
    if (restores) {
        rs_backups_install(replica);
    }
}

/* Founders that have lost their state look the same as new ones. If their cluster has grown, its
 * other members are dialling them, and get this long to show up. With three founders or more, the
 * others would have to have lost their state as well. */
static uint64_t founding_wait_ns(const struct rs_replica *replica)
{
    uint64_t wait_ns = replica->context.settings.founding_wait_ns;
    return wait_ns == 0 && replica->options.founder_count < 3 ? FOUNDING_WAIT_NS : wait_ns;
}

void rs_founding_step(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_peers *peers = &replica->peers;
    if (rs_replica_is_founded(replica)) {
        return;
    }
    update_echo(replica);
    if (peers->found_ns == 0) {
        peers->found_ns = context->now_ns + founding_wait_ns(replica);
    }
    if (context->now_ns < peers->found_ns) {
        replica->chores_ns = rs_min(replica->chores_ns, peers->found_ns);
        rs_wake_at(context, peers->found_ns);
    } else if (may_found(replica)) {
        found(replica);
    }
}

void rs_founding_recover(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_group *group = &replica->group;
    struct rs_membership membership = group->lanes[0].membership;
    for (uint32_t i = 0; i < group->count; i++) {
        membership.version =
            (uint32_t)rs_max(membership.version, group->lanes[i].membership.version);
    }
    membership.version++;
    rs_membership_promote(&membership, context->id, group->count);
    for (uint64_t rest = membership.all & ~rs_bit(context->id); rest != 0;) {
        rs_membership_readmit(&membership, rs_pop(&rest), 0);
    }
    replica->founding.cluster = rs_random(context) | 1;
    replica->founding.recoveries++;
    note_new_identity(replica);
    rs_promises_forget(replica);
    for (uint32_t i = 0; i < group->count; i++) {
        struct rs_lane *lane = &group->lanes[i];
        rs_lane_step_down(lane, lane->term + 1);
        rs_lane_vote_for(lane, context->id);
        rs_leader_begin(lane, lane->log.last);
        rs_leader_reconfigure(lane, &membership);
    }
    rs_say(context, RINGSTAR_LOG_WARNING,
           "forced recovery: this replica's state is now the cluster's, and it is the only voter");
}
