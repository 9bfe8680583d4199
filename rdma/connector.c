/* Keeps one connection to each peer.
 *
 * A replica dials only while it has no connection to that peer, so a handshake that completes
 * proves any earlier connection stale, and replaces it. When both ends dial at once, the lower id
 * decides: it stays with its own attempt if it has sent its proof there, and else
 * takes the other. */
#include "rdma/connector.h"

#include "os/handles.h"
#include "rdma/reporter.h"

#include <errno.h>
#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>

#define FIRST_RETRY_NS RINGSTAR_MS
#define LAST_RETRY_NS (200 * RINGSTAR_MS)
#define STABLE_NS RINGSTAR_SECOND /* a connection that lasts this long resets the back-off */
#define MIN_STEP_NS (2 * RINGSTAR_SECOND)
#define LOOKUP_POLL_NS (5 * RINGSTAR_MS)
#define RESTLESS_NS (10 * RINGSTAR_MS)
#define LISTEN_RETRY_NS (100 * RINGSTAR_MS)
#define MUTE_PROBLEM_NS (60 * RINGSTAR_SECOND)
#define MUTE_NEWS_NS RINGSTAR_SECOND

enum {
    PEERS = RINGSTAR_MAX_ID + 1,
    MAX_ACCEPTED = 64, /* handshakes in progress that others began */
    /* Beyond those, each peer can have one dialled, one borrowed, one on offer and one returned. */
    MAX_CONNECTIONS = MAX_ACCEPTED + 4 * PEERS
};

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
    pthread_mutex_t lock; /* for `wanted` */
    char wanted[PEERS][RINGSTAR_MAX_ADDRESS];
};

#define REPORT(connector, level, mute_ns, ...)                                                     \
    rs_report(&(connector)->reporter, level, (connector)->now_ns, (connector)->now_ns + (mute_ns), \
              __VA_ARGS__)

static void read_clock(struct rs_connector *connector)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    connector->now_ns = (uint64_t)now.tv_sec * RINGSTAR_SECOND + (uint64_t)now.tv_nsec;
}

/* Whether `at_ns` has come. If not, the thread wakes then. */
static bool is_due(struct rs_connector *connector, uint64_t at_ns)
{
    if (at_ns > connector->now_ns && at_ns < connector->wake_at_ns) {
        connector->wake_at_ns = at_ns;
    }
    return at_ns <= connector->now_ns;
}

static void back_off(struct rs_connector *connector, struct peer *peer)
{
    uint64_t doubled = peer->backoff_ns ? 2 * peer->backoff_ns : FIRST_RETRY_NS;
    peer->backoff_ns = doubled < LAST_RETRY_NS ? doubled : LAST_RETRY_NS;
    peer->dial_at_ns = connector->now_ns + peer->backoff_ns;
}

static void report_unreachable(struct rs_connector *connector, uint32_t id,
                               ringstar_log_level level, const char *cause)
{
    REPORT(connector, level, MUTE_PROBLEM_NS, "cannot reach replica %" PRIu32 " at %s: %s", id,
           connector->peers[id].address, cause);
}

static void report_not_accepted(struct rs_connector *connector, const char *cause)
{
    REPORT(connector, RINGSTAR_LOG_ERROR, MUTE_PROBLEM_NS, "cannot accept a peer: %s", cause);
}

/* ---- The handshake ---- */

/* Whether the connection is with its peer for certain, or was dialled to be. */
static bool is_committed(const struct rs_connection *connection)
{
    return connection->handshake.dialler || connection->handshake.turn > RS_TURN_DIALLER_PROOF;
}

static struct rs_connection *find_attempt(struct rs_connector *connector, uint32_t peer)
{
    for (struct rs_connection *each = connector->connections; each; each = each->next) {
        if (each->state == RS_CONNECTION_GREETING && each->handshake.dialler &&
            each->handshake.peer == peer) {
            return each;
        }
    }
    return NULL;
}

static void fail(struct rs_connector *connector, struct rs_connection *connection,
                 const char *cause)
{
    struct rs_link *link = connection->link;
    bool dialling = connection->state == RS_CONNECTION_GREETING && connection->handshake.dialler;
    connection->state = RS_CONNECTION_OVER;
    if (dialling) {
        bool open_question = !link->own_fault && link->transport->diagnose;
        const char *found = open_question ? link->transport->diagnose(link) : NULL;
        report_unreachable(connector, connection->handshake.peer,
                           found || link->own_fault ? RINGSTAR_LOG_ERROR : RINGSTAR_LOG_INFO,
                           found ? found : cause);
    } else if (link->own_fault) {
        report_not_accepted(connector, cause);
    }
}

static void refuse(struct rs_connector *connector, struct rs_connection *connection,
                   const char *cause)
{
    uint8_t record[RS_RECORD_BYTES];
    struct rs_link *link = connection->link;
    char who[32] = "a peer";
    if (connection->handshake.peer) {
        snprintf(who, sizeof who, "replica %" PRIu32, connection->handshake.peer);
    }
    /* The id is only a claim. The port is left out, so that repeated tries give one line. */
    char host[INET6_ADDRSTRLEN];
    char where[sizeof host + 16] = "";
    if (rs_endpoint_host(&link->remote, host)) {
        snprintf(where, sizeof where, " (host %s)", host);
    }
    REPORT(connector, RINGSTAR_LOG_WARNING, MUTE_PROBLEM_NS, "refused %s: %s%s", who, cause, where);
    bool told = rs_handshake_farewell(&connection->handshake, record) &&
                !link->transport->send(link, record);
    connection->state = told ? RS_CONNECTION_PARTING : RS_CONNECTION_OVER;
}

/* An accepted peer has proved itself. Returns whether its connection goes on. */
static bool settle_crossing(struct rs_connector *connector, uint32_t peer)
{
    struct rs_connection *own = find_attempt(connector, peer);
    if (own && connector->identity.id < peer && own->handshake.turn > RS_TURN_DIALLER_PROOF) {
        return false;
    }
    if (own) {
        own->state = RS_CONNECTION_OVER;
    }
    return true;
}

static const char *lend(struct rs_connector *connector, struct rs_connection *connection)
{
    const struct rs_handshake *handshake = &connection->handshake;
    struct rs_link *link = connection->link;
    struct rs_channel_options options = connector->channel_options;
    options.peer = handshake->peer;
    options.link = link;
    options.in_nonce = rs_handshake_nonce(handshake, true);
    options.out_nonce = rs_handshake_nonce(handshake, false);
    options.out_bytes = handshake->offer.ring_bytes;
    if (!rs_channel_open(&connection->channel, &options)) {
        return rs_link_fault(link, "map message buffers");
    }
    const char *cause = link->transport->start(link);
    if (cause) {
        return cause;
    }
    connection->state = RS_CONNECTION_LENT;
    REPORT(connector, RINGSTAR_LOG_INFO, MUTE_NEWS_NS, "connected to replica %" PRIu32,
           options.peer);
    if (handshake->differs) {
        REPORT(connector, RINGSTAR_LOG_WARNING, MUTE_PROBLEM_NS,
               "replica %" PRIu32 " differs: %s; make them agree to end the change", options.peer,
               handshake->cause);
    }
    struct rs_connection *unused = atomic_exchange(&connector->on_offer[options.peer], connection);
    if (unused) {
        unused->state = RS_CONNECTION_OVER;
    }
    rs_alarm_raise(&connector->site->alarm);
    return NULL;
}

static const char *take_turn(struct rs_connection *connection)
{
    struct rs_link *link = connection->link;
    struct rs_offer offer = {.ring_bytes = link->site->ring_bytes};
    uint8_t record[RS_RECORD_BYTES];
    /* By the turn for an offer the peer has been authenticated; before it, no ring exists. */
    if (connection->handshake.turn >= RS_TURN_ACCEPTOR_OFFER) {
        const char *cause = link->transport->expose(link, &offer);
        if (cause) {
            return cause;
        }
    }
    rs_handshake_write(&connection->handshake, &offer, record);
    return link->transport->send(link, record);
}

static const char *take_record(struct rs_connector *connector, struct rs_connection *connection,
                               const void *record)
{
    struct rs_handshake *handshake = &connection->handshake;
    enum rs_turn turn = handshake->turn;
    connection->since_ns = connector->now_ns;
    const char *cause = rs_handshake_read(handshake, record);
    if (cause) {
        refuse(connector, connection, cause);
        return NULL;
    }
    if (turn == RS_TURN_DIALLER_PROOF && !settle_crossing(connector, handshake->peer)) {
        connection->state = RS_CONNECTION_OVER;
        return NULL;
    }
    if (turn >= RS_TURN_ACCEPTOR_OFFER) {
        cause = connection->link->transport->attach(connection->link, &handshake->offer);
    }
    if (!cause && handshake->turn != RS_TURN_DONE) {
        cause = take_turn(connection);
    }
    if (!cause && handshake->turn == RS_TURN_DONE) {
        cause = lend(connector, connection);
    }
    return cause;
}

static void greet(struct rs_connector *connector, struct rs_connection *connection)
{
    const struct rs_handshake *handshake = &connection->handshake;
    struct rs_link *link = connection->link;
    uint8_t record[RS_RECORD_BYTES];
    bool received = false;
    const char *cause = link->transport->progress(link, record, &received);
    bool opens = handshake->dialler && handshake->turn == RS_TURN_DIALLER_HELLO;
    if (!cause && opens && link->connected) {
        cause = take_turn(connection);
    }
    if (!cause && received) {
        cause = connection->state == RS_CONNECTION_PARTING
                    ? "it went on after a refusal"
                    : take_record(connector, connection, record);
    }
    if (cause) {
        fail(connector, connection, cause);
    }
}

static void serve(struct rs_connector *connector, struct rs_connection *connection)
{
    struct rs_link *link = connection->link;
    if (connection->state == RS_CONNECTION_LENT) {
        const char *cause = link->transport->progress(link, NULL, NULL);
        if (cause) {
            rs_link_break(link, cause);
        }
    } else if (connection->state != RS_CONNECTION_OVER) {
        greet(connector, connection);
    }
}

/* ---- Making and ending connections ---- */

static void add_connection(struct rs_connector *connector, struct rs_link *link, uint32_t peer)
{
    bool full = connector->connection_count == MAX_CONNECTIONS;
    struct rs_connection *connection = full ? NULL : calloc(1, sizeof *connection);
    if (!connection) {
        link->transport->destroy(link);
        return;
    }
    uint8_t challenge[RS_KEY_BYTES];
    randombytes_buf(challenge, sizeof challenge);
    rs_handshake_init(&connection->handshake, &connector->identity, peer, challenge);
    connection->link = link;
    connection->since_ns = connector->now_ns;
    connection->next = connector->connections;
    connector->connections = connection;
    connector->connection_count++;
    serve(connector, connection);
}

static void destroy_connection(struct rs_connector *connector, struct rs_connection **slot)
{
    struct rs_connection *connection = *slot;
    *slot = connection->next;
    connector->connection_count--;
    rs_channel_close(&connection->channel);
    connection->link->transport->destroy(connection->link);
    free(connection);
}

static void take_back(struct rs_connector *connector, struct rs_connection *connection)
{
    uint32_t id = connection->handshake.peer;
    const char *cause = connection->channel.cause[0] ? connection->channel.cause
                                                     : atomic_load(&connection->link->broken);
    if (connection->link->misbehaved) {
        REPORT(connector, RINGSTAR_LOG_WARNING, MUTE_PROBLEM_NS,
               "closed the link to replica %" PRIu32 ": %s", id, cause);
    } else {
        REPORT(connector, RINGSTAR_LOG_INFO, MUTE_NEWS_NS, "lost replica %" PRIu32 ": %s", id,
               cause);
    }
    if (connector->now_ns - connection->since_ns >= STABLE_NS) {
        connector->peers[id].backoff_ns = 0;
    }
    connection->state = RS_CONNECTION_OVER;
}

/* Removes the connections that are over. Returns the set of peers that still have one. */
static uint64_t sweep(struct rs_connector *connector)
{
    uint64_t engaged = 0;
    size_t accepted = 0;
    for (struct rs_connection **slot = &connector->connections; *slot;) {
        struct rs_connection *connection = *slot;
        if (connection->state < RS_CONNECTION_LENT) {
            /* The oldest make way, so strangers that only sit there cannot shut peers out. */
            bool surplus = !connection->handshake.dialler && ++accepted > MAX_ACCEPTED;
            if (surplus || is_due(connector, connection->since_ns + connector->step_ns)) {
                fail(connector, connection, "it does not answer");
            }
        } else if (atomic_load(&connection->returned)) {
            take_back(connector, connection);
        }
        uint32_t id = is_committed(connection) ? connection->handshake.peer : 0;
        if (connection->state == RS_CONNECTION_OVER) {
            back_off(connector, &connector->peers[id]);
            destroy_connection(connector, slot);
        } else {
            engaged |= UINT64_C(1) << id;
            slot = &connection->next;
        }
    }
    return engaged;
}

/* Returns false while the lookup is running. Successive attempts take the endpoints in turn. */
static bool locate(struct peer *peer, union rs_endpoint *endpoint, const char **cause)
{
    struct rs_endpoints found;
    if (!peer->lookup) {
        peer->lookup = rs_lookup_start(peer->address);
    }
    if (!peer->lookup) {
        *cause = "out of memory or threads";
    } else if (!rs_lookup_result(peer->lookup, &found, cause)) {
        return false;
    } else if (!*cause) {
        *endpoint = found.at[peer->attempts++ % found.count];
    }
    rs_lookup_release(peer->lookup);
    peer->lookup = NULL;
    return true;
}

static void dial(struct rs_connector *connector, uint32_t id)
{
    struct rs_site *site = connector->site;
    struct peer *peer = &connector->peers[id];
    union rs_endpoint endpoint = {0};
    const char *cause = NULL;
    /* The next round sees to whatever comes of this. */
    connector->wake_at_ns = connector->now_ns;
    if (site->transport->uses_ip && !locate(peer, &endpoint, &cause)) {
        peer->dial_at_ns = connector->now_ns + LOOKUP_POLL_NS;
        return;
    }
    if (!cause && site->loopback_only && !rs_endpoint_is_loopback(&endpoint)) {
        cause = "it is beyond loopback; set secret-file, or allow-unauthenticated";
    }
    struct rs_link *link = cause ? NULL : site->transport->dial(site, peer->address, &endpoint);
    if (link) {
        link->remote = endpoint;
        peer->dial_at_ns = connector->now_ns + FIRST_RETRY_NS;
        add_connection(connector, link, id);
        return;
    }
    report_unreachable(connector, id, cause ? RINGSTAR_LOG_WARNING : RINGSTAR_LOG_INFO,
                       cause ? cause : site->cause);
    back_off(connector, peer);
}

static void take_wishes(struct rs_connector *connector)
{
    eventfd_t kicks;
    eventfd_read(connector->kick_fd, &kicks);
    pthread_mutex_lock(&connector->lock);
    for (uint32_t id = 1; id < PEERS; id++) {
        struct peer *peer = &connector->peers[id];
        if (strcmp(peer->address, connector->wanted[id]) == 0) {
            continue;
        }
        struct rs_connection *attempt = find_attempt(connector, id);
        if (attempt) {
            attempt->state = RS_CONNECTION_OVER;
        }
        rs_lookup_release(peer->lookup);
        *peer = (struct peer){0};
        memcpy(peer->address, connector->wanted[id], sizeof peer->address);
    }
    pthread_mutex_unlock(&connector->lock);
}

static void accept_one(struct rs_connector *connector)
{
    struct rs_site *site = connector->site;
    site->cause[0] = '\0';
    struct rs_link *link = site->transport->accept(site);
    if (link) {
        add_connection(connector, link, 0);
    } else if (site->cause[0]) {
        report_not_accepted(connector, site->cause);
        /* Out of descriptors, say, the listener stays readable. */
        connector->listen_at_ns = connector->now_ns + LISTEN_RETRY_NS;
    }
}

/* A listener goes with its device, which may come back. Returns whether to watch it now. */
static bool keep_listening(struct rs_connector *connector)
{
    struct rs_site *site = connector->site;
    if (site->fd < 0 && connector->listen_at_ns <= connector->now_ns) {
        const char *cause = site->transport->listen(site);
        if (cause) {
            REPORT(connector, RINGSTAR_LOG_ERROR, MUTE_PROBLEM_NS, "%s", cause);
            connector->listen_at_ns = connector->now_ns + LISTEN_RETRY_NS;
        } else {
            REPORT(connector, RINGSTAR_LOG_INFO, MUTE_NEWS_NS, "listening on %s again",
                   site->address);
        }
    }
    return is_due(connector, connector->listen_at_ns);
}

/* ---- The thread ---- */

static void wait_and_serve(struct rs_connector *connector, bool listening)
{
    struct pollfd fds[2 + 2 * MAX_CONNECTIONS];
    fds[0] = (struct pollfd){.fd = connector->kick_fd, .events = POLLIN};
    fds[1] = (struct pollfd){.fd = listening ? connector->site->fd : -1, .events = POLLIN};
    nfds_t count = 2;
    for (struct rs_connection *each = connector->connections; each; each = each->next) {
        bool broken = atomic_load(&each->link->broken) != NULL;
        for (size_t i = 0; i < 2; i++) {
            fds[count++] = broken ? (struct pollfd){.fd = -1} : each->link->watch[i];
        }
        if (each->link->restless) {
            is_due(connector, connector->now_ns + RESTLESS_NS);
        }
    }
    uint64_t wait_ms = (connector->wake_at_ns - connector->now_ns + RINGSTAR_MS - 1) / RINGSTAR_MS;
    poll(fds, count, (int)wait_ms);
    read_clock(connector);

    const struct pollfd *pair = fds + 2;
    for (struct rs_connection *each = connector->connections; each; each = each->next, pair += 2) {
        if (pair[0].revents || pair[1].revents || each->link->restless) {
            serve(connector, each);
        }
    }
    if (fds[1].revents) {
        accept_one(connector);
    }
    if (fds[0].revents) {
        take_wishes(connector);
    }
}

static void *run(void *arg)
{
    struct rs_connector *connector = arg;
    read_clock(connector);
    while (!atomic_load(&connector->stopping)) {
        connector->wake_at_ns = connector->now_ns + 3600 * RINGSTAR_SECOND;
        uint64_t engaged = sweep(connector);
        for (uint32_t id = 1; id < PEERS; id++) {
            const struct peer *peer = &connector->peers[id];
            if (peer->address[0] && !(engaged >> id & 1) && is_due(connector, peer->dial_at_ns)) {
                dial(connector, id);
            }
        }
        wait_and_serve(connector, keep_listening(connector));
    }
    return NULL;
}

static void destroy(struct rs_connector *connector)
{
    while (connector->connections) {
        destroy_connection(connector, &connector->connections);
    }
    for (uint32_t id = 1; id < PEERS; id++) {
        rs_lookup_release(connector->peers[id].lookup);
    }
    rs_fd_close(&connector->kick_fd);
    pthread_mutex_destroy(&connector->lock);
    sodium_memzero(&connector->identity, sizeof connector->identity);
    free(connector);
}

struct rs_connector *rs_connector_start(const struct rs_net_options *options, struct rs_site *site,
                                        struct rs_net_counters *counters)
{
    struct rs_connector *connector = sodium_init() < 0 ? NULL : calloc(1, sizeof *connector);
    if (!connector) {
        return NULL;
    }
    connector->site = site;
    connector->step_ns = options->silence_ns > MIN_STEP_NS ? options->silence_ns : MIN_STEP_NS;
    rs_identity_init(&connector->identity, options);
    connector->channel_options = (struct rs_channel_options){.counters = counters,
                                                             .in_bytes = options->ring_bytes,
                                                             .max_message = options->max_message,
                                                             .max_backlog = options->max_backlog};
    connector->reporter.log = options->log;
    connector->reporter.log_arg = options->log_arg;
    pthread_mutex_init(&connector->lock, NULL);
    connector->kick_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (connector->kick_fd >= 0 && rs_spawn(&connector->thread, "ringstar-dial", run, connector)) {
        return connector;
    }
    int error = errno;
    destroy(connector);
    errno = error;
    return NULL;
}

void rs_connector_stop(struct rs_connector *connector)
{
    atomic_store(&connector->stopping, true);
    eventfd_write(connector->kick_fd, 1);
    pthread_join(connector->thread, NULL);
    destroy(connector);
}

void rs_connector_dial(struct rs_connector *connector, uint32_t peer, const char *address)
{
    if (peer == 0 || peer >= PEERS || peer == connector->identity.id) {
        return;
    }
    pthread_mutex_lock(&connector->lock);
    snprintf(connector->wanted[peer], RINGSTAR_MAX_ADDRESS, "%s", address ? address : "");
    pthread_mutex_unlock(&connector->lock);
    eventfd_write(connector->kick_fd, 1);
}

struct rs_connection *rs_connector_borrow(struct rs_connector *connector, uint32_t peer)
{
    if (!atomic_load(&connector->on_offer[peer])) {
        return NULL;
    }
    return atomic_exchange(&connector->on_offer[peer], NULL);
}

void rs_connector_return(struct rs_connector *connector, struct rs_connection *connection)
{
    atomic_store(&connection->returned, true);
    eventfd_write(connector->kick_fd, 1);
}
