/* The delaying relay: what it reads from a socket, it stamps, queues and writes on when due. */
#include "bench/relay.h"

#include "bench/processes.h"
#include "bench/sites.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#define MAX_ROUTES (SITE_COUNT * (SITE_COUNT - 1))
#define MAX_FLOWS                                                                                  \
    (8 * MAX_ROUTES) /* two a connection, with room for those that are being replaced */
#define MAX_QUEUED_BYTES (64U << 20) /* in one flow; then its sender waits */

struct route {
    int listener;
    uint16_t target_port;
    uint64_t delay_ns;
};

/* An empty chunk is the end of the stream. */
struct chunk {
    struct chunk *next;
    uint64_t due_ns;
    size_t size;
    size_t written;
    char bytes[];
};

/* One direction of a connection. Flows 2n and 2n + 1 are a pair: each writes to the other's fd. */
struct flow {
    int fd; /* -1 if the flow is not in use */
    bool ended;
    uint64_t delay_ns;
    size_t queued_bytes;
    struct chunk *first;
    struct chunk *last;
};

struct relay {
    struct route routes[MAX_ROUTES];
    size_t route_count;
    struct flow flows[MAX_FLOWS];
};

static void drop_first(struct flow *flow)
{
    struct chunk *chunk = flow->first;
    flow->first = chunk->next;
    flow->queued_bytes -= chunk->size;
    free(chunk);
}

static void close_flow(struct flow *flow)
{
    while (flow->first != NULL) {
        drop_first(flow);
    }
    close(flow->fd);
    flow->fd = -1;
}

static void open_connection(struct relay *relay, const struct route *route)
{
    size_t i = 0;
    while (i < MAX_FLOWS && relay->flows[i].fd >= 0) {
        i += 2;
    }
    int near = accept_connection(route->listener);
    int far = near >= 0 && i < MAX_FLOWS ? connect_to_loopback(route->target_port) : -1;
    if (far >= 0) {
        relay->flows[i] = (struct flow){.fd = near, .delay_ns = route->delay_ns};
        relay->flows[i + 1] = (struct flow){.fd = far, .delay_ns = route->delay_ns};
    } else if (near >= 0) {
        close(near); /* the replica dials again */
    }
}

static void take_in(struct flow *flow)
{
    static char buffer[1U << 18];
    ssize_t got = recv(flow->fd, buffer, sizeof buffer, MSG_DONTWAIT);
    if (got < 0 && errno == EAGAIN) {
        return;
    }
    size_t size = got > 0 ? (size_t)got : 0;
    struct chunk *chunk = allocate(sizeof *chunk + size);
    chunk->due_ns = now_ns() + flow->delay_ns;
    chunk->size = size;
    memcpy(chunk->bytes, buffer, size);
    *(flow->first == NULL ? &flow->first : &flow->last->next) = chunk;
    flow->last = chunk;
    flow->queued_bytes += size;
    flow->ended = size == 0;
}

/* Writes what is due, and returns how long until it should try again. */
static uint64_t pass_on(struct flow *flow, struct flow *reverse)
{
    uint64_t time_ns = now_ns();
    while (flow->first != NULL && flow->first->due_ns <= time_ns) {
        struct chunk *chunk = flow->first;
        ssize_t sent = send(reverse->fd, chunk->bytes + chunk->written,
                            chunk->size - chunk->written, MSG_DONTWAIT | MSG_NOSIGNAL);
        if (sent < 0 && errno == EAGAIN) {
            return 100 * RINGSTAR_US;
        }
        if (sent <= 0) {
            close_flow(flow);
            close_flow(reverse);
            break;
        }
        chunk->written += (size_t)sent;
        if (chunk->written == chunk->size) {
            drop_first(flow);
        }
    }
    return flow->first != NULL ? flow->first->due_ns - time_ns : RINGSTAR_SECOND;
}

static void relay_once(struct relay *relay)
{
    struct pollfd fds[MAX_FLOWS + MAX_ROUTES];
    uint64_t wait_ns = RINGSTAR_SECOND;
    for (size_t i = 0; i < MAX_FLOWS; i++) {
        if (relay->flows[i].first != NULL) {
            uint64_t next_ns = pass_on(&relay->flows[i], &relay->flows[i ^ 1]);
            wait_ns = next_ns < wait_ns ? next_ns : wait_ns;
        }
    }
    for (size_t i = 0; i < MAX_FLOWS; i++) {
        const struct flow *flow = &relay->flows[i];
        bool wants = !flow->ended && flow->queued_bytes < MAX_QUEUED_BYTES;
        fds[i] = (struct pollfd){.fd = wants ? flow->fd : -1, .events = POLLIN};
    }
    for (size_t i = 0; i < relay->route_count; i++) {
        fds[MAX_FLOWS + i] = (struct pollfd){.fd = relay->routes[i].listener, .events = POLLIN};
    }
    struct timespec timeout = to_timespec(wait_ns);
    ppoll(fds, MAX_FLOWS + relay->route_count, &timeout, NULL);
    for (size_t i = 0; i < MAX_FLOWS + relay->route_count; i++) {
        if (fds[i].revents != 0 && i < MAX_FLOWS) {
            take_in(&relay->flows[i]);
        } else if (fds[i].revents != 0) {
            open_connection(relay, &relay->routes[i - MAX_FLOWS]);
        }
    }
}

static void relay_run(void *arg)
{
    struct relay *relay = arg;
    prctl(PR_SET_TIMERSLACK, 1);
    for (size_t i = 0; i < MAX_FLOWS; i++) {
        relay->flows[i].fd = -1;
    }
    for (;;) {
        relay_once(relay);
    }
}

pid_t relay_start(const struct options *options, const uint16_t *ports,
                  uint16_t relayed[][MAX_REPLICAS])
{
    struct relay relay = {.route_count = 0};
    uint64_t even_ns = (uint64_t)(options->round_trip_ms * 1e6 / 2);
    for (uint32_t from = 0; from < options->replicas; from++) {
        for (uint32_t to = 0; to < options->replicas; to++) {
            relayed[from][to] = ports[to];
            if (from != to) {
                relay.routes[relay.route_count++] = (struct route){
                    .listener = listen_on_loopback(&relayed[from][to]),
                    .target_port = ports[to],
                    .delay_ns = even_ns != 0 ? even_ns : site_one_way_ns(from + 1, to + 1)};
            }
        }
    }
    pid_t pid = spawn(relay_run, &relay);
    for (size_t i = 0; i < relay.route_count; i++) {
        close(relay.routes[i].listener);
    }
    return pid;
}
