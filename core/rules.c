/* The election rules, as docs/protocols.md compares them. */
#include "core/rules.h"

const struct rs_election_rule rs_rule_raft_star = {.carries_entries = true, .replaces_whole = true};

const struct rs_election_rule rs_rule_raft = {.carries_entries = false, .replaces_whole = false};

const struct rs_election_rule rs_rule_paxos = {
    .any_candidate = true, .owned_terms = true, .carries_entries = true, .replaces_whole = true};
const struct rs_election_rule rs_rule_parallel_se = {
    .carries_entries = true, .replaces_whole = true, .has_window = true};
const struct rs_election_rule rs_rule_parallel_ce = {
    .carries_entries = true, .replaces_whole = true, .has_window = true, .drops_ghosts = true};
