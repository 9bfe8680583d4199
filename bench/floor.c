/* Times the floor, and carries it over shared memory and TCP. */
#include "bench/floor.h"

#include "bench/processes.h"
#include "bench/remote.h"

#include <errno.h>
#include <sched.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define PATIENCE_SECONDS 30
#define CONNECT_NS (10 * RINGSTAR_SECOND)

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

/* ---- TCP, polled ---- */

static int tcp_fd;

static int tcp_dial(const struct floor_meeting *meeting)
{
    union endpoint far = resolve(meeting->hosts[1], meeting->port);
    int fd = start_connecting(resolve(meeting->hosts[0], 0), &far);
    int error = fd < 0 ? errno : ETIMEDOUT;
    socklen_t size = sizeof error;
    if (fd >= 0 && wait_ready(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, CONNECT_NS)) {
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
    }
    if (error != 0) {
        die("the floor cannot connect to port %u of %s: %s. It takes any free TCP port, which a "
            "firewall must let through",
            meeting->port, meeting->hosts[1], strerror(error));
    }
    return fd;
}

static void tcp_open_side(struct floor_meeting *meeting, int side)
{
    if (side == 0) {
        tcp_fd = tcp_dial(meeting);
        return;
    }
    meeting->listening = listen(meeting->socket, 1) == 0;
    tcp_fd = meeting->listening ? accept_connection(meeting->socket) : -1;
    if (tcp_fd < 0) {
        die("the floor cannot listen on %s: %s", meeting->hosts[1], strerror(errno));
    }
}

static void tcp_send(uint64_t number)
{
    struct floor_message message = {.number = number};
    if (send(tcp_fd, &message, sizeof message, MSG_NOSIGNAL) != sizeof message) {
        die("the floor cannot send: %s", strerror(errno));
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
    ringstar_transport transport;
    struct floor_meeting *meeting;
    int cpu;
    struct floor_request request;
};

static struct end make_end(const struct options *options, struct floor_meeting *meeting, int cpu,
                           const struct floor_request *request)
{
    static const struct floor_link shm = {shm_open_side, shm_send, shm_peek};
    static const struct floor_link tcp = {tcp_open_side, tcp_send, tcp_peek};
    static const struct floor_link *const links[] = {[RINGSTAR_TRANSPORT_VERBS] = &floor_verbs,
                                                     [RINGSTAR_TRANSPORT_SHM] = &shm,
                                                     [RINGSTAR_TRANSPORT_TCP] = &tcp};
    ringstar_transport transport = options->config.transport;
    return (struct end){links[transport], transport, meeting, cpu, *request};
}

static uint64_t next_after(const struct end *end, uint64_t last)
{
    bool shares_cpu = end->request.shares_cpu != 0;
    uint64_t number;
    while ((number = end->link->peek()) == last) {
        if (shares_cpu) {
            sched_yield();
        }
    }
    return number;
}

/* The alarm bounds every wait of this process. Side 0 gives up first, and says why. */
static void open_end(const struct end *end, int side)
{
    alarm((unsigned)(2 * end->request.seconds) + PATIENCE_SECONDS * (1 + (unsigned)side));
    pin_to(end->cpu);
    nic_find(&end->meeting->result.nics[side], end->transport, end->meeting->hosts[side]);
    end->link->open(end->meeting, side);
}

static void run_echo(void *arg)
{
    const struct end *end = arg;
    open_end(end, 1);
    end->meeting->listening = true;
    for (uint64_t number = 0;;) {
        number = next_after(end, number);
        end->link->send(number);
    }
}

static void run_ping(void *arg)
{
    const struct end *end = arg;
    struct floor_result *result = &end->meeting->result;
    open_end(end, 0);
    uint64_t duration_ns = (uint64_t)(end->request.seconds * 1e9);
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

struct floor_offer floor_echo_start(struct floor_echo *echo, const struct options *options, int cpu,
                                    const struct floor_request *request)
{
    struct floor_meeting *meeting = allocate_shared(sizeof *meeting);
    meeting->hosts[1] = options->host;
    meeting->socket = reserve_port(options->host, &meeting->port);
    struct end end = make_end(options, meeting, cpu, request);
    *echo = (struct floor_echo){spawn(run_echo, &end), meeting};
    while (!meeting->listening) {
        if (has_ended(echo->pid)) {
            die("the floor's far end did not start");
        }
        remote_wait(-1, RINGSTAR_MS);
    }
    return (struct floor_offer){meeting->result.nics[1], meeting->port};
}

void floor_echo_stop(struct floor_echo *echo)
{
    kill_and_reap(echo->pid);
    close(echo->meeting->socket);
    free_shared(echo->meeting, sizeof *echo->meeting);
    echo->pid = 0;
}

/* The pipe closes when the child ends, so this process can sleep until then and still be heard. */
static void time_round_trips(struct floor_result *result, struct end end, const char *far_host)
{
    int ends[2];
    end.meeting->hosts[1] = far_host;
    if (pipe(ends) != 0) {
        die("cannot make a pipe: %s", strerror(errno));
    }
    pid_t pid = spawn(run_ping, &end);
    close(ends[1]);
    while (!wait_readable(ends[0], -1, 0)) {
        remote_wait(ends[0], RINGSTAR_SECOND);
    }
    close(ends[0]);
    if (!reap(pid)) {
        die("the floor could not be measured: round trips to %s did not complete", far_host);
    }
    *result = end.meeting->result;
}

static void measure_across(struct floor_result *result, const struct options *options, int cpu,
                           const struct floor_request *request)
{
    uint32_t far = options_follower(options);
    struct floor_offer offer;
    remote_send(far, MESSAGE_FLOOR_OPEN, request, sizeof *request);
    remote_take(far, MESSAGE_FLOOR_OPEN, &offer, sizeof offer);
    nic_make_printable(&offer.nic);
    struct floor_meeting *meeting = allocate_shared(sizeof *meeting);
    meeting->hosts[0] = options->host;
    meeting->port = offer.port;
    meeting->result.nics[1] = offer.nic;
    time_round_trips(result, make_end(options, meeting, cpu, request),
                     options->peers[far - 1].host);
    remote_send(far, MESSAGE_FLOOR_CLOSE, NULL, 0);
    free_shared(meeting, sizeof *meeting);
}

void floor_measure(struct floor_result *result, const struct options *options,
                   const struct placement *placement, double seconds)
{
    const int *cpus = placement->floor_cpus;
    struct floor_request request = {seconds, cpus[0] == cpus[1] &&
                                                 floor_machine_count(options, placement) == 1};
    if (options->id != 0) {
        measure_across(result, options, cpus[0], &request);
        return;
    }
    struct floor_echo echo;
    floor_echo_start(&echo, options, cpus[1], &request);
    echo.meeting->hosts[0] = options->host;
    time_round_trips(result, make_end(options, echo.meeting, cpus[0], &request), options->host);
    floor_echo_stop(&echo);
}

uint32_t floor_machine_count(const struct options *options, const struct placement *placement)
{
    const uint32_t *machines = placement->machines;
    return machines[options->leader - 1] == machines[options_follower(options) - 1] ? 1 : 2;
}
