/* What a transport provides: a listener, and links that carry writes into a peer's ring.
 *
 * A function that returns a string returns NULL, or the cause that ends the link. */
#ifndef RS_RDMA_LINK_H
#define RS_RDMA_LINK_H

#include "rdma/address.h"

#include <poll.h>
#include <stdatomic.h>

enum {
    RS_RECORD_BYTES = 1024, /* every record of the handshake, in every version */
    RS_MAX_WRITES = 6,      /* in one post */
    RS_CAUSE_BYTES = 400
};

/* How a peer reaches a ring. Only verbs needs the address and key. */
struct rs_offer {
    uint64_t ring_bytes;
    uint64_t address;
    uint32_t key;
};

/* Bytes of `outgoing` that go to the same offset of the peer's region. */
struct rs_write {
    uint32_t offset;
    uint32_t size;
};

/* Gets the polling thread to look at its connections, from any thread. */
struct rs_alarm {
    atomic_bool raised;
    int fd;
};

struct rs_transport;

/* One node's end of a transport. */
struct rs_site {
    const struct rs_transport *transport;
    const char *address;
    union rs_endpoint endpoint;
    uint64_t ring_bytes;
    uint64_t silence_ns;
    uint32_t send_queue;
    uint32_t expected_peers;
    uint8_t tos;
    bool delivers;      /* links are to tell what has landed */
    bool loopback_only; /* there is no secret, and no leave to do without one */
    struct rs_alarm alarm;
    atomic_int numa_node;
    _Atomic uint64_t sends;
    int fd;         /* readable when there may be a link to accept; -1 while not listening */
    void *listener; /* the transport's own */
    bool moved;     /* its interface's hardware address has changed since it last listened */
    char cause[RS_CAUSE_BYTES];
};

struct rs_link {
    const struct rs_transport *transport;
    struct rs_site *site;
    uint8_t *incoming; /* the region that the peer writes to, from `expose` on */
    uint8_t *outgoing; /* the peer's region or a mirror of it, from `attach` on */
    size_t outgoing_bytes;
    int doorbell_fd;
    uint64_t ring_bytes; /* of `incoming`; this and the next are the site's, unless `for_client` */
    uint64_t silence_ns;
    bool for_client; /* one end is a client */

    /* Positions count the bytes of messages. With the site's `delivers`, and for the polling
     * thread. */
    bool has_door;     /* `seal` holds back all that `confirm` has not counted */
    bool watched;      /* the next post carries bytes whose landing is awaited */
    uint64_t position; /* of all that is in the posts so far, the next included */
    uint64_t landed;   /* of all that is known to be in the peer's ring, with its door open */

    _Atomic(const char *) broken; /* see rs_link_break() */
    bool misbehaved; /* set by the polling thread: the peer wrote what no replica would */

    /* For the connector's thread alone. */
    struct pollfd watch[2];
    union rs_endpoint remote; /* where the peer is, if the transport uses IP */
    bool connected;           /* records can be sent */
    bool restless;            /* wants `progress` now and then, whatever `watch` reports */
    bool own_fault; /* the cause lies with this host, and the operator should hear of it */
    char cause[RS_CAUSE_BYTES];
};

struct rs_transport {
    bool uses_ip;
    bool writes_wake;    /* every write makes `doorbell_fd` readable, so none asks for a doorbell */
    bool doorbell_edges; /* `doorbell_fd` stays readable: only its edges count */

    /* ---- On the connector's thread ---- */

    const char *(*listen)(struct rs_site *site);
    /* Optional. In place of `listen`, for a site that only dials. */
    const char *(*prepare)(struct rs_site *site);
    /* Optional. How many clients' rings fit in the memory that can be locked. */
    uint64_t (*client_room)(const struct rs_site *site);
    void (*unlisten)(struct rs_site *site);
    /* Both return NULL if there is no link, with `site->cause` set if that is a failure. */
    struct rs_link *(*accept)(struct rs_site *site);
    struct rs_link *(*dial)(struct rs_site *site, const char *address,
                            const union rs_endpoint *endpoint);

    /* Handles what `watch` reported. Until the handshake is over, `record` is not NULL and
     * `*received` says whether it was filled. */
    const char *(*progress)(struct rs_link *link, void *record, bool *received);
    const char *(*send)(struct rs_link *link, const void *record);
    /* Makes this end's ring. The next record carries the offer. */
    const char *(*expose)(struct rs_link *link, struct rs_offer *offer);
    /* Takes up the offer that the last record carried. */
    const char *(*attach)(struct rs_link *link, const struct rs_offer *offer);
    /* The handshake is over, and the polling thread is about to take the link. */
    const char *(*start)(struct rs_link *link);
    /* Optional. A dial has failed or stalled: a cause that the operator can mend, or NULL. */
    const char *(*diagnose)(struct rs_link *link);
    void (*destroy)(struct rs_link *link);

    /* ---- On the polling thread ---- */

    /* How many writes may be posted now. Optional: without it there is always room. */
    size_t (*room)(struct rs_link *link);
    /* Starts the writes, in order. A doorbell reaches the peer after all of them. */
    void (*post)(struct rs_link *link, const struct rs_write *writes, size_t count, bool doorbell);
    /* Optional. Called before each look at `incoming`. */
    void (*pump)(struct rs_link *link);
    /* Optional. `doorbell_fd` was readable. */
    void (*answer)(struct rs_link *link);
    /* These two for a link that has a door. The first raises `landed`, as far as is known by now.
     */
    void (*confirm)(struct rs_link *link);
    /* Closes the door: all that the peer may ever count as landed can now be read in `incoming`. */
    void (*seal)(struct rs_link *link);
};

extern const struct rs_transport rs_transport_shm;
extern const struct rs_transport rs_transport_tcp;
extern const struct rs_transport rs_transport_verbs;

#define RS_PEER_CLOSED "it closed the connection"

void rs_alarm_raise(struct rs_alarm *alarm);

/* A zeroed struct of `size` bytes that starts with a link, or NULL with `site->cause` set. */
void *rs_link_create(struct rs_site *site, size_t size);

/* Destroys a link that failed before it was handed out, passing `cause` on to its site. */
struct rs_link *rs_link_abandon(struct rs_link *link, const char *cause);

/* Ends a started link, from any thread. The first cause stands, and must outlive the link. */
void rs_link_break(struct rs_link *link, const char *cause);

/* "cannot `action`: " and errno's text, as this host's fault. */
const char *rs_link_fault(struct rs_link *link, const char *action);

/* Formats a cause into a buffer of RS_CAUSE_BYTES and returns it. */
__attribute__((format(printf, 2, 3))) const char *rs_cause(char *cause, const char *format, ...);

/* Why the site cannot listen, from errno, with the remedy. */
const char *rs_site_listen_failure(struct rs_site *site);

#endif
