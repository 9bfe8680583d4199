/* A leader's side of replication: appending, sending, and finding what is committed. */
#include "core/leader.h"

#include <string.h>

#include "core/delivery.h"
#include "core/pins.h"

static bool append_noop(struct rs_lane *lane, uint64_t landmark)
{
    struct rs_entry noop = {.kind = RS_ENTRY_NOOP, .session = landmark};
    return rs_leader_append(lane, &noop, "") != NULL;
}

bool rs_leader_append_landmark(struct rs_lane *lane)
{
    return append_noop(lane, rs_random(lane->context) | 1);
}

void rs_leader_begin(struct rs_lane *lane, uint64_t sent)
{
    struct rs_context *context = lane->context;
    struct rs_leader *leader = &lane->leader;
    lane->role = RS_LEADER;
    lane->leader_id = context->id;
    lane->election.hurry_ns = 0;
    context->changed = true;
    /* Only once every member's snapshots keep the lineage. */
    bool marks = context->versions.wire >= RS_WIRE_REPORTS;
    bool opened = append_noop(lane, marks ? rs_random(context) | 1 : 0);
    assert(opened);
    if (lane->doubt) {
        rs_lane_settle(lane);
    }

    memset(leader, 0, sizeof *leader);
    rs_spill_forget(&lane->spill, RS_NEVER);
    leader->opening = lane->log.last;
    leader->check_ns = context->now_ns + context->settings.failure_timeout_ns;
    for (uint32_t id = 1; id < RS_IDS; id++) {
        leader->progress[id].next = sent + 1;
    }
}

void rs_leader_peer_up(struct rs_lane *lane, uint32_t peer, bool new_incarnation)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    if (new_incarnation) {
        *progress = (struct rs_progress){0};
    }
    progress->restored = 0;
    lane->leader.pinned &= ~rs_bit(peer);
    lane->leader.restoring &= ~rs_bit(peer);
    /* An append that follows on from nothing it has makes the follower say where it stands. */
    progress->next = lane->log.last + 1;
    rs_delivery_restart(progress);
    progress->sent_probe = 0;
}

/* A follower that falls off the log needs a snapshot, which costs its own requests their replies.
 * So one that is eager, and still moving, is never left more than half a log behind. */
bool rs_leader_outruns_the_eager(struct rs_lane *lane)
{
    struct rs_context *context = lane->context;
    for (uint64_t rest = lane->eager & rs_lane_audience(lane); rest != 0;) {
        const struct rs_progress *progress = &lane->leader.progress[rs_pop(&rest)];
        if (progress->match >= lane->log.base &&
            rs_log_bytes(&lane->log, progress->match, lane->log.last) > lane->log.limit / 2 &&
            !rs_is_due(context, progress->matched_ns + context->settings.failure_timeout_ns)) {
            context->tallies[RS_TALLY_PACED]++;
            return true;
        }
    }
    return false;
}

bool rs_leader_reconfigure(struct rs_lane *lane, const struct rs_membership *membership)
{
    struct rs_entry header = {.kind = RS_ENTRY_MEMBERSHIP,
                              .size = (uint32_t)rs_membership_bytes(membership)};
    assert(rs_has(membership->voters, lane->context->id));
    lane->context->tallies[RS_TALLY_RECONFIGURED]++;
    return rs_leader_append(lane, &header, membership) != NULL;
}

/* ---- Acks and the commit index ---- */

static void resend_after(struct rs_progress *progress, const struct rs_ack *ack)
{
    bool rewinds = ack->index + 1 < progress->next;
    /* All that is in flight will be refused too. A new stream tells those refusals apart, and a
     * follower that has refused anything promises only in a new one. */
    if (ack->header.stream == progress->stream && (rewinds || progress->promised.invited)) {
        rs_delivery_restart(progress);
        progress->sent_probe = rewinds ? 0 : progress->sent_probe;
        progress->next = ack->index + 1;
    }
    progress->next = rs_max(progress->next, ack->index + 1);
}

const char *rs_leader_receive(struct rs_lane *lane, uint32_t peer, const struct rs_ack *ack)
{
    if (ack->term > lane->term) {
        rs_lane_step_down(lane, ack->term);
    }
    if (lane->role != RS_LEADER || ack->term != lane->term) {
        /* This replica's large messages, in other lanes, could keep the sender believing in it. */
        lane->follower.deposed |=
            lane->role != RS_LEADER && ack->term < lane->term ? rs_bit(peer) : 0;
        return NULL;
    }
    struct rs_leader *leader = &lane->leader;
    struct rs_progress *progress = &leader->progress[peer];
    bool resend = ack->header.flags & RS_ACK_RESEND;
    if (rs_max(ack->match, resend ? ack->index : 0) > lane->log.last ||
        ack->probe > leader->probe) {
        return "it acks what was never sent";
    }
    leader->heard |= rs_bit(peer);
    progress->probe = rs_max(progress->probe, ack->probe);
    if (ack->match > progress->match) {
        progress->matched_ns = lane->context->now_ns;
    }
    if (ack->match >= progress->match) {
        progress->match = ack->match;
        progress->holders = ack->holders;
        progress->next = rs_max(progress->next, ack->match + 1);
    }
    if (resend) {
        resend_after(progress, ack);
    } else if (ack->header.flags & RS_ACK_TOO_SHORT) {
        leader->pad_to = rs_max(leader->pad_to, ack->index);
    } else if (ack->header.flags & RS_ACK_PROMISES) {
        rs_delivery_note_ack(progress, ack);
    }
    uint64_t restored = ack->header.flags & RS_ACK_RESTORING ? *(const uint64_t *)(ack + 1) : 0;
    if (restored != 0 || progress->restored != 0) {
        rs_pins_note_ack(lane, peer, restored);
    }
    return NULL;
}

uint64_t rs_leader_match(const struct rs_lane *lane, uint32_t id)
{
    if (!rs_has(rs_lane_voters(lane), id)) {
        return 0;
    }
    return id == lane->context->id ? rs_lane_synced(lane) : lane->leader.progress[id].match;
}

/* A voter counts toward a commit only as far as every holder of its leases has the log too. */
static uint64_t vouches_for(const struct rs_lane *lane, uint32_t id)
{
    uint64_t holders = id == lane->context->id ? lane->holders : lane->leader.progress[id].holders;
    uint64_t index = rs_leader_match(lane, id);
    while (holders != 0) {
        index = rs_min(index, rs_leader_match(lane, rs_pop(&holders)));
    }
    return index;
}

static uint64_t within_hold(const struct rs_lane *lane, uint64_t index)
{
    const struct rs_leader *leader = &lane->leader;
    return index >= leader->held_from && index < leader->held_until ? leader->held_from - 1 : index;
}

static void advance_commit(struct rs_lane *lane)
{
    uint64_t indexes[RS_IDS];
    for (uint64_t rest = lane->membership.voters; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        indexes[id] = vouches_for(lane, id);
    }
    uint64_t index = within_hold(lane, rs_majority_value(lane->membership.voters, indexes));
    /* An ack that stops short of the opening has not raised its sender's ballot to this term. */
    if (index >= lane->leader.opening && index > lane->commit) {
        lane->context->tallies[lane->leader.delivered ? RS_TALLY_BY_DELIVERY : RS_TALLY_BY_ACK] +=
            index - lane->commit;
        lane->commit = index;
    }
    lane->leader.delivered = false;
}

/* A follower with a longer log would otherwise refuse for ever on an idle cluster. */
static void pad(struct rs_lane *lane)
{
    while (lane->log.last < lane->leader.pad_to &&
           rs_log_bytes(&lane->log, lane->commit, lane->log.last) < lane->stage.limit &&
           append_noop(lane, 0)) {
        lane->context->tallies[RS_TALLY_PADDED]++;
    }
}

static bool lost_quorum(struct rs_lane *lane)
{
    struct rs_context *context = lane->context;
    struct rs_leader *leader = &lane->leader;
    if (!rs_every(context, &leader->check_ns, context->settings.failure_timeout_ns)) {
        return false;
    }
    bool lost = !rs_lane_is_majority(lane, leader->heard | rs_bit(context->id));
    leader->pinned &= leader->heard;
    leader->heard = 0;
    return lost;
}

void rs_leader_tick(struct rs_lane *lane)
{
    struct rs_context *context = lane->context;
    struct rs_leader *leader = &lane->leader;
    if (lost_quorum(lane)) {
        rs_say(context, RINGSTAR_LOG_WARNING,
               "stepping down: no majority has answered in term %llu",
               (unsigned long long)lane->term);
        rs_lane_step_down(lane, lane->term);
        rs_wake_at(context, context->now_ns);
        return;
    }
    if (rs_every(context, &leader->heartbeat_ns, context->settings.heartbeat_ns)) {
        rs_leader_probe(lane);
    }
    if (leader->successor != 0 && rs_is_due(context, leader->transfer_deadline_ns)) {
        leader->successor = 0;
    }
    if (lane->commit < lane->log.last) {
        advance_commit(lane);
    }
    pad(lane);
}

uint64_t rs_leader_probe(struct rs_lane *lane)
{
    return ++lane->leader.probe;
}

/* A voter that has lost its state starts from no probe, and is sent none. */
uint64_t rs_leader_confirmed_probe(const struct rs_lane *lane)
{
    uint64_t probes[RS_IDS];
    for (uint64_t rest = lane->membership.voters; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        probes[id] = lane->leader.progress[id].probe;
    }
    probes[lane->context->id] = lane->leader.probe;
    return rs_majority_value(lane->membership.voters, probes);
}

/* ---- Transfer ---- */

static bool is_far_behind(const struct rs_lane *lane, const struct rs_progress *progress)
{
    return progress->match + rs_window_entries(lane->context) < lane->commit;
}

bool rs_leader_is_caught_up(const struct rs_lane *lane, uint32_t id)
{
    const struct rs_leader *leader = &lane->leader;
    const struct rs_progress *progress = &leader->progress[id];
    return rs_has(rs_lane_audience(lane) & leader->heard & ~leader->restoring, id) &&
           progress->match >= rs_max(leader->opening, lane->membership_index) &&
           !is_far_behind(lane, progress);
}

bool rs_leader_has_straggler(const struct rs_lane *lane)
{
    for (uint64_t rest = rs_lane_audience(lane); rest != 0;) {
        if (is_far_behind(lane, &lane->leader.progress[rs_pop(&rest)])) {
            return true;
        }
    }
    return false;
}

uint32_t rs_leader_best_successor(const struct rs_lane *lane, uint64_t candidates)
{
    uint32_t best = 0;
    for (candidates &= rs_lane_voters(lane); candidates != 0;) {
        uint32_t id = rs_pop(&candidates);
        if (rs_leader_is_caught_up(lane, id) &&
            (best == 0 || rs_leader_match(lane, id) > rs_leader_match(lane, best))) {
            best = id;
        }
    }
    return best;
}

void rs_leader_transfer(struct rs_lane *lane, uint32_t successor)
{
    struct rs_context *context = lane->context;
    struct rs_leader *leader = &lane->leader;
    if (leader->successor != 0 || successor == 0) {
        return;
    }
    leader->successor = successor;
    leader->successor_told = false;
    leader->transfer_deadline_ns = context->now_ns + context->settings.failure_timeout_ns;
    context->tallies[RS_TALLY_TRANSFER]++;
    if (context->doors != 0) {
        rs_leader_probe(lane); /* to give the promises back at once */
    }
}

/* ---- Sending ---- */

struct rs_append rs_leader_head(const struct rs_lane *lane, uint32_t peer, uint64_t prev,
                                uint64_t prev_term)
{
    return (struct rs_append){
        .header = {.type = RS_MSG_APPEND,
                   .lane = lane->number,
                   .flags = rs_leader_sees_lag(lane, peer) ? RS_APPEND_LAGGING : 0,
                   .stream = lane->leader.progress[peer].stream},
        .term = lane->term,
        .prev = prev,
        .prev_term = prev_term,
        .commit = lane->commit,
        .opening = lane->leader.opening,
        .probe = lane->leader.probe,
    };
}

/* Returns the room for `size` bytes of entries, or NULL. */
static void *begin_append(struct rs_lane *lane, uint32_t peer, uint64_t prev, uint64_t prev_term,
                          size_t size, unsigned flags)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    flags |= lane->context->settings.delivers ? rs_delivery_invite(lane, peer, flags) : 0;
    struct rs_append head = rs_leader_head(lane, peer, prev, prev_term);
    head.header.flags |= (uint16_t)flags;
    struct rs_append *append = rs_send(lane->context, peer, head.header, sizeof head + size);
    progress->sent_commit = lane->commit;
    progress->sent_probe = lane->leader.probe;
    progress->sent_ns = lane->context->now_ns;
    if (append == NULL) {
        return NULL;
    }
    *append = head;
    return append + 1;
}

static bool send_append(struct rs_lane *lane, uint32_t peer, uint64_t prev, uint64_t through,
                        unsigned flags)
{
    const struct rs_progress *progress = &lane->leader.progress[peer];
    bool awaited = progress->awaits > progress->sent_commit;
    void *entries = begin_append(lane, peer, prev, rs_log_term(&lane->log, prev),
                                 rs_log_bytes(&lane->log, prev, through), flags);
    if (entries != NULL) {
        rs_log_copy(&lane->log, prev, through, entries);
    }
    if (entries != NULL && progress->promised.room != 0) {
        rs_delivery_watch(lane, peer, through, awaited);
    }
    return entries != NULL;
}

/* For a follower whose next entry the log has forgotten. One that is restoring hears where the
 * entries start that are kept for it, or it would take its new snapshot for too old. */
static void send_spilled(struct rs_lane *lane, uint32_t peer)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    struct rs_run run = {.prev = lane->log.base, .prev_term = lane->log.base_term};
    bool found = false;
    while (progress->next <= lane->log.base &&
           (found = rs_spill_find(&lane->spill, progress->next - 1, &run)) &&
           rs_may_send_bulk(lane->context, peer)) {
        size_t size = (size_t)(run.entries.end - run.entries.at);
        void *entries = begin_append(lane, peer, run.prev, run.prev_term, size, 0);
        if (entries == NULL) {
            return;
        }
        memcpy(entries, run.entries.at, size);
        progress->next = run.last + 1;
    }
    if (progress->sent_probe == lane->leader.probe) {
        return;
    }
    if (!found && rs_has(lane->leader.pinned, peer) && progress->pin < lane->log.base) {
        rs_spill_find(&lane->spill, progress->pin, &run);
    }
    begin_append(lane, peer, run.prev, run.prev_term, 0, found ? 0 : RS_APPEND_COMPACTED);
}

static void send_entries(struct rs_lane *lane, uint32_t peer)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    while (progress->next <= lane->log.last && rs_may_send_bulk(lane->context, peer)) {
        uint64_t prev = progress->next - 1;
        uint64_t through = rs_log_run(&lane->log, prev, lane->context->settings.chunk_bytes);
        /* A large entry is a run by itself, and the ordering's to send. */
        if (rs_entry_is_large(lane->context, rs_log_at(&lane->log, through)) ||
            !send_append(lane, peer, prev, through, 0)) {
            return;
        }
        progress->next = through + 1;
    }
}

/* Whether news that no commit waits for should go now. */
static bool is_urgent(struct rs_lane *lane, uint32_t peer)
{
    const struct rs_progress *progress = &lane->leader.progress[peer];
    return rs_has(lane->eager, peer) || progress->awaits > progress->sent_commit ||
           rs_is_due(lane->context, progress->sent_ns + lane->context->settings.lazy_ns);
}

/* A follower that has yet to ack what a majority has already committed is not one that the next
 * commit waits for. Its entries go in batches, which leaves the link to those that are. */
static bool wants_entries(struct rs_lane *lane, uint32_t peer, bool spare)
{
    struct rs_progress *progress = &lane->leader.progress[peer];
    bool outrun = spare || (progress->match < lane->commit && progress->next > progress->match + 1);
    return !outrun || progress->sent_probe != lane->leader.probe ||
           rs_log_bytes(&lane->log, progress->next - 1, lane->log.last) >=
               lane->context->settings.chunk_bytes / 2 ||
           (spare && progress->awaits <= progress->sent_commit
                ? rs_delivery_spare_is_due(lane, progress)
                : is_urgent(lane, peer));
}

static void send_to(struct rs_lane *lane, uint32_t peer, bool spare)
{
    struct rs_leader *leader = &lane->leader;
    struct rs_progress *progress = &leader->progress[peer];
    if (progress->next <= lane->log.base) {
        send_spilled(lane, peer);
    }
    if (progress->next <= lane->log.base) {
        return;
    }
    if (progress->next <= lane->log.last && wants_entries(lane, peer, spare)) {
        progress->promised.spared_ns = 0;
        send_entries(lane, peer);
    }
    uint64_t prev = progress->next - 1;
    if (peer == leader->successor && !leader->successor_told && progress->match == lane->log.last) {
        leader->successor_told = send_append(lane, peer, prev, prev, RS_APPEND_TAKE_OVER);
    } else if (progress->sent_probe != leader->probe || rs_delivery_must_wake(lane, progress) ||
               (progress->sent_commit < rs_min(lane->commit, prev) && is_urgent(lane, peer))) {
        send_append(lane, peer, prev, prev, 0);
    }
}

void rs_leader_send(struct rs_lane *lane)
{
    uint64_t spares = lane->context->doors != 0 ? rs_delivery_spares(lane) : 0;
    for (uint64_t rest = rs_lane_audience(lane); rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        send_to(lane, peer, rs_has(spares, peer));
    }
    /* A lone voter's entries are committed by the next tick, with no ack to call for one. */
    if (lane->membership.voters == rs_bit(lane->context->id) && lane->holders == 0 &&
        lane->commit < within_hold(lane, rs_lane_synced(lane)) &&
        lane->leader.opening <= rs_lane_synced(lane)) {
        rs_wake_at(lane->context, lane->context->now_ns);
    }
}
