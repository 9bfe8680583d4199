/* A node: one replica, its links and its disk, and the threads that drive them. Or one client, with
 * its links and its polling thread alone.
 *
 * The polling thread owns the replica, the links and every field that is not atomic or marked
 * otherwise. The journal thread writes records; the job thread runs `snapshot` and `restore`; the
 * scrub thread reads the disk back; apply threads, if any, run `apply` and `query`. */
#ifndef RS_RUNTIME_NODE_H
#define RS_RUNTIME_NODE_H

#include "client/client.h"
#include "os/error.h"
#include "rdma/net.h"
#include "runtime/assist.h"
#include "runtime/config.h"
#include "runtime/crew.h"
#include "runtime/handover.h"
#include "runtime/inbox.h"
#include "runtime/job.h"
#include "runtime/journal.h"
#include "runtime/save.h"
#include "runtime/scrub.h"
#include "runtime/spin.h"
#include "runtime/status_board.h"

enum rs_request_kind { RS_PROPOSAL, RS_READ, RS_ADMIN, RS_REQUEST_KINDS };

/* Where the polling thread is, which decides what a call made on it may do. */
enum rs_place {
    RS_OUTSIDE, /* in the embedder's loop: anything */
    RS_IN_PASS, /* in a callback: make requests and read the status, but not wait */
    RS_FENCED   /* opening, or in the middle of the replica or the links: touch neither */
};

/* Why the node stops: the first cause that any thread gave. */
struct rs_fault {
    atomic_bool claimed;
    atomic_int code; /* RINGSTAR_OK until `message` is set */
    char message[RS_ERROR_SIZE];
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): threads keep to their own lines */
struct ringstar_node {
    /* Read by every thread, and all but never written. */
    _Atomic uintptr_t poller; /* the polling thread, or 0 before the first ringstar_poll() */
    uintptr_t opener;
    ringstar_machine machine;
    struct rs_setup setup;
    struct rs_store *store; /* NULL in memory mode */
    int epoll_fd;           /* for ringstar_fd() */
    struct rs_fault fault;
    atomic_bool closing;
    atomic_bool halted; /* the embedder has failed the node: its state is not to be used again */

    _Alignas(RS_CACHE_LINE) struct rs_replica *replica;
    struct rs_client *client;     /* in place of `replica` */
    struct rs_net *net;           /* NULL during recovery, when no peer is up, and once stopped */
    struct rs_handover *handover; /* NULL without apply threads, and during recovery */
    struct rs_net_handlers handlers;
    struct rs_net_floor floor;
    struct rs_buffer reply;
    enum rs_place place;
    bool stopped;
    bool step_due;         /* the replica was told something since its last step began */
    bool backlogged;       /* the replica has seen a backlog, and may be waiting for it to drain */
    bool armed;            /* the bell and the links expect the thread to sleep */
    bool caller_may_sleep; /* going by what ringstar_poll() last returned */
    bool just_yielded;
    bool request_ended; /* in this pass: someone may be waiting for it, or for its room */
    bool stalled[RS_REQUEST_KINDS]; /* the replica had no room for the inbox's first request */
    uint64_t now_ns;                /* as of the last pass */
    uint64_t deadline_ns;
    uint64_t idle_since_ns; /* 0 while there is work */
    uint64_t wrote_at_ns;   /* when the last pass began, if it wrote to a peer */
    uint64_t alert_ns; /* about when a request of its own last ended, or a large message came */
    struct rs_spin spin;
    struct rs_assist assist;
    uint64_t crowded_until_ns;
    uint64_t sweep_ns; /* when stalled requests are next checked for timeouts; 0 if none stalls */
    uint64_t pass_messages;
    struct rs_sharing sharing;
    uint64_t founded_at_ns; /* as the last call had it; 0 before the first */
    uint64_t requests_refused;
    uint64_t requests_unknown;
    struct rs_net_counters last_counters; /* of links that have been closed */
    struct rs_net_handlers reception;     /* for a replica's clients */
    uint64_t dialled; /* at a client: the replicas that it wants links to, and those that are up */
    uint64_t reached;

    struct rs_bell bell;
    struct rs_inbox inboxes[RS_REQUEST_KINDS];
    struct rs_journal journal;
    struct rs_job job;
    struct rs_save save;
    struct rs_scrub scrub;
    struct rs_board board;

    struct rs_thread thread;
    pthread_mutex_t turn; /* held to become the polling thread */
    _Atomic uint64_t calls_refused;
    char early_dials[RINGSTAR_MAX_ID + 1][RINGSTAR_MAX_ADDRESS]; /* from before the links opened */
};

static inline bool rs_on_poller(const ringstar_node *node)
{
    return atomic_load_explicit(&node->poller, memory_order_relaxed) == (uintptr_t)pthread_self();
}

/* ---- node.c ---- */

/* From any thread: has the polling thread stop the node. Returns `code`. */
ringstar_code rs_node_raise(ringstar_node *node, ringstar_code code, const char *message);

/* Ends every request and closes the links, for the cause that was raised. */
void rs_node_stop(ringstar_node *node);

/* ---- restart.c ---- */

ringstar_code rs_restart_load(ringstar_node *node);

/* ---- host.c ---- */

struct rs_host rs_host_of(ringstar_node *node);
struct rs_net_handlers rs_handlers_of(ringstar_node *node);

struct rs_greeting rs_greeting_of(const ringstar_node *node, uint32_t peer, uint64_t incarnation);

/* From any of the node's threads. */
void rs_node_log_line(void *arg, ringstar_log_level level, const char *message);
__attribute__((format(printf, 3, 4), cold)) void
rs_node_log(ringstar_node *node, ringstar_log_level level, const char *format, ...);

/* Applies a command or answers a query, and returns the size of the reply. */
size_t rs_node_call(const ringstar_node *node, const ringstar_call *call, bool is_query,
                    uint8_t *reply);

/* The same on the polling thread. The reply lasts until the next call. */
ringstar_result rs_node_execute(ringstar_node *node, const ringstar_call *call, bool is_query);

/* The host's `keys` and `event`. */
size_t rs_node_find_keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *keys);
void rs_node_report_event(void *arg, ringstar_event event);

/* Ends a request whose call the node's failure or stop has cut short. */
void rs_node_end_unrun(ringstar_node *node, const struct rs_ticket *ticket, bool is_query);

void rs_node_end_request(ringstar_node *node, const struct rs_ticket *ticket,
                         const ringstar_result *result);

/* Ends a request that has no reply. */
void rs_node_finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                    const char *message);

/* ---- client_service.c ---- */

/* Fills in the host's operations on clients. */
void rs_service_fill(struct rs_host *host);
struct rs_net_handlers rs_service_handlers(ringstar_node *node);

/* ---- client_host.c ---- */

ringstar_code rs_node_create_client(ringstar_node *node);
struct rs_net_handlers rs_client_handlers_of(ringstar_node *node);
void rs_node_client_status(ringstar_node *node, ringstar_status *status);

/* ---- poll.c ---- */

/* Starts the node's own polling thread, or makes ready for the caller's. */
ringstar_code rs_poll_start(ringstar_node *node);

/* Does the work that is waiting, and returns whether there was any. */
bool rs_poll_pass(ringstar_node *node);

/* A pass and, if it found nothing to do, a spin, a yield or a sleep of at most `limit_ns`. */
void rs_poll_and_rest(ringstar_node *node, uint64_t limit_ns);

/* For a caller that gives the polling thread its place back: has that woken by whatever comes next.
 * Returns whether something has come already. */
bool rs_poll_leave(ringstar_node *node);

/* After work done outside ringstar_poll(): voids the leave to sleep that it last gave. */
void rs_poll_recall(ringstar_node *node);

/* Polls once for the opener if no thread has polled yet. Returns whether it did. */
bool rs_poll_stand_in(ringstar_node *node);

/* ---- dispatch.c ---- */

struct rs_admin_call {
    enum rs_admin_op op;
    uint32_t id;
    char address[RINGSTAR_MAX_ADDRESS];
    enum rs_save_kind save; /* in place of `op` */
    int fd;
};

/* From any thread: passes a checked request on, or refuses it and sets the thread's error. */
ringstar_code rs_dispatch(ringstar_node *node, enum rs_request_kind kind, const void *bytes,
                          size_t size, uint64_t timeout_ns, const struct rs_ticket *ticket);

/* Moves requests from the inboxes to the replica. Returns whether it moved any. */
bool rs_dispatch_drain(ringstar_node *node);

/* Ends the requests that have waited in the inboxes for longer than their timeouts. */
void rs_dispatch_sweep(ringstar_node *node);

/* Closes the inboxes and refuses what is in them. */
void rs_dispatch_stop(ringstar_node *node);

#endif
