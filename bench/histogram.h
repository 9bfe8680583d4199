/* A histogram of durations, whose buckets are at most 1/128 of their value wide. */
#ifndef BENCH_HISTOGRAM_H
#define BENCH_HISTOGRAM_H

#include <stdint.h>

#define HISTOGRAM_STEP_BITS 7
#define HISTOGRAM_TOP_BIT 40 /* 2^40 ns is 18 minutes; anything longer counts as that */
#define HISTOGRAM_BUCKETS ((HISTOGRAM_TOP_BIT - HISTOGRAM_STEP_BITS + 1) << HISTOGRAM_STEP_BITS)

struct histogram {
    uint64_t count;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

void histogram_add(struct histogram *histogram, uint64_t duration_ns);
void histogram_merge(struct histogram *into, const struct histogram *from);

/* The least duration, in microseconds, that `share` of the samples do not exceed; 0 if empty. */
double histogram_quantile_us(const struct histogram *histogram, double share);

#endif
