/* Polls the clients that are awake, parks those that have fallen quiet, and keeps all alive. */
#include "rdma/client_links.h"

#include "os/handles.h"
#include "rdma/connector.h"

#include <stdlib.h>
#include <sys/epoll.h>

#define AWAKE_NS RINGSTAR_MS /* after a client's last message, either way */
#define LOOK_NS                                                                                    \
    (50 * RINGSTAR_US) /* between looks for doorbells, while the thread does not sleep */

enum {
    LOOK_EVENTS = 64,
    TICKS_AT_ONCE = 8,
    BULKY_BYTES = 32 << 10 /* a buffer that has held more is given back once it is idle */
};

struct rs_seat {
    struct rs_connection *connection; /* NULL while it is vacant */
    uint64_t used_ns;
    bool used; /* since `used_ns` was set */
    bool awake;
    bool bulky;
};

bool rs_clients_open(struct rs_clients *clients, uint32_t limit, uint64_t tick_ns)
{
    clients->tick_ns = tick_ns;
    clients->seats = calloc(limit, sizeof *clients->seats);
    clients->awake = calloc(limit, sizeof(struct rs_seat *));
    clients->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    return clients->seats && clients->awake && clients->epoll_fd >= 0;
}

void rs_clients_close(struct rs_clients *clients)
{
    free(clients->seats);
    free(clients->awake);
    rs_fd_close(&clients->epoll_fd);
}

static void wake(struct rs_clients *clients, struct rs_seat *seat)
{
    if (!seat->awake) {
        seat->awake = true;
        clients->awake[clients->awake_count++] = seat;
    }
}

/* The last that is awake takes its place. */
static void park(struct rs_clients *clients, uint32_t place)
{
    clients->awake[place]->awake = false;
    clients->awake[place] = clients->awake[--clients->awake_count];
}

/* ---- Coming and going ---- */

static void adopt(struct rs_clients *clients, struct rs_connection *connection,
                  const struct rs_net_handlers *handlers)
{
    struct rs_link *link = connection->link;
    struct rs_seat *seat = &clients->seats[connection->seat];
    struct epoll_event event = {.events = EPOLLIN | (link->transport->doorbell_edges ? EPOLLET : 0),
                                .data.ptr = seat};
    if (epoll_ctl(clients->epoll_fd, EPOLL_CTL_ADD, link->doorbell_fd, &event) != 0) {
        rs_link_break(link, "its doorbell cannot be watched; raise fs.epoll.max_user_watches");
    }
    *seat = (struct rs_seat){.connection = connection, .used = true};
    wake(clients, seat);
    clients->count++;
    if (connection->seat >= clients->seat_count) {
        clients->seat_count = connection->seat + 1;
    }
    handlers->up(handlers->arg, connection->seat, connection->handshake.incarnation);
}

/* What it wrote last is left unread: a client sends again whatever has had no answer. */
static void drop(struct rs_clients *clients, uint32_t number, struct rs_connector *connector,
                 const struct rs_net_handlers *handlers)
{
    struct rs_seat *seat = &clients->seats[number];
    for (uint32_t place = 0; seat->awake; place++) {
        if (clients->awake[place] == seat) {
            park(clients, place);
        }
    }
    epoll_ctl(clients->epoll_fd, EPOLL_CTL_DEL, seat->connection->link->doorbell_fd, NULL);
    rs_connector_return(connector, seat->connection);
    seat->connection = NULL;
    clients->count--;
    handlers->down(handlers->arg, number);
}

void rs_clients_heed_alarm(struct rs_clients *clients, struct rs_connector *connector,
                           const struct rs_net_handlers *handlers)
{
    struct rs_connection *fresh = rs_connector_borrow_clients(connector);
    for (; fresh; fresh = fresh->next_arrival) {
        adopt(clients, fresh, handlers);
    }
    for (uint32_t number = 0; number < clients->seat_count; number++) {
        const struct rs_connection *connection = clients->seats[number].connection;
        if (connection && atomic_load(&connection->link->broken)) {
            drop(clients, number, connector, handlers);
        }
    }
}

void rs_clients_hang_up(struct rs_clients *clients, uint32_t seat, const char *cause)
{
    struct rs_connection *connection = clients->seats[seat].connection;
    if (connection && !atomic_load(&connection->link->broken)) {
        connection->link->misbehaved = true;
        rs_link_break(connection->link, cause);
    }
}

/* ---- The hot path ---- */

void *rs_clients_reserve(struct rs_clients *clients, uint32_t seat, size_t size)
{
    struct rs_seat *own = &clients->seats[seat];
    if (!own->connection) {
        return NULL;
    }
    struct rs_channel *channel = &own->connection->channel;
    own->used = true;
    own->bulky |= channel->tail + size > BULKY_BYTES;
    wake(clients, own);
    return rs_channel_reserve(channel, size);
}

size_t rs_clients_backlog(const struct rs_clients *clients, uint32_t seat)
{
    const struct rs_connection *connection = clients->seats[seat].connection;
    return connection ? rs_channel_backlog(&connection->channel) : 0;
}

/* Wakes those that have rung. Returns whether there may be more. */
static bool look(struct rs_clients *clients)
{
    struct epoll_event events[LOOK_EVENTS];
    int count = epoll_wait(clients->epoll_fd, events, LOOK_EVENTS, 0);
    for (int i = 0; i < count; i++) {
        struct rs_seat *seat = events[i].data.ptr;
        struct rs_link *link = seat->connection->link;
        if (link->transport->answer) {
            link->transport->answer(link);
        }
        wake(clients, seat);
    }
    return count == LOOK_EVENTS;
}

/* A handler may wake more of them on the way. */
static bool poll_from(struct rs_clients *clients, uint32_t place,
                      const struct rs_net_handlers *handlers)
{
    bool busy = false;
    for (; place < clients->awake_count; place++) {
        struct rs_seat *seat = clients->awake[place];
        struct rs_channel *channel = &seat->connection->channel;
        if (rs_channel_poll(channel, handlers)) {
            busy = true;
            seat->used = true;
            seat->bulky |= channel->assembled > BULKY_BYTES;
        }
    }
    return busy;
}

/* A look is a system call, so it waits once for a pass that has nothing better to do. */
bool rs_clients_poll(struct rs_clients *clients, const struct rs_net_handlers *handlers,
                     bool hurried)
{
    bool busy = poll_from(clients, 0, handlers);
    if (!clients->look_due) {
        return busy;
    }
    clients->look_put_off = (busy || hurried) && !clients->look_put_off;
    if (clients->look_put_off) {
        return busy;
    }
    uint32_t polled = clients->awake_count;
    clients->look_due = look(clients);
    return poll_from(clients, polled, handlers) || busy;
}

/* Each seat has its turn once in a tick, a few at a time, so that no pass writes to all. */
__attribute__((cold)) static void tick(struct rs_clients *clients, uint64_t now_ns)
{
    uint32_t first = clients->next_tick;
    uint32_t left = clients->seat_count - first;
    uint32_t turns = left < TICKS_AT_ONCE ? left : TICKS_AT_ONCE;
    for (struct rs_seat *seat = &clients->seats[first]; seat < &clients->seats[first + turns];
         seat++) {
        if (!seat->connection) {
            continue;
        }
        struct rs_channel *channel = &seat->connection->channel;
        if (seat->bulky && !seat->awake && rs_channel_trim(channel)) {
            seat->bulky = false;
            channel->assembled = 0;
        }
        rs_channel_tick(channel, clients->tick_ns);
        wake(clients, seat);
    }
    clients->next_tick = turns == left ? 0 : first + turns;
    /* A little lateness is made up for, since it would add up over a round. */
    uint64_t due_ns =
        now_ns - clients->tick_at_ns < clients->tick_ns / 2 ? clients->tick_at_ns : now_ns;
    clients->tick_at_ns = due_ns + clients->tick_ns * turns / clients->seat_count;
}

bool rs_clients_flush(struct rs_clients *clients, uint64_t now_ns)
{
    if (now_ns >= clients->tick_at_ns) {
        tick(clients, now_ns);
    }
    bool wrote = false;
    for (uint32_t place = 0; place < clients->awake_count;) {
        struct rs_seat *seat = clients->awake[place];
        struct rs_channel *channel = &seat->connection->channel;
        wrote |= rs_channel_flush(channel);
        seat->used_ns = seat->used ? now_ns : seat->used_ns;
        seat->used = false;
        if (now_ns - seat->used_ns >= AWAKE_NS &&
            rs_channel_arm(channel) == RS_REST_UNTIL_DOORBELL) {
            park(clients, place);
        } else {
            place++;
        }
    }
    if (now_ns >= clients->look_at_ns && clients->awake_count < clients->count) {
        clients->look_at_ns = now_ns + LOOK_NS;
        clients->look_due = true;
    }
    return wrote;
}

/* ---- Sleeping ---- */

uint64_t rs_clients_arm(struct rs_clients *clients, uint64_t now_ns, uint64_t rest_ns)
{
    /* Before the last look at the rings, so that any later doorbell makes the descriptor readable.
     */
    bool more = look(clients);
    clients->look_due = more || clients->awake_count < clients->count;
    if (more || now_ns >= clients->tick_at_ns) {
        return 0;
    }
    rest_ns = clients->tick_at_ns - now_ns < rest_ns ? clients->tick_at_ns - now_ns : rest_ns;
    for (uint32_t place = 0; place < clients->awake_count; place++) {
        enum rs_channel_rest rest = rs_channel_arm(&clients->awake[place]->connection->channel);
        if (rest == RS_REST_NONE) {
            return 0;
        }
        if (rest == RS_REST_BRIEF && rest_ns > RS_BRIEF_REST_NS) {
            rest_ns = RS_BRIEF_REST_NS;
        }
    }
    return rest_ns;
}

bool rs_clients_ask(struct rs_clients *clients)
{
    bool may_sleep = true;
    for (uint32_t place = 0; place < clients->awake_count && may_sleep; place++) {
        may_sleep = rs_channel_ask(&clients->awake[place]->connection->channel);
    }
    return may_sleep;
}
