/* Starts, directs and ends the replica processes. */
#include "bench/cluster.h"

#include "bench/processes.h"
#include "bench/relay.h"
#include "bench/remote.h"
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
    remote_share_versions(NULL);
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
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

static int write_secret(const struct secret *secret)
{
    int fd = memfd_create("secret", 0);
    if (fd < 0 || fchmod(fd, 0600) != 0) {
        die("cannot make a file for the secret: %s", strerror(errno));
    }
    for (size_t i = 0; i < sizeof secret->bytes; i++) {
        dprintf(fd, "%02x", secret->bytes[i]);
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
        const char *comma = id == 1 ? "" : ",";
        if (options->id != 0) {
            snprintf(peers + used, size - used, "%s%" PRIu32 "=%s", comma, id,
                     options->peers[id - 1].text);
        } else {
            snprintf(peers + used, size - used, "%s%" PRIu32 "=%s%s%s:%u", comma, id, v6 ? "[" : "",
                     options->host, v6 ? "]" : "", ports[id - 1]);
        }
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
    bool is_client = id > options->replicas;
    worker.id = id;
    worker.config.id = is_client ? 0 : id;
    worker.config.router = id == options->replicas + 1 && strcmp(options->reads, "flair") == 0;
    worker.config.max_client_links = options->clients;
    worker.config.peers = peers;
    worker.config.data_dir = is_client ? NULL : data_dir;
    if (options->id == 0 || worker.config.secret_file == NULL) {
        worker.config.secret_file = secret_file;
    }
    worker.config.caller_polls = polls_itself(options, id);
    worker.config.cpu = placement->replica_cpus[id - 1];
    worker.caller_cpu = options->from_thread ? placement->client_cpus[id - 1] : worker.config.cpu;
    cluster->members[id - 1].bell = bells[0];
    cluster->members[id - 1].pid = spawn(worker_run, &worker);
    close(bells[1]);
    free(data_dir);
}

static void start_members(struct cluster *cluster, const struct placement *placement,
                          const struct secret *secret)
{
    const struct options *options = cluster->options;
    uint16_t ports[MAX_REPLICAS] = {0};
    uint16_t relayed[MAX_REPLICAS][MAX_REPLICAS] = {{0}};
    for (uint32_t i = 0; i < options->replicas && options->id == 0; i++) {
        cluster->members[i].port_holder = reserve_port(options->host, &ports[i]);
    }
    if (options->wan) {
        cluster->relay = relay_start(options, ports, relayed);
    }
    int secret_fd = write_secret(secret);
    char secret_file[32];
    snprintf(secret_file, sizeof secret_file, "/proc/self/fd/%d", secret_fd);
    for (uint32_t i = 0; i < options_processes(options); i++) {
        if (options_is_here(options, i + 1)) {
            start_member(cluster, placement, i + 1, options->wan ? relayed[i] : ports, secret_file);
        }
    }
    close(secret_fd);
}

/* Whether a client may read what one on another host wrote. */
static bool reads_across_hosts(const struct options *options)
{
    return options->id != 0 && options->read_percent > 0 &&
           (options->load == LOAD_ALL || options->background_writes);
}

struct cluster *cluster_open(const struct options *options, const struct placement *placement,
                             const struct secret *secret)
{
    static bool registered;
    registered = registered || atexit(tear_down) == 0;
    struct cluster *cluster = allocate(sizeof *cluster);
    cluster->options = options;
    cluster->board = allocate_shared(board_size(options));
    for (uint32_t i = 0; i < options_processes(options); i++) {
        cluster->members[i] = (struct member){.bell = -1, .port_holder = -1};
    }
    running = cluster;
    if (options->data != NULL) {
        cluster->directory = make_scratch_directory(options->data);
    }
    if (reads_across_hosts(options)) {
        remote_share_versions(cluster->board->versions);
    }
    start_members(cluster, placement, secret);
    return cluster;
}

static void tell_other_hosts(const struct options *options, enum message_kind kind,
                             const void *body, size_t size)
{
    for (uint32_t id = 1; id <= options->replicas; id++) {
        if (!options_is_here(options, id)) {
            remote_send(id, kind, body, size);
        }
    }
}

struct cluster *cluster_start(const struct options *options, struct placement *placement)
{
    struct secret secret;
    if (getrandom(&secret, sizeof secret, 0) != sizeof secret) {
        die("cannot make a secret: %s", strerror(errno));
    }
    tell_other_hosts(options, MESSAGE_START, &secret, sizeof secret);
    struct cluster *cluster = cluster_open(options, placement, &secret);
    cluster_order_all(cluster, ORDER_JOIN);
    if (options->config.protocol != RINGSTAR_PROTOCOL_MENCIUS) {
        cluster_order(cluster, options->leader, ORDER_LEAD);
        cluster_await(cluster);
    }
    cluster_order_all(cluster, ORDER_SETTLE);
    for (uint32_t id = 1; id <= options->replicas; id++) {
        placement->nics[id - 1] = cluster_desk(cluster, id)->nic;
        nic_make_printable(&placement->nics[id - 1]);
    }
    return cluster;
}

void cluster_close(struct cluster *cluster)
{
    for (uint32_t i = 0; i < options_processes(cluster->options); i++) {
        struct member *member = &cluster->members[i];
        bool clean = member->pid == 0 || reap(member->pid);
        member->pid = 0;
        if (!clean) {
            die("replica %" PRIu32 " failed while it closed", i + 1);
        }
    }
    tear_down();
}

void cluster_stop(struct cluster *cluster)
{
    cluster_order_all(cluster, ORDER_QUIT);
    cluster_close(cluster);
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
    if (options_is_here(cluster->options, id)) {
        ring(&cluster->members[id - 1]);
        return;
    }
    struct remote_order given;
    memset(&given, 0, sizeof given);
    given.order = order;
    given.plan = desk->plan;
    remote_send(id, MESSAGE_ORDER, &given, sizeof given);
}

void cluster_set_stage(struct cluster *cluster, enum stage stage)
{
    uint32_t number = stage;
    atomic_store(&cluster->board->stage, stage);
    tell_other_hosts(cluster->options, MESSAGE_STAGE, &number, sizeof number);
}

struct sample cluster_sample(struct cluster *cluster, uint32_t id)
{
    struct sample sample = {atomic_load(&cluster_desk(cluster, id)->completed), now_ns()};
    if (!options_is_here(cluster->options, id)) {
        remote_send(id, MESSAGE_SAMPLE, NULL, 0);
        remote_take(id, MESSAGE_SAMPLE, &sample, sizeof sample);
    }
    return sample;
}

/* Takes the answer of a replica, if it has given one. */
static void listen_to(struct cluster *cluster, uint32_t id)
{
    struct member *member = &cluster->members[id - 1];
    if (remote_peek(id) != MESSAGE_NONE && !options_is_here(cluster->options, id)) {
        remote_take(id, MESSAGE_ORDER, desk_results(cluster_desk(cluster, id)), DESK_RESULTS_SIZE);
        member->busy = false;
    }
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

bool cluster_is_busy(struct cluster *cluster, uint32_t id)
{
    listen_to(cluster, id);
    return cluster->members[id - 1].busy;
}

static void listen_to_all(struct cluster *cluster)
{
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        listen_to(cluster, id);
    }
}

void cluster_await(struct cluster *cluster)
{
    uint64_t deadline_ns = now_ns() + ORDER_TIMEOUT_NS;
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        while (cluster->members[id - 1].busy) {
            if (now_ns() > deadline_ns) {
                die("replica %" PRIu32 " does not answer; --verbose shows its log", id);
            }
            remote_wait(cluster->members[id - 1].bell, WATCH_INTERVAL_NS);
            listen_to_all(cluster);
        }
    }
}

static bool is_alive(const struct cluster *cluster, uint32_t id)
{
    return cluster->members[id - 1].pid != 0 || !options_is_here(cluster->options, id);
}

void cluster_order_all(struct cluster *cluster, enum order order)
{
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        if (is_alive(cluster, id)) {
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
        remote_wait(-1,
                    end_ns - time_ns < WATCH_INTERVAL_NS ? end_ns - time_ns : WATCH_INTERVAL_NS);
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
    struct ledger ledgers[MAX_PROCESSES];
    size_t survivors = 0;
    cluster_order_all(cluster, ORDER_SUMMARISE);
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        const struct desk *desk = cluster_desk(cluster, id);
        ledgers[id - 1] = desk->ledger;
        if (!is_alive(cluster, id)) {
            /* The command that it had in flight when it was killed. */
            ledgers[id - 1].unknown += desk->ledger.acknowledged != 0;
        } else if (id <= cluster->options->replicas) {
            summaries[survivors++] = desk->summary;
        }
    }
    return check(summaries, survivors, ledgers, options_processes(cluster->options));
}
