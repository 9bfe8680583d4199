/* The lock server: one thread that serves clients and polls the replica.
 *
 * A command's way: connection.c parses it, commands/ finds its handler, the handler words it as
 * operations, request.c proposes or reads them, and the reply returns in the order of requests. */
#ifndef LOCKD_SERVER_SERVER_H
#define LOCKD_SERVER_SERVER_H

#include <sys/queue.h>

#include "lockd/io/loop.h"
#include "lockd/settings/credentials.h"
#include "lockd/state/keyspace.h"

/* The Redis release whose replies these match; some clients choose their commands by it. */
#define LD_REDIS_VERSION "7.0.0"

#define LD_MAX_LISTENERS 8 /* addresses that one host name may have */

/* A client may close its sending side and still await its replies. If this replica was stalled for
 * so long, the client has more likely given up, and so is given no lock. */
#define LD_UNREAD_MS 50
#define LD_DESERTED "the connection closed before the request was read"

typedef struct ld_server ld_server;
typedef struct ld_connection ld_connection;
typedef struct ld_request ld_request;

/* Starts a command, or returns false if it must wait for earlier ones of its connection. */
typedef bool ld_dispatch_fn(ld_connection *connection, const ld_argv *argv, bool is_last);

typedef enum ld_topic_kind { LD_CHANNEL, LD_PATTERN } ld_topic_kind;

/* How an attempt at a request ended. `outcome` and `reply` count only if `code` is RINGSTAR_OK. */
typedef struct ld_result {
    ringstar_code code;
    const char *message;
    ld_outcome outcome;
    ld_bytes reply;
} ld_result;

/* A command between its parsing and its reply. It outlives a connection that closes early. */
struct ld_request {
    STAILQ_ENTRY(ld_request) link;
    TAILQ_ENTRY(ld_request) held_link;
    ld_server *server;
    ld_connection *connection; /* NULL once no one awaits the reply */
    ld_buf ops;
    ld_buf reply;
    size_t charged; /* bytes that count against the connection */
    uint8_t batch_flags;
    bool is_read;
    bool as_query;   /* a read too may have to go through the log */
    bool never_held; /* it is among those that make the replica ready */
    bool alone;      /* later commands of its connection wait for it, so it may be tried again */
    bool raises_tokens;
    bool finished;
    uint64_t ticket;
    uint64_t deadline_ms;
    uint64_t yielding_since_ms;
    ld_alarm alarm;

    void (*on_result)(ld_request *request, const ld_result *result);
    void (*on_hang_up)(ld_request *request); /* optional */
    void *context;                           /* for those two */
};

/* What MULTI and WATCH have gathered. */
typedef struct ld_transaction {
    bool open;
    bool spoiled;
    size_t count;
    ld_buf commands; /* as RESP */
    ld_buf watches;  /* as operations */
} ld_transaction;

struct ld_connection {
    ld_watch watch;
    ld_server *server;
    LIST_ENTRY(ld_connection) link;
    TAILQ_ENTRY(ld_connection) stirred_link;
    STAILQ_HEAD(, ld_request) requests; /* unanswered, oldest first */
    size_t request_count;
    size_t request_bytes;
    size_t reads;   /* unfinished requests that are reads */
    size_t charged; /* bytes that count against the server */
    ld_tls *tls;    /* or NULL */
    ld_buf in;
    ld_buf out;
    ld_buf name;
    ld_transaction transaction;
    ld_table subscriptions[LD_PATTERN + 1];
    const char *overflow; /* why a reply was dropped; the connection closes before the next */
    uint64_t id;
    uint8_t db;
    bool resp3;
    bool authenticated;
    bool has_spoken;
    bool is_admin;
    bool was_refused; /* an administrator's command, which has been logged */
    bool stirred;     /* it is in the server's queue of connections with something to do */
    bool paused;      /* by a request that runs alone */
    bool hung_up;     /* the client sends no more, though some may be left to read */
    bool deserted;    /* and by the time that this was seen, its input had lain for LD_UNREAD_MS */
    bool drained;     /* and now there is none */
    bool closing;     /* answer what was asked, then close */
    bool broken;      /* close now */
};

typedef struct ld_listener {
    ld_watch watch;
    ld_alarm alarm;
    ld_server *server;
    void (*accepted)(ld_server *server, int fd);
} ld_listener;

typedef struct ld_counters {
    uint64_t commands;
    uint64_t connections;
    uint64_t connections_refused;
    uint64_t connections_dropped;
    uint64_t scripts;
    uint64_t script_retries;
} ld_counters;

typedef struct ld_ticker {
    uint64_t ticks;         /* as many as it has noticed */
    uint64_t owed_since_ms; /* since when the next has been due, or 0 */
    uint64_t idle_from_ms;  /* LD_NEVER while it has a proposal in flight */
} ld_ticker;

typedef struct ld_orphans {
    ld_alarm alarm;
    ld_buf ops;
    bool searching;
} ld_orphans;

/* The one backup that is being written or fetched. */
typedef struct ld_backup {
    bool open;
    bool writing;
    int fd;
    uint64_t client; /* the id of its connection, or 0 once that has left */
    uint64_t fetched;
    char failure[256];
    ld_alarm alarm;
} ld_backup;

struct ld_server {
    const ld_settings *settings;
    ld_dispatch_fn *dispatch;
    ld_credentials credentials;
    ringstar_node *node;
    ld_store store;
    ld_loop loop;
    ld_watch node_watch;
    ld_watch signal_watch;
    ld_listener listeners[2 * LD_MAX_LISTENERS];
    size_t listener_count;
    struct ld_http *http;
    struct ld_scripts *scripts;

    LIST_HEAD(, ld_connection) connections;
    TAILQ_HEAD(, ld_connection) stirred;
    size_t connection_count;
    size_t max_connections;
    size_t connection_bytes;
    size_t request_count;
    size_t sweeps;                 /* expiry proposals in flight */
    TAILQ_HEAD(, ld_request) held; /* until the replica is ready, in order */
    size_t blocked;                /* clients that wait for a lock or in BLPOP */
    ld_table waits;
    uint64_t
        released_ms[4096]; /* when each was last released elsewhere, by a hash of lock and owner */
    ld_table lines[LD_DATABASES]; /* of the clients in BLPOP */
    ld_table topics[LD_PATTERN + 1];
    size_t subscription_bytes;
    ld_ticker ticker;
    ld_orphans orphans;
    ld_backup backup;
    uint64_t last_wait_id;
    uint64_t last_ticket;
    uint64_t started_ms;
    ld_counters counters;

    uint8_t format; /* the newest that every member is known to read */
    bool leads;
    bool has_leader;
    bool caught_up; /* once, since it started */
    bool is_sole_member;
    bool submitted;     /* since the node was last polled */
    bool restoring;     /* another thread owns the store */
    bool recovering;    /* a forced recovery is under way */
    bool may_be_behind; /* its state may lack grants that clients have had: see request.c */
    bool stopping;
    bool handed_over;
    bool closed;
    bool failed;

    /* Scratch space, each in use only within one call. */
    ld_argv argv;
    ld_argv inner_argv; /* a command inside a transaction */
    ld_buf batch;
};

/* server.c */

/* Serves until SIGTERM or SIGINT. Returns the exit status. */
int ld_serve(const ld_settings *settings, ld_dispatch_fn *dispatch);

/* Whether it may use its store, and knows the timeline's time if there is one. */
bool ld_is_ready(const ld_server *server);
bool ld_is_full(const ld_server *server);

/* listener.c */

/* Listens on every address of the host. Complains if it cannot. */
bool ld_listen(ld_server *server, const char *address, void (*accepted)(ld_server *, int));
void ld_stop_listening(ld_server *server);

/* connection.c */
void ld_connection_accept(ld_server *server, int fd);
void ld_connection_stir(ld_connection *connection);
void ld_connection_close(ld_connection *connection);

/* Many replies can arrive in one poll, so each large one is held to the limits as it does. */
bool ld_connection_may_hold(ld_connection *connection, size_t reply_size);

/* Where to write a message of about that size for a subscriber. */
ld_out ld_connection_push(ld_connection *connection, size_t size);

void ld_transaction_clear(ld_transaction *transaction);

/* Looks for a hang-up that the loop has yet to see, and if there is one, has it served soon. */
bool ld_connection_has_left(ld_connection *connection);

/* Tells the requests of a connection that their client will not wait. */
void ld_connection_give_up(ld_connection *connection);

/* Serves the connections that have something to do, for a few milliseconds at most. */
void ld_serve_connections(ld_server *server);

/* request.c */

/* Starts a request at the end of a connection's queue, or with no connection. It takes `ops`. */
ld_request *ld_request_new(ld_server *server, ld_connection *connection, ld_buf *ops);
void ld_request_free(ld_request *request);
/* Sets the bytes that count against its connection. */
void ld_request_charge(ld_request *request, size_t bytes);
void ld_request_run_alone(ld_request *request);
ld_out ld_request_out(ld_request *request);

/* Each ends in one call of `on_result`, perhaps before it returns. */
void ld_request_propose(ld_request *request);
void ld_request_propose_in(ld_request *request, uint64_t span_ms);
void ld_request_read(ld_request *request);
/* Reads nothing, on a state that holds every command that was applied anywhere. */
void ld_request_catch_up(ld_request *request);

/* Submits the requests that were held, if the replica is ready. */
void ld_requests_resume(ld_server *server);

/* Until its deadline. */
uint64_t ld_request_left_ms(const ld_request *request);
void ld_request_renew_deadline(ld_request *request);

/* Marks the reply as complete. Do not touch the request afterwards. */
void ld_request_finish(ld_request *request);

/* The usual `on_result`: turns the result into the reply, and finishes. */
void ld_request_answer(ld_request *request, const ld_result *result);
void ld_request_fail(ld_request *request, ringstar_code code, const char *message);

/* A message of the library, without its own words for an unknown outcome. */
const char *ld_cause(const char *message);

/* Why a request has not had its turn. */
const char *ld_why_waiting(const ld_server *server);

/* acquires.c */

/* Proposes the request's one LD_OP_ACQUIRE, and answers when its wait ends. */
void ld_acquire_start(ld_request *request);
void ld_wait_ended(ld_store *store, const ld_party *party, uint64_t token);
void ld_lock_released(ld_store *store, const ld_op *op);

/* Settles the waits whose end a restored snapshot skipped. */
void ld_waits_review(ld_server *server);

/* orphans.c */
uint64_t ld_next_wait_id(ld_server *server);

/* Catches up, and then looks for them. Call it whenever there may be a new leader. */
void ld_orphans_start(ld_server *server);

/* outgoing_backup.c */

/* Each writes its reply. */
void ld_backup_begin(ld_connection *connection, ld_out out);
void ld_backup_fetch(ld_connection *connection, ld_out out);

/* Drops the connection's backup, if it has one. */
void ld_backup_abandon(ld_connection *connection);

/* ticks.c */

/* Proposes a tick or an ask if one is due. Returns how many ms the next call can wait. */
uint64_t ld_keep_time(ld_server *server);

/* blocking.c */

/* Proposes the request's LD_OP_BLPOPs until one pops. A timeout of 0 never runs out. */
void ld_pop_start(ld_request *request, size_t key_count, uint64_t timeout_ms);
void ld_list_pushed(ld_store *store, const ld_op *op);

/* Wakes those whose lists a restored snapshot has filled. */
void ld_pops_review(ld_server *server);

/* channels.c */

/* Returns NULL, or the limit that it would go over. */
const char *ld_subscribe(ld_connection *connection, ld_topic_kind kind, ld_bytes name);
void ld_unsubscribe(ld_connection *connection, ld_topic_kind kind, ld_bytes name);
void ld_unsubscribe_all(ld_connection *connection);
size_t ld_subscription_count(const ld_connection *connection);

/* Returns how many there are here. Without a message it only counts them. */
size_t ld_tell_subscribers(ld_server *server, ld_bytes channel, const ld_bytes *message);
size_t ld_published(ld_store *store, ld_bytes channel, ld_bytes message);

/* Closes their connections, which is how a Redis client learns that it may have missed some. */
void ld_subscribers_drop(ld_server *server);

/* info.c */
bool ld_member(const ld_server *server, uint32_t nth, ringstar_member *member);
ringstar_status ld_status(const ld_server *server);

/* Why this replica cannot serve, or NULL if it can. */
const char *ld_problem(const ld_server *server, const ringstar_status *status);
void ld_report_info(const ld_server *server, const ld_bytes *sections, size_t count, ld_buf *text);
void ld_report_metrics(const ld_server *server, ld_buf *text);
void ld_report_table(const ld_server *server, ld_buf *text);
void ld_report_json(const ld_server *server, ld_buf *text);

/* http.c */
void ld_http_accept(ld_server *server, int fd);
void ld_http_close(ld_server *server);

#endif
