/* YCSB's Zipf distribution of records, as a table to draw from. */
#ifndef BENCH_SKEW_H
#define BENCH_SKEW_H

#include "bench/workload.h"

#define ZIPF_EXPONENT 0.99

/* Makes a workload draw from all `records`: evenly, or with `zipf` the nth in proportion to
 * 1 / n^ZIPF_EXPONENT. The caller frees `workload->skew`. */
void workload_share_records(struct workload *workload, uint32_t records, bool zipf);

#endif
