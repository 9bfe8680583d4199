/* Connections to peers, which are links or circuits, and the way of each message that comes in. */
#include <stdio.h>

#include "core/delivery.h"
#include "replica/state.h"

void rs_peers_connect(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    uint64_t incarnation = replica->peers.greetings[peer].incarnation;
    bool is_new = context->incarnations[peer] != incarnation;
    context->incarnations[peer] = incarnation;
    context->connected |= rs_bit(peer);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_peer_up(&replica->group.lanes[i], peer, is_new);
    }
    rs_read_index_peer_up(&replica->read_index, peer);
    RS_IF_ANY(&replica->order, peer_up, replica->order.state, peer);
    RS_IF_ANY(&replica->policy, peer_up, replica->policy.state, peer, is_new);
    if (peer == replica->proposals.leader_id) {
        rs_proposals_resend(&replica->proposals);
        rs_lobby_restart(&replica->lobby);
    }
}

void rs_peers_disconnect(struct rs_replica *replica, uint32_t peer)
{
    replica->context.connected &= ~rs_bit(peer);
    replica->context.changed = true;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_peer_down(&replica->group.lanes[i], peer);
    }
    rs_donor_drop(replica, peer);
}

static void peer_up(void *arg, uint32_t peer, const struct rs_greeting *greeting)
{
    struct rs_replica *replica = arg;
    replica->peers.linked |= rs_bit(peer);
    replica->peers.told &= ~rs_bit(peer);
    replica->peers.greetings[peer] = *greeting;
    replica->context.window_scales[peer] = 0;
    replica->context.older &= ~rs_bit(peer);
    replica->context.older |= greeting->reads.wire < RS_WIRE_REPORTS ? rs_bit(peer) : 0;
    replica->context.changed = true;
}

static void peer_down(void *arg, uint32_t peer)
{
    struct rs_replica *replica = arg;
    replica->peers.linked &= ~rs_bit(peer);
    replica->peers.heard &= ~rs_bit(peer);
    replica->context.differing &= ~rs_bit(peer);
    if (peer == replica->pull.donor && !replica->pull.complete) {
        rs_pull_abort(replica);
    }
    rs_peers_disconnect(replica, peer);
}

void rs_replica_peer_up(struct rs_replica *replica, uint32_t peer,
                        const struct rs_greeting *greeting)
{
    assert(peer != 0 && peer < RS_IDS && peer != replica->context.id);
    struct rs_context *context = &replica->context;
    rs_relay_link_up(&replica->relay, peer, greeting);
    if (context->settings.delivers && context->host.has_door(context->host.arg, peer)) {
        context->doors |= rs_bit(peer);
    }
}

void rs_replica_peer_garbled(struct rs_replica *replica, uint32_t peer)
{
    rs_delivery_note_loss(&replica->group.lanes[0], peer);
}

void rs_replica_landed(struct rs_replica *replica, uint32_t peer, uint64_t position)
{
    rs_delivery_landed(&replica->group.lanes[0], peer, position);
}

void rs_replica_peer_down(struct rs_replica *replica, uint32_t peer)
{
    replica->context.doors &= ~rs_bit(peer);
    rs_relay_link_down(&replica->relay, peer);
}

void rs_replica_peer_active(struct rs_replica *replica, uint32_t peer)
{
    for (uint32_t i = 0; i < replica->group.count && rs_has(replica->context.connected, peer);
         i++) {
        rs_lane_peer_active(&replica->group.lanes[i], peer);
    }
}

static const char *receive_own(struct rs_replica *replica, uint32_t peer, const void *data,
                               size_t size)
{
    const struct rs_header *header = data;
    struct rs_lane *lane = &replica->group.lanes[header->lane];
    switch (header->type) {
    case RS_MSG_FORWARD:
        return rs_submit_receive(replica, lane, peer, header, size);
    case RS_MSG_UPLOAD:
        return rs_lobby_receive(replica, peer, data, size);
    case RS_MSG_READ_REQUEST:
    case RS_MSG_READ_INDEX:
        rs_read_index_receive(&replica->read_index, peer, data);
        return NULL;
    case RS_MSG_ADMIN:
        replica->admin.offered = *(const struct rs_admin_request *)data;
        replica->context.changed = true;
        return NULL;
    case RS_MSG_SNAPSHOT_REQUEST:
    case RS_MSG_SNAPSHOT_CREDIT:
        rs_donor_receive(replica, peer, header);
        return NULL;
    case RS_MSG_REPORT:
        return rs_reports_receive(replica, peer, data, size);
    case RS_MSG_FETCH:
        rs_repair_serve(replica, peer, data);
        return NULL;
    case RS_MSG_FILL:
        rs_repair_receive(replica, peer, data, size);
        return NULL;
    default:
        assert(header->type == RS_MSG_SNAPSHOT_CHUNK);
        return rs_pull_receive(replica, peer, data);
    }
}

static const char *route(struct rs_replica *replica, uint32_t peer, const struct rs_header *header,
                         size_t size)
{
    const struct rs_order *order = &replica->order;
    const struct rs_policy *policy = &replica->policy;
    switch (rs_message_addressee(header)) {
    case RS_FOR_LANE:
        return rs_lane_receive(&replica->group.lanes[header->lane], peer, header, size);
    case RS_FOR_ORDERING:
        return order->row->receive != NULL ? order->row->receive(order->state, peer, header, size)
                                           : NULL;
    case RS_FOR_POLICY:
        return policy->row->receive != NULL ? policy->row->receive(policy->state, peer, header)
                                            : NULL;
    case RS_FOR_RELAY:
        return rs_relay_receive(&replica->relay, peer, header, size);
    default:
        return receive_own(replica, peer, header, size);
    }
}

const char *rs_replica_receive(struct rs_replica *replica, uint32_t peer, const void *data,
                               size_t size)
{
    const struct rs_header *header = data;
    const char *problem = rs_message_check(data, size, replica->context.settings.max_command);
    if (problem != NULL || replica->stopped) {
        return problem;
    }
    if (header->type == RS_MSG_BEACON) {
        return rs_beacons_receive(replica, peer, data, size);
    }
    if (!rs_has(replica->context.connected & ~replica->context.differing, peer)) {
        rs_replica_peer_garbled(replica, peer);
        return NULL;
    }
    if (header->lane >= replica->group.count) {
        return "a message is for a lane that does not exist";
    }
    if (replica->repair.active && (header->type < RS_MSG_SNAPSHOT_REQUEST ||
                                   rs_message_addressee(header) == RS_FOR_ORDERING)) {
        if (header->type == RS_MSG_APPEND) {
            rs_repair_note_leader(replica, peer, data);
        }
        return NULL;
    }
    return route(replica, peer, data, size);
}

static const char *receive_relayed(void *replica, uint32_t peer, const void *data, size_t size)
{
    return rs_replica_receive(replica, peer, data, size);
}

void rs_peers_init(struct rs_replica *replica)
{
    const struct rs_settings *settings = &replica->context.settings;
    struct rs_greeting *own = &replica->peers.greetings[settings->id];
    own->incarnation = replica->options.incarnation;
    own->reads = (struct rs_versions){settings->wire_version, settings->machine_version};
    (void)snprintf(own->release, sizeof own->release, "%s", RINGSTAR_VERSION);
    replica->relay.context = &replica->context;
    replica->relay.handlers =
        (struct rs_relay_handlers){replica, peer_up, peer_down, receive_relayed};
    replica->relay.greeting = *own;
}
