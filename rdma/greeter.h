/* The connector's state, which connector.c shares with greeter.c alone. */
#ifndef RS_RDMA_GREETER_H
#define RS_RDMA_GREETER_H

#include "rdma/connector.h"
#include "rdma/reporter.h"
#include "rdma/seats.h"

#include <pthread.h>

#define MUTE_PROBLEM_NS (60 * RINGSTAR_SECOND)
#define MUTE_NEWS_NS RINGSTAR_SECOND

enum { PEERS = RINGSTAR_MAX_ID + 1 };

struct peer {
    char address[RINGSTAR_MAX_ADDRESS]; /* empty if it is not dialled */
    struct rs_lookup *lookup;
    uint64_t dial_at_ns;
    uint64_t backoff_ns;
    size_t attempts;
};

struct rs_connector {
    struct rs_site *site;
    struct rs_identity identity;
    struct rs_channel_options channel_options;
    struct rs_reporter reporter;
    struct peer peers[PEERS];
    struct rs_seats seats;
    struct pollfd *fds;                /* two for each connection that there may be, and two more */
    struct rs_connection *connections; /* newest first */
    size_t connection_count;
    uint64_t step_ns; /* the longest wait for one step of a handshake */
    uint64_t now_ns;
    uint64_t wake_at_ns;
    uint64_t listen_at_ns; /* the listener is left alone until then */
    pthread_t thread;

    /* Shared with the polling thread. */
    int kick_fd;
    atomic_bool stopping;
    _Atomic(struct rs_connection *) on_offer[PEERS];
    _Atomic(struct rs_connection *) arrivals; /* clients on offer */
    pthread_mutex_t lock;                     /* for these two */
    char wanted[PEERS][RINGSTAR_MAX_ADDRESS];
    struct setback {
        char cause[RS_CAUSE_BYTES];
        bool refused;
    } setbacks[PEERS];
};

#define REPORT(connector, level, mute_ns, ...)                                                     \
    rs_report(&(connector)->reporter, level, (connector)->now_ns, (connector)->now_ns + (mute_ns), \
              __VA_ARGS__)

/* Handles whatever a connection's link has to report. */
void rs_greeter_serve(struct rs_connector *connector, struct rs_connection *connection);

/* Ends a connection that was never lent. */
void rs_greeter_fail(struct rs_connector *connector, struct rs_connection *connection,
                     const char *cause);

/* The handshake that this end has begun with `peer`, or NULL. */
struct rs_connection *rs_greeter_attempt(struct rs_connector *connector, uint32_t peer);

void rs_greeter_unreachable(struct rs_connector *connector, uint32_t id, ringstar_log_level level,
                            const char *cause);
void rs_greeter_not_accepted(struct rs_connector *connector, const char *cause);

/* Logs "`verb` WHO: `cause`" as a warning. */
void rs_greeter_warn(struct rs_connector *connector, const struct rs_connection *connection,
                     const char *verb, const char *cause);

#endif
