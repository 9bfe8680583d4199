/* Fetches the entries that a replica's disk has lost, and serves them to others.
 *
 * Meanwhile the replica neither votes nor acks, so it never claims to lack what it has only lost.
 * It gives up only where that loses nothing, and is then in doubt. */
#include <string.h>

#include "core/follower.h"
#include "replica/state.h"

/* ---- At a peer, which may be mending too ---- */

/* How far this lane can vouch for the entries that are asked for. */
static uint64_t find_run(const struct rs_lane *lane, uint32_t peer, const struct rs_fetch *fetch)
{
    const struct rs_log *log = &lane->log;
    if (fetch->after < log->base || fetch->through <= fetch->after) {
        return fetch->after;
    }
    if (fetch->after < lane->commit) {
        return rs_min(rs_min(lane->commit, fetch->through),
                      rs_log_run(log, fetch->after, lane->context->settings.chunk_bytes));
    }
    bool leads_there =
        fetch->through <= log->last && rs_log_term(log, fetch->through) == fetch->term &&
        rs_log_bytes(log, fetch->after, fetch->through) <= rs_stage_bytes_with(lane->context, peer);
    /* A later leader may have replaced what they follow, and the asker have learned that. */
    bool follows_on = leads_there && (fetch->after_term == 0 || fetch->after == lane->commit ||
                                      rs_log_term(log, fetch->after) == fetch->after_term);
    return follows_on ? fetch->through : fetch->after;
}

void rs_repair_serve(struct rs_replica *replica, uint32_t peer, const struct rs_fetch *fetch)
{
    const struct rs_lane *lane = &replica->group.lanes[fetch->header.lane];
    uint64_t through = find_run(lane, peer, fetch);
    size_t size = through > fetch->after ? rs_log_bytes(&lane->log, fetch->after, through) : 0;
    bool lost = replica->repair.active && fetch->after < replica->repair.ends[lane->number];
    struct rs_header header = {
        .type = RS_MSG_FILL, .lane = lane->number, .stream = fetch->header.stream};
    header.flags =
        (fetch->after < lane->log.base ? RS_FILL_COMPACTED : 0) | (lost ? RS_FILL_LOST : 0);
    struct rs_fill *fill = rs_may_send_bulk(&replica->context, peer)
                               ? rs_send(&replica->context, peer, header, sizeof *fill + size)
                               : NULL;
    if (fill == NULL) {
        return;
    }
    *fill = (struct rs_fill){header, lane->term, fetch->after, lane->commit};
    if (size != 0) {
        rs_log_copy(&lane->log, fetch->after, through, fill + 1);
    }
}

/* ---- At the replica that mends ---- */

/* Returns false if there is no room. */
static bool take_fill(struct rs_lane *lane, const struct rs_fill *fill, struct rs_entries entries)
{
    rs_lane_learn(lane, 0, fill->term);
    lane->log.keep = lane->applied.index;
    uint64_t index = fill->after;
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        bool committed = ++index <= fill->commit;
        if (!rs_follower_put(lane, index, entry, committed)) {
            return false;
        }
        lane->commit = committed ? index : lane->commit;
    }
    return true;
}

void rs_repair_receive(struct rs_replica *replica, uint32_t peer, const struct rs_fill *fill,
                       size_t size)
{
    struct rs_repair *repair = &replica->repair;
    struct rs_lane *lane = &replica->group.lanes[repair->fetch.header.lane];
    if (!repair->active || fill->header.stream != repair->fetch.header.stream ||
        fill->after != lane->commit || replica->pull.phase != RS_PULL_IDLE) {
        return;
    }
    if (size > sizeof *fill) {
        replica->context.tallies[RS_TALLY_FETCHED]++;
        repair->needs_snapshot =
            !take_fill(lane, fill, rs_entries_at(fill + 1, size - sizeof *fill));
        repair->donor = peer;
    } else if (fill->header.flags & RS_FILL_COMPACTED) {
        repair->needs_snapshot = true;
        repair->donor = peer;
    } else if ((fill->header.flags & RS_FILL_LOST) == 0) {
        repair->spurned |= rs_bit(peer);
    }
}

static void give_up(struct rs_replica *replica, uint32_t lane)
{
    replica->repair.given_up |= rs_bit(lane);
    rs_wake_at(&replica->context, replica->context.now_ns);
}

/* A leader has every committed entry. If it cannot hand over what is lacking, it can settle a
 * doubt. */
void rs_repair_note_leader(struct rs_replica *replica, uint32_t peer,
                           const struct rs_append *append)
{
    const struct rs_repair *repair = &replica->repair;
    uint32_t number = append->header.lane;
    if (number == repair->fetch.header.lane && append->term >= replica->group.lanes[number].term &&
        (rs_has(repair->spurned, peer) || !rs_peer_reads(replica, peer, RS_WIRE_REPORTS))) {
        give_up(replica, number);
    }
}

/* What no other voter has was never committed, unless this replica could commit by itself. If a
 * membership is among it, any learner may have become a voter. */
static bool is_spurned_by_all(const struct rs_replica *replica, const struct rs_lane *lane)
{
    const struct rs_membership *membership = &lane->membership;
    uint64_t self = rs_bit(replica->context.id);
    uint64_t asked =
        membership->version < lane->doubt_version ? membership->all : membership->voters;
    return (membership->voters & ~self) != 0 && membership->version + 1 >= lane->doubt_version &&
           (asked & ~self & ~(replica->repair.spurned & lane->trusted)) == 0;
}

static void ask(struct rs_replica *replica, struct rs_fetch lacks)
{
    struct rs_context *context = &replica->context;
    struct rs_repair *repair = &replica->repair;
    lacks.header.stream = repair->fetch.header.stream;
    if (memcmp(&lacks, &repair->fetch, sizeof lacks) != 0) {
        repair->fetch = lacks;
        repair->fetch.header.stream = (uint32_t)rs_random(context);
        repair->spurned = 0;
        repair->needs_snapshot = false;
        repair->asked &= ~rs_bit(repair->donor);
    }
    if (rs_every(context, &repair->ask_ns, context->settings.heartbeat_ns)) {
        repair->asked = 0;
    }
    for (uint64_t rest = context->connected & ~repair->asked; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        struct rs_fetch *fetch = rs_peer_reads(replica, peer, RS_WIRE_REPORTS)
                                     ? rs_send(context, peer, lacks.header, sizeof *fetch)
                                     : NULL;
        if (fetch != NULL) {
            *fetch = repair->fetch;
        }
        repair->asked |= rs_bit(peer);
    }
}

static void go_on(struct rs_replica *replica)
{
    struct rs_repair *repair = &replica->repair;
    struct rs_fetch lacks;
    bool lacks_room = false;
    if (!rs_recovery_resume(replica, &lacks, &lacks_room)) {
        rs_recovery_conclude(replica);
        rs_say(&replica->context, RINGSTAR_LOG_INFO,
               "the damage has been made good from the other replicas");
        return;
    }
    ask(replica, lacks);
    repair->needs_snapshot |= lacks_room;
    struct rs_lane *lane = &replica->group.lanes[lacks.header.lane];
    if (is_spurned_by_all(replica, lane) && !lacks_room) {
        lane->doubt_version = lane->membership.version;
        give_up(replica, lacks.header.lane);
    }
}

void rs_repair_step(struct rs_replica *replica)
{
    rs_apply_step(replica);
    if (replica->pull.phase == RS_PULL_IDLE && rs_apply_may_use_state(replica)) {
        go_on(replica);
    }
    if (replica->repair.active) {
        rs_pull_step(replica);
        rs_donor_step(replica);
    }
}
