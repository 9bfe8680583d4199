/* A bounded queue of requests from any thread to the polling thread, which takes no lock. */
#ifndef RS_RUNTIME_INBOX_H
#define RS_RUNTIME_INBOX_H

#include "core/host.h"
#include "runtime/wake.h"

struct rs_request {
    struct rs_ticket ticket;
    uint64_t timeout_ns;
    uint64_t stalled_since_ns; /* when it was first seen waiting for room in the replica, or 0 */
    uint32_t size;             /* of the bytes that go with it */
    bool ended;                /* it timed out in the inbox, and is only left to be skipped */
};

static inline const void *rs_request_bytes(const struct rs_request *queued)
{
    return queued + 1;
}

/* Positions count bytes from the start, and never wrap. */
/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): threads keep to their own lines */
struct rs_inbox {
    _Alignas(RS_CACHE_LINE) struct rs_buffer ring;
    uint64_t max_requests;
    struct rs_bell *bell;

    _Alignas(RS_CACHE_LINE) pthread_mutex_t lock; /* among the threads that put */
    bool closed;
    uint64_t put_count;
    uint64_t seen_head; /* spares a look at the polling thread's cache line while there is room */
    uint64_t seen_taken_count;

    _Alignas(RS_CACHE_LINE) _Atomic uint64_t tail;

    _Alignas(RS_CACHE_LINE) _Atomic uint64_t head;
    _Atomic uint64_t taken_count;
};

/* `bytes` is a power of two, over twice the largest request. */
ringstar_code rs_inbox_open(struct rs_inbox *inbox, size_t bytes, uint64_t max_requests,
                            struct rs_bell *bell);
void rs_inbox_free(struct rs_inbox *inbox);

/* Copies a request in and rings the bell, or returns RINGSTAR_BUSY or RINGSTAR_CLOSED. */
ringstar_code rs_inbox_put(struct rs_inbox *inbox, const struct rs_request *request,
                           const void *bytes);

/* The rest belong to the polling thread. */

/* Refuses further requests. Those that were put can still be taken. */
void rs_inbox_close(struct rs_inbox *inbox);

static inline bool rs_inbox_is_empty(struct rs_inbox *inbox)
{
    return atomic_load(&inbox->tail) == atomic_load_explicit(&inbox->head, memory_order_relaxed);
}

/* A walk over the requests that were in the inbox when it began. */
struct rs_inbox_walk {
    uint64_t position;
    uint64_t end;
    uint64_t count;
};

struct rs_inbox_walk rs_inbox_walk(struct rs_inbox *inbox);

/* The request that the walk is at, or NULL at its end. */
struct rs_request *rs_inbox_peek(struct rs_inbox *inbox, struct rs_inbox_walk *walk);
void rs_inbox_advance(struct rs_inbox_walk *walk, const struct rs_request *peeked);

/* Frees the room of all that the walk has passed. */
void rs_inbox_take(struct rs_inbox *inbox, const struct rs_inbox_walk *walk);

#endif
