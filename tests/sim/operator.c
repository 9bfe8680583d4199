/* What an operator does to a cluster: other settings, other addresses, backups; and the files of a
 * state machine that keeps its own. */
#include <string.h>

#include "tests/sim/sim.h"

void sim_operator_address(const struct sim_node *node, char address[RINGSTAR_MAX_ADDRESS])
{
    (void)snprintf(address, RINGSTAR_MAX_ADDRESS, "host:%u", node->id + 100 * node->moves);
}

void sim_operator_configure(const struct sim_node *node, struct rs_settings *settings)
{
    settings->preferred = rs_has(node->sim->plan.preferred_ids, node->id);
    if (node->widest_scale != 0) {
        /* Or it might refuse to start. */
        settings->window_scale = node->widest_scale;
        settings->log_bytes =
            rs_settings_lane_bytes(settings, 1) *
            (rs_protocol_row(settings->protocol)->ordering->has_owners ? node->sim->plan.founders
                                                                       : 1);
    }
    if (node->window_scale != 0) {
        settings->window_scale = node->old ? 1 : node->window_scale;
    }
    if (node->lease_ns != 0) {
        settings->reads = node->reads;
        settings->lease_ns = node->lease_ns;
        settings->lease_margin_ns = node->lease_ns / 20;
        settings->lease_renew_ns = node->lease_ns / 4;
        settings->delivers &= rs_tables_check_delivery(settings) == NULL;
    }
}

static bool may_restart(const struct sim_node *node)
{
    return node->replica != NULL && node->replica->context.versions.wire >= RS_WIRE_REPORTS &&
           node->replica->journal.identity_synced &&
           (node->sim->plan.settings.durable || sim_survives(node->sim, node->id));
}

void sim_operator_change_reads(struct sim_node *node, ringstar_reads reads, uint64_t lease_ns)
{
    struct rs_settings settings;
    rs_settings_from_config(
        &settings,
        &(ringstar_config){.id = 1, .protocol = node->sim->options.protocol, .reads = reads});
    if (may_restart(node) && rs_tables_check(&settings) == NULL) {
        SIM_TRACE(node->sim, "%u changes to reads = %s, lease = %llu us", node->id,
                  sim_reads_names[reads], (unsigned long long)(lease_ns / RINGSTAR_US));
        node->reads = reads;
        node->lease_ns = lease_ns;
        node->sim->tallies[SIM_TALLY_READS_CHANGED]++;
        sim_node_restart(node);
    }
}

void sim_operator_change_window(struct sim_node *node, uint32_t scale)
{
    SIM_TRACE(node->sim, "%u changes its window to a scale of %u", node->id, scale);
    if (node->sim->plan.settings.durable) {
        node->widest_scale = (uint32_t)rs_max(node->widest_scale, node->window_scale);
    }
    node->window_scale = scale;
    sim_node_restart(node);
}

void sim_operator_move(struct sim_node *node)
{
    if (may_restart(node)) {
        SIM_TRACE(node->sim, "%u moves", node->id);
        node->moves++;
        sim_node_restart(node);
    }
}

void sim_operator_lose_state(struct sim_node *node)
{
    SIM_TRACE(node->sim, "the state machine of %u loses its files", node->id);
    sim_node_stop(node, SIM_KILL, false);
    node->disk.kept = (struct sim_state){0};
    node->disk.harmed = true;
    node->sim->tallies[SIM_TALLY_STATE_LOST]++;
}

bool sim_operator_is_content(const struct sim_node *node, const struct sim_node *leader)
{
    const struct rs_membership *membership = &leader->replica->group.lanes[0].membership;
    char address[RINGSTAR_MAX_ADDRESS];
    sim_operator_address(node, address);
    bool waits_to_lead = rs_has(membership->voters, node->id) &&
                         rs_preference_claims(node->replica) &&
                         !rs_preference_claims(leader->replica);
    return !waits_to_lead &&
           strcmp(rs_membership_find(membership, node->id)->address, address) == 0;
}

/* ---- Backups ---- */

void sim_operator_restore(struct sim_node *source, struct sim_node *founder)
{
    struct sim *sim = source->sim;
    uint64_t timeout_ns = sim->plan.settings.failure_timeout_ns;
    struct sim_request *barrier = sim_client_admin(source, RS_ADMIN_BARRIER, 0, 10 * timeout_ns);
    barrier->must_succeed = true;
    struct rs_backup backup;
    while (barrier->open || !rs_replica_describe_state(source->replica, &backup)) {
        sim_run_until(sim, sim->now_ns + sim->plan.latency_ns);
    }
    struct sim_state state = source->state;
    SIM_TRACE(sim, "a backup from %u is restored at %u", source->id, founder->id);
    sim->plan.lossy = true; /* the logs start anew */
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        sim_node_stop(&sim->nodes[id], SIM_KILL, true);
        sim->nodes[id].old = false;
    }
    founder->disk.backup = backup;
    founder->disk.backup_state = state;
    sim->tallies[SIM_TALLY_RESTORED]++;
}

void sim_operator_load_backup(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    if (disk->backup.founded_at_ns == 0 || rs_replica_is_founded(node->replica)) {
        return;
    }
    const char *problem = rs_replica_load_backup(node->replica, &disk->backup);
    if (problem != NULL) {
        sim_fail(node->sim, "replica %u cannot restore its backup: %s", node->id, problem);
    }
    node->state = disk->installed = disk->kept = disk->backup_state;
}

/* The new cluster loses its founder for a while, at any moment of its first steps. */
void sim_operator_start_anew(struct sim *sim, uint32_t source)
{
    uint64_t timeout_ns = sim->plan.settings.failure_timeout_ns;
    struct sim_node *founder = &sim->nodes[sim_between(sim, 1, sim->plan.founders)];
    sim_operator_restore(&sim->nodes[source], founder);
    for (uint32_t id = 1; id <= sim->plan.founders; id++) {
        sim_node_start(&sim->nodes[id]);
    }
    sim_run_until(sim, sim->now_ns + sim->plan.settings.founding_wait_ns +
                           sim_between(sim, 0, 10 * sim->plan.latency_ns + 4 * sim->plan.sync_ns));
    sim_node_stop(founder, SIM_POWER_OFF, false);
    sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 3 * timeout_ns));
    sim_demand_recovery(sim);
}
