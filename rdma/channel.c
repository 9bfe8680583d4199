/* Cuts a stream of messages into frames and back, within the credit that the reader gave.
 *
 * A write wakes nobody, and a request for a doorbell can cross the very write that needed one. So
 * the duty lies with the writer: while it is awake it watches for a request and answers it if the
 * peer may have missed something, and before it sleeps itself it rings for whatever the peer is not
 * known to have seen. That holds however long writes take, and needs no fence.
 *
 * A writer that is awake answers no request for the sake of quiet messages alone, until they fill a
 * quarter of the ring. */
#include "rdma/channel.h"

#include "os/handles.h"

#include <sys/mman.h>

/* The outbox is not compacted before this much of it is spent. */
enum { COMPACT_BYTES = 1 << 20 };

struct batch {
    struct rs_write writes[RS_MAX_WRITES];
    size_t count;
};

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* consume_outbox() keeps the spent part below the backlog's bound or below COMPACT_BYTES. */
static size_t outbox_bytes(const struct rs_channel *channel)
{
    return 2 * (channel->max_backlog + RS_MESSAGE_PREFIX) + COMPACT_BYTES;
}

bool rs_channel_open(struct rs_channel *channel, const struct rs_channel_options *options)
{
    struct rs_link *link = options->link;
    *channel = (struct rs_channel){
        .in = {link->incoming, options->in_bytes, options->in_nonce, 0},
        .out = {link->outgoing, options->out_bytes, options->out_nonce, 0},
        .link = link,
        .pump = link->transport->pump,
        .peer = options->peer,
        .max_message = options->max_message,
        .max_incoming = options->max_incoming ? options->max_incoming : options->max_message,
        .max_backlog = options->max_backlog,
        .counters = options->counters,
    };
    channel->outbox = rs_pages_map(outbox_bytes(channel), -1);
    channel->assembly = rs_pages_map(channel->max_incoming, -1);
    return channel->outbox && channel->assembly;
}

void rs_channel_close(struct rs_channel *channel)
{
    rs_pages_unmap(channel->outbox, outbox_bytes(channel));
    rs_pages_unmap(channel->assembly, channel->max_incoming);
}

bool rs_channel_trim(struct rs_channel *channel)
{
    if (channel->tail != 0 || channel->missing != 0) {
        return false;
    }
    madvise(channel->outbox, outbox_bytes(channel), MADV_DONTNEED);
    madvise(channel->assembly, channel->max_incoming, MADV_DONTNEED);
    return true;
}

static void reject(struct rs_channel *channel, const char *cause)
{
    if (channel->link->misbehaved) {
        return;
    }
    channel->link->misbehaved = true;
    rs_link_break(channel->link, rs_cause(channel->cause, "%s", cause));
}

/* ---- Receiving ---- */

static const char *take_credit(struct rs_channel *channel, uint64_t consumed)
{
    if (consumed > channel->out.position || consumed % RS_RING_LINE != 0) {
        return "garbage in its ring: credit for bytes that were never written";
    }
    if (consumed > channel->credit) {
        channel->credit = consumed;
    }
    return NULL;
}

/* A frame can be older than a note that was read before it, so its credit may lie behind. */
static const char *take_frame_credit(struct rs_channel *channel, uint32_t lines)
{
    uint32_t ahead = lines - (uint32_t)(channel->credit / RS_RING_LINE);
    if (ahead > INT32_MAX) {
        return NULL;
    }
    return take_credit(channel, channel->credit + (uint64_t)ahead * RS_RING_LINE);
}

/* Returns false if the note is not whole. */
static bool read_note(struct rs_channel *channel)
{
    if (rs_ring_load(&channel->in, RS_RING_NOTE) == channel->note_checksum) {
        return true;
    }
    if (!rs_ring_peek_note(&channel->in, &channel->heard, &channel->note_checksum)) {
        return false;
    }
    channel->chores = true;
    const char *cause = take_credit(channel, channel->heard.consumed);
    if (cause) {
        reject(channel, cause);
    }
    return true;
}

static const char *assemble(struct rs_channel *channel, const uint8_t *bytes, size_t size,
                            const struct rs_net_handlers *handlers)
{
    memcpy(channel->assembly + channel->assembled, bytes, size);
    channel->assembled += size;
    channel->missing -= size;
    if (channel->missing == 0) {
        return handlers->message(handlers->arg, channel->peer, channel->assembly,
                                 channel->assembled);
    }
    if (handlers->partial) {
        handlers->partial(handlers->arg, channel->peer);
    }
    return NULL;
}

/* Messages that lie wholly in the frame are handed over in place. */
static const char *deliver(struct rs_channel *channel, const struct rs_frame *frame,
                           const struct rs_net_handlers *handlers)
{
    size_t at = smaller(channel->missing, frame->size);
    const char *cause = at ? assemble(channel, frame->payload, at, handlers) : NULL;
    while (!cause && at < frame->size) {
        /* Read once: the peer can still write here. */
        uint64_t size = le64toh(*(const volatile uint64_t *)(frame->payload + at));
        at += RS_MESSAGE_PREFIX;
        if (size > channel->max_incoming || size % 8 != 0) {
            return "garbage in its ring: a message of an impossible size";
        }
        if (size > frame->size - at) {
            channel->assembled = 0;
            channel->missing = size;
            return assemble(channel, frame->payload + at, frame->size - at, handlers);
        }
        cause = handlers->message(handlers->arg, channel->peer, frame->payload + at, size);
        at += size;
    }
    return cause;
}

/* A writer that waits for room has more than this outstanding, so it never waits in vain. */
static bool credit_is_due(const struct rs_channel *channel)
{
    return channel->in.position - channel->reported >= channel->in.bytes / 4;
}

/* Whether the peer, were it asleep, could be missing a frame or credit. Credit counts from the last
 * doorbell and not from the last report, as it may all go back in small notes that ring nothing. */
static bool owes_doorbell(const struct rs_channel *channel)
{
    uint64_t written = channel->out.position;
    return channel->in.position - channel->credit_rung >= channel->in.bytes / 4 ||
           (channel->rung != written && channel->credit != written);
}

static bool is_asked_to_ring(const struct rs_channel *channel)
{
    if (channel->heard.sleeps == channel->said.answered || !owes_doorbell(channel)) {
        return false;
    }
    uint64_t seen = channel->rung > channel->credit ? channel->rung : channel->credit;
    return channel->loud_until > seen || channel->out.position - seen >= channel->out.bytes / 4 ||
           channel->in.position - channel->credit_rung >= channel->in.bytes / 4;
}

bool rs_channel_receive(struct rs_channel *channel, const struct rs_net_handlers *handlers)
{
    uint64_t start = channel->in.position;
    uint64_t credit = channel->credit;
    struct rs_frame frame;
    read_note(channel);
    while (!channel->link->misbehaved && channel->in.position - start < channel->in.bytes &&
           rs_ring_may_have_frame(&channel->in) && rs_ring_peek(&channel->in, &frame)) {
        const char *cause = take_frame_credit(channel, frame.credit);
        if (!cause) {
            cause = deliver(channel, &frame, handlers);
        }
        if (cause) {
            reject(channel, cause);
        }
        channel->counters->bytes_received += frame.size;
        rs_ring_advance(&channel->in, frame.size);
    }
    channel->chores |= credit_is_due(channel) || is_asked_to_ring(channel);
    return channel->in.position != start || (channel->credit != credit && channel->tail != 0);
}

/* ---- Sending ---- */

static size_t link_room(struct rs_channel *channel)
{
    const struct rs_transport *transport = channel->link->transport;
    return transport->room ? smaller(transport->room(channel->link), RS_MAX_WRITES) : RS_MAX_WRITES;
}

/* How much of the outbox the next frame takes; 0 if the ring has no room for it. Waiting for room
 * for all of it keeps a busy ring from filling with slivers. */
static size_t next_frame_size(const struct rs_channel *channel)
{
    size_t most = rs_ring_max_frame(channel->out.bytes) - RS_RING_HEADER;
    size_t size = smaller(rs_channel_backlog(channel), most);
    uint64_t room = channel->out.bytes - (channel->out.position - channel->credit);
    return RS_RING_HEADER + size <= room ? size : 0;
}

static void consume_outbox(struct rs_channel *channel, size_t size)
{
    channel->head += size;
    size_t left = rs_channel_backlog(channel);
    if (left != 0 && (channel->head < COMPACT_BYTES || channel->head < left)) {
        return;
    }
    if (left != 0) {
        memcpy(channel->outbox, channel->outbox + channel->head, left);
    }
    channel->head = 0;
    channel->tail = left;
}

static void add_frames(struct rs_channel *channel, struct batch *batch, size_t room)
{
    size_t size;
    while (batch->count < room && (size = next_frame_size(channel)) != 0) {
        batch->writes[batch->count++] = (struct rs_write){(uint32_t)rs_ring_offset(&channel->out),
                                                          (uint32_t)(RS_RING_HEADER + size)};
        rs_ring_put(&channel->out, channel->outbox + channel->head, size,
                    (uint32_t)(channel->in.position / RS_RING_LINE));
        channel->reported = channel->in.position;
        channel->counters->bytes_sent += size;
        channel->link->watched |= channel->watched > channel->link->position;
        channel->link->position += size;
        channel->loud_until = channel->loud ? channel->out.position : channel->loud_until;
        consume_outbox(channel, size);
    }
    /* What finds no room waits for a peer that must be awake to make some. */
    channel->loud = channel->tail != 0;
    channel->loud_until = channel->loud ? channel->out.position : channel->loud_until;
}

static void add_note(struct rs_channel *channel, struct batch *batch)
{
    channel->reported = channel->in.position;
    channel->note_due = false;
    channel->said.consumed = channel->in.position;
    channel->said.written = channel->out.position;
    channel->said.serial++;
    rs_ring_put_note(&channel->out, &channel->said);
    batch->writes[batch->count++] = (struct rs_write){RS_RING_NOTE, RS_RING_NOTE_BYTES};
}

static void post(struct rs_channel *channel, const struct batch *batch, bool doorbell)
{
    if (doorbell) {
        channel->rung = channel->out.position;
        channel->credit_rung = channel->in.position;
    }
    channel->counters->ring_writes += batch->count;
    channel->link->transport->post(channel->link, batch->writes, batch->count, doorbell);
    channel->link->watched = false;
}

bool rs_channel_transmit(struct rs_channel *channel)
{
    size_t room = link_room(channel);
    if (room == 0) {
        return false;
    }
    struct batch batch;
    batch.count = 0;
    add_frames(channel, &batch, channel->note_due ? room - 1 : room);
    bool wrote = batch.count != 0;
    bool doorbell = is_asked_to_ring(channel);
    if (doorbell) {
        channel->said.answered = channel->heard.sleeps;
    }
    if (channel->note_due || credit_is_due(channel) || (doorbell && !wrote)) {
        add_note(channel, &batch);
    }
    if (batch.count != 0) {
        post(channel, &batch, doorbell);
    }
    channel->chores = false;
    return wrote;
}

/* ---- Sleeping and silence ---- */

/* A request stands until it is answered, which shows as a frame or in a note. */
static bool request_is_spent(const struct rs_channel *channel)
{
    return channel->in.position != channel->asked_at ||
           channel->heard.answered == channel->said.sleeps;
}

static void request_doorbell(struct rs_channel *channel, bool doorbell)
{
    if (!doorbell && !request_is_spent(channel)) {
        return;
    }
    if (doorbell) {
        channel->said.answered = channel->heard.sleeps;
    }
    channel->said.sleeps++;
    channel->asked_at = channel->in.position;
    struct batch batch = {.count = 0};
    add_note(channel, &batch);
    post(channel, &batch, doorbell);
}

enum rs_channel_rest rs_channel_arm(struct rs_channel *channel)
{
    struct rs_frame frame;
    bool whole = read_note(channel);
    if (rs_ring_peek(&channel->in, &frame)) {
        return RS_REST_NONE;
    }
    if (link_room(channel) == 0) {
        return RS_REST_BRIEF;
    }
    if (next_frame_size(channel) != 0 || credit_is_due(channel)) {
        return RS_REST_NONE;
    }
    if (!channel->link->transport->writes_wake) {
        request_doorbell(channel, owes_doorbell(channel));
    }
    /* A note that had a doorbell may be half overwritten by one that has none. */
    return whole ? RS_REST_UNTIL_DOORBELL : RS_REST_BRIEF;
}

bool rs_channel_ask(struct rs_channel *channel)
{
    struct rs_frame frame;
    if (rs_ring_peek(&channel->in, &frame) || channel->tail != 0 || link_room(channel) == 0) {
        return false;
    }
    if (!channel->link->transport->writes_wake) {
        request_doorbell(channel, false);
    }
    return true;
}

void rs_channel_tick(struct rs_channel *channel, uint64_t elapsed_ns)
{
    struct rs_frame frame;
    bool whole = read_note(channel);
    bool flowing =
        channel->in.position != channel->tick_position || rs_ring_peek(&channel->in, &frame);
    bool alive = flowing || channel->heard.serial != channel->tick_serial;
    bool stuck = !flowing && channel->heard.written > channel->in.position;
    channel->tick_position = channel->in.position;
    channel->tick_serial = channel->heard.serial;
    channel->silent_ns = alive ? 0 : channel->silent_ns + elapsed_ns;
    channel->stuck_ticks = stuck ? channel->stuck_ticks + 1 : 0;
    channel->note_due = true;
    channel->chores = true;
    /* The note came after the frames that it counts, so they have had a whole tick to land. */
    if (channel->stuck_ticks >= 2) {
        reject(channel, "garbage in its ring: a frame whose checksum never matched");
    } else if (channel->silent_ns >= channel->link->silence_ns && !whole) {
        reject(channel, "garbage in its ring: a note whose checksum never matched");
    } else if (channel->silent_ns >= channel->link->silence_ns) {
        rs_link_break(channel->link, "it fell silent");
    }
}
