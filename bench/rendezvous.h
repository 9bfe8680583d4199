/* How the hosts of a run with --peers find each other. */
#ifndef BENCH_RENDEZVOUS_H
#define BENCH_RENDEZVOUS_H

#include "bench/options.h"

/* Returns once every other host has been met and runs the same command, with the connections handed
 * to remote.h. `machines[i]` is then the lowest id on the machine of replica i + 1. */
void rendezvous(const struct options *options, uint32_t machines[MAX_REPLICAS]);

#endif
