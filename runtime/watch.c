/* Keeps the time of a wait in one word, which also settles who gives the thread up. */
#include "runtime/watch.h"

#include <unistd.h>

#define LEFT_BEHIND UINT64_MAX
#define LOOK_EVERY_NS (50 * RINGSTAR_MS)

void rs_watch_begin(struct rs_watch *watch)
{
    atomic_store_explicit(&watch->since_ns, rs_boot_ns(), memory_order_relaxed);
}

uint64_t rs_watch_end(struct rs_watch *watch)
{
    uint64_t since_ns = atomic_exchange(&watch->since_ns, 0);
    if (since_ns == LEFT_BEHIND) {
        for (;;) {
            pause();
        }
    }
    return rs_boot_ns() - since_ns;
}

uint64_t rs_watch_wait_ns(const struct rs_watch *watch, uint64_t now_ns)
{
    uint64_t since_ns = atomic_load_explicit(&watch->since_ns, memory_order_relaxed);
    return since_ns != 0 && now_ns > since_ns ? now_ns - since_ns : 0;
}

bool rs_watch_join(struct rs_watch *watch, struct rs_thread *thread, uint64_t limit_ns)
{
    while (thread->started) {
        struct timespec deadline = rs_timespec(rs_clock_ns(CLOCK_REALTIME) + LOOK_EVERY_NS);
        thread->started = pthread_timedjoin_np(thread->handle, NULL, &deadline) != 0;
        uint64_t since_ns = atomic_load(&watch->since_ns);
        if (thread->started && since_ns != 0 && rs_boot_ns() > since_ns + limit_ns &&
            atomic_compare_exchange_strong(&watch->since_ns, &since_ns, LEFT_BEHIND)) {
            pthread_detach(thread->handle);
            return false;
        }
    }
    return true;
}
