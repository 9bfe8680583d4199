/* A second stream of commands, large or slow, beside those that are timed. */
#ifndef BENCH_BESIDE_H
#define BENCH_BESIDE_H

#include "bench/worker.h"

/* Starts the stream, which goes on until STAGE_STOP. NULL if the options ask for none. */
struct beside *beside_start(struct worker *worker);

/* Once the timed clients have ended: waits for the stream, and enters it in the desk. */
void beside_end(struct beside *beside);

#endif
