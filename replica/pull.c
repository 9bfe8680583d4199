/* Fetches a snapshot from a peer when a leader no longer has the entries that
 * this replica needs. */
#include <string.h>

#include "replica/state.h"

static bool is_behind(const struct rs_lane *lane)
{
    return lane->follower.behind && lane->leader_id != 0;
}

/* Followers that keep up with the one lane's leader, which has better things to do. */
static uint64_t find_followers(const struct rs_replica *replica, const struct rs_lane *lane)
{
    const struct rs_beacon *beacons = replica->peers.beacons;
    uint64_t least = rs_min(lane->follower.needs, beacons[lane->leader_id].held);
    uint64_t followers = 0;
    for (uint64_t rest = rs_lane_audience(lane) & ~replica->peers.retired; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        if (id != lane->leader_id && beacons[id].held >= least && beacons[id].held > lane->commit) {
            followers |= rs_bit(id);
        }
    }
    return followers;
}

/* The leader that said so is sure to be ahead. Failing the first choice, the peers take turns. */
static uint32_t choose_donor(const struct rs_replica *replica)
{
    const struct rs_pull *pull = &replica->pull;
    uint64_t donors =
        replica->repair.needs_snapshot ? rs_bit(replica->repair.donor) & ~rs_bit(0) : 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (is_behind(lane)) {
            uint64_t followers = replica->group.count == 1 ? find_followers(replica, lane) : 0;
            donors |= followers != 0 ? followers : rs_bit(lane->leader_id);
        }
    }
    if (donors == 0 || pull->donor != 0) {
        donors |= replica->group.lanes[0].membership.all;
    }
    donors &= replica->context.connected;
    uint64_t later = donors & ~(2 * rs_bit(pull->donor) - 1);
    return donors == 0 ? 0 : rs_lowest(later != 0 ? later : donors);
}

static void tell_lanes(struct rs_replica *replica)
{
    const struct rs_pull *pull = &replica->pull;
    /* A leader lets a promise go before it says that its follower is behind. */
    assert(replica->group.lanes[0].follower.promise.to == 0);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        replica->group.lanes[i].restored = pull->phase != RS_PULL_IDLE ? pull->received + 1 : 0;
        /* Entries that only a replica without a state holds could be passed on to no one. With
         * several lanes the donor may need its acks, though, to get as far as the snapshot has to.
         */
        replica->group.lanes[i].frozen = pull->damaged && replica->group.count == 1;
    }
}

static void set_phase(struct rs_replica *replica, enum rs_pull_phase phase)
{
    replica->pull.phase = phase;
    replica->pull.heard = true;
    replica->context.changed = true;
    tell_lanes(replica);
}

void rs_pull_void_state(struct rs_replica *replica)
{
    replica->pull.damaged = true;
    tell_lanes(replica);
}

static void send_credit(struct rs_replica *replica, uint16_t flags)
{
    struct rs_pull *pull = &replica->pull;
    struct rs_header header = {
        .type = RS_MSG_SNAPSHOT_CREDIT, .flags = flags, .stream = pull->stream};
    struct rs_snapshot_credit *credit =
        rs_send(&replica->context, pull->donor, header, sizeof *credit);
    if (credit != NULL) {
        credit->limit = pull->credit;
    }
}

static void go_idle(struct rs_replica *replica)
{
    replica->pull.deadline_ns =
        replica->context.now_ns + 2 * replica->context.settings.heartbeat_ns;
    replica->pull.complete = false;
    set_phase(replica, RS_PULL_IDLE);
}

void rs_pull_abort(struct rs_replica *replica)
{
    struct rs_pull *pull = &replica->pull;
    const struct rs_host *host = &replica->context.host;
    if (pull->phase == RS_PULL_IDLE || pull->phase == RS_PULL_ENDING) {
        return;
    }
    send_credit(replica, RS_SNAPSHOT_ABORT);
    if (pull->phase == RS_PULL_STREAMING) {
        host->restore_end(host->arg, false);
        set_phase(replica, RS_PULL_ENDING);
    } else {
        go_idle(replica);
    }
}

/* The snapshot may be older than this replica's state in a lane, if the log makes up the rest, or
 * if the rest did not call the state machine. */
static uint64_t least_wanted(const struct rs_replica *replica, const struct rs_lane *lane,
                             uint32_t donor)
{
    if (is_behind(lane) && lane->leader_id == donor) {
        return lane->commit + 1;
    }
    if (is_behind(lane) && replica->group.count == 1) {
        return rs_max(lane->commit + 1, lane->follower.needs);
    }
    if (replica->repair.needs_snapshot && lane->number == replica->repair.fetch.header.lane) {
        return lane->applied.index + 1;
    }
    return rs_min(rs_lane_recent(lane), lane->applied.called);
}

static void ask(struct rs_replica *replica)
{
    struct rs_pull *pull = &replica->pull;
    uint32_t donor = choose_donor(replica);
    struct rs_header header = {.type = RS_MSG_SNAPSHOT_REQUEST,
                               .stream = (uint32_t)rs_random(&replica->context)};
    struct rs_snapshot_request *request =
        donor == 0 ? NULL : rs_send(&replica->context, donor, header, sizeof *request);
    if (request == NULL) {
        return;
    }
    *request = (struct rs_snapshot_request){.header = header};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        pull->least[i] = rs_lane_recent(lane);
        request->least[i] = least_wanted(replica, lane, donor);
        request->called[i] = lane->applied.called;
        request->called_terms[i] = lane->applied.called_term;
        request->lane_terms[i] = lane->term;
    }
    pull->donor = donor;
    pull->stream = header.stream;
    pull->received = 0;
    pull->credit = 0;
    set_phase(replica, RS_PULL_ASKED);
}

static const char *take_cuts(struct rs_replica *replica, const struct rs_snapshot_chunk *chunk)
{
    struct rs_pull *pull = &replica->pull;
    size_t cut_bytes = rs_donor_cut_bytes(replica, false);
    pull->has_lineages = chunk->size != cut_bytes;
    size_t lane_bytes = rs_donor_cut_bytes(replica, pull->has_lineages);
    if (chunk->size < lane_bytes) {
        return "its snapshot has the wrong number of lanes";
    }
    const uint8_t *ledger = (const uint8_t *)(chunk + 1) + lane_bytes;
    const char *problem =
        rs_ledger_check(&replica->context.settings, ledger, chunk->size - lane_bytes);
    if (problem != NULL) {
        return problem;
    }
    rs_ledger_decode(&pull->ledger, ledger, chunk->size - lane_bytes);
    memcpy(pull->cuts, chunk + 1, cut_bytes);
    memcpy(pull->lineages, (const uint8_t *)(chunk + 1) + cut_bytes, lane_bytes - cut_bytes);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        problem = rs_cut_check(&pull->cuts[i]);
        if (problem != NULL) {
            return problem;
        }
        /* This replica may have applied more since it asked. */
        if (pull->cuts[i].applied.index <
            rs_min(pull->least[i], replica->group.lanes[i].applied.called)) {
            rs_pull_abort(replica);
            return NULL;
        }
    }
    set_phase(replica, RS_PULL_STARTING);
    return NULL;
}

const char *rs_pull_receive(struct rs_replica *replica, uint32_t peer,
                            const struct rs_snapshot_chunk *chunk)
{
    struct rs_pull *pull = &replica->pull;
    const struct rs_host *host = &replica->context.host;
    unsigned flags = chunk->header.flags;
    if (peer != pull->donor || chunk->header.stream != pull->stream) {
        return NULL;
    }
    pull->heard = true;
    if (flags & RS_SNAPSHOT_BEGIN) {
        return pull->phase == RS_PULL_ASKED ? take_cuts(replica, chunk) : NULL;
    }
    if (flags & RS_SNAPSHOT_ABORT || pull->phase == RS_PULL_ASKED ||
        chunk->offset > pull->received) {
        rs_pull_abort(replica);
    }
    if (pull->phase != RS_PULL_STREAMING || chunk->offset != pull->received) {
        return NULL;
    }
    if (pull->received + chunk->size > pull->credit) {
        return "it sends more of a snapshot than was asked for";
    }
    if (chunk->size != 0) {
        host->restore_write(host->arg, chunk + 1, chunk->size);
        pull->received += chunk->size;
        tell_lanes(replica);
    }
    if (flags & RS_SNAPSHOT_END) {
        host->restore_end(host->arg, true);
        pull->complete = true;
        set_phase(replica, RS_PULL_ENDING);
    }
    return NULL;
}

void rs_pull_install(struct rs_replica *replica, const struct rs_cut *cuts,
                     const struct rs_lineage *lineages)
{
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_install(&replica->group.lanes[i], &cuts[i], lineages != NULL ? &lineages[i] : NULL);
    }
    if (!rs_replica_has_owners(replica)) {
        replica->held = rs_max(replica->held, cuts[0].horizon);
    }
    RS_IF_ANY(&replica->order, install, replica->order.state, &cuts[0]);
}

/* A replica that is mending keeps its files until it is done, and then writes a checkpoint. */
static bool installs(const struct rs_replica *replica)
{
    return replica->context.settings.durable && !replica->repair.active;
}

static void finish(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_pull *pull = &replica->pull;
    struct rs_proposals *proposals = &replica->proposals;
    replica->held = 0;
    rs_pull_install(replica, pull->cuts, pull->has_lineages ? pull->lineages : NULL);
    rs_ledger_move(&replica->ledger, &pull->ledger);
    pull->damaged = false;
    replica->journal.install = installs(replica);
    replica->repair.needs_snapshot = false;
    context->tallies[RS_TALLY_SNAPSHOT_INSTALLED]++;
    rs_say(context, RINGSTAR_LOG_INFO, "installed a snapshot of %llu bytes from replica %u",
           (unsigned long long)pull->received, pull->donor);
    pull->donor = 0;
    go_idle(replica);
    context->host.event(context->host.arg, RINGSTAR_EVENT_RESTORE_END);

    const struct rs_session *own = &pull->cuts[proposals->lane].applied.sessions[context->id];
    /* A state that is ahead of its cut may hold any command that has been sent. */
    bool is_ahead = replica->held > replica->group.lanes[0].applied.index;
    if (is_ahead || own->session == proposals->session) {
        rs_proposals_abandon(proposals, is_ahead ? RS_NEVER : own->sequence,
                             "a snapshot has taken the place of its reply");
    }
}

static void begin_restore(struct rs_replica *replica)
{
    const struct rs_host *host = &replica->context.host;
    /* The embedder hears of it before its state is touched, which cannot be taken back. */
    if (!replica->pull.damaged) {
        rs_donor_drop(replica, replica->donor.peer);
        replica->pull.damaged = true;
        set_phase(replica, RS_PULL_STARTING);
        host->event(host->arg, RINGSTAR_EVENT_RESTORE_BEGIN);
    }
    if (host->restore_begin(host->arg, installs(replica))) {
        set_phase(replica, RS_PULL_STREAMING);
    }
}

static void keep_streaming(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_pull *pull = &replica->pull;
    if (pull->heard) {
        pull->heard = false;
        pull->deadline_ns = context->now_ns + 2 * context->settings.failure_timeout_ns;
    }
    if (rs_is_due(context, pull->deadline_ns) ||
        (pull->phase == RS_PULL_STREAMING &&
         context->host.restore_state(context->host.arg) == RS_STREAM_FAILED)) {
        rs_pull_abort(replica);
        return;
    }
    uint64_t credit = pull->credit;
    if (pull->phase == RS_PULL_STREAMING) {
        credit = pull->received + context->host.restore_room(context->host.arg);
    }
    if (rs_every(context, &pull->repeat_ns, context->settings.heartbeat_ns) ||
        credit > pull->credit) {
        pull->credit = rs_max(pull->credit, credit);
        send_credit(replica, 0);
    }
}

static void await_restore(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    enum rs_stream_state state = context->host.restore_state(context->host.arg);
    if (state == RS_STREAM_DONE && replica->pull.complete) {
        finish(replica);
    } else if (state != RS_STREAM_OPEN) {
        context->tallies[RS_TALLY_SNAPSHOT_BROKEN]++;
        rs_say(context, RINGSTAR_LOG_WARNING,
               "the snapshot from replica %u was not restored; another will be fetched",
               replica->pull.donor);
        go_idle(replica);
    }
}

static bool is_needed(const struct rs_replica *replica)
{
    const struct rs_group *group = &replica->group;
    bool needed = replica->repair.needs_snapshot;
    for (uint32_t i = 0; i < group->count; i++) {
        needed |= is_behind(&group->lanes[i]);
    }
    /* What it can still apply may be its own commands. Several lanes may wait for each other. */
    return replica->pull.damaged || (needed && (group->count > 1 || group->lanes[0].applied.index ==
                                                                        group->lanes[0].commit));
}

void rs_pull_step(struct rs_replica *replica)
{
    struct rs_pull *pull = &replica->pull;
    if (pull->phase == RS_PULL_IDLE) {
        if (is_needed(replica) && !replica->journal.install &&
            rs_is_due(&replica->context, pull->deadline_ns)) {
            ask(replica);
        }
        return;
    }
    if (pull->phase == RS_PULL_STARTING) {
        begin_restore(replica);
    }
    if (pull->phase == RS_PULL_ENDING) {
        await_restore(replica);
    } else {
        keep_streaming(replica);
    }
}
