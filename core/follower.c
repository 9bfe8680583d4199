/* A follower's side of replication: taking appends, and acking them.
 *
 * In Raft* an append never shortens a log and raises the ballot of all of it. Appends are bounded,
 * so one may be too small to do that by itself. Committed entries are then simply learned, and
 * uncommitted ones are staged until they cover the log's end and reach the leader's opening. */
#include "core/follower.h"

#include <string.h>

#include "core/delivery.h"
#include "core/election.h"
#include "core/window.h"

/* A full log gets room only by applying. A full stage is tried again after a while, when the leader
 * may have committed some of it. */
static void stall(struct rs_lane *lane)
{
    const struct rs_context *context = lane->context;
    lane->follower.stalled_ns =
        rs_log_is_empty(&lane->stage) ? RS_NEVER : context->now_ns + context->settings.heartbeat_ns;
    rs_log_reset(&lane->stage, 0, 0);
    lane->follower.stalled_keep = lane->log.keep;
}

void rs_follower_resume(struct rs_lane *lane)
{
    lane->follower.stalled_ns = 0;
    lane->follower.behind = false;
    lane->follower.resend = true;
}

static bool same_value(const struct rs_entry *a, const struct rs_entry *b)
{
    return a->size == b->size &&
           memcmp(&a->round, &b->round, rs_entry_bytes(a) - sizeof a->term) == 0;
}

/* Whether the entry held at `index` is this one. Paxos gives a committed value a new term whenever
 * a leader proposes it again, and that must not cost the entries after it. */
static bool holds(const struct rs_lane *lane, uint64_t index, const struct rs_entry *entry,
                  bool committed)
{
    if (index > lane->log.last) {
        return false;
    }
    const struct rs_entry *held = rs_log_at(&lane->log, index);
    return held->term == entry->term ||
           (committed && lane->context->rule.any_candidate && same_value(held, entry));
}

static bool replace_from(struct rs_lane *lane, uint64_t index, const struct rs_entry *entry)
{
    if (index <= lane->log.last) {
        if (!rs_log_fits(&lane->log, index - 1, rs_entry_bytes(entry))) {
            return false;
        }
        lane->context->tallies[RS_TALLY_SUFFIX_DROPPED]++;
        rs_lane_truncate(lane, index - 1);
    }
    return rs_lane_append(lane, entry, entry + 1) != NULL;
}

bool rs_follower_put(struct rs_lane *lane, uint64_t index, const struct rs_entry *entry,
                     bool committed)
{
    return holds(lane, index, entry, committed) || replace_from(lane, index, entry);
}

/* Returns false if there is no room. */
static bool take_entry(struct rs_lane *lane, const struct rs_append *append, uint64_t index,
                       const struct rs_entry *entry)
{
    if (!rs_log_is_empty(&lane->stage)) {
        return rs_log_append(&lane->stage, entry, entry + 1) != NULL;
    }
    if (index <= rs_follower_match(lane)) {
        return true;
    }
    bool committed = index <= append->commit;
    if (!holds(lane, index, entry, committed)) {
        /* A window of an earlier ballot is a suffix like any other. */
        bool extends = index > lane->log.last && index >= append->opening &&
                       (index > lane->window.last || rs_lane_ballot(lane) == entry->term);
        if (!extends && !committed && lane->context->rule.replaces_whole) {
            rs_log_reset(&lane->stage, index - 1, 0);
            return rs_log_append(&lane->stage, entry, entry + 1) != NULL;
        }
        if (!replace_from(lane, index, entry)) {
            return false;
        }
    }
    lane->follower.match = index;
    return true;
}

/* The journal takes the old suffix's removal and the new one in a single record. */
static void try_stage(struct rs_lane *lane, uint64_t opening)
{
    struct rs_log *stage = &lane->stage;
    if (rs_log_is_empty(stage)) {
        /* Under Paxos an old suffix can outlast the opening, if that is the same
         * no-op as before. */
        uint64_t match = lane->follower.match;
        lane->follower.too_short =
            match >= opening && match < lane->log.last && rs_lane_ballot(lane) < lane->term;
        return;
    }
    if (stage->last < opening) {
        return;
    }
    if (stage->last < rs_lane_end(lane)) {
        lane->follower.too_short = true;
        return;
    }
    if (!rs_log_fits(&lane->log, stage->base, rs_log_bytes(stage, stage->base, stage->last))) {
        stall(lane);
        return;
    }
    rs_lane_truncate(lane, stage->base);
    for (uint64_t index = stage->base + 1; index <= stage->last; index++) {
        const struct rs_entry *entry = rs_log_at(stage, index);
        rs_lane_append(lane, entry, entry + 1);
    }
    lane->follower.match = lane->log.last;
    lane->follower.too_short = false;
    lane->context->tallies[RS_TALLY_STAGED]++;
    rs_log_reset(stage, 0, 0);
}

/* Whether the append's entries follow on from the stage or from the log. */
static bool connect_append(struct rs_lane *lane, const struct rs_append *append)
{
    struct rs_log *stage = &lane->stage;
    if (!rs_log_is_empty(stage) && append->prev == stage->last && append->commit <= stage->base) {
        return true;
    }
    /* Anything else that was staged is sent again: if it has since been committed, as such. */
    rs_log_reset(stage, 0, 0);
    if (append->prev <= rs_follower_match(lane)) {
        return true;
    }
    if (append->prev > lane->log.last ||
        rs_log_term(&lane->log, append->prev) != append->prev_term) {
        return false;
    }
    lane->follower.match = append->prev;
    return true;
}

/* Returns the last index that it brought, or RS_NEVER if it was not taken whole. */
RS_HOT static uint64_t take_append(struct rs_lane *lane, const struct rs_append *append,
                                   struct rs_entries entries)
{
    bool compacted = append->header.flags & RS_APPEND_COMPACTED;
    bool connected = connect_append(lane, append);
    lane->follower.behind = compacted && !connected;
    lane->follower.needs = append->prev;
    if (!connected || compacted) {
        lane->follower.resend |= lane->follower.stalled_ns == 0;
        return RS_NEVER;
    }
    uint64_t index = append->prev;
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        if (!take_entry(lane, append, ++index, entry)) {
            stall(lane);
            return RS_NEVER;
        }
    }
    try_stage(lane, append->opening);
    return index;
}

/* A committed entry has one term everywhere, unless winners propose such entries again. */
static bool contradicts(const struct rs_lane *lane, uint64_t index, uint64_t term)
{
    return index <= lane->commit && index >= lane->log.base && !lane->context->rule.any_candidate &&
           rs_log_term(&lane->log, index) != term;
}

/* What earlier leaders counted on is before this one's opening. What this one counted on is before
 * its first append on a connection, which follows on from the end of its log. */
static void settle_doubt(struct rs_lane *lane, const struct rs_append *append)
{
    struct rs_follower *follower = &lane->follower;
    if (follower->settles_at == 0) {
        follower->settles_at = rs_max(append->opening, append->prev);
    }
    if (rs_follower_match(lane) >= follower->settles_at) {
        rs_lane_settle(lane);
    }
}

const char *rs_follower_receive(struct rs_lane *lane, uint32_t peer, const struct rs_append *append,
                                size_t size)
{
    if (append->term < lane->term) {
        lane->follower.deposed |= rs_bit(peer);
        return NULL;
    }
    if (contradicts(lane, append->prev, append->prev_term) ||
        contradicts(lane, append->opening, append->term)) {
        lane->context->differing |= rs_bit(peer);
        lane->context->changed = true;
        return NULL;
    }
    if (append->term == lane->term && lane->leader_id != 0 && lane->leader_id != peer) {
        return "it claims to lead a term that has another leader";
    }
    if (append->term > lane->term || lane->leader_id != peer) {
        rs_lane_step_down(lane, append->term);
        lane->leader_id = peer;
        lane->follower.sent = (struct rs_ack){0};
    }
    lane->election.leader_heard = true;
    lane->follower.probe = rs_max(lane->follower.probe, append->probe);
    lane->follower.opening = append->opening;
    lane->follower.stream = append->header.stream;
    lane->follower.lagging = append->header.flags & RS_APPEND_LAGGING;
    uint64_t end = RS_NEVER;
    if (!lane->frozen) {
        end = take_append(lane, append, rs_entries_at(append + 1, size - sizeof *append));
        lane->commit = rs_max(lane->commit, rs_min(append->commit, lane->follower.match));
    }
    if (rs_has(lane->context->doors, peer)) {
        rs_delivery_note_append(lane, append, end);
    }
    if (lane->doubt) {
        settle_doubt(lane, append);
    }
    if (append->header.flags & RS_APPEND_TAKE_OVER && !lane->frozen) {
        lane->election.leader_heard = false;
        rs_election_stand(lane);
    }
    return NULL;
}

static void send_ack(struct rs_lane *lane, uint32_t peer, const struct rs_ack *ack)
{
    size_t tail = ack->header.flags & RS_ACK_RESTORING ? sizeof lane->restored : 0;
    struct rs_ack *message = rs_send(lane->context, peer, ack->header, sizeof *ack + tail);
    if (message != NULL) {
        *message = *ack;
        memcpy(message + 1, &lane->restored, tail);
    }
}

static void ack_leader(struct rs_lane *lane)
{
    struct rs_follower *follower = &lane->follower;
    struct rs_ack ack = {
        .header = {.type = RS_MSG_ACK, .lane = lane->number, .stream = follower->stream},
        .term = lane->term,
        .match = rs_min(rs_follower_match(lane), rs_lane_synced(lane)),
        .probe = follower->probe,
        .holders = lane->holders,
    };
    ack.header.flags = lane->restored != 0 ? RS_ACK_RESTORING : 0;
    if (follower->resend) {
        ack.header.flags |= RS_ACK_RESEND;
        ack.index = rs_follower_match(lane);
    } else if (follower->too_short) {
        ack.header.flags |= RS_ACK_TOO_SHORT;
        ack.index = rs_lane_end(lane);
        lane->context->tallies[RS_TALLY_TOO_SHORT]++;
    }
    if (follower->promise.invited) {
        rs_delivery_promise(lane, &ack);
    }
    /* A lease that has run out is news as well: a commit may be waiting for its holder. */
    const struct rs_ack *sent = &follower->sent;
    if (ack.header.flags == (sent->header.flags & (RS_ACK_RESTORING | RS_ACK_PROMISES)) &&
        ack.match == sent->match && ack.probe == sent->probe &&
        (sent->holders & ~ack.holders) == 0 &&
        (ack.header.flags != RS_ACK_PROMISES || ack.header.stream == sent->header.stream)) {
        return;
    }
    send_ack(lane, lane->leader_id, &ack);
    follower->sent = ack;
    follower->resend = false;
    follower->too_short = false;
}

void rs_follower_send(struct rs_lane *lane)
{
    struct rs_follower *follower = &lane->follower;
    while (follower->deposed != 0) {
        struct rs_ack ack = {.header = {.type = RS_MSG_ACK, .lane = lane->number},
                             .term = lane->term};
        send_ack(lane, rs_pop(&follower->deposed), &ack);
    }
    if (lane->role != RS_FOLLOWER || lane->leader_id == 0) {
        return;
    }
    if (follower->stalled_ns != 0 && (lane->log.keep > follower->stalled_keep ||
                                      rs_is_due(lane->context, follower->stalled_ns))) {
        rs_follower_resume(lane);
    }
    ack_leader(lane);
}
