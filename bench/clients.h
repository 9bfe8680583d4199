/* The clients inside a replica process. They follow the plan on the worker's desk, and return once
 * their last request has ended. */
#ifndef BENCH_CLIENTS_H
#define BENCH_CLIENTS_H

#include "bench/worker.h"

/* Keeps a window of requests in flight, or sends them at a rate, and times them, until STAGE_STOP.
 */
void clients_run(struct worker *worker);

/* Writes a few records. */
void clients_fill(struct worker *worker);

/* Until STAGE_STOP, writes one command at a time, and repeats each until it is acknowledged. */
void clients_persist(struct worker *worker);

#endif
