/* Decides which entries a leader keeps for which follower, and for how long. */
#include "core/pins.h"

/* A restoring follower loses its pin after this many failure timeouts without progress. */
#define PATIENCE_TIMEOUTS 10

static bool keeps_up(const struct rs_lane *lane, const struct rs_progress *progress)
{
    return progress->match >= lane->log.base &&
           rs_log_bytes(&lane->log, progress->match, lane->log.last) < lane->log.limit / 4;
}

void rs_pins_note_ack(struct rs_lane *lane, uint32_t peer, uint64_t restored)
{
    struct rs_leader *leader = &lane->leader;
    struct rs_progress *progress = &leader->progress[peer];
    uint64_t now_ns = lane->context->now_ns;
    if (restored != 0 && (!rs_has(leader->restoring, peer) || restored < progress->restored)) {
        leader->pinned |= rs_bit(peer);
        progress->pin = rs_lane_recent(lane);
        progress->restored = 0;
    }
    if (restored > progress->restored) {
        progress->restored = restored;
        progress->restored_ns = now_ns;
    }
    leader->restoring &= ~rs_bit(peer);
    leader->restoring |= restored != 0 ? rs_bit(peer) : 0;
    progress->pin = rs_max(progress->pin, progress->match);
    if (restored == 0 && keeps_up(lane, progress)) {
        progress->restored = 0;
    }
    uint64_t patience_ns = PATIENCE_TIMEOUTS * lane->context->settings.failure_timeout_ns;
    if (progress->restored == 0 ||
        now_ns > rs_max(progress->restored_ns, progress->matched_ns) + patience_ns) {
        leader->pinned &= ~rs_bit(peer);
    }
}

/* The entries that some follower has a claim on. */
struct claims {
    uint64_t after;
    uint32_t oldest; /* whose claim starts first */
    size_t budget;   /* bytes that may be spilled for them */
};

static uint64_t claim_start(const struct rs_leader *leader, uint32_t id)
{
    return rs_has(leader->pinned, id) ? leader->progress[id].pin : leader->progress[id].match;
}

/* Writes that are slower than a follower's link add less than it has received of its snapshot. So
 * that much, and a log, is enough for any follower that can ever catch up. */
static struct claims find_claims(struct rs_lane *lane)
{
    struct rs_leader *leader = &lane->leader;
    struct claims claims = {.after = RS_NEVER, .budget = lane->log.limit};
    uint64_t audience = lane->role == RS_LEADER ? rs_lane_audience(lane) : 0;
    leader->pinned &= audience;
    leader->awaiting &= audience;
    for (uint64_t rest = leader->pinned | leader->awaiting; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        const struct rs_progress *progress = &leader->progress[id];
        uint64_t after = claim_start(leader, id);
        if (!rs_has(leader->pinned, id) && progress->match >= progress->own) {
            leader->awaiting &= ~rs_bit(id);
            continue;
        }
        claims.oldest = after < claims.after ? id : claims.oldest;
        claims.after = rs_min(claims.after, after);
        claims.budget = rs_max(claims.budget, lane->log.limit + progress->restored);
    }
    return claims;
}

/* The least index from `from` on whose successor is claimed, or RS_NEVER. What lies between a slow
 * follower's last command and a fast one's claim is nobody's. */
static uint64_t next_claimed(const struct rs_leader *leader, uint64_t from)
{
    uint64_t least = RS_NEVER;
    for (uint64_t rest = leader->pinned | leader->awaiting; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (rs_has(leader->pinned, id) || from < leader->progress[id].own) {
            least = rs_min(least, rs_max(from, claim_start(leader, id)));
        }
    }
    return least;
}

uint64_t rs_pins_step(struct rs_lane *lane)
{
    const struct rs_log *log = &lane->log;
    struct claims claims = find_claims(lane);
    rs_spill_forget(&lane->spill, claims.after);
    uint64_t kept = next_claimed(&lane->leader, rs_max(lane->spill.last, log->base));
    while (kept < lane->commit && rs_log_bytes(log, kept, log->last) > log->limit / 2) {
        uint64_t through =
            rs_min(lane->commit, rs_log_run(log, kept, lane->context->settings.chunk_bytes));
        if (lane->spill.bytes >= claims.budget || !rs_spill_add(&lane->spill, log, kept, through)) {
            lane->leader.pinned &= ~rs_bit(claims.oldest);
            lane->leader.awaiting &= ~rs_bit(claims.oldest);
            rs_wake_at(lane->context, lane->context->now_ns);
            break;
        }
        lane->context->tallies[RS_TALLY_SPILLED]++;
        kept = next_claimed(&lane->leader, through);
    }
    return kept;
}
