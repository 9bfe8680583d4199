/* Sends overtakers ahead of a large entry, takes and acks them, and finds which are committed. */
#include "core/leader.h"
#include "parallel/parallel.h"

/* ---- The leader ---- */

/* A window counts only on top of a log that has this term's ballot and membership. */
static uint64_t holds_through(const struct rs_parallel *parallel, const struct rs_lane *lane,
                              uint32_t id)
{
    uint64_t match = rs_leader_match(lane, id);
    if (match < rs_window_start(lane)) {
        return 0;
    }
    return id == lane->context->id ? rs_window_synced(lane)
                                   : rs_max(match, parallel->roads[id].held);
}

void rs_parallel_tick(void *state)
{
    struct rs_parallel *parallel = state;
    struct rs_lane *lane = rs_parallel_lane(parallel);
    if (!rs_lane_is_established(lane) ||
        parallel->last_overtaker <= rs_max(lane->commit, lane->commit_ahead)) {
        return;
    }
    uint64_t indexes[RS_IDS];
    for (uint64_t rest = lane->membership.voters; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        indexes[id] = holds_through(parallel, lane, id);
    }
    uint64_t index = rs_majority_value(lane->membership.voters, indexes);
    index = rs_min(index, parallel->last_overtaker);
    if (index > rs_max(lane->commit, lane->commit_ahead)) {
        lane->commit_ahead = index;
        lane->context->tallies[RS_TALLY_COMMITTED_AHEAD]++;
    }
}

static bool send_ahead(struct rs_lane *lane, uint32_t peer, struct rs_side_road *road,
                       uint64_t prev, uint64_t through)
{
    size_t size = rs_window_outline(lane, prev, through, NULL);
    struct rs_ahead *ahead = rs_send(lane->context, peer, (struct rs_header){.type = RS_MSG_AHEAD},
                                     sizeof *ahead + size);
    if (ahead != NULL) {
        ahead->term = lane->term;
        ahead->prev = prev;
        ahead->commit = road->sent_commit = lane->commit_ahead;
        rs_window_outline(lane, prev, through, ahead + 1);
    }
    return ahead != NULL;
}

/* The last index of a run whose outline is about a chunk. */
static uint64_t run_after(const struct rs_lane *lane, uint64_t prev, uint64_t last)
{
    for (size_t size = 0; prev < last && size < lane->context->settings.chunk_bytes / 2; prev++) {
        size += rs_window_outline(lane, prev, prev + 1, NULL);
    }
    return prev;
}

static void overtake(struct rs_parallel *parallel, struct rs_lane *lane, uint32_t peer)
{
    struct rs_side_road *road = &parallel->roads[peer];
    const struct rs_progress *progress = &lane->leader.progress[peer];
    if (road->refused || rs_min(progress->match, progress->next - 1) < rs_window_start(lane) ||
        rs_log_bytes(&lane->log, progress->next - 1, lane->log.last) > lane->window.limit) {
        return;
    }
    uint64_t prev = rs_max(road->sent, progress->next - 1);
    while (prev < parallel->last_overtaker && rs_may_send_bulk(lane->context, peer)) {
        uint64_t through = run_after(lane, prev, parallel->last_overtaker);
        if (!send_ahead(lane, peer, road, prev, through)) {
            return;
        }
        road->sent = prev = through;
    }
}

static void lead(struct rs_parallel *parallel, struct rs_lane *lane, uint32_t peer)
{
    struct rs_side_road *road = &parallel->roads[peer];
    bool parting = rs_parts_are_due(lane, peer, road);
    if (parting) {
        overtake(parallel, lane, peer);
    }
    /* Only a follower with commands of its own gains by running them before it must. */
    uint64_t told = rs_max(road->sent_commit, lane->commit);
    if (lane->commit_ahead > told && lane->leader.progress[peer].own > told) {
        send_ahead(lane, peer, road, 0, 0);
    }
    if (parting) {
        rs_parts_send(lane, peer, road);
    }
}

static const char *take_ack(struct rs_parallel *parallel, const struct rs_lane *lane, uint32_t peer,
                            const struct rs_ahead *ack)
{
    struct rs_side_road *road = &parallel->roads[peer];
    if (lane->role != RS_LEADER || ack->term != lane->term) {
        return NULL;
    }
    if (ack->prev > lane->log.last) {
        return "it acks what was never sent";
    }
    road->held = rs_max(road->held, ack->prev);
    road->refused |= ack->header.flags & RS_AHEAD_REFUSED;
    return NULL;
}

/* ---- A follower ---- */

/* Whether all of its log is its leader's, and reaches the opening. */
static bool is_in_step(const struct rs_lane *lane)
{
    return rs_lane_ballot(lane) == lane->term && lane->log.last >= rs_lane_opening(lane);
}

static const char *take_ahead(struct rs_parallel *parallel, struct rs_lane *lane, uint32_t peer,
                              const struct rs_ahead *ahead, size_t size)
{
    struct rs_entries entries = rs_entries_at(ahead + 1, size - sizeof *ahead);
    const char *problem = rs_window_check(entries, ahead->term);
    if (problem != NULL || ahead->term != lane->term || peer != lane->leader_id) {
        return problem;
    }
    lane->commit_ahead = rs_max(lane->commit_ahead, ahead->commit);
    parallel->refuses |=
        lane->frozen || !is_in_step(lane) || !rs_window_take(lane, ahead->prev, entries);
    return NULL;
}

static void follow(struct rs_parallel *parallel, struct rs_lane *lane)
{
    uint64_t held = is_in_step(lane) ? rs_window_synced(lane) : 0;
    if (!parallel->refuses && held <= rs_max(parallel->acked, rs_lane_synced(lane))) {
        return;
    }
    struct rs_header header = {.type = RS_MSG_AHEAD_ACK,
                               .flags = parallel->refuses ? RS_AHEAD_REFUSED : 0};
    struct rs_ahead *ack = rs_send(lane->context, lane->leader_id, header, sizeof *ack);
    if (ack != NULL) {
        *ack = (struct rs_ahead){.header = header, .term = lane->term, .prev = held};
        parallel->acked = held;
        parallel->refuses = false;
    }
}

/* ---- Both ---- */

void rs_parallel_send(void *state)
{
    struct rs_parallel *parallel = state;
    struct rs_lane *lane = rs_parallel_lane(parallel);
    if (!lane->stored.vote_synced || lane->leader_id == 0) {
        return;
    }
    if (lane->role != RS_LEADER) {
        follow(parallel, lane);
        return;
    }
    for (uint64_t rest = rs_lane_audience(lane); rest != 0;) {
        lead(parallel, lane, rs_pop(&rest));
    }
}

const char *rs_parallel_receive(void *state, uint32_t peer, const struct rs_header *message,
                                size_t size)
{
    struct rs_parallel *parallel = state;
    struct rs_lane *lane = rs_parallel_lane(parallel);
    const void *body = message;
    switch (message->type) {
    case RS_MSG_PART:
        return rs_parts_receive(lane, peer, body, size);
    case RS_MSG_AHEAD:
        return take_ahead(parallel, lane, peer, body, size);
    case RS_MSG_AHEAD_ACK:
        return take_ack(parallel, lane, peer, body);
    default:
        return NULL;
    }
}

/* The peer may be another incarnation, whose window is empty. If not, it says so again. */
void rs_parallel_peer_up(void *state, uint32_t peer)
{
    struct rs_parallel *parallel = state;
    parallel->roads[peer] = (struct rs_side_road){0};
    parallel->acked = 0;
}
