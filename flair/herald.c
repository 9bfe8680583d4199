/* The leader's side of a router's session: opening one at a time, reporting the writes that the
 * router did not send itself, and holding their commit until it has them in its table. */
#include <string.h>

#include "core/leader.h"
#include "flair/flair.h"

static struct rs_lane *lane_of(const struct rs_flair *flair)
{
    return &flair->group->lanes[0];
}

/* ---- What routers say ---- */

void rs_herald_take_bid(struct rs_flair *flair, uint32_t client, const struct rs_router_word *bid)
{
    struct rs_herald *herald = &flair->herald;
    herald->is_over |= rs_reign_is(&bid->reign, &herald->reign);
    /* A bid of the router itself has crossed the offer. */
    if (bid->header.flags & RS_BID_WANTS && (client != herald->client || herald->is_over) &&
        (client != herald->shunned || lane_of(flair)->context->now_ns >= herald->pardon_ns)) {
        herald->bidder = client;
    }
}

void rs_herald_take_receipt(struct rs_flair *flair, uint32_t client,
                            const struct rs_router_receipt *receipt)
{
    struct rs_herald *herald = &flair->herald;
    if (client != herald->client || !rs_reign_is(&receipt->reign, &herald->reign)) {
        rs_flair_say_ended(flair, client, &receipt->reign);
        return;
    }
    herald->heard = true;
    herald->acknowledged = rs_max(herald->acknowledged, rs_min(receipt->through, herald->reported));
    herald->own_session = receipt->session;
    herald->own_sequence = receipt->sequence;
}

void rs_herald_client_down(struct rs_flair *flair, uint32_t client)
{
    struct rs_herald *herald = &flair->herald;
    herald->bidder = herald->bidder == client ? RS_NO_ROUTER : herald->bidder;
    herald->shunned = herald->shunned == client ? RS_NO_ROUTER : herald->shunned;
    if (herald->client == client) {
        herald->client = RS_NO_ROUTER;
        herald->is_over = true;
    }
}

/* ---- Opening and ending ---- */

static void forget(struct rs_flair *flair)
{
    struct rs_herald *herald = &flair->herald;
    rs_flair_say_ended(flair, herald->client, &herald->reign);
    *herald = (struct rs_herald){.client = RS_NO_ROUTER,
                                 .bidder = herald->bidder,
                                 .shunned = herald->shunned,
                                 .pardon_ns = herald->pardon_ns};
}

/* Whatever ended the last session is committed, so that one is fenced. */
static bool may_open(const struct rs_lane *lane)
{
    return rs_leader_may_reconfigure(lane) && lane->commit >= rs_lane_landmark(lane) &&
           lane->context->versions.wire >= RS_WIRE_CLIENTS;
}

static void open_session(struct rs_flair *flair)
{
    struct rs_lane *lane = lane_of(flair);
    struct rs_herald *herald = &flair->herald;
    if (!may_open(lane) || !rs_leader_append_landmark(lane)) {
        return;
    }
    herald->reign = rs_flair_reign(flair);
    herald->client = herald->bidder;
    herald->bidder = RS_NO_ROUTER;
    herald->heard = true;
    herald->scanned = lane->log.last;
    herald->reported = lane->log.last;
    herald->acknowledged = lane->log.last;
    herald->cleared = lane->log.last;
    lane->leader.held_from = lane->log.last + 1;
    lane->leader.held_until = RS_NEVER;
    lane->context->tallies[RS_TALLY_ROUTER_SESSION]++;
    rs_wake_at(lane->context, lane->context->now_ns);
}

/* What the router was not told may commit only together with the end, which the voters fence. A
 * successor needs the whole log to win, so nothing is appended during a transfer. */
static void end_session(struct rs_flair *flair)
{
    struct rs_lane *lane = lane_of(flair);
    struct rs_herald *herald = &flair->herald;
    if (lane->membership.version != herald->reign.version) {
        lane->leader.held_until = lane->membership_index;
    } else if (lane->leader.successor == 0 && rs_leader_append_landmark(lane)) {
        lane->leader.held_until = lane->log.last;
    } else {
        return;
    }
    forget(flair);
    rs_wake_at(lane->context, lane->context->now_ns);
}

static bool is_overdue(struct rs_flair *flair)
{
    struct rs_context *context = lane_of(flair)->context;
    const struct rs_settings *settings = &context->settings;
    struct rs_herald *herald = &flair->herald;
    if (herald->heard) {
        herald->heard = false;
        herald->silent_ns =
            context->now_ns + rs_max(settings->failure_timeout_ns, settings->lease_ns);
    }
    if (!rs_is_due(context, herald->silent_ns) &&
        (herald->late_ns == 0 || !rs_is_due(context, herald->late_ns))) {
        return false;
    }
    rs_say(context, RINGSTAR_LOG_WARNING,
           "ending the router's session: it does not answer in time");
    context->tallies[RS_TALLY_ROUTER_LATE]++;
    herald->shunned = herald->client;
    herald->pardon_ns = context->now_ns + settings->lease_ns;
    return true;
}

/* ---- Others' writes ---- */

static void hold(struct rs_flair *flair, uint64_t cleared)
{
    struct rs_lane *lane = lane_of(flair);
    struct rs_herald *herald = &flair->herald;
    herald->late_ns = cleared > herald->cleared ? 0 : herald->late_ns;
    herald->cleared = rs_max(herald->cleared, cleared);
    lane->leader.held_from = herald->cleared + 1;
}

void rs_herald_bind(struct rs_flair *flair)
{
    const struct rs_lane *lane = lane_of(flair);
    struct rs_herald *herald = &flair->herald;
    if (lane->role != RS_LEADER) {
        herald->bidder = RS_NO_ROUTER;
    }
    if (herald->reign.index == 0) {
        return;
    }
    if (lane->role == RS_LEADER && lane->term == herald->reign.term) {
        hold(flair,
             herald->acknowledged == herald->reported ? herald->scanned : herald->acknowledged);
    } else {
        forget(flair);
    }
}

/* Whether an entry is a write that the router has not put in its table, and if so its groups. */
static bool is_foreign(const struct rs_flair *flair, const struct rs_entry *entry,
                       struct rs_key_groups *groups)
{
    const struct rs_herald *herald = &flair->herald;
    const struct rs_stamp *stamp = (const void *)(entry + 1);
    size_t skip = 0;
    if (entry->kind == RS_ENTRY_CLIENT) {
        if (stamp->sequence == 0 ||
            (stamp->session == herald->own_session && stamp->sequence >= herald->own_sequence)) {
            return false;
        }
        skip = sizeof *stamp;
    } else if (entry->kind != RS_ENTRY_COMMAND) {
        return false;
    }
    rs_key_groups_of(flair->group->context, (const uint8_t *)(entry + 1) + skip, entry->size - skip,
                     false, groups);
    return true;
}

/* Returns a sum that changes with anything that it has filled in. */
static uint64_t describe(const struct rs_lane *lane, struct rs_router_view *view)
{
    view->voters = lane->membership.voters;
    view->renew_ns = lane->context->settings.lease_renew_ns;
    uint64_t sum = 1;
    uint64_t *match = view->matches;
    for (uint64_t rest = view->voters; rest != 0; match++) {
        *match = rs_min(lane->commit, rs_leader_match(lane, rs_pop(&rest)));
        sum += *match;
    }
    return sum;
}

/* Returns whether it has sent one, and more may follow. */
static bool send_view(struct rs_flair *flair)
{
    struct rs_lane *lane = lane_of(flair);
    struct rs_herald *herald = &flair->herald;
    struct rs_router_view view = {.header.type = RS_ROUTER_VIEW,
                                  .reign = herald->reign,
                                  .after = herald->reported,
                                  .through = herald->reported};
    uint16_t listed[RS_VIEW_GROUPS];
    size_t count = 0;
    uint64_t index = herald->scanned;
    while (index < lane->log.last && count + RINGSTAR_MAX_KEYS <= RS_VIEW_GROUPS) {
        struct rs_key_groups groups;
        if (is_foreign(flair, rs_log_at(&lane->log, ++index), &groups)) {
            memcpy(listed + count, groups.groups, groups.count * sizeof *listed);
            count += groups.count;
            view.through = index;
        } else if (count == 0) {
            herald->scanned = index;
        }
    }
    uint64_t shown = describe(lane, &view);
    size_t size = sizeof view + rs_align8(count * sizeof *listed);
    uint8_t *room =
        count != 0 || shown != herald->shown ? rs_flair_reserve(flair, herald->client, size) : NULL;
    if (herald->acknowledged == herald->reported) {
        hold(flair, herald->scanned);
    }
    if (room == NULL) {
        return false;
    }
    view.header.stream = (uint32_t)count;
    memset(room + size - 8, 0, 8);
    memcpy(room, &view, sizeof view);
    memcpy(room + sizeof view, listed, count * sizeof *listed);
    herald->shown = shown;
    herald->scanned = index;
    herald->reported = view.through;
    lane->context->tallies[RS_TALLY_ROUTER_TOLD] += count != 0;
    return index < lane->log.last;
}

void rs_herald_send(struct rs_flair *flair)
{
    struct rs_lane *lane = lane_of(flair);
    struct rs_context *context = lane->context;
    struct rs_herald *herald = &flair->herald;
    if (herald->reign.index == 0 && herald->bidder != RS_NO_ROUTER) {
        open_session(flair);
    }
    if (herald->reign.index == 0 || lane->role != RS_LEADER || lane->term != herald->reign.term) {
        return;
    }
    herald->is_over =
        herald->is_over || lane->membership.version != herald->reign.version || is_overdue(flair);
    if (herald->is_over) {
        end_session(flair);
        return;
    }
    while (send_view(flair)) {
    }
    if (herald->cleared < lane->log.last && herald->late_ns == 0) {
        herald->late_ns = context->now_ns + context->settings.lease_lag_ns;
        rs_wake_at(context, herald->late_ns);
    }
}
