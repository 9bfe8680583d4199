/* Log-linear buckets: each power of two is cut into equal steps. */
#include "bench/histogram.h"

#include <math.h>

#define STEPS (1U << HISTOGRAM_STEP_BITS)

void histogram_add(struct histogram *histogram, uint64_t duration_ns)
{
    const uint64_t longest = (UINT64_C(1) << HISTOGRAM_TOP_BIT) - 1;
    uint64_t value = duration_ns < longest ? duration_ns : longest;
    unsigned shift = (unsigned)(63 - __builtin_clzll(value | STEPS)) - HISTOGRAM_STEP_BITS;
    histogram->buckets[shift * STEPS + (value >> shift)]++;
    histogram->count++;
}

void histogram_merge(struct histogram *into, const struct histogram *from)
{
    for (unsigned bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++) {
        into->buckets[bucket] += from->buckets[bucket];
    }
    into->count += from->count;
}

static uint64_t middle_ns(unsigned bucket)
{
    unsigned shift = bucket < 2 * STEPS ? 0 : bucket / STEPS - 1;
    uint64_t start = (uint64_t)(bucket - shift * STEPS) << shift;
    return start + (UINT64_C(1) << shift) / 2;
}

double histogram_quantile_us(const struct histogram *histogram, double share)
{
    uint64_t rank = (uint64_t)ceil(share * (double)histogram->count);
    uint64_t seen = 0;
    for (unsigned bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++) {
        seen += histogram->buckets[bucket];
        if (seen > 0 && seen >= rank) {
            return (double)middle_ns(bucket) / 1e3;
        }
    }
    return 0;
}
