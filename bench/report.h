/* Prints results, as a table or as one JSON object a line. */
#ifndef BENCH_REPORT_H
#define BENCH_REPORT_H

#include "bench/board.h"
#include "bench/floor.h"

/* How far one replica's counters moved over a run, its warm-up included. */
struct replica_result {
    uint64_t requests;
    uint64_t commands_applied;
    uint64_t cpu_ns;
    uint64_t messages_sent;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    uint64_t ring_writes;
    uint64_t two_sided_sends;
    uint64_t log_syncs;
    uint64_t reads_by_lease;
    uint64_t reads_served;
    uint64_t commits_by_ack;
    uint64_t commits_by_delivery;
    uint64_t elections;
    uint64_t snapshots_installed;
};

enum group { LEADER_READ, FOLLOWER_READ, LEADER_WRITE, FOLLOWER_WRITE, GROUP_COUNT };

struct load_result {
    size_t size;
    uint64_t rate;
    double ops_per_s;
    double beside_per_s;
    struct histogram all;
    struct histogram groups[GROUP_COUNT];
    struct replica_result replicas[MAX_PROCESSES];
    uint64_t reads; /* whose replies counted */
    uint64_t failed;
    bool unsettled;
    double floor_us[2];  /* the medians before and after, with --floor */
    const char *problem; /* NULL if it was verified */
};

struct failover_result {
    struct histogram outages;
    uint64_t acknowledged;
    uint64_t acknowledged_after; /* by the survivors */
    double seconds;
    const char *problem;
};

void report_heading(const struct options *options, const struct placement *placement);
void report_load(const struct options *options, const struct placement *placement,
                 const struct load_result *result);
void report_failover_round(const struct options *options, uint32_t round, uint64_t before,
                           uint64_t outage_ns, uint64_t after, const char *problem);
void report_failover(const struct options *options, const struct placement *placement,
                     const struct failover_result *result);
void report_floor(const struct options *options, const struct placement *placement,
                  const struct floor_result *result);

#endif
