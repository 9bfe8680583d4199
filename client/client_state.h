/* The state of a client, shared by the files of this folder, and what each offers the others. */
#ifndef RS_CLIENT_CLIENT_STATE_H
#define RS_CLIENT_CLIENT_STATE_H

#include "client/client.h"
#include "core/context.h"
#include "core/log.h"
#include "core/membership.h"
#include "flair/router.h"

/* What a client knows of one replica. */
struct rs_contact {
    struct rs_client_news news;
    uint32_t owed;      /* requests that are on their way there */
    uint64_t silent_ns; /* when it is suspected unless it has been heard, or 0 */
    char listed[RINGSTAR_MAX_ADDRESS];
    char dialled[RINGSTAR_MAX_ADDRESS];
    char release[RINGSTAR_MAX_RELEASE];
};

/* Sets are of replica ids. */
struct rs_directory {
    uint64_t dialled;
    uint64_t linked;
    uint64_t heard;    /* since the last step */
    uint64_t awaited;  /* have a `silent_ns` */
    uint64_t suspects; /* have been silent for a failure timeout, though asked */
    uint64_t readers;  /* hold leases, and take turns */
    uint32_t reader;
    uint32_t home;      /* takes the commands, and the reads if none holds a lease; or 0 */
    uint32_t leader;    /* as the host was last told */
    uint64_t redial_ns; /* when a replica that cannot be reached is tried at its other address */
    bool members_changed;
    bool is_unwanted; /* a router, whose home has no use for one */
    uint64_t cluster;
    struct rs_membership members;
    struct rs_contact contacts[RS_IDS];
};

struct rs_outgoing {
    struct rs_ticket ticket;
    uint64_t deadline_ns; /* a timeout, until the next step makes it a time */
    uint32_t copies;      /* sent so far; for a command, in the present session */
    uint8_t peer;         /* where the last is on its way, or 0 */
    bool ended;
    struct rs_route route; /* of the last copy of a read, if its `peer` is not 0 */
};

/* The commands, or the reads, that wait. Each has a number: its index in `queue`. */
struct rs_outbox {
    struct rs_client *client;
    bool of_commands;
    struct rs_log queue;
    struct rs_outgoing *requests;
    uint64_t mask;
    uint64_t timed;     /* those through this one have a deadline */
    uint64_t expiry_ns; /* no deadline is earlier */
    uint64_t sent;      /* those through this one are on their way, or have ended */
    uint64_t exposed;   /* none after this one was ever sent */

    uint32_t flying;
    size_t flying_bytes;
    uint32_t window;
    bool put_off;      /* a replica has said "again" since the last step */
    uint64_t pause_ns; /* how long that stops it; 0 after an answer of another kind */
    uint64_t resume_ns;
    char obstacle[RS_NEWS_PROBLEM]; /* what that replica gave as the cause */
};

struct rs_client {
    struct rs_context context;
    struct rs_router *router; /* or NULL */
    bool stopped;
    struct rs_directory directory;
    struct rs_outbox commands;
    struct rs_outbox reads;

    uint64_t session; /* 0 until one is needed and has been opened */
    uint64_t nonce;   /* that asks for the next */
    uint32_t opener;  /* the replica that has been asked, or 0 */
    char cause[2 * RS_NEWS_PROBLEM];
};

static inline struct rs_outgoing *rs_outbox_at(const struct rs_outbox *outbox, uint64_t number)
{
    return &outbox->requests[number & outbox->mask];
}

/* directory.c */
void rs_directory_init(struct rs_client *client, const struct rs_client_options *options);
void rs_directory_receive(struct rs_client *client, uint32_t peer,
                          const struct rs_client_news *news, size_t size);
void rs_directory_step(struct rs_client *client);
/* Whether a replica is linked, says that it is ready, and is not suspected. */
bool rs_directory_is_fit(const struct rs_directory *directory, uint32_t peer);
/* Room for a request, which `peer` then has to answer in time; or NULL. */
void *rs_directory_send(struct rs_client *client, uint32_t peer, size_t size);
/* Leaves `out` empty if some replica takes requests. */
void rs_directory_explain(const struct rs_directory *directory, char *out, size_t size);

/* outbox.c */
bool rs_outbox_init(struct rs_outbox *outbox, struct rs_client *client, bool of_commands);
void rs_outbox_free(struct rs_outbox *outbox);
ringstar_code rs_outbox_add(struct rs_outbox *outbox, const void *data, size_t size,
                            uint64_t timeout_ns, const struct rs_ticket *ticket);
/* Starts the clocks of new requests, and tells whether any may be past its deadline. */
bool rs_outbox_tick(struct rs_outbox *outbox);
/* Ends those whose deadline is at or before `time_ns`. Those that cannot apply get `code`. */
void rs_outbox_expire(struct rs_outbox *outbox, uint64_t time_ns, ringstar_code code,
                      const char *cause);
/* Ends a request with the reply in `answer`, or if that is NULL with `code` and `message`. */
void rs_outbox_end(struct rs_outbox *outbox, uint64_t number, const struct rs_client_answer *answer,
                   ringstar_code code, const char *message);
/* Has a request sent again. */
void rs_outbox_recall(struct rs_outbox *outbox, uint64_t number);
/* ... or all from that one on that went to one of `peers`. */
void rs_outbox_recall_from(struct rs_outbox *outbox, uint64_t number, uint64_t peers);
void rs_outbox_send(struct rs_outbox *outbox);

/* answers.c */
void rs_answers_receive(struct rs_client *client, uint32_t peer,
                        const struct rs_client_answer *answer);
void rs_answers_drop_session(struct rs_client *client);

#endif
