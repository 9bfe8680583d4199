/* Gates on a futex, and the doorbell on an eventfd. */
#include "runtime/wake.h"

#include "os/error.h"
#include "os/handles.h"

#include <errno.h>
#include <linux/futex.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { GATE_SHUT, GATE_OPEN, GATE_SLEEPER };

/* Until when this thread sleeps at once, because a yield gave its core to a thread that kept it. */
static _Thread_local uint64_t crowded_until_ns;

void rs_gate_open(struct rs_gate *gate)
{
    if (atomic_exchange(&gate->state, GATE_OPEN) == GATE_SLEEPER) {
        syscall(SYS_futex, &gate->state, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
    }
}

bool rs_gate_pass(struct rs_gate *gate)
{
    return atomic_load_explicit(&gate->state, memory_order_relaxed) == GATE_OPEN &&
           atomic_exchange(&gate->state, GATE_SHUT) == GATE_OPEN;
}

static bool spin_at(struct rs_gate *gate, uint64_t spin_ns)
{
    uint64_t start_ns = rs_boot_ns();
    uint64_t now_ns = start_ns;
    while (now_ns - start_ns < spin_ns) {
        if (rs_gate_pass(gate)) {
            return true;
        }
        if (now_ns - start_ns >= RS_BUSY_SPIN_NS) {
            if (now_ns < crowded_until_ns) {
                return false;
            }
            sched_yield();
        }
        uint64_t before_ns = now_ns;
        now_ns = rs_boot_ns();
        crowded_until_ns = rs_crowded_until(crowded_until_ns, before_ns, now_ns);
    }
    return false;
}

bool rs_gate_wait_for(struct rs_gate *gate, uint64_t spin_ns, uint64_t timeout_ns)
{
    if (spin_at(gate, spin_ns)) {
        return true;
    }
    struct timespec timeout = rs_timespec(timeout_ns);
    uint32_t shut = GATE_SHUT;
    atomic_compare_exchange_strong(&gate->state, &shut, GATE_SLEEPER);
    while (atomic_load(&gate->state) == GATE_SLEEPER) {
        long result =
            syscall(SYS_futex, &gate->state, FUTEX_WAIT_PRIVATE, GATE_SLEEPER, &timeout, NULL, 0);
        if (result < 0 && errno == ETIMEDOUT) {
            break;
        }
    }
    return atomic_exchange(&gate->state, GATE_SHUT) == GATE_OPEN;
}

void rs_gate_wait(struct rs_gate *gate, uint64_t spin_ns)
{
    while (!rs_gate_wait_for(gate, spin_ns, 3600 * RINGSTAR_SECOND)) {
        spin_ns = 0;
    }
}

ringstar_code rs_bell_open(struct rs_bell *bell)
{
    bell->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (bell->fd < 0) {
        return RS_FAIL(RINGSTAR_SYSTEM, "cannot create an eventfd: %m; raise `ulimit -n`");
    }
    return RINGSTAR_OK;
}

void rs_bell_close(struct rs_bell *bell)
{
    rs_fd_close(&bell->fd);
}

void rs_bell_ring(struct rs_bell *bell)
{
    if (atomic_load(&bell->armed) && atomic_exchange(&bell->armed, false)) {
        eventfd_write(bell->fd, 1);
    }
}

void rs_bell_post_news(struct rs_bell *bell)
{
    /* An exchange, so that taking the news synchronizes with every thread that posted it. */
    atomic_exchange(&bell->news, true);
    rs_bell_ring(bell);
}

/* Rings are read back here rather than on waking, when there is work to hurry to. */
void rs_bell_arm(struct rs_bell *bell)
{
    eventfd_t rings;
    if (bell->rings_owed > 0 && eventfd_read(bell->fd, &rings) == 0) {
        bell->rings_owed -= rings;
    }
    atomic_store(&bell->armed, true);
}

void rs_bell_disarm(struct rs_bell *bell)
{
    if (!atomic_exchange(&bell->armed, false)) {
        bell->rings_owed++;
    }
}

void rs_bell_hold(struct rs_bell *bell)
{
    if (bell->rings_owed == 0 && eventfd_write(bell->fd, 1) == 0) {
        bell->rings_owed++;
    }
}
