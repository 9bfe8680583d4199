/* The election rules: the few facts in which Raft*, Raft and Paxos differ over one log. */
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
};

extern const struct rs_election_rule rs_rule_raft_star;
extern const struct rs_election_rule rs_rule_raft;
extern const struct rs_election_rule rs_rule_paxos;

#endif
