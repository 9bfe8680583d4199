/* Messages between replicas, and from a client to them, carried by writes into rings: the interface
 * that rdma/ offers. rdma/client_links.h has a replica's end of its clients' links.
 *
 * Within one connection, messages arrive whole, once and in order. They are lost only when the
 * connection ends, which both sides learn. Connections are set up by a background thread;
 * everything here but open and close belongs to the polling thread and never blocks. */
#ifndef RS_RDMA_NET_H
#define RS_RDMA_NET_H

#include "ringstar.h"

struct rs_net;
struct rs_clients;

#define RS_CLIENT_RING_BYTES (32U << 10) /* each way */

/* A setting that both ends must share. A mismatch is logged by name, with both values. */
struct rs_net_term {
    const char *name;
    char value[64];
};

/* The newest versions that an end reads: of what travels on the link, and of the embedder's
 * formats. */
struct rs_net_release {
    uint64_t wire; /* 0 stands for 1 */
    uint64_t machine;
    char name[RINGSTAR_MAX_RELEASE];
};

/* The versions that a peer must read. They may rise while the links are open. */
struct rs_net_floor {
    _Atomic uint64_t wire; /* 0 stands for 1 */
    _Atomic uint64_t machine;
};

/* What a replica allows its clients. The sizes are as for its peers. */
struct rs_client_limits {
    uint32_t count;
    size_t max_request;
    size_t max_answer;
    size_t max_backlog;
};

struct rs_net_options {
    ringstar_transport transport;
    uint32_t id; /* 0 for a client, which only dials, and shares only the first term */
    uint64_t incarnation;
    const char *address; /* HOST:PORT to listen on; with shm, only a name */
    const struct rs_net_term *terms;
    size_t term_count;  /* at most 8 */
    const void *secret; /* NULL for none */
    size_t secret_size;
    bool allow_unauthenticated;
    size_t ring_bytes;
    size_t max_message;  /* may exceed the ring; memory for it is touched only when used */
    size_t max_backlog;  /* bytes that may wait for room in one peer's ring; over max_message */
    uint32_t send_queue; /* verbs work requests; 0 for the default */
    uint64_t silence_ns; /* a connection on which nothing arrives for this long is replaced */
    void (*log)(void *arg, ringstar_log_level level, const char *message);
    void *log_arg;
    uint32_t expected_peers; /* verbs: opening fails unless rings for this many can be locked */
    uint8_t tos;             /* verbs: the packets' type of service; 0 for the system's */
    bool delivers;           /* shm and verbs: links have doors, and tell what has landed */
    struct rs_net_release release;
    const struct rs_net_floor *floor; /* NULL for none */
    /* Unless 0: the terms after this many may differ once either end's floor is wire version 2. */
    size_t fixed_terms;
    const void *other_secret; /* with `secret`: a peer that has either is accepted */
    size_t other_secret_size;
    struct rs_client_limits clients;
};

/* Handlers may call rs_net_reserve() and rs_net_backlog(). For each peer, up and down alternate. */
struct rs_net_handlers {
    void *arg;
    void (*up)(void *arg, uint32_t peer, uint64_t incarnation);
    void (*down)(void *arg, uint32_t peer);
    /* `data` is aligned to 8 and valid for the call. Returning a cause closes the connection. */
    const char *(*message)(void *arg, uint32_t peer, const void *data, size_t size);
    /* Optional. More of a message has arrived, but not yet all of it. */
    void (*partial)(void *arg, uint32_t peer);
    /* Optional. Before `down`: something bad has arrived, and what followed it was left unread. */
    void (*garbled)(void *arg, uint32_t peer);
    /* For rs_net_confirm(). */
    void (*landed)(void *arg, uint32_t peer, uint64_t position);
    /* `up`, `down` and `message` for clients, with a client's seat in place of a peer. */
    const struct rs_net_handlers *clients;
};

struct rs_net_counters {
    uint64_t messages_sent;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    uint64_t ring_writes;
    uint64_t two_sided_sends;
    uint64_t connections;
};

/* On failure, `error` names the cause and the remedy. */
ringstar_code rs_net_open(const struct rs_net_options *options, struct rs_net **net, char *error,
                          size_t error_size);
void rs_net_close(struct rs_net *net);

/* Keeps a connection to `peer` from now on; NULL stops dialling it. Either end may dial, so a
 * connection from a peer that was never named here is accepted too. */
void rs_net_dial(struct rs_net *net, uint32_t peer, const char *address);

/* Copies why the last try to reach a peer failed, and returns whether there was one since it was
 * last up. `*refused` says that the cause lies with a setting or a limit, and not with the network.
 */
bool rs_net_why_down(struct rs_net *net, uint32_t peer, char *cause, size_t size, bool *refused);

struct rs_clients *rs_net_clients(struct rs_net *net);

/* Of a peer that is up. */
const struct rs_net_release *rs_net_peer_release(const struct rs_net *net, uint32_t peer);

/* Queues a message of `size` bytes, a multiple of 8, which the caller fills in before its next call
 * here. NULL if the peer is down or its backlog is full. */
void *rs_net_reserve(struct rs_net *net, uint32_t peer, size_t size);

/* Bytes queued for `peer` and not yet written to its ring. */
size_t rs_net_backlog(const struct rs_net *net, uint32_t peer);

/* Whether the link to a peer that is up can tell what has landed. */
bool rs_net_has_door(const struct rs_net *net, uint32_t peer);

/* Returns the position just past the message that was last reserved, and has rs_net_confirm() look
 * out for it. A `quiet` one wakes the peer only when this end goes to sleep. */
uint64_t rs_net_watch(struct rs_net *net, uint32_t peer, bool quiet);

/* After a flush: reports how far watched messages have landed, and returns whether any have. The
 * peer is handed those before it hears that the connection is down, unless it dies first. */
bool rs_net_confirm(struct rs_net *net, const struct rs_net_handlers *handlers);

/* Has the next poll end the connection to a peer that is up. `cause` must last. */
void rs_net_hang_up(struct rs_net *net, uint32_t peer, const char *cause);

/* Delivers a bounded amount of what has arrived. Returns whether anything happened. */
bool rs_net_poll(struct rs_net *net, const struct rs_net_handlers *handlers);

/* Writes what is queued and fits, in one write for each peer, returns credit and keeps idle
 * connections alive. Returns whether it wrote any message bytes. Call it after every poll: it also
 * rings for a peer that fell asleep while a write was on its way. */
bool rs_net_flush(struct rs_net *net, uint64_t now_ns);

/* Asks peers for a doorbell. Returns 0 if work came in meanwhile; otherwise the caller may sleep
 * for that many nanoseconds or until rs_net_fd() is readable. Once it is, it stays so until the
 * next call here. */
uint64_t rs_net_arm(struct rs_net *net, uint64_t now_ns);

/* Only asks for doorbells, for a thread that is asleep already and will soon ring those that are
 * owed. Returns false if that thread has work now. */
bool rs_net_ask(struct rs_net *net);
int rs_net_fd(const struct rs_net *net);

/* The NUMA node of the NIC, or -1. */
int rs_net_numa_node(const struct rs_net *net);
void rs_net_get_counters(const struct rs_net *net, struct rs_net_counters *counters);

#endif
