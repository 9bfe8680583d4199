/* Hosts a replica for the model, and charges each pass for what it did. */
#include "tests/sim/model/site.h"

#include "bench/processes.h"
#include "core/base.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define RECORDS 100000
#define REQUESTS_PER_PASS 1024 /* as many as one step can complete */

/* Large enough that only a CPU or a link limits throughput over such round trips. */
#define WINDOW_ENTRIES (1U << 16)
#define WINDOW_BYTES (8U << 20)
#define LOG_BYTES (64U << 20)
#define FAILURE_TIMEOUT_NS (10 * RINGSTAR_SECOND)

/* ---- What the replica asks of its host ---- */

static void *reserve(void *arg, uint32_t peer, size_t size)
{
    struct site *site = arg;
    return wire_reserve(&site->wires[peer - 1], size);
}

static size_t backlog(void *arg, uint32_t peer)
{
    const struct site *site = arg;
    return site->wires[peer - 1].backlog;
}

static void dial(void *arg, uint32_t peer, const char *address, bool founding)
{
    (void)arg;
    (void)peer;
    (void)address;
    (void)founding;
}

static void execute(void *arg, const ringstar_call *call, bool is_query,
                    const struct rs_ticket *ticket)
{
    struct site *site = arg;
    if (!is_query) {
        machine_apply(&site->machine, call->data, call->size);
    }
    if (ticket == NULL) {
        return;
    }
    if (!is_query) {
        site->ledger.acknowledged++;
        site->ledger.marks += stamp_mark(stamp_of(call->data, call->size));
    }
    site->completed++;
    site->idle_clients++;
}

static void finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    const struct site *site = arg;
    (void)ticket;
    if (code != RINGSTAR_OK) {
        die("a request failed at replica %" PRIu32 ": %s", site->id, message);
    }
}

static size_t keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *found)
{
    struct site *site = arg;
    return machine_callbacks(&site->machine).keys(NULL, data, size, is_query, found);
}

static void ignore_event(void *arg, ringstar_event event)
{
    (void)arg;
    (void)event;
}

static void print_log(void *arg, ringstar_log_level level, const char *message)
{
    const struct site *site = arg;
    if (level != RINGSTAR_LOG_INFO) {
        fprintf(stderr, "replica %" PRIu32 ": %s\n", site->id, message);
    }
}

static bool never(void *arg)
{
    (void)arg;
    return false;
}

static bool refuse_snapshot(void *arg)
{
    (void)arg;
    die("a replica fell behind the log, and the model has no snapshots: use fewer clients");
}

static bool refuse_restore(void *arg, bool installs)
{
    (void)installs;
    return refuse_snapshot(arg);
}

/* ---- Life ---- */

static struct rs_replica_options replica_options(uint32_t id, const struct model_options *options)
{
    struct rs_replica_options chosen = {
        .incarnation = id, .seed = id, .wall_time_ns = 1, .founder_count = SITE_COUNT};
    ringstar_config config = options->config;
    sites_configure(&config);
    config.id = id;
    config.failure_timeout_ns = FAILURE_TIMEOUT_NS;
    config.log_bytes = LOG_BYTES;
    config.queue_requests = options->clients;
    config.queue_bytes = RINGSTAR_MAX_COMMAND + (uint64_t)options->clients * (options->size + 64);
    rs_settings_from_config(&chosen.settings, &config);
    chosen.settings.window_entries = WINDOW_ENTRIES;
    chosen.settings.window_bytes = WINDOW_BYTES;
    chosen.settings.prefault = false;
    for (uint32_t i = 0; i < SITE_COUNT; i++) {
        chosen.founders[i].id = i + 1;
        snprintf(chosen.founders[i].address, RINGSTAR_MAX_ADDRESS, "site:%" PRIu32, i + 1);
    }
    return chosen;
}

void site_init(struct site *site, uint32_t id, const struct model_options *options)
{
    *site = (struct site){.options = options, .id = id, .idle_clients = options->clients};
    machine_init(&site->machine, RECORDS);
    site->workload =
        workload_make(id, SITE_COUNT, RECORDS, options->read_percent, options->conflict_percent);
    site->command = allocate(options->size);
    struct rs_replica_options chosen = replica_options(id, options);
    struct rs_host host = {.arg = site,
                           .reserve = reserve,
                           .backlog = backlog,
                           .dial = dial,
                           .execute = execute,
                           .finish = finish,
                           .keys = keys,
                           .event = ignore_event,
                           .log = print_log,
                           .machine_busy = never,
                           .snapshot_begin = refuse_snapshot,
                           .restore_begin = refuse_restore};
    const char *problem = rs_tables_check(&chosen.settings);
    site->replica = problem == NULL ? rs_replica_create(&chosen, &host) : NULL;
    if (site->replica == NULL) {
        die("%s", problem != NULL ? problem : "out of memory");
    }
    for (uint32_t peer = 1; peer <= SITE_COUNT; peer++) {
        if (peer != id) {
            site->wires[peer - 1].delay_ns = site_one_way_ns(id, peer);
            struct rs_greeting greeting = {.incarnation = peer, .reads = {.wire = RS_WIRE_NEWEST}};
            rs_replica_peer_up(site->replica, peer, &greeting);
        }
    }
}

void site_free(struct site *site)
{
    for (size_t i = 0; i < SITE_COUNT; i++) {
        while (site->wires[i].first != NULL) {
            free(wire_take(&site->wires[i], UINT64_MAX));
        }
    }
    rs_replica_destroy(site->replica);
    machine_free(&site->machine);
    free(site->command);
}

ringstar_status site_status(const struct site *site)
{
    ringstar_status status = {.size = sizeof status};
    rs_replica_status(site->replica, &status);
    return status;
}

/* ---- A pass: each part returns the CPU time that it took ---- */

static double receive(struct site *site, struct site *all, uint64_t time_ns)
{
    size_t bytes = 0;
    for (uint32_t peer = 1; peer <= SITE_COUNT; peer++) {
        struct message *message;
        while ((message = wire_take(&all[peer - 1].wires[site->id - 1], time_ns)) != NULL) {
            const char *problem =
                rs_replica_receive(site->replica, peer, message->words, message->size);
            if (problem != NULL) {
                die("%s", problem);
            }
            bytes += message->size;
            free(message);
        }
    }
    return (double)bytes * site->options->costs.byte;
}

static void make_request(struct site *site, uint64_t time_ns)
{
    static const struct rs_ticket ticket;
    bool is_read = false;
    uint32_t record = workload_next(&site->workload, &is_read);
    size_t size = is_read ? sizeof *site->command : site->options->size;
    site->command[0] = stamp_make(record, site->id, site->sequence++);
    if (is_read && rs_replica_may_read_now(site->replica, site->command, size, time_ns)) {
        site->completed++;
        return;
    }
    if ((is_read ? rs_replica_read : rs_replica_propose)(
            site->replica, site->command, size, MODEL_TIMEOUT_NS, &ticket) != RINGSTAR_OK) {
        die("replica %" PRIu32 " refused a request", site->id);
    }
    site->idle_clients--;
}

static double make_requests(struct site *site, uint64_t time_ns)
{
    uint32_t made = 0;
    for (; site->loaded && site->idle_clients > 0 && made < REQUESTS_PER_PASS; made++) {
        make_request(site, time_ns);
    }
    return made * site->options->costs.request;
}

static double step(struct site *site, uint64_t time_ns)
{
    const struct model_costs *costs = &site->options->costs;
    for (size_t i = 0; i < SITE_COUNT; i++) {
        wire_advance(&site->wires[i], time_ns);
    }
    site->step_due_ns = rs_replica_step(site->replica, time_ns);
    uint64_t applied_index = site_status(site).applied_index;
    double cost_ns = (double)(applied_index - site->applied_index) * costs->entry;
    site->applied_index = applied_index;
    for (size_t i = 0; i < SITE_COUNT; i++) {
        size_t bytes = site->wires[i].fresh_bytes;
        cost_ns += bytes > 0 ? costs->message + (double)bytes * costs->byte : 0;
    }
    return cost_ns;
}

void site_pass(struct site *site, struct site *all, uint64_t time_ns)
{
    double cost_ns = 1; /* so that time moves */
    cost_ns += receive(site, all, time_ns);
    cost_ns += make_requests(site, time_ns);
    cost_ns += step(site, time_ns);
    site->cpu_used_ns += (uint64_t)cost_ns;
    site->cpu_free_ns = time_ns + (uint64_t)cost_ns;

    uint64_t start_ns = rs_max(site->link_free_ns, site->cpu_free_ns);
    site->link_free_ns = start_ns;
    for (size_t i = 0; i < SITE_COUNT; i++) {
        site->link_free_ns =
            wire_flush(&site->wires[i], site->link_free_ns, 8e9 / site->options->bits_per_s);
    }
    site->link_used_ns += site->link_free_ns - start_ns;
}

uint64_t site_next_pass(const struct site *site, const struct site *all, uint64_t time_ns)
{
    uint64_t work_ns = site->loaded && site->idle_clients > 0 ? 0 : site->step_due_ns;
    for (size_t i = 0; i < SITE_COUNT; i++) {
        work_ns = rs_min(work_ns, wire_next_arrival(&all[i].wires[site->id - 1]));
        work_ns = rs_min(work_ns, wire_next_departure(&site->wires[i]));
    }
    return rs_max(work_ns, rs_max(site->cpu_free_ns, time_ns));
}
