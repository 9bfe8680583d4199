/* The life of a replica: creating it, routing what comes in, and the order of a step. */
#include <stdlib.h>

#include "core/pins.h"
#include "replica/state.h"

struct rs_replica *rs_replica_create(const struct rs_replica_options *options,
                                     const struct rs_host *host)
{
    const struct rs_settings *settings = &options->settings;
    struct rs_replica *replica = calloc(1, sizeof *replica);
    if (replica == NULL) {
        return NULL;
    }
    struct rs_context *context = &replica->context;
    *context = (struct rs_context){
        .settings = *settings, .host = *host, .id = settings->id, .random = options->seed};
    context->incarnations[context->id] = options->incarnation;
    replica->options = *options;
    replica->use_mencius = settings->protocol == RINGSTAR_PROTOCOL_MENCIUS;
    replica->use_leases = rs_settings_use_leases(settings);
    replica->journal.identity_synced = true;

    struct rs_group *group = &replica->group;
    group->context = context;
    replica->intake.context = context;
    replica->mencius.group = group;
    replica->read_index.group = group;
    replica->holder.group = group;
    replica->grantor.group = group;
    replica->reads = (struct rs_reads){
        .group = group, .holder = &replica->holder, .read_index = &replica->read_index};
    /* The founding settles the number of lanes. Mostly it is this one, and then costs nothing. */
    uint64_t lanes = replica->use_mencius ? rs_min(options->founder_count, RS_MAX_LANES) : 1;
    if (!rs_group_resize(group, (uint32_t)lanes) || !rs_reads_init(&replica->reads) ||
        !rs_proposals_init(&replica->proposals, context)) {
        rs_replica_destroy(replica);
        return NULL;
    }
    /* Only now: lanes that are made later must not hold up the polling thread. */
    if (settings->prefault) {
        rs_log_prefault(&replica->proposals.queue, host->advise);
        for (uint32_t i = 0; i < group->count; i++) {
            rs_log_prefault(&group->lanes[i].log, host->advise);
        }
    }
    return replica;
}

void rs_replica_destroy(struct rs_replica *replica)
{
    rs_group_free(&replica->group);
    rs_reads_free(&replica->reads);
    rs_proposals_free(&replica->proposals);
    rs_intake_free(&replica->intake);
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
    struct rs_read_pass pass = {
        .expire_ns = RS_NEVER, .code = code, .cause = given_cause, .cause_arg = &message};
    rs_reads_begin_step(&replica->reads);
    rs_reads_serve(&replica->reads, &pass);
    rs_admin_end(replica, code, message);
    rs_pull_abort(replica);
    rs_donor_drop(replica, replica->donor.peer);
}

/* ---- Peers and messages ---- */

void rs_replica_connect(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    uint64_t incarnation = replica->peers.link_incarnations[peer];
    bool is_new = context->incarnations[peer] != incarnation;
    context->incarnations[peer] = incarnation;
    context->connected |= rs_bit(peer);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_peer_up(&replica->group.lanes[i], peer, is_new);
    }
    rs_grantor_peer_up(&replica->grantor, peer, is_new);
    rs_read_index_peer_up(&replica->read_index, peer);
    rs_mencius_peer_up(&replica->mencius, peer);
    if (is_new) {
        rs_holder_forget(&replica->holder, peer);
    }
    if (peer == replica->proposals.leader_id) {
        rs_proposals_resend(&replica->proposals);
    }
}

void rs_replica_disconnect(struct rs_replica *replica, uint32_t peer)
{
    replica->context.connected &= ~rs_bit(peer);
    replica->context.changed = true;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_peer_down(&replica->group.lanes[i], peer);
    }
    rs_donor_drop(replica, peer);
}

void rs_replica_peer_up(struct rs_replica *replica, uint32_t peer, uint64_t incarnation)
{
    assert(peer != 0 && peer < RS_IDS && peer != replica->context.id);
    replica->peers.linked |= rs_bit(peer);
    replica->peers.told &= ~rs_bit(peer);
    replica->peers.link_incarnations[peer] = incarnation;
    replica->context.changed = true;
}

void rs_replica_peer_down(struct rs_replica *replica, uint32_t peer)
{
    replica->peers.linked &= ~rs_bit(peer);
    replica->peers.heard &= ~rs_bit(peer);
    if (peer == replica->pull.donor && !replica->pull.complete) {
        rs_pull_abort(replica);
    }
    rs_replica_disconnect(replica, peer);
}

void rs_replica_peer_active(struct rs_replica *replica, uint32_t peer)
{
    for (uint32_t i = 0; i < replica->group.count && rs_has(replica->context.connected, peer);
         i++) {
        rs_lane_peer_active(&replica->group.lanes[i], peer);
    }
}

static const char *route(struct rs_replica *replica, uint32_t peer, const void *data, size_t size)
{
    const struct rs_header *header = data;
    struct rs_lane *lane = &replica->group.lanes[header->lane];
    switch (header->type) {
    case RS_MSG_FORWARD:
        return rs_submit_receive(replica, lane, peer, header, size);
    case RS_MSG_READ_REQUEST:
    case RS_MSG_READ_INDEX:
        rs_read_index_receive(&replica->read_index, peer, data);
        return NULL;
    case RS_MSG_LEASE_REQUEST:
        rs_grantor_receive(&replica->grantor, peer, data);
        return NULL;
    case RS_MSG_LEASE_GRANT:
        return rs_holder_receive(&replica->holder, peer, data);
    case RS_MSG_LAGGING:
        rs_grantor_note_lagging(&replica->grantor, data);
        return NULL;
    case RS_MSG_SKIP:
        rs_mencius_receive(&replica->mencius, data);
        return NULL;
    case RS_MSG_ADMIN:
        replica->admin.offered = *(const struct rs_admin_request *)data;
        replica->context.changed = true;
        return NULL;
    case RS_MSG_SNAPSHOT_REQUEST:
    case RS_MSG_SNAPSHOT_CREDIT:
        rs_donor_receive(replica, peer, header);
        return NULL;
    case RS_MSG_SNAPSHOT_CHUNK:
        return rs_pull_receive(replica, peer, data);
    default:
        return rs_lane_receive(lane, peer, header, size);
    }
}

const char *rs_replica_receive(struct rs_replica *replica, uint32_t peer, const void *data,
                               size_t size)
{
    const struct rs_header *header = data;
    const char *problem = rs_message_check(data, size, replica->context.settings.max_command);
    if (problem != NULL || replica->stopped) {
        return problem;
    }
    if (header->type == RS_MSG_BEACON) {
        return rs_founding_receive(replica, peer, data, size);
    }
    if (!rs_has(replica->context.connected, peer)) {
        return NULL;
    }
    if (header->lane >= replica->group.count) {
        return "a message is for a lane that does not exist";
    }
    return route(replica, peer, data, size);
}

/* ---- Requests ---- */

ringstar_code rs_replica_propose(struct rs_replica *replica, const void *data, size_t size,
                                 uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    assert(size <= replica->context.settings.max_command);
    if (replica->stopped) {
        return RINGSTAR_CLOSED;
    }
    bool added =
        rs_proposals_add(&replica->proposals, RS_ENTRY_COMMAND, data, size, timeout_ns, ticket);
    return added ? RINGSTAR_OK : RINGSTAR_BUSY;
}

ringstar_code rs_replica_read(struct rs_replica *replica, const void *data, size_t size,
                              uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    assert(size <= replica->context.settings.max_command);
    if (replica->stopped) {
        return RINGSTAR_CLOSED;
    }
    bool added =
        rs_reads_need_log(&replica->group, data, size)
            ? rs_proposals_add(&replica->proposals, RS_ENTRY_QUERY, data, size, timeout_ns, ticket)
            : rs_reads_add(&replica->reads, data, size, timeout_ns, ticket);
    return added ? RINGSTAR_OK : RINGSTAR_BUSY;
}

bool rs_replica_may_read_now(struct rs_replica *replica, const void *data, size_t size,
                             uint64_t now_ns)
{
    bool may = !replica->stopped && rs_reads_may_run_now(&replica->reads, data, size, now_ns) &&
               rs_apply_may_use_state(replica);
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
        replica->grantor.forgot = replica->use_leases;
    }
}

static void do_chores(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    bool changed = context->changed;
    context->changed = false;
    rs_founding_step(replica);
    if (rs_replica_is_founded(replica) && replica->journal.identity_synced) {
        rs_admin_review(replica);
        rs_submit_review(replica);
        rs_status_announce(replica);
    }
    if (changed) {
        rs_read_index_retry(&replica->read_index);
    }
    if (replica->use_leases && rs_replica_is_founded(replica)) {
        rs_holder_recount(&replica->holder);
    }
}

/* ---- A step ---- */

static void free_log_space(struct rs_replica *replica)
{
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        uint64_t keep = lane->applied.index;
        if (replica->context.settings.durable) {
            keep = rs_min(keep, replica->journal.applied_synced[i]);
        }
        if (lane->leader.pinned != 0) {
            keep = rs_min(keep, rs_pins_lowest(lane));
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
    struct rs_read_pass pass = {.call = rs_apply_may_use_state(replica) ? &call : NULL,
                                .expire_ns = replica->context.now_ns,
                                .code = RINGSTAR_UNAVAILABLE,
                                .cause = rs_status_cause,
                                .cause_arg = replica};
    rs_reads_serve(&replica->reads, &pass);
}

static void expire_proposals(struct rs_replica *replica)
{
    struct rs_proposals *proposals = &replica->proposals;
    if (rs_proposals_tick(proposals)) {
        rs_proposals_expire(proposals, replica->context.now_ns, RINGSTAR_UNAVAILABLE,
                            rs_status_cause(replica));
        rs_wake_at(&replica->context, proposals->expiry_ns);
    }
}

static void step_leases(struct rs_replica *replica)
{
    rs_holder_step(&replica->holder);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lag_watch_step(&replica->lag_watches[i], &replica->group.lanes[i], &replica->grantor);
    }
}

static void send_all(struct rs_replica *replica)
{
    uint64_t busy = replica->use_mencius ? rs_mencius_busy_owners(&replica->mencius) : 0;
    /* The lanes share each link, and the first to send can fill it. */
    uint64_t first = replica->use_mencius ? rs_random(&replica->context) >> 32 : 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane =
            &replica->group.lanes[first == 0 ? i : (first + i) % replica->group.count];
        lane->eager = lane->holders | busy;
        rs_lane_send(lane);
    }
    if (replica->use_mencius) {
        rs_mencius_send(&replica->mencius);
    }
}

/* The order follows a command: ack, commit, apply, completion, and the next proposal out again. */
static void step_cluster(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_mencius *mencius = &replica->mencius;
    if (replica->use_leases) {
        rs_grantor_step(&replica->grantor);
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_tick(&replica->group.lanes[i]);
    }
    rs_pull_step(replica);
    rs_apply_step(replica);
    rs_donor_step(replica);
    free_log_space(replica);
    if (replica->use_leases) {
        step_leases(replica);
    }
    serve_reads(replica);
    expire_proposals(replica);
    rs_admin_step(replica);
    rs_read_index_step(&replica->read_index,
                       replica->use_leases && rs_holder_holds(&replica->holder, context->now_ns));
    if (replica->use_mencius) {
        rs_mencius_lead(mencius, replica->peers.retired);
        rs_mencius_skip(mencius);
    }
    rs_reconfigure_step(replica);
    rs_submit_step(replica);
    if (replica->use_mencius) {
        rs_mencius_skip(mencius);
    }
    send_all(replica);
}

uint64_t rs_replica_step(struct rs_replica *replica, uint64_t now_ns)
{
    struct rs_context *context = &replica->context;
    assert(now_ns >= context->now_ns && !replica->stopped);
    context->now_ns = now_ns;
    context->wake_ns = RS_NEVER;
    rs_reads_begin_step(&replica->reads);
    if (!replica->started) {
        start(replica);
    }
    if (rs_every(context, &replica->chores_ns, context->settings.heartbeat_ns) ||
        context->changed) {
        do_chores(replica);
    }
    if (rs_replica_is_founded(replica) && replica->journal.identity_synced) {
        step_cluster(replica);
    } else {
        serve_reads(replica);
        expire_proposals(replica);
        rs_admin_step(replica);
    }
    bool unfinished = context->changed || replica->reads.used != replica->reads.timed ||
                      replica->proposals.timed != replica->proposals.queue.last;
    return unfinished ? now_ns : context->wake_ns;
}
