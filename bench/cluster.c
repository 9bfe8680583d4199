/* Starts, directs and ends the replica processes. */
#include "bench/cluster.h"

#include "bench/processes.h"
#include "bench/relay.h"
#include "bench/worker.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

/* Longer than a replica keeps trying, so that its own account of a failure comes first. */
#define ORDER_TIMEOUT_NS (3 * REQUEST_TIMEOUT_NS)
#define WATCH_INTERVAL_NS (250 * RINGSTAR_MS)

static struct cluster *running;

static size_t board_size(const struct options *options)
{
    return sizeof(struct board) + options->records * sizeof(uint64_t);
}

/* Also runs at exit, so that a failure or a signal leaves no process and no data behind. */
static void tear_down(void)
{
    struct cluster *cluster = running;
    if (cluster == NULL) {
        return;
    }
    running = NULL;
    for (uint32_t id = 1; id <= cluster->options->replicas; id++) {
        cluster_kill(cluster, id);
        close(cluster->members[id - 1].bell);
        close(cluster->members[id - 1].port_holder);
    }
    if (cluster->relay != 0) {
        kill_and_reap(cluster->relay);
    }
    if (cluster->directory != NULL) {
        remove_scratch_directory(cluster->directory);
    }
    free_shared(cluster->board, board_size(cluster->options));
    free(cluster);
}

/* A file with a random secret, so that the replicas accept no one else on a real network. */
static int make_secret(void)
{
    unsigned char random[16];
    int fd = memfd_create("secret", 0);
    if (fd < 0 || fchmod(fd, 0600) != 0 || getrandom(random, sizeof random, 0) != sizeof random) {
        die("cannot make a secret: %s", strerror(errno));
    }
    for (size_t i = 0; i < sizeof random; i++) {
        dprintf(fd, "%02x", random[i]);
    }
    return fd;
}

static void format_peers(char *peers, size_t size, const struct options *options,
                         const uint16_t *ports)
{
    bool v6 = strchr(options->host, ':') != NULL;
    peers[0] = '\0';
    for (uint32_t id = 1; id <= options->replicas; id++) {
        size_t used = strlen(peers);
        snprintf(peers + used, size - used, "%s%" PRIu32 "=%s%s%s:%u", id == 1 ? "" : ",", id,
                 v6 ? "[" : "", options->host, v6 ? "]" : "", ports[id - 1]);
    }
}

/* A replica whose clients call from the polling thread is polled by its own main thread. */
static bool polls_itself(const struct options *options, uint32_t id)
{
    bool has_clients =
        options_loads(options, id) || (options->background_writes && id == options->leader);
    return has_clients && !options->from_thread;
}

static void start_member(struct cluster *cluster, const struct placement *placement, uint32_t id,
                         const uint16_t *ports, const char *secret_file)
{
    const struct options *options = cluster->options;
    char peers[MAX_REPLICAS * (RINGSTAR_MAX_ADDRESS + 4)];
    char *data_dir = NULL;
    int bells[2];
    format_peers(peers, sizeof peers, options, ports);
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, bells) != 0 ||
        (options->data != NULL && asprintf(&data_dir, "%s/%" PRIu32, cluster->directory, id) < 0)) {
        die("cannot set up replica %" PRIu32 ": %s", id, strerror(errno));
    }
    struct worker worker = {.options = options,
                            .config = options->config,
                            .board = cluster->board,
                            .desk = cluster_desk(cluster, id),
                            .bell = bells[1]};
    worker.config.id = id;
    worker.config.peers = peers;
    worker.config.data_dir = data_dir;
    worker.config.secret_file = secret_file;
    worker.config.caller_polls = polls_itself(options, id);
    worker.config.cpu = placement->replica_cpus[id - 1];
    worker.caller_cpu = options->from_thread ? placement->client_cpus[id - 1] : worker.config.cpu;
    cluster->members[id - 1].bell = bells[0];
    cluster->members[id - 1].pid = spawn(worker_run, &worker);
    close(bells[1]);
    free(data_dir);
}

static void start_members(struct cluster *cluster, const struct placement *placement)
{
    const struct options *options = cluster->options;
    uint16_t ports[MAX_REPLICAS] = {0};
    uint16_t relayed[MAX_REPLICAS][MAX_REPLICAS] = {{0}};
    for (uint32_t i = 0; i < options->replicas; i++) {
        cluster->members[i].port_holder = reserve_port(options->host, &ports[i]);
    }
    if (options->wan) {
        cluster->relay = relay_start(options->replicas, ports, relayed);
    }
    int secret = make_secret();
    char secret_file[32];
    snprintf(secret_file, sizeof secret_file, "/proc/self/fd/%d", secret);
    for (uint32_t i = 0; i < options->replicas; i++) {
        start_member(cluster, placement, i + 1, options->wan ? relayed[i] : ports, secret_file);
    }
    close(secret);
}

struct cluster *cluster_start(const struct options *options, const struct placement *placement)
{
    static bool registered;
    registered = registered || atexit(tear_down) == 0;
    struct cluster *cluster = allocate(sizeof *cluster);
    cluster->options = options;
    cluster->board = allocate_shared(board_size(options));
    for (uint32_t i = 0; i < options->replicas; i++) {
        cluster->members[i] = (struct member){.bell = -1, .port_holder = -1};
    }
    running = cluster;
    if (options->data != NULL) {
        cluster->directory = make_scratch_directory(options->data);
    }
    start_members(cluster, placement);
    cluster_order_all(cluster, ORDER_JOIN);
    if (options->config.protocol != RINGSTAR_PROTOCOL_MENCIUS) {
        cluster_order(cluster, options->leader, ORDER_LEAD);
        cluster_await(cluster);
    }
    cluster_order_all(cluster, ORDER_SETTLE);
    return cluster;
}

void cluster_stop(struct cluster *cluster)
{
    cluster_order_all(cluster, ORDER_QUIT);
    for (uint32_t i = 0; i < cluster->options->replicas; i++) {
        struct member *member = &cluster->members[i];
        bool clean = member->pid == 0 || reap(member->pid);
        member->pid = 0;
        if (!clean) {
            die("replica %" PRIu32 " failed while it closed", i + 1);
        }
    }
    tear_down();
}

static void ring(const struct member *member)
{
    send(member->bell, "", 1, MSG_NOSIGNAL | MSG_DONTWAIT);
}

void cluster_order(struct cluster *cluster, uint32_t id, enum order order)
{
    struct desk *desk = cluster_desk(cluster, id);
    desk->order = order;
    atomic_fetch_add_explicit(&desk->orders, 1, memory_order_release);
    cluster->members[id - 1].busy = true;
    ring(&cluster->members[id - 1]);
}

void cluster_set_stage(struct cluster *cluster, enum stage stage)
{
    atomic_store(&cluster->board->stage, stage);
}

/* Takes the answer of a replica, if it has given one. */
static void listen_to(struct cluster *cluster, uint32_t id)
{
    struct member *member = &cluster->members[id - 1];
    bool has_quit = !member->busy && cluster_desk(cluster, id)->order == ORDER_QUIT;
    if (member->pid == 0 || has_quit) {
        return;
    }
    char answer;
    ssize_t got = recv(member->bell, &answer, 1, MSG_DONTWAIT);
    if (got == 1) {
        member->busy = false;
    } else if (got == 0 || errno != EAGAIN) {
        die("replica %" PRIu32 " ended unexpectedly", id);
    }
}

static void listen_to_all(struct cluster *cluster)
{
    for (uint32_t id = 1; id <= cluster->options->replicas; id++) {
        listen_to(cluster, id);
    }
}

void cluster_await(struct cluster *cluster)
{
    uint64_t deadline_ns = now_ns() + ORDER_TIMEOUT_NS;
    for (uint32_t id = 1; id <= cluster->options->replicas; id++) {
        while (cluster->members[id - 1].busy) {
            if (now_ns() > deadline_ns) {
                die("replica %" PRIu32 " does not answer; --verbose shows its log", id);
            }
            wait_readable(cluster->members[id - 1].bell, -1, WATCH_INTERVAL_NS);
            listen_to_all(cluster);
        }
    }
}

void cluster_order_all(struct cluster *cluster, enum order order)
{
    for (uint32_t id = 1; id <= cluster->options->replicas; id++) {
        if (cluster->members[id - 1].pid != 0) {
            cluster_order(cluster, id, order);
        }
    }
    cluster_await(cluster);
}

void cluster_watch(struct cluster *cluster, double seconds)
{
    uint64_t end_ns = now_ns() + (uint64_t)(seconds * 1e9);
    for (uint64_t time_ns = now_ns(); time_ns < end_ns; time_ns = now_ns()) {
        listen_to_all(cluster);
        sleep_ns(end_ns - time_ns < WATCH_INTERVAL_NS ? end_ns - time_ns : WATCH_INTERVAL_NS);
    }
}

void cluster_kill(struct cluster *cluster, uint32_t id)
{
    struct member *member = &cluster->members[id - 1];
    if (member->pid != 0) {
        kill_and_reap(member->pid);
    }
    member->pid = 0;
    member->busy = false;
}

const char *cluster_verify(struct cluster *cluster,
                           const char *(*check)(const struct summary *, size_t,
                                                const struct ledger *, size_t))
{
    struct summary summaries[MAX_REPLICAS];
    struct ledger ledgers[MAX_REPLICAS];
    size_t survivors = 0;
    cluster_order_all(cluster, ORDER_SUMMARISE);
    for (uint32_t id = 1; id <= cluster->options->replicas; id++) {
        const struct desk *desk = cluster_desk(cluster, id);
        ledgers[id - 1] = desk->ledger;
        if (cluster->members[id - 1].pid != 0) {
            summaries[survivors++] = desk->summary;
        } else {
            ledgers[id - 1].unknown++; /* the command that it had in flight when it was killed */
        }
    }
    return check(summaries, survivors, ledgers, cluster->options->replicas);
}
