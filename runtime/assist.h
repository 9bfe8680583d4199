/* With callers_assist, a thread that would block takes the polling thread's place while that rests.
 *
 * The polling thread holds the node's `turn` except while it sleeps. A caller that gets it makes
 * the passes that its request needs, and leaves the rest of the work, such as doorbells, to the
 * polling thread. Waking that would cost more than the request, so it only naps while callers
 * assist. */
#ifndef RS_RUNTIME_ASSIST_H
#define RS_RUNTIME_ASSIST_H

#include "ringstar.h"

#include <stdatomic.h>

/* Guarded by the node's `turn`. */
struct rs_assist {
    uintptr_t owner;         /* the polling thread */
    atomic_bool sleeps_long; /* it is in a sleep longer than a nap; cleared without the `turn` */
    uint64_t helped_ns;      /* when a caller last assisted */
    bool helping;            /* one does now */
};

/* On the polling thread, around a sleep. The first returns how long that may be. */
uint64_t rs_assist_offer(ringstar_node *node, uint64_t rest_ns);
void rs_assist_reclaim(ringstar_node *node);

/* Whether the polling thread should rest as soon as it can, to leave the next request to its
 * caller. */
bool rs_assist_is_expected(const ringstar_node *node);

/* On any other thread. If the first returns true, this is the polling thread until the second. */
bool rs_assist_begin(ringstar_node *node);
void rs_assist_end(ringstar_node *node);

#endif
