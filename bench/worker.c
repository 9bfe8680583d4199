/* One replica's or client's process: opens a node through the public API, and does as it is told.
 */
#include "bench/worker.h"

#include "bench/beside.h"
#include "bench/clients.h"
#include "bench/processes.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#define SETTLE_TIMEOUT_NS (10 * RINGSTAR_SECOND)

static bool is_client(const struct worker *worker)
{
    return worker->config.id == 0;
}

static const char *kind_of(const struct worker *worker)
{
    return is_client(worker) ? "client" : "replica";
}

static void print_log(void *arg, ringstar_log_level level, const char *message)
{
    const struct worker *worker = arg;
    if (level == RINGSTAR_LOG_ERROR || worker->options->verbose) {
        fprintf(stderr, "%.4f %s %" PRIu32 ": %s\n", (double)now_ns() / 1e9, kind_of(worker),
                worker->id, message);
    }
}

void worker_pump(struct worker *worker, uint64_t limit_ns)
{
    int node_fd = -1;
    if (worker->config.caller_polls) {
        uint64_t idle_ns = ringstar_poll(worker->node);
        limit_ns = idle_ns < limit_ns ? idle_ns : limit_ns;
        node_fd = ringstar_fd(worker->node);
    }
    char rings[16];
    if (limit_ns > 0 && wait_readable(worker->bell, node_fd, limit_ns)) {
        recv(worker->bell, rings, sizeof rings, MSG_DONTWAIT);
    }
}

static ringstar_status status_of(const struct worker *worker)
{
    ringstar_status status = {.size = sizeof status};
    ringstar_get_status(worker->node, &status);
    return status;
}

static ringstar_code read_summary(struct worker *worker)
{
    size_t size = sizeof worker->desk->summary;
    return ringstar_read_wait(worker->node, "", 0, REQUEST_TIMEOUT_NS, &worker->desk->summary,
                              &size);
}

static ringstar_code take_lead(struct worker *worker)
{
    if (status_of(worker).role == RINGSTAR_ROLE_LEADER) {
        return RINGSTAR_OK;
    }
    return ringstar_transfer(worker->node, worker->config.id, SETTLE_TIMEOUT_NS, NULL, NULL);
}

static void insist(struct worker *worker, ringstar_code (*attempt)(struct worker *),
                   const char *what)
{
    uint64_t deadline_ns = now_ns() + REQUEST_TIMEOUT_NS;
    while (attempt(worker) != RINGSTAR_OK) {
        if (now_ns() > deadline_ns) {
            die("%s %" PRIu32 " could not %s: %s", kind_of(worker), worker->id, what,
                ringstar_error());
        }
        worker_pump(worker, RINGSTAR_MS);
    }
}

static bool should_hold(const struct worker *worker, uint32_t id)
{
    const ringstar_config *config = &worker->config;
    return config->reads == RINGSTAR_READS_QUORUM_LEASE &&
           (config->lease_holders == 0 || (config->lease_holders >> id & 1) != 0);
}

static bool reaches_all(const struct worker *worker)
{
    ringstar_member member = {.size = sizeof member};
    for (uint32_t nth = 0; ringstar_get_member(worker->node, nth, &member) == RINGSTAR_OK; nth++) {
        /* A client spreads its reads only over the holders that it has heard of. */
        bool awaits_lease =
            is_client(worker) && should_hold(worker, member.id) && !member.holds_lease;
        if ((!member.connected && member.id != worker->config.id) || awaits_lease) {
            return false;
        }
    }
    return true;
}

static bool is_settled(const struct worker *worker)
{
    const ringstar_config *config = &worker->config;
    ringstar_status status = status_of(worker);
    if (!reaches_all(worker)) {
        return false;
    }
    if (is_client(worker) ? config->router && status.role != RINGSTAR_ROLE_ROUTER
                          : should_hold(worker, config->id) && !status.holds_lease) {
        return false;
    }
    if (config->protocol == RINGSTAR_PROTOCOL_MENCIUS) {
        return is_client(worker) || status.lanes_led == 1;
    }
    return status.leader == worker->options->leader;
}

/* An unsettled cluster can still be measured, and on a busy machine it may never settle. */
static void settle(struct worker *worker)
{
    uint64_t deadline_ns = now_ns() + SETTLE_TIMEOUT_NS;
    while (!is_settled(worker)) {
        if (now_ns() > deadline_ns) {
            fprintf(stderr, "%s %" PRIu32 " starts without a link, or its leader, lane or lease\n",
                    kind_of(worker), worker->id);
            worker->desk->unsettled = true;
            return;
        }
        worker_pump(worker, RINGSTAR_MS);
    }
}

static void obey(struct worker *worker, enum order order)
{
    switch (order) {
    case ORDER_JOIN:
        insist(worker, read_summary, "join the cluster");
        break;
    case ORDER_LEAD:
        insist(worker, take_lead, "become the leader");
        break;
    case ORDER_SETTLE:
        settle(worker);
        break;
    case ORDER_FILL:
        clients_fill(worker);
        break;
    case ORDER_LOAD: {
        struct beside *beside = beside_start(worker);
        clients_run(worker);
        beside_end(beside);
        break;
    }
    case ORDER_PERSIST:
        clients_persist(worker);
        break;
    case ORDER_COUNT:
        worker->desk->counters.status = status_of(worker);
        worker->desk->counters.cpu_ns = clock_ns(CLOCK_PROCESS_CPUTIME_ID);
        break;
    case ORDER_SUMMARISE:
        insist(worker, read_summary, "read its state");
        break;
    case ORDER_QUIT:
        ringstar_close(worker->node);
        break;
    }
}

void worker_run(void *arg)
{
    struct worker *worker = arg;
    const struct options *options = worker->options;
    struct machine machine;
    machine_init(&machine, options->records);
    machine.lose_next = options->inject_loss && worker->config.id == options_follower(options);
    if (options->inject_stale && worker->config.id == options_follower(options)) {
        machine_hide_others(&machine, worker->id);
    }
    machine.sleep_ns = options->apply_sleep_us * RINGSTAR_US;
    machine.beside_sleep_ns = options->beside_sleep_us * RINGSTAR_US;
    pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    machine.lock = worker->config.apply_threads > 1 ? &lock : NULL;
    ringstar_machine callbacks = machine_callbacks(&machine);
    worker->config.log = print_log;
    worker->config.log_arg = worker;
    if ((is_client(worker) ? ringstar_connect : ringstar_open)(&worker->config, &callbacks,
                                                               &worker->node) != RINGSTAR_OK) {
        die("%s %" PRIu32 ": %s", kind_of(worker), worker->id, ringstar_error());
    }
    nic_find(&worker->desk->nic, worker->config.transport, options->host);
    /* Only now, so that the library's background threads inherit neither. */
    pin_to(worker->caller_cpu);
    prctl(PR_SET_TIMERSLACK, 1);

    enum order order = ORDER_JOIN;
    for (uint64_t obeyed = 0; order != ORDER_QUIT; obeyed++) {
        while (atomic_load_explicit(&worker->desk->orders, memory_order_acquire) == obeyed) {
            worker_pump(worker, RINGSTAR_SECOND);
        }
        order = worker->desk->order;
        obey(worker, order);
        send(worker->bell, "", 1, MSG_NOSIGNAL);
    }
    machine_free(&machine);
}
