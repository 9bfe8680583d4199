/* Decides whether a run was correct, from what the clients saw and what the replicas hold. Each
 * check returns NULL, or what is wrong. */
#ifndef BENCH_VERIFY_H
#define BENCH_VERIFY_H

#include "bench/digests.h"

/* What the clients of one replica have seen since it started. */
struct ledger {
    uint64_t acknowledged; /* commands */
    uint64_t marks;        /* the sum of their stamps' marks */
    uint64_t unknown;      /* commands whose outcome was not learned */
    uint64_t failed;       /* other requests that were accepted and did not succeed */
    uint64_t stale;        /* replies that missed a write acknowledged before the request */
};

/* The replicas agree, and hold exactly the commands that were acknowledged. */
const char *verify_exact(const struct summary *summaries, size_t summary_count,
                         const struct ledger *ledgers, size_t ledger_count);

/* For clients that send one command at a time and repeat it until it is acknowledged: the replicas
 * agree, hold all of those, and hold no more than were sent. `ledgers[i]` is of origin i + 1. */
const char *verify_nothing_lost(const struct summary *summaries, size_t summary_count,
                                const struct ledger *ledgers, size_t ledger_count);

#endif
