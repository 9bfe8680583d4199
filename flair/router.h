/* The router: the part of a client that knows which reads a follower can answer.
 *
 * While it has a session, every write that may be committed is in its table: its own from when they
 * are sent, and the others because the leader commits none before it has a receipt. */
#ifndef RS_FLAIR_ROUTER_H
#define RS_FLAIR_ROUTER_H

#include "flair/key_groups.h"

/* Where a read goes: to `peer`, which runs it once it has applied `index`. */
struct rs_route {
    uint32_t peer; /* 0 for an ordinary read */
    uint64_t index;
    uint64_t reign;  /* the index of the session */
    uint16_t digest; /* of its keys, for the replica to check */
};

/* Sets are of replica ids. */
struct rs_router {
    struct rs_context *context; /* the client's, whose `connected` is not used */
    struct rs_reign reign;      /* the newest that it has been offered */
    bool is_open;
    bool is_retired; /* its keys are not the replicas', so it keeps no session */
    uint64_t bid_ns;

    uint64_t session; /* the client's own, as the leader is told */
    uint64_t next;    /* no command from this number on has been sent */
    uint64_t first;   /* ... as that was when the table was reset */

    uint32_t leader;
    uint64_t voters;
    uint64_t matches[RS_IDS]; /* as in the last view */
    uint64_t through;         /* others' writes are in the table this far */
    bool owes_receipt;

    uint64_t renew_ns;
    uint64_t receipt_ns;
    uint64_t ask_ns;
    uint64_t asked;      /* since then */
    uint64_t give_up_ns; /* 0 until the next step */
    uint64_t lease_ends_ns;
    uint64_t grants_end_ns[RS_IDS];
    uint64_t readers; /* followers that answer its requests for a lease */
    uint32_t misses[RS_IDS];
    uint64_t lapsed; /* have ceased to be readers, and may sit on reads */

    uint32_t reader; /* whose turn it is */
    uint32_t turn_left;
    struct rs_group_table table;
};

/* For a message to a router that has passed its check. */
void rs_router_receive(struct rs_router *router, uint32_t peer, const struct rs_header *message);
void rs_router_peer_down(struct rs_router *router, uint32_t peer);

/* Before the client sends its requests. `session` is the client's, and `linked` the replicas that
 * it has a link to. Returns those whose reads should be sent elsewhere. */
uint64_t rs_router_step(struct rs_router *router, uint64_t session, uint64_t linked);

/* Gives up its session for good. */
void rs_router_stop(struct rs_router *router, uint64_t linked);

/* `peer` has found that its keys differ. From now on it is an ordinary client. */
void rs_router_retire(struct rs_router *router, uint32_t peer);

static inline bool rs_router_is_routing(const struct rs_router *router)
{
    return router->is_open && router->context->now_ns < router->lease_ends_ns;
}

/* In a step whose time was read after the read was made. */
struct rs_route rs_router_route(struct rs_router *router, const void *query, size_t size);

/* Whether the reply to a routed read counts. */
bool rs_router_confirm(struct rs_router *router, const void *query, size_t size,
                       const struct rs_route *route);

/* As a command is sent. Returns the digest of its keys, for the replica to check. */
uint16_t rs_router_writing(struct rs_router *router, uint64_t sequence, bool is_new,
                           const void *command, size_t size);

/* As a command that was sent ends: at or before `index`, or with 0 unknown. */
void rs_router_written(struct rs_router *router, uint64_t sequence, const void *command,
                       size_t size, uint64_t index);

#endif
