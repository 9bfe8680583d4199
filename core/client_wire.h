/* The format of the messages between a client and a replica, under the rules of core/wire.h. */
#ifndef RS_CORE_CLIENT_WIRE_H
#define RS_CORE_CLIENT_WIRE_H

#include "core/wire.h"

/* The `type` in a struct rs_header. A request's `stream` comes back in its answer. */
enum rs_client_message_type {
    RS_CLIENT_COMMAND = 1,
    RS_CLIENT_QUERY,
    RS_CLIENT_ANSWER, /* this and the next go to a client */
    RS_CLIENT_NEWS,
    RS_ROUTER_BID, /* core/router_wire.h has these three from a router, and then three to one */
    RS_ROUTER_RECEIPT,
    RS_ROUTER_ASK,
    RS_ROUTER_VIEW,
    RS_ROUTER_GRANT,
    RS_ROUTER_ENDED,
    RS_CLIENT_TYPES
};

/* In a command or query, `header.flags` is 0, or the digest of the keys by which a router has put
 * it in its table or looked it up. A replica that finds other keys does not take the request. */

/* Followed by `size` bytes, padded. From `stamp` on it is the payload of an RS_ENTRY_CLIENT. */
struct rs_client_command {
    struct rs_header header;
    uint64_t size;
    struct rs_stamp stamp;
};

/* Followed by `size` bytes, padded. */
struct rs_client_query {
    struct rs_header header;
    uint64_t size;
    uint64_t number;
    /* 0, or from a router: while that session lasts, it may run once `index` has been applied. */
    uint64_t reign;
    uint64_t index;
};

enum rs_client_verdict {
    RS_VERDICT_DONE,    /* with the reply */
    RS_VERDICT_AGAIN,   /* send it again, here or elsewhere; with the cause, as text */
    RS_VERDICT_OPENED,  /* `session` is new, and `number` is the nonce that asked for it */
    RS_VERDICT_EXPIRED, /* this copy of the command found no session, and was not applied */
    RS_VERDICT_LOST,    /* the command has been applied, and its reply is not kept */
    RS_VERDICT_NO_QUERIES,
    RS_VERDICT_OTHER_KEYS, /* as AGAIN, but not as a router */
    RS_VERDICTS
};

/* `header.flags` is a verdict. Followed by `size` bytes, padded. */
struct rs_client_answer {
    struct rs_header header;
    uint64_t size;
    uint64_t session;  /* as in the command's stamp; 0 for a query */
    uint64_t number;   /* the command's sequence number, or the query's number */
    uint64_t position; /* for a command that is done: one at or after its own */
};

#define RS_NEWS_READY 1U   /* it knows a leader, and would pass commands on */
#define RS_NEWS_LEADS 2U   /* commands enter a log here */
#define RS_NEWS_LEASE 4U   /* it reads without asking anyone */
#define RS_NEWS_ROUTERS 8U /* its read mode has a use for a router */

#define RS_NEWS_PROBLEM 256

/* A replica's first message to a client, and its next whenever any of this has changed. Followed by
 * the membership, as in an entry, if that has changed. */
struct rs_client_news {
    struct rs_header header;
    uint64_t cluster; /* 0 while it is blank */
    uint64_t term;
    uint64_t leader;
    struct rs_versions versions;
    char problem[RS_NEWS_PROBLEM]; /* why it is not ready */
};

/* The largest message each way, and the backlog that a link must allow at either end. */
#define RS_CLIENT_MAX_REQUEST (sizeof(struct rs_client_command) + RINGSTAR_MAX_COMMAND)
#define RS_CLIENT_MAX_ANSWER (sizeof(struct rs_client_answer) + RINGSTAR_MAX_REPLY)
#define RS_CLIENT_MAX_BACKLOG (2 * RS_CLIENT_MAX_ANSWER)

/* These check all that can be checked without any state, and return NULL or what is wrong: the
 * first for a message to a replica, the second for one to a client. */
const char *rs_client_request_check(const void *data, size_t size, size_t max_command);
const char *rs_client_response_check(const void *data, size_t size);

#endif
