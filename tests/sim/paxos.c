/* The claim that Raft* refines MultiPaxos, as a running check.
 *
 * A term is a ballot, an index an instance, and a log whose last entry has term b is a vote at
 * ballot b for every value in it. Votes are kept as history once they are synced. Each step must
 * then be a legal Paxos step (Phase1Succeed, Phase2a, Phase2b, Learn) or change nothing that Paxos
 * sees. The acceptors of a ballot are the voters of its leader's latest membership, and a replica
 * that has lost its state is another acceptor. A window is a vote for all but its holes. */
#include <inttypes.h>

#include "core/window.h"
#include "tests/sim/checks.h"

static bool applies(const struct sim *sim)
{
    return sim->options.protocol != RINGSTAR_PROTOCOL_RAFT;
}

/* What the leader of a ballot proposed at an index, or knew to be chosen there. */
static uint64_t value_at(struct sim_lane_history *history, struct sim_ballot *ballot,
                         uint64_t index)
{
    return index <= ballot->first ? sim_slot_at(&history->chosen, index)->value
                                  : sim_slot_at(&ballot->slots, index - ballot->first)->value;
}

void sim_electorate_of(const struct rs_lane *lane, struct sim_electorate *electorate)
{
    *electorate = (struct sim_electorate){.voters = lane->membership.voters};
    const struct rs_member *member = lane->membership.members;
    for (uint64_t rest = lane->membership.all; rest != 0; member++) {
        electorate->incarnations[rs_pop(&rest)] = member->incarnation;
    }
}

/* Whether a log through `last` and a window through `end` are a vote for an index. */
static bool covers(struct sim_ballot *ballot, uint64_t last, uint64_t end, uint64_t index)
{
    return last >= index || (end >= index && index > ballot->first &&
                             !sim_slot_at(&ballot->slots, index - ballot->first)->in_order);
}

/* The voters whose votes at a ballot reach an index. */
static uint64_t votes_for(struct sim_ballot *ballot, const struct sim_electorate *electorate,
                          uint64_t index)
{
    uint64_t votes = 0;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        votes |= covers(ballot, rs_max(ballot->voted[id], ballot->counted[id]), ballot->ahead[id],
                        index) &&
                         ballot->voted_as[id] == electorate->incarnations[id]
                     ? rs_bit(id)
                     : 0;
    }
    return votes;
}

void sim_acceptors_of(const struct sim_node *node, struct sim_acceptor *acceptors)
{
    const struct rs_group *group = &node->replica->group;
    for (uint32_t i = 0; i < RS_MAX_LANES; i++) {
        const struct rs_lane *lane = i < group->count ? &group->lanes[i] : NULL;
        acceptors[i] = lane == NULL
                           ? (struct sim_acceptor){0}
                           : (struct sim_acceptor){lane->term, rs_lane_ballot(lane), lane->log.last,
                                                   rs_lane_end(lane), lane->voted_for};
    }
}

/* A ring is part of its acceptor, so what has landed is a vote, provided that it is in the log
 * before the acceptor promises a later ballot. */
static void check_promise_kept(const struct sim_node *node, const struct sim_ballot *ballot)
{
    if (ballot != NULL && ballot->electorate.incarnations[node->id] == node->incarnation &&
        ballot->voted_as[node->id] == node->incarnation &&
        ballot->counted[node->id] > ballot->voted[node->id]) {
        sim_fail(node->sim,
                 "replica %u has left term %" PRIu64 " without entry %" PRIu64
                 ", which its leader counted",
                 node->id, ballot->term, ballot->counted[node->id]);
    }
}

void sim_note_counted(struct sim_node *leader, uint32_t peer)
{
    struct sim *sim = leader->sim;
    const struct rs_lane *lane = &leader->replica->group.lanes[0];
    if (sim->checks == NULL || sim->plan.lossy || lane->role != RS_LEADER) {
        return;
    }
    struct sim_lane_history *history = sim_history_of(leader, lane);
    struct sim_ballot *ballot = sim_find_ballot(history, lane->term);
    uint64_t match = lane->leader.progress[peer].match;
    if (ballot->voted_as[peer] == leader->replica->context.incarnations[peer] &&
        match > rs_max(ballot->voted[peer], ballot->counted[peer])) {
        ballot->counted[peer] = match;
        sim->tallies[SIM_TALLY_UNREAD]++;
        if (history->promised[peer] > lane->term) {
            check_promise_kept(&sim->nodes[peer], ballot);
        }
    }
}

void sim_note_durable(struct sim_node *node, const struct sim_acceptor *acceptors)
{
    for (uint32_t i = 0; i < node->replica->group.count && node->sim->checks != NULL; i++) {
        struct sim_lane_history *history = &node->sim->checks->lanes[i];
        struct sim_ballot *ballot = sim_find_ballot(history, acceptors[i].ballot);
        /* What a log gains at a ballot below its promise was learned as chosen, and is no vote. */
        if (ballot != NULL && history->promised[node->id] <= ballot->term &&
            ballot->electorate.incarnations[node->id] == node->incarnation) {
            ballot->counted[node->id] *= ballot->voted_as[node->id] == node->incarnation;
            uint64_t before =
                ballot->voted_as[node->id] == node->incarnation ? ballot->voted[node->id] : 0;
            ballot->voted[node->id] = rs_max(before, acceptors[i].last);
            ballot->ahead[node->id] *= ballot->voted_as[node->id] == node->incarnation;
            ballot->ahead[node->id] = rs_max(ballot->ahead[node->id], acceptors[i].end);
            ballot->voted_as[node->id] = node->incarnation;
        }
        if (acceptors[i].promise > history->promised[node->id]) {
            check_promise_kept(node, sim_find_ballot(history, history->promised[node->id]));
        }
        history->voted_for[node->id] = acceptors[i].voted_for;
        history->promised[node->id] = rs_max(history->promised[node->id], acceptors[i].promise);
    }
}

/* Phase1Succeed: a majority has promised, and each value is the one with the highest
 * ballot in it. */
void sim_paxos_check_phase_one(struct sim_node *node, const struct rs_lane *lane,
                               const struct sim_shadow *before, struct sim_ballot *ballot)
{
    struct sim *sim = node->sim;
    struct sim_lane_history *history = sim_history_of(node, lane);
    struct sim_promise *promises = history->promises[node->id];
    /* A forced recovery is no election. */
    if (!applies(sim) || node->replica->admin.op == RS_ADMIN_RECOVER) {
        return;
    }
    promises[node->id] = (struct sim_promise){lane->term, before->ballot, before->last, before->end,
                                              node->incarnation};
    const struct sim_electorate *electorate =
        before->electorate.voters != 0 ? &before->electorate : &ballot->electorate;
    uint64_t quorum = 0;
    uint64_t last = 0;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        if (rs_has(lane->election.granted & electorate->voters, id) &&
            promises[id].term >= lane->term &&
            promises[id].incarnation == electorate->incarnations[id]) {
            quorum |= rs_bit(id);
            last = promises[id].term == lane->term ? rs_max(last, promises[id].end) : last;
        }
    }
    if (!rs_is_majority(electorate->voters, quorum)) {
        sim_fail(sim, "replica %u leads without a majority of promises", node->id);
    }
    for (uint64_t index = ballot->first + 1; index <= last; index++) {
        uint64_t best = 0;
        for (uint32_t id = 1; id < SIM_IDS; id++) {
            if (rs_has(quorum, id) && promises[id].term > lane->term) {
                return; /* a later vote for this candidate has replaced the record of this one */
            }
            best = rs_has(quorum, id) && promises[id].end >= index &&
                           covers(sim_find_ballot(history, promises[id].ballot), promises[id].last,
                                  promises[id].end, index)
                       ? rs_max(best, promises[id].ballot)
                       : best;
        }
        /* Nobody has voted in a hole, and a ghost is as good as one: Phase2a checks that too. */
        bool is_ghost = lane->context->rule.drops_ghosts && best < before->ballot;
        if (best == 0 || is_ghost) {
            if (index > ballot->last ||
                !sim_slot_at(&ballot->slots, index - ballot->first)->is_noop) {
                sim_fail(sim, "leader %u has not put a no-op in the hole at index %" PRIu64,
                         node->id, index);
            }
            continue;
        }
        /* A change of members that is adopted becomes a no-op. Phase2a checks that it was not
         * chosen. */
        struct sim_ballot *highest = sim_find_ballot(history, best);
        bool voided = index > highest->first &&
                      sim_slot_at(&highest->slots, index - highest->first)->is_membership;
        if (index > ballot->last ||
            (!voided && value_at(history, ballot, index) != value_at(history, highest, index))) {
            sim_fail(sim, "leader %u has not adopted the highest-ballot value at index %" PRIu64,
                     node->id, index);
        }
    }
    sim->tallies[SIM_TALLY_PHASE_ONE]++;
    sim->tallies[SIM_TALLY_PHASE_ONE_CHANGED] += lane->membership.version > 1;
}

/* Phase2a: no other value has been chosen at a lower ballot, or ever can be. */
void sim_paxos_check_proposal(struct sim_node *node, const struct rs_lane *lane,
                              struct sim_ballot *ballot, uint64_t index)
{
    struct sim *sim = node->sim;
    struct sim_lane_history *history = sim_history_of(node, lane);
    for (size_t at = 0; at < history->ballot_count && applies(sim); at++) {
        struct sim_ballot *earlier = &history->ballots[at];
        if (earlier->term >= ballot->term || index > earlier->last ||
            value_at(history, earlier, index) == value_at(history, ballot, index)) {
            continue;
        }
        uint64_t may_vote = votes_for(earlier, &earlier->electorate, index);
        for (uint32_t id = 1; id < SIM_IDS; id++) {
            bool is_free = sim->nodes[id].incarnation == earlier->electorate.incarnations[id] &&
                           history->promised[id] <= earlier->term;
            may_vote |= is_free ? rs_bit(id) : 0;
        }
        if (rs_is_majority(earlier->electorate.voters, may_vote)) {
            sim_fail(sim, "leader %u proposes a value at index %" PRIu64 " that is not safe",
                     node->id, index);
        }
    }
}

/* Phase2b or Learn: a follower's log changes only by a vote at the ballot that it has promised,
 * which erases nothing, or by learning chosen values. Log matching shows that the values are the
 * leader's. */
void sim_paxos_check_accept(struct sim_node *node, const struct rs_lane *lane,
                            const struct sim_shadow *before, uint64_t first_changed)
{
    bool changed = first_changed <= lane->log.last;
    bool learned = changed && first_changed <= lane->commit;
    if (node->sim->options.protocol == RINGSTAR_PROTOCOL_RAFT) {
        return;
    }
    if (rs_lane_end(lane) < before->end && !learned) {
        sim_fail(node->sim, "replica %u has shortened its log without learning a value", node->id);
    }
    if (changed && lane->log.last > lane->commit && rs_lane_ballot(lane) < before->term) {
        sim_fail(node->sim, "replica %u votes at ballot %" PRIu64 " after promising %" PRIu64,
                 node->id, rs_lane_ballot(lane), before->term);
    }
}

/* Learn: a majority has voted for the value at one ballot. */
void sim_paxos_check_chosen(struct sim_node *node, const struct rs_lane *lane, uint64_t index)
{
    struct sim *sim = node->sim;
    struct sim_ballot *ballot = sim_find_ballot(sim_history_of(node, lane), lane->term);
    uint64_t own = sim->plan.settings.durable ? 0 : rs_bit(node->id);
    /* In one step a leader may commit under one membership and append the next. */
    const struct sim_electorate *now = &ballot->electorate;
    const struct sim_electorate *before = &sim_history_of(node, lane)->shadows[node->id].electorate;
    if (applies(sim) && !rs_is_majority(now->voters, own | votes_for(ballot, now, index)) &&
        !rs_is_majority(before->voters, own | votes_for(ballot, before, index))) {
        sim_fail(sim, "leader %u commits index %" PRIu64 ", for which no majority has voted",
                 node->id, index);
    }
}
