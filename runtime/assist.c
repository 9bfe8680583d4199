/* Passes the polling thread's place to a caller, and back. */
#include "runtime/node.h"

#include <time.h>

#define NAP_NS RINGSTAR_MS
#define MOST_NAPS 16
#define REMEMBER_NS (100 * RINGSTAR_MS) /* for this long after a caller assisted, another may */

bool rs_assist_is_expected(const ringstar_node *node)
{
    const struct rs_assist *assist = &node->assist;
    return assist->helped_ns != 0 && !assist->helping &&
           node->now_ns - assist->helped_ns < REMEMBER_NS;
}

uint64_t rs_assist_offer(ringstar_node *node, uint64_t rest_ns)
{
    rest_ns = rs_assist_is_expected(node) ? rs_min(rest_ns, NAP_NS) : rest_ns;
    node->assist.owner = atomic_load(&node->poller);
    atomic_store(&node->assist.sleeps_long, rest_ns > NAP_NS);
    pthread_mutex_unlock(&node->turn);
    return rest_ns;
}

/* A caller's passes do all that is due. Waiting on the mutex costs it a system call, which matters
 * only to a short request. */
void rs_assist_reclaim(ringstar_node *node)
{
    atomic_store(&node->assist.sleeps_long, false);
    for (int naps = 0; naps < MOST_NAPS; naps++) {
        if (pthread_mutex_trylock(&node->turn) == 0) {
            return;
        }
        struct timespec nap = rs_timespec(NAP_NS);
        nanosleep(&nap, NULL);
    }
    pthread_mutex_lock(&node->turn);
}

bool rs_assist_begin(ringstar_node *node)
{
    if (pthread_mutex_trylock(&node->turn) != 0) {
        return false;
    }
    node->assist.helping = true;
    atomic_store_explicit(&node->poller, (uintptr_t)pthread_self(), memory_order_relaxed);
    return true;
}

void rs_assist_end(ringstar_node *node)
{
    struct rs_assist *assist = &node->assist;
    /* Arming the bell takes back an earlier caller's ring, so each rings until that is heard. */
    bool wakes = rs_poll_leave(node) || atomic_load(&assist->sleeps_long);
    assist->helped_ns = node->now_ns;
    assist->helping = false;
    atomic_store_explicit(&node->poller, assist->owner, memory_order_relaxed);
    pthread_mutex_unlock(&node->turn);
    if (wakes) {
        rs_bell_ring(&node->bell);
    }
}
