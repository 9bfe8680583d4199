/* Turns committed entries into calls on the state machine, each request once. */
#include "core/leader.h"
#include "core/sessions.h"
#include "core/window.h"
#include "replica/state.h"

bool rs_apply_may_use_state(struct rs_replica *replica)
{
    const struct rs_host *host = &replica->context.host;
    return !replica->pull.damaged && !replica->journal.install && !host->machine_busy(host->arg);
}

bool rs_apply_may_show_state(struct rs_replica *replica)
{
    return replica->group.lanes[0].applied.index >= replica->held &&
           rs_apply_may_use_state(replica);
}

static bool may_call(struct rs_replica *replica)
{
    return rs_apply_may_use_state(replica) && !rs_machine_is_full(&replica->context, RS_FROM_LOG);
}

static bool is_new(const struct rs_replica *replica, const struct rs_lane *lane,
                   const struct rs_entry *value)
{
    return replica->order.row->logs_once ||
           rs_session_admits(&lane->applied.sessions[value->origin], value);
}

static void note_value(struct rs_lane *lane, const struct rs_entry *value)
{
    rs_session_raise(&lane->applied.sessions[value->origin],
                     (struct rs_session){value->session, value->sequence});
}

/* Notes a value in its origin's session, and returns whether it counts. */
static bool count_once(struct rs_replica *replica, struct rs_lane *lane,
                       const struct rs_entry *value)
{
    bool counts = is_new(replica, lane, value);
    if (counts) {
        note_value(lane, value);
    } else {
        replica->context.tallies[RS_TALLY_DUPLICATE]++;
    }
    return counts;
}

/* Whether the next entry of a lane calls the state machine. */
static bool is_call(const struct rs_replica *replica, const struct rs_lane *lane,
                    const struct rs_entry *entry)
{
    return rs_entry_is_call(entry) && !rs_order_is_void(&replica->order, lane, entry) &&
           is_new(replica, lane, entry);
}

static void consume(struct rs_replica *replica, struct rs_lane *lane, const struct rs_entry *entry)
{
    if (rs_order_consume(&replica->order, lane, entry) && rs_entry_is_value(entry)) {
        count_once(replica, lane, entry);
    }
    rs_lane_advance(lane, entry);
}

/* Moves past entries that call nothing, and returns the next that does, up to `limit`. */
static const struct rs_entry *next_call(struct rs_replica *replica, struct rs_lane *lane,
                                        uint64_t limit)
{
    while (lane->applied.index < limit) {
        const struct rs_entry *entry = rs_log_at(&lane->log, lane->applied.index + 1);
        if (is_call(replica, lane, entry)) {
            return entry;
        }
        consume(replica, lane, entry);
    }
    return NULL;
}

static void pass_over(struct rs_replica *replica, const struct rs_ticket *ticket)
{
    const struct rs_host *host = &replica->context.host;
    replica->context.tallies[RS_TALLY_PASSED_OVER]++;
    if (ticket != NULL) {
        rs_held_refute(replica);
        host->finish(host->arg, ticket, RINGSTAR_UNKNOWN,
                     "this replica's state is not its cluster's");
    }
}

static void call_machine(struct rs_replica *replica, const struct rs_lane *lane,
                         const struct rs_entry *entry, uint64_t index)
{
    struct rs_context *context = &replica->context;
    bool is_query = entry->kind == RS_ENTRY_QUERY;
    struct rs_ticket ticket;
    ringstar_call call = {
        .data = entry + 1,
        .size = entry->size,
        .position = rs_order_position(&replica->order, &replica->group, lane, entry, index),
        .founded_at_ns = replica->founding.founded_at_ns,
        .local = rs_proposals_claim(&replica->proposals, entry, &ticket),
    };
    if (entry->kind == RS_ENTRY_CLIENT && !rs_reception_apply(replica, &call, &ticket)) {
        return;
    }
    if (call.position <= replica->held) {
        pass_over(replica, call.local ? &ticket : NULL);
    } else if (call.local || !is_query) {
        context->tallies[is_query ? RS_TALLY_READ_BY_LOG : RS_TALLY_COMMAND]++;
        context->host.execute(context->host.arg, &call, is_query, call.local ? &ticket : NULL);
    }
}

/* The entry is one that next_call() has returned. */
static void run(struct rs_replica *replica, struct rs_lane *lane, const struct rs_entry *entry)
{
    if (rs_order_consume(&replica->order, lane, entry)) {
        note_value(lane, entry);
    }
    rs_lane_advance(lane, entry);
    lane->applied.called = lane->applied.index;
    lane->applied.called_term = entry->term;
    call_machine(replica, lane, entry, lane->applied.index);
}

/* Runs what the ordering lets pass entries that are not committed, or not here. Returns whether it
 * stopped for the step's budget. */
static bool run_ahead(struct rs_replica *replica)
{
    const struct rs_order *order = &replica->order;
    struct rs_lane *lane = &replica->group.lanes[0];
    for (size_t calls = 1; may_call(replica); calls++) {
        uint64_t index = order->row->run_ahead(order->state);
        if (index == 0) {
            break;
        }
        const struct rs_entry *entry = rs_lane_at(lane, index);
        if (count_once(replica, lane, entry) && rs_entry_is_call(entry)) {
            call_machine(replica, lane, entry, index);
        }
        if (rs_is_spent(&replica->context, calls, RS_STEP_CALLS)) {
            return true;
        }
    }
    return false;
}

/* How many calls one step should make. Completions often propose anew, and a step that ends early
 * sends those, so that the peers work while this replica applies the rest. On disk that would only
 * split a group commit, and with a follower far behind it would push that one off the log. */
static size_t share_of_a_step(const struct rs_replica *replica)
{
    if (replica->context.settings.durable) {
        return RS_STEP_CALLS;
    }
    uint64_t backlog = 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (lane->role == RS_LEADER && rs_leader_has_straggler(lane)) {
            return RS_STEP_CALLS;
        }
        backlog += lane->log.last - lane->applied.index;
    }
    return rs_min(RS_STEP_CALLS, rs_max(replica->context.settings.step_calls, backlog / 4));
}

/* Returns whether it stopped for the step's budget. */
RS_HOT static bool apply_through(struct rs_replica *replica, const uint64_t *limits, bool replay)
{
    struct rs_group *group = &replica->group;
    const struct rs_entry *heads[RS_MAX_LANES] = {0};
    for (uint32_t i = 0; i < group->count; i++) {
        heads[i] = next_call(replica, &group->lanes[i], limits[i]);
    }
    size_t share = replay ? 0 : share_of_a_step(replica);
    for (size_t calls = 1;; calls++) {
        int32_t number = rs_order_pick(&replica->order, heads, replay);
        if (number < 0) {
            return false;
        }
        run(replica, &group->lanes[number], heads[number]);
        heads[number] = next_call(replica, &group->lanes[number], limits[number]);
        if (!replay && (rs_is_spent(&replica->context, calls, share) ||
                        rs_machine_is_full(&replica->context, RS_FROM_LOG))) {
            replica->context.tallies[RS_TALLY_STEP_SPLIT]++;
            return true;
        }
    }
}

void rs_apply_step(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    uint64_t commits[RS_MAX_LANES] = {0};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        commits[i] = replica->group.lanes[i].commit;
    }
    /* A state on disk stays within the log, so that a forced recovery finds all that it holds. */
    if (context->settings.persists && !replica->repair.active) {
        commits[0] = rs_min(commits[0], replica->group.lanes[0].stored.synced);
    }
    /* These go first: each is small, and the next in order may be large. */
    const struct rs_lane *first = &replica->group.lanes[0];
    bool overtakes = first->commit_ahead > first->commit && !context->settings.persists;
    if (overtakes && run_ahead(replica)) {
        rs_wake_at(context, context->now_ns);
    }
    if (rs_group_has_applied(&replica->group, commits) || !may_call(replica)) {
        return;
    }
    bool more = apply_through(replica, commits, false);
    /* What it waits for may be this replica's own word. */
    if (more || overtakes || rs_order_advance(&replica->order)) {
        rs_wake_at(context, context->now_ns);
    }
}

void rs_apply_replay(struct rs_replica *replica, const uint64_t *indexes)
{
    apply_through(replica, indexes, true);
}
