/* The router's session and lease, and its choice of a follower for each read. */
#include "flair/router.h"

#include <string.h>

/* Reads in a row that go to one follower, and so share a write on its link. */
#define TURN_READS 8

/* Renewals that a follower may miss before it is sent no more reads. */
#define MISSED_RENEWALS 2

/* A message that finds no room counts as lost. */
static void send(const struct rs_router *router, uint64_t peers, const void *message, size_t size)
{
    const struct rs_context *context = router->context;
    const struct rs_host *host = &context->host;
    while (peers != 0) {
        uint32_t peer = rs_pop(&peers);
        bool choked = host->backlog(host->arg, peer) > context->settings.window_bytes;
        void *room = choked ? NULL : host->reserve(host->arg, peer, size);
        if (room != NULL) {
            memcpy(room, message, size);
        }
    }
}

static void bid(const struct rs_router *router, uint64_t peers, uint16_t flags)
{
    struct rs_router_word word = {{.type = RS_ROUTER_BID, .flags = flags}, router->reign};
    send(router, peers, &word, sizeof word);
}

/* Those of `ids` that hold the log through `index`, if that is committed. */
static uint64_t holders_of(const struct rs_router *router, uint64_t ids, uint64_t index)
{
    uint64_t holders = 0;
    while (ids != 0) {
        uint32_t id = rs_pop(&ids);
        holders |= router->matches[id] >= index ? rs_bit(id) : 0;
    }
    return holders;
}

/* ---- The session ---- */

static void close_session(struct rs_router *router)
{
    router->is_open = false;
    router->bid_ns = 0;
    router->lapsed |= router->readers;
    router->readers = 0;
}

static void open_session(struct rs_router *router, uint32_t leader,
                         const struct rs_router_view *view)
{
    close_session(router);
    router->reign = view->reign;
    router->is_open = !router->is_retired;
    router->leader = leader;
    router->voters = view->voters;
    router->renew_ns = view->renew_ns;
    router->first = router->next;
    router->through = view->reign.index;
    router->owes_receipt = true;
    router->ask_ns = 0;
    router->give_up_ns = 0;
    router->lease_ends_ns = 0;
    memset(router->grants_end_ns, 0, sizeof router->grants_end_ns);
    rs_group_table_reset(&router->table, view->reign.index);
}

static bool is_newer(const struct rs_reign *a, const struct rs_reign *b)
{
    return a->cluster != b->cluster || a->term > b->term ||
           (a->term == b->term && a->index > b->index);
}

static void take_view(struct rs_router *router, uint32_t peer, const struct rs_router_view *view)
{
    if (is_newer(&view->reign, &router->reign)) {
        open_session(router, peer, view);
    }
    if (!router->is_open || !rs_reign_is(&view->reign, &router->reign)) {
        return;
    }
    if (view->after > router->through) {
        close_session(router); /* one was lost */
        return;
    }
    if (view->through > router->through) {
        const uint16_t *groups = (const void *)(view + 1);
        for (uint32_t i = 0; i < view->header.stream; i++) {
            rs_group_table_note(&router->table, groups[i], view->through);
        }
        router->through = view->through;
        router->owes_receipt = true;
    }
    const uint64_t *match = view->matches;
    for (uint64_t rest = view->voters; rest != 0;) {
        router->matches[rs_pop(&rest)] = *match++;
    }
}

static void take_grant(struct rs_router *router, uint32_t peer, const struct rs_router_lease *grant)
{
    if (!rs_has(router->voters, peer) || grant->asked_ns > router->context->now_ns) {
        return;
    }
    router->grants_end_ns[peer] =
        rs_max(router->grants_end_ns[peer], rs_later(grant->asked_ns, grant->lease_ns));
    router->lease_ends_ns = rs_majority_value(router->voters, router->grants_end_ns);
    router->readers |= peer != router->leader ? rs_bit(peer) : 0;
    router->misses[peer] = 0;
}

void rs_router_receive(struct rs_router *router, uint32_t peer, const struct rs_header *message)
{
    const struct rs_router_word *word = (const void *)message;
    if (message->type == RS_ROUTER_VIEW) {
        take_view(router, peer, (const void *)message);
    } else if (!rs_reign_is(&word->reign, &router->reign)) {
        /* Whoever sent it waits for this word, which the router's bids no longer carry. */
        struct rs_router_word closed = {{.type = RS_ROUTER_BID}, word->reign};
        send(router, message->type == RS_ROUTER_ENDED ? rs_bit(peer) : 0, &closed, sizeof closed);
    } else if (message->type == RS_ROUTER_ENDED) {
        close_session(router);
    } else if (router->is_open) {
        take_grant(router, peer, (const void *)message);
    }
}

void rs_router_peer_down(struct rs_router *router, uint32_t peer)
{
    router->readers &= ~rs_bit(peer);
    if (router->is_open && peer == router->leader) {
        close_session(router);
    }
}

/* ---- A step ---- */

static void send_receipt(struct rs_router *router, uint64_t session)
{
    struct rs_context *context = router->context;
    if (rs_every(context, &router->receipt_ns, router->renew_ns) || router->owes_receipt ||
        session != router->session) {
        struct rs_router_receipt receipt = {
            {.type = RS_ROUTER_RECEIPT}, router->reign, router->through, session, router->first};
        send(router, rs_bit(router->leader), &receipt, sizeof receipt);
        router->session = session;
        router->owes_receipt = false;
    }
}

static void drop_silent_readers(struct rs_router *router)
{
    for (uint64_t rest = router->readers; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (router->misses[id]++ == MISSED_RENEWALS) {
            router->readers &= ~rs_bit(id);
            router->lapsed |= rs_bit(id);
        }
    }
}

/* A voter keeps one session, so it is asked only once it has this one, and that is committed. */
static void renew(struct rs_router *router, uint64_t linked)
{
    struct rs_context *context = router->context;
    if (rs_every(context, &router->ask_ns, router->renew_ns)) {
        router->asked = 0;
        drop_silent_readers(router);
    }
    uint64_t due =
        holders_of(router, router->voters & linked & ~router->asked, router->reign.index);
    if (due != 0) {
        struct rs_router_lease ask = {.header.type = RS_ROUTER_ASK,
                                      .reign = router->reign,
                                      .readers = router->voters & ~rs_bit(router->leader),
                                      .asked_ns = context->now_ns};
        send(router, due, &ask, sizeof ask);
        router->asked |= due;
    }
}

/* Without a lease it is of no use, and a standby may be. */
static void give_up_if_idle(struct rs_router *router)
{
    struct rs_context *context = router->context;
    if (router->give_up_ns == 0 || rs_router_is_routing(router)) {
        router->give_up_ns =
            context->now_ns + context->settings.failure_timeout_ns + 2 * router->renew_ns;
    }
    if (rs_is_due(context, router->give_up_ns)) {
        close_session(router);
    }
}

uint64_t rs_router_step(struct rs_router *router, uint64_t session, uint64_t linked)
{
    struct rs_context *context = router->context;
    if (router->is_open) {
        give_up_if_idle(router);
    }
    if (router->is_open) {
        send_receipt(router, session);
        renew(router, linked);
    } else if (rs_every(context, &router->bid_ns, context->settings.heartbeat_ns)) {
        bid(router, linked, (uint16_t)(router->is_retired ? 0 : RS_BID_WANTS));
    }
    router->turn_left = 0;
    uint64_t lapsed = router->lapsed;
    router->lapsed = 0;
    return lapsed;
}

void rs_router_stop(struct rs_router *router, uint64_t linked)
{
    close_session(router);
    bid(router, linked, 0);
}

void rs_router_retire(struct rs_router *router, uint32_t peer)
{
    if (!router->is_retired) {
        rs_say(router->context, RINGSTAR_LOG_ERROR,
               "this router now works as an ordinary client: its keys callback gives other keys "
               "than replica %u's; give both the same, and restart it",
               peer);
        router->context->tallies[RS_TALLY_ROUTER_RETIRED]++;
    }
    router->is_retired = true;
    close_session(router);
}

/* ---- Requests ---- */

/* The followers take turns, among those that hold the log through `index`. */
static uint32_t choose_reader(struct rs_router *router, uint64_t index)
{
    uint64_t holders = holders_of(router, router->readers, index);
    if (holders == 0) {
        return 0;
    }
    if (router->turn_left == 0 || !rs_has(holders, router->reader)) {
        uint64_t later = holders & ~(2 * rs_bit(router->reader) - 1);
        router->reader = rs_lowest(later != 0 ? later : holders);
        router->turn_left = TURN_READS;
    }
    router->turn_left--;
    return router->reader;
}

static uint64_t needs(const struct rs_router *router, const void *query, size_t size)
{
    struct rs_key_groups groups;
    rs_key_groups_of(router->context, query, size, true, &groups);
    return rs_group_table_needs(&router->table, &groups);
}

struct rs_route rs_router_route(struct rs_router *router, const void *query, size_t size)
{
    if (!rs_router_is_routing(router)) {
        return (struct rs_route){0};
    }
    struct rs_key_groups groups;
    rs_key_groups_of(router->context, query, size, true, &groups);
    uint64_t index = rs_group_table_needs(&router->table, &groups);
    if (index == RS_NEVER) {
        return (struct rs_route){0};
    }
    return (struct rs_route){choose_reader(router, index), index, router->reign.index,
                             rs_keys_digest(&groups.keys)};
}

/* Every write raises its group's index, which thus serves as the paper's sequence number. */
bool rs_router_confirm(struct rs_router *router, const void *query, size_t size,
                       const struct rs_route *route)
{
    bool counts = router->is_open && route->reign == router->reign.index &&
                  needs(router, query, size) == route->index;
    router->context->tallies[counts ? RS_TALLY_READ_ROUTED : RS_TALLY_READ_OVERTAKEN]++;
    return counts;
}

/* A call without keys goes unchecked: it counts for every group, which is never too few. */
uint16_t rs_router_writing(struct rs_router *router, uint64_t sequence, bool is_new,
                           const void *command, size_t size)
{
    if (router->is_retired) {
        return 0;
    }
    struct rs_key_groups groups;
    rs_key_groups_of(router->context, command, size, false, &groups);
    router->next = is_new ? sequence + 1 : router->next;
    if (is_new && router->is_open) {
        rs_group_table_unsettle(&router->table, &groups, sequence);
    }
    return rs_keys_digest(&groups.keys);
}

void rs_router_written(struct rs_router *router, uint64_t sequence, const void *command,
                       size_t size, uint64_t index)
{
    if (!router->is_open || (index == 0 && sequence < router->first)) {
        return;
    }
    /* The next session's landmark is the barrier: the write lies before it, or the leader reports
     * it as anyone else's. */
    if (index == 0) {
        router->context->tallies[RS_TALLY_ROUTER_BARRIER]++;
        close_session(router);
        return;
    }
    struct rs_key_groups groups;
    rs_key_groups_of(router->context, command, size, false, &groups);
    rs_group_table_settle(&router->table, &groups, sequence, index);
}
