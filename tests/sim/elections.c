/* Compares the three single-leader protocols on what it takes to replace a leader under load. */
#include <stdlib.h>

#include "tests/sim/sim.h"

#define WRITE_GAP_NS (10 * RINGSTAR_US)
#define ELECT_WITHIN 20 /* failure timeouts */

struct cost {
    double time_ms;
    double vote_bytes;
    double append_bytes;
};

static struct cost replace_leader(const struct sim_options *options, enum sim_death death)
{
    struct sim *sim = sim_create(options);
    sim_plan_scripted(sim, options->replicas, false);
    sim->plan.scripted = false;
    sim_begin(sim);
    sim_run_until(sim, 2 * sim->plan.settings.failure_timeout_ns);
    struct sim_node *leader = sim_leader(sim);
    assert(leader != NULL);
    for (uint64_t count = sim_between(sim, 100, 200); count > 0; count--) {
        sim_client_request(leader, false, (struct sim_call){0}, 56, RINGSTAR_SECOND);
        sim_run_until(sim, sim->now_ns + WRITE_GAP_NS);
    }
    sim_node_stop(leader, death, false);
    uint64_t died_ns = sim->now_ns;
    uint64_t *bytes = sim->bytes_sent;
    bytes[RS_MSG_VOTE_REQUEST] = bytes[RS_MSG_VOTE] = bytes[RS_MSG_APPEND] = 0;
    while (sim_leader(sim) == NULL) {
        if (sim->now_ns > died_ns + ELECT_WITHIN * sim->plan.settings.failure_timeout_ns) {
            sim_fail(sim, "no leader is elected");
        }
        sim_run_until(sim, sim->now_ns + WRITE_GAP_NS);
    }
    struct cost cost = {(double)(sim->now_ns - died_ns) / 1e6,
                        (double)(bytes[RS_MSG_VOTE_REQUEST] + bytes[RS_MSG_VOTE]),
                        (double)bytes[RS_MSG_APPEND]};
    sim_destroy(sim, NULL);
    return cost;
}

static int by_value(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void report(struct sim_options options, uint64_t count, enum sim_death death)
{
    double *times_ms = sim_alloc(count * sizeof *times_ms);
    struct cost sum = {0};
    for (uint64_t i = 0; i < count; i++, options.seed++) {
        struct cost cost = replace_leader(&options, death);
        times_ms[i] = cost.time_ms;
        sum.vote_bytes += cost.vote_bytes;
        sum.append_bytes += cost.append_bytes;
    }
    qsort(times_ms, count, sizeof *times_ms, by_value);
    printf("| %s | %s | %.1f | %.1f | %.0f | %.0f |\n", death == SIM_KILL ? "killed" : "silent",
           sim_protocol_names[options.protocol], times_ms[count / 2], times_ms[count * 99 / 100],
           sum.vote_bytes / (double)count, sum.append_bytes / (double)count);
    free(times_ms);
}

void sim_compare_elections(uint64_t first_seed, uint64_t last_seed, uint32_t replicas)
{
    static const ringstar_protocol protocols[] = {RINGSTAR_PROTOCOL_RAFT_STAR,
                                                  RINGSTAR_PROTOCOL_RAFT, RINGSTAR_PROTOCOL_PAXOS};
    printf("| Leader | Protocol | Median ms | p99 ms | Vote bytes | Append bytes |\n");
    printf("|---|---|---|---|---|---|\n");
    for (int death = SIM_KILL; death <= SIM_POWER_OFF; death++) {
        for (size_t i = 0; i < sizeof protocols / sizeof *protocols; i++) {
            struct sim_options options = {
                .seed = first_seed, .protocol = protocols[i], .replicas = replicas};
            report(options, last_seed - first_seed + 1, (enum sim_death)death);
        }
    }
}
