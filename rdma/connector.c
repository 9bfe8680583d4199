/* Keeps one connection to each peer, and those that clients make.
 *
 * A replica dials only while it has no connection to that peer, so a handshake that completes
 * proves any earlier connection stale, and replaces it. When both ends dial at once, the lower id
 * decides: it stays with its own attempt if it has sent its proof there, and else
 * takes the other. */
#include "rdma/greeter.h"

#include "os/handles.h"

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

enum {
    MAX_ACCEPTED = 64, /* handshakes in progress that others began */
    /* Beyond those, each peer can have one dialled, one borrowed, one on offer and one returned. */
    MAX_OF_PEERS = MAX_ACCEPTED + 4 * PEERS
};

static size_t max_connections(const struct rs_connector *connector)
{
    return MAX_OF_PEERS + MAX_ACCEPTED + connector->seats.limits.count;
}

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

/* ---- Making and ending connections ---- */

/* Whether the connection is with its peer for certain, or was dialled to be. */
static bool is_committed(const struct rs_connection *connection)
{
    return connection->handshake.dialler || connection->handshake.turn > RS_TURN_DIALLER_PROOF;
}

static void add_connection(struct rs_connector *connector, struct rs_link *link, uint32_t peer)
{
    bool full = connector->connection_count == max_connections(connector);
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
    rs_greeter_serve(connector, connection);
}

static void destroy_connection(struct rs_connector *connector, struct rs_connection **slot)
{
    struct rs_connection *connection = *slot;
    *slot = connection->next;
    connector->connection_count--;
    if (connection->seated) {
        rs_seats_vacate(&connector->seats, connection->seat);
    }
    rs_channel_close(&connection->channel);
    connection->link->transport->destroy(connection->link);
    free(connection);
}

static void take_back(struct rs_connector *connector, struct rs_connection *connection)
{
    uint32_t id = connection->handshake.peer;
    const char *cause = connection->channel.cause[0] ? connection->channel.cause
                                                     : atomic_load(&connection->link->broken);
    if (connection->seated) {
        /* Clients come and go, which is no news. */
        if (connection->link->misbehaved) {
            rs_greeter_warn(connector, connection, "closed the link to", cause);
        }
    } else if (connection->link->misbehaved) {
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

struct crowd {
    size_t others;
    size_t clients;
};

/* The oldest make way, so strangers that only sit there cannot shut anyone out. Clients come all at
 * once after a restart, so as many may wait as there are seats left. */
static bool is_surplus(const struct rs_connector *connector, const struct rs_connection *connection,
                       struct crowd *newer)
{
    if (connection->handshake.dialler || connection->seated) {
        return false;
    }
    return connection->handshake.for_client
               ? ++newer->clients > MAX_ACCEPTED + rs_seats_left(&connector->seats)
               : ++newer->others > MAX_ACCEPTED;
}

/* Removes the connections that are over. Returns the set of peers that still have one. */
static uint64_t sweep(struct rs_connector *connector)
{
    uint64_t engaged = 0;
    struct crowd newer = {0};
    for (struct rs_connection **slot = &connector->connections; *slot;) {
        struct rs_connection *connection = *slot;
        if (connection->state < RS_CONNECTION_LENT) {
            bool surplus = is_surplus(connector, connection, &newer);
            if (surplus || is_due(connector, connection->since_ns + connector->step_ns)) {
                rs_greeter_fail(connector, connection, "it does not answer");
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
    rs_greeter_unreachable(connector, id, cause ? RINGSTAR_LOG_WARNING : RINGSTAR_LOG_INFO,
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
        struct rs_connection *attempt = rs_greeter_attempt(connector, id);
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
        rs_greeter_not_accepted(connector, site->cause);
        /* Out of descriptors, say, the listener stays readable. */
        connector->listen_at_ns = connector->now_ns + LISTEN_RETRY_NS;
    }
}

/* A listener goes with its device, which may come back. Returns whether to watch it now. */
static bool keep_listening(struct rs_connector *connector)
{
    struct rs_site *site = connector->site;
    if (connector->identity.id == 0) {
        return false;
    }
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
    struct pollfd *fds = connector->fds;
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
            rs_greeter_serve(connector, each);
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
    rs_seats_close(&connector->seats);
    free(connector->fds);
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
                                                             .max_message = options->max_message,
                                                             .max_backlog = options->max_backlog};
    connector->reporter.log = options->log;
    connector->reporter.log_arg = options->log_arg;
    pthread_mutex_init(&connector->lock, NULL);
    connector->kick_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    bool ready =
        connector->kick_fd >= 0 && rs_seats_open(&connector->seats, &options->clients, site);
    connector->fds = calloc(2 + 2 * max_connections(connector), sizeof *connector->fds);
    if (ready && connector->fds && rs_spawn(&connector->thread, "ringstar-dial", run, connector)) {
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

struct rs_connection *rs_connector_borrow_clients(struct rs_connector *connector)
{
    return atomic_exchange(&connector->arrivals, NULL);
}

bool rs_connector_why_down(struct rs_connector *connector, uint32_t peer, char *cause, size_t size,
                           bool *refused)
{
    pthread_mutex_lock(&connector->lock);
    snprintf(cause, size, "%s", connector->setbacks[peer].cause);
    *refused = connector->setbacks[peer].refused;
    pthread_mutex_unlock(&connector->lock);
    return cause[0] != '\0';
}

void rs_connector_return(struct rs_connector *connector, struct rs_connection *connection)
{
    atomic_store(&connection->returned, true);
    eventfd_write(connector->kick_fd, 1);
}
