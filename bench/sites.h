/* Five distant sites, for the wide-area runs and the cost model. Replica N stands at site N. */
#ifndef BENCH_SITES_H
#define BENCH_SITES_H

#include "ringstar.h"

#define SITE_COUNT 5

/* The Raft* paper ran in Oregon, Ohio, Canada, Ireland and Seoul, and gives only the range of its
 * round trips, 25 to 292 ms. The values between are assumed, from the distances. */
static inline uint64_t site_one_way_ns(uint32_t from, uint32_t to)
{
    static const uint64_t round_trip_ms[SITE_COUNT][SITE_COUNT] = {
        {0, 70, 75, 135, 125},   /* 1: Oregon */
        {70, 0, 25, 90, 185},    /* 2: Ohio */
        {75, 25, 0, 80, 190},    /* 3: Canada */
        {135, 90, 80, 0, 292},   /* 4: Ireland */
        {125, 185, 190, 292, 0}, /* 5: Seoul */
    };
    return round_trip_ms[from - 1][to - 1] * RINGSTAR_MS / 2;
}

/* The paper's lease, and timeouts and rings that suit such round trips. */
static inline void sites_configure(ringstar_config *config)
{
    config->heartbeat_ns = 100 * RINGSTAR_MS;
    config->failure_timeout_ns = 2 * RINGSTAR_SECOND;
    config->lease_ns = 2 * RINGSTAR_SECOND;
    config->lease_renew_ns = 500 * RINGSTAR_MS;
    config->lease_lag_ns = RINGSTAR_SECOND;
    config->ring_bytes = 8U << 20;
}

#endif
