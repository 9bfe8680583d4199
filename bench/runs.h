/* The benchmark's commands. Each prints its results and returns whether all were verified. */
#ifndef BENCH_RUNS_H
#define BENCH_RUNS_H

#include "bench/pinning.h"

/* latency, throughput, reads, ycsb and open-loop, which differ only in their options. */
bool run_load(const struct options *options, struct placement *placement);

bool run_failover(const struct options *options, struct placement *placement);

/* Any of them on a host other than the leader's. It exits as the leader's host does. */
_Noreturn void run_agent(const struct options *options, const struct placement *placement);

#endif
