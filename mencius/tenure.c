/* What the leader of a lane does: an owner reserves rounds and skips them, and anyone else fills
 * the lane ahead and hands it back. */
#include "mencius/mencius.h"

#include "core/leader.h"

static bool append_mark(struct rs_lane *lane, struct rs_tenure *tenure, uint64_t close,
                        uint64_t reserve)
{
    struct rs_entry header = {.kind = RS_ENTRY_MARK, .round = close, .size = sizeof reserve};
    if (rs_leader_append(lane, &header, &reserve) == NULL) {
        return false;
    }
    tenure->mark_index = lane->log.last;
    tenure->mark_round = reserve;
    return true;
}

/* The highest round that any leader of the lane can have used or skipped. A leader's log has every
 * committed reservation, so this holds for an owner that lost its memory and for
 * a successor too. */
static uint64_t tail_mark(const struct rs_lane *lane)
{
    uint64_t tail = lane->applied.reserved;
    for (uint64_t index = lane->applied.index + 1; index <= lane->log.last; index++) {
        const struct rs_entry *entry = rs_log_at(&lane->log, index);
        if (entry->kind == RS_ENTRY_MARK) {
            tail = rs_max(tail, *(const uint64_t *)(entry + 1));
        }
    }
    return tail;
}

static void own(struct rs_mencius *mencius, struct rs_lane *lane, struct rs_tenure *tenure,
                uint64_t retired)
{
    bool has_room = true;
    uint64_t step = lane->context->settings.reserve_rounds;
    if (tenure->mark_index == 0) {
        uint64_t tail = tail_mark(lane);
        tenure->rounds.last = tail;
        has_room = append_mark(lane, tenure, tail, rs_max(tail, mencius->horizon) + step);
    } else if (lane->commit >= tenure->mark_index) {
        uint64_t needed = rs_max(tenure->rounds.last, mencius->horizon);
        tenure->rounds.limit = tenure->mark_round;
        if (needed + step / 2 > tenure->mark_round) {
            has_room = append_mark(lane, tenure, 0, needed + step);
        }
    }
    /* Every lane now waits for a mark, and this replica may need them to move before it has room.
     */
    if (!has_room && mencius->horizon > tenure->rounds.limit) {
        rs_leader_transfer(lane, rs_leader_best_successor(lane, ~retired));
    }
}

static void stand_in(struct rs_mencius *mencius, struct rs_lane *lane, struct rs_tenure *tenure,
                     uint32_t heir)
{
    struct rs_context *context = lane->context;
    uint64_t step = context->settings.reserve_rounds;
    uint64_t ahead = mencius->horizon + step;
    if (lane->commit >= tenure->mark_index && mencius->horizon + step / 2 >= tenure->mark_round &&
        append_mark(lane, tenure, ahead, ahead)) {
        context->tallies[RS_TALLY_LANE_FILLED]++;
    }
    if (heir != 0 && rs_leader_best_successor(lane, rs_bit(heir)) != 0 &&
        rs_lane_is_established(lane) && rs_is_due(context, tenure->hand_back_ns)) {
        /* An owner that cannot win would otherwise be handed the lane without a pause. */
        tenure->hand_back_ns = context->now_ns + 2 * context->settings.failure_timeout_ns;
        rs_leader_transfer(lane, heir);
    }
}

void rs_mencius_lead(void *state, uint64_t retired)
{
    struct rs_mencius *mencius = state;
    struct rs_group *group = mencius->group;
    for (uint32_t i = 0; i < group->count; i++) {
        struct rs_lane *lane = &group->lanes[i];
        struct rs_tenure *tenure = &mencius->tenures[i];
        if (lane->role != RS_LEADER) {
            continue;
        }
        uint32_t owner = lane->membership.owners[i];
        bool owning = owner == group->context->id;
        if (tenure->term != lane->term || tenure->owning != owning) {
            *tenure = (struct rs_tenure){
                .term = lane->term, .owning = owning, .hand_back_ns = tenure->hand_back_ns};
        }
        if (owning) {
            own(mencius, lane, tenure, retired);
        } else {
            uint64_t heirs = group->lanes[0].membership.voters & ~retired;
            stand_in(mencius, lane, tenure, rs_has(heirs, owner) ? owner : 0);
        }
    }
    rs_mencius_skip(mencius);
}

static bool is_open(const struct rs_mencius *mencius, const struct rs_lane *lane)
{
    const struct rs_tenure *tenure = &mencius->tenures[lane->number];
    return lane->role == RS_LEADER && tenure->term == lane->term && tenure->rounds.limit != 0;
}

void rs_mencius_admit(void *state, struct rs_intake *intake, struct rs_lane *lane,
                      struct rs_proposals *own)
{
    struct rs_mencius *mencius = state;
    if (is_open(mencius, lane)) {
        rs_intake_drain(intake, lane, own, &mencius->tenures[lane->number].rounds);
    }
}

static bool skip_lane(struct rs_mencius *mencius, const struct rs_lane *lane)
{
    const struct rs_context *context = lane->context;
    struct rs_tenure *tenure = &mencius->tenures[lane->number];
    const struct rs_skip *known = &mencius->skips[lane->number];
    const struct rs_entry *last =
        rs_log_is_empty(&lane->log) ? NULL : rs_log_at(&lane->log, lane->log.last);
    if (known->index != lane->log.last && last != NULL && rs_entry_is_value(last)) {
        mencius->horizon = rs_max(mencius->horizon, last->round);
        tenure->proposed_ns = context->now_ns;
    }
    /* An idle owner skips well ahead, so that the commands of others need no word from it. */
    bool idle = context->now_ns >= tenure->proposed_ns + context->settings.heartbeat_ns;
    uint64_t ahead = idle ? context->settings.idle_rounds : 0;
    if (tenure->rounds.last < mencius->horizon + ahead / 2) {
        tenure->rounds.last = rs_min(mencius->horizon + ahead, tenure->rounds.limit);
    }
    struct rs_skip skip = {
        .header = {.type = RS_MSG_SKIP, .lane = lane->number, .flags = idle ? RS_SKIP_IDLE : 0},
        .term = lane->term,
        .index = lane->log.last,
        .round = tenure->rounds.last,
        .horizon = mencius->horizon,
    };
    if (skip.term == known->term && skip.index == known->index && skip.round == known->round &&
        skip.header.flags == known->header.flags) {
        return false;
    }
    if (!rs_mencius_receive(mencius, &skip.header)) {
        return false;
    }
    tenure->told = 0;
    return true;
}

bool rs_mencius_skip(void *state)
{
    struct rs_mencius *mencius = state;
    bool skipped = false;
    for (uint32_t i = 0; i < mencius->group->count; i++) {
        const struct rs_lane *lane = &mencius->group->lanes[i];
        skipped |= is_open(mencius, lane) && skip_lane(mencius, lane);
    }
    return skipped;
}

void rs_mencius_send(void *state)
{
    struct rs_mencius *mencius = state;
    struct rs_context *context = mencius->group->context;
    for (uint32_t i = 0; i < mencius->group->count; i++) {
        const struct rs_lane *lane = &mencius->group->lanes[i];
        struct rs_tenure *tenure = &mencius->tenures[i];
        if (!is_open(mencius, lane)) {
            continue;
        }
        if (rs_every(context, &tenure->repeat_ns, context->settings.failure_timeout_ns)) {
            tenure->told = 0;
        }
        struct rs_skip skip = mencius->skips[i];
        skip.horizon = mencius->horizon;
        for (uint64_t rest = rs_lane_audience(lane) & ~tenure->told; rest != 0;) {
            struct rs_skip *message = rs_send(context, rs_pop(&rest), skip.header, sizeof skip);
            if (message != NULL) {
                *message = skip;
            }
        }
        tenure->told |= rs_lane_audience(lane);
    }
}

void rs_mencius_peer_up(void *state, uint32_t peer)
{
    struct rs_mencius *mencius = state;
    for (uint32_t i = 0; i < RS_MAX_LANES; i++) {
        mencius->tenures[i].told &= ~rs_bit(peer);
    }
}

uint64_t rs_mencius_busy_owners(const void *state)
{
    const struct rs_mencius *mencius = state;
    uint64_t owners = 0;
    for (uint32_t i = 0; i < mencius->group->count; i++) {
        if (!(mencius->skips[i].header.flags & RS_SKIP_IDLE)) {
            owners |= rs_bit(mencius->group->lanes[i].leader_id);
        }
    }
    return owners;
}
