/* The origin's side of a membership change, a transfer or a forced recovery. The request is
 * repeated to the leader until its goal is seen to be reached, so no reply is needed. */
#include <stdio.h>
#include <string.h>

#include "core/delivery.h"
#include "core/leader.h"
#include "core/window.h"
#include "replica/state.h"

ringstar_code rs_replica_admin(struct rs_replica *replica, enum rs_admin_op op, uint32_t id,
                               const char *address, uint64_t timeout_ns,
                               const struct rs_ticket *ticket)
{
    struct rs_admin *admin = &replica->admin;
    if (replica->stopped || admin->op != 0) {
        return replica->stopped ? RINGSTAR_CLOSED : RINGSTAR_BUSY;
    }
    *admin = (struct rs_admin){.op = op,
                               .request = {.header = {.type = RS_MSG_ADMIN}, .op = op, .id = id},
                               .ticket = *ticket,
                               .deadline_ns = timeout_ns,
                               .move_ns = admin->move_ns,
                               .leaving_ns = admin->leaving_ns,
                               .offered = admin->offered};
    if (op == RS_ADMIN_ADD) {
        memcpy(admin->request.address, address, strnlen(address, RINGSTAR_MAX_ADDRESS - 1));
    }
    replica->context.changed = true;
    return RINGSTAR_OK;
}

void rs_admin_end(struct rs_replica *replica, ringstar_code code, const char *message)
{
    struct rs_admin *admin = &replica->admin;
    const struct rs_host *host = &replica->context.host;
    struct rs_ticket ticket = admin->ticket;
    if (admin->op == 0) {
        return;
    }
    if (code != RINGSTAR_OK && admin->op == RS_ADMIN_TRANSFER && admin->request.id == 0) {
        rs_admin_set_retired(replica, false);
    }
    admin->op = 0;
    host->finish(host->arg, &ticket, code != RINGSTAR_OK && admin->sent ? RINGSTAR_UNKNOWN : code,
                 message);
}

const char *rs_admin_check(const struct rs_membership *membership,
                           const struct rs_admin_request *request)
{
    bool member = rs_has(membership->all, request->id);
    uint64_t seated = membership->voters | membership->returning;
    switch (request->op) {
    case RS_ADMIN_ADD:
        if (member) {
            return "that id is a member already, at another address: remove it first";
        }
        return rs_count(membership->all) < RINGSTAR_MAX_MEMBERS
                   ? NULL
                   : "a cluster has at most 16 members: remove one first";
    case RS_ADMIN_PROMOTE:
        if (!member) {
            return "that id is not a member: add it first";
        }
        return rs_count(seated | rs_bit(request->id)) <= RINGSTAR_MAX_VOTERS
                   ? NULL
                   : "a cluster has at most 9 voters: remove one first";
    case RS_ADMIN_REMOVE:
        if (!member) {
            return "that id is not a member";
        }
        return membership->voters != rs_bit(request->id)
                   ? NULL
                   : "that is the only voter: add and promote another first";
    case RS_ADMIN_MOVE:
        return member ? NULL : "that id is not a member";
    case RS_ADMIN_TRANSFER:
        return rs_has(membership->voters, request->id) ? NULL : "only a voter can lead";
    default:
        return "the request is of an unknown kind";
    }
}

/* The lane that a transfer is about, or NULL if lanes have owners and the target has none. */
static const struct rs_lane *lane_to_transfer(const struct rs_replica *replica, uint32_t id)
{
    int32_t number = rs_replica_has_owners(replica)
                         ? rs_membership_lane(&replica->group.lanes[0].membership, id)
                         : 0;
    return number >= 0 && (uint32_t)number < replica->group.count ? &replica->group.lanes[number]
                                                                  : NULL;
}

static bool is_reached(const struct rs_replica *replica)
{
    const struct rs_admin *admin = &replica->admin;
    const struct rs_membership *membership = &replica->group.lanes[0].membership;
    uint32_t id = admin->request.id;
    const struct rs_member *member = rs_membership_find(membership, id);
    switch (admin->op) {
    case RS_ADMIN_ADD:
        return member != NULL && strcmp(member->address, admin->request.address) == 0;
    case RS_ADMIN_PROMOTE:
        return rs_has(membership->voters, id);
    case RS_ADMIN_REMOVE:
        return member == NULL && admin->sent;
    default:
        return lane_to_transfer(replica, id) != NULL &&
               lane_to_transfer(replica, id)->leader_id == id;
    }
}

void rs_admin_offer(struct rs_replica *replica, const struct rs_admin_request *request)
{
    struct rs_context *context = &replica->context;
    uint32_t leader_id = replica->group.lanes[0].leader_id;
    struct rs_admin_request *copy =
        leader_id == context->id ? &replica->admin.offered
                                 : rs_send(context, leader_id, request->header, sizeof *copy);
    if (copy != NULL) {
        *copy = *request;
    }
}

static void send_request(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_admin *admin = &replica->admin;
    const struct rs_lane *lane = &replica->group.lanes[0];
    if (admin->request.version != lane->membership.version) {
        admin->request.version = lane->membership.version;
        admin->resend_ns = 0;
    }
    if (lane->leader_id == 0 ||
        !rs_every(context, &admin->resend_ns, context->settings.heartbeat_ns)) {
        return;
    }
    admin->sent = true;
    rs_admin_offer(replica, &admin->request);
}

void rs_admin_set_retired(struct rs_replica *replica, bool retired)
{
    uint64_t self = rs_bit(replica->context.id);
    rs_preference_yield(replica, retired);
    if (rs_replica_has_owners(replica) && ((replica->peers.retired & self) != 0) != retired) {
        replica->peers.retired ^= self;
        replica->peers.told = 0;
        replica->context.changed = true;
    }
}

/* A removal that never came leaves this replica an owner like any other. */
void rs_admin_review(struct rs_replica *replica)
{
    if (replica->admin.leaving_ns != 0 && replica->context.now_ns >= replica->admin.leaving_ns) {
        replica->admin.leaving_ns = 0;
        rs_admin_set_retired(replica, false);
    }
}

static void pursue_change(struct rs_replica *replica)
{
    struct rs_admin *admin = &replica->admin;
    uint32_t self = replica->context.id;
    bool transfer = admin->op == RS_ADMIN_TRANSFER;
    if (admin->op == RS_ADMIN_REMOVE && admin->request.id == self && admin->sent &&
        replica->peers.outside_settled && replica->peers.outside_version > admin->request.version) {
        rs_admin_end(replica, RINGSTAR_OK, NULL);
        return;
    }
    admin->current |= replica->read_index.answered >= admin->round &&
                      rs_group_has_applied(&replica->group, replica->read_index.indexes);
    if (admin->current && admin->op == RS_ADMIN_BARRIER) {
        rs_admin_end(replica, RINGSTAR_OK, NULL);
        return;
    }
    if (!admin->current || !rs_group_is_settled(&replica->group)) {
        return;
    }
    if (transfer && admin->request.id == self) {
        rs_admin_set_retired(replica, false);
    }
    const char *problem = rs_admin_check(&replica->group.lanes[0].membership, &admin->request);
    if (problem == NULL && transfer && lane_to_transfer(replica, admin->request.id) == NULL) {
        problem = "under this protocol a lane is led by its owner, and that voter owns none";
    }
    if (is_reached(replica)) {
        rs_admin_end(replica, RINGSTAR_OK, NULL);
    } else if (problem != NULL) {
        rs_admin_end(replica, RINGSTAR_INVALID, problem);
    } else if (!transfer || !rs_replica_has_owners(replica)) {
        send_request(replica);
    }
}

static void pursue_hand_over(struct rs_replica *replica)
{
    struct rs_group *group = &replica->group;
    bool done = true;
    if (group->lanes[0].membership.voters == rs_bit(replica->context.id)) {
        rs_admin_end(replica, RINGSTAR_INVALID, "there is no other voter to hand over to");
        return;
    }
    rs_admin_set_retired(replica, true);
    for (uint32_t i = 0; i < group->count; i++) {
        struct rs_lane *lane = &group->lanes[i];
        if (lane->role == RS_LEADER) {
            rs_leader_transfer(lane, rs_leader_best_successor(lane, ~replica->peers.retired));
            replica->admin.sent |= lane->leader.successor != 0;
        }
        /* Its vote may be needed until the successor has won. */
        done &= lane->role != RS_LEADER && (lane->leader_id != 0 || !replica->admin.sent);
    }
    if (done) {
        rs_admin_end(replica, RINGSTAR_OK, NULL);
    }
}

static const char *check_recovery(const struct rs_replica *replica)
{
    const struct rs_membership *membership = &replica->group.lanes[0].membership;
    uint64_t seated = membership->voters | membership->returning | rs_bit(replica->context.id);
    if (!rs_founding_is_member(replica) || replica->pull.damaged ||
        replica->held > replica->group.lanes[0].log.last ||
        (replica->repair.active && !rs_group_has_entries(&replica->group)) ||
        rs_count(seated) > RINGSTAR_MAX_VOTERS) {
        return "this replica holds no state to recover from: use one that survived";
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (lane->leader_id != 0) {
            return "the cluster has a leader, so it needs no forced recovery";
        }
        /* A restart would rebuild another state than the one that the others are about to copy. */
        if (replica->context.rule.has_window && replica->context.settings.durable &&
            lane->applied.floor > rs_lane_end(lane) &&
            replica->context.tallies[RS_TALLY_EARLY] != 0) {
            return "this replica has run commands that its log lacks: restart it first";
        }
        if (!rs_log_fits(&lane->log, lane->log.last,
                         2 * sizeof(struct rs_entry) + sizeof *membership)) {
            return "the log is full: restart this replica with more log-bytes";
        }
    }
    return NULL;
}

static void pursue_recovery(struct rs_replica *replica)
{
    if (replica->admin.sent) {
        if (rs_group_is_settled(&replica->group)) {
            rs_admin_end(replica, RINGSTAR_OK, NULL);
        }
        return;
    }
    const char *problem = check_recovery(replica);
    if (problem != NULL) {
        rs_admin_end(replica, RINGSTAR_INVALID, problem);
        return;
    }
    if (!rs_delivery_may_leave(&replica->group.lanes[0], 0)) {
        return;
    }
    rs_pull_abort(replica);
    if (replica->repair.active) {
        rs_recovery_conclude(replica);
        return;
    }
    replica->admin.sent = true;
    rs_founding_recover(replica);
}

static void time_out(struct rs_replica *replica)
{
    static const char *const hints[] = {
        [RS_ADMIN_ADD] = "",
        [RS_ADMIN_PROMOTE] = "; a learner is promoted only once it runs and has caught up",
        [RS_ADMIN_REMOVE] = "; a voter is removed only if a majority of the others is connected",
        [RS_ADMIN_TRANSFER] = "; a successor must be connected and caught up",
        [RS_ADMIN_RECOVER] = "",
        [RS_ADMIN_BARRIER] = "",
    };
    char message[384];
    (void)snprintf(message, sizeof message, "%s%s", rs_health_cause(replica),
                   hints[replica->admin.op]);
    rs_admin_end(replica, RINGSTAR_UNAVAILABLE, message);
}

void rs_admin_step(struct rs_replica *replica)
{
    struct rs_admin *admin = &replica->admin;
    if (admin->op == 0) {
        return;
    }
    bool hand_over = admin->op == RS_ADMIN_TRANSFER && admin->request.id == 0;
    if (admin->round == 0) {
        admin->deadline_ns = rs_later(replica->context.now_ns, admin->deadline_ns);
        admin->round = rs_read_index_want(&replica->read_index);
    }
    if (rs_is_due(&replica->context, admin->deadline_ns)) {
        time_out(replica);
    } else if (!replica->journal.identity_synced) {
        return;
    } else if (admin->op == RS_ADMIN_RECOVER) {
        pursue_recovery(replica);
    } else if (hand_over) {
        pursue_hand_over(replica);
    } else {
        pursue_change(replica);
    }
}
