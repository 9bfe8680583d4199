/* YCSB's Zipf distribution of records, as a table to draw from. */
#include "bench/skew.h"

#include "bench/processes.h"

#include <math.h>

static double weight_of(uint32_t record)
{
    return pow(record + 1, -ZIPF_EXPONENT);
}

void workload_share_records(struct workload *workload, uint32_t records, bool zipf)
{
    workload->first_record = 0;
    workload->record_count = records;
    if (!zipf) {
        return;
    }
    double total = 0;
    for (uint32_t record = 0; record < records; record++) {
        total += weight_of(record);
    }
    size_t slots = (size_t)1 << SKEW_BITS;
    workload->skew = allocate(slots * sizeof *workload->skew);
    uint32_t record = 0;
    double through = weight_of(0);
    for (size_t slot = 0; slot < slots; slot++) {
        while (through < total * ((double)slot + 0.5) / (double)slots && record + 1 < records) {
            through += weight_of(++record);
        }
        workload->skew[slot] = record;
    }
}
