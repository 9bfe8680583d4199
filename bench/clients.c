/* Makes the requests, times them, and keeps the ledger of how they ended.
 *
 * A request is either in flight or in the idle queue. The caller's thread takes from that queue,
 * and completions, on the polling thread, add to it. When the two are one thread and the loop is
 * closed, a completion makes the next request itself. */
#include "bench/clients.h"

#include "bench/processes.h"
#include "bench/skew.h"

#include <sched.h>
#include <stdlib.h>

/* Reading the clock costs as much as a pipelined command does, so a large window times only a
 * sample. The stride is prime so as not to keep step with batches. */
#define SAMPLE_STRIDE 31
#define SAMPLE_FROM_WINDOW 64
#define SAMPLE_UP_TO_BYTES 1024

/* An open loop spins for a send that is nearer than this, since a sleep may overshoot as much. */
#define SPIN_AHEAD_NS (200 * RINGSTAR_US)

/* Filling ends at whichever comes first. */
#define FILL_WRITES 100
#define FILL_NS (100 * RINGSTAR_MS)

struct request {
    struct clients *clients;
    uint64_t stamp;
    uint64_t started_ns;    /* 0 if it is not timed */
    uint64_t least_version; /* that its reply may show */
    bool is_read;
};

struct clients {
    struct worker *worker;
    struct load_plan plan;
    struct workload workload;
    uint64_t *command;
    struct request *requests;
    bool chained;       /* a completion makes the next request */
    bool checks_stale;  /* some client reads, so versions are published and compared */
    uint32_t stride;    /* one request in so many is timed */
    uint32_t countdown; /* to the next of those */

    struct request *idle[MAX_WINDOW];
    uint64_t taken;
    _Atomic bool may_stop; /* a timed request has ended, so even the shortest run has a result */
    _Atomic uint64_t returned; /* releases `idle` and the desk */
};

static enum stage stage_of(const struct worker *worker)
{
    return atomic_load_explicit(&worker->board->stage, memory_order_relaxed);
}

static bool goes_on(const struct clients *clients)
{
    return stage_of(clients->worker) != STAGE_STOP || !atomic_load(&clients->may_stop);
}

static void allow_stop(struct clients *clients)
{
    atomic_store_explicit(&clients->may_stop, true, memory_order_relaxed);
}

/* For a counter that only one thread writes. */
static void count_up(_Atomic uint64_t *counter)
{
    uint64_t count = atomic_load_explicit(counter, memory_order_relaxed);
    atomic_store_explicit(counter, count + 1, memory_order_release);
}

static void make_idle(struct clients *clients, struct request *request)
{
    uint64_t returned = atomic_load_explicit(&clients->returned, memory_order_relaxed);
    clients->idle[returned % MAX_WINDOW] = request;
    count_up(&clients->returned);
}

static uint64_t idle_count(const struct clients *clients)
{
    return atomic_load_explicit(&clients->returned, memory_order_acquire) - clients->taken;
}

/* ---- One request ---- */

static size_t size_of(const struct request *request)
{
    return request->is_read ? sizeof request->stamp : request->clients->plan.size;
}

/* `due_ns` is when an open loop meant to send it, or 0 for now. */
static inline void prepare(struct clients *clients, struct request *request, uint64_t due_ns)
{
    struct worker *worker = clients->worker;
    uint32_t record = workload_next(&clients->workload, &request->is_read);
    clients->command[0] = stamp_make(record, worker->id, worker->sequence);
    request->stamp = stamp_of(clients->command, size_of(request));
    if (clients->checks_stale) {
        request->least_version = atomic_load(&worker->board->versions[record]) + !request->is_read;
    }
    request->started_ns = 0;
    if (--clients->countdown == 0) {
        clients->countdown = clients->stride;
        request->started_ns = due_ns != 0 ? due_ns : now_ns();
    }
}

static void check_version(const struct request *request, const ringstar_result *result)
{
    struct worker *worker = request->clients->worker;
    uint64_t version = stamp_of(result->data, result->size);
    worker->desk->ledger.stale += version < request->least_version;
    if (!request->is_read) {
        /* A racing client may store an older version, which only weakens the check a little. */
        atomic_store_explicit(&worker->board->versions[stamp_record(request->stamp)], version,
                              memory_order_release);
    }
}

static inline void account(const struct request *request, const ringstar_result *result)
{
    struct worker *worker = request->clients->worker;
    struct desk *desk = worker->desk;
    if (result->code != RINGSTAR_OK) {
        bool unknown = result->code == RINGSTAR_UNKNOWN && !request->is_read;
        desk->ledger.unknown += unknown;
        desk->ledger.failed += !unknown;
        allow_stop(request->clients);
        return;
    }
    if (request->started_ns != 0) {
        uint64_t took_ns = now_ns() - request->started_ns;
        if (stage_of(worker) != STAGE_WARM_UP) {
            histogram_add(request->is_read ? &desk->reads : &desk->writes, took_ns);
            allow_stop(request->clients);
        }
    }
    if (!request->is_read) {
        desk->ledger.acknowledged++;
        desk->ledger.marks += stamp_mark(request->stamp);
    }
    if (request->clients->checks_stale) {
        check_version(request, result);
    }
    count_up(&desk->completed);
}

static void complete(void *arg, const ringstar_result *result);

/* False if the node's queue is full. */
static bool submit(struct clients *clients, struct request *request, uint64_t due_ns)
{
    struct worker *worker = clients->worker;
    prepare(clients, request, due_ns);
    bool is_read = request->is_read;
    ringstar_code code = (is_read ? ringstar_read : ringstar_propose)(
        worker->node, clients->command, size_of(request), REQUEST_TIMEOUT_NS, complete, request);
    if (code != RINGSTAR_OK && code != RINGSTAR_BUSY) {
        die("a request was refused: %s", ringstar_error());
    }
    worker->sequence += code == RINGSTAR_OK && !is_read;
    return code == RINGSTAR_OK;
}

static void complete(void *arg, const ringstar_result *result)
{
    struct request *request = arg;
    struct clients *clients = request->clients;
    account(request, result);
    if (!clients->chained || !goes_on(clients) || !submit(clients, request, 0)) {
        make_idle(clients, request);
    }
}

static bool submit_idle(struct clients *clients, uint64_t due_ns)
{
    if (idle_count(clients) == 0 ||
        !submit(clients, clients->idle[clients->taken % MAX_WINDOW], due_ns)) {
        return false;
    }
    clients->taken++;
    return true;
}

/* Sends the command that has been prepared, and waits for it. */
static ringstar_code call(struct clients *clients, struct request *request)
{
    uint64_t version = 0;
    ringstar_result result = {.data = &version, .size = sizeof version};
    result.code = (request->is_read ? ringstar_read_wait : ringstar_propose_wait)(
        clients->worker->node, clients->command, size_of(request), REQUEST_TIMEOUT_NS, &version,
        &result.size);
    account(request, &result);
    return result.code;
}

/* ---- The loops ---- */

static void let_node_work(struct worker *worker, uint64_t limit_ns)
{
    if (worker->config.caller_polls) {
        worker_pump(worker, limit_ns);
    } else {
        sched_yield();
    }
}

/* As a program would that has nothing to do until then: asleep, unless its node needs it. */
static void idle_until(struct worker *worker, uint64_t until_ns)
{
    for (uint64_t time_ns = now_ns(); time_ns < until_ns; time_ns = now_ns()) {
        worker_pump(worker, until_ns - time_ns);
    }
}

/* With a rate, each call is timed from when it was due. */
static void run_blocking(struct clients *clients)
{
    struct worker *worker = clients->worker;
    struct request *request = &clients->requests[0];
    uint64_t start_ns = now_ns();
    for (uint64_t sent = 0; goes_on(clients); sent++) {
        uint64_t due_ns = 0;
        if (clients->plan.rate > 0) {
            due_ns = start_ns + (uint64_t)((double)sent * 1e9 / clients->plan.rate);
            idle_until(worker, due_ns - SPIN_AHEAD_NS);
            while (now_ns() < due_ns) {
            }
        } else if (worker->options->pause_us > 0) {
            idle_until(worker, now_ns() + (uint64_t)(worker->options->pause_us * 1e3));
        }
        prepare(clients, request, due_ns);
        call(clients, request);
        clients->worker->sequence += !request->is_read;
    }
}

static void run_closed_loop(struct clients *clients)
{
    while (goes_on(clients)) {
        for (uint64_t idle = idle_count(clients); idle > 0 && submit_idle(clients, 0); idle--) {
        }
        let_node_work(clients->worker, RINGSTAR_MS);
    }
}

/* The schedule never slips: a request that cannot be sent on time is timed from when it was due. */
static void run_open_loop(struct clients *clients)
{
    double interval_ns = 1e9 / clients->plan.rate;
    uint64_t start_ns = now_ns();
    uint64_t due_ns = start_ns;
    uint64_t sent = 0;
    while (goes_on(clients)) {
        uint64_t time_ns = now_ns();
        while (due_ns <= time_ns && submit_idle(clients, due_ns)) {
            due_ns = start_ns + (uint64_t)((double)++sent * interval_ns);
        }
        uint64_t wake_ns = time_ns + SPIN_AHEAD_NS;
        let_node_work(clients->worker, due_ns > wake_ns ? due_ns - wake_ns : 0);
    }
}

/* Background writes go to the records that the follower, or the first client process, reads. */
static struct workload workload_of(const struct worker *worker, double read_percent)
{
    const struct options *options = worker->options;
    uint32_t part = options->background_writes ? options_follower(options) : worker->id;
    if (options->clients != 0) {
        part = worker->id > options->replicas ? worker->id - options->replicas : 1;
    }
    struct workload workload =
        workload_make(part, options->clients != 0 ? options->clients : options->replicas,
                      options->records, read_percent, options->conflict_percent);
    if (options->keys != KEYS_OWN) {
        workload_share_records(&workload, options->records, options->keys == KEYS_ZIPF);
    }
    return workload;
}

static struct clients *clients_create(struct worker *worker)
{
    const struct options *options = worker->options;
    struct load_plan plan = worker->desk->plan;
    struct clients *clients = allocate(sizeof *clients);
    clients->worker = worker;
    clients->plan = plan;
    clients->workload = workload_of(worker, plan.read_percent);
    clients->command = allocate(plan.size + sizeof *clients->command);
    memset(clients->command, 0xa5, plan.size);
    clients->chained = worker->config.caller_polls && plan.rate == 0;
    clients->checks_stale = options->read_percent > 0;
    bool samples = plan.window >= SAMPLE_FROM_WINDOW && plan.size <= SAMPLE_UP_TO_BYTES &&
                   (plan.rate == 0 || plan.rate > 1e6) && !options->wan;
    clients->stride = samples ? SAMPLE_STRIDE : 1;
    clients->countdown = 1;
    clients->requests = allocate(plan.window * sizeof *clients->requests);
    for (uint32_t i = 0; i < plan.window; i++) {
        clients->requests[i].clients = clients;
        make_idle(clients, &clients->requests[i]);
    }
    return clients;
}

static void clients_destroy(struct clients *clients)
{
    free(clients->workload.skew);
    free(clients->requests);
    free(clients->command);
    free(clients);
}

void clients_run(struct worker *worker)
{
    memset(&worker->desk->reads, 0, sizeof worker->desk->reads);
    memset(&worker->desk->writes, 0, sizeof worker->desk->writes);
    struct clients *clients = clients_create(worker);
    bool one_by_one = clients->plan.rate == 0 && clients->plan.window == 1 &&
                      (!worker->config.caller_polls || worker->options->pause_us > 0);
    /* Only a caller that blocks can assist. */
    if (one_by_one || (clients->plan.rate > 0 && worker->config.callers_assist)) {
        run_blocking(clients);
    } else if (clients->plan.rate > 0) {
        run_open_loop(clients);
    } else {
        run_closed_loop(clients);
    }
    while (idle_count(clients) < clients->plan.window) {
        let_node_work(worker, RINGSTAR_MS);
    }
    clients_destroy(clients);
}

void clients_fill(struct worker *worker)
{
    struct clients *clients = clients_create(worker);
    struct request *request = &clients->requests[0];
    uint64_t end_ns = now_ns() + FILL_NS;
    for (uint32_t i = 0; i < FILL_WRITES && now_ns() < end_ns; i++) {
        prepare(clients, request, 0);
        call(clients, request);
        worker->sequence++;
    }
    clients_destroy(clients);
}

void clients_persist(struct worker *worker)
{
    struct clients *clients = clients_create(worker);
    struct request *request = &clients->requests[0];
    do {
        prepare(clients, request, 0);
        while (call(clients, request) != RINGSTAR_OK) {
            worker_pump(worker, 100 * RINGSTAR_US);
        }
        worker->sequence++;
        if (worker->desk->first_write_ns == 0) {
            worker->desk->first_write_ns = now_ns();
        }
    } while (stage_of(worker) != STAGE_STOP);
    clients_destroy(clients);
}
