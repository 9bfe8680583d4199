/* Implements the test state machine, which aborts if the library breaks a promise of order. */
#include "tests/cluster/store.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#define PAGE_BYTES (1U << 20)
#define MAX_PAGES 4096

struct cell {
    uint64_t value;
    uint64_t position;
    uint64_t swaps;
    uint64_t digest;
};

/* All that `apply` changes. A page of ballast never changes once made, so a copy of this is a
 * consistent view of the whole state. */
struct head {
    struct cell cells[STORE_KEYS];
    uint64_t page_count;
};

struct store {
    struct head head;
    uint64_t *pages[MAX_PAGES];
    uint64_t pages_digest; /* of the bytes in this process, never taken from a snapshot */
};

static struct store the_store;
struct store_probes store_probes;

static void require(bool holds, const char *promise)
{
    if (!holds) {
        (void)fprintf(stderr, "broken promise: %s\n", promise);
        abort();
    }
}

static uint64_t *page_at(struct store *s, uint64_t index)
{
    require(index < MAX_PAGES, "the ballast is bounded");
    if (!s->pages[index]) {
        s->pages[index] = malloc(PAGE_BYTES);
    }
    require(s->pages[index], "the ballast fits in memory");
    return s->pages[index];
}

static void grow(struct store *s, uint64_t seed)
{
    uint64_t *page = page_at(s, s->head.page_count++);
    for (size_t i = 0; i < PAGE_BYTES / sizeof *page; i++) {
        page[i] = seed << 32 | i;
    }
    s->pages_digest = XXH64(page, PAGE_BYTES, s->pages_digest);
}

static const struct store_request *request_in(const void *data, size_t size)
{
    const struct store_request *request = data;
    require((uintptr_t)data % 8 == 0, "a call's data is aligned");
    require(size >= sizeof *request && request->key < STORE_KEYS, "a call arrives intact");
    return request;
}

static void apply(void *state, ringstar_call *call)
{
    struct store *s = state;
    const struct store_request *request = request_in(call->data, call->size);
    if (!store_probes.opened) {
        store_probes.replayed++;
    }
    /* Relaxed, so that this orders no two calls in the thread sanitizer's eyes. */
    if (atomic_exchange_explicit(&store_probes.last_position, call->position,
                                 memory_order_relaxed) > call->position) {
        atomic_fetch_add_explicit(&store_probes.out_of_order, 1, memory_order_relaxed);
    }
    if (request->verb == STORE_GROW) {
        grow(s, call->position);
        return;
    }
    struct cell *cell = &s->head.cells[request->key];
    require(cell->swaps == 0 || call->position > cell->position, "positions rise on a key");
    require((cell->value ^ request->value) >> STORE_WRITER_SHIFT != 0 ||
                request->value > cell->value,
            "a thread's proposals apply once, in order");
    ringstar_reply(call, &cell->value, sizeof cell->value);
    cell->value = request->value;
    cell->position = call->position;
    cell->swaps++;
    cell->digest = XXH64(call->data, call->size, cell->digest + call->founded_at_ns);
}

static void query(void *state, ringstar_call *call)
{
    const struct store *s = state;
    const struct store_request *request = request_in(call->data, call->size);
    if (request->verb == STORE_READ) {
        ringstar_reply(call, &s->head.cells[request->key].value, sizeof(uint64_t));
        return;
    }
    if (request->verb == STORE_PAGE) {
        ringstar_reply(call, s->pages[0], s->head.page_count > 0 ? PAGE_BYTES : 0);
        return;
    }
    struct store_summary summary = {XXH64(&s->head, sizeof s->head, s->pages_digest), 0,
                                    s->head.page_count};
    for (size_t key = 0; key < STORE_KEYS; key++) {
        summary.swaps += s->head.cells[key].swaps;
    }
    ringstar_reply(call, &summary, sizeof summary);
}

static bool snapshot(void *state, ringstar_stream *out)
{
    const struct store *s = state;
    const struct head head = s->head;
    ringstar_stream_detach(out);
    store_probes.snapshots++;
    bool ok = ringstar_stream_write(out, &head, sizeof head) == RINGSTAR_OK;
    for (uint64_t i = 0; ok && i < head.page_count; i++) {
        ok = ringstar_stream_write(out, s->pages[i], PAGE_BYTES) == RINGSTAR_OK;
    }
    return ok;
}

static bool restore(void *state, ringstar_stream *in)
{
    struct store *s = state;
    bool from_peer = gettid() != getpid();
    store_probes.restores += from_peer;
    s->pages_digest = 0;
    bool ok = ringstar_stream_read(in, &s->head, sizeof s->head) == RINGSTAR_OK;
    for (uint64_t i = 0; ok && i < s->head.page_count; i++) {
        if (i == s->head.page_count / 2 && from_peer && store_probes.die_in_restore) {
            (void)raise(SIGKILL);
        }
        usleep(store_probes.restore_ms_per_mib * 1000);
        ok = ringstar_stream_read(in, page_at(s, i), PAGE_BYTES) == RINGSTAR_OK;
        s->pages_digest = XXH64(s->pages[i], PAGE_BYTES, s->pages_digest);
    }
    return ok;
}

static size_t keys(void *state, const void *data, size_t size, bool is_query, uint64_t *out)
{
    struct store_request request;
    (void)state;
    (void)is_query;
    require(size >= sizeof request, "a call arrives intact");
    memcpy(&request, data, sizeof request);
    out[0] = request.key + store_probes.key_shift;
    return request.verb == STORE_READ || request.verb == STORE_SWAP;
}

const ringstar_machine store_machine = {.size = sizeof store_machine,
                                        .state = &the_store,
                                        .apply = apply,
                                        .query = query,
                                        .snapshot = snapshot,
                                        .restore = restore,
                                        .keys = keys};
