/* Two ways to wake a thread, neither of which makes a system call unless that thread sleeps. */
#ifndef RS_RUNTIME_WAKE_H
#define RS_RUNTIME_WAKE_H

#include "os/system.h"

#include <stdatomic.h>

/* A gate lets its one waiter through once, however often it was opened. Zeroed, it is shut. */
struct rs_gate {
    _Atomic uint32_t state;
};

/* The waiter may free the gate as soon as it is through, even before this returns. */
void rs_gate_open(struct rs_gate *gate);

/* Goes through if the gate is open. */
bool rs_gate_pass(struct rs_gate *gate);

/* Polls for `spin_ns`, then sleeps. Returns false if `timeout_ns` passed in that sleep. */
bool rs_gate_wait_for(struct rs_gate *gate, uint64_t spin_ns, uint64_t timeout_ns);
void rs_gate_wait(struct rs_gate *gate, uint64_t spin_ns);

/* The polling thread's doorbell.
 *
 * A ringer publishes its work and then reads `armed`; the polling thread sets `armed` and then
 * looks for work. All four are sequentially consistent, so one of the two sees the other. */
struct rs_bell {
    _Alignas(RS_CACHE_LINE) atomic_bool armed;
    atomic_bool news;
    int fd;
    uint64_t rings_owed; /* written to `fd`, or about to be, and not yet read back */
};

ringstar_code rs_bell_open(struct rs_bell *bell);
void rs_bell_close(struct rs_bell *bell);

/* From any thread, after work was published where the polling thread always looks. */
void rs_bell_ring(struct rs_bell *bell);

/* From any thread: has the polling thread look at the journal, the job and the status board. */
void rs_bell_post_news(struct rs_bell *bell);

static inline bool rs_bell_take_news(struct rs_bell *bell)
{
    return atomic_load_explicit(&bell->news, memory_order_relaxed) &&
           atomic_exchange(&bell->news, false);
}

/* The rest belong to the polling thread. Arming pairs with disarming. */
void rs_bell_arm(struct rs_bell *bell);
void rs_bell_disarm(struct rs_bell *bell);

/* Leaves the descriptor of a disarmed bell readable until it is next armed. */
void rs_bell_hold(struct rs_bell *bell);

/* How long a thread waits without giving up its core: a few round trips between cores. */
#define RS_BUSY_SPIN_NS (3 * RINGSTAR_US)

/* A yield to a thread that keeps the core costs a whole time slice, whereas a sleeper is woken
 * ahead of such a thread. After a slow yield, a waiter therefore sleeps instead for a while. */
#define RS_SLOW_YIELD_NS RINGSTAR_MS
#define RS_CROWDED_SLICES 16

static inline uint64_t rs_crowded_until(uint64_t until_ns, uint64_t yield_ns, uint64_t now_ns)
{
    uint64_t lost_ns = now_ns - yield_ns;
    if (lost_ns < RS_SLOW_YIELD_NS) {
        return until_ns;
    }
    return now_ns + RS_CROWDED_SLICES * (lost_ns < 10 * RINGSTAR_MS ? lost_ns : 10 * RINGSTAR_MS);
}

#endif
