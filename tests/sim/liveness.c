/* The end of a run: once the faults stop, every request finishes and the replicas converge. */
#include <string.h>

#include "tests/sim/sim.h"

/* In failure timeouts. */
#define CONVERGE_WITHIN 40
#define SERVE_WITHIN 10

static uint64_t intact_voters(const struct sim *sim, const struct rs_membership *membership,
                              uint32_t wiped)
{
    uint64_t intact = 0;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        const struct rs_member *member = rs_membership_find(membership, id);
        if (member != NULL && id != wiped && !sim->nodes[id].disk.harmed &&
            member->incarnation == sim->nodes[id].incarnation) {
            intact |= rs_bit(id);
        }
    }
    return intact & membership->voters;
}

static uint32_t newest_applied_version(const struct sim *sim, uint32_t number)
{
    uint32_t version = 0;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        const struct rs_replica *replica = sim->nodes[id].replica;
        if (replica != NULL && number < replica->group.count) {
            version =
                (uint32_t)rs_max(version, replica->group.lanes[number].applied.membership.version);
        }
    }
    return version;
}

static uint64_t doubters(const struct sim *sim)
{
    uint64_t ids = 0;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        const struct rs_replica *replica = sim->nodes[id].replica;
        ids |= replica != NULL && rs_group_is_in_doubt(&replica->group) ? rs_bit(id) : 0;
    }
    return ids;
}

static bool keeps_majority(const struct sim *sim, const struct rs_membership *membership,
                           uint32_t least_version, uint32_t wiped)
{
    uint64_t intact = intact_voters(sim, membership, wiped);
    return membership->version < least_version || intact == membership->voters ||
           rs_is_majority(membership->voters, intact & ~doubters(sim));
}

/* Whether every membership that may still be in force has a majority that kept its state, were
 * replica `wiped` to lose its own. */
static bool keeps_all_majorities(const struct sim *sim, uint32_t wiped)
{
    bool founded = false;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        const struct rs_replica *replica = sim->nodes[id].replica;
        if (replica == NULL || !rs_replica_is_founded(replica) || replica->repair.active) {
            continue;
        }
        founded |= id != wiped && id <= sim->plan.founders && replica->journal.identity_synced;
        for (uint32_t i = 0; i < replica->group.count; i++) {
            const struct rs_lane *lane = &replica->group.lanes[i];
            uint32_t least = newest_applied_version(sim, i);
            if (!keeps_majority(sim, &lane->membership, least, wiped) ||
                !keeps_majority(sim, &lane->applied.membership, least, wiped)) {
                return false;
            }
        }
    }
    return founded;
}

/* That can be told only while all that have a state are running, and whole. */
bool sim_survives(const struct sim *sim, uint32_t wiped)
{
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        const struct sim_node *node = &sim->nodes[id];
        if (node->replica == NULL ? node->incarnation != 0 : node->disk.harmed) {
            return false;
        }
    }
    return keeps_all_majorities(sim, wiped);
}

struct sim_node *sim_leader(struct sim *sim)
{
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        struct sim_node *node = &sim->nodes[id];
        if (node->replica != NULL && rs_lane_is_established(&node->replica->group.lanes[0])) {
            return node;
        }
    }
    return NULL;
}

static bool has_converged(const struct sim_node *node, const struct sim_node *leader)
{
    ringstar_status status;
    rs_replica_status(node->replica, &status);
    const struct rs_group *group = &node->replica->group;
    for (uint32_t i = 0; i < group->count && status.problem[0] == 0; i++) {
        const struct rs_lane *lane = &group->lanes[i];
        uint32_t owner = lane->membership.owners[i];
        bool handed_back =
            !rs_replica_has_owners(node->replica) || owner == 0 || lane->leader_id == owner;
        if (lane->applied.index != lane->log.last || !handed_back ||
            lane->applied.index != leader->replica->group.lanes[i].log.last) {
            return false;
        }
    }
    return status.problem[0] == 0 && rs_group_is_settled(group) && !rs_group_is_in_doubt(group) &&
           !node->disk.harmed && sim_operator_is_content(node, leader) &&
           (node->sim->plan.scripted || status.wire_version == RS_WIRE_NEWEST);
}

/* The members, once all of them are in step; until then, none. */
static uint64_t converged_members(struct sim *sim)
{
    const struct sim_node *leader = sim_leader(sim);
    if (leader == NULL || sim->clients.open != 0 ||
        leader->replica->group.lanes[0].membership.returning != 0) {
        return 0;
    }
    uint64_t members = leader->replica->group.lanes[0].membership.all;
    for (uint64_t rest = members; rest != 0;) {
        if (!has_converged(&sim->nodes[rs_pop(&rest)], leader)) {
            return 0;
        }
    }
    for (uint64_t rest = members; rest != 0;) {
        const struct sim_node *node = &sim->nodes[rs_pop(&rest)];
        if (memcmp(node->state.counts, sim->clients.order_counts, sizeof node->state.counts) != 0) {
            sim_fail(sim, "replica %u has applied its whole log, and lacks a command", node->id);
        }
    }
    return members;
}

static uint64_t converge(struct sim *sim)
{
    uint64_t timeout_ns = sim->plan.settings.failure_timeout_ns;
    uint64_t deadline_ns = sim->now_ns + CONVERGE_WITHIN * timeout_ns;
    for (;;) {
        sim_run_until(sim, sim->now_ns + timeout_ns / 4);
        /* One whose disk was full has room again. */
        for (uint32_t id = 1; id <= sim->plan.ids; id++) {
            sim_node_start(&sim->nodes[id]);
        }
        uint64_t members = converged_members(sim);
        if (members != 0 || sim->now_ns >= deadline_ns) {
            return members;
        }
    }
}

static void stop_faults(struct sim *sim)
{
    SIM_TRACE(sim, "the faults stop");
    sim->faulty = false;
    sim->plan.manual_elections = false;
    sim_net_heal(sim);
    sim_remotes_heal(sim);
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        struct sim_node *node = &sim->nodes[id];
        node->disk.hung = node->disk.crowded = false;
        node->disk.scrubbed = true;
        if (node->old && !sim->plan.scripted) {
            node->old = false;
            sim_node_restart(node);
        }
        /* A window that was narrowed amid faults may be too small for what they left behind. */
        if (node->widest_scale > node->window_scale && !sim->plan.scripted) {
            sim_operator_change_window(node, node->widest_scale);
        }
        sim_node_resume(node);
        sim_node_start(node);
        sim_node_poke(node);
    }
    /* Whatever was delayed arrives, and requests that were made amid the faults
     * run their course. */
    sim_run_until(sim, sim->now_ns + 3 * sim->plan.settings.failure_timeout_ns);
    uint64_t deadline_ns = sim->now_ns + CONVERGE_WITHIN * sim->plan.settings.failure_timeout_ns;
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        struct sim_node *node = &sim->nodes[id];
        for (sim_node_start(node); node->replica->admin.op != 0; sim_node_start(node)) {
            if (sim->now_ns > deadline_ns) {
                sim_fail(sim, "a change of members at replica %u does not end", id);
            }
            sim_run_until(sim, sim->now_ns + sim->plan.settings.heartbeat_ns);
        }
        rs_admin_set_retired(node->replica, false);
        sim_node_poke(node);
    }
}

/* With no state anywhere nothing has been lost, and the founders have to found a cluster. */
static bool has_lost_majority(const struct sim *sim)
{
    bool founded = false;
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        founded |= rs_replica_is_founded(sim->nodes[id].replica);
    }
    return founded && !keeps_all_majorities(sim, 0);
}

void sim_demand_service(struct sim *sim, uint64_t ids)
{
    uint64_t timeout_ns = SERVE_WITHIN * sim->plan.settings.failure_timeout_ns;
    while (ids != 0) {
        struct sim_node *node = &sim->nodes[rs_pop(&ids)];
        uint8_t key = (uint8_t)(node->id % sim->plan.keys);
        struct sim_call call = {.key = key, .other_key = key};
        for (int is_read = 0; is_read < 2; is_read++) {
            sim_client_request(node, is_read, call, 0, timeout_ns)->must_succeed = true;
        }
    }
    while (sim->clients.open != 0) {
        sim_run_until(sim, sim->now_ns + sim->plan.settings.heartbeat_ns);
    }
}

static uint64_t check_service(struct sim *sim, uint64_t members)
{
    if (members == 0) {
        sim_fail(sim, "the replicas do not converge; %u requests are open", sim->clients.open);
    }
    sim->plan.disk_bytes = 0;
    sim_demand_service(sim, members);
    sim_remotes_demand_service(sim, members);
    if (converge(sim) == 0) {
        sim_fail(sim, "the replicas do not converge after the last requests");
    }
    return members;
}

uint64_t sim_demand_recovery(struct sim *sim)
{
    stop_faults(sim);
    return check_service(sim, converge(sim));
}

uint64_t sim_check_liveness(struct sim *sim)
{
    stop_faults(sim);
    uint64_t members = converge(sim);
    if (members == 0 && has_lost_majority(sim) && sim->clients.open == 0 && !sim->plan.scripted) {
        sim->tallies[SIM_TALLY_MAJORITY_LOST]++;
        return 0;
    }
    return check_service(sim, members);
}
