/* A TTL: when it has surely run out, and how much of it a client may count on. */
#include "lockd/state/keyspace.h"

/* A replica that is up to date knows better than the timeline. It may report this much more than
 * was promised, and end a TTL this much sooner, if its own clock says so. */
#define SLACK_MS 50

static bool is_settling(const ld_ttl *ttl)
{
    return ttl->spans_ms[0] || ttl->spans_ms[1];
}

static void leave_line(ld_store *store, ld_ttl *ttl)
{
    ld_timer_cancel(is_settling(ttl) ? &store->settling : &store->settled, &ttl->line_timer);
}

static void join_line(ld_store *store, ld_ttl *ttl)
{
    if (is_settling(ttl)) {
        ld_timer_set(&store->settling, &ttl->line_timer, store->timeline.ticks + 1);
    } else {
        ld_timer_set(&store->settled, &ttl->line_timer, ttl->latest_ms + 1);
    }
}

void ld_ttl_arm(ld_store *store, ld_ttl *ttl)
{
    ld_timer_set(&store->timers, &ttl->timer, ttl->deadline_ms + 1);
    join_line(store, ttl);
}

void ld_ttl_prolong(const ld_run *run, const ld_shard *shard, ld_ttl *ttl, uint64_t id,
                    uint64_t span_ms)
{
    leave_line(run->store, ttl);
    ttl->id = id;
    ttl->shard = (uint16_t)(shard - run->store->shards);
    /* Read the clock afresh: a reading from before the client asked would expire it early. */
    ttl->deadline_ms = ld_max(ttl->deadline_ms, ld_now_ms() + span_ms);
    ttl->promised_ms = run->start_ms ? ld_max(ttl->promised_ms, run->start_ms + span_ms) : 0;
    ttl->spans_ms[0] = ld_max(ttl->spans_ms[0], span_ms);
    ld_ttl_arm(run->store, ttl);
}

void ld_ttl_stop(ld_store *store, ld_ttl *ttl)
{
    leave_line(store, ttl);
    ld_timer_cancel(&store->timers, &ttl->timer);
    *ttl = (ld_ttl){.of_lock = ttl->of_lock};
}

/* A start is dated only by what comes after it in the log, so no replica's error about the time
 * can make it early. */
void ld_ttls_settle(ld_store *store, uint64_t seen_ms)
{
    for (ld_timer *timer; (timer = ld_timers_due(&store->settling, store->timeline.ticks));) {
        ld_ttl *ttl = LD_CONTAINER(timer, ld_ttl, line_timer);
        ld_shard_preserve(store, &store->shards[ttl->shard]);
        leave_line(store, ttl);
        if (ttl->spans_ms[1]) {
            ttl->latest_ms = ld_max(ttl->latest_ms, seen_ms + ttl->spans_ms[1] + SLACK_MS);
        }
        ttl->spans_ms[1] = ttl->spans_ms[0];
        ttl->spans_ms[0] = 0;
        join_line(store, ttl);
    }
}

uint64_t ld_ttl_left_ms(const ld_store *store, const ld_ttl *ttl, uint64_t now_ms)
{
    uint64_t left_ms = ld_minus(ttl->deadline_ms, now_ms);
    if (!ttl->promised_ms) {
        return left_ms;
    }
    return ld_min(
        left_ms, ld_minus(ttl->promised_ms + SLACK_MS, ld_timeline_high(&store->timeline, now_ms)));
}

bool ld_ttl_overdue(const ld_store *store, const ld_ttl *ttl, uint64_t now_ms)
{
    if (!ttl->id) {
        return false;
    }
    uint64_t reached_ms = ld_timeline_low(&store->timeline, now_ms);
    return reached_ms + SLACK_MS >= ttl->promised_ms &&
           (now_ms > ttl->deadline_ms || (!is_settling(ttl) && reached_ms > ttl->latest_ms));
}
