/* A replica or client process of the benchmark. */
#ifndef BENCH_WORKER_H
#define BENCH_WORKER_H

#include "bench/board.h"

#define REQUEST_TIMEOUT_NS (30 * RINGSTAR_SECOND)

struct worker {
    const struct options *options;
    uint32_t id; /* a replica's, or for a client a number after theirs */
    ringstar_config config;
    int caller_cpu;
    struct board *board;
    struct desk *desk;
    int bell; /* a socket to the benchmark */

    ringstar_node *node;
    uint64_t sequence; /* of the next command */
};

/* Opens the node and obeys orders. `arg` is a worker, filled in up to `node`. */
void worker_run(void *arg);

/* Lets the node work, and returns after a step of it, a ring of the bell, or `limit_ns`. */
void worker_pump(struct worker *worker, uint64_t limit_ns);

#endif
