/* Tells at once when the process at the other end of shared memory dies.
 *
 * A killed process closes its sockets only after its memory is torn down, which takes time in
 * proportion to its size. Its robust futexes are released before that. So each end has a thread
 * that holds one futex and waits on the other's. */
#ifndef RS_RDMA_LIFELINE_H
#define RS_RDMA_LIFELINE_H

#include "rdma/link.h"

#include <linux/futex.h>
#include <pthread.h>

struct rs_lifeline {
    struct rs_link *link;
    bool running;
    atomic_bool stopping;
    pthread_t thread;
    struct robust_list_head head; /* the kernel reads these two when the thread ends */
    struct robust_list entry;
};

/* Breaks the link when the peer's lifeline ends. Both regions are shared with the peer, and stay
 * mapped until rs_lifeline_stop(). Sets errno on failure. */
bool rs_lifeline_start(struct rs_lifeline *lifeline, struct rs_link *link);

/* Also accepts a zeroed lifeline that never started. */
void rs_lifeline_stop(struct rs_lifeline *lifeline);

#endif
