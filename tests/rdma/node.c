/* Drives test nodes as the runtime drives its links. */
#include "tests/rdma/node.h"

#include "os/handles.h"
#include "rdma/address.h"
#include "rdma/client_links.h"
#include "tests/rdma/traffic.h"

#include <dirent.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

ringstar_transport test_transport;

static const char *const transport_names[] = {"verbs", "shm", "tcp"};
static struct node *nodes[2 * MAX_NODES];
static size_t node_count;
static pid_t peer_process;

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * RINGSTAR_SECOND + (uint64_t)now.tv_nsec;
}

/* A socket that never listens keeps others off the port, and lets the node have it. */
static unsigned reserve_tcp_port(struct node *node)
{
    union rs_endpoint at = {.v4 = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}}};
    socklen_t size = sizeof at.v4;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(bind(fd, &at.any, size), 0);
    assert_int_equal(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)), 0);
    assert_int_equal(getsockname(fd, &at.any, &size), 0);
    node->port_holder = fd;
    return ntohs(at.v4.sin_port);
}

static void choose_address(struct node *node)
{
    static unsigned serial;
    char *address = node->address;
    node->port_holder = -1;
    serial++;
    if (test_transport == RINGSTAR_TRANSPORT_SHM) {
        snprintf(address, RINGSTAR_MAX_ADDRESS, "test-%d:%u", getpid(), serial);
    } else if (test_transport == RINGSTAR_TRANSPORT_TCP) {
        snprintf(address, RINGSTAR_MAX_ADDRESS, "127.0.0.1:%u", reserve_tcp_port(node));
    } else {
        snprintf(address, RINGSTAR_MAX_ADDRESS, "%s:%u", getenv("RINGSTAR_ADDR"), 7000 + serial);
    }
}

static void keep_line(void *arg, ringstar_log_level level, const char *message)
{
    struct node *node = arg;
    const char *names[] = {"error", "warning", "info"};
    pthread_mutex_lock(&node->log_lock);
    size_t used = strlen(node->log);
    snprintf(node->log + used, sizeof node->log - used, "%s: %s\n", names[level], message);
    pthread_mutex_unlock(&node->log_lock);
}

unsigned node_logged(struct node *node, const char *text)
{
    unsigned count = 0;
    pthread_mutex_lock(&node->log_lock);
    for (const char *at = node->log; (at = strstr(at, text)); at++) {
        count++;
    }
    pthread_mutex_unlock(&node->log_lock);
    return count;
}

struct node *node_create(uint32_t id)
{
    struct node *node = calloc(1, sizeof *node);
    if (!node || node_count == sizeof nodes / sizeof(void *)) {
        abort();
    }
    nodes[node_count++] = node;
    pthread_mutex_init(&node->log_lock, NULL);
    choose_address(node);
    node->terms[0] = (struct rs_net_term){"cluster", "test"};
    node->terms[1] = (struct rs_net_term){"protocol", "raft-star"};
    node->options = (struct rs_net_options){.transport = test_transport,
                                            .id = id,
                                            .incarnation = 100 + id,
                                            .address = node->address,
                                            .terms = node->terms,
                                            .term_count = 2,
                                            .secret = SECRET,
                                            .secret_size = sizeof SECRET,
                                            .ring_bytes = 64 << 10,
                                            .max_message = MAX_MESSAGE,
                                            .max_backlog = MAX_BACKLOG,
                                            .silence_ns = 3600 * RINGSTAR_SECOND,
                                            .log = keep_line,
                                            .log_arg = node};
    return node;
}

ringstar_code node_try_open(struct node *node)
{
    return rs_net_open(&node->options, &node->net, node->error, sizeof node->error);
}

struct node *node_open(struct node *node)
{
    if (node_try_open(node) != RINGSTAR_OK) {
        fail_msg("%s", node->error);
    }
    return node;
}

void node_close(struct node *node)
{
    rs_net_close(node->net);
    node->net = NULL;
    memset(node->peers, 0, sizeof node->peers);
}

void node_dial(struct node *node, const struct node *peer)
{
    rs_net_dial(node->net, peer->options.id, peer->address);
}

void node_connect(struct node *node, struct node *peer)
{
    node_dial(node, peer);
    RUN_UNTIL(node->peers[peer->options.id].up && peer->peers[node->options.id].up);
}

bool node_send(struct node *node, uint32_t peer, size_t size)
{
    void *message = peer < FIRST_SEAT
                        ? rs_net_reserve(node->net, peer, size)
                        : rs_clients_reserve(rs_net_clients(node->net), peer - FIRST_SEAT, size);
    if (message) {
        traffic_fill(message, size, node->peers[peer].sent++);
    }
    return message != NULL;
}

void node_exchange(struct node *node, struct node *peer)
{
    struct link_state *near = &node->peers[peer->options.id];
    struct link_state *far = &peer->peers[node->options.id];
    RUN_UNTIL(near->up && far->up);
    assert_true(node_send(node, peer->options.id, 64));
    assert_true(node_send(peer, node->options.id, 64));
    RUN_UNTIL(near->received == far->sent && far->received == near->sent);
}

static void on_up(void *arg, uint32_t peer, uint64_t incarnation)
{
    struct link_state *state = &((struct node *)arg)->peers[peer];
    assert_false(state->up);
    *state = (struct link_state){.up = true, .downs = state->downs, .incarnation = incarnation};
}

static void on_down(void *arg, uint32_t peer)
{
    struct node *node = arg;
    assert_true(node->peers[peer].up);
    assert_false(node_send(node, peer, 8));
    node->peers[peer].up = false;
    node->peers[peer].downs++;
}

static const char *on_message(void *arg, uint32_t peer, const void *data, size_t size)
{
    struct node *node = arg;
    assert_true(node->peers[peer].up);
    assert_int_equal((uintptr_t)data % 8, 0);
    assert_true(traffic_matches(data, size, node->peers[peer].received++));
    if (node->echoes) {
        assert_true(node_send(node, peer, size));
    }
    if (node->on_message) {
        node->on_message();
    }
    return node->veto;
}

static void on_client_up(void *arg, uint32_t seat, uint64_t incarnation)
{
    on_up(arg, FIRST_SEAT + seat, incarnation);
}

static void on_client_down(void *arg, uint32_t seat)
{
    on_down(arg, FIRST_SEAT + seat);
}

static const char *on_client_message(void *arg, uint32_t seat, const void *data, size_t size)
{
    return on_message(arg, FIRST_SEAT + seat, data, size);
}

bool node_pass(struct node *node)
{
    const struct rs_net_handlers clients = {
        .arg = node, .up = on_client_up, .down = on_client_down, .message = on_client_message};
    const struct rs_net_handlers handlers = {
        .arg = node, .up = on_up, .down = on_down, .message = on_message, .clients = &clients};
    bool busy = rs_net_poll(node->net, &handlers);
    for (uint32_t peer = 1; node->flood_size && peer <= MAX_NODES; peer++) {
        if (rs_net_backlog(node->net, peer) == 0) {
            node_send(node, peer, node->flood_size);
        }
    }
    return rs_net_flush(node->net, now_ns()) || busy;
}

static void rest(struct node *const *sleepers, size_t count, uint64_t limit_ns)
{
    struct pollfd fds[2 * MAX_NODES];
    for (size_t i = 0; i < count; i++) {
        uint64_t allowed_ns = rs_net_arm(sleepers[i]->net, now_ns());
        limit_ns = allowed_ns < limit_ns ? allowed_ns : limit_ns;
        fds[i] = (struct pollfd){.fd = rs_net_fd(sleepers[i]->net), .events = POLLIN};
    }
    struct timespec limit = {(time_t)(limit_ns / RINGSTAR_SECOND),
                             (long)(limit_ns % RINGSTAR_SECOND)};
    ppoll(fds, count, &limit, NULL);
}

void node_rest(struct node *node, uint64_t limit_ns)
{
    rest(&node, 1, limit_ns);
}

static void print_logs(void)
{
    for (size_t i = 0; i < node_count; i++) {
        pthread_mutex_lock(&nodes[i]->log_lock);
        fprintf(stderr, "-- node %" PRIu32 " --\n%s", nodes[i]->options.id, nodes[i]->log);
        pthread_mutex_unlock(&nodes[i]->log_lock);
    }
}

void run_nodes(uint64_t deadline_ns, const char *awaited)
{
    struct node *running[2 * MAX_NODES];
    size_t count = 0;
    bool busy = false;
    if (now_ns() > deadline_ns) {
        print_logs();
        fail_msg("waited in vain for %s", awaited);
    }
    for (size_t i = 0; i < node_count; i++) {
        if (nodes[i]->net && !nodes[i]->frozen) {
            running[count++] = nodes[i];
            busy |= node_pass(nodes[i]);
        }
    }
    if (!busy) {
        rest(running, count, 2 * RINGSTAR_MS);
    }
}

void run_for(uint64_t duration_ns)
{
    uint64_t end_ns = now_ns() + duration_ns;
    RUN_UNTIL(now_ns() >= end_ns);
}

pid_t peer_start(const struct node *like, const struct node *target)
{
    char numbers[128];
    snprintf(numbers, sizeof numbers, "%" PRIu32 " %" PRIu32 " %" PRIu64 " %zu", like->options.id,
             target->options.id, like->options.silence_ns, like->flood_size);
    const char *argv[] = {
        "peer", transport_names[test_transport], numbers, like->address, target->address, NULL};
    assert_int_equal(
        posix_spawn(&peer_process, "/proc/self/exe", NULL, NULL, (char **)argv, environ), 0);
    return peer_process;
}

void peer_stop(void)
{
    assert_int_equal(kill(peer_process, SIGSTOP), 0);
    assert_int_equal(waitpid(peer_process, NULL, WUNTRACED), peer_process);
}

void peer_kill(void)
{
    if (peer_process == 0) {
        return;
    }
    kill(peer_process, SIGKILL);
    waitpid(peer_process, NULL, 0);
    peer_process = 0;
}

static void be_peer(char *numbers, const char *address, const char *target_address)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    struct node *node = node_create((uint32_t)strtoul(numbers, &numbers, 10));
    uint32_t target = (uint32_t)strtoul(numbers, &numbers, 10);
    node->options.silence_ns = strtoull(numbers, &numbers, 10);
    node->flood_size = strtoul(numbers, &numbers, 10);
    node->echoes = node->flood_size == 0;
    snprintf(node->address, sizeof node->address, "%s", address);
    rs_net_dial(node_open(node)->net, target, target_address);
    for (uint64_t end_ns = now_ns() + 2 * PATIENCE_NS; now_ns() < end_ns;) {
        if (!node_pass(node)) {
            node_rest(node, 2 * PATIENCE_NS);
        }
    }
    _exit(1);
}

void take_arguments(int argc, char **argv)
{
    int found = -1;
    for (int i = 0; argc > 1 && i < 3; i++) {
        found = strcmp(argv[1], transport_names[i]) == 0 ? i : found;
    }
    if (found < 0 || (found == RINGSTAR_TRANSPORT_VERBS && !getenv("RINGSTAR_ADDR"))) {
        fprintf(stderr, "usage: %s shm|tcp|verbs [PATTERN]; verbs needs soft-roce/run\n", argv[0]);
        exit(2);
    }
    test_transport = (ringstar_transport)found;
    if (argc == 3) {
        cmocka_set_test_filter(argv[2]);
    }
    if (argc == 5) {
        be_peer(argv[2], argv[3], argv[4]);
    }
}

int remove_nodes(void **state)
{
    (void)state;
    peer_kill();
    while (node_count > 0) {
        struct node *node = nodes[--node_count];
        node_close(node);
        rs_fd_close(&node->port_holder);
        pthread_mutex_destroy(&node->log_lock);
        free(node);
    }
    return 0;
}

void node_move(struct node *node, const char *host)
{
    long port = strtol(strrchr(node->address, ':') + 1, NULL, 10);
    snprintf(node->address, sizeof node->address, "%s:%ld", host, port);
}

size_t count_entries(const char *path)
{
    size_t count = 0;
    DIR *directory = opendir(path);
    if (!directory) {
        abort();
    }
    while (readdir(directory)) {
        count++;
    }
    closedir(directory);
    return count;
}
