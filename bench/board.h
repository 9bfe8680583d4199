/* The memory that the benchmark shares with its replica processes: orders go one way, and results
 * the other. It outlives a replica that is killed. A byte on a socket announces each change. The
 * desk of a replica on another host is a copy, which is brought up to date as each order ends. */
#ifndef BENCH_BOARD_H
#define BENCH_BOARD_H

#include "bench/histogram.h"
#include "bench/nic.h"
#include "bench/options.h"
#include "bench/verify.h"

#include <stdatomic.h>

enum order {
    ORDER_JOIN,      /* wait until the cluster serves */
    ORDER_LEAD,      /* become the leader */
    ORDER_SETTLE,    /* wait for this replica's links, lane and lease */
    ORDER_FILL,      /* write records, so that reads have something to get wrong */
    ORDER_LOAD,      /* run the clients until STAGE_STOP */
    ORDER_PERSIST,   /* until STAGE_STOP, write one command at a time, each until acknowledged */
    ORDER_COUNT,     /* fill in the counters */
    ORDER_SUMMARISE, /* fill in the summary, once all that was acknowledged has been applied */
    ORDER_QUIT
};

enum stage { STAGE_WARM_UP, STAGE_MEASURE, STAGE_STOP };

struct load_plan {
    size_t size;
    uint32_t window;
    double rate; /* a second; 0 for a closed loop */
    double read_percent;
};

struct counters {
    ringstar_status status;
    uint64_t cpu_ns;
};

/* One replica's part. Whoever did not last ring the bell may write to it. */
struct desk {
    _Alignas(128) _Atomic uint64_t orders; /* how many were given; releases `order` and `plan` */
    enum order order;
    struct load_plan plan;

    _Alignas(128) _Atomic uint64_t completed; /* requests that succeeded; read at any time */
    struct nic nic;
    struct ledger ledger;
    bool unsettled;          /* ORDER_SETTLE gave up */
    uint64_t first_write_ns; /* when ORDER_PERSIST's first command was acknowledged */
    double beside_per_s;     /* commands of the second stream, in the last ORDER_LOAD */
    struct counters counters;
    struct summary summary;
    struct histogram writes;
    struct histogram reads;
};

/* What the replica writes: everything from `completed` on. */
#define DESK_RESULTS_SIZE (sizeof(struct desk) - offsetof(struct desk, completed))

static inline void *desk_results(struct desk *desk)
{
    return (char *)desk + offsetof(struct desk, completed);
}

struct board {
    _Atomic enum stage stage;
    struct desk desks[MAX_PROCESSES];
    _Atomic uint64_t versions[]; /* of each record: one that a client has seen acknowledged */
};

#endif
