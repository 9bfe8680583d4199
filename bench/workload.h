/* The paper's workload: which request a client makes next, and how it is written down. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* A request opens with a stamp, which no other command has: from the lowest bit, a sequence number
 * of 36 bits, the replica that made it in 4, and its record in 24. The rest is padding. */
#define STAMP_SEQUENCE_MASK ((UINT64_C(1) << 36) - 1)
#define STAMP_ORIGINS 16U
#define MAX_RECORDS (1U << 24)
#define HOT_RECORD 0
#define BESIDE_ORIGIN (STAMP_ORIGINS - 1) /* in place of a replica, for the second stream */

static inline uint64_t stamp_make(uint32_t record, uint32_t origin, uint64_t sequence)
{
    return (uint64_t)record << 40 | (uint64_t)origin << 36 | (sequence & STAMP_SEQUENCE_MASK);
}

static inline uint32_t stamp_record(uint64_t stamp)
{
    return (uint32_t)(stamp >> 40);
}

static inline uint32_t stamp_origin(uint64_t stamp)
{
    return (uint32_t)(stamp >> 36) % STAMP_ORIGINS;
}

/* A request of under 8 bytes holds as much of its stamp as fits. */
static inline uint64_t stamp_of(const void *request, size_t size)
{
    uint64_t stamp = 0;
    if (size >= sizeof stamp) {
        memcpy(&stamp, request, sizeof stamp);
    } else if (size > 0) {
        memcpy(&stamp, request, size);
    }
    return stamp;
}

#define SKEW_BITS 20

/* Chances are out of 2^16. Each replica has an equal part of the records but the hot one. */
struct workload {
    uint64_t random;
    uint32_t read_chance;
    uint32_t hot_chance;
    uint32_t first_record;
    uint32_t record_count;
    uint32_t *skew; /* if not NULL, 2^SKEW_BITS records, of which one is drawn */
};

static inline struct workload workload_make(uint32_t id, uint32_t replicas, uint32_t records,
                                            double read_percent, double conflict_percent)
{
    uint32_t part = (records - 1) / replicas;
    return (struct workload){.random = id * UINT64_C(0xd1342543de82ef95),
                             .read_chance = (uint32_t)(read_percent * 65536 / 100),
                             .hot_chance = (uint32_t)(conflict_percent * 65536 / 100),
                             .first_record = 1 + (id - 1) * part,
                             .record_count = part};
}

/* Draws the next request: returns its record. */
static inline uint32_t workload_next(struct workload *workload, bool *is_read)
{
    uint64_t draw = workload->random;
    draw ^= draw << 13;
    draw ^= draw >> 7;
    draw ^= draw << 17;
    workload->random = draw;
    *is_read = (draw & 0xffff) < workload->read_chance;
    if ((draw >> 16 & 0xffff) < workload->hot_chance) {
        return HOT_RECORD;
    }
    if (workload->skew != NULL) {
        return workload->skew[draw >> (64 - SKEW_BITS)];
    }
    return workload->first_record + (uint32_t)((draw >> 32) * workload->record_count >> 32);
}

#endif
