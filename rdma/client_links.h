/* A replica's end of its clients' links, for the polling thread. Each client has a seat: a number
 * below the limit, which is given out again only after `down`.
 *
 * A pass looks only at the clients that are awake, which are those with recent messages. The others
 * are parked: they have been asked for a doorbell, and cost one look at an epoll set now and then,
 * however many they are. */
#ifndef RS_RDMA_CLIENT_LINKS_H
#define RS_RDMA_CLIENT_LINKS_H

#include "rdma/net.h"

struct rs_connector;
struct rs_seat;

struct rs_clients {
    uint32_t count;
    uint32_t awake_count;
    struct rs_seat **awake;
    struct rs_seat *seats;
    uint32_t seat_count; /* how many have ever been in use */
    int epoll_fd;        /* of all their doorbells */

    bool look_due;
    bool look_put_off;
    uint64_t look_at_ns;

    uint64_t tick_ns;
    uint64_t tick_at_ns;
    uint32_t next_tick; /* a seat */
};

/* As their namesakes in net.h. */
void *rs_clients_reserve(struct rs_clients *clients, uint32_t seat, size_t size);
size_t rs_clients_backlog(const struct rs_clients *clients, uint32_t seat);

/* Has the next poll end the connection, if it is up, and logs `cause`. */
void rs_clients_hang_up(struct rs_clients *clients, uint32_t seat, const char *cause);

/* ---- For net.c, which calls each from its function of that name ---- */

/* Sets errno on failure. Either way, rs_clients_close() undoes it. */
bool rs_clients_open(struct rs_clients *clients, uint32_t limit, uint64_t tick_ns);
void rs_clients_close(struct rs_clients *clients);
void rs_clients_heed_alarm(struct rs_clients *clients, struct rs_connector *connector,
                           const struct rs_net_handlers *handlers);

/* `hurried` says that this pass has found work already. */
bool rs_clients_poll(struct rs_clients *clients, const struct rs_net_handlers *handlers,
                     bool hurried);
bool rs_clients_flush(struct rs_clients *clients, uint64_t now_ns);

/* Returns `rest_ns`, or less. */
uint64_t rs_clients_arm(struct rs_clients *clients, uint64_t now_ns, uint64_t rest_ns);
bool rs_clients_ask(struct rs_clients *clients);

#endif
