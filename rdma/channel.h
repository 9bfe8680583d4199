/* Messages both ways over one link: the outbox, reassembly, credit and doorbells. */
#ifndef RS_RDMA_CHANNEL_H
#define RS_RDMA_CHANNEL_H

#include "rdma/link.h"
#include "rdma/net.h"
#include "rdma/ring.h"

#include <string.h>

enum { RS_MESSAGE_PREFIX = 8 }; /* the size, before each message in the stream */

struct rs_channel_options {
    uint32_t peer;
    struct rs_link *link;
    struct rs_net_counters *counters;
    uint64_t in_bytes;
    uint64_t in_nonce;
    uint64_t out_bytes;
    uint64_t out_nonce;
    size_t max_message;
    size_t max_incoming; /* 0 if it is `max_message` */
    size_t max_backlog;
};

struct rs_channel {
    struct rs_ring in;
    uint64_t note_checksum; /* of `heard` */
    struct rs_link *link;
    void (*pump)(struct rs_link *link);
    /* Something other than the outbox may need a write: credit, a doorbell or a keep-alive. */
    bool chores;
    uint32_t peer;

    uint8_t *outbox; /* messages wait from `head` to `tail` */
    size_t head;
    size_t tail;
    size_t max_message;
    size_t max_incoming;
    size_t max_backlog;
    struct rs_net_counters *counters;

    struct rs_ring out;
    uint64_t credit;   /* how much of `out` the peer is known to have consumed */
    uint64_t reported; /* how much of `in` the peer was told is consumed */

    uint8_t *assembly; /* a message that spans frames */
    size_t assembled;
    size_t missing;

    struct rs_note heard;
    struct rs_note said;  /* `sleeps` and `answered` are current, the rest as last written */
    uint64_t rung;        /* a doorbell followed this much of `out` */
    uint64_t credit_rung; /* ... and the credit for this much of `in` */
    uint64_t asked_at;    /* how much of `in` was consumed when a doorbell was last asked for */
    bool note_due;

    bool loud;     /* the outbox has a message that a sleeping peer should be woken for at once */
    bool was_loud; /* ... and had before the last was added */
    uint64_t loud_until; /* the last such message ends here in `out` */
    uint64_t watched;    /* the position of the last message whose landing is awaited */
    uint64_t confirmed;  /* how far landings have been reported */

    uint64_t tick_position; /* `in.position` and `heard.serial` at the last tick */
    uint64_t tick_serial;
    uint64_t silent_ns;
    uint32_t stuck_ticks;

    char cause[RS_CAUSE_BYTES]; /* why the peer was rejected, if it was */
};

#define RS_BRIEF_REST_NS (250 * RINGSTAR_US)

enum rs_channel_rest {
    RS_REST_NONE,  /* there is work */
    RS_REST_BRIEF, /* something is on its way that brings no doorbell */
    RS_REST_UNTIL_DOORBELL
};

/* False if memory ran out. Either way, rs_channel_close() undoes it. */
bool rs_channel_open(struct rs_channel *channel, const struct rs_channel_options *options);
void rs_channel_close(struct rs_channel *channel);

/* Gives back the memory that large messages have touched. False while one is on its way. */
bool rs_channel_trim(struct rs_channel *channel);

/* Call these two through rs_channel_poll() and rs_channel_flush(). */
bool rs_channel_receive(struct rs_channel *channel, const struct rs_net_handlers *handlers);
bool rs_channel_transmit(struct rs_channel *channel);

/* At a steady pace: makes a keep-alive due, and breaks the link if the peer's have stopped. */
void rs_channel_tick(struct rs_channel *channel, uint64_t elapsed_ns);

/* Asks for a doorbell, and rings none. Returns false if the caller had better not sleep. */
bool rs_channel_ask(struct rs_channel *channel);

/* Asks for a doorbell and rings any that is owed. Says how long the caller may sleep. */
enum rs_channel_rest rs_channel_arm(struct rs_channel *channel);

static inline size_t rs_channel_backlog(const struct rs_channel *channel)
{
    return channel->tail - channel->head;
}

static inline void *rs_channel_reserve(struct rs_channel *channel, size_t size)
{
    if (size > channel->max_message || rs_channel_backlog(channel) + size > channel->max_backlog) {
        return NULL;
    }
    uint8_t *prefix = channel->outbox + channel->tail;
    uint64_t encoded = htole64(size);
    memcpy(prefix, &encoded, sizeof encoded);
    channel->tail += RS_MESSAGE_PREFIX + size;
    channel->counters->messages_sent++;
    channel->was_loud = channel->loud;
    channel->loud = true;
    return prefix + RS_MESSAGE_PREFIX;
}

/* As rs_net_watch(). */
static inline uint64_t rs_channel_watch(struct rs_channel *channel, bool quiet)
{
    channel->loud = channel->was_loud || !quiet;
    channel->watched = channel->link->position + rs_channel_backlog(channel);
    return channel->watched;
}

/* Delivers up to one ring of messages. Returns whether it did, or got credit that was awaited. */
static inline bool rs_channel_poll(struct rs_channel *channel,
                                   const struct rs_net_handlers *handlers)
{
    if (channel->pump) {
        channel->pump(channel->link);
    }
    if (!rs_ring_may_have_frame(&channel->in) &&
        rs_ring_load(&channel->in, RS_RING_NOTE) == channel->note_checksum) {
        return false;
    }
    return rs_channel_receive(channel, handlers);
}

/* Posts all that is due and fits, at once. Returns whether message bytes were among it. */
static inline bool rs_channel_flush(struct rs_channel *channel)
{
    return (channel->tail != 0 || channel->chores) && rs_channel_transmit(channel);
}

#endif
