/* What leases rest on, checked directly: a stale read needs much luck, and a broken rule needs
 * none. */
#include "lease/leases.h"
#include "tests/sim/sim.h"

static const struct rs_holder *holder_of(const struct sim_node *node)
{
    return &((const struct rs_leases *)node->replica->policy.state)->holder;
}

/* For as long as a holder counts a grant, its grantor lists the holder. */
static void check_listed(const struct sim_node *grantor, const struct sim_node *holder)
{
    if (!holder->replica->policy.row->watches_lag) {
        return;
    }
    const struct rs_lane *lane = &grantor->replica->group.lanes[0];
    bool counts = holder_of(holder)->expires_ns[grantor->id] > sim_node_clock(holder) &&
                  holder->replica->context.incarnations[grantor->id] == grantor->incarnation;
    if (counts && !rs_has(lane->holders, holder->id)) {
        sim_fail(grantor->sim, "replica %u counts a lease that %u takes to have run out",
                 holder->id, grantor->id);
    }
}

void sim_check_leases(const struct sim_node *node)
{
    const struct sim *sim = node->sim;
    const struct rs_replica *replica = node->replica;
    if (sim->checks == NULL || sim->plan.lossy || sim->options.drift_percent != 0 ||
        !replica->started || !replica->journal.identity_synced) {
        return;
    }
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        if (id != node->id && sim->nodes[id].replica != NULL) {
            check_listed(node, &sim->nodes[id]);
        }
    }
    sim_check_lease_holder(node, rs_policy_is_current(&replica->policy, sim_node_clock(node)));
}
