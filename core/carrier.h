/* Routes round a broken link, below the protocols.
 *
 * Two replicas without a link get a circuit through the ones between them: a connection like any
 * other, with its own up and down, until the link returns. The lower id opens it. Carriers keep no
 * state: each message names its way, and the ends pace each other. */
#ifndef RS_CORE_CARRIER_H
#define RS_CORE_CARRIER_H

#include "core/routes.h"

/* Where the connections of both kinds lead. */
struct rs_relay_handlers {
    void *arg;
    void (*up)(void *arg, uint32_t peer, const struct rs_greeting *greeting);
    void (*down)(void *arg, uint32_t peer);
    const char *(*message)(void *arg, uint32_t peer, const void *data, size_t size);
};

enum rs_circuit_phase { RS_CIRCUIT_NONE, RS_CIRCUIT_OPENING, RS_CIRCUIT_ACCEPTED, RS_CIRCUIT_UP };

struct rs_circuit {
    enum rs_circuit_phase phase;
    bool heard;
    uint64_t deadline_ns;        /* when silence ends it */
    struct rs_envelope envelope; /* of the last message to the peer */
    uint64_t received;           /* the peer's `sent`, as last seen */
    uint64_t confirmed;          /* ... and its `received` */
    struct rs_greeting greeting; /* the peer's */
};

struct rs_relay {
    struct rs_context *context;
    struct rs_relay_handlers handlers;
    struct rs_greeting greeting;
    uint64_t direct;  /* peers that have a link */
    uint64_t missing; /* those that had none at the last tick, and could be reached */
    uint64_t open;    /* those whose circuit is in any phase */
    uint64_t tick_ns;
    struct rs_routes routes;
    struct rs_circuit circuits[RS_IDS];
};

/* The links' own news. */
void rs_relay_link_up(struct rs_relay *relay, uint32_t peer, const struct rs_greeting *greeting);
void rs_relay_link_down(struct rs_relay *relay, uint32_t peer);

/* For the messages that core/wire.c addresses to it. Returns NULL, or what is wrong. */
const char *rs_relay_receive(struct rs_relay *relay, uint32_t peer, const struct rs_header *message,
                             size_t size);

/* `members` bounds the length of a way. */
void rs_relay_step(struct rs_relay *relay, uint32_t members);

/* The first carrier on the way to `peer`, or 0 if it has no circuit. */
uint32_t rs_relay_via(const struct rs_relay *relay, uint32_t peer);

#endif
