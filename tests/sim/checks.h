/* The history that the checks keep of each lane: what was proposed, voted for and chosen. */
#ifndef SIM_CHECKS_H
#define SIM_CHECKS_H

#include "tests/sim/sim.h"

struct sim_slot {
    uint64_t term;
    uint64_t value; /* a hash of the header but for its term, and of the payload's start */
    uint64_t chain; /* a hash of the values through this one */
    uint64_t skip;  /* Mencius: no value after this index counts unless its round is above this */
    uint64_t round; /* Mencius: 0 unless it is a value that counts */
    uint64_t floor;
    bool is_membership;
    bool is_noop;
    bool in_order; /* a window has a hole in its place */
};

/* The voters of a membership. */
struct sim_electorate {
    uint64_t voters;
    uint64_t incarnations[SIM_IDS];
};

/* Grows as it is indexed. */
struct sim_slots {
    struct sim_slot *at;
    uint64_t capacity;
};

/* All that one term's leader has proposed, and who has voted for how much of it. */
struct sim_ballot {
    uint64_t term;
    uint32_t leader;
    uint64_t first; /* its commit index when it won; what it proposed comes after */
    uint64_t last;
    struct sim_slots slots;
    struct sim_electorate electorate; /* the leader's latest */
    uint64_t voted[SIM_IDS];
    uint64_t ahead[SIM_IDS];    /* ... and for the entries that a window holds */
    uint64_t counted[SIM_IDS];  /* what its leader took for a vote once it had landed */
    uint64_t voted_as[SIM_IDS]; /* the incarnation that did */
};

/* A replica's log when it was last checked. */
struct sim_shadow {
    uint64_t term;
    uint64_t commit;
    uint64_t last;
    uint64_t end;
    uint64_t commit_ahead;
    uint64_t ballot;
    uint64_t installs;
    struct sim_electorate electorate;
    struct sim_slots slots;
};

/* What a voter's log was when it voted: Paxos's prepareOK. */
struct sim_promise {
    uint64_t term;
    uint64_t ballot;
    uint64_t last;
    uint64_t end; /* of its window */
    uint64_t incarnation;
};

struct sim_lane_history {
    uint64_t chosen_count;
    struct sim_slots chosen;       /* with the term of the leader that committed each */
    struct sim_slots chosen_ahead; /* those that were committed out of order; others have no term */
    struct sim_ballot *ballots;
    size_t ballot_count;
    uint64_t promised[SIM_IDS];                    /* by the incarnation that each is now */
    uint32_t voted_for[SIM_IDS];                   /* ... in that term */
    struct sim_promise promises[SIM_IDS][SIM_IDS]; /* by candidate, then voter */
    struct sim_shadow shadows[SIM_IDS];
};

struct sim_checks {
    struct sim_lane_history lanes[RS_MAX_LANES];
};

static inline struct sim_lane_history *sim_history_of(const struct sim_node *node,
                                                      const struct rs_lane *lane)
{
    return &node->sim->checks->lanes[lane->number];
}

struct sim_slot *sim_slot_at(struct sim_slots *slots, uint64_t index);
struct sim_ballot *sim_find_ballot(const struct sim_lane_history *history, uint64_t term);

void sim_electorate_of(const struct rs_lane *lane, struct sim_electorate *electorate);

uint64_t sim_value_of(const struct rs_entry *entry);

/* windows.c: given the lane after a step, and the shadow from before it. */
void sim_check_window(struct sim_node *node, const struct rs_lane *lane,
                      const struct sim_shadow *before);
void sim_check_window_kept(struct sim_node *node);
void sim_check_proposal_keeps_ahead(struct sim_node *node, const struct rs_lane *lane,
                                    uint64_t index);

/* paxos.c: each is given the lane after a step, and the shadow from before it. */
void sim_paxos_check_phase_one(struct sim_node *node, const struct rs_lane *lane,
                               const struct sim_shadow *before, struct sim_ballot *ballot);
void sim_paxos_check_proposal(struct sim_node *node, const struct rs_lane *lane,
                              struct sim_ballot *ballot, uint64_t index);
void sim_paxos_check_accept(struct sim_node *node, const struct rs_lane *lane,
                            const struct sim_shadow *before, uint64_t first_changed);
void sim_paxos_check_chosen(struct sim_node *node, const struct rs_lane *lane, uint64_t index);

#endif
