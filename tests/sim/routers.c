/* FLAIR's routers: what befalls them, and the checks on what they read. */
#include "client/client_state.h"
#include "tests/sim/sim.h"

/* In failure timeouts. */
#define ROUTE_WITHIN 20

void sim_routers_draw(struct sim *sim)
{
    sim->plan.routers = (uint32_t)sim_between(sim, 1, rs_min(3, sim->plan.remotes));
}

/* In each fifth seed, the first router has a keys callback of its own. */
static bool has_other_keys(const struct sim_remote *remote)
{
    const struct sim *sim = remote->sim;
    return remote->number == 0 && sim->plan.routers != 0 && sim->plan.has_keys &&
           !sim->plan.scripted && sim->options.seed % 5 == 0;
}

/* That one misnames a key: in its commands, its queries, or both. */
size_t sim_remote_keys(void *remote_arg, const void *data, size_t size, bool is_query,
                       uint64_t *keys)
{
    const struct sim_remote *remote = remote_arg;
    size_t count = sim_machine_keys(NULL, data, size, is_query, keys);
    if (has_other_keys(remote) && remote->sim->options.seed % 3 != is_query) {
        for (size_t i = 0; i < count; i++) {
            keys[i] = keys[i] == 1 ? SIM_KEYS : keys[i];
        }
    }
    return count;
}

static struct rs_router *router_of(const struct sim_remote *remote)
{
    return remote->client != NULL ? remote->client->router : NULL;
}

/* Whether it would route a read if it got one now, paused or not. */
static bool has_lease(const struct sim_remote *remote)
{
    const struct rs_router *router = router_of(remote);
    return router != NULL && router->is_open && remote->sim->now_ns + 1 < router->lease_ends_ns;
}

void sim_router_count(struct sim_remote *remote)
{
    uint64_t *tallies = remote->client->context.tallies;
    remote->routed += tallies[RS_TALLY_READ_ROUTED];
    tallies[RS_TALLY_READ_ROUTED] = 0; /* the followers count those */
    for (uint32_t i = 0; i < RS_TALLIES; i++) {
        remote->sim->tallies[i] += tallies[i];
        tallies[i] = 0;
    }
}

/* ---- Checks ---- */

void sim_router_check_reply(struct sim_remote *remote, const struct sim_request *request,
                            const uint32_t *counts)
{
    uint64_t routed = remote->routed;
    sim_router_count(remote);
    if (router_of(remote) != NULL && router_of(remote)->is_retired && !has_other_keys(remote)) {
        sim_fail(remote->sim, "router %u has retired, though its keys are right", remote->number);
    }
    bool is_write = remote->sim->clients.ops[request->call.op].kind != RS_OP_READ;
    for (uint32_t key = 0; key < SIM_KEYS; key++) {
        if (!sim_touches(&request->call, key)) {
            continue;
        }
        if (remote->routed != routed && counts[key] < remote->written[key]) {
            sim_fail(remote->sim, "stale read: %u misses a write that its router has answered",
                     request->call.op);
        }
        if (is_write) {
            remote->written[key] = (uint32_t)rs_max(remote->written[key], counts[key]);
        }
    }
}

static bool has_follower(const struct sim_remote *remote, const struct rs_router *router)
{
    for (uint64_t rest = router->readers; rest != 0;) {
        const struct rs_replica *replica = remote->sim->nodes[rs_pop(&rest)].replica;
        if (replica != NULL && replica->policy.row->vouches != NULL &&
            replica->policy.row->vouches(replica->policy.state, remote->number,
                                         router->reign.index)) {
            return true;
        }
    }
    return false;
}

/* A stale read needs much luck, and a broken rule needs none. A scenario shows the read itself. */
void sim_routers_check_applied(struct sim *sim, const struct sim_call *call, uint64_t position)
{
    for (uint32_t i = 0; i < sim->plan.routers && !sim->plan.scripted && sim->checks != NULL; i++) {
        const struct rs_router *router = router_of(&sim->remotes[i]);
        if (!has_lease(&sim->remotes[i]) || !has_follower(&sim->remotes[i], router) ||
            sim->options.drift_percent != 0 || has_other_keys(&sim->remotes[i])) {
            continue;
        }
        for (uint8_t key = 0; key < SIM_KEYS; key++) {
            struct sim_call query = {.key = key, .other_key = key};
            struct rs_key_groups groups;
            rs_key_groups_of(router->context, &query, sizeof query, true, &groups);
            if (sim_touches(call, key) &&
                rs_group_table_needs(&router->table, &groups) < position) {
                sim_fail(sim, "stale read: router %u would miss command %u", i, call->op);
            }
        }
    }
}

/* ---- Requests and faults ---- */

static void request(struct sim_remote *remote, bool is_read, uint8_t key)
{
    struct sim *sim = remote->sim;
    if (remote->client != NULL && sim->clients.count < SIM_MAX_OPS / 2) {
        uint8_t other = sim_chance(sim, 200) ? (uint8_t)sim_between(sim, 0, SIM_KEYS) : key;
        sim_remote_request(remote, is_read, (struct sim_call){.key = key, .other_key = other}, 0,
                           3 * sim->plan.settings.failure_timeout_ns);
    }
}

void sim_routers_make_requests(struct sim *sim)
{
    for (uint32_t i = 0; i < sim->plan.routers; i++) {
        for (int n = 0; n < 4 && has_lease(&sim->remotes[i]) && sim_chance(sim, 700); n++) {
            request(&sim->remotes[i], sim_chance(sim, 700), (uint8_t)sim->clients.last_written_key);
            sim_run_until(sim, sim->now_ns + sim_between(sim, 0, sim->plan.latency_ns));
        }
    }
}

/* Leaves a router with one follower, which hears from nobody else, while the others write on. */
void sim_routers_depose(struct sim *sim)
{
    struct sim_remote *remote = &sim->remotes[sim_random(sim) % sim->plan.routers];
    if (!has_lease(remote) || router_of(remote)->readers == 0) {
        return;
    }
    uint64_t readers = router_of(remote)->readers;
    uint64_t some = readers & sim_random(sim);
    uint32_t follower = rs_lowest(some != 0 ? some : readers);
    bool noticed = sim_chance(sim, 700);
    SIM_TRACE(sim, "router %u is left with %u", remote->number, follower);
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        if (id != follower) {
            sim_net_hold(sim, id, follower, true);
            sim_line_hold(remote, id, !noticed, true);
        }
    }
    if (noticed) {
        /* The leader learns of it first. */
        sim_line_break_at_replica(remote, router_of(remote)->leader);
    }
    for (int i = 0; i < 6; i++) {
        struct sim_node *leader = sim_leader(sim);
        uint8_t key = (uint8_t)(sim_random(sim) % sim->plan.keys);
        if (leader != NULL && sim->clients.count < SIM_MAX_OPS / 2) {
            sim_client_request(leader, false, (struct sim_call){.key = key, .other_key = key}, 0,
                               8 * sim->plan.settings.failure_timeout_ns);
        }
        sim_run_until(sim, sim->now_ns + sim_between(sim, 0, sim->plan.settings.lease_ns / 2));
        request(remote, true, (uint8_t)sim->clients.last_written_key);
    }
}

static bool runs_flair(const struct sim *sim, uint64_t ids)
{
    bool all = true;
    while (ids != 0) {
        const struct rs_replica *replica = sim->nodes[rs_pop(&ids)].replica;
        all &= replica != NULL && replica->policy.row->vouches != NULL;
    }
    return all;
}

void sim_routers_demand_service(struct sim *sim, uint64_t members)
{
    const struct sim_node *leader = sim_leader(sim);
    if (sim->plan.routers == 0 || (sim->plan.routers == 1 && has_other_keys(&sim->remotes[0])) ||
        leader == NULL || !runs_flair(sim, members) ||
        rs_count(leader->replica->group.lanes[0].membership.voters & members) < 2) {
        return;
    }
    uint64_t routed = sim_tally(sim, RS_TALLY_READ_ROUTED);
    for (int tries = 0; sim_tally(sim, RS_TALLY_READ_ROUTED) == routed; tries++) {
        if (tries == ROUTE_WITHIN) {
            sim_fail(sim, "no router reads from a follower after the faults");
        }
        for (uint32_t i = 0; i < sim->plan.routers; i++) {
            sim_remote_request(&sim->remotes[i], true, (struct sim_call){0}, 0,
                               ROUTE_WITHIN * sim->plan.settings.failure_timeout_ns);
        }
        sim_run_until(sim, sim->now_ns + sim->plan.settings.failure_timeout_ns);
    }
}
