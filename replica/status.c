/* What a replica tells its host: events, the addresses to dial, and its status. */
#include <stdio.h>
#include <string.h>

#include "replica/state.h"

bool rs_replica_has_requests(const struct rs_replica *replica)
{
    return !rs_log_is_empty(&replica->proposals.queue) || !rs_lobby_is_empty(&replica->lobby) ||
           replica->reads.count != 0;
}

bool rs_replica_may_nap(const struct rs_replica *replica)
{
    return replica->group.lanes[0].follower.promise.to != 0 && !rs_replica_has_requests(replica);
}

bool rs_replica_is_busy(const struct rs_replica *replica)
{
    bool busy = rs_replica_has_requests(replica);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        busy |= replica->group.lanes[i].applied.index != replica->group.lanes[i].log.last;
    }
    return busy;
}

uint64_t rs_status_commit(const struct rs_replica *replica)
{
    uint64_t commit = 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        commit += replica->group.lanes[i].commit;
    }
    return commit;
}

static void announce_leader(struct rs_replica *replica, const struct rs_lane *lane)
{
    struct rs_context *context = &replica->context;
    char of_lane[16] = "";
    if (rs_replica_has_owners(replica)) {
        (void)snprintf(of_lane, sizeof of_lane, " of lane %u", lane->number);
    }
    if (lane->leader_id == 0) {
        rs_say(context, RINGSTAR_LOG_INFO, "no leader%s is known", of_lane);
    } else {
        rs_say(context, RINGSTAR_LOG_INFO, "replica %u is the leader%s in term %llu",
               lane->leader_id, of_lane, (unsigned long long)lane->term);
    }
    context->host.event(context->host.arg, RINGSTAR_EVENT_LEADER);
}

static const char *address_in(const struct rs_membership *membership, uint32_t id)
{
    const struct rs_member *member = rs_membership_find(membership, id);
    return member != NULL ? member->address : "";
}

/* A member that is leaving is needed until every lane has let it go. */
static void announce_addresses(struct rs_replica *replica)
{
    const struct rs_host *host = &replica->context.host;
    struct rs_membership *dialled = &replica->announced.dialled;
    const struct rs_lane *lane = &replica->group.lanes[0];
    /* After a restart too. */
    bool catches_up = dialled->version == 0 && !rs_lane_is_settled(lane);
    const struct rs_membership *membership =
        catches_up ? &lane->applied.membership : &lane->membership;
    replica->context.changed |= catches_up;
    if ((membership->version == dialled->version && membership->all == dialled->all) ||
        ((dialled->all & ~membership->all) != 0 && (membership->all & ~dialled->all) == 0 &&
         !rs_group_is_settled(&replica->group))) {
        return;
    }
    uint64_t ids = (membership->all | dialled->all) & ~rs_bit(replica->context.id);
    while (ids != 0) {
        uint32_t id = rs_pop(&ids);
        const char *address = address_in(membership, id);
        if (strcmp(address, address_in(dialled, id)) != 0) {
            bool founding = strcmp(address, address_in(&replica->founding.founders, id)) == 0;
            host->dial(host->arg, id, rs_has(membership->all, id) ? address : NULL, founding);
        }
    }
    *dialled = *membership;
}

void rs_status_announce(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_announced *announced = &replica->announced;
    const struct rs_membership *applied = &replica->group.lanes[0].applied.membership;
    announce_addresses(replica);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (announced->leaders[i] != lane->leader_id) {
            announced->leaders[i] = lane->leader_id;
            announce_leader(replica, lane);
        }
    }
    if (announced->applied_version != applied->version) {
        announced->applied_version = applied->version;
        rs_say(context, RINGSTAR_LOG_INFO, "membership %u: %u voting, %u learning",
               applied->version, rs_count(applied->voters),
               rs_count(applied->all & ~applied->voters));
        context->host.event(context->host.arg, RINGSTAR_EVENT_MEMBERS);
    }
    if (announced->machine_version != context->versions.machine) {
        announced->machine_version = context->versions.machine;
        context->host.event(context->host.arg, RINGSTAR_EVENT_VERSION);
    }
}

static ringstar_role role_of(const struct rs_replica *replica, uint32_t lanes_led)
{
    if (!rs_founding_is_member(replica)) {
        return RINGSTAR_ROLE_JOINING;
    }
    if (lanes_led != 0) {
        return RINGSTAR_ROLE_LEADER;
    }
    /* It counts as a voter once its promotion cannot be undone. */
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (!rs_has(rs_lane_voters(lane) & lane->applied.membership.voters, replica->context.id) ||
            rs_membership_find(&lane->applied.membership, replica->context.id)->incarnation !=
                replica->options.incarnation) {
            return RINGSTAR_ROLE_LEARNER;
        }
    }
    return replica->group.lanes[replica->home].role == RS_FOLLOWER ? RINGSTAR_ROLE_FOLLOWER
                                                                   : RINGSTAR_ROLE_CANDIDATE;
}

void rs_replica_status(const struct rs_replica *replica, ringstar_status *status)
{
    const struct rs_context *context = &replica->context;
    const struct rs_group *group = &replica->group;
    status->id = context->id;
    status->leader = group->lanes[replica->home].leader_id;
    status->term = group->lanes[replica->home].term;
    status->members = rs_count(group->lanes[0].membership.all);
    status->lanes_led = 0;
    status->last_index = 0;
    status->applied_index = 0;
    for (uint32_t i = 0; i < group->count; i++) {
        status->lanes_led += group->lanes[i].role == RS_LEADER;
        status->last_index += group->lanes[i].log.last;
        status->applied_index += group->lanes[i].applied.index;
    }
    status->commit_index = rs_status_commit(replica);
    status->role = role_of(replica, status->lanes_led);
    status->holds_lease = rs_policy_favours(&replica->policy, context->id);
    rs_health_explain(replica, status->problem, sizeof status->problem);
    status->wire_version = context->versions.wire;
    status->machine_version = context->versions.machine;
    status->messages_relayed = context->tallies[RS_TALLY_RELAYED];
    status->commands_applied = context->tallies[RS_TALLY_COMMAND];
    status->reads_by_lease = context->tallies[RS_TALLY_READ_BY_LEASE];
    status->reads_by_index = context->tallies[RS_TALLY_READ_BY_INDEX];
    status->reads_routed = context->tallies[RS_TALLY_READ_ROUTED];
    status->reads_by_log = context->tallies[RS_TALLY_READ_BY_LOG];
    status->commits_by_ack = context->tallies[RS_TALLY_BY_ACK];
    status->commits_by_delivery = context->tallies[RS_TALLY_BY_DELIVERY];
    status->elections = context->tallies[RS_TALLY_ELECTION];
    status->snapshots_sent = context->tallies[RS_TALLY_SNAPSHOT_SENT];
    status->snapshots_installed = context->tallies[RS_TALLY_SNAPSHOT_INSTALLED];
}

void rs_replica_contents(const struct rs_replica *replica, ringstar_contents *contents)
{
    const struct rs_lane *first = &replica->group.lanes[0];
    contents->founded_at_ns = replica->founding.founded_at_ns;
    contents->machine_version = replica->context.versions.machine;
    contents->id = replica->context.id;
    contents->members = first->membership.all;
    contents->voters = first->membership.voters;
    contents->term = first->term;
    contents->commit_index = rs_status_commit(replica);
    contents->last_index = 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        contents->last_index += replica->group.lanes[i].log.last;
    }
}

static uint64_t lag_of(const struct rs_replica *replica, uint32_t id)
{
    uint64_t commit = rs_status_commit(replica);
    if (id == replica->context.id) {
        return 0;
    }
    return rs_has(replica->context.connected, id)
               ? replica->peers.lags[id]
               : commit - rs_min(commit, replica->peers.beacons[id].held);
}

bool rs_replica_member(const struct rs_replica *replica, uint32_t nth, ringstar_member *member)
{
    const struct rs_context *context = &replica->context;
    const struct rs_membership *membership = &replica->group.lanes[0].membership;
    uint64_t rest = membership->all;
    if (nth >= rs_count(rest)) {
        return false;
    }
    for (uint32_t i = 0; i < nth; i++) {
        rs_pop(&rest);
    }
    uint32_t id = rs_lowest(rest);
    bool self = id == context->id;
    member->id = id;
    member->lane = rs_replica_has_owners(replica) ? rs_membership_lane(membership, id) : -1;
    member->voter = rs_has(membership->voters, id);
    member->leader = false;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        member->leader |= replica->group.lanes[i].leader_id == id;
    }
    member->connected = self || rs_has(context->connected, id);
    member->holds_lease = rs_policy_favours(&replica->policy, id);
    member->lag = lag_of(replica, id);
    member->via = rs_relay_via(&replica->relay, id);
    memcpy(member->release, replica->peers.greetings[id].release, sizeof member->release);
    memcpy(member->address, membership->members[nth].address, sizeof member->address);
    return true;
}
