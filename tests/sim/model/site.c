/* Hosts a replica for the model, and charges each pass for what it did. */
#include "tests/sim/model/site.h"

#include "bench/processes.h"
#include "core/base.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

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

static void *client_reserve(void *arg, uint32_t client, size_t size)
{
    return reserve(arg, TO_GATEWAY + 1 + client, size);
}

static size_t client_backlog(void *arg, uint32_t client)
{
    return backlog(arg, TO_GATEWAY + 1 + client);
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
    uint64_t version = is_query ? 0 : machine_apply(&site->machine, call->data, call->size);
    site->reads += is_query && ticket != NULL;
    if (ticket != NULL && rs_replica_made_ticket(ticket)) {
        ticket->done(ticket->arg, &(ringstar_result){RINGSTAR_OK, "", &version, sizeof version});
    } else if (ticket != NULL) {
        crowd_complete(&site->crowd, is_query ? NULL : call->data);
    }
}

static void finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    (void)arg;
    (void)ticket;
    if (code != RINGSTAR_OK) {
        die("a request failed: %s", message);
    }
}

static size_t keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *found)
{
    (void)arg;
    return machine_callbacks(&(struct machine){0}).keys(NULL, data, size, is_query, found);
}

static void ignore_event(void *arg, ringstar_event event)
{
    (void)arg;
    (void)event;
}

static void print_log(void *arg, ringstar_log_level level, const char *message)
{
    (void)arg;
    if (level != RINGSTAR_LOG_INFO) {
        fprintf(stderr, "%s\n", message);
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

struct rs_settings site_settings(uint32_t id, const struct model_options *options)
{
    ringstar_config config = options->config;
    sites_configure(&config);
    config.id = id;
    config.failure_timeout_ns = FAILURE_TIMEOUT_NS;
    config.log_bytes = LOG_BYTES;
    /* One slow request keeps all later ones in the gateway's queue. */
    config.queue_requests =
        options->rack_ns != 0 ? 16 * (uint64_t)options->clients + 16384 : options->clients;
    config.queue_bytes = RINGSTAR_MAX_COMMAND + config.queue_requests * (options->size + 64);
    struct rs_settings settings;
    rs_settings_from_config(&settings, &config);
    settings.window_entries = WINDOW_ENTRIES;
    settings.window_bytes = WINDOW_BYTES;
    settings.max_clients = 1;
    settings.client_window = options->client_window;
    settings.prefault = false;
    return settings;
}

struct rs_host site_common_host(void *arg)
{
    return (struct rs_host){.arg = arg,
                            .dial = dial,
                            .finish = finish,
                            .keys = keys,
                            .event = ignore_event,
                            .log = print_log};
}

static struct rs_replica_options replica_options(uint32_t id, const struct model_options *options)
{
    struct rs_replica_options chosen = {.settings = site_settings(id, options),
                                        .incarnation = id,
                                        .seed = id,
                                        .wall_time_ns = 1,
                                        .founder_count = SITE_COUNT};
    for (uint32_t i = 0; i < SITE_COUNT; i++) {
        chosen.founders[i].id = i + 1;
        snprintf(chosen.founders[i].address, RINGSTAR_MAX_ADDRESS, "site:%" PRIu32, i + 1);
    }
    return chosen;
}

void site_init(struct site *site, uint32_t id, const struct model_options *options)
{
    *site = (struct site){.options = options, .id = id};
    machine_init(&site->machine, MODEL_RECORDS);
    crowd_init(&site->crowd, id, options->rack_ns != 0 ? 0 : options->clients, options);
    site->wires[TO_GATEWAY].delay_ns = options->rack_ns;
    struct rs_replica_options chosen = replica_options(id, options);
    struct rs_host host = site_common_host(site);
    host.reserve = reserve;
    host.backlog = backlog;
    host.client_reserve = client_reserve;
    host.client_backlog = client_backlog;
    host.execute = execute;
    host.machine_busy = never;
    host.snapshot_begin = refuse_snapshot;
    host.restore_begin = refuse_restore;
    const char *problem = rs_tables_check(&chosen.settings);
    site->replica = problem == NULL ? rs_replica_create(&chosen, &host) : NULL;
    if (site->replica == NULL) {
        die("%s", problem != NULL ? problem : "out of memory");
    }
    for (uint32_t peer = 1; peer <= SITE_COUNT; peer++) {
        if (peer != id) {
            site->wires[peer - 1].delay_ns =
                options->rack_ns != 0 ? options->rack_ns : site_one_way_ns(id, peer);
            struct rs_greeting greeting = {.incarnation = peer, .reads = {.wire = RS_WIRE_NEWEST}};
            rs_replica_peer_up(site->replica, peer, &greeting);
        }
    }
}

void site_free(struct site *site)
{
    for (size_t i = 0; i <= TO_GATEWAY; i++) {
        wire_empty(&site->wires[i]);
    }
    rs_replica_destroy(site->replica);
    machine_free(&site->machine);
    crowd_free(&site->crowd);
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

static double receive_requests(struct site *site, uint64_t time_ns)
{
    const struct model_costs *costs = &site->options->costs;
    double cost_ns = 0;
    struct message *message;
    for (uint32_t taken = 0; site->from_gateway != NULL && taken < REQUESTS_PER_PASS &&
                             (message = wire_take(site->from_gateway, time_ns)) != NULL;
         taken++) {
        const char *problem =
            rs_replica_client_receive(site->replica, 0, message->words, message->size);
        if (problem != NULL) {
            die("%s", problem);
        }
        cost_ns += costs->request + (double)message->size * costs->byte;
        free(message);
    }
    return cost_ns;
}

static void make_request(struct site *site, uint64_t time_ns)
{
    static const struct rs_ticket ticket;
    struct crowd *crowd = &site->crowd;
    bool is_read = false;
    size_t size = crowd_draw(crowd, &is_read);
    crowd->idle--;
    if (is_read && rs_replica_may_read_now(site->replica, crowd->request, size, time_ns)) {
        site->reads++;
        crowd_complete(crowd, NULL);
    } else if ((is_read ? rs_replica_read : rs_replica_propose)(
                   site->replica, crowd->request, size, MODEL_TIMEOUT_NS, &ticket) != RINGSTAR_OK) {
        die("replica %" PRIu32 " refused a request", site->id);
    }
}

static double make_requests(struct site *site, uint64_t time_ns)
{
    uint32_t made = 0;
    for (; crowd_has_work(&site->crowd) && made < REQUESTS_PER_PASS; made++) {
        make_request(site, time_ns);
    }
    return made * site->options->costs.request;
}

static double step(struct site *site, uint64_t time_ns)
{
    const struct model_costs *costs = &site->options->costs;
    for (size_t i = 0; i <= TO_GATEWAY; i++) {
        wire_advance(&site->wires[i], time_ns);
    }
    site->step_due_ns = rs_replica_step(site->replica, time_ns);
    uint64_t applied_index = site_status(site).applied_index;
    double cost_ns = (double)(applied_index - site->applied_index) * costs->entry;
    site->applied_index = applied_index;
    for (size_t i = 0; i <= TO_GATEWAY; i++) {
        size_t bytes = site->wires[i].fresh_bytes;
        cost_ns += bytes > 0 ? costs->message + (double)bytes * costs->byte : 0;
    }
    return cost_ns;
}

void site_pass(struct site *site, struct site *all, uint64_t time_ns)
{
    double cost_ns = 1; /* so that time moves */
    cost_ns += receive(site, all, time_ns);
    cost_ns += receive_requests(site, time_ns);
    cost_ns += make_requests(site, time_ns);
    cost_ns += step(site, time_ns);
    site->cpu_used_ns += (uint64_t)cost_ns;
    site->cpu_free_ns = time_ns + (uint64_t)cost_ns;

    uint64_t start_ns = rs_max(site->link_free_ns, site->cpu_free_ns);
    site->link_free_ns = start_ns;
    for (size_t i = 0; i <= TO_GATEWAY; i++) {
        site->link_free_ns =
            wire_flush(&site->wires[i], site->link_free_ns, 8e9 / site->options->bits_per_s);
    }
    site->link_used_ns += site->link_free_ns - start_ns;
}

uint64_t site_next_pass(const struct site *site, const struct site *all, uint64_t time_ns)
{
    uint64_t work_ns = crowd_has_work(&site->crowd) ? 0 : site->step_due_ns;
    if (site->from_gateway != NULL) {
        work_ns = rs_min(work_ns, wire_next_arrival(site->from_gateway));
    }
    for (size_t i = 0; i < SITE_COUNT; i++) {
        work_ns = rs_min(work_ns, wire_next_arrival(&all[i].wires[site->id - 1]));
        work_ns = rs_min(work_ns, wire_next_departure(&site->wires[i]));
    }
    return rs_max(work_ns, rs_max(site->cpu_free_ns, time_ns));
}
