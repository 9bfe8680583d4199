/* Times a thread's waits on the disk, so that others can see one that hangs, and leave it behind.
 */
#ifndef RS_RUNTIME_WATCH_H
#define RS_RUNTIME_WATCH_H

#include "os/system.h"

#include <stdatomic.h>

struct rs_watch {
    _Atomic uint64_t since_ns; /* 0 while the thread is not waiting */
};

void rs_watch_begin(struct rs_watch *watch);

/* Returns how long the wait took. A thread that has been left behind never returns from here, so it
 * touches nothing of the embedder's again. */
uint64_t rs_watch_end(struct rs_watch *watch);

uint64_t rs_watch_wait_ns(const struct rs_watch *watch, uint64_t now_ns);

/* Joins a thread that has been told to end. False if it was left behind, in a wait of `limit_ns`.
 */
bool rs_watch_join(struct rs_watch *watch, struct rs_thread *thread, uint64_t limit_ns);

#endif
