/* Trials that need a cluster in order to begin with, or that say exactly what must come of them. */
#include <string.h>

#include "tests/sim/sim.h"

/* In failure timeouts. */
#define SETTLE_WITHIN 12
#define SETTLE_ONCE_MORE 6

static void run_for(struct sim *sim, uint64_t timeouts)
{
    sim_run_until(sim, sim->now_ns + timeouts * sim->plan.settings.failure_timeout_ns);
}

static const struct rs_membership *membership_of(struct sim *sim, uint64_t members)
{
    return &sim->nodes[rs_lowest(members)].replica->group.lanes[0].membership;
}

static uint32_t any_of(struct sim *sim, uint64_t ids)
{
    for (uint64_t skip = sim_random(sim) % rs_count(ids); skip > 0; skip--) {
        rs_pop(&ids);
    }
    return rs_lowest(ids);
}

static uint64_t draw_minority(struct sim *sim, uint64_t voters, uint32_t least)
{
    uint64_t minority = 0;
    for (uint64_t count = sim_between(sim, least, (rs_count(voters) - 1) / 2); count > 0; count--) {
        minority |= rs_bit(any_of(sim, voters & ~minority));
    }
    return minority;
}

static void stop_all(struct sim *sim, uint64_t ids)
{
    while (ids != 0) {
        sim_node_stop(&sim->nodes[rs_pop(&ids)], SIM_KILL, false);
    }
}

static void start_all(struct sim *sim, uint64_t ids)
{
    while (ids != 0) {
        sim_node_start(&sim->nodes[rs_pop(&ids)]);
    }
}

static const char *problem_at(const struct sim_node *node, ringstar_status *status)
{
    rs_replica_status(node->replica, status);
    return status->problem;
}

/* Keeps a random tree of the links among `ids`, and some of the others. */
static void thin_out_links(struct sim *sim, uint64_t ids)
{
    uint32_t cut_permille = sim_chance(sim, 500) ? 1000 : 400;
    for (uint64_t joined = rs_bit(any_of(sim, ids)); joined != ids;) {
        uint32_t id = any_of(sim, ids & ~joined);
        for (uint64_t rest = joined & ~rs_bit(any_of(sim, joined)); rest != 0;) {
            uint32_t other = rs_pop(&rest);
            bool cut = sim_chance(sim, cut_permille);
            sim_net_hold(sim, id, other, cut);
            sim_net_hold(sim, other, id, cut);
            if (cut) {
                SIM_TRACE(sim, "the link between %u and %u stays cut", id, other);
                sim_net_break(sim, id, other, 0);
            }
        }
        joined |= rs_bit(id);
    }
}

/* A minority stays down or stuck on its disks, and links stay cut. The rest serve, and in peace. */
static void endure(struct sim *sim, uint64_t members)
{
    uint64_t minority = draw_minority(sim, membership_of(sim, members)->voters, 0);
    uint64_t hung = sim->plan.settings.durable ? minority & sim_random(sim) : 0;
    SIM_TRACE(sim, "%#llx stay out, %#llx of them with hung disks", (unsigned long long)minority,
              (unsigned long long)hung);
    stop_all(sim, minority & ~hung);
    for (uint64_t rest = hung; rest != 0;) {
        struct sim_node *node = &sim->nodes[rs_pop(&rest)];
        node->disk.hung = true;
        sim_client_request(node, false, (struct sim_call){0}, 0,
                           sim->plan.settings.failure_timeout_ns);
    }
    thin_out_links(sim, members & ~minority);
    run_for(sim, SETTLE_WITHIN);
    sim_demand_service(sim, members & ~minority);
    sim_remotes_demand_service(sim, members & ~minority);
    run_for(sim, hung != 0 ? SETTLE_ONCE_MORE : 0);
    uint64_t elections = sim_tally(sim, RS_TALLY_ELECTION);
    run_for(sim, 3);
    if (sim_tally(sim, RS_TALLY_ELECTION) > elections) {
        sim_fail(sim, "elections go on, although nothing changes");
    }
    for (uint64_t rest = (members & ~minority) | hung; rest != 0;) {
        const struct sim_node *node = &sim->nodes[rs_pop(&rest)];
        ringstar_status status;
        bool stuck = rs_has(hung, node->id) && node->disk.unsynced != NULL;
        if (stuck ? strstr(problem_at(node, &status), "disk") == NULL || status.lanes_led != 0
                  : !rs_has(hung, node->id) && problem_at(node, &status)[0] != 0) {
            sim_fail(sim, "replica %u has %s disk, and says '%s'", node->id,
                     stuck ? "a hung" : "a good", status.problem);
        }
    }
}

/* Each replica loses another command, and all restart. */
static void damage_all(struct sim *sim, uint64_t members)
{
    uint64_t numbers[SIM_IDS];
    sim->plan.checkpoint_bytes = SIZE_MAX;
    for (uint64_t rest = members; rest != 0;) {
        struct sim_node *node = &sim->nodes[rs_pop(&rest)];
        run_for(sim, 1);
        numbers[node->id] = node->disk.next;
        sim_demand_service(sim, rs_bit(node->id));
    }
    run_for(sim, 1);
    stop_all(sim, members);
    for (uint64_t rest = members; rest != 0;) {
        struct sim_node *node = &sim->nodes[rs_pop(&rest)];
        sim_disk_damage(node, node->disk.next - 1 - numbers[node->id]);
    }
    sim_demand_recovery(sim);
}

static void expect_stopped(struct sim *sim, uint64_t members, uint64_t stopped, const char *cause)
{
    run_for(sim, SETTLE_ONCE_MORE);
    while (members != 0) {
        const struct sim_node *node = &sim->nodes[rs_pop(&members)];
        if (rs_has(stopped, node->id) ? strstr(node->failure, cause) == NULL
                                      : node->replica == NULL) {
            sim_fail(sim, "replica %u %s", node->id,
                     node->replica != NULL ? "has other data than the rest, and runs on"
                                           : "has stopped for the wrong reason");
        }
    }
}

/* A follower, or a majority, is put back from old copies. Nothing can be promised then, except that
 * it does not go unnoticed. */
static void put_back(struct sim *sim, uint64_t members)
{
    uint64_t voters = membership_of(sim, members)->voters;
    uint64_t spared = draw_minority(sim, voters, 1) | (members & ~voters);
    bool alone = sim_chance(sim, 300) && sim->nodes[rs_lowest(members)].replica->group.count == 1;
    uint64_t restored =
        alone ? rs_bit(any_of(sim, voters & ~rs_bit(sim_leader(sim)->id))) : members & ~spared;
    struct sim_disk copies[SIM_IDS] = {0};
    for (uint64_t rest = restored; rest != 0; rs_pop(&rest)) {
        sim_disk_copy(&copies[rs_lowest(rest)], &sim->nodes[rs_lowest(rest)].disk);
    }
    /* The old history then has a term of the same number, at the same index, as the new one. */
    if (!alone && sim_chance(sim, 500)) {
        stop_all(sim, members);
        sim_demand_recovery(sim);
    }
    /* It is the second write that puts on every disk that the first is committed. */
    for (int i = 0; i < 2; i++) {
        sim_demand_service(sim, members);
        run_for(sim, 1);
    }
    sim_clients_check_history(sim);
    sim_checks_destroy(sim->checks);
    sim->checks = NULL;
    stop_all(sim, alone ? restored : members);
    for (uint64_t rest = restored; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        sim_disk_wipe(&sim->nodes[id].disk);
        sim->nodes[id].disk = copies[id];
    }
    start_all(sim, restored);
    if (!alone) {
        run_for(sim, SETTLE_WITHIN);
        sim_demand_service(sim, restored);
        start_all(sim, spared);
    }
    expect_stopped(sim, members, alone ? restored : spared,
                   alone ? "older copy" : "history differs");
}

/* The founders of a cluster that has outgrown them lose their state, and start with their first
 * list. */
static void lose_founders(struct sim *sim, uint64_t members)
{
    uint32_t founders = sim->plan.founders;
    uint64_t cluster = sim->nodes[1].replica->founding.cluster;
    sim->plan.ids = (uint32_t)rs_max(sim->plan.ids, 2 * founders + 1);
    for (uint32_t id = founders + 1; id <= 2 * founders + 1; id++) {
        sim_node_start(&sim->nodes[id]);
        for (enum rs_admin_op op = RS_ADMIN_ADD; op <= RS_ADMIN_PROMOTE; op++) {
            sim_client_admin(&sim->nodes[1], op, id,
                             SETTLE_WITHIN * sim->plan.settings.failure_timeout_ns)
                ->must_succeed = true;
            sim_demand_service(sim, 0);
        }
    }
    sim_demand_recovery(sim);
    while (members != 0) {
        sim_node_stop(&sim->nodes[rs_pop(&members)], SIM_KILL, true);
    }
    sim_demand_recovery(sim);
    if (sim->nodes[1].replica->founding.cluster != cluster) {
        sim_fail(sim, "replica 1 has founded a second cluster");
    }
}

void sim_run_finale(struct sim *sim, uint64_t members)
{
    const struct rs_membership *membership = membership_of(sim, members);
    bool harms = sim->plan.settings.durable && !sim->options.honest_disks;
    uint64_t draw = sim_random(sim) % 16;
    if (draw < 3) {
        endure(sim, members);
    } else if (draw == 3 && harms && rs_count(membership->voters) >= 2) {
        damage_all(sim, members);
    } else if (draw == 4 && harms && rs_count(membership->voters) >= 3) {
        put_back(sim, members);
        return;
    } else if (draw < 8 && sim->plan.founders < 3 && membership->version == 1) {
        lose_founders(sim, members);
    } else if (draw == 8 && sim->plan.settings.durable) {
        sim_operator_start_anew(sim, any_of(sim, members));
    }
    sim_clients_check_history(sim);
}
