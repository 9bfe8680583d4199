/* When the logs and queues take their memory: all at the start, or only while they need it. */
#include "replica/state.h"

/* With `low_memory`, a lane keeps this many chunks for a replica that is away. */
#define KEPT_CHUNKS 16

void rs_memory_prefault(struct rs_replica *replica)
{
    const struct rs_host *host = &replica->context.host;
    rs_log_prefault(&replica->proposals.queue, host->advise);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_log_prefault(&replica->group.lanes[i].log, host->advise);
    }
}

/* Forgets now what a full log would forget later, but nothing that a follower is about to get. */
static void shorten(struct rs_lane *lane, size_t kept_bytes)
{
    struct rs_log *log = &lane->log;
    size_t bytes = rs_log_bytes(log, log->base, log->last);
    if (bytes <= kept_bytes) {
        return;
    }
    uint64_t through = rs_min(log->keep, rs_log_run(log, log->base, bytes - kept_bytes));
    for (uint64_t rest = lane->role == RS_LEADER ? rs_lane_audience(lane) : 0; rest != 0;) {
        through = rs_min(through, lane->leader.progress[rs_pop(&rest)].match);
    }
    lane->context->tallies[RS_TALLY_SHORTENED] += through > log->base;
    rs_log_forget(log, through);
}

void rs_memory_review(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    const struct rs_settings *settings = &context->settings;
    if (!settings->low_memory || context->now_ns < replica->release_ns) {
        return;
    }
    replica->release_ns = context->now_ns + settings->failure_timeout_ns;
    void (*release)(void *, size_t) = context->host.release;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        shorten(lane, KEPT_CHUNKS * settings->chunk_bytes / replica->group.count);
        rs_log_release(&lane->log, release);
        rs_log_release(&lane->window, release);
        rs_log_release(&lane->stage, release);
        rs_log_release(&lane->spare, release);
    }
    rs_log_release(&replica->proposals.queue, release);
    rs_log_release(&replica->lobby.waiting.queue, release);
    for (uint32_t id = 1; id < RS_IDS; id++) {
        rs_log_release(&replica->intake.inboxes[id].values, release);
    }
}
