/* The life of a replica: creating it, taking requests, and the order of a step. */
#include <stdlib.h>

#include "core/pins.h"
#include "replica/state.h"

/* False if memory ran out. */
static bool take_rows(struct rs_replica *replica)
{
    const struct rs_settings *settings = &replica->context.settings;
    struct rs_order *order = &replica->order;
    struct rs_policy *policy = &replica->policy;
    replica->context.rule = *rs_protocol_row(settings->protocol)->rule;
    order->row = rs_protocol_row(settings->protocol)->ordering;
    policy->row = rs_reads_row(settings->reads)->policy;
    order->state = calloc(1, rs_max(1, order->row->state_bytes));
    policy->state = calloc(1, rs_max(1, policy->row->state_bytes));
    if (order->state == NULL || policy->state == NULL) {
        return false;
    }
    RS_IF_ANY(order, init, order->state, &replica->group);
    RS_IF_ANY(policy, init, policy->state, &replica->group);
    return true;
}

struct rs_replica *rs_replica_create(const struct rs_replica_options *options,
                                     const struct rs_host *host)
{
    const struct rs_settings *settings = &options->settings;
    struct rs_replica *replica = calloc(1, sizeof *replica);
    if (replica == NULL) {
        return NULL;
    }
    struct rs_context *context = &replica->context;
    *context = (struct rs_context){.settings = *settings,
                                   .host = *host,
                                   .id = settings->id,
                                   .random = options->seed,
                                   .versions = {.wire = RS_WIRE_FIRST},
                                   .window_scale = 1,
                                   .founding = &replica->founding,
                                   .relay = &replica->relay};
    context->incarnations[context->id] = options->incarnation;
    replica->options = *options;
    replica->journal.identity_synced = true;
    rs_peers_init(replica);

    struct rs_group *group = &replica->group;
    group->context = context;
    replica->intake.context = context;
    replica->read_index.group = group;
    bool has_rows = take_rows(replica);
    replica->reads = (struct rs_reads){.group = group,
                                       .ordering = replica->order.row,
                                       .policy = &replica->policy,
                                       .read_index = &replica->read_index};
    /* The founding settles the number of lanes. Mostly it is this one, and then costs nothing. */
    uint64_t lanes =
        rs_replica_has_owners(replica) ? rs_min(options->founder_count, RS_MAX_LANES) : 1;
    if (!has_rows || !rs_group_resize(group, (uint32_t)lanes) || !rs_reads_init(&replica->reads) ||
        !rs_proposals_init(&replica->proposals, context) || !rs_lobby_init(replica) ||
        !rs_reception_init(replica) || !rs_ledger_init(&replica->pull.ledger, &context->settings)) {
        rs_replica_destroy(replica);
        return NULL;
    }
    /* Only now: lanes that are made later must not hold up the polling thread. */
    if (settings->prefault) {
        rs_memory_prefault(replica);
    }
    return replica;
}

void rs_replica_destroy(struct rs_replica *replica)
{
    rs_group_free(&replica->group);
    rs_reads_free(&replica->reads);
    rs_proposals_free(&replica->proposals);
    rs_lobby_free(&replica->lobby);
    rs_intake_free(&replica->intake);
    rs_reception_free(replica);
    rs_ledger_free(&replica->pull.ledger);
    rs_recovery_free(&replica->repair);
    free(replica->order.state);
    free(replica->policy.state);
    free(replica);
}

static const char *given_cause(void *message)
{
    return *(const char **)message;
}

void rs_replica_stop(struct rs_replica *replica, ringstar_code code, const char *message)
{
    replica->stopped = true;
    rs_proposals_tick(&replica->proposals);
    rs_proposals_expire(&replica->proposals, RS_NEVER, code, message);
    if (!rs_lobby_is_empty(&replica->lobby)) {
        rs_proposals_tick(&replica->lobby.waiting);
        rs_proposals_expire(&replica->lobby.waiting, RS_NEVER, code, message);
    }
    struct rs_read_pass pass = {
        .expire_ns = RS_NEVER, .code = code, .cause = given_cause, .cause_arg = &message};
    rs_reads_begin_step(&replica->reads);
    rs_reads_serve(&replica->reads, &pass);
    rs_admin_end(replica, code, message);
    rs_pull_abort(replica);
    rs_donor_drop(replica, replica->donor.peer);
}

/* ---- Requests ---- */

ringstar_code rs_replica_propose(struct rs_replica *replica, const void *data, size_t size,
                                 uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    assert(size <= replica->context.settings.max_command);
    if (replica->stopped) {
        return RINGSTAR_CLOSED;
    }
    bool added = rs_submit_add(replica, RS_ENTRY_COMMAND, data, size, timeout_ns, ticket);
    return added ? RINGSTAR_OK : RINGSTAR_BUSY;
}

ringstar_code rs_replica_read(struct rs_replica *replica, const void *data, size_t size,
                              uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    assert(size <= replica->context.settings.max_command);
    if (replica->stopped) {
        return RINGSTAR_CLOSED;
    }
    bool added = rs_reads_need_log(&replica->reads, data, size)
                     ? rs_submit_add(replica, RS_ENTRY_QUERY, data, size, timeout_ns, ticket)
                     : rs_reads_add(&replica->reads, data, size, timeout_ns, ticket);
    return added ? RINGSTAR_OK : RINGSTAR_BUSY;
}

bool rs_replica_may_read_now(struct rs_replica *replica, const void *data, size_t size,
                             uint64_t now_ns)
{
    bool may = !replica->stopped && rs_reads_may_run_now(&replica->reads, data, size, now_ns) &&
               rs_apply_may_show_state(replica);
    replica->context.tallies[RS_TALLY_READ_BY_LEASE] += may;
    return may;
}

/* ---- Chores: what is needed only after a change, or now and then ---- */

static void start(struct rs_replica *replica)
{
    struct rs_journal_state *journal = &replica->journal;
    replica->started = true;
    replica->context.changed = true;
    if (journal->recovered) {
        journal->boots++;
        journal->identity_dirty = true;
        journal->identity_synced = false;
        rs_promises_forget(replica);
    }
}

bool rs_replica_takes_part(const struct rs_replica *replica)
{
    return rs_replica_is_founded(replica) && replica->journal.identity_synced && replica->started &&
           !replica->failed;
}

static void do_chores(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    bool changed = context->changed;
    context->changed = false;
    rs_founding_step(replica);
    rs_health_review(replica);
    rs_reports_review(replica);
    rs_versions_review_window(replica);
    rs_beacons_step(replica);
    rs_relay_step(&replica->relay, rs_count(replica->group.lanes[0].membership.all));
    if (rs_replica_takes_part(replica)) {
        rs_admin_review(replica);
        rs_submit_review(replica);
        rs_moves_review(replica);
        rs_preference_review(replica);
        rs_held_review(replica);
        rs_memory_review(replica);
    }
    if (rs_replica_takes_part(replica) || replica->repair.active) {
        rs_status_announce(replica);
    }
    if (changed) {
        rs_read_index_retry(&replica->read_index);
    }
    if (rs_replica_is_founded(replica) && replica->started) {
        RS_IF_ANY(&replica->policy, review, replica->policy.state);
    }
    rs_reception_review(replica);
}

/* ---- A step ---- */

static void free_log_space(struct rs_replica *replica)
{
    const struct rs_order *order = &replica->order;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        uint64_t keep = lane->applied.index;
        if (replica->context.settings.durable) {
            keep = rs_min(keep, replica->journal.applied_synced[i]);
        }
        if (order->row->retain != NULL) {
            lane->retain = order->row->retain(order->state, lane);
            keep = rs_min(keep, lane->retain);
        }
        if (rs_pins_exist(lane)) {
            keep = rs_min(keep, rs_pins_step(lane));
        }
        if (replica->pull.phase != RS_PULL_IDLE) {
            keep = rs_min(keep, replica->pull.least[i]);
        }
        lane->log.keep = keep;
    }
}

static void serve_reads(struct rs_replica *replica)
{
    if (replica->reads.timed == 0) {
        return;
    }
    ringstar_call call = {.founded_at_ns = replica->founding.founded_at_ns, .local = true};
    bool may_call =
        rs_apply_may_show_state(replica) && !rs_machine_is_full(&replica->context, RS_FROM_READS);
    struct rs_read_pass pass = {.call = may_call ? &call : NULL,
                                .expire_ns = replica->context.now_ns,
                                .code = RINGSTAR_UNAVAILABLE,
                                .cause = rs_health_cause,
                                .cause_arg = replica};
    rs_reads_serve(&replica->reads, &pass);
}

static void expire_in(struct rs_replica *replica, struct rs_proposals *proposals)
{
    if (rs_proposals_tick(proposals)) {
        rs_proposals_expire(proposals, replica->context.now_ns, RINGSTAR_UNAVAILABLE,
                            rs_health_cause(replica));
        rs_wake_at(&replica->context, proposals->expiry_ns);
    }
}

static void expire_proposals(struct rs_replica *replica)
{
    expire_in(replica, &replica->proposals);
    if (!rs_lobby_is_empty(&replica->lobby)) {
        expire_in(replica, &replica->lobby.waiting);
    }
}

static void send_all(struct rs_replica *replica)
{
    uint64_t busy = rs_order_eager(&replica->order);
    /* The lanes share each link, and the first to send can fill it. */
    uint64_t first = rs_replica_has_owners(replica) ? rs_random(&replica->context) >> 32 : 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane =
            &replica->group.lanes[first == 0 ? i : (first + i) % replica->group.count];
        lane->eager = lane->holders | busy;
        rs_lane_send(lane);
    }
    RS_IF_ANY(&replica->order, send, replica->order.state);
}

/* The order follows a command: ack, commit, apply, completion, and the next proposal out again. */
static void step_cluster(struct rs_replica *replica)
{
    const struct rs_order *order = &replica->order;
    const struct rs_policy *policy = &replica->policy;
    RS_IF_ANY(policy, bind, policy->state);
    if (replica->promises.forgotten) {
        rs_promises_bind(replica);
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_tick(&replica->group.lanes[i]);
    }
    RS_IF_ANY(order, tick, order->state);
    rs_pull_step(replica);
    rs_apply_step(replica);
    rs_donor_step(replica);
    free_log_space(replica);
    RS_IF_ANY(policy, step, policy->state);
    serve_reads(replica);
    expire_proposals(replica);
    rs_admin_step(replica);
    rs_read_index_step(&replica->read_index, rs_policy_is_current(policy, replica->context.now_ns));
    RS_IF_ANY(order, lead, order->state, rs_replica_retired(replica));
    rs_reconfigure_step(replica);
    rs_submit_step(replica);
    rs_order_advance(order);
    RS_IF_ANY(policy, send, policy->state);
    send_all(replica);
}

uint64_t rs_replica_step(struct rs_replica *replica, uint64_t now_ns)
{
    struct rs_context *context = &replica->context;
    assert(now_ns >= context->now_ns && !replica->stopped);
    context->now_ns = now_ns;
    context->wake_ns = RS_NEVER;
    rs_reads_begin_step(&replica->reads);
    if (replica->repair.active) {
        rs_repair_step(replica);
    }
    if (!replica->started && !replica->repair.active) {
        start(replica);
    }
    if (rs_every(context, &replica->chores_ns, context->settings.heartbeat_ns) ||
        context->changed) {
        do_chores(replica);
    }
    if (rs_replica_takes_part(replica)) {
        step_cluster(replica);
    } else {
        serve_reads(replica);
        expire_proposals(replica);
        rs_admin_step(replica);
    }
    if (rs_reception_is_due(&replica->reception)) {
        rs_reception_review(replica);
    }
    bool unfinished = context->changed || replica->reads.used != replica->reads.timed ||
                      replica->proposals.timed != replica->proposals.queue.last ||
                      replica->lobby.waiting.timed != replica->lobby.waiting.queue.last;
    return unfinished ? now_ns : context->wake_ns;
}
