/* A replica's side of its clients' connections. */
#ifndef RS_REPLICA_RECEPTION_H
#define RS_REPLICA_RECEPTION_H

#include "core/client_wire.h"
#include "core/host.h"

struct rs_replica;

struct rs_guest {
    bool up;
    bool has_news;
    bool has_members;
    uint32_t epoch;    /* tells this connection from earlier ones of its number */
    uint32_t requests; /* that have yet to be answered */
    size_t bytes;      /* ... and their size */
};

struct rs_reception {
    struct rs_guest *guests;
    uint32_t count; /* that are up */
    bool has_newcomers;
    struct rs_client_news news;
    uint32_t members_version;
    struct rs_visit *visits; /* all that were ever needed at once */
    struct rs_visit *spare;
};

bool rs_reception_init(struct rs_replica *replica);
void rs_reception_free(struct rs_replica *replica);

/* Tells the clients what has changed. */
void rs_reception_review(struct rs_replica *replica);

/* Whether that is needed in this step, chores or none. */
static inline bool rs_reception_is_due(const struct rs_reception *reception)
{
    return reception->count != 0 &&
           (reception->has_newcomers || (reception->news.header.flags & RS_NEWS_READY) == 0);
}

/* It is the turn of an RS_ENTRY_CLIENT, and `call` and `ticket` are as for any command. Returns
 * whether the state machine is to be called, and then has made them those for that call. */
bool rs_reception_apply(struct rs_replica *replica, ringstar_call *call, struct rs_ticket *ticket);

/* For a connection that is up: room for a message, or NULL, and then it is hung up. */
void *rs_reception_reserve(struct rs_replica *replica, uint32_t client, size_t size);

#endif
