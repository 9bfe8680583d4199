/* What every part of the protocol code uses: assertions, small arithmetic, and sets
 * of replica ids. */
#ifndef RS_CORE_BASE_H
#define RS_CORE_BASE_H

/* Invariants hold in release builds too: stopping one replica is safer than replicating a fault. */
#undef NDEBUG
#include <assert.h>

#include "ringstar.h"

#define RS_IDS (RINGSTAR_MAX_ID + 1) /* the length of an array indexed by replica id */
#define RS_MAX_LANES RINGSTAR_MAX_VOTERS
#define RS_NEVER UINT64_MAX

/* For a function that runs once for each command, or loops over them: all that it calls is inlined.
 */
#define RS_HOT __attribute__((flatten))

/* A running hash, for values that are random already. */
static inline uint64_t rs_fold(uint64_t hash, uint64_t value)
{
    return (hash + value) * 0x9E3779B97F4A7C15U;
}

static inline uint64_t rs_min(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t rs_max(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* A time that stops at RS_NEVER instead of wrapping. */
static inline uint64_t rs_later(uint64_t time_ns, uint64_t delay_ns)
{
    return delay_ns > RS_NEVER - time_ns ? RS_NEVER : time_ns + delay_ns;
}

static inline size_t rs_align8(size_t size)
{
    return (size + 7) & ~(size_t)7;
}

static inline size_t rs_power_of_two(size_t at_least)
{
    size_t size = 1;
    while (size < at_least) {
        size *= 2;
    }
    return size;
}

/* A set of replica ids, or of lanes, is a uint64_t with one bit for each. */
static inline uint64_t rs_bit(uint32_t id)
{
    return UINT64_C(1) << id;
}

static inline bool rs_has(uint64_t set, uint32_t id)
{
    return (set >> id & 1) != 0;
}

static inline uint32_t rs_count(uint64_t set)
{
    return (uint32_t)__builtin_popcountll(set);
}

static inline uint32_t rs_lowest(uint64_t set)
{
    return (uint32_t)__builtin_ctzll(set);
}

/* Takes the lowest id out of a set that is not empty. */
static inline uint32_t rs_pop(uint64_t *set)
{
    uint32_t id = rs_lowest(*set);
    *set &= *set - 1;
    return id;
}

#endif
