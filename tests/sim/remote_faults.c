/* What befalls clients, by chance or in a scenario, and what they are owed once that ends. */
#include <string.h>

#include "tests/sim/sim.h"

/* In failure timeouts. A client may have to try both addresses of a replica that has moved. */
#define SERVE_WITHIN 20

/* A command may rightly end as unknown, if a copy that was on its way takes its session's place. */
#define TRIES 3

void sim_remotes_draw(struct sim *sim)
{
    struct sim_plan *plan = &sim->plan;
    bool routed = sim->options.reads == RINGSTAR_READS_FLAIR;
    if (!routed && !sim->options.clients && sim->options.seed % 3 != 0) {
        return;
    }
    plan->remotes = (uint32_t)sim_between(sim, 1, SIM_REMOTES);
    plan->settings.client_sessions = sim_chance(sim, 500) ? (uint32_t)sim_between(sim, 1, 3) : 64;
    plan->settings.saved_bytes = sim_chance(sim, 400) ? 8 * sim_between(sim, 16, 256) : 32 << 10;
    plan->client_backlog = sim_chance(sim, 300) ? 6 << 10 : 64 << 10;
    if (routed) {
        sim_routers_draw(sim);
    }
}

static void hold(struct sim_remote *remote, uint64_t ids, bool out, bool in)
{
    while (ids != 0) {
        sim_line_hold(remote, rs_pop(&ids), out, in);
    }
}

static uint64_t all_ids(const struct sim *sim)
{
    return rs_bit(sim->plan.ids + 1) - 2;
}

static void revive(struct sim_remote *remote, uint64_t listed)
{
    hold(remote, all_ids(remote->sim), false, false);
    sim_remote_pause(remote, false);
    sim_remote_start(remote, listed);
}

/* Most harm is done just after a command has gone out. */
static void write_and_wait(struct sim_remote *remote)
{
    struct sim *sim = remote->sim;
    for (uint64_t count = sim_between(sim, 0, 3); count > 0; count--) {
        uint8_t key = (uint8_t)(sim_random(sim) % sim->plan.keys);
        if (remote->client != NULL && sim->clients.count < SIM_MAX_OPS / 2) {
            sim_remote_request(remote, false, (struct sim_call){.key = key, .other_key = key},
                               sim_draw_padding(sim), 8 * sim->plan.settings.failure_timeout_ns);
        }
    }
    sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 3 * sim->plan.latency_ns));
}

void sim_remotes_inject(struct sim *sim)
{
    if (sim->plan.routers != 0 && sim_chance(sim, 250)) {
        sim_routers_depose(sim);
        return;
    }
    struct sim_remote *remote = &sim->remotes[sim_random(sim) % sim->plan.remotes];
    uint64_t some = all_ids(sim) & (sim_random(sim) | rs_bit(1));
    uint64_t draw = sim_random(sim) % 10;
    write_and_wait(remote);
    SIM_TRACE(sim, "client %u meets fault %u", remote->number, (unsigned)draw);
    if (draw == 0) {
        sim_remote_stop(remote, sim_chance(sim, 500));
    } else if (draw == 1) {
        sim_remote_pause(remote, true);
    } else if (draw < 4) {
        bool out = sim_chance(sim, 500);
        hold(remote, some, out, !out || sim_chance(sim, 500));
    } else if (draw < 6) {
        while (some != 0) {
            sim_line_break(remote, rs_pop(&some), sim_between(sim, 0, 4 * sim->plan.latency_ns));
        }
    } else {
        revive(remote, some);
    }
}

void sim_remotes_heal(struct sim *sim)
{
    for (uint32_t i = 0; i < sim->plan.remotes; i++) {
        revive(&sim->remotes[i], all_ids(sim));
    }
}

static bool dials_any(const struct sim_remote *remote, uint64_t ids)
{
    bool dials = false;
    while (ids != 0) {
        char address[RINGSTAR_MAX_ADDRESS];
        uint32_t id = rs_pop(&ids);
        sim_operator_address(&remote->sim->nodes[id], address);
        dials |= strcmp(address, remote->lines[id].address) == 0;
    }
    return dials;
}

static bool is_served(struct sim_remote *remote, bool is_read, bool must)
{
    struct sim *sim = remote->sim;
    uint8_t key = (uint8_t)(remote->number % sim->plan.keys);
    struct sim_request *request =
        sim_remote_request(remote, is_read, (struct sim_call){.key = key, .other_key = key}, 0,
                           SERVE_WITHIN * sim->plan.settings.failure_timeout_ns);
    uint64_t started_ns = sim->now_ns;
    request->must_succeed = must;
    while (request->open) {
        sim_run_until(sim, sim->now_ns + sim->plan.settings.heartbeat_ns);
    }
    if (sim->now_ns - started_ns >= request->timeout_ns) {
        sim_fail(sim, "client %u is not served after the faults", remote->number);
    }
    return sim->clients.ops[request->call.op].outcome == RS_OP_OK;
}

void sim_remotes_demand_service(struct sim *sim, uint64_t members)
{
    for (uint32_t i = 0; i < sim->plan.remotes && members != 0; i++) {
        struct sim_remote *remote = &sim->remotes[i];
        if (!dials_any(remote, members)) {
            sim_remote_stop(remote, true);
            sim_remote_start(remote, rs_bit(rs_lowest(members)));
        }
        for (int tries = 1; !is_served(remote, false, tries == TRIES); tries++) {
        }
        is_served(remote, true, true);
    }
    sim_routers_demand_service(sim, members);
}

bool sim_remote_act(struct sim_remote *remote, const char *verb, uint64_t ids)
{
    enum { START, KILL, PAUSE, RESUME, CUT, MUTE, MEND, EVICT, VERBS };
    static const char *const verbs[] = {"start", "kill", "pause", "resume",
                                        "cut",   "mute", "mend",  "evict"};
    int which = sim_find_name(verbs, VERBS, verb);
    if (which == START) {
        sim_remote_start(remote, ids);
    } else if (which == KILL) {
        sim_remote_stop(remote, false);
    } else if (which == PAUSE || which == RESUME) {
        sim_remote_pause(remote, which == PAUSE);
    } else if (which >= CUT) {
        hold(remote, ids, which == CUT, which != MEND);
    }
    while (which == CUT && ids != 0) {
        sim_line_break(remote, rs_pop(&ids), 0);
    }
    while (which == EVICT && ids != 0) {
        sim_line_break_at_replica(remote, rs_pop(&ids));
    }
    return which >= 0;
}
