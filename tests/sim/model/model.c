/* Runs the model's sites in order of time: found the cluster, load it, measure, drain, check. */
#include "tests/sim/model/model.h"

#include "bench/processes.h"
#include "core/base.h"
#include "tests/sim/model/gateway.h"

#include <math.h>

#define FOUNDING_SECONDS 40
#define WARM_UP_SECONDS 2
#define RACK_WARM_UP_SECONDS 0.03
#define CROWDS (SITE_COUNT + 1)
#define LONGEST_DRAIN_SECONDS 600

struct world {
    struct site sites[SITE_COUNT];
    struct gateway gateway; /* zeros, unless they are in a rack */
    uint64_t time_ns;
};

static struct crowd *crowd_at(struct world *world, size_t i)
{
    return i < SITE_COUNT ? &world->sites[i].crowd : &world->gateway.crowd;
}

static void advance(struct world *world, double seconds)
{
    uint64_t end_ns = world->time_ns + (uint64_t)(seconds * 1e9);
    while (world->time_ns < end_ns) {
        struct site *next = NULL;
        uint64_t next_ns = end_ns;
        for (size_t i = 0; i < SITE_COUNT; i++) {
            uint64_t pass_ns = site_next_pass(&world->sites[i], world->sites, world->time_ns);
            if (pass_ns < next_ns) {
                next = &world->sites[i];
                next_ns = pass_ns;
            }
        }
        uint64_t gateway_ns = world->gateway.client != NULL
                                  ? gateway_next_pass(&world->gateway, world->time_ns)
                                  : RS_NEVER;
        world->time_ns = rs_min(next_ns, gateway_ns);
        if (gateway_ns < next_ns) {
            gateway_pass(&world->gateway, gateway_ns);
        } else if (next != NULL) {
            site_pass(next, world->sites, next_ns);
        }
    }
}

static void found(struct world *world, const struct model_options *options)
{
    static const struct rs_ticket ticket;
    struct site *leader = &world->sites[options->leader - 1];
    advance(world, FOUNDING_SECONDS);
    if (site_status(leader).role != RINGSTAR_ROLE_LEADER) {
        rs_replica_admin(leader->replica, RS_ADMIN_TRANSFER, leader->id, NULL, MODEL_TIMEOUT_NS,
                         &ticket);
        advance(world, FOUNDING_SECONDS);
    }
    if (site_status(leader).role != RINGSTAR_ROLE_LEADER) {
        die("the chosen replica did not become the leader");
    }
}

static void set_loaded(struct world *world, bool loaded)
{
    for (size_t i = 0; i < CROWDS; i++) {
        crowd_at(world, i)->loaded = loaded;
    }
}

static struct model_result measure(struct world *world, double seconds)
{
    struct model_result result = {0};
    uint64_t reads = 0;
    for (size_t i = 0; i < CROWDS; i++) {
        crowd_at(world, i)->completed = 0;
    }
    for (size_t i = 0; i < SITE_COUNT; i++) {
        world->sites[i].reads = 0;
        world->sites[i].cpu_used_ns = 0;
        world->sites[i].link_used_ns = 0;
    }
    advance(world, seconds);
    for (size_t i = 0; i < CROWDS; i++) {
        result.ops_per_s += (double)crowd_at(world, i)->completed / seconds;
    }
    for (size_t i = 0; i < SITE_COUNT; i++) {
        const struct site *site = &world->sites[i];
        reads += site->reads;
        result.busiest_cpu = fmax(result.busiest_cpu, (double)site->cpu_used_ns / 1e9 / seconds);
        result.busiest_link = fmax(result.busiest_link, (double)site->link_used_ns / 1e9 / seconds);
    }
    const struct site *leader = &world->sites[world->sites->options->leader - 1];
    result.leader_reads = (double)leader->reads / (double)rs_max(1, reads);
    return result;
}

static bool is_drained(const struct world *world)
{
    for (size_t i = 0; i < SITE_COUNT; i++) {
        const struct site *site = &world->sites[i];
        if (site->crowd.idle < site->crowd.count ||
            site->applied_index != world->sites[0].applied_index) {
            return false;
        }
    }
    return world->gateway.crowd.idle == world->gateway.crowd.count;
}

static const char *drain_and_verify(struct world *world)
{
    for (int waited = 0; waited < LONGEST_DRAIN_SECONDS && !is_drained(world); waited++) {
        advance(world, 1);
    }
    struct summary summaries[SITE_COUNT];
    struct ledger ledgers[CROWDS];
    for (size_t i = 0; i < SITE_COUNT; i++) {
        summaries[i] = machine_summary(&world->sites[i].machine);
    }
    for (size_t i = 0; i < CROWDS; i++) {
        ledgers[i] = crowd_at(world, i)->ledger;
    }
    return verify_exact(summaries, SITE_COUNT, ledgers, CROWDS);
}

struct model_result model_run(const struct model_options *options)
{
    struct world world = {.time_ns = 1};
    for (uint32_t i = 0; i < SITE_COUNT; i++) {
        site_init(&world.sites[i], i + 1, options);
    }
    if (options->rack_ns != 0) {
        gateway_init(&world.gateway, world.sites);
    }
    found(&world, options);
    set_loaded(&world, true);
    advance(&world, options->rack_ns != 0 ? RACK_WARM_UP_SECONDS : WARM_UP_SECONDS);
    struct model_result result = measure(&world, options->seconds);
    set_loaded(&world, false);
    result.problem = drain_and_verify(&world);
    if (options->rack_ns != 0) {
        gateway_free(&world.gateway);
    }
    for (size_t i = 0; i < SITE_COUNT; i++) {
        site_free(&world.sites[i]);
    }
    return result;
}
