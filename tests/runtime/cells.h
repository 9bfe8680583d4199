/* A state machine for apply threads: cells that are each a conflict key.
 *
 * The cells are plain memory, so the thread sanitizer sees any two calls that overlap and should
 * not. Without it, counts of who is inside do, and abort. */
#ifndef RS_TESTS_RUNTIME_CELLS_H
#define RS_TESTS_RUNTIME_CELLS_H

#include "ringstar.h"

#include <stdatomic.h>

#define CELLS 64
#define EVERY_CELL UINT64_MAX /* more keys than a call may have, so it has none */

/* Opens a command or query. The reply is the digest of its cells, repeated. */
struct cell_call {
    uint64_t cells; /* a bit for each */
    uint32_t reply_words;
    uint16_t sleep_us;
    bool waits;  /* until the test opens the gate */
    bool hooked; /* calls the hook */
};

struct cells {
    uint64_t digests[CELLS];
    atomic_int readers[CELLS];
    atomic_int writers[CELLS];

    /* Set by the test. */
    void (*hook)(void *arg);
    void *hook_arg;
    atomic_bool gate_open;

    /* Seen by the test. */
    atomic_int waiting;
    _Atomic uint64_t applied; /* since the node was opened */
    atomic_int snapshots;
    atomic_int restores_announced;
};

ringstar_machine cells_machine(struct cells *cells);

#endif
