/* The replicated state of the benchmark: enough to tell afterwards what was applied, and in what
 * order wherever order matters.
 *
 * A command or query that opens with a stamp touches that record, and the reply is the record's
 * version. The empty query conflicts with everything, and the reply is a summary. */
#ifndef BENCH_DIGESTS_H
#define BENCH_DIGESTS_H

#include "bench/workload.h"
#include "ringstar.h"

#include <pthread.h>

struct summary {
    uint64_t digest;  /* of every byte of every command, in order within each record */
    uint64_t applied; /* commands */
    uint64_t marks;   /* the sum of their stamps' marks */
    /* For each origin, how many of its sequence numbers from 0 up were applied, without a gap. */
    uint64_t unbroken[STAMP_ORIGINS];
};

struct record {
    uint64_t digest;
    uint64_t version;
};

struct machine {
    struct summary summary; /* but for its digest, which is worked out on demand */
    struct record *records;
    uint32_t record_count;

    /* Before machine_callbacks(): how long `apply` sleeps, and how long for the second stream. */
    uint64_t sleep_ns;
    uint64_t beside_sleep_ns;
    pthread_mutex_t *lock; /* with apply threads: guards `summary` and `lose_next` */

    /* To show that the checks can fail. */
    bool lose_next;
    uint32_t own_origin;
    uint64_t *shown; /* if not NULL, what reads get: each version as this replica last wrote it */
};

/* Not linear in the stamp, so that different sets of stamps have different sums. */
static inline uint64_t stamp_mark(uint64_t stamp)
{
    uint64_t mark = (stamp + 1) * UINT64_C(0x9e3779b97f4a7c15);
    return mark ^ mark >> 29;
}

void machine_init(struct machine *machine, uint32_t record_count);
void machine_free(struct machine *machine);

/* Before machine_callbacks(): makes reads miss the writes of all origins but `own`. */
void machine_hide_others(struct machine *machine, uint32_t own);

/* Returns the new version of the command's record. */
uint64_t machine_apply(struct machine *machine, const void *command, size_t size);
struct summary machine_summary(const struct machine *machine);

ringstar_machine machine_callbacks(struct machine *machine);

#endif
