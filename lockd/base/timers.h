/* Clocks, and a heap of timers ordered by when they fire. */
#ifndef LOCKD_BASE_TIMERS_H
#define LOCKD_BASE_TIMERS_H

#include <stdint.h>

#define LD_NEVER UINT64_MAX

/* The monotonic clock, rounded down. A span has surely passed once this exceeds its end. */
uint64_t ld_now_ms(void);

/* Microseconds since 1970. No TTL is timed by it. */
uint64_t ld_wall_us(void);

typedef struct ld_timer {
    uint32_t slot; /* in the heap, counting from 1; 0 when not set */
} ld_timer;

/* All zeros is an empty heap. */
typedef struct ld_timers {
    struct ld_timer_slot *slots;
    uint32_t count;
    uint32_t capacity;
} ld_timers;

void ld_timer_set(ld_timers *timers, ld_timer *timer, uint64_t at_ms);
void ld_timer_cancel(ld_timers *timers, ld_timer *timer);

/* When the first timer fires, or LD_NEVER. */
uint64_t ld_timers_next_ms(const ld_timers *timers);

/* The first timer if it fires by `now_ms`, else NULL. It stays set. */
ld_timer *ld_timers_due(const ld_timers *timers, uint64_t now_ms);

void ld_timers_free(ld_timers *timers);

#endif
