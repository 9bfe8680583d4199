/* A cost model of five distant hosts that run the real protocol code in virtual time. It answers
 * one question, which two cores cannot: what throughput do five CPUs and five links allow?
 *
 * A host works in passes, as the polling thread does. A pass takes the CPU time that its work
 * costs, and what it sends then queues for the host's one outgoing link. Nothing fails and nothing
 * is lost. */
#ifndef MODEL_MODEL_H
#define MODEL_MODEL_H

#include "ringstar.h"

/* CPU time, in nanoseconds. */
struct model_costs {
    double message; /* all that a pass sends to one peer, and taking in as much */
    double request; /* at the replica where it is made */
    double entry;   /* at every replica that has it in its log */
    double byte;    /* sent or received */
};

struct model_options {
    ringstar_config config;
    uint32_t leader;
    uint32_t clients; /* at each site, in a closed loop */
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
    const char *problem; /* NULL if the replicas agree and hold what was acknowledged */
};

struct model_result model_run(const struct model_options *options);

#endif
