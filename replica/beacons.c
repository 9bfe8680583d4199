/* Beacons, which tell peers of this cluster from strangers and bring a blank replica its founding.
 */
#include <string.h>

#include "core/delivery.h"
#include "core/follower.h"
#include "replica/state.h"

/* A peer's lane messages follow its beacon at once, so this cannot wait for the step. */
static void connect_if_kin(struct rs_replica *replica, uint32_t peer)
{
    bool kin = rs_replica_is_founded(replica) &&
               replica->peers.beacons[peer].cluster == replica->founding.cluster &&
               rs_versions_suit(replica, peer) && !rs_has(replica->context.differing, peer);
    bool connected = rs_has(replica->context.connected, peer);
    struct rs_lane *lane = &replica->group.lanes[0];
    if (kin && !connected && rs_intake_prepare(&replica->intake, peer) &&
        rs_lobby_prepare(replica, peer)) {
        rs_peers_connect(replica, peer);
    } else if (!kin && connected &&
               (lane->follower.promise.to != peer || rs_delivery_may_leave(lane, 0))) {
        rs_peers_disconnect(replica, peer);
    }
}

uint64_t rs_beacons_flagged(const struct rs_replica *replica, unsigned flag)
{
    uint64_t flagged = 0;
    for (uint64_t rest = replica->context.connected; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        flagged |= replica->peers.beacons[peer].header.flags & flag ? rs_bit(peer) : 0;
    }
    return flagged;
}

const char *rs_beacons_receive(struct rs_replica *replica, uint32_t peer,
                               const struct rs_beacon *beacon, size_t size)
{
    struct rs_peers *peers = &replica->peers;
    const struct rs_founding *founding = (const void *)(beacon + 1);
    if (size > sizeof *beacon && rs_founding_may_adopt(replica, founding) &&
        !rs_founding_adopt(replica, founding)) {
        return "there is no memory for the lanes of its cluster";
    }
    if (beacon->header.flags & RS_BEACON_DIFFERS && beacon->cluster == replica->founding.cluster) {
        replica->context.differing |= rs_bit(peer);
    }
    struct rs_beacon *known = &peers->beacons[peer];
    if (!rs_has(peers->heard, peer) || known->cluster != beacon->cluster ||
        known->header.flags != beacon->header.flags || known->version != beacon->version ||
        beacon->cluster == 0) {
        replica->context.changed = true;
    }
    *known = *beacon;
    peers->heard |= rs_bit(peer);
    connect_if_kin(replica, peer);
    if (rs_has(replica->context.connected, peer)) {
        peers->retired &= ~rs_bit(peer);
        peers->retired |= beacon->header.flags & RS_BEACON_RETIRED ? rs_bit(peer) : 0;
        replica->context.leaseless = rs_beacons_flagged(replica, RS_BEACON_LEASELESS);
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

static void complain(struct rs_replica *replica, uint32_t peer)
{
    struct rs_peers *peers = &replica->peers;
    const struct rs_beacon *beacon = &peers->beacons[peer];
    const char *problem = NULL;
    if (beacon->cluster != 0 && rs_replica_is_founded(replica) &&
        beacon->cluster != replica->founding.cluster) {
        problem = "its state is from another founding, or from across a forced recovery: wipe the "
                  "state of whichever of the two is out of date";
    } else if (rs_replica_has_backup(replica) &&
               (beacon->cluster != 0 || beacon->peers & RS_PEERS_BACKUP)) {
        problem = "it has a state of its own, and this replica is to found a new cluster from a "
                  "backup: restore at one replica only, and start the others with empty "
                  "directories";
    } else if (beacon->cluster == 0 && !rs_replica_is_founded(replica) &&
               (beacon->peers & ~RS_PEERS_BACKUP) != rs_founding_listed_peers(replica)) {
        problem = "its list of peers has other ids: give all founders the same list";
    } else if (!rs_versions_suit(replica, peer)) {
        problem = "the cluster has taken up formats that its release cannot read: upgrade it";
    } else if (rs_has(replica->context.differing, peer)) {
        problem =
            "its history differs from this replica's, so one of the two has lost committed entries";
    }
    if (problem != NULL && !rs_has(peers->complained, peer)) {
        rs_say(&replica->context, RINGSTAR_LOG_WARNING, "replica %u is refused: %s", peer, problem);
    }
    peers->complained &= ~rs_bit(peer);
    peers->complained |= problem != NULL ? rs_bit(peer) : 0;
}

static bool send_beacon(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    const struct rs_peers *peers = &replica->peers;
    bool explain = rs_replica_is_founded(replica) && !rs_has(context->connected, peer);
    unsigned flags = (rs_has(rs_replica_retired(replica), context->id) ? RS_BEACON_RETIRED : 0) |
                     (peers->settled ? RS_BEACON_SETTLED : 0) |
                     (replica->repair.active ? RS_BEACON_MENDING : 0) |
                     (rs_has(context->differing, peer) ? RS_BEACON_DIFFERS : 0) |
                     (replica->policy.row->watches_lag ? 0 : RS_BEACON_LEASELESS) |
                     (rs_preference_claims(replica) ? RS_BEACON_PREFERRED : 0);
    struct rs_header header = {.type = RS_MSG_BEACON,
                               .flags = (uint16_t)flags,
                               .stream = rs_moves_digest(rs_moves_own_address(replica))};
    size_t size = sizeof(struct rs_beacon) + (explain ? sizeof replica->founding : 0);
    struct rs_beacon *beacon = rs_send(context, peer, header, size);
    if (beacon == NULL) {
        return false;
    }
    *beacon = (struct rs_beacon){.header = header,
                                 .cluster = replica->founding.cluster,
                                 .peers = rs_founding_listed_peers(replica) |
                                          (rs_replica_has_backup(replica) ? RS_PEERS_BACKUP : 0),
                                 .version = peers->version,
                                 .members = peers->members};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        beacon->held += lane->role == RS_LEADER ? lane->log.last : rs_follower_match(lane);
    }
    if (!rs_replica_is_founded(replica)) {
        beacon->held = peers->echo;
    }
    if (explain) {
        memcpy(beacon + 1, &replica->founding, sizeof replica->founding);
    }
    return true;
}

void rs_beacons_step(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_peers *peers = &replica->peers;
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
        uint32_t peer = rs_pop(&rest);
        if (send_beacon(replica, peer) && rs_reports_send(replica, peer)) {
            peers->told |= rs_bit(peer);
        }
    }
}
