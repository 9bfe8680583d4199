/* Takes a connection through its handshake, on the connector's thread, and lends it out. */
#include "rdma/greeter.h"

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>

static void note_setback(struct rs_connector *connector, uint32_t id, const char *cause,
                         bool refused)
{
    pthread_mutex_lock(&connector->lock);
    snprintf(connector->setbacks[id].cause, RS_CAUSE_BYTES, "%s", cause);
    connector->setbacks[id].refused = refused;
    pthread_mutex_unlock(&connector->lock);
}

void rs_greeter_unreachable(struct rs_connector *connector, uint32_t id, ringstar_log_level level,
                            const char *cause)
{
    note_setback(connector, id, cause, level != RINGSTAR_LOG_INFO);
    REPORT(connector, level, MUTE_PROBLEM_NS, "cannot reach replica %" PRIu32 " at %s: %s", id,
           connector->peers[id].address, cause);
}

void rs_greeter_not_accepted(struct rs_connector *connector, const char *cause)
{
    REPORT(connector, RINGSTAR_LOG_ERROR, MUTE_PROBLEM_NS, "cannot accept a peer: %s", cause);
}

void rs_greeter_warn(struct rs_connector *connector, const struct rs_connection *connection,
                     const char *verb, const char *cause)
{
    char who[32] = "a peer";
    if (connection->handshake.peer) {
        snprintf(who, sizeof who, "replica %" PRIu32, connection->handshake.peer);
    } else if (connection->handshake.for_client) {
        snprintf(who, sizeof who, "a client");
    }
    /* The id is only a claim. The port is left out, so that repeated tries give one line. */
    char host[INET6_ADDRSTRLEN];
    char where[sizeof host + 16] = "";
    if (rs_endpoint_host(&connection->link->remote, host)) {
        snprintf(where, sizeof where, " (host %s)", host);
    }
    REPORT(connector, RINGSTAR_LOG_WARNING, MUTE_PROBLEM_NS, "%s %s: %s%s", verb, who, cause,
           where);
}

/* ---- The handshake ---- */

struct rs_connection *rs_greeter_attempt(struct rs_connector *connector, uint32_t peer)
{
    for (struct rs_connection *each = connector->connections; each; each = each->next) {
        if (each->state == RS_CONNECTION_GREETING && each->handshake.dialler &&
            each->handshake.peer == peer) {
            return each;
        }
    }
    return NULL;
}

void rs_greeter_fail(struct rs_connector *connector, struct rs_connection *connection,
                     const char *cause)
{
    struct rs_link *link = connection->link;
    bool dialling = connection->state == RS_CONNECTION_GREETING && connection->handshake.dialler;
    connection->state = RS_CONNECTION_OVER;
    if (dialling) {
        bool open_question = !link->own_fault && link->transport->diagnose;
        const char *found = open_question ? link->transport->diagnose(link) : NULL;
        rs_greeter_unreachable(connector, connection->handshake.peer,
                               found || link->own_fault ? RINGSTAR_LOG_ERROR : RINGSTAR_LOG_INFO,
                               found ? found : cause);
    } else if (link->own_fault) {
        rs_greeter_not_accepted(connector, cause);
    }
}

static void refuse(struct rs_connector *connector, struct rs_connection *connection,
                   const char *cause)
{
    uint8_t record[RS_RECORD_BYTES];
    struct rs_link *link = connection->link;
    const struct rs_handshake *handshake = &connection->handshake;
    if (handshake->dialler) {
        note_setback(connector, handshake->peer, cause, true);
    }
    rs_greeter_warn(connector, connection, connector->identity.id ? "refused" : "cannot use",
                    cause);
    bool told = rs_handshake_farewell(&connection->handshake, record) &&
                !link->transport->send(link, record);
    connection->state = told ? RS_CONNECTION_PARTING : RS_CONNECTION_OVER;
}

/* A client has proved itself. Returns whether its connection goes on. */
static bool seat(struct rs_connector *connector, struct rs_connection *connection)
{
    const char *cause = rs_seats_take(&connector->seats, connector->site, &connection->seat);
    connection->seated = !cause;
    if (cause) {
        uint8_t record[RS_RECORD_BYTES];
        rs_greeter_warn(connector, connection, "refused", cause);
        rs_handshake_decline(&connection->handshake, cause, record);
        bool told = !connection->link->transport->send(connection->link, record);
        connection->state = told ? RS_CONNECTION_PARTING : RS_CONNECTION_OVER;
    }
    return connection->seated;
}

/* The replica sets the pace of keep-alives, so that no client can hurry it. */
static void fit_for_client(struct rs_connection *connection)
{
    struct rs_link *link = connection->link;
    link->for_client = true;
    link->has_door = false;
    link->ring_bytes = RS_CLIENT_RING_BYTES;
    if (connection->handshake.dialler && connection->handshake.silence_ns > link->silence_ns) {
        link->silence_ns = connection->handshake.silence_ns;
    }
}

/* An accepted peer has proved itself. Returns whether its connection goes on. */
static bool settle_crossing(struct rs_connector *connector, uint32_t peer)
{
    struct rs_connection *own = rs_greeter_attempt(connector, peer);
    if (own && connector->identity.id < peer && own->handshake.turn > RS_TURN_DIALLER_PROOF) {
        return false;
    }
    if (own) {
        own->state = RS_CONNECTION_OVER;
    }
    return true;
}

static void offer_peer(struct rs_connector *connector, struct rs_connection *connection)
{
    const struct rs_handshake *handshake = &connection->handshake;
    uint32_t peer = handshake->peer;
    note_setback(connector, peer, "", false);
    REPORT(connector, RINGSTAR_LOG_INFO, MUTE_NEWS_NS, "connected to replica %" PRIu32, peer);
    if (handshake->differs) {
        REPORT(connector, RINGSTAR_LOG_WARNING, MUTE_PROBLEM_NS,
               "replica %" PRIu32 " differs: %s; make them agree to end the change", peer,
               handshake->cause);
    }
    struct rs_connection *unused = atomic_exchange(&connector->on_offer[peer], connection);
    if (unused) {
        unused->state = RS_CONNECTION_OVER;
    }
}

/* The polling thread only ever takes the whole list. */
static void offer_client(struct rs_connector *connector, struct rs_connection *connection)
{
    struct rs_connection *first = atomic_load(&connector->arrivals);
    do {
        connection->next_arrival = first;
    } while (!atomic_compare_exchange_weak(&connector->arrivals, &first, connection));
}

static const char *lend(struct rs_connector *connector, struct rs_connection *connection)
{
    const struct rs_handshake *handshake = &connection->handshake;
    struct rs_link *link = connection->link;
    struct rs_channel_options options = connector->channel_options;
    options.peer = handshake->peer;
    if (connection->seated) {
        options.peer = connection->seat;
        options.max_message = connector->seats.limits.max_answer;
        options.max_incoming = connector->seats.limits.max_request;
        options.max_backlog = connector->seats.limits.max_backlog;
    }
    options.link = link;
    options.in_bytes = link->ring_bytes;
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
    if (connection->seated) {
        offer_client(connector, connection);
    } else {
        offer_peer(connector, connection);
    }
    rs_alarm_raise(&connector->site->alarm);
    return NULL;
}

static const char *take_turn(struct rs_connection *connection)
{
    struct rs_link *link = connection->link;
    struct rs_offer offer = {.ring_bytes = link->ring_bytes};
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
    if (turn <= RS_TURN_ACCEPTOR_HELLO && handshake->for_client) {
        fit_for_client(connection);
    }
    if (turn == RS_TURN_DIALLER_PROOF && handshake->for_client && !seat(connector, connection)) {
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
        rs_greeter_fail(connector, connection, cause);
    }
}

void rs_greeter_serve(struct rs_connector *connector, struct rs_connection *connection)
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
