/* A process on loopback that passes TCP connections on between replicas, as late as the distance
 * between their sites would make them. It adds delay only: no loss, and no limit on bandwidth. */
#ifndef BENCH_RELAY_H
#define BENCH_RELAY_H

#include "bench/options.h"

#include <sys/types.h>

/* Replica i + 1 listens on `ports[i]`, and is to reach replica j + 1 at `relayed[i][j]`. */
pid_t relay_start(const struct options *options, const uint16_t *ports,
                  uint16_t relayed[][MAX_REPLICAS]);

#endif
