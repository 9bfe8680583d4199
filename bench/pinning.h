/* Which CPU each thread of a run is pinned to. */
#ifndef BENCH_PINNING_H
#define BENCH_PINNING_H

#include "bench/options.h"

/* Replica N is at index N - 1. RINGSTAR_CPU_ANY leaves the choice to the kernel. */
struct placement {
    int replica_cpus[MAX_REPLICAS];
    int client_cpus[MAX_REPLICAS]; /* of the thread that calls, with --from thread */
    int floor_cpus[2];
    char description[256];
};

/* Fills `cpus` with the CPUs that this process may use, or checks those that it already holds. */
void placement_find_cpus(struct list *cpus);

void placement_choose(struct placement *placement, const struct options *options);

#endif
