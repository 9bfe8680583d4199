/* The messages between a router and a replica, beyond those of any client. */
#ifndef RS_CORE_ROUTER_WIRE_H
#define RS_CORE_ROUTER_WIRE_H

#include "core/client_wire.h"

#define RS_KEY_GROUPS 16384
#define RS_EVERY_GROUP RS_KEY_GROUPS /* in place of a group, for a command without keys */
#define RS_VIEW_GROUPS 1024          /* the most in one view */

/* Names a router's session by the landmark that opens it. It lasts until the next landmark, term or
 * membership. */
struct rs_reign {
    uint64_t cluster;
    uint64_t term;
    uint64_t index; /* 0 for no session */
    uint64_t version;
};

#define RS_BID_WANTS 1U /* it asks for a session */

/* RS_ROUTER_BID, to all: the router has closed this session, and every earlier one.
 * RS_ROUTER_ENDED, to a router: this one is over. */
struct rs_router_word {
    struct rs_header header;
    struct rs_reign reign;
};

/* To the leader, for each view that has groups, and as a sign of life. */
struct rs_router_receipt {
    struct rs_header header;
    struct rs_reign reign;
    uint64_t through;
    /* The commands of this client session, from this number on, are in its table already. */
    uint64_t session;
    uint64_t sequence;
};

/* RS_ROUTER_ASK, to each voter, and the RS_ROUTER_GRANT that repeats it. */
struct rs_router_lease {
    struct rs_header header;
    struct rs_reign reign;
    uint64_t readers;  /* the replicas that it may read from */
    uint64_t asked_ns; /* on the router's clock */
    uint64_t lease_ns; /* in a grant */
};

/* From the leader, whose first offers the session. Followed by `header.stream` groups of 16 bits,
 * padded: those that others write after the entry `after`, through `through`. */
struct rs_router_view {
    struct rs_header header;
    struct rs_reign reign;
    uint64_t after;
    uint64_t through;
    uint64_t voters;
    uint64_t renew_ns;
    uint64_t matches[RINGSTAR_MAX_VOTERS]; /* how much of what is committed each has, by id */
};

static inline bool rs_reign_is(const struct rs_reign *a, const struct rs_reign *b)
{
    return a->index != 0 && a->index == b->index && a->term == b->term &&
           a->cluster == b->cluster && a->version == b->version;
}

/* For a message of one of these types. Returns NULL, or what is wrong. */
const char *rs_router_message_check(const struct rs_header *message, size_t size);

#endif
