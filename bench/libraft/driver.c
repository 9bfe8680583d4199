/* Times Debian's libraft as ringstar-bench times Ringstar: three processes on loopback, 64-byte
 * commands proposed from the leader's own loop, and the same state machine and checks.
 *
 * usage: libraft-bench DIR WINDOW SECONDS */
#include "bench/histogram.h"
#include "bench/processes.h"
#include "bench/verify.h"

#include <raft.h>
#include <raft/uv.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define REPLICAS 3
#define COMMAND_BYTES 64
#define RECORDS 1000
#define MAX_WINDOW 16384
#define SNAPSHOT_EVERY 65536 /* entries; the default of 1024 would hold its throughput down */
#define PATIENCE_NS (30 * NS_PER_SECOND)

enum stage { WARM_UP, MEASURE, STOP };

struct shared {
    _Atomic enum stage stage;
    _Atomic uint64_t completed;
    _Atomic bool drained;
    _Atomic bool summarised[REPLICAS];
    struct ledger ledger;
    struct summary summaries[REPLICAS];
    struct histogram latencies;
};

struct request {
    struct raft_apply apply;
    uint64_t stamp;
    uint64_t started_ns;
};

static struct shared *shared;
static char addresses[REPLICAS][32];
static char *directory;
static pid_t pids[REPLICAS];
static unsigned window;

/* ---- A replica ---- */

static struct raft raft;
static struct machine machine;
static struct workload workload;
static struct request requests[MAX_WINDOW];
static uint64_t sequence;

static void require(int failure, const char *call)
{
    if (failure != 0) {
        die("%s: %s: %s", call, raft_strerror(failure), raft_errmsg(&raft));
    }
}

static int apply(struct raft_fsm *fsm, const struct raft_buffer *command, void **result)
{
    (void)fsm;
    *result = NULL;
    machine_apply(&machine, command->base, command->len);
    return 0;
}

static int snapshot(struct raft_fsm *fsm, struct raft_buffer *buffers[], unsigned *count)
{
    (void)fsm;
    size_t size = sizeof machine.summary + RECORDS * sizeof *machine.records;
    char *bytes = raft_malloc(size);
    *buffers = raft_malloc(sizeof **buffers);
    if (bytes == NULL || *buffers == NULL) {
        die("out of memory");
    }
    memcpy(bytes, &machine.summary, sizeof machine.summary);
    memcpy(bytes + sizeof machine.summary, machine.records, size - sizeof machine.summary);
    **buffers = (struct raft_buffer){bytes, size};
    *count = 1;
    return 0;
}

static int restore(struct raft_fsm *fsm, struct raft_buffer *buffer)
{
    (void)fsm;
    memcpy(&machine.summary, buffer->base, sizeof machine.summary);
    memcpy(machine.records, (char *)buffer->base + sizeof machine.summary,
           RECORDS * sizeof *machine.records);
    raft_free(buffer->base);
    return 0;
}

static void complete(struct raft_apply *done, int status, void *result);

static void propose(struct request *request)
{
    bool is_read = false;
    struct raft_buffer command = {raft_calloc(1, COMMAND_BYTES), COMMAND_BYTES};
    if (command.base == NULL) {
        die("out of memory");
    }
    request->stamp = stamp_make(workload_next(&workload, &is_read), 1, sequence++);
    memcpy(command.base, &request->stamp, sizeof request->stamp);
    request->apply.data = request;
    request->started_ns = now_ns();
    require(raft_apply(&raft, &request->apply, &command, 1, complete), "raft_apply");
}

static void complete(struct raft_apply *done, int status, void *result)
{
    (void)result;
    struct request *request = done->data;
    require(status, "a proposal");
    if (shared->stage != WARM_UP) {
        histogram_add(&shared->latencies, now_ns() - request->started_ns);
    }
    shared->ledger.acknowledged++;
    shared->ledger.marks += stamp_mark(request->stamp);
    shared->completed++;
    if (shared->stage != STOP) {
        propose(request);
    } else if (shared->ledger.acknowledged == sequence) {
        shared->drained = true;
    }
}

static void tick(uv_timer_t *timer)
{
    (void)timer;
    if (sequence == 0 && raft_state(&raft) == RAFT_LEADER) {
        workload = workload_make(1, REPLICAS, RECORDS, 0, 0);
        for (unsigned i = 0; i < window; i++) {
            propose(&requests[i]);
        }
    }
    size_t self = raft.id - 1;
    if (shared->drained && !shared->summarised[self] &&
        machine.summary.applied >= shared->ledger.acknowledged) {
        shared->summaries[self] = machine_summary(&machine);
        shared->summarised[self] = true;
    }
}

static void bootstrap(void)
{
    struct raft_configuration members;
    raft_configuration_init(&members);
    for (unsigned i = 0; i < REPLICAS; i++) {
        require(raft_configuration_add(&members, i + 1, addresses[i], RAFT_VOTER), "a member");
    }
    require(raft_bootstrap(&raft, &members), "raft_bootstrap");
    raft_configuration_close(&members);
}

static void run_replica(void *arg)
{
    static struct raft_uv_transport transport;
    static struct raft_io io;
    static struct raft_fsm fsm = {
        .version = 1, .apply = apply, .snapshot = snapshot, .restore = restore};
    static uv_timer_t timer;
    unsigned id = *(unsigned *)arg;
    char *path = NULL;
    if (asprintf(&path, "%s/%u", directory, id) < 0 || mkdir(path, 0700) != 0) {
        die("cannot make a directory in %s", directory);
    }
    uv_loop_t *loop = uv_default_loop();
    machine_init(&machine, RECORDS);
    require(raft_uv_tcp_init(&transport, loop), "raft_uv_tcp_init");
    require(raft_uv_init(&io, loop, path, &transport), "raft_uv_init");
    raft_uv_set_connect_retry_delay(&io, 20);
    require(raft_init(&raft, &io, &fsm, id, addresses[id - 1]), "raft_init");
    bootstrap();
    raft_set_election_timeout(&raft, id == 1 ? 300 : 5000); /* so that replica 1 leads */
    raft_set_snapshot_threshold(&raft, SNAPSHOT_EVERY);
    raft_set_snapshot_trailing(&raft, SNAPSHOT_EVERY);
    require(raft_start(&raft), "raft_start");
    uv_timer_init(loop, &timer);
    uv_timer_start(&timer, tick, 20, 20);
    uv_run(loop, UV_RUN_DEFAULT);
}

/* ---- The parent ---- */

static void tear_down(void)
{
    for (unsigned i = 0; i < REPLICAS; i++) {
        if (pids[i] != 0) {
            kill_and_reap(pids[i]);
        }
    }
    remove_scratch_directory(directory);
}

static bool has_started(void)
{
    return shared->completed > 0;
}

static bool has_summaries(void)
{
    return shared->summarised[0] && shared->summarised[1] && shared->summarised[2];
}

static void await(bool (*condition)(void), const char *what)
{
    uint64_t deadline_ns = now_ns() + PATIENCE_NS;
    while (!condition()) {
        if (now_ns() > deadline_ns) {
            die("the replicas did not %s", what);
        }
        sleep_ns(10 * RINGSTAR_MS);
    }
}

static double measure(double seconds)
{
    await(has_started, "elect a leader");
    sleep_ns((uint64_t)(seconds * 1e9 / 5));
    shared->stage = MEASURE;
    uint64_t begin_ns = now_ns();
    uint64_t before = shared->completed;
    sleep_ns((uint64_t)(seconds * 1e9));
    double ops_per_s = (double)(shared->completed - before) * 1e9 / (double)(now_ns() - begin_ns);
    shared->stage = STOP;
    await(has_summaries, "apply every command");
    return ops_per_s;
}

int main(int argc, char **argv)
{
    window = argc == 4 ? (unsigned)strtoul(argv[2], NULL, 10) : 0;
    double seconds = argc == 4 ? strtod(argv[3], NULL) : 0;
    if (window < 1 || window > MAX_WINDOW || !(seconds > 0)) {
        die("usage: libraft-bench DIR WINDOW SECONDS, with a window from 1 to %d", MAX_WINDOW);
    }
    catch_signals();
    shared = allocate_shared(sizeof *shared);
    directory = make_scratch_directory(argv[1]);
    atexit(tear_down);
    for (unsigned i = 0; i < REPLICAS; i++) {
        uint16_t port = 0;
        reserve_port("127.0.0.1", &port);
        snprintf(addresses[i], sizeof addresses[i], "127.0.0.1:%u", port);
    }
    for (unsigned id = 1; id <= REPLICAS; id++) {
        pids[id - 1] = spawn(run_replica, &id);
    }
    double ops_per_s = measure(seconds);
    bool verified = verify_exact(shared->summaries, REPLICAS, &shared->ledger, 1) == NULL;
    printf("{\"p50_us\": %.3f, \"p99_us\": %.3f, \"p999_us\": %.3f, \"ops_per_s\": %.3f, "
           "\"verified\": %s}\n",
           histogram_quantile_us(&shared->latencies, 0.5),
           histogram_quantile_us(&shared->latencies, 0.99),
           histogram_quantile_us(&shared->latencies, 0.999), ops_per_s,
           verified ? "true" : "false");
    return verified ? 0 : 1;
}
