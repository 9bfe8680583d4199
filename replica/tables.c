/* The only file of this folder that names a protocol or a read mode. */
#include "replica/tables.h"

#include "flair/flair.h"
#include "lease/policy.h"
#include "mencius/mencius.h"
#include "parallel/parallel.h"

static const struct rs_protocol_row protocols[] = {
    [RINGSTAR_PROTOCOL_RAFT_STAR] = {"raft-star", &rs_rule_raft_star, &rs_ordering_one_log},
    [RINGSTAR_PROTOCOL_MENCIUS] = {"mencius", &rs_rule_raft_star, &rs_ordering_mencius},
    [RINGSTAR_PROTOCOL_RAFT] = {"raft", &rs_rule_raft, &rs_ordering_one_log},
    [RINGSTAR_PROTOCOL_PAXOS] = {"paxos", &rs_rule_paxos, &rs_ordering_one_log},
    [RINGSTAR_PROTOCOL_PARALLEL_RAFT] = {"parallel-raft", &rs_rule_parallel_ce,
                                         &rs_ordering_parallel_ce},
    [RINGSTAR_PROTOCOL_PARALLEL_RAFT_SE] = {"parallel-raft-se", &rs_rule_parallel_se,
                                            &rs_ordering_parallel_se},
};

static const struct rs_reads_row read_modes[] = {
    [RINGSTAR_READS_INDEX] = {"index", &rs_policy_index},
    [RINGSTAR_READS_QUORUM_LEASE] = {"quorum-lease", &rs_policy_quorum_lease},
    [RINGSTAR_READS_LEADER_LEASE] = {"leader-lease", &rs_policy_leader_lease},
    [RINGSTAR_READS_LOG] = {"log", &rs_policy_log},
    [RINGSTAR_READS_FLAIR] = {"flair", &rs_policy_flair},
};

const struct rs_protocol_row *rs_protocol_row(unsigned protocol)
{
    return protocol < sizeof protocols / sizeof *protocols ? &protocols[protocol] : NULL;
}

const struct rs_reads_row *rs_reads_row(unsigned reads)
{
    return reads < sizeof read_modes / sizeof *read_modes ? &read_modes[reads] : NULL;
}

const char *rs_protocol_name(unsigned protocol)
{
    return rs_protocol_row(protocol) != NULL ? protocols[protocol].name : NULL;
}

const char *rs_reads_name(unsigned reads)
{
    return rs_reads_row(reads) != NULL ? read_modes[reads].name : NULL;
}

const char *rs_tables_check_delivery(const struct rs_settings *settings)
{
    if (settings->durable) {
        return "commit = delivery is for replicas in memory: a ring is not a disk. Use ack, or "
               "leave out data-dir";
    }
    if (protocols[settings->protocol].ordering->has_owners) {
        return "commit = delivery does not go with mencius, whose commands wait for every owner "
               "anyway: use ack";
    }
    if (protocols[settings->protocol].rule->has_window) {
        return "commit = delivery does not go with parallel-raft or parallel-raft-se, whose "
               "followers must say what they hold out of order: use ack";
    }
    return read_modes[settings->reads].policy->timed
               ? "commit = delivery does not go with leases or flair, for which a commit needs "
                 "each ack's list of holders: use ack, or reads = index"
               : NULL;
}

const char *rs_tables_check(const struct rs_settings *settings)
{
    const struct rs_protocol_row *protocol = rs_protocol_row(settings->protocol);
    const struct rs_reads_row *reads = rs_reads_row(settings->reads);
    if (protocol == NULL) {
        return "protocol is unknown: use raft-star, mencius, parallel-raft, parallel-raft-se, raft "
               "or paxos";
    }
    if (reads == NULL) {
        return "reads is unknown: use index, quorum-lease, leader-lease, flair or log";
    }
    if (reads->policy->needs_one_leader && protocol->ordering->has_owners) {
        return "reads = leader-lease or flair needs a single leader, and mencius has none: use "
               "quorum-lease, index or log";
    }
    if (reads->policy->timed && protocol->rule->has_window) {
        return "parallel-raft and parallel-raft-se commit past holes, which leases and flair do "
               "not allow for: use reads = index or log";
    }
    if (settings->preferred && protocol->ordering->has_owners) {
        return "preferred-leader needs a single leader, and mencius has none: leave it unset";
    }
    if (settings->persists && (protocol->ordering->reorders || !settings->durable)) {
        return "a state machine with `persist` needs a data_dir, and a protocol other than "
               "mencius and parallel-raft, under which no one position says what has been applied";
    }
    const char *problem = rs_settings_check(settings);
    problem = problem == NULL && settings->delivers ? rs_tables_check_delivery(settings) : problem;
    return problem == NULL && reads->policy->timed ? rs_settings_check_leases(settings) : problem;
}

bool rs_tables_use_leases(const struct rs_settings *settings)
{
    return read_modes[settings->reads].policy->timed;
}

size_t rs_tables_max_record(const struct rs_settings *settings)
{
    bool has_owners = protocols[settings->protocol].ordering->has_owners;
    return rs_settings_max_record(settings, has_owners ? RS_MAX_LANES : 1) +
           (protocols[settings->protocol].rule->has_window ? rs_settings_stage_bytes(settings) : 0);
}
