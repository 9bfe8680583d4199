/* A cost model of five hosts that run the real protocol code in virtual time. It answers
 * one question, which two cores cannot: what throughput do five CPUs and five links allow?
 *
 * A host works in passes, as the polling thread does. A pass takes the CPU time that its work
 * costs, and what it sends then queues for the host's one outgoing link. Nothing fails and nothing
 * is lost. The hosts are at distant sites, each with clients of its own; or in one rack, with all
 * the clients behind a gateway. */
#ifndef MODEL_MODEL_H
#define MODEL_MODEL_H

#include "ringstar.h"

/* CPU time, in nanoseconds. */
struct model_costs {
    double message; /* all that a pass sends to one peer, and taking in as much */
    double request; /* at the replica where it is made, or that the gateway sends it to */
    double entry;   /* at every replica that has it in its log */
    double byte;    /* sent or received */
};

struct model_options {
    ringstar_config config;
    uint32_t leader;
    uint64_t rack_ns; /* one way between any two hosts; 0 for distant sites */
    uint32_t clients; /* at each site or at the gateway, in a closed loop */
    uint32_t client_window;
    bool zipf; /* at the gateway */
    size_t size;
    double read_percent;
    double conflict_percent;
    double seconds;
    double bits_per_s; /* out of each host */
    struct model_costs costs;
};

struct model_result {
    double ops_per_s;
    double busiest_cpu;  /* the share of the time that it was in use */
    double busiest_link; /* likewise */
    double leader_reads; /* its share of those that were run */
    const char *problem; /* NULL if the replicas agree and hold what was acknowledged */
};

struct model_result model_run(const struct model_options *options);

#endif
