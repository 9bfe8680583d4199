/* Streams a snapshot to a peer that has asked for one, at the pace of its credit. */
#include <string.h>

#include "replica/state.h"

/* A stream that has not moved for this many failure timeouts is given up. */
#define STALL_TIMEOUTS 60

size_t rs_donor_cut_bytes(const struct rs_replica *replica, bool with_lineages)
{
    return replica->group.count *
           (sizeof(struct rs_cut) + (with_lineages ? sizeof(struct rs_lineage) : 0));
}

void rs_donor_cut(const struct rs_replica *replica, bool with_lineages, void *out)
{
    struct rs_cut *cuts = out;
    struct rs_lineage *lineages = (void *)(cuts + replica->group.count);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        rs_lane_cut(&replica->group.lanes[i], &cuts[i]);
        RS_IF_ANY(&replica->order, cut, replica->order.state, &cuts[i]);
        if (replica->held > cuts[i].applied.index) {
            cuts[i].horizon = replica->held;
        }
        if (with_lineages) {
            lineages[i] = replica->group.lanes[i].lineage;
        }
    }
}

static void *send_chunk(struct rs_replica *replica, uint32_t peer, struct rs_header header,
                        uint64_t offset, size_t size)
{
    header.type = RS_MSG_SNAPSHOT_CHUNK;
    size_t padded = sizeof(struct rs_snapshot_chunk) + rs_align8(size);
    struct rs_snapshot_chunk *chunk = rs_send(&replica->context, peer, header, padded);
    if (chunk == NULL) {
        return NULL;
    }
    memset((uint8_t *)chunk + padded - 8, 0, 8);
    chunk->offset = offset;
    chunk->size = size;
    return chunk + 1;
}

static void *send_next(struct rs_replica *replica, uint16_t flags, size_t size)
{
    const struct rs_donor *donor = &replica->donor;
    struct rs_header header = {.flags = flags, .stream = donor->stream};
    return send_chunk(replica, donor->peer, header, donor->sent, size);
}

static void end_stream(struct rs_replica *replica, uint16_t flags)
{
    const struct rs_host *host = &replica->context.host;
    send_next(replica, flags, 0);
    host->snapshot_end(host->arg);
    replica->donor.peer = 0;
    replica->context.changed = true;
}

void rs_donor_drop(struct rs_replica *replica, uint32_t peer)
{
    replica->donor.askers &= ~rs_bit(peer);
    if (peer != 0 && peer == replica->donor.peer) {
        end_stream(replica, RS_SNAPSHOT_ABORT);
    }
}

void rs_donor_receive(struct rs_replica *replica, uint32_t peer, const struct rs_header *message)
{
    struct rs_donor *donor = &replica->donor;
    bool known = message->stream == donor->requests[peer].header.stream;
    if (message->type == RS_MSG_SNAPSHOT_REQUEST) {
        if (!known) {
            rs_donor_drop(replica, peer);
            donor->requests[peer] = *(const struct rs_snapshot_request *)message;
            donor->askers |= rs_bit(peer);
        }
    } else if (known && message->flags & RS_SNAPSHOT_ABORT) {
        rs_donor_drop(replica, peer);
    } else if (known && peer == donor->peer) {
        donor->credit = rs_max(donor->credit, ((const struct rs_snapshot_credit *)message)->limit);
        donor->heard = true;
    }
}

static void begin_stream(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    struct rs_donor *donor = &replica->donor;
    if (!context->host.snapshot_begin(context->host.arg)) {
        return;
    }
    donor->askers &= ~rs_bit(peer);
    donor->peer = peer;
    donor->stream = donor->requests[peer].header.stream;
    donor->sent = 0;
    donor->credit = 0;
    donor->heard = true;
    donor->stall_ns = context->now_ns + STALL_TIMEOUTS * context->settings.failure_timeout_ns;
    bool with_lineages = rs_peer_reads(replica, peer, RS_WIRE_REPORTS);
    size_t cut_bytes = rs_donor_cut_bytes(replica, with_lineages);
    uint8_t *cuts =
        send_next(replica, RS_SNAPSHOT_BEGIN, cut_bytes + rs_ledger_bytes(&replica->ledger));
    if (cuts == NULL) {
        end_stream(replica, RS_SNAPSHOT_ABORT);
        return;
    }
    rs_donor_cut(replica, with_lineages, cuts);
    rs_ledger_encode(&replica->ledger, cuts + cut_bytes);
}

static void serve_next(struct rs_replica *replica)
{
    struct rs_donor *donor = &replica->donor;
    /* Only those that read wire version 2 can take a state that is ahead of its cut. */
    if (replica->context.versions.wire >= RS_WIRE_REPORTS ? !rs_apply_may_use_state(replica)
                                                          : !rs_apply_may_show_state(replica)) {
        return;
    }
    for (uint64_t rest = donor->askers; rest != 0 && donor->peer == 0;) {
        uint32_t peer = rs_pop(&rest);
        if (rs_group_has_applied(&replica->group, donor->requests[peer].least)) {
            begin_stream(replica, peer);
        }
    }
}

static void pump(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    const struct rs_host *host = &context->host;
    struct rs_donor *donor = &replica->donor;
    for (;;) {
        const void *data = NULL;
        size_t size = 0;
        enum rs_stream_state state = host->snapshot_peek(host->arg, &data, &size);
        /* Even an empty snapshot waits for credit, which shows that the restore has begun. */
        if (state == RS_STREAM_FAILED || (state == RS_STREAM_DONE && donor->credit != 0)) {
            context->tallies[RS_TALLY_SNAPSHOT_SENT] += state == RS_STREAM_DONE;
            end_stream(replica, state == RS_STREAM_DONE ? RS_SNAPSHOT_END : RS_SNAPSHOT_ABORT);
            return;
        }
        size = rs_min(rs_min(size, context->settings.chunk_bytes), donor->credit - donor->sent);
        void *room = size != 0 && rs_may_send_bulk(context, donor->peer)
                         ? send_next(replica, 0, size)
                         : NULL;
        if (room == NULL) {
            return;
        }
        memcpy(room, data, size);
        host->snapshot_consume(host->arg, size);
        donor->sent += size;
        donor->stall_ns = context->now_ns + STALL_TIMEOUTS * context->settings.failure_timeout_ns;
    }
}

static void keep_streaming(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_donor *donor = &replica->donor;
    if (donor->heard) {
        donor->heard = false;
        donor->silence_ns = context->now_ns + 2 * context->settings.failure_timeout_ns;
    }
    if (rs_is_due(context, rs_min(donor->silence_ns, donor->stall_ns))) {
        rs_say(context, RINGSTAR_LOG_WARNING, "the snapshot for replica %u has stalled",
               donor->peer);
        end_stream(replica, RS_SNAPSHOT_ABORT);
        return;
    }
    pump(replica);
    if (donor->peer != 0 && rs_every(context, &donor->repeat_ns, context->settings.heartbeat_ns)) {
        send_next(replica, 0, 0);
    }
}

void rs_donor_step(struct rs_replica *replica)
{
    if (replica->donor.peer == 0 && replica->donor.askers != 0) {
        serve_next(replica);
    }
    if (replica->donor.peer != 0) {
        keep_streaming(replica);
    }
}
