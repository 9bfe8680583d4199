/* Two channels joined by a link on which the test decides when each byte lands. */
#ifndef RS_TESTS_RDMA_WIRE_H
#define RS_TESTS_RDMA_WIRE_H

#include "rdma/channel.h"

enum { WIRE_RING = 4096, WIRE_SLOTS = 8, WIRE_SILENT_TICKS = 4, WIRE_MAX_MESSAGE = 1 << 20 };

struct flight {
    struct rs_write write;
    bool doorbell;
    uint8_t bytes[WIRE_RING / 4];
    uint16_t order[WIRE_RING / 4]; /* in which they land */
    size_t landed;
};

struct end {
    struct rs_link link;
    struct rs_site site;
    struct rs_channel channel;
    struct rs_net_counters counters;
    struct end *far;
    struct flight flights[WIRE_SLOTS]; /* this end's writes, oldest first */
    size_t flight_count;
    uint64_t random;
    bool rung; /* a doorbell has reached this end */
    uint64_t doorbells_sent;
    uint64_t sent;
    uint64_t received;
    uint64_t parts; /* frames that left a message unfinished */
};

/* The first of two ends. */
struct end *wire_open(uint64_t nonce);
void wire_close(struct end *end);

/* Lands up to `count` bytes of what `from` wrote: writes in order, their bytes shuffled. */
void wire_land(struct end *from, size_t count);

/* Queues the next numbered message. */
bool end_send(struct end *end, size_t size);

/* Receives, and aborts unless each message is the next numbered one. */
bool end_poll(struct end *end);

#endif
