/* Times the floor, and carries it over shared memory and TCP. */
#include "bench/floor.h"

#include "bench/processes.h"

#include <errno.h>
#include <sched.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define PATIENCE_SECONDS 30

/* ---- Shared memory: one cache line each way ---- */

static struct floor_message *shm_inbox;
static struct floor_message *shm_outbox;

static void shm_open_side(struct floor_meeting *meeting, int side)
{
    shm_inbox = &meeting->inboxes[side].message;
    shm_outbox = &meeting->inboxes[1 - side].message;
}

static void shm_send(uint64_t number)
{
    atomic_store_explicit(&shm_outbox->number, number, memory_order_release);
}

static uint64_t shm_peek(void)
{
    return atomic_load_explicit(&shm_inbox->number, memory_order_acquire);
}

/* ---- TCP on loopback, polled ---- */

static int tcp_fd;

static void tcp_open_side(struct floor_meeting *meeting, int side)
{
    if (side == 1 && listen(meeting->socket, 1) != 0) {
        die("cannot listen on loopback: %s", strerror(errno));
    }
    meeting->listening = true;
    tcp_fd = side == 1 ? accept_connection(meeting->socket) : connect_to_loopback(meeting->port);
    if (tcp_fd < 0) {
        die("cannot connect over loopback: %s", strerror(errno));
    }
}

static void tcp_send(uint64_t number)
{
    struct floor_message message = {.number = number};
    if (send(tcp_fd, &message, sizeof message, MSG_NOSIGNAL) != sizeof message) {
        die("cannot send over loopback: %s", strerror(errno));
    }
}

static uint64_t tcp_peek(void)
{
    static struct floor_message message;
    static size_t filled;
    static uint64_t number;
    ssize_t got = recv(tcp_fd, (char *)&message + filled, sizeof message - filled, MSG_DONTWAIT);
    filled += got > 0 ? (size_t)got : 0;
    if (filled == sizeof message) {
        filled = 0;
        number = message.number;
    }
    return number;
}

/* ---- The two ends ---- */

struct end {
    const struct floor_link *link;
    struct floor_meeting *meeting;
    const int *cpus;
    double seconds;
};

static uint64_t next_after(const struct end *end, uint64_t last)
{
    bool shares_cpu = end->cpus[0] == end->cpus[1];
    uint64_t number;
    while ((number = end->link->peek()) == last) {
        if (shares_cpu) {
            sched_yield();
        }
    }
    return number;
}

static void open_end(const struct end *end, int side)
{
    alarm((unsigned)(2 * end->seconds) + PATIENCE_SECONDS); /* bounds every wait of this process */
    pin_to(end->cpus[side]);
    end->link->open(end->meeting, side);
}

static void echo(void *arg)
{
    const struct end *end = arg;
    open_end(end, 1);
    end->meeting->listening = true;
    for (uint64_t number = 0;;) {
        number = next_after(end, number);
        end->link->send(number);
    }
}

static void ping(void *arg)
{
    const struct end *end = arg;
    struct floor_result *result = &end->meeting->result;
    open_end(end, 0);
    uint64_t duration_ns = (uint64_t)(end->seconds * 1e9);
    uint64_t begin_ns = now_ns() + duration_ns / 5;
    uint64_t number = 0;
    uint64_t back_ns = 0;
    while (back_ns < begin_ns + duration_ns) {
        uint64_t sent_ns = now_ns();
        end->link->send(number + 1);
        number = next_after(end, number);
        back_ns = now_ns();
        if (back_ns >= begin_ns) {
            histogram_add(&result->round_trips, back_ns - sent_ns);
        }
    }
    result->seconds = (double)(back_ns - begin_ns) / 1e9;
}

static void await_listener(const struct floor_meeting *meeting, pid_t pid)
{
    while (!meeting->listening) {
        if (has_ended(pid)) {
            die("the floor's far end did not start");
        }
        sleep_ns(RINGSTAR_MS);
    }
}

void floor_measure(struct floor_result *result, const struct options *options,
                   const struct placement *placement, double seconds)
{
    static const struct floor_link shm = {shm_open_side, shm_send, shm_peek};
    static const struct floor_link tcp = {tcp_open_side, tcp_send, tcp_peek};
    static const struct floor_link *const links[] = {[RINGSTAR_TRANSPORT_VERBS] = &floor_verbs,
                                                     [RINGSTAR_TRANSPORT_SHM] = &shm,
                                                     [RINGSTAR_TRANSPORT_TCP] = &tcp};
    struct floor_meeting *meeting = allocate_shared(sizeof *meeting);
    meeting->host = options->host;
    meeting->socket = reserve_port(options->host, &meeting->port);
    struct end end = {links[options->config.transport], meeting, placement->floor_cpus, seconds};
    pid_t far = spawn(echo, &end);
    await_listener(meeting, far);
    bool finished = reap(spawn(ping, &end));
    kill_and_reap(far);
    if (!finished) {
        die("the floor could not be measured");
    }
    *result = meeting->result;
    close(meeting->socket);
    free_shared(meeting, sizeof *meeting);
}
