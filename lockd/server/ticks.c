/* This replica's part in the timeline: when to tick, to ask, and to take over. */
#include "lockd/server/server.h"

#define TICK_MS 250 /* while there are TTLs */
#define ASK_MS 30000
#define ASK_SOON_MS 2000 /* while the bounds are far apart */
#define FAR_APART_MS 40
#define PAUSE_MS 100 /* after a proposal has failed */

/* Those that would lose the least time take over first. */
static uint64_t patience_ms(const ld_server *server)
{
    const ld_timeline *line = &server->store.timeline;
    if (line->keeps || !line->generation || server->is_sole_member ||
        (line->known && line->keeper_gone)) {
        return 0;
    }
    return (line->known ? 150U : 300U) + (server->leads ? 0U : 100U);
}

static uint64_t tick_at_ms(ld_server *server, uint64_t now_ms)
{
    const ld_timeline *line = &server->store.timeline;
    ld_ticker *ticker = &server->ticker;
    uint64_t owed_at_ms = line->asked || !line->generation ? now_ms
                          : server->store.timers.count     ? line->tick_applied_ms + TICK_MS
                                                           : LD_NEVER;
    if (owed_at_ms > now_ms || ticker->ticks != line->ticks) {
        ticker->owed_since_ms = 0;
    }
    ticker->ticks = line->ticks;
    if (owed_at_ms > now_ms) {
        return owed_at_ms;
    }
    if (!ticker->owed_since_ms) {
        ticker->owed_since_ms = now_ms;
    }
    return ticker->owed_since_ms + patience_ms(server);
}

static uint64_t ask_at_ms(const ld_server *server, uint64_t now_ms)
{
    const ld_timeline *line = &server->store.timeline;
    if (line->keeps || line->own_ask_ms || !line->generation) {
        return LD_NEVER;
    }
    if (line->answered_generation != line->generation) {
        return now_ms;
    }
    bool vague = ld_timeline_high(line, now_ms) > ld_timeline_low(line, now_ms) + FAR_APART_MS;
    return line->answered_ms + (vague && server->store.timers.count ? ASK_SOON_MS : ASK_MS);
}

static void on_result(ld_request *request, const ld_result *result)
{
    ld_ticker *ticker = &request->server->ticker;
    ticker->owed_since_ms = 0;
    ticker->idle_from_ms = result->code == RINGSTAR_OK ? 0 : ld_now_ms() + PAUSE_MS;
    ld_request_finish(request);
}

uint64_t ld_keep_time(ld_server *server)
{
    if (server->format < 2 || server->restoring || server->closed || !server->has_leader) {
        return LD_NEVER;
    }
    uint64_t now_ms = ld_now_ms();
    if (now_ms < server->ticker.idle_from_ms) {
        return server->ticker.idle_from_ms - now_ms;
    }
    uint64_t tick_ms = tick_at_ms(server, now_ms);
    uint64_t next_ms = ld_min(tick_ms, ask_at_ms(server, now_ms));
    if (next_ms > now_ms) {
        return next_ms - now_ms;
    }
    ld_request *request = ld_request_new(server, NULL, NULL);
    (tick_ms <= now_ms ? ld_timeline_add_tick : ld_timeline_add_ask)(&server->store.timeline,
                                                                     now_ms, &request->ops);
    request->never_held = true;
    request->on_result = on_result;
    server->ticker.idle_from_ms = LD_NEVER;
    ld_request_propose(request);
    return PAUSE_MS;
}
