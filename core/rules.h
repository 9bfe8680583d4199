/* The election rules: the few facts in which the protocols differ over one log. */
#ifndef RS_CORE_RULES_H
#define RS_CORE_RULES_H

#include <stdbool.h>

struct rs_election_rule {
    /* Who gets a vote: any candidate, or only one whose log is as new as the voter's. A winner that
     * may be behind proposes all past its commit index again, so terms do not identify values. */
    bool any_candidate;
    /* Each term belongs to one replica, so votes are never split. */
    bool owned_terms;
    /* What a vote carries: the voter's entries that the candidate may lack, or nothing. */
    bool carries_entries;
    /* How a divergent suffix goes: replaced whole in one step, or cut at the first conflict. */
    bool replaces_whole;
    /* Entries may be accepted past a hole, into a window that votes carry too. */
    bool has_window;
    /* The winner takes nothing from voters of a lower ballot: a command that it has run may have
     * passed a hole that such an entry would fill. */
    bool drops_ghosts;
};

extern const struct rs_election_rule rs_rule_raft_star;
extern const struct rs_election_rule rs_rule_raft;
extern const struct rs_election_rule rs_rule_paxos;
extern const struct rs_election_rule rs_rule_parallel_se;
extern const struct rs_election_rule rs_rule_parallel_ce;

#endif
