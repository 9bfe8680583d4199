/* The leader's side of membership: readmitting replicas that lost their state, and making the
 * changes that were asked for. Lane 0 decides, one voter at a time, and the other lanes copy it. */
#include "core/leader.h"
#include "replica/state.h"

static uint64_t new_incarnations(const struct rs_lane *lane)
{
    return lane->membership.all & lane->context->connected & ~lane->trusted;
}

static uint32_t first_caught_up(const struct rs_lane *lane, uint64_t ids)
{
    while (ids != 0) {
        uint32_t id = rs_pop(&ids);
        if (rs_leader_is_caught_up(lane, id)) {
            return id;
        }
    }
    return 0;
}

static bool plan_rejoin(struct rs_replica *replica, struct rs_membership *next)
{
    struct rs_context *context = &replica->context;
    const struct rs_lane *lane = &replica->group.lanes[0];
    /* A change that cannot commit would only hand a blank replica entries that a recovery voids. */
    if (new_incarnations(lane) != 0 &&
        rs_lane_is_majority(lane, context->connected | rs_bit(context->id))) {
        uint32_t id = rs_lowest(new_incarnations(lane));
        if (rs_membership_find(next, id)->incarnation != 0) {
            context->tallies[RS_TALLY_READMITTED]++;
            rs_say(context, RINGSTAR_LOG_INFO,
                   "replica %u is back without its state: it rejoins as a learner", id);
        }
        rs_moves_note_first_name(replica, next, id);
        rs_membership_readmit(next, id, context->incarnations[id]);
        return true;
    }
    uint32_t id = first_caught_up(lane, next->returning);
    if (id != 0) {
        rs_membership_promote(next, id, replica->group.count);
    }
    return id != 0;
}

static bool plan_removal(struct rs_replica *replica, struct rs_membership *next, uint32_t id)
{
    struct rs_lane *lane = &replica->group.lanes[0];
    uint32_t self = replica->context.id;
    uint64_t alive = (rs_lane_audience(lane) & lane->leader.heard) | rs_bit(self);
    if (!rs_is_majority(next->voters & ~rs_bit(id), alive)) {
        return false;
    }
    /* A leader never removes itself. It hands over, and as an owner asks not to
     * be handed back. */
    if (id == self) {
        rs_admin_set_retired(replica, true);
        replica->admin.leaving_ns =
            replica->context.now_ns + 4 * replica->context.settings.failure_timeout_ns;
        rs_leader_transfer(lane, rs_leader_best_successor(lane, UINT64_MAX));
        return false;
    }
    rs_membership_remove(next, id, replica->group.count);
    return true;
}

static bool plan_request(struct rs_replica *replica, struct rs_membership *next)
{
    struct rs_lane *lane = &replica->group.lanes[0];
    struct rs_admin_request request = replica->admin.offered;
    replica->admin.offered.op = 0;
    if (request.op == 0 || request.version != lane->membership.version ||
        rs_admin_check(&lane->membership, &request) != NULL) {
        return false;
    }
    switch (request.op) {
    case RS_ADMIN_ADD:
        rs_membership_add(next, request.id, request.address);
        return true;
    case RS_ADMIN_PROMOTE:
        if (rs_has(next->voters, request.id) || !rs_leader_is_caught_up(lane, request.id)) {
            return false;
        }
        rs_membership_promote(next, request.id, replica->group.count);
        return true;
    case RS_ADMIN_REMOVE:
        return plan_removal(replica, next, request.id);
    case RS_ADMIN_MOVE:
        replica->context.tallies[RS_TALLY_MOVED]++;
        rs_say(&replica->context, RINGSTAR_LOG_INFO, "replica %u has moved to %.128s", request.id,
               request.address);
        rs_moves_record(next, request.id, request.address);
        return true;
    default:
        rs_leader_transfer(lane, rs_leader_best_successor(lane, rs_bit(request.id)));
        rs_preference_yield(replica, lane->leader.successor != 0);
        return false;
    }
}

/* Only owners take proposals. If a majority has none at work, lane 0's leader takes that lane. */
static bool lacks_owner(const struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    uint64_t present =
        (rs_lane_voters(lane) & replica->context.connected) | rs_bit(replica->context.id);
    uint64_t willing = present & ~rs_replica_retired(replica);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        if (rs_has(willing, lane->membership.owners[i])) {
            return false;
        }
    }
    return rs_has(willing, replica->context.id);
}

static void decide(struct rs_replica *replica)
{
    struct rs_lane *lane = &replica->group.lanes[0];
    bool ownerless = rs_replica_has_owners(replica) && lacks_owner(replica);
    if ((!ownerless && replica->admin.offered.op == 0 && lane->membership.returning == 0 &&
         new_incarnations(lane) == 0) ||
        !rs_leader_may_reconfigure(lane) || !rs_group_is_settled(&replica->group)) {
        return;
    }
    struct rs_membership next = lane->membership;
    next.version++;
    if (ownerless) {
        next.owners[0] = (uint8_t)replica->context.id;
    }
    if (ownerless || plan_rejoin(replica, &next) || plan_request(replica, &next)) {
        rs_leader_reconfigure(lane, &next);
    }
}

/* Lane 0 has decided something that this lane lacks, and lane 0's leader cannot reach this replica
 * or no longer trusts it. */
static bool misses_decision(const struct rs_replica *replica, const struct rs_lane *lane)
{
    const struct rs_lane *first = &replica->group.lanes[0];
    for (uint64_t rest = first->leader_id == 0 ? replica->context.connected : 0; rest != 0;) {
        if (replica->peers.beacons[rs_pop(&rest)].version > lane->membership.version) {
            return true;
        }
    }
    return false;
}

static void copy_decision(struct rs_replica *replica, struct rs_lane *lane)
{
    const struct rs_lane *first = &replica->group.lanes[0];
    const struct rs_membership *decided = &first->membership;
    if (!rs_leader_may_reconfigure(lane)) {
        return;
    }
    /* A replica that is removed gets no more of lane 0, and hears of it through a beacon. */
    bool is_next = decided->version == lane->membership.version + 1 && rs_lane_is_settled(first);
    if (replica->peers.outside_version > lane->membership.version ||
        (is_next ? !rs_has(decided->voters, replica->context.id)
                 : misses_decision(replica, lane))) {
        rs_leader_transfer(lane, rs_leader_best_successor(lane, UINT64_MAX));
    } else if (is_next) {
        rs_leader_reconfigure(lane, decided);
    }
}

void rs_reconfigure_step(struct rs_replica *replica)
{
    if (replica->group.lanes[0].role == RS_LEADER) {
        decide(replica);
    } else {
        replica->admin.offered.op = 0;
    }
    for (uint32_t i = 1; i < replica->group.count; i++) {
        copy_decision(replica, &replica->group.lanes[i]);
    }
}
