/* Gets proposals to a log: this replica's to the lane that takes them, and others' into its own. */
#include "core/window.h"
#include "replica/state.h"

bool rs_submit_add(struct rs_replica *replica, enum rs_entry_kind kind, const void *data,
                   size_t size, uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    bool waits = replica->order.row->has_lobby && rs_lobby_takes(replica, size);
    return rs_proposals_add(waits ? &replica->lobby.waiting : &replica->proposals, kind, data, size,
                            timeout_ns, ticket);
}

/* Sequence numbers start again with each boot and each admission, so the session names both. */
static void update_session(struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    struct rs_proposals *proposals = &replica->proposals;
    uint32_t id = replica->context.id;
    if (!rs_lane_is_settled(lane) || !rs_has(lane->trusted, id)) {
        return;
    }
    uint64_t joined = rs_membership_find(&lane->membership, id)->joined;
    uint64_t session = joined << 32 | replica->journal.boots;
    if (session != proposals->session) {
        rs_proposals_abandon(proposals, RS_NEVER, "this replica was removed and admitted again");
        proposals->session = session;
        rs_admin_set_retired(replica, false);
    }
}

static bool takes_values(const struct rs_replica *replica, const struct rs_lane *lane)
{
    return lane->leader_id != 0 && (!rs_replica_has_owners(replica) ||
                                    lane->leader_id == lane->membership.owners[lane->number]);
}

/* A replica without a lane of its own forwards to an owner that is at work. */
static uint32_t choose_home(const struct rs_replica *replica)
{
    const struct rs_group *group = &replica->group;
    int32_t own = rs_membership_lane(&group->lanes[0].membership, replica->context.id);
    if (own >= 0 && (uint32_t)own < group->count &&
        !rs_has(rs_replica_retired(replica), replica->context.id)) {
        return (uint32_t)own;
    }
    for (uint32_t step = 0; step < group->count; step++) {
        const struct rs_lane *lane = &group->lanes[(replica->home + step) % group->count];
        if (takes_values(replica, lane)) {
            return lane->number;
        }
    }
    return replica->home;
}

bool rs_submit_has_taker(const struct rs_replica *replica)
{
    return takes_values(replica, &replica->group.lanes[replica->home]);
}

bool rs_submit_holds_back(const struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[replica->home];
    return lane->role != RS_LEADER &&
           (lane->follower.lagging || lane->follower.behind || replica->pull.phase != RS_PULL_IDLE);
}

void rs_submit_review(struct rs_replica *replica)
{
    uint32_t home = choose_home(replica);
    if (home != replica->home) {
        replica->home = home;
        replica->move_ns = replica->context.now_ns + replica->context.settings.failure_timeout_ns;
    }
    update_session(replica);
}

const char *rs_submit_receive(struct rs_replica *replica, struct rs_lane *lane, uint32_t peer,
                              const struct rs_header *header, size_t size)
{
    if (lane->role != RS_LEADER || lane->number != replica->home ||
        (replica->order.row->logs_once && header->stream != (uint32_t)lane->term)) {
        return NULL;
    }
    struct rs_entries values = rs_entries_at(header + 1, size - sizeof *header);
    return rs_intake_receive(&replica->intake, lane, peer, values);
}

/* Those that went to another lane have a failure timeout to end there. The rest wait for that. */
static bool is_at_home(struct rs_replica *replica)
{
    struct rs_proposals *proposals = &replica->proposals;
    if (proposals->lane == replica->home || rs_proposals_may_change_lane(proposals)) {
        return true;
    }
    if (!rs_is_due(&replica->context, replica->move_ns)) {
        return false;
    }
    rs_proposals_abandon(proposals, RS_NEVER, "the owner of the lane that it went to is gone");
    return true;
}

/* Where nothing drops a duplicate from the log, proposals that went to earlier leaders must have
 * met their fate first. Whichever has not run by the opening never will. */
static bool knows_fates(struct rs_replica *replica, const struct rs_lane *lane)
{
    if (replica->order.row->logs_once && replica->cleared_term != lane->term) {
        if (!rs_proposals_may_change_lane(&replica->proposals) &&
            lane->applied.index < rs_lane_opening(lane)) {
            return false;
        }
        replica->cleared_term = lane->term;
    }
    return true;
}

void rs_submit_step(struct rs_replica *replica)
{
    struct rs_lane *lane = &replica->group.lanes[replica->home];
    struct rs_proposals *own =
        is_at_home(replica) && knows_fates(replica, lane) ? &replica->proposals : NULL;
    if (own != NULL) {
        rs_proposals_follow(own, lane);
    }
    bool has_waiting = !rs_lobby_is_empty(&replica->lobby);
    if (has_waiting) {
        rs_lobby_sort(replica);
    }
    if (lane->role == RS_LEADER) {
        rs_order_admit(&replica->order, &replica->intake, lane, own);
    } else if (own != NULL && takes_values(replica, lane) && !rs_submit_holds_back(replica)) {
        rs_proposals_forward(own);
    } else {
        return;
    }
    if (has_waiting && own != NULL) {
        rs_lobby_advance(replica, lane);
    }
}
