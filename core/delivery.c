/* Makes, keeps and ends promises, and counts the appends that land under them. */
#include "core/delivery.h"

#include <string.h>

/* ---- At a follower ---- */

void rs_delivery_note_append(struct rs_lane *lane, const struct rs_append *append, uint64_t end)
{
    struct rs_promise *promise = &lane->follower.promise;
    int32_t ahead = (int32_t)(append->header.stream - promise->stream);
    /* All that the leader counted in the stream before has been read. */
    if (ahead > 0) {
        *promise = (struct rs_promise){.stream = append->header.stream,
                                       .invited = append->header.flags & RS_APPEND_INVITES};
    }
    if (ahead >= 0) {
        promise->brought = rs_max(promise->brought, end);
        promise->opening = append->opening;
    }
}

/* Each append of a stream follows on from the one before. So if the log ends where the last one
 * that was read does, and has the leader's ballot, those that are unread only add to it. */
void rs_delivery_promise(struct rs_lane *lane, struct rs_ack *ack)
{
    struct rs_promise *promise = &lane->follower.promise;
    size_t room = lane->log.limit / 4;
    if (!promise->invited || lane->frozen || ack->header.flags != 0 ||
        ack->header.stream != promise->stream || promise->brought != lane->log.last ||
        ack->match != lane->log.last || ack->match < promise->opening || ack->holders != 0 ||
        !rs_log_fits(&lane->log, lane->log.last, room)) {
        return;
    }
    promise->to = lane->leader_id;
    ack->header.flags = RS_ACK_PROMISES;
    ack->index = room;
}

bool rs_delivery_may_leave(struct rs_lane *lane, uint32_t peer)
{
    struct rs_context *context = lane->context;
    struct rs_promise *promise = &lane->follower.promise;
    /* A leader that speaks of a later term has stopped counting, and all before has been read. */
    if (promise->to == 0 || promise->to == peer) {
        promise->to = 0;
        return true;
    }
    if (!promise->closing) {
        context->tallies[RS_TALLY_DOOR_CLOSED]++;
        context->host.hang_up(context->host.arg, promise->to);
    }
    promise->closing = true;
    return false;
}

void rs_delivery_note_loss(struct rs_lane *lane, uint32_t peer)
{
    if (lane->follower.promise.to == peer) {
        lane->doubt = true;
        lane->follower.settles_at = 0;
        lane->context->changed = true;
    }
}

/* ---- At the leader ---- */

void rs_delivery_restart(struct rs_progress *progress)
{
    progress->stream++;
    progress->promised.room = 0;
    progress->promised.count = 0;
    progress->promised.quiet_ns = 0;
}

unsigned rs_delivery_invite(struct rs_lane *lane, uint32_t peer, unsigned flags)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    /* During a transfer it gives the promises back, which spares the followers their links. */
    bool invites = lane->leader.successor == 0 && (flags & RS_APPEND_COMPACTED) == 0 &&
                   rs_has(lane->context->doors, peer);
    if (invites != progress->promised.invited) {
        progress->promised.invited = invites;
        rs_delivery_restart(progress);
    }
    return invites ? RS_APPEND_INVITES : 0;
}

void rs_delivery_note_ack(struct rs_progress *progress, const struct rs_ack *ack)
{
    struct rs_promised *promised = &progress->promised;
    if (ack->header.stream == progress->stream && promised->invited) {
        promised->after = ack->match;
        promised->room = ack->index;
    }
}

static bool covers(const struct rs_lane *lane, const struct rs_promised *promised, uint64_t through)
{
    return promised->room != 0 && promised->after >= lane->log.base && promised->after <= through &&
           rs_log_bytes(&lane->log, promised->after, through) <= promised->room;
}

/* When the leader falls idle, the append that brings the commit index wakes the follower sooner. */
static bool may_let_sleep(const struct rs_lane *lane, struct rs_promised *promised,
                          uint64_t through)
{
    uint64_t now_ns = lane->context->now_ns;
    if (through > promised->watched && promised->quiet_ns == 0) {
        promised->quiet_ns = now_ns;
    }
    return promised->quiet_ns == 0 ||
           now_ns < promised->quiet_ns + RS_BUSY_LAZINESS * lane->context->settings.lazy_ns;
}

void rs_delivery_watch(struct rs_lane *lane, uint32_t peer, uint64_t through, bool awaited)
{
    const struct rs_host *host = &lane->context->host;
    struct rs_progress *progress = &lane->leader.progress[peer];
    struct rs_promised *promised = &progress->promised;
    bool counts = (through > progress->match || lane->leader.probe > progress->probe) &&
                  covers(lane, promised, through);
    bool quiet = counts && !awaited && may_let_sleep(lane, promised, through);
    promised->quiet_ns = quiet ? promised->quiet_ns : 0;
    promised->watched = through;
    if (counts) {
        /* When all places are taken, the last waits for this append instead. */
        promised->count += promised->count < RS_WATCHES;
        promised->watches[promised->count - 1] =
            (struct rs_landing){host->watch(host->arg, peer, quiet), through, lane->leader.probe};
    }
}

void rs_delivery_landed(struct rs_lane *lane, uint32_t peer, uint64_t position)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    struct rs_promised *promised = &progress->promised;
    uint32_t landed = 0;
    while (lane->role == RS_LEADER && landed < promised->count &&
           promised->watches[landed].position <= position) {
        landed++;
    }
    if (landed == 0) {
        return;
    }
    const struct rs_landing *last = &promised->watches[landed - 1];
    lane->leader.delivered |= last->index > progress->match;
    progress->match = rs_max(progress->match, last->index);
    progress->probe = rs_max(progress->probe, last->probe);
    promised->count -= landed;
    if (promised->count != 0) {
        memmove(promised->watches, last + 1, promised->count * sizeof *last);
    }
}

uint64_t rs_delivery_spares(struct rs_lane *lane)
{
    const struct rs_host *host = &lane->context->host;
    uint32_t wanted = rs_count(lane->membership.voters) / 2;
    uint64_t spares = 0;
    for (uint64_t rest = rs_lane_audience(lane) & lane->context->doors; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        const struct rs_progress *progress = &lane->leader.progress[peer];
        if (wanted != 0 && rs_has(lane->membership.voters, peer) &&
            progress->match >= lane->commit && covers(lane, &progress->promised, lane->log.last) &&
            host->backlog(host->arg, peer) == 0) {
            wanted--;
        } else if (progress->promised.room != 0) {
            spares |= rs_bit(peer);
        }
    }
    return wanted == 0 ? spares : 0;
}

bool rs_delivery_spare_is_due(struct rs_lane *lane, struct rs_progress *progress)
{
    struct rs_context *context = lane->context;
    uint64_t *since_ns = &progress->promised.spared_ns;
    uint64_t laziness = lane->commit < lane->log.last ? RS_BUSY_LAZINESS : 1;
    *since_ns = *since_ns != 0 ? *since_ns : context->now_ns;
    return rs_is_due(context, *since_ns + laziness * context->settings.lazy_ns);
}
