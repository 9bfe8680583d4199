/* The lock server: one thread that serves clients and polls the replica.
 *
 * A command's way: connection.c parses it, commands.c finds its handler, the handler words it as
 * operations, request.c proposes or reads them, and the reply returns in the order of requests. */
#ifndef LOCKD_SERVER_SERVER_H
#define LOCKD_SERVER_SERVER_H

#include <sys/queue.h>

#include "lockd/io/loop.h"
#include "lockd/settings/values.h"
#include "lockd/state/keyspace.h"

#define LD_MAX_LISTENERS 8 /* addresses that one host name may have */

typedef struct ld_server ld_server;
typedef struct ld_connection ld_connection;
typedef struct ld_request ld_request;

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
    ld_server *server;
    ld_connection *connection; /* NULL once no one awaits the reply */
    ld_buf ops;
    ld_buf reply;
    size_t charged; /* bytes that count against the connection */
    uint8_t batch_flags;
    bool is_read;
    bool alone; /* later commands of its connection wait for it, so it may be tried again */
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
    ld_buf in;
    ld_buf out;
    ld_buf name;
    ld_transaction transaction;
    const char *overflow; /* why a reply was dropped; the connection closes before the next */
    uint64_t id;
    bool resp3;
    bool authenticated;
    bool stirred; /* it is in the server's queue of connections with something to do */
    bool paused;  /* by a request that runs alone */
    bool hung_up; /* the client sends no more, though some may be left to read */
    bool drained; /* and now there is none */
    bool closing; /* answer what was asked, then close */
    bool broken;  /* close now */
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

struct ld_server {
    const ld_settings *settings;
    ld_buf password;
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
    size_t sweeps; /* expiry proposals in flight */
    ld_table waits;
    uint64_t last_wait_id;
    uint64_t last_ticket;
    uint64_t started_ms;
    ld_counters counters;

    bool leads;
    bool submitted;  /* since the node was last polled */
    bool restoring;  /* another thread owns the store */
    bool recovering; /* a forced recovery is under way */
    bool stopping;
    bool handed_over;
    bool closed;
    bool failed;

    /* Scratch space, each in use only within one call. */
    ld_argv argv;
    ld_argv inner_argv; /* a command inside a transaction or script */
    ld_buf batch;
};

/* server.c */

/* Serves until SIGTERM or SIGINT. Returns the exit status. */
int ld_serve(const ld_settings *settings);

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
void ld_request_run_alone(ld_request *request);
ld_out ld_request_out(ld_request *request);

/* Each ends in one call of `on_result`, perhaps before it returns. */
void ld_request_propose(ld_request *request);
void ld_request_propose_in(ld_request *request, uint64_t span_ms);
void ld_request_read(ld_request *request);

/* Until its deadline. */
uint64_t ld_request_left_ms(const ld_request *request);

/* Marks the reply as complete. Do not touch the request afterwards. */
void ld_request_finish(ld_request *request);

/* The usual `on_result`: turns the result into the reply, and finishes. */
void ld_request_answer(ld_request *request, const ld_result *result);
void ld_request_fail(ld_request *request, ringstar_code code, const char *message);

/* waits.c */

/* Proposes the request's one LD_OP_ACQUIRE, and answers when its wait ends. */
void ld_wait_start(ld_request *request);
void ld_wait_ended(ld_store *store, uint64_t wait_id, uint64_t token);

/* Settles the waits whose end a restored snapshot skipped. */
void ld_waits_review(ld_server *server);

/* report.c */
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
