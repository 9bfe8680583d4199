/* A system call that may block for minutes, made on a thread of its own that can be called off. */
#ifndef RS_RDMA_ERRAND_H
#define RS_RDMA_ERRAND_H

#include <pthread.h>
#include <stdbool.h>

struct rs_errand {
    int (*call)(void *arg); /* NULL unless it is under way */
    void *arg;
    int error;
    int fd; /* readable once the call has returned */
    pthread_t thread;
};

/* `call` returns 0 or sets errno. It may be cancelled, so it must hold no lock while it blocks.
 * Sets errno on failure. */
bool rs_errand_start(struct rs_errand *errand, int (*call)(void *arg), void *arg);

/* Whether the call has returned. If so, the errand is over and `error` is 0 or the call's errno. */
bool rs_errand_finish(struct rs_errand *errand);

/* Interrupts the call, if one is under way, and waits for its thread. */
void rs_errand_cancel(struct rs_errand *errand);

#endif
