/* Passes the polling thread's place to a caller, and back. */
#include "runtime/node.h"

#include <time.h>

#define NAP_NS RINGSTAR_MS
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
    node->assist.resting_ns = rest_ns;
    pthread_mutex_unlock(&node->turn);
    return rest_ns;
}

/* Waiting on the mutex would cost the caller a system call. Its passes do all that is due. */
void rs_assist_reclaim(ringstar_node *node)
{
    while (pthread_mutex_trylock(&node->turn) != 0) {
        struct timespec nap = rs_timespec(NAP_NS / 4);
        nanosleep(&nap, NULL);
    }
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
    bool has_work = rs_poll_leave(node);
    bool wakes = has_work || assist->resting_ns > NAP_NS;
    assist->resting_ns = wakes ? 0 : assist->resting_ns;
    assist->helped_ns = node->now_ns;
    assist->helping = false;
    atomic_store_explicit(&node->poller, assist->owner, memory_order_relaxed);
    pthread_mutex_unlock(&node->turn);
    if (wakes) {
        rs_bell_ring(&node->bell);
    }
}
