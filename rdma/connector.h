/* The background thread that listens, dials, shakes hands and tears connections down. It owns every
 * connection, and lends those that are up to the polling thread. */
#ifndef RS_RDMA_CONNECTOR_H
#define RS_RDMA_CONNECTOR_H

#include "rdma/channel.h"
#include "rdma/handshake.h"

struct rs_connector;

enum rs_connection_state {
    RS_CONNECTION_GREETING,
    RS_CONNECTION_PARTING, /* refused; kept until the peer has read why */
    RS_CONNECTION_LENT,
    RS_CONNECTION_OVER
};

struct rs_connection {
    struct rs_channel channel; /* the polling thread's while lent */
    struct rs_handshake handshake;
    struct rs_link *link;
    atomic_bool returned;
    bool seated; /* it is a client's, at a replica */
    uint32_t seat;
    struct rs_connection *next_arrival;

    /* The connector's alone. */
    enum rs_connection_state state;
    uint64_t since_ns; /* when it last made progress, or was lent */
    struct rs_connection *next;
};

/* `site` is listening, and passes to the new thread until rs_connector_stop(). `counters` is only
 * handed on to channels. NULL, with errno set, on failure. */
struct rs_connector *rs_connector_start(const struct rs_net_options *options, struct rs_site *site,
                                        struct rs_net_counters *counters);

/* Ends the thread and destroys every connection, lent or not. */
void rs_connector_stop(struct rs_connector *connector);

/* As rs_net_dial(). */
void rs_connector_dial(struct rs_connector *connector, uint32_t peer, const char *address);

/* A new connection to `peer`, which replaces any earlier one, or NULL. The site's alarm is raised
 * whenever there is one. */
struct rs_connection *rs_connector_borrow(struct rs_connector *connector, uint32_t peer);

/* New connections from clients, chained by `next_arrival`. They raise the alarm too. */
struct rs_connection *rs_connector_borrow_clients(struct rs_connector *connector);

/* As rs_net_why_down(). */
bool rs_connector_why_down(struct rs_connector *connector, uint32_t peer, char *cause, size_t size,
                           bool *refused);

/* Gives back a connection whose link has been broken. */
void rs_connector_return(struct rs_connector *connector, struct rs_connection *connection);

#endif
