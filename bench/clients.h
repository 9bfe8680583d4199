/* The clients inside a replica process. Both kinds follow the plan on the worker's desk, and return
 * once the stage is STAGE_STOP and their last request has ended. */
#ifndef BENCH_CLIENTS_H
#define BENCH_CLIENTS_H

#include "bench/worker.h"

/* Keeps a window of requests in flight, or sends them at a rate, and times them. */
void clients_run(struct worker *worker);

/* Writes one command at a time, and repeats each until it is acknowledged. */
void clients_persist(struct worker *worker);

#endif
