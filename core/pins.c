/* Keeps the entries that follow a snapshot for the follower that is restoring it. */
#include "core/pins.h"

/* A pin slows writes down, so a follower that does not get anywhere loses it: after this many
 * failure timeouts without more of its snapshot, or this many snapshots. */
#define PATIENCE_TIMEOUTS 10
#define MAX_ATTEMPTS 3

static void note_progress(struct rs_lane *lane, uint32_t peer, uint64_t restored)
{
    struct rs_leader *leader = &lane->leader;
    struct rs_progress *progress = &leader->progress[peer];
    if (progress->restored == 0 || restored < progress->restored ||
        !rs_has(leader->restoring, peer)) {
        progress->attempts++;
        leader->pinned &= ~rs_bit(peer);
    }
    progress->restored = restored;
    progress->restored_ns = lane->context->now_ns;
    if (!rs_has(leader->pinned, peer) && progress->attempts <= MAX_ATTEMPTS) {
        leader->pinned |= rs_bit(peer);
        progress->pin = rs_lane_recent(lane);
        progress->pinned_ns = lane->context->now_ns;
    }
}

static bool keeps_up(const struct rs_lane *lane, const struct rs_progress *progress)
{
    return progress->match >= lane->log.base &&
           rs_log_bytes(&lane->log, progress->match, lane->log.last) < lane->log.limit / 4;
}

void rs_pins_note_ack(struct rs_lane *lane, uint32_t peer, uint64_t restored)
{
    struct rs_leader *leader = &lane->leader;
    struct rs_progress *progress = &leader->progress[peer];
    if (restored != 0 && (restored != progress->restored || !rs_has(leader->restoring, peer))) {
        note_progress(lane, peer, restored);
    }
    leader->restoring &= ~rs_bit(peer);
    leader->restoring |= restored != 0 ? rs_bit(peer) : 0;
    progress->pin = rs_max(progress->pin, progress->match);
    if (restored == 0 && keeps_up(lane, progress)) {
        progress->restored = 0;
        progress->attempts = 0;
    }
    uint64_t patience_ns = PATIENCE_TIMEOUTS * lane->context->settings.failure_timeout_ns;
    if (progress->restored == 0 || lane->context->now_ns > progress->restored_ns + patience_ns) {
        leader->pinned &= ~rs_bit(peer);
    }
}

uint64_t rs_pins_lowest(const struct rs_lane *lane)
{
    uint64_t lowest = RS_NEVER;
    uint64_t pinned = lane->role == RS_LEADER ? lane->leader.pinned & rs_lane_audience(lane) : 0;
    while (pinned != 0) {
        lowest = rs_min(lowest, lane->leader.progress[rs_pop(&pinned)].pin);
    }
    return lowest;
}

/* Half of the log is free to fill. The other half is let out ever more slowly, so that writes slow
 * down during a long transfer but never stop. */
bool rs_pins_allow_more(struct rs_lane *lane)
{
    struct rs_context *context = lane->context;
    double half_life_ns = 4 * (double)context->settings.failure_timeout_ns;
    for (uint64_t rest = lane->leader.pinned & rs_lane_audience(lane); rest != 0;) {
        const struct rs_progress *progress = &lane->leader.progress[rs_pop(&rest)];
        double age_ns = (double)(context->now_ns - progress->pinned_ns);
        double share = 1 - half_life_ns / (half_life_ns + age_ns) / 2;
        size_t kept =
            rs_log_bytes(&lane->log, rs_max(progress->pin, lane->log.base), lane->log.last);
        if ((double)kept > share * (double)lane->log.limit) {
            rs_wake_at(context, context->now_ns + context->settings.heartbeat_ns / 16);
            return false;
        }
    }
    return true;
}
