/* The inbox: requests and their bytes, each in one piece, in a ring. */
#include "runtime/inbox.h"

#include "os/error.h"

#include <string.h>

/* In place of a size: the next request did not fit before the end of the ring. */
#define WRAPS UINT32_MAX

_Static_assert(sizeof(struct rs_request) <= RS_CACHE_LINE && sizeof(struct rs_request) % 8 == 0,
               "a request fits in any gap, and its bytes are aligned");

/* Whole cache lines, so that a request being read shares none with the one being written. */
static size_t span_of(const struct rs_request *request)
{
    return (sizeof *request + request->size + RS_CACHE_LINE - 1) & ~(size_t)(RS_CACHE_LINE - 1);
}

static struct rs_request *slot_at(const struct rs_inbox *inbox, uint64_t position)
{
    return (struct rs_request *)(inbox->ring.data + (position & (inbox->ring.size - 1)));
}

static size_t room_before_wrap(const struct rs_inbox *inbox, uint64_t position)
{
    return inbox->ring.size - (position & (inbox->ring.size - 1));
}

ringstar_code rs_inbox_open(struct rs_inbox *inbox, size_t bytes, uint64_t max_requests,
                            struct rs_bell *bell)
{
    RS_TRY(rs_buffer_map(&inbox->ring, bytes));
    inbox->max_requests = max_requests;
    inbox->bell = bell;
    pthread_mutex_init(&inbox->lock, NULL);
    return RINGSTAR_OK;
}

void rs_inbox_free(struct rs_inbox *inbox)
{
    if (inbox->ring.data) {
        pthread_mutex_destroy(&inbox->lock);
    }
    rs_buffer_unmap(&inbox->ring);
}

static bool seems_to_fit(const struct rs_inbox *inbox, uint64_t end)
{
    return end - inbox->seen_head <= inbox->ring.size &&
           inbox->put_count - inbox->seen_taken_count < inbox->max_requests;
}

static bool fits(struct rs_inbox *inbox, uint64_t end)
{
    if (seems_to_fit(inbox, end)) {
        return true;
    }
    inbox->seen_head = atomic_load_explicit(&inbox->head, memory_order_acquire);
    inbox->seen_taken_count = atomic_load_explicit(&inbox->taken_count, memory_order_relaxed);
    return seems_to_fit(inbox, end);
}

static ringstar_code put_locked(struct rs_inbox *inbox, const struct rs_request *request,
                                const void *bytes)
{
    if (inbox->closed) {
        return RINGSTAR_CLOSED;
    }
    uint64_t tail = atomic_load_explicit(&inbox->tail, memory_order_relaxed);
    size_t span = span_of(request);
    size_t room = room_before_wrap(inbox, tail);
    uint64_t start = span <= room ? tail : tail + room;
    if (!fits(inbox, start + span)) {
        return RINGSTAR_BUSY;
    }

    if (start != tail) {
        slot_at(inbox, tail)->size = WRAPS;
    }
    struct rs_request *slot = slot_at(inbox, start);
    *slot = *request;
    if (request->size > 0) {
        memcpy(slot + 1, bytes, request->size);
    }
    inbox->put_count++;
    atomic_store(&inbox->tail, start + span); /* pairs with rs_inbox_walk() */
    return RINGSTAR_OK;
}

ringstar_code rs_inbox_put(struct rs_inbox *inbox, const struct rs_request *request,
                           const void *bytes)
{
    pthread_mutex_lock(&inbox->lock);
    ringstar_code code = put_locked(inbox, request, bytes);
    pthread_mutex_unlock(&inbox->lock);
    rs_bell_ring(inbox->bell);
    return code;
}

void rs_inbox_close(struct rs_inbox *inbox)
{
    pthread_mutex_lock(&inbox->lock);
    inbox->closed = true;
    pthread_mutex_unlock(&inbox->lock);
}

struct rs_inbox_walk rs_inbox_walk(struct rs_inbox *inbox)
{
    return (struct rs_inbox_walk){
        .position = atomic_load_explicit(&inbox->head, memory_order_relaxed),
        .end = atomic_load_explicit(&inbox->tail, memory_order_acquire),
        .count = atomic_load_explicit(&inbox->taken_count, memory_order_relaxed),
    };
}

struct rs_request *rs_inbox_peek(struct rs_inbox *inbox, struct rs_inbox_walk *walk)
{
    if (walk->position == walk->end) {
        return NULL;
    }
    if (slot_at(inbox, walk->position)->size == WRAPS) {
        walk->position += room_before_wrap(inbox, walk->position);
    }
    return slot_at(inbox, walk->position);
}

void rs_inbox_advance(struct rs_inbox_walk *walk, const struct rs_request *peeked)
{
    walk->position += span_of(peeked);
    walk->count++;
}

void rs_inbox_take(struct rs_inbox *inbox, const struct rs_inbox_walk *walk)
{
    atomic_store_explicit(&inbox->taken_count, walk->count, memory_order_relaxed);
    atomic_store_explicit(&inbox->head, walk->position, memory_order_release); /* see fits() */
}
