/* Where a run takes place: the machine and device of each replica, and the CPU of each thread. */
#ifndef BENCH_PINNING_H
#define BENCH_PINNING_H

#include "bench/nic.h"
#include "bench/options.h"

/* Replica N is at index N - 1. RINGSTAR_CPU_ANY leaves the choice to the kernel. */
struct placement {
    uint32_t machines[MAX_REPLICAS]; /* replicas on one machine have the same number */
    struct nic nics[MAX_REPLICAS];   /* known once the cluster has started */
    int replica_cpus[MAX_PROCESSES]; /* and then the client processes' */
    int client_cpus[MAX_PROCESSES];  /* of the thread that calls, with --from thread */
    int floor_cpus[2];
    char description[512];
};

/* What one host has chosen for itself. */
struct seat {
    int replica_cpu;
    int client_cpu;
    int echo_cpu;
};

/* Chooses this machine's CPUs, once `machines` is known. The leader's host also asks the others for
 * theirs. Fills `options->cpus` with those that this process may use, or checks those it holds. */
void placement_choose(struct placement *placement, struct options *options);

struct seat placement_seat(const struct placement *placement, uint32_t id);

uint32_t placement_machine_count(const struct placement *placement, const struct options *options);

#endif
