/* The checks on logs after every message and step: one leader a term, log matching, leader
 * completeness, agreement, nothing sent before it is synced, and no value in a skipped slot. */
#include "tests/sim/checks.h"

#include "core/window.h"
#include "mencius/mencius.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

struct sim_checks *sim_checks_create(void)
{
    struct sim_checks *checks = calloc(1, sizeof *checks);
    assert(checks != NULL);
    return checks;
}

void sim_checks_destroy(struct sim_checks *checks)
{
    for (uint32_t i = 0; i < RS_MAX_LANES && checks != NULL; i++) {
        struct sim_lane_history *history = &checks->lanes[i];
        for (size_t at = 0; at < history->ballot_count; at++) {
            free(history->ballots[at].slots.at);
        }
        for (uint32_t id = 0; id < SIM_IDS; id++) {
            free(history->shadows[id].slots.at);
        }
        free(history->ballots);
        free(history->chosen.at);
        free(history->chosen_ahead.at);
    }
    free(checks);
}

struct sim_slot *sim_slot_at(struct sim_slots *slots, uint64_t index)
{
    if (index >= slots->capacity) {
        uint64_t capacity = rs_power_of_two(index + 64);
        struct sim_slot *grown = realloc(slots->at, capacity * sizeof *grown);
        assert(grown != NULL);
        memset(grown + slots->capacity, 0, (capacity - slots->capacity) * sizeof *grown);
        *slots = (struct sim_slots){grown, capacity};
    }
    return &slots->at[index];
}

struct sim_ballot *sim_find_ballot(const struct sim_lane_history *history, uint64_t term)
{
    for (size_t at = history->ballot_count; at > 0; at--) {
        if (history->ballots[at - 1].term == term) {
            return &history->ballots[at - 1];
        }
    }
    return NULL;
}

uint64_t sim_value_of(const struct rs_entry *entry)
{
    return XXH3_64bits(&entry->round, rs_min(rs_entry_bytes(entry) - 8, 96));
}

/* Brings the shadow's entries up to date. Returns the first index that changed, or one past the
 * end. */
static uint64_t read_log(struct sim_node *node, const struct rs_lane *lane,
                         struct sim_shadow *shadow)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    uint64_t from = rs_max(shadow->commit, lane->log.base) + 1;
    if (from - 1 > history->chosen_count) {
        sim_fail(node->sim, "replica %u has moved past index %" PRIu64 ", which is not committed",
                 node->id, from - 1);
    }
    uint64_t chain = sim_slot_at(&history->chosen, from - 1)->chain;
    uint64_t first_changed = lane->log.last + 1;
    for (uint64_t index = from; index <= lane->log.last; index++) {
        const struct rs_entry *entry = rs_log_at(&lane->log, index);
        struct sim_slot *slot = sim_slot_at(&shadow->slots, index);
        uint64_t value = sim_value_of(entry);
        if (index > shadow->last || index > first_changed || slot->term != entry->term ||
            slot->value != value) {
            first_changed = rs_min(first_changed, index);
            *slot = (struct sim_slot){.term = entry->term,
                                      .value = value,
                                      .is_membership = entry->kind == RS_ENTRY_MEMBERSHIP,
                                      .is_noop = entry->kind == RS_ENTRY_NOOP,
                                      .in_order = entry->flags & RS_ENTRY_IN_ORDER,
                                      .chain = XXH3_64bits_withSeed(&value, sizeof value, chain)};
        }
        chain = slot->chain;
    }
    return first_changed;
}

static struct sim_ballot *open_ballot(struct sim_node *node, const struct rs_lane *lane,
                                      struct sim_shadow *shadow)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    for (uint64_t index = shadow->commit + 1; index <= history->chosen_count; index++) {
        const struct sim_slot *chosen = sim_slot_at(&history->chosen, index);
        if (chosen->term < lane->term && index > lane->log.base &&
            (index > lane->log.last ||
             sim_slot_at(&shadow->slots, index)->value != chosen->value)) {
            sim_fail(node->sim, "replica %u leads lane %u without the committed entry %" PRIu64,
                     node->id, lane->number, index);
        }
    }
    struct sim_ballot *ballots =
        realloc(history->ballots, (history->ballot_count + 1) * sizeof *ballots);
    assert(ballots != NULL);
    history->ballots = ballots;
    struct sim_ballot *ballot = &ballots[history->ballot_count++];
    uint64_t first = rs_max(shadow->commit, lane->log.base);
    *ballot =
        (struct sim_ballot){.term = lane->term, .leader = node->id, .first = first, .last = first};
    return ballot;
}

static void check_leader(struct sim_node *node, const struct rs_lane *lane,
                         struct sim_shadow *shadow, uint64_t first_changed)
{
    struct sim_ballot *ballot = sim_find_ballot(sim_history_of(node, lane), lane->term);
    bool is_new = ballot == NULL;
    if (is_new) {
        ballot = open_ballot(node, lane, shadow);
    } else if (ballot->leader != node->id) {
        sim_fail(node->sim, "replicas %u and %u both lead term %" PRIu64 " of lane %u",
                 ballot->leader, node->id, lane->term, lane->number);
    } else if (first_changed <= ballot->last) {
        sim_fail(node->sim, "leader %u has changed its entry %" PRIu64, node->id, first_changed);
    }
    sim_electorate_of(lane, &ballot->electorate);
    while (ballot->last < lane->log.last) {
        uint64_t index = ++ballot->last;
        *sim_slot_at(&ballot->slots, index - ballot->first) = *sim_slot_at(&shadow->slots, index);
        sim_check_proposal_keeps_ahead(node, lane, index);
        sim_paxos_check_proposal(node, lane, ballot, index);
    }
    if (is_new) {
        sim_paxos_check_phase_one(node, lane, shadow, ballot);
    }
}

static void check_log_matching(struct sim_node *node, const struct rs_lane *lane,
                               struct sim_shadow *shadow, uint64_t index)
{
    const struct sim_slot *slot = sim_slot_at(&shadow->slots, index);
    struct sim_ballot *ballot = sim_find_ballot(sim_history_of(node, lane), slot->term);
    if (ballot == NULL || index <= ballot->first || index > ballot->last ||
        sim_slot_at(&ballot->slots, index - ballot->first)->chain != slot->chain) {
        sim_fail(node->sim,
                 "replica %u has entry %" PRIu64 " of term %" PRIu64
                 " in lane %u, but not the log that term's leader had",
                 node->id, index, slot->term, lane->number);
    }
}

static void check_skips(const struct sim *sim, uint32_t lane, const struct sim_slot *chosen,
                        uint64_t skip)
{
    if (chosen->round != 0 && chosen->round <= skip) {
        sim_fail(sim, "round %" PRIu64 " of lane %u was skipped, and holds a value", chosen->round,
                 lane);
    }
}

static void choose(struct sim_node *node, const struct rs_lane *lane, const struct sim_slot *slot)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    uint64_t index = ++history->chosen_count;
    const struct rs_entry *entry = rs_log_at(&lane->log, index);
    struct sim_slot *chosen = sim_slot_at(&history->chosen, index);
    const struct sim_slot *before = chosen - 1;
    if (lane->role != RS_LEADER) {
        sim_fail(node->sim, "follower %u commits entry %" PRIu64 " of lane %u before any leader",
                 node->id, index, lane->number);
    }
    *chosen = (struct sim_slot){
        .term = lane->term,
        .value = slot->value,
        .chain = slot->chain,
        .skip = rs_max(chosen->skip, before->skip),
        .round = rs_entry_is_value(entry) && entry->round > before->floor ? entry->round : 0,
        .floor = rs_max(before->floor, entry->round),
    };
    check_skips(node->sim, lane->number, chosen, before->skip);
    sim_paxos_check_chosen(node, lane, index);
}

static void check_commit(struct sim_node *node, const struct rs_lane *lane,
                         struct sim_shadow *shadow)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    if (lane->commit < shadow->commit || lane->commit > lane->log.last) {
        sim_fail(node->sim, "the commit index of replica %u is out of bounds", node->id);
    }
    for (uint64_t index = rs_max(shadow->commit, lane->log.base) + 1; index <= lane->commit;
         index++) {
        const struct sim_slot *slot = sim_slot_at(&shadow->slots, index);
        if (index > history->chosen_count) {
            choose(node, lane, slot);
        } else if (sim_slot_at(&history->chosen, index)->value != slot->value) {
            sim_fail(node->sim, "replica %u commits another value at index %" PRIu64 " of lane %u",
                     node->id, index, lane->number);
        }
    }
}

static void check_lane(struct sim_node *node, const struct rs_lane *lane, bool restarted)
{
    struct sim_shadow *shadow = &sim_history_of(node, lane)->shadows[node->id];
    uint64_t installs = node->replica->context.tallies[RS_TALLY_SNAPSHOT_INSTALLED];
    if (lane->term < shadow->term) {
        sim_fail(node->sim, "the term of replica %u has gone back", node->id);
    }
    uint64_t first_changed = read_log(node, lane, shadow);
    if (lane->role == RS_LEADER) {
        check_leader(node, lane, shadow, first_changed);
    } else if (!restarted && installs == shadow->installs) {
        sim_paxos_check_accept(node, lane, shadow, first_changed);
    }
    for (uint64_t index = first_changed; index <= lane->log.last; index++) {
        check_log_matching(node, lane, shadow, index);
    }
    check_commit(node, lane, shadow);
    sim_check_window(node, lane, shadow);
    shadow->end = rs_lane_end(lane);
    shadow->commit_ahead = lane->commit_ahead;
    shadow->term = lane->term;
    shadow->commit = lane->commit;
    shadow->last = lane->log.last;
    shadow->ballot = rs_lane_ballot(lane);
    shadow->installs = installs;
    sim_electorate_of(lane, &shadow->electorate);
}

static void check_lanes(struct sim_node *node, bool restarted)
{
    const struct rs_group *group = &node->replica->group;
    if (node->sim->plan.lossy) {
        return;
    }
    if (!node->sim->plan.settings.durable) {
        struct sim_acceptor acceptors[RS_MAX_LANES];
        sim_acceptors_of(node, acceptors);
        sim_note_durable(node, acceptors);
    }
    for (uint32_t i = 0; i < group->count; i++) {
        check_lane(node, &group->lanes[i], restarted);
    }
}

static void observe(struct sim_node *node, bool started)
{
    if (node->sim->options.observe != NULL) {
        node->sim->options.observe(node, started);
    }
}

static void forget_shadows(struct sim_node *node)
{
    for (uint32_t i = 0; i < RS_MAX_LANES; i++) {
        struct sim_shadow *shadow = &node->sim->checks->lanes[i].shadows[node->id];
        *shadow = (struct sim_shadow){.slots = shadow->slots};
    }
}

/* A lane that counts as closed up to some round has no value before that left to run. */
void sim_check_closed_rounds(const struct sim_node *node)
{
    const struct rs_replica *replica = node->replica;
    if (node->sim->checks == NULL || replica->order.row != &rs_ordering_mencius) {
        return;
    }
    const struct rs_mencius *mencius = replica->order.state;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        const struct rs_entry *next = lane->applied.index < lane->commit
                                          ? rs_log_at(&lane->log, lane->applied.index + 1)
                                          : NULL;
        if (next != NULL && rs_entry_is_value(next) && next->round > lane->applied.floor &&
            next->round <= mencius->closed[i]) {
            sim_fail(node->sim,
                     "replica %u takes a round of lane %u for closed, and has yet to run it",
                     node->id, i);
        }
    }
}

/* Mending is part of a restart. */
void sim_check_node(struct sim_node *node)
{
    if (node->sim->checks != NULL && node->mending) {
        forget_shadows(node);
        sim_check_window_kept(node);
    }
    if (node->sim->checks != NULL) {
        check_lanes(node, node->mending);
    }
    sim_check_closed_rounds(node);
    node->mending = node->replica->repair.active;
    observe(node, false);
}

/* Whatever has happened to its log, a replica remembers its vote. */
static void check_votes_kept(struct sim_node *node)
{
    bool blank = !rs_replica_is_founded(node->replica);
    for (uint32_t i = 0; i < (blank ? RS_MAX_LANES : node->replica->group.count); i++) {
        struct sim_lane_history *history = &node->sim->checks->lanes[i];
        if (blank) {
            history->promised[node->id] = 0;
            history->voted_for[node->id] = 0;
            continue;
        }
        const struct rs_lane *lane = &node->replica->group.lanes[i];
        uint32_t voted_for = history->voted_for[node->id];
        if (lane->term < history->promised[node->id] ||
            (lane->term == history->promised[node->id] && voted_for != 0 &&
             lane->voted_for != voted_for)) {
            sim_fail(node->sim, "replica %u has forgotten its term or vote in lane %u", node->id,
                     i);
        }
    }
}

void sim_check_started(struct sim_node *node)
{
    node->mending = node->replica->repair.active;
    if (node->sim->checks == NULL) {
        return;
    }
    forget_shadows(node);
    check_votes_kept(node);
    sim_check_window_kept(node);
    check_lanes(node, true);
    observe(node, true);
}

void sim_check_lease_holder(const struct sim_node *node, bool holds)
{
    for (uint32_t i = 0; i < node->replica->group.count && holds; i++) {
        const struct rs_lane *lane = &node->replica->group.lanes[i];
        struct sim_lane_history *history = sim_history_of(node, lane);
        uint64_t index = history->chosen_count;
        if (index > lane->commit && (index > lane->log.last ||
                                     sim_slot_at(&history->shadows[node->id].slots, index)->chain !=
                                         sim_slot_at(&history->chosen, index)->chain)) {
            sim_fail(node->sim,
                     "replica %u holds a lease, and lacks the committed entry %" PRIu64
                     " of lane %u",
                     node->id, index, i);
        }
    }
}

static void note_skip(struct sim_node *node, const struct rs_skip *skip)
{
    struct sim_lane_history *history = &node->sim->checks->lanes[skip->header.lane];
    for (uint64_t index = skip->index; index <= rs_max(skip->index, history->chosen_count);
         index++) {
        struct sim_slot *slot = sim_slot_at(&history->chosen, index);
        slot->skip = rs_max(slot->skip, skip->round);
        if (index > skip->index) {
            check_skips(node->sim, skip->header.lane, slot, skip->round);
        }
    }
}

void sim_check_sent(struct sim_node *node, uint32_t peer, const struct rs_header *message)
{
    struct sim *sim = node->sim;
    if (sim->checks == NULL || sim->plan.lossy) {
        return;
    }
    struct sim_lane_history *history = &sim->checks->lanes[message->lane];
    const struct rs_lane *lane = &node->replica->group.lanes[message->lane];
    bool promises =
        message->type == RS_MSG_ACK || message->type == RS_MSG_AHEAD_ACK ||
        (message->type == RS_MSG_VOTE && (message->flags & ~RS_VOTE_IN_DOUBT) == RS_VOTE_GRANTED);
    if (promises && node->replica->repair.active) {
        sim_fail(sim, "replica %u answers while it lacks what it has lost", node->id);
    }
    if (promises && history->promised[node->id] < lane->term) {
        sim_fail(sim, "replica %u answers in a term that it has not synced", node->id);
    }
    if (message->type == RS_MSG_ACK && message->flags & RS_ACK_PROMISES &&
        !rs_log_fits(&lane->log, lane->log.last, ((const struct rs_ack *)message)->index)) {
        sim_fail(sim, "replica %u promises room that it does not have", node->id);
    }
    if (promises && message->type == RS_MSG_VOTE) {
        /* What a learner holds is no vote, and one that is ahead of the candidate leaves it out. */
        const struct rs_vote_request *request = &lane->election.requests[peer];
        uint64_t ballot = rs_lane_ballot(lane);
        bool left_out = !rs_has(lane->membership.voters, node->id) &&
                        request->header.stream == lane->membership.version + 1 &&
                        (ballot > request->ballot ||
                         (ballot == request->ballot && lane->log.last > request->last));
        history->promises[peer][node->id] =
            (struct sim_promise){lane->term, ballot, left_out ? 0 : lane->log.last,
                                 left_out ? 0 : rs_lane_end(lane), node->incarnation};
    } else if (message->type == RS_MSG_SKIP) {
        note_skip(node, (const void *)message);
    }
}
