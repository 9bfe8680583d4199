/* A cluster of replica processes, here or on other hosts, as the benchmark directs it. One runs at
 * a time. */
#ifndef BENCH_CLUSTER_H
#define BENCH_CLUSTER_H

#include "bench/board.h"
#include "bench/pinning.h"

#include <sys/types.h>

struct member {
    pid_t pid; /* 0 once it has ended, or if it is on another host */
    int bell;
    int port_holder;
    bool busy; /* it has an order that it has not finished */
};

struct cluster {
    const struct options *options;
    struct board *board;
    struct member members[MAX_PROCESSES];
    pid_t relay;
    char *directory;
};

/* So that the replicas accept no one else on a real network. */
struct secret {
    unsigned char bytes[16];
};

/* How many requests had succeeded at a replica, and when by its host's clock. */
struct sample {
    uint64_t completed;
    uint64_t at_ns;
};

/* Returns once the cluster serves, with the wanted leader, and notes the replicas' devices. */
struct cluster *cluster_start(const struct options *options, struct placement *placement);
void cluster_stop(struct cluster *cluster);

/* Each host's own part of those two: starts its replicas, and reaps them after ORDER_QUIT. */
struct cluster *cluster_open(const struct options *options, const struct placement *placement,
                             const struct secret *secret);
void cluster_close(struct cluster *cluster);

static inline struct desk *cluster_desk(const struct cluster *cluster, uint32_t id)
{
    return &cluster->board->desks[id - 1];
}

void cluster_order(struct cluster *cluster, uint32_t id, enum order order);
void cluster_set_stage(struct cluster *cluster, enum stage stage);

struct sample cluster_sample(struct cluster *cluster, uint32_t id);

/* Whether a replica is still at its order. Ends the program if the replica has died. */
bool cluster_is_busy(struct cluster *cluster, uint32_t id);

/* Waits until every order has been carried out. */
void cluster_await(struct cluster *cluster);

/* Gives every living replica the order, and waits. */
void cluster_order_all(struct cluster *cluster, enum order order);

/* Lets the replicas work for a while, and ends the program if one of them dies. */
void cluster_watch(struct cluster *cluster, double seconds);

/* kill -9; returns once the process is gone. */
void cluster_kill(struct cluster *cluster, uint32_t id);

/* Gathers the survivors' summaries and all the ledgers, and runs one of the checks of verify.h. */
const char *cluster_verify(struct cluster *cluster,
                           const char *(*check)(const struct summary *, size_t,
                                                const struct ledger *, size_t));

#endif
