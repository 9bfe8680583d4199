/* The tests' state machine: a count and a digest of the commands applied.
 *
 * Its snapshot is part of the stored fixtures, so it must not change. */
#ifndef RS_TESTS_RUNTIME_TALLY_H
#define RS_TESTS_RUNTIME_TALLY_H

#include "ringstar.h"

#include <stdatomic.h>

/* Where a callback waits for the test. */
enum hold { HOLD_NOTHING, HOLD_APPLY, HOLD_SNAPSHOT, HOLD_RESTORE };

struct tally {
    _Atomic uint64_t count;
    _Atomic uint64_t digest;
    _Atomic uint64_t position; /* in a snapshot only if the machine persists */

    /* Set by the test. */
    _Atomic uint64_t ballast; /* bytes, made from the digest, that pad a snapshot */
    atomic_bool detaches;
    atomic_int snapshots_to_fail;
    atomic_int restores_to_fail;
    atomic_int persists_to_fail;
    _Atomic enum hold hold;

    /* Seen by the test. */
    atomic_bool held;
    atomic_int restores;
    atomic_int events[RINGSTAR_EVENT_VERSION + 1];
};

/* The reply to every command and query. */
struct tally_reply {
    uint64_t count;
    uint64_t digest;
};

ringstar_machine tally_machine(struct tally *tally);
ringstar_machine tally_persisting_machine(struct tally *tally);
void tally_blank(struct tally *tally);

#endif
