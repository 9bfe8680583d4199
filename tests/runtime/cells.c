/* Digests each cell's commands in their order, and aborts if a promise about threads is broken. */
#include "tests/runtime/cells.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define EACH_CELL(mask, cell)                                                                      \
    uint64_t rest = (mask), cell;                                                                  \
    rest != 0 && ((cell) = (uint64_t)__builtin_ctzll(rest), true);                                 \
    rest &= rest - 1

static void require(bool holds, const char *promise)
{
    if (!holds) {
        fprintf(stderr, "broken: %s\n", promise);
        abort();
    }
}

/* Relaxed, so that the counts order nothing in the sanitizer's eyes. */
static void count(struct cells *cells, uint64_t mask, bool writes, int change)
{
    for (EACH_CELL(mask, cell)) {
        atomic_fetch_add_explicit(writes ? &cells->writers[cell] : &cells->readers[cell], change,
                                  memory_order_relaxed);
        int writers = atomic_load_explicit(&cells->writers[cell], memory_order_relaxed);
        int readers = atomic_load_explicit(&cells->readers[cell], memory_order_relaxed);
        require(writers == 0 || writers + readers == 1, "calls that conflict do not overlap");
    }
}

static void linger(struct cells *cells, const struct cell_call *head)
{
    if (head->sleep_us != 0) {
        usleep(head->sleep_us);
    }
    if (head->waits) {
        cells->waiting++;
        while (!cells->gate_open) {
            usleep(500);
        }
        cells->waiting--;
    }
    if (head->hooked) {
        cells->hook(cells->hook_arg);
    }
}

static void run(struct cells *cells, ringstar_call *call, bool writes)
{
    const struct cell_call *head = call->data;
    count(cells, head->cells, writes, 1);
    linger(cells, head);
    uint64_t mark = writes ? ringstar_key(call->data, call->size) : 0;
    uint64_t reply[512] = {0};
    for (EACH_CELL(head->cells, cell)) {
        if (writes) {
            cells->digests[cell] = cells->digests[cell] * 31 + mark;
        }
        reply[0] = reply[0] * 33 + cells->digests[cell];
    }
    for (size_t i = 1; i < 512 && i < head->reply_words; i++) {
        reply[i] = reply[0];
    }
    for (size_t left = head->reply_words, words; left != 0; left -= words) {
        words = left < 512 ? left : 512;
        require(ringstar_reply(call, reply, words * 8) == RINGSTAR_OK, "a reply has its room");
    }
    count(cells, head->cells, writes, -1);
    atomic_fetch_add_explicit(&cells->applied, writes, memory_order_relaxed);
}

static void apply(void *state, ringstar_call *command)
{
    run(state, command, true);
}

static void query(void *state, ringstar_call *call)
{
    run(state, call, false);
}

static size_t find_keys(void *state, const void *data, size_t size, bool is_query,
                        uint64_t keys[RINGSTAR_MAX_KEYS])
{
    (void)state;
    (void)size;
    (void)is_query;
    uint64_t mask = ((const struct cell_call *)data)->cells;
    size_t found = 0;
    for (EACH_CELL(__builtin_popcountll(mask) <= RINGSTAR_MAX_KEYS ? mask : 0, cell)) {
        keys[found++] = cell;
    }
    return found;
}

/* Counts as a writer, since not even a query may run beside it. */
static bool snapshot(void *state, ringstar_stream *out)
{
    struct cells *cells = state;
    count(cells, EVERY_CELL, true, 1);
    cells->snapshots++;
    bool written = ringstar_stream_write(out, cells->digests, sizeof cells->digests) == RINGSTAR_OK;
    count(cells, EVERY_CELL, true, -1);
    return written;
}

static bool restore(void *state, ringstar_stream *in)
{
    struct cells *cells = state;
    count(cells, EVERY_CELL, true, 1);
    bool read = ringstar_stream_read(in, cells->digests, sizeof cells->digests) == RINGSTAR_OK;
    count(cells, EVERY_CELL, true, -1);
    return read;
}

static void note_event(void *state, ringstar_event event)
{
    struct cells *cells = state;
    if (event == RINGSTAR_EVENT_RESTORE_BEGIN) {
        require(cells->waiting == 0, "no call runs once a restore is announced");
        cells->restores_announced++;
    }
}

ringstar_machine cells_machine(struct cells *cells)
{
    return (ringstar_machine){.size = sizeof(ringstar_machine),
                              .state = cells,
                              .apply = apply,
                              .query = query,
                              .snapshot = snapshot,
                              .restore = restore,
                              .keys = find_keys,
                              .event = note_event};
}
