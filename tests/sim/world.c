/* Virtual time, randomness, and the loop that lets the next thing happen. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "tests/sim/sim.h"

/* A replica that asks for this many steps without time passing is spinning. */
#define MAX_PASSES_AT_ONCE 100000

uint64_t sim_random(struct sim *sim)
{
    sim->random++;
    return XXH3_64bits(&sim->random, sizeof sim->random);
}

uint64_t sim_between(struct sim *sim, uint64_t low, uint64_t high)
{
    return low + sim_random(sim) % (high - low + 1);
}

bool sim_chance(struct sim *sim, uint32_t permille)
{
    return permille != 0 && sim_random(sim) % 1000 < permille;
}

void *sim_alloc(size_t size)
{
    void *memory = malloc(size);
    assert(memory != NULL);
    return memory;
}

static void print_line(const struct sim *sim, const char *format, va_list arguments)
{
    printf("%12.3f ms  ", (double)sim->now_ns / 1e6);
    vprintf(format, arguments);
    printf("\n");
}

void sim_print(const struct sim *sim, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(sim, format, arguments);
    va_end(arguments);
}

static void print_node(const struct sim_node *node)
{
    ringstar_status status;
    rs_replica_status(node->replica, &status);
    printf("  replica %u: role %d %s\n", node->id, status.role, status.problem);
    for (uint32_t i = 0; i < node->replica->group.count; i++) {
        const struct rs_lane *lane = &node->replica->group.lanes[i];
        printf(
            "    lane %u: term %" PRIu64 " leader %u log %" PRIu64 "..%" PRIu64 " commit %" PRIu64
            " applied %" PRIu64 " membership %u voters %#" PRIx64 " trusted %#" PRIx64 "\n",
            i, lane->term, lane->leader_id, lane->log.base, lane->log.last, lane->commit,
            lane->applied.index, lane->membership.version, lane->membership.voters, lane->trusted);
    }
}

void sim_fail(const struct sim *sim, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    printf("FAILED at ");
    print_line(sim, format, arguments);
    va_end(arguments);
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        if (sim->nodes[id].replica != NULL) {
            print_node(&sim->nodes[id]);
        }
    }
    (void)fflush(stdout);
    abort();
}

struct sim *sim_create(const struct sim_options *options)
{
    struct sim *sim = calloc(1, sizeof *sim);
    assert(sim != NULL);
    sim->options = *options;
    sim->random = options->seed << 32;
    sim->checks = sim_checks_create();
    return sim;
}

void sim_plan_scripted(struct sim *sim, uint32_t founders, bool durable)
{
    struct sim_plan *plan = &sim->plan;
    *plan = (struct sim_plan){.founders = founders,
                              .ids = founders,
                              .keys = SIM_KEYS,
                              .has_keys = true,
                              .scripted = true,
                              .ring_bytes = 1 << 18,
                              .client_backlog = 64 << 10,
                              .filler = 1000,
                              .checkpoint_bytes = 1 << 16,
                              .latency_ns = 100 * RINGSTAR_US,
                              .sync_ns = 200 * RINGSTAR_US,
                              .slow_ns = 20 * RINGSTAR_MS};
    ringstar_config config = {.protocol = sim->options.protocol, .reads = sim->options.reads};
    rs_settings_from_config(&plan->settings, &config);
    plan->settings.durable = durable;
    plan->settings.founding_wait_ns = 1;
    plan->settings.window_entries = 64;
    plan->settings.window_bytes = 8192;
    plan->settings.chunk_bytes = 4096;
}

void sim_begin(struct sim *sim)
{
    struct sim_plan *plan = &sim->plan;
    plan->settings.delivers |= plan->scripted && sim->options.commit == RINGSTAR_COMMIT_DELIVERY &&
                               rs_tables_check_delivery(&plan->settings) == NULL;
    plan->settings.max_command = SIM_MAX_COMMAND;
    plan->settings.log_bytes = 1;
    plan->settings.prefault = false;
    plan->settings.queue_requests = rs_min(plan->settings.queue_requests, 256);
    plan->settings.queue_bytes = rs_min(plan->settings.queue_bytes, 1 << 16);
    plan->settings.max_clients = SIM_REMOTES;
    plan->settings.client_sessions = (uint32_t)rs_min(plan->settings.client_sessions, 64);
    plan->settings.saved_bytes = rs_min(plan->settings.saved_bytes, 32 << 10);
    sim->record_buffer = sim_alloc(rs_tables_max_record(&plan->settings));
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        sim->nodes[id].sim = sim;
        sim->nodes[id].id = id;
        sim->nodes[id].job.bytes = sim_alloc(sizeof(struct sim_state) + plan->filler);
        sim->nodes[id].old = rs_has(plan->old_ids, id);
        for (uint32_t to = 1; to < SIM_IDS; to++) {
            sim->links[id][to].latency_ns =
                plan->scripted ? plan->latency_ns : sim_between(sim, 1000, 2 * plan->latency_ns);
        }
    }
    for (uint32_t id = 1; id <= plan->founders; id++) {
        sim_node_start(&sim->nodes[id]);
    }
    for (uint32_t i = 0; i < plan->remotes; i++) {
        sim->remotes[i].sim = sim;
        sim->remotes[i].number = i;
        sim_remote_start(&sim->remotes[i], rs_bit(1 + i % plan->founders));
    }
}

void sim_run_until(struct sim *sim, uint64_t time_ns)
{
    for (uint32_t at_once = 0;; at_once++) {
        struct sim_node *first = NULL;
        uint64_t remotes_ns = sim_remotes_next(sim);
        uint64_t next_ns = rs_min(sim->links_change_ns, remotes_ns);
        for (uint32_t id = 1; id <= sim->plan.ids; id++) {
            uint64_t node_ns = sim_node_next(&sim->nodes[id]);
            if (node_ns < next_ns) {
                next_ns = node_ns;
                first = &sim->nodes[id];
            }
        }
        if (next_ns > time_ns) {
            sim->now_ns = rs_max(sim->now_ns, time_ns);
            return;
        }
        if (next_ns > sim->now_ns) {
            sim->now_ns = next_ns;
            at_once = 0;
        }
        if (at_once > MAX_PASSES_AT_ONCE) {
            sim_fail(sim, "replica %u keeps asking for another step at once",
                     first ? first->id : 0);
        }
        if (first != NULL) {
            sim_node_pass(first);
        } else if (remotes_ns == next_ns) {
            sim_remotes_pass(sim);
        } else {
            sim_net_maintain(sim);
        }
    }
}

uint64_t sim_tally(const struct sim *sim, uint32_t tally)
{
    uint64_t count = sim->tallies[tally];
    for (uint32_t id = 1; id < SIM_IDS && tally < RS_TALLIES; id++) {
        const struct rs_replica *replica = sim->nodes[id].replica;
        count += replica != NULL ? replica->context.tallies[tally] : 0;
    }
    return count;
}

void sim_destroy(struct sim *sim, uint64_t *tallies)
{
    for (uint32_t i = 0; i < sim->plan.remotes; i++) {
        sim_remote_stop(&sim->remotes[i], true);
    }
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        sim_node_stop(&sim->nodes[id], SIM_CLOSE, true);
        free(sim->nodes[id].job.bytes);
    }
    SIM_TRACE(sim, "fingerprint %016" PRIx64, sim->fingerprint);
    for (uint32_t i = 0; i < SIM_TALLIES && tallies != NULL; i++) {
        tallies[i] += sim->tallies[i];
    }
    sim_checks_destroy(sim->checks);
    free(sim->record_buffer);
    free(sim);
}
