/* One simulated machine: its clock, its starts and deaths, and the runtime's loop around its
 * replica. */
#include <string.h>

#include "tests/sim/sim.h"

#define MILLION 1000000

uint64_t sim_node_clock(const struct sim_node *node)
{
    return node->clock_offset_ns + node->sim->now_ns * node->clock_ppm / MILLION;
}

/* The first virtual time at which the node's clock shows `clock_ns`. */
static uint64_t virtual_time(const struct sim_node *node, uint64_t clock_ns)
{
    if (clock_ns == RS_NEVER) {
        return RS_NEVER;
    }
    uint64_t elapsed_ns = clock_ns - rs_min(clock_ns, node->clock_offset_ns);
    return (elapsed_ns * MILLION + node->clock_ppm - 1) / node->clock_ppm;
}

static void log_line(void *node_arg, ringstar_log_level level, const char *message)
{
    const struct sim_node *node = node_arg;
    (void)level;
    SIM_TRACE(node->sim, "%u says: %s", node->id, message);
}

static void dial(void *node_arg, uint32_t peer, const char *address, bool founding)
{
    const struct sim_node *node = node_arg;
    SIM_TRACE(node->sim, "%u dials %u at %s%s", node->id, peer, address ? address : "nothing",
              founding ? ", as founded" : "");
}

static void fail(void *node_arg, const char *message)
{
    struct sim_node *node = node_arg;
    if (node->sim->checks != NULL) {
        sim_fail(node->sim, "replica %u stops itself, although no data was lost: %s", node->id,
                 message);
    }
    (void)snprintf(node->failure, sizeof node->failure, "%s", message);
    node->failing = true;
}

static void release(void *memory, size_t size)
{
    memset(memory, 0xdb, size);
}

static void list_peer(struct rs_replica_options *options, const struct sim_node *peer)
{
    struct rs_founder *founder = &options->founders[options->founder_count++];
    founder->id = peer->id;
    sim_operator_address(peer, founder->address);
}

void sim_node_start(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (node->replica != NULL) {
        return;
    }
    SIM_TRACE(sim, "%u starts%s", node->id, node->incarnation == 0 ? " blank" : "");
    if (node->incarnation == 0) {
        node->incarnation = sim_random(sim) | 1;
    }
    struct rs_replica_options options = {.settings = sim->plan.settings,
                                         .incarnation = node->incarnation,
                                         .seed = sim_random(sim),
                                         .wall_time_ns = 1 + sim->now_ns};
    options.settings.id = node->id;
    sim_operator_configure(node, &options.settings);
    options.settings.wire_version = node->old ? RS_WIRE_FIRST : RS_WIRE_NEWEST;
    for (uint32_t id = 1; id <= sim->plan.founders; id++) {
        list_peer(&options, &sim->nodes[id]);
    }
    if (node->id > sim->plan.founders) {
        list_peer(&options, node);
    }
    struct rs_host host = {.arg = node,
                           .reserve = sim_net_reserve,
                           .backlog = sim_net_backlog,
                           .has_door = sim_net_has_door,
                           .watch = sim_net_watch,
                           .hang_up = sim_net_hang_up,
                           .dial = dial,
                           .fail = fail,
                           .release = release,
                           .disk_wait_ns = sim_disk_wait_ns,
                           .log = log_line};
    sim_machine_connect(&host, sim->plan.has_keys);
    sim_lines_serve(&host);
    sim_net_detach(node, false);

    /* A machine that reboots starts its clock anew. */
    node->clock_offset_ns = sim_between(sim, 1, 100 * RINGSTAR_SECOND);
    node->clock_ppm =
        MILLION - sim->plan.drift_ppm + 2 * sim->plan.drift_ppm * sim_between(sim, 0, 2) / 2;
    node->boot++;
    node->has_state = true;
    node->failure[0] = 0;
    memset(node->last_applied_ops, 0, sizeof node->last_applied_ops);
    node->state = (struct sim_state){0};
    node->replica = rs_replica_create(&options, &host);
    assert(node->replica != NULL);
    sim_disk_recover(node);
    sim_operator_load_backup(node);
    sim_check_started(node);
    sim_node_poke(node);
}

void sim_node_stop(struct sim_node *node, enum sim_death death, bool wipe)
{
    struct sim *sim = node->sim;
    if (node->replica != NULL) {
        SIM_TRACE(sim, "%u stops", node->id);
        if (death == SIM_CLOSE) {
            rs_replica_stop(node->replica, RINGSTAR_CLOSED, "the node is closing");
        } else {
            sim_clients_orphan(sim, node->id);
        }
        sim_disk_crash(node, death == SIM_POWER_OFF);
        for (uint32_t i = 0; i < RS_TALLIES; i++) {
            sim->tallies[i] += node->replica->context.tallies[i];
        }
        rs_replica_destroy(node->replica);
        node->replica = NULL;
        node->job.kind = SIM_JOB_NONE;
        node->paused = false;
        node->failing = false;
        node->hanging_up = 0;
        node->full = false;
    }
    sim_net_detach(node, death == SIM_POWER_OFF);
    for (uint32_t i = 0; i < sim->plan.remotes; i++) {
        sim_line_detach(&sim->remotes[i], node->id, true, death == SIM_POWER_OFF);
    }
    if (wipe || !sim->plan.settings.durable) {
        sim_disk_wipe(&node->disk);
        node->incarnation = 0;
    }
}

void sim_node_restart(struct sim_node *node)
{
    sim_node_stop(node, SIM_KILL, false);
    sim_node_start(node);
}

void sim_node_poke(struct sim_node *node)
{
    node->wake_ns = node->sim->now_ns;
    node->next_ns = 0;
}

void sim_node_resume(struct sim_node *node)
{
    if (node->paused) {
        node->paused = false;
        node->resumed_ns = node->sim->now_ns;
    }
}

uint64_t sim_node_next(struct sim_node *node)
{
    if (node->replica == NULL || node->paused) {
        return RS_NEVER;
    }
    if (node->next_ns == 0) {
        uint64_t sync_ns =
            node->disk.unsynced != NULL && !node->disk.hung ? node->disk.sync_ns : RS_NEVER;
        node->next_ns =
            rs_min(rs_min(node->wake_ns, sync_ns), rs_min(sim_job_next(node), sim_net_next(node)));
    }
    return node->next_ns;
}

static void check_sent(struct sim_node *node, struct sim_packet *const *tails)
{
    for (uint32_t peer = 1; peer <= node->sim->plan.ids; peer++) {
        const struct sim_packet *packet =
            tails[peer] != NULL ? tails[peer]->next : node->sim->links[node->id][peer].head;
        for (; packet != NULL; packet = packet->next) {
            uint32_t from = node->id;
            uint32_t to = peer;
            const struct rs_header *message = sim_net_unwrap(packet, &from, &to);
            if (message != NULL && from == node->id) {
                sim_check_sent(node, to, message);
            }
        }
    }
}

void sim_node_pass(struct sim_node *node)
{
    struct sim *sim = node->sim;
    if (node->job.ready_ns <= sim->now_ns) {
        node->job.ready_ns = 0;
    }
    sim_disk_complete(node);
    sim_net_confirm(node);
    sim_net_deliver(node);

    struct sim_packet *tails[SIM_IDS] = {0};
    for (uint32_t peer = 1; peer <= sim->plan.ids; peer++) {
        const struct sim_link *link = &sim->links[node->id][peer];
        tails[peer] = link->head != NULL ? link->tail : NULL;
    }
    node->wake_ns = virtual_time(node, rs_replica_step(node->replica, sim_node_clock(node)));
    sim_check_node(node);
    check_sent(node, tails);
    sim_check_leases(node);
    sim_disk_write(node);
    while (node->hanging_up != 0) {
        sim_net_break(sim, node->id, rs_pop(&node->hanging_up), 0);
    }
    node->next_ns = 0;
    if (node->failing || node->full) {
        sim_node_stop(node, SIM_CLOSE, false);
    }
}
