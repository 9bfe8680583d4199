/* The clients inside a test replica: a load on a thread of its own, and single operations. */
#ifndef RS_TESTS_CLUSTER_LOAD_H
#define RS_TESTS_CLUSTER_LOAD_H

#include "tests/cluster/record.h"

#include <stdatomic.h>

struct load_plan {
    uint64_t count;  /* of operations; 0 for no end */
    uint64_t window; /* how many may be in flight */
    uint64_t size;   /* of a command */
    uint64_t first_key;
    uint64_t keys;
    uint64_t read_percent; /* the rest are swaps */
    uint64_t pause_us;     /* after each operation */
    uint64_t recorded;
    uint64_t timeout_ms;
    uint64_t small_percent; /* of the commands are as small as can be, whatever `size` says */
};

struct load_counts {
    atomic_bool loading; /* more operations are yet to begin */
    atomic_uint_fast64_t begun;
    atomic_uint_fast64_t ok;
    atomic_uint_fast64_t failed;
};

extern struct load_counts load_counts;

/* `serial` is not 0, and differs between all the processes that a cluster ever has. */
void load_init(ringstar_node *node, uint64_t serial);

/* Returns false if the plan is out of range or a load is running. */
bool load_start(const struct load_plan *plan);

/* Begins no more operations. Those in flight go on. */
void load_stop(void);

/* Runs one recorded read or swap, blocking. */
ringstar_code load_once(rs_op_kind kind, uint64_t key, uint64_t timeout_ns, rs_op *result);

#endif
