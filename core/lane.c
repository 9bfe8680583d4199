/* The state of one Raft* instance, and the changes to it that all roles share. */
#include "core/lane.h"

#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "core/delivery.h"
#include "core/election.h"
#include "core/follower.h"
#include "core/leader.h"
#include "core/lineage.h"
#include "core/window.h"

bool rs_lane_init(struct rs_lane *lane, struct rs_context *context, uint32_t number, uint32_t lanes)
{
    const struct rs_settings *settings = &context->settings;
    const struct rs_pager *pager = context->host.pager;
    size_t max_entry = rs_settings_max_entry(settings);
    size_t stage_bytes = rs_settings_stage_bytes(settings);
    memset(lane, 0, sizeof *lane);
    lane->context = context;
    lane->number = (uint8_t)number;
    lane->stored.vote_synced = true;
    lane->retain = RS_NEVER;
    return rs_log_init(&lane->log, pager, rs_settings_lane_bytes(settings, lanes), max_entry) &&
           rs_log_init(&lane->stage, pager, stage_bytes, max_entry) &&
           rs_log_init(&lane->spare, pager, stage_bytes, max_entry) &&
           (!context->rule.has_window ||
            (rs_log_init(&lane->window, pager, stage_bytes, max_entry) &&
             rs_assembly_init(&lane->assembly, settings)));
}

void rs_lane_free(struct rs_lane *lane)
{
    rs_log_free(&lane->log);
    rs_log_free(&lane->stage);
    rs_log_free(&lane->spare);
    rs_log_free(&lane->window);
    rs_assembly_free(&lane->assembly);
    rs_spill_forget(&lane->spill, RS_NEVER);
}

/* A replica that lost its state may vote and ack as it likes: nobody counts it until a membership
 * names its new incarnation. */
static void update_trust(struct rs_lane *lane)
{
    lane->trusted = 0;
    for (uint64_t rest = lane->membership.all; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        uint64_t incarnation = rs_membership_find(&lane->membership, id)->incarnation;
        if (incarnation != 0 && incarnation == lane->context->incarnations[id]) {
            lane->trusted |= rs_bit(id);
        }
    }
    lane->context->changed = true;
}

uint64_t rs_lane_membership_at(const struct rs_lane *lane, uint64_t index,
                               struct rs_membership *membership)
{
    while (index > lane->applied.index &&
           rs_log_at(&lane->log, index)->kind != RS_ENTRY_MEMBERSHIP) {
        index--;
    }
    if (index > lane->applied.index) {
        rs_membership_decode(membership, rs_log_at(&lane->log, index));
    } else {
        *membership = lane->applied.membership;
    }
    return index;
}

static void find_membership(struct rs_lane *lane)
{
    lane->membership_index = rs_lane_membership_at(lane, lane->log.last, &lane->membership);
    update_trust(lane);
}

static bool is_landmark(const struct rs_entry *entry)
{
    return entry->kind == RS_ENTRY_NOOP && entry->session != 0;
}

static void find_landmark(struct rs_lane *lane)
{
    uint64_t index = lane->log.last;
    while (index > lane->applied.index && !is_landmark(rs_log_at(&lane->log, index))) {
        index--;
    }
    lane->landmark_index = index > lane->applied.index ? index : 0;
}

void rs_lane_found(struct rs_lane *lane, const struct rs_membership *founders)
{
    assert(lane->log.last == 0);
    lane->applied.membership = *founders;
    find_membership(lane);
}

void rs_lane_vote_for(struct rs_lane *lane, uint32_t id)
{
    lane->voted_for = id;
    lane->stored.vote_dirty = lane->context->settings.durable;
    lane->stored.vote_synced = !lane->context->settings.durable;
}

void rs_lane_step_down(struct rs_lane *lane, uint64_t term)
{
    if (term > lane->term) {
        assert(lane->follower.promise.to == 0);
        lane->term = term;
        lane->commit_ahead = 0;
        lane->follower = (struct rs_follower){0};
        rs_lane_vote_for(lane, 0);
    }
    if (lane->role == RS_LEADER) {
        lane->election.deadline_ns = 0;
    }
    lane->role = RS_FOLLOWER;
    lane->leader_id = 0;
    lane->context->changed = true;
    rs_log_reset(&lane->stage, 0, 0);
}

void rs_lane_settle(struct rs_lane *lane)
{
    lane->doubt = false;
    lane->stored.doubt_dirty = true;
    lane->context->changed = true;
    lane->context->tallies[RS_TALLY_DOUBT_SETTLED]++;
}

void rs_lane_note_append(struct rs_lane *lane, const struct rs_entry *entry)
{
    if (entry == NULL) {
        lane->context->tallies[RS_TALLY_LOG_FULL]++;
    } else if (entry->kind == RS_ENTRY_MEMBERSHIP) {
        find_membership(lane);
    } else if (is_landmark(entry)) {
        lane->landmark_index = lane->log.last;
    }
    if (lane->window.last != 0) {
        rs_window_trim(lane);
    }
}

static void unstore_after(struct rs_lane *lane, uint64_t last)
{
    lane->stored.taken = rs_min(lane->stored.taken, last);
    lane->stored.synced = rs_min(lane->stored.synced, last);
    lane->rewritten = rs_min(lane->rewritten, last + 1);
}

void rs_lane_truncate(struct rs_lane *lane, uint64_t last)
{
    assert(last >= lane->commit);
    if (last == lane->log.last) {
        return;
    }
    rs_log_truncate(&lane->log, last);
    unstore_after(lane, last);
    rs_window_drop(lane);
    if (lane->membership_index > last) {
        find_membership(lane);
    }
    if (lane->landmark_index > last) {
        find_landmark(lane);
    }
}

static uint64_t extend_digest(uint64_t digest, const struct rs_entry *entry)
{
    return XXH3_64bits_withSeed(&entry->round, sizeof *entry - sizeof entry->term, digest);
}

void rs_lane_note_advance(struct rs_lane *lane, const struct rs_entry *entry)
{
    if (entry->kind == RS_ENTRY_MEMBERSHIP) {
        rs_membership_decode(&lane->applied.membership, entry);
        lane->context->changed = true;
    } else if (entry->kind == RS_ENTRY_NOOP) {
        rs_lineage_note(&lane->lineage, lane->applied.index, entry);
        lane->context->changed = true;
    }
    if (lane->context->rule.any_candidate) {
        lane->applied.digest = extend_digest(lane->applied.digest, entry);
    }
}

void rs_lane_cut(const struct rs_lane *lane, struct rs_cut *cut)
{
    cut->lane_term = lane->term;
    cut->entry_term = rs_log_term(&lane->log, lane->applied.index);
    cut->horizon = 0;
    cut->applied = lane->applied;
}

/* Whether the log holds what the snapshot was made from, so that its later entries may have been
 * counted toward a commit and have to stay. */
static bool log_leads_to(const struct rs_lane *lane, const struct rs_cut *cut)
{
    uint64_t index = cut->applied.index;
    if (index > lane->log.last) {
        return false;
    }
    if (index <= lane->commit || rs_log_term(&lane->log, index) == cut->entry_term) {
        return true;
    }
    if (!lane->context->rule.any_candidate) {
        return false;
    }
    uint64_t digest = lane->applied.digest;
    for (uint64_t at = lane->applied.index + 1; at <= index; at++) {
        digest = extend_digest(digest, rs_log_at(&lane->log, at));
    }
    return digest == cut->applied.digest;
}

void rs_lane_learn(struct rs_lane *lane, uint64_t index, uint64_t term)
{
    if (term > lane->term || index > lane->commit) {
        uint32_t leader_id = term > lane->term ? 0 : lane->leader_id;
        rs_lane_step_down(lane, term);
        lane->leader_id = leader_id == lane->context->id ? 0 : leader_id;
    }
    lane->commit = rs_max(lane->commit, index);
}

void rs_lane_install(struct rs_lane *lane, const struct rs_cut *cut,
                     const struct rs_lineage *lineage)
{
    uint64_t index = cut->applied.index;
    /* If no later entry called the state machine, the snapshot is as good as one taken here. */
    bool same_state = index >= lane->applied.called && index < lane->applied.index;
    if (!same_state) {
        assert(index >= lane->log.base);
        if (!log_leads_to(lane, cut)) {
            unstore_after(lane, lane->commit);
            rs_log_reset(&lane->log, index, cut->entry_term);
            rs_window_rebase(lane);
        }
        lane->applied = cut->applied;
        lane->lineage = lineage != NULL ? *lineage : (struct rs_lineage){0};
    }
    rs_lane_learn(lane, index, cut->lane_term);
    lane->log.keep = lane->log.base;
    lane->rewritten = 0;
    find_membership(lane);
    find_landmark(lane);
    rs_follower_resume(lane);
}

uint64_t rs_lane_recent(const struct rs_lane *lane)
{
    uint64_t recent = lane->applied.index - (lane->applied.index - lane->log.base) / 8;
    return rs_min(recent, rs_max(lane->retain, lane->log.base));
}

/* A pre-vote and its grant name a term that nobody has entered. */
static bool brings_later_term(const struct rs_lane *lane, const struct rs_header *message)
{
    bool pre = message->type == RS_MSG_VOTE_REQUEST
                   ? message->flags & RS_VOTE_PRE
                   : message->type == RS_MSG_VOTE && message->flags & RS_VOTE_PRE &&
                         message->flags & RS_VOTE_GRANTED;
    return !pre && *(const uint64_t *)(message + 1) > lane->term;
}

const char *rs_lane_receive(struct rs_lane *lane, uint32_t peer, const struct rs_header *message,
                            size_t size)
{
    const void *body = message;
    /* A vote is worth keeping for. Any other message is as good as lost, and comes again. */
    if (lane->follower.promise.to != 0 && brings_later_term(lane, message) &&
        !rs_delivery_may_leave(lane, peer)) {
        if (message->type == RS_MSG_VOTE_REQUEST) {
            rs_election_postpone(lane, peer, body);
        }
        return NULL;
    }
    switch (message->type) {
    case RS_MSG_APPEND:
        return rs_follower_receive(lane, peer, body, size);
    case RS_MSG_ACK:
        return rs_leader_receive(lane, peer, body);
    case RS_MSG_VOTE_REQUEST:
        rs_election_receive_request(lane, peer, body);
        return NULL;
    default:
        assert(message->type == RS_MSG_VOTE);
        rs_election_receive_vote(lane, peer, body, size);
        return NULL;
    }
}

void rs_lane_peer_up(struct rs_lane *lane, uint32_t peer, bool new_incarnation)
{
    update_trust(lane);
    lane->election.asked &= ~rs_bit(peer);
    if (new_incarnation) {
        lane->election.granted &= ~rs_bit(peer);
    }
    if (lane->role == RS_LEADER) {
        rs_leader_peer_up(lane, peer, new_incarnation);
    } else if (peer == lane->leader_id) {
        lane->follower.sent = (struct rs_ack){0};
    }
}

void rs_lane_peer_active(struct rs_lane *lane, uint32_t peer)
{
    if (lane->role == RS_LEADER) {
        lane->leader.heard |= rs_bit(peer);
    } else if (peer == lane->leader_id) {
        lane->election.leader_heard = true;
        lane->follower.sent = (struct rs_ack){0};
    }
}

void rs_lane_peer_down(struct rs_lane *lane, uint32_t peer)
{
    struct rs_promise *promise = &lane->follower.promise;
    lane->election.owed &= ~rs_bit(peer);
    lane->election.postponed &= ~rs_bit(peer);
    rs_delivery_restart(&lane->leader.progress[peer]);
    if (peer == promise->to || peer == lane->leader_id) {
        *promise = (struct rs_promise){.stream = promise->stream};
    }
    if (peer == lane->leader_id) {
        rs_lane_step_down(lane, lane->term);
        rs_election_hurry(lane);
    }
}

void rs_lane_tick(struct rs_lane *lane)
{
    if (lane->role != RS_LEADER) {
        rs_election_tick(lane);
    }
    if (lane->role == RS_LEADER) {
        rs_leader_tick(lane);
    }
}

void rs_lane_send(struct rs_lane *lane)
{
    if (!lane->stored.vote_synced) {
        return;
    }
    rs_election_send(lane);
    rs_follower_send(lane);
    if (lane->role == RS_LEADER) {
        rs_leader_send(lane);
    }
}
