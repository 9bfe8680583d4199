/* Beacons, and what they settle: founding a cluster, joining one, and telling peers of this cluster
 * from strangers. Forced recovery founds a cluster anew from one survivor. */
#include <string.h>

#include "core/election.h"
#include "core/follower.h"
#include "core/leader.h"
#include "replica/state.h"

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
        rs_replica_disconnect(replica, rs_pop(&rest));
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
static bool may_adopt(const struct rs_replica *replica, const struct rs_founding *founding)
{
    if (!rs_replica_is_founded(replica)) {
        return rs_replica_has_owners(replica) || founding->lanes == 1;
    }
    uint64_t entries = 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        entries |= replica->group.lanes[i].log.last;
    }
    return entries == 0 && replica->pull.phase == RS_PULL_IDLE &&
           founding->founded_at_ns == replica->founding.founded_at_ns &&
           founding->lanes == replica->founding.lanes &&
           founding->recoveries > replica->founding.recoveries;
}

/* A peer's lane messages follow its beacon at once, so this cannot wait for the step. */
static void connect_if_kin(struct rs_replica *replica, uint32_t peer)
{
    bool kin = rs_replica_is_founded(replica) &&
               replica->peers.beacons[peer].cluster == replica->founding.cluster;
    bool connected = rs_has(replica->context.connected, peer);
    if (kin && !connected && rs_intake_prepare(&replica->intake, peer)) {
        rs_replica_connect(replica, peer);
    } else if (!kin && connected) {
        rs_replica_disconnect(replica, peer);
    }
}

const char *rs_founding_receive(struct rs_replica *replica, uint32_t peer,
                                const struct rs_beacon *beacon, size_t size)
{
    struct rs_peers *peers = &replica->peers;
    const struct rs_founding *founding = (const void *)(beacon + 1);
    if (size > sizeof *beacon && may_adopt(replica, founding) &&
        !rs_founding_adopt(replica, founding)) {
        return "there is no memory for the lanes of its cluster";
    }
    struct rs_beacon *known = &peers->beacons[peer];
    if (!rs_has(peers->heard, peer) || known->cluster != beacon->cluster ||
        known->header.flags != beacon->header.flags || known->version != beacon->version) {
        replica->context.changed = true;
    }
    *known = *beacon;
    peers->heard |= rs_bit(peer);
    connect_if_kin(replica, peer);
    if (rs_has(replica->context.connected, peer)) {
        peers->retired &= ~rs_bit(peer);
        peers->retired |= beacon->header.flags & RS_BEACON_RETIRED ? rs_bit(peer) : 0;
        peers->lags[peer] =
            rs_status_commit(replica) - rs_min(rs_status_commit(replica), beacon->held);
        if (!rs_has(beacon->members, replica->context.id) &&
            beacon->version >= peers->outside_version) {
            peers->outside_settled &= beacon->version == peers->outside_version;
            peers->outside_settled |= (beacon->header.flags & RS_BEACON_SETTLED) != 0;
            peers->outside_version = beacon->version;
        }
    }
    return NULL;
}

/* The first founder founds the cluster once all are blank on their current links. Had it founded
 * one before it lost its memory, a peer that heard of that would say so first. */
static bool may_found(const struct rs_replica *replica)
{
    const struct rs_peers *peers = &replica->peers;
    uint64_t founders = rs_founding_listed_peers(replica);
    uint64_t others = founders & ~rs_bit(replica->context.id);
    if (rs_lowest(founders) != replica->context.id || (others & ~peers->heard) != 0 ||
        rs_count(founders) > RINGSTAR_MAX_VOTERS) {
        return false;
    }
    while (others != 0) {
        const struct rs_beacon *beacon = &peers->beacons[rs_pop(&others)];
        if (beacon->cluster != 0 || beacon->peers != founders) {
            return false;
        }
    }
    return true;
}

static void found(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    const struct rs_replica_options *options = &replica->options;
    struct rs_founding founding = {.cluster = rs_random(context) | 1,
                                   .founded_at_ns = options->wall_time_ns,
                                   .lanes =
                                       rs_replica_has_owners(replica) ? options->founder_count : 1,
                                   .founders = {.version = 1}};
    struct rs_membership *founders = &founding.founders;
    for (uint32_t i = 0; i < options->founder_count; i++) {
        uint32_t id = options->founders[i].id;
        rs_membership_add(founders, id, options->founders[i].address);
        rs_membership_readmit(founders, id,
                              id == context->id ? options->incarnation
                                                : replica->peers.link_incarnations[id]);
    }
    for (uint64_t rest = founders->all; rest != 0;) {
        rs_membership_promote(founders, rs_pop(&rest), founding.lanes);
    }
    if (rs_founding_adopt(replica, &founding)) {
        rs_say(context, RINGSTAR_LOG_INFO, "founded a new cluster of %u", options->founder_count);
    }
}

static void complain(struct rs_replica *replica, uint32_t peer)
{
    struct rs_peers *peers = &replica->peers;
    const struct rs_beacon *beacon = &peers->beacons[peer];
    const char *problem = NULL;
    if (beacon->cluster != 0 && rs_replica_is_founded(replica) &&
        beacon->cluster != replica->founding.cluster) {
        problem = "its state is from another founding, or from across a forced recovery: wipe the "
                  "state of whichever of the two is out of date";
    } else if (beacon->cluster == 0 && !rs_replica_is_founded(replica) &&
               beacon->peers != rs_founding_listed_peers(replica)) {
        problem = "its list of peers has other ids: give all founders the same list";
    }
    if (problem != NULL && !rs_has(peers->complained, peer)) {
        rs_say(&replica->context, RINGSTAR_LOG_WARNING, "replica %u is refused: %s", peer, problem);
    }
    peers->complained &= ~rs_bit(peer);
    peers->complained |= problem != NULL ? rs_bit(peer) : 0;
}

static void send_beacon(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    const struct rs_peers *peers = &replica->peers;
    bool explain = rs_replica_is_founded(replica) && !rs_has(context->connected, peer);
    unsigned flags = (rs_has(peers->retired, context->id) ? RS_BEACON_RETIRED : 0) |
                     (peers->settled ? RS_BEACON_SETTLED : 0);
    struct rs_header header = {.type = RS_MSG_BEACON, .flags = (uint16_t)flags};
    size_t size = sizeof(struct rs_beacon) + (explain ? sizeof replica->founding : 0);
    struct rs_beacon *beacon = rs_send(context, peer, header, size);
    if (beacon == NULL) {
        return;
    }
    *beacon = (struct rs_beacon){.header = header,
                                 .cluster = replica->founding.cluster,
                                 .peers = rs_founding_listed_peers(replica),
                                 .version = peers->version,
                                 .members = peers->members};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        beacon->held += lane->role == RS_LEADER ? lane->log.last : rs_follower_match(lane);
    }
    if (explain) {
        memcpy(beacon + 1, &replica->founding, sizeof replica->founding);
    }
}

void rs_founding_step(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_peers *peers = &replica->peers;
    if (!rs_replica_is_founded(replica) && may_found(replica)) {
        found(replica);
    }
    for (uint64_t rest = peers->heard; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        connect_if_kin(replica, peer);
        complain(replica, peer);
    }
    if (!replica->journal.identity_synced) {
        return;
    }
    const struct rs_membership *membership = &replica->group.lanes[0].membership;
    bool settled = rs_group_is_settled(&replica->group);
    if (rs_lane_is_settled(&replica->group.lanes[0]) &&
        (membership->version != peers->version || settled != peers->settled)) {
        peers->settled = settled;
        peers->version = membership->version;
        peers->members = membership->all;
        peers->told = 0;
    }
    if (context->now_ns >= peers->beacon_ns) {
        peers->beacon_ns = context->now_ns + context->settings.failure_timeout_ns / 2;
        peers->told = 0;
    }
    for (uint64_t rest = peers->linked & ~peers->told; rest != 0;) {
        send_beacon(replica, rs_pop(&rest));
    }
    peers->told = peers->linked;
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
    RS_IF_ANY(&replica->policy, restarted, replica->policy.state);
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
