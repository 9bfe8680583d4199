/* Grants leases, and lists their holders in every lane's acks until they have run out. */
#include "lease/grantor.h"

#include <string.h>

void rs_grantor_receive(struct rs_grantor *grantor, uint32_t peer,
                        const struct rs_lease_request *request)
{
    /* The grant waits for the step, whose time is sure to be later than the request. */
    grantor->grants[peer].asked_ns = request->asked_ns;
    grantor->asking |= rs_bit(peer);
}

void rs_grantor_note_lagging(struct rs_grantor *grantor, const struct rs_lagging *lagging)
{
    struct rs_lagging *known = &grantor->lagging[lagging->header.lane];
    if (lagging->term >= known->term) {
        *known = *lagging;
    }
}

void rs_grantor_peer_up(struct rs_grantor *grantor, uint32_t peer, bool new_incarnation)
{
    /* A request from before a restart would be timed on another clock. */
    grantor->asking &= ~rs_bit(peer);
    if (new_incarnation) {
        grantor->unbroken &= ~rs_bit(peer);
    }
}

static void list_holder(struct rs_grantor *grantor, uint32_t id)
{
    const struct rs_context *context = grantor->group->context;
    uint64_t expires_ns =
        context->now_ns + context->settings.lease_ns + context->settings.lease_margin_ns;
    grantor->grants[id].expires_ns = expires_ns;
    grantor->expiry_ns = rs_min(grantor->expiry_ns, expires_ns);
    grantor->holders |= rs_bit(id);
}

static void drop_expired(struct rs_grantor *grantor)
{
    grantor->expiry_ns = RS_NEVER;
    for (uint64_t rest = grantor->holders; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (grantor->group->context->now_ns >= grantor->grants[id].expires_ns) {
            grantor->holders &= ~rs_bit(id);
        } else {
            grantor->expiry_ns = rs_min(grantor->expiry_ns, grantor->grants[id].expires_ns);
        }
    }
    grantor->unbroken &= grantor->holders;
}

/* Commits wait for holders, so a lease goes only to a voter that keeps up with every leader. */
static uint64_t eligible(const struct rs_grantor *grantor)
{
    const struct rs_group *group = grantor->group;
    const struct rs_settings *settings = &group->context->settings;
    /* A grant says how far this replica has acked, which one in doubt does not know. */
    if (rs_group_is_in_doubt(group)) {
        return 0;
    }
    uint64_t ids =
        grantor->leader_only ? rs_bit(group->lanes[0].leader_id) : settings->lease_holders;
    for (uint32_t i = 0; i < group->count; i++) {
        bool watched = !rs_has(group->context->leaseless, group->lanes[i].leader_id);
        ids &= watched ? ~grantor->lagging[i].members : 0;
    }
    return ids & rs_group_voters(group);
}

static void grant(struct rs_grantor *grantor, uint32_t peer)
{
    const struct rs_group *group = grantor->group;
    struct rs_grant *record = &grantor->grants[peer];
    /* Whatever it acked so far may commit without this holder, and nothing it acks from now on. */
    if (!rs_has(grantor->unbroken, peer)) {
        for (uint32_t i = 0; i < group->count; i++) {
            record->since[i] = group->lanes[i].log.last;
        }
    }
    grantor->unbroken |= rs_bit(peer);
    list_holder(grantor, peer);
    struct rs_header header = {.type = RS_MSG_LEASE_GRANT,
                               .stream =
                                   (uint32_t)(group->context->settings.lease_ns / RINGSTAR_US)};
    struct rs_lease_grant *message = rs_send(group->context, peer, header, sizeof *message);
    if (message != NULL) {
        message->asked_ns = record->asked_ns;
        memcpy(message->since, record->since, sizeof message->since);
    }
}

void rs_grantor_step(struct rs_grantor *grantor)
{
    struct rs_group *group = grantor->group;
    struct rs_context *context = group->context;
    if (context->now_ns >= grantor->expiry_ns) {
        drop_expired(grantor);
    }
    if (grantor->asking != 0) {
        uint64_t granted = grantor->asking & eligible(grantor);
        context->tallies[RS_TALLY_LEASE_DENIED] += granted != grantor->asking;
        grantor->asking = 0;
        while (granted != 0) {
            grant(grantor, rs_pop(&granted));
        }
    }
    rs_wake_at(context, grantor->expiry_ns);
    for (uint32_t i = 0; i < group->count; i++) {
        group->lanes[i].holders = grantor->holders;
    }
}
