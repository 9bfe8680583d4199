/* The state machine of the cluster tests: registers, a digest, and ballast to make it large. */
#ifndef RS_TESTS_CLUSTER_STORE_H
#define RS_TESTS_CLUSTER_STORE_H

#include "ringstar.h"

#include <stdatomic.h>

#define STORE_KEYS 1024

/* A value is the number of the thread that wrote it, shifted by this, plus that thread's count. */
#define STORE_WRITER_SHIFT 40

enum store_verb {
    STORE_READ,    /* query: replies with the register's value */
    STORE_SWAP,    /* command: writes the register and replies with its former value */
    STORE_SUMMARY, /* query: replies with a store_summary */
    STORE_GROW,    /* command: adds 1 MiB of ballast */
    STORE_PAGE     /* query: replies with the first MiB of it */
};

/* Any bytes may follow. They go into the digest. */
struct store_request {
    uint32_t verb;
    uint32_t key;
    uint64_t value;
};

struct store_summary {
    uint64_t digest; /* of the ballast, and of each register's commands in order */
    uint64_t swaps;
    uint64_t ballast_mib;
};

/* How this process should misbehave, and what it has done. None of it is replicated. */
struct store_probes {
    atomic_bool die_in_restore; /* half way through the ballast from a peer */
    atomic_uint restore_ms_per_mib;
    atomic_uint key_shift;          /* added to what `keys` gives */
    atomic_uint_fast64_t snapshots; /* begun */
    atomic_uint_fast64_t restores;  /* begun, from a peer */
    atomic_uint_fast64_t replayed;  /* commands applied inside ringstar_open() */
    atomic_uint_fast64_t last_position;
    atomic_uint_fast64_t out_of_order; /* commands with a lower position than the one before */
    atomic_bool opened;
};

extern struct store_probes store_probes;
extern const ringstar_machine store_machine;

#endif
