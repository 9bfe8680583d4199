/* A thread that holds one robust futex and waits for another to be released. */
#include "rdma/lifeline.h"

#include "os/handles.h"
#include "rdma/ring.h"

#include <sys/syscall.h>
#include <unistd.h>

static _Atomic uint32_t *futex_in(uint8_t *region)
{
    return (_Atomic uint32_t *)(region + RS_RING_PRIVATE);
}

/* Replaces the C library's list for this thread, which locks no robust mutex. Where the call is
 * forbidden, the closing socket still tells the peer, only later. */
static void hold(struct rs_lifeline *lifeline, _Atomic uint32_t *futex)
{
    lifeline->entry.next = &lifeline->head.list;
    lifeline->head.list.next = &lifeline->entry;
    lifeline->head.futex_offset = (long)((uintptr_t)futex - (uintptr_t)&lifeline->entry);
    syscall(SYS_set_robust_list, &lifeline->head, sizeof lifeline->head);
    atomic_fetch_or(futex, (uint32_t)gettid() | FUTEX_WAITERS);
}

static void *watch(void *arg)
{
    struct rs_lifeline *lifeline = arg;
    _Atomic uint32_t *theirs = futex_in(lifeline->link->incoming);
    hold(lifeline, futex_in(lifeline->link->outgoing));
    /* The limit keeps a peer that scribbles on the futex from holding up rs_lifeline_stop(). */
    const struct timespec limit = {.tv_sec = 1};
    uint32_t seen;
    while (!((seen = atomic_load(theirs)) & FUTEX_OWNER_DIED) &&
           !atomic_load(&lifeline->stopping)) {
        syscall(SYS_futex, theirs, FUTEX_WAIT, seen, &limit, NULL, 0);
    }
    rs_link_break(lifeline->link, RS_PEER_CLOSED);
    return NULL;
}

bool rs_lifeline_start(struct rs_lifeline *lifeline, struct rs_link *link)
{
    lifeline->link = link;
    lifeline->running = rs_spawn(&lifeline->thread, "ringstar-watch", watch, lifeline);
    return lifeline->running;
}

void rs_lifeline_stop(struct rs_lifeline *lifeline)
{
    if (!lifeline->running) {
        return;
    }
    _Atomic uint32_t *theirs = futex_in(lifeline->link->incoming);
    atomic_store(&lifeline->stopping, true);
    atomic_fetch_or(theirs, FUTEX_OWNER_DIED);
    syscall(SYS_futex, theirs, FUTEX_WAKE, 1, NULL, NULL, 0);
    pthread_join(lifeline->thread, NULL);
}
