/* Clocks, and a heap of timers ordered by when they fire. */
#include "lockd/base/timers.h"

#include <stdlib.h>
#include <time.h>

#include "lockd/base/bytes.h"

typedef struct ld_timer_slot {
    uint64_t at_ms;
    ld_timer *timer;
} timer_slot;

static uint64_t read_us(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

/* It counts through suspend, so a holder that wakes knows that its TTL has gone by. */
uint64_t ld_now_ms(void)
{
    return read_us(CLOCK_BOOTTIME) / 1000;
}

uint64_t ld_wall_us(void)
{
    return read_us(CLOCK_REALTIME);
}

static void place(ld_timers *timers, uint32_t at, timer_slot slot)
{
    timers->slots[at] = slot;
    slot.timer->slot = at;
}

/* Moves the hole at `at` up or down to where `slot` belongs, and fills it. */
static void settle(ld_timers *timers, uint32_t at, timer_slot slot)
{
    const timer_slot *slots = timers->slots;
    for (; at > 1 && slots[at / 2].at_ms > slot.at_ms; at /= 2) {
        place(timers, at, slots[at / 2]);
    }
    while (at <= timers->count / 2) {
        uint32_t child = at * 2;
        if (child < timers->count && slots[child + 1].at_ms < slots[child].at_ms) {
            child++;
        }
        if (slots[child].at_ms >= slot.at_ms) {
            break;
        }
        place(timers, at, slots[child]);
        at = child;
    }
    place(timers, at, slot);
}

void ld_timer_set(ld_timers *timers, ld_timer *timer, uint64_t at_ms)
{
    if (!timer->slot) {
        if (timers->count + 1 >= timers->capacity) {
            timers->capacity = timers->capacity ? timers->capacity * 2 : 64;
            timers->slots = ld_realloc(timers->slots, timers->capacity * sizeof(timer_slot));
        }
        timer->slot = ++timers->count;
    }
    settle(timers, timer->slot, (timer_slot){at_ms, timer});
}

void ld_timer_cancel(ld_timers *timers, ld_timer *timer)
{
    if (!timer->slot) {
        return;
    }
    timer_slot last = timers->slots[timers->count--];
    if (last.timer != timer) {
        settle(timers, timer->slot, last);
    }
    timer->slot = 0;
}

uint64_t ld_timers_next_ms(const ld_timers *timers)
{
    return timers->count ? timers->slots[1].at_ms : LD_NEVER;
}

ld_timer *ld_timers_due(const ld_timers *timers, uint64_t now_ms)
{
    return timers->count && timers->slots[1].at_ms <= now_ms ? timers->slots[1].timer : NULL;
}

void ld_timers_free(ld_timers *timers)
{
    free(timers->slots);
    *timers = (ld_timers){0};
}
