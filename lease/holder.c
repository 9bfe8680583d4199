/* Asks for leases, and knows until when a majority of them holds. */
#include "lease/holder.h"

#include <string.h>

const char *rs_holder_receive(struct rs_holder *holder, uint32_t peer,
                              const struct rs_lease_grant *grant)
{
    if (grant->asked_ns > holder->asked_ns) {
        return "it grants a lease that was never asked for";
    }
    /* Under a steady load `since` stays put, so one grant in waiting is enough to make progress. */
    holder->grants[peer] = *grant;
    holder->waiting |= rs_bit(peer);
    return NULL;
}

void rs_holder_forget(struct rs_holder *holder, uint32_t peer)
{
    holder->expires_ns[peer] = 0;
    holder->waiting &= ~rs_bit(peer);
}

void rs_holder_reset(struct rs_holder *holder)
{
    memset(holder->expires_ns, 0, sizeof holder->expires_ns);
    holder->waiting = 0;
    holder->held_until_ns = 0;
}

static bool may_hold(const struct rs_holder *holder)
{
    const struct rs_group *group = holder->group;
    const struct rs_settings *settings = &group->context->settings;
    bool chosen = holder->leader_only ? group->lanes[0].role == RS_LEADER
                                      : rs_has(settings->lease_holders, settings->id);
    /* A lease rests on its holder having all that it acked. */
    return chosen && !rs_group_is_in_doubt(group) && rs_has(rs_group_voters(group), settings->id);
}

void rs_holder_recount(struct rs_holder *holder)
{
    const struct rs_group *group = holder->group;
    holder->held_until_ns = may_hold(holder) ? RS_NEVER : 0;
    for (uint32_t i = 0; i < group->count; i++) {
        const struct rs_lane *lane = &group->lanes[i];
        uint64_t expires_ns[RS_IDS];
        for (uint32_t id = 0; id < RS_IDS; id++) {
            expires_ns[id] = rs_has(lane->trusted, id) ? holder->expires_ns[id] : 0;
        }
        /* Whatever this replica has acked, it has. */
        expires_ns[group->context->id] = RS_NEVER;
        holder->held_until_ns =
            rs_min(holder->held_until_ns, rs_majority_value(lane->membership.voters, expires_ns));
    }
}

/* While the setting is being changed, the two ends may differ. */
static uint64_t length_ns(const struct rs_holder *holder, const struct rs_lease_grant *grant)
{
    uint64_t granted_ns = grant->header.stream != 0 ? grant->header.stream * RINGSTAR_US : RS_NEVER;
    return rs_min(holder->group->context->settings.lease_ns, granted_ns);
}

/* A lease counts once all that its grantor acked before it has been applied here. It is timed from
 * before it was asked for, so it ends here first. */
static void admit_grants(struct rs_holder *holder)
{
    uint64_t waiting = holder->waiting;
    for (uint64_t rest = waiting; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        const struct rs_lease_grant *grant = &holder->grants[id];
        if (rs_group_has_applied(holder->group, grant->since)) {
            holder->expires_ns[id] = grant->asked_ns + length_ns(holder, grant);
            holder->waiting &= ~rs_bit(id);
        }
    }
    if (holder->waiting != waiting) {
        rs_holder_recount(holder);
    }
}

static void ask(struct rs_holder *holder)
{
    struct rs_context *context = holder->group->context;
    holder->asked_ns = context->now_ns;
    for (uint64_t rest = rs_group_voters(holder->group) & context->connected; rest != 0;) {
        struct rs_header header = {.type = RS_MSG_LEASE_REQUEST};
        struct rs_lease_request *request = rs_send(context, rs_pop(&rest), header, sizeof *request);
        if (request != NULL) {
            request->asked_ns = context->now_ns;
        }
    }
}

void rs_holder_step(struct rs_holder *holder)
{
    struct rs_context *context = holder->group->context;
    admit_grants(holder);
    if (rs_every(context, &holder->renew_ns, context->settings.lease_renew_ns) &&
        may_hold(holder)) {
        ask(holder);
    }
}

bool rs_holder_holds(const struct rs_holder *holder, uint64_t now_ns)
{
    const struct rs_group *group = holder->group;
    if (now_ns >= holder->held_until_ns || group->context->changed) {
        return false;
    }
    /* While a membership change is open, it is not known which majority will commit. */
    for (uint32_t i = 0; i < group->count; i++) {
        if (group->lanes[i].membership_index > group->lanes[i].applied.index) {
            return false;
        }
    }
    return true;
}
