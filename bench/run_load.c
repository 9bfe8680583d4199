/* Puts one cluster under load, once for each size and rate, and checks it after each run. */
#include "bench/cluster.h"
#include "bench/processes.h"
#include "bench/report.h"
#include "bench/runs.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define FLOOR_SECONDS 0.1
#define BACKGROUND_WINDOW 16
#define STALL_SECONDS 10 /* a run in which nothing has completed is extended by up to this */
#define PROGRESS_FROM_SECONDS 3

static void sample_timed_clients(struct cluster *cluster, struct sample samples[MAX_PROCESSES])
{
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        if (options_loads(cluster->options, id)) {
            samples[id - 1] = cluster_sample(cluster, id);
        }
    }
}

/* Each replica's rate is by the clock of its own host. */
static double rate_since(struct cluster *cluster, const struct sample before[MAX_PROCESSES])
{
    struct sample after[MAX_PROCESSES] = {{0}};
    double rate = 0;
    sample_timed_clients(cluster, after);
    for (size_t i = 0; i < MAX_PROCESSES; i++) {
        if (after[i].at_ns > before[i].at_ns) {
            rate += (double)(after[i].completed - before[i].completed) * 1e9 /
                    (double)(after[i].at_ns - before[i].at_ns);
        }
    }
    return rate;
}

/* A load that only reads could not fail its check on an empty state. Every load draws the same
 * records in the same order, so these are among those that it reads. */
static void fill_records(struct cluster *cluster, const struct load_result *result)
{
    const struct options *options = cluster->options;
    cluster_set_stage(cluster, STAGE_WARM_UP);
    for (uint32_t id = 1; id <= options_processes(options); id++) {
        if (options->read_percent == 100 && options_loads(options, id)) {
            cluster_desk(cluster, id)->plan = (struct load_plan){.size = result->size, .window = 1};
            cluster_order(cluster, id, ORDER_FILL);
        }
    }
    cluster_await(cluster);
}

static void start_clients(struct cluster *cluster, const struct load_result *result)
{
    const struct options *options = cluster->options;
    double sites = options->clients != 0       ? options->clients
                   : options->load == LOAD_ALL ? options->replicas
                                               : 1;
    cluster_set_stage(cluster, STAGE_WARM_UP);
    for (uint32_t id = 1; id <= options_processes(options); id++) {
        struct desk *desk = cluster_desk(cluster, id);
        if (options_loads(options, id)) {
            desk->plan = (struct load_plan){result->size, options->window,
                                            (double)result->rate / sites, options->read_percent};
            cluster_order(cluster, id, ORDER_LOAD);
        } else if (options->background_writes && id == options->leader) {
            desk->plan = (struct load_plan){.size = result->size, .window = BACKGROUND_WINDOW};
            cluster_order(cluster, id, ORDER_LOAD);
        }
    }
}

/* Returns the requests completed a second. Progress overwrites itself on a terminal. */
static double time_clients(struct cluster *cluster)
{
    double seconds = cluster->options->seconds;
    bool terminal = isatty(STDERR_FILENO);
    double step = seconds < PROGRESS_FROM_SECONDS ? seconds : terminal ? 1 : 10;
    cluster_set_stage(cluster, STAGE_MEASURE);
    struct sample before[MAX_PROCESSES] = {{0}};
    sample_timed_clients(cluster, before);
    uint64_t begin_ns = now_ns();
    for (double elapsed = 0;;) {
        cluster_watch(cluster, elapsed < seconds ? fmin(seconds - elapsed, step) : seconds / 10);
        double rate = rate_since(cluster, before);
        elapsed = (double)(now_ns() - begin_ns) / 1e9;
        if (elapsed >= seconds && (rate > 0 || elapsed >= seconds + STALL_SECONDS)) {
            fputs(terminal ? "\033[K" : "", stderr);
            return rate;
        }
        if (elapsed >= seconds) {
            continue;
        }
        fprintf(stderr, "%.0f of %.0f s, %.0f ops/s%s", elapsed, seconds, rate,
                terminal ? "\033[K\r" : "\n");
    }
}

/* With `sign` -1 before a run and +1 after it, leaves the differences. */
static void add_counters(struct cluster *cluster, struct load_result *result, int sign)
{
    uint64_t factor = (uint64_t)sign;
    cluster_order_all(cluster, ORDER_COUNT);
    for (uint32_t id = 1; id <= options_processes(cluster->options); id++) {
        const struct desk *desk = cluster_desk(cluster, id);
        const ringstar_status *status = &desk->counters.status;
        struct replica_result *replica = &result->replicas[id - 1];
        replica->requests += factor * atomic_load(&desk->completed);
        replica->commands_applied += factor * status->commands_applied;
        replica->cpu_ns += factor * desk->counters.cpu_ns;
        replica->messages_sent += factor * status->messages_sent;
        replica->bytes_sent += factor * status->bytes_sent;
        replica->bytes_received += factor * status->bytes_received;
        replica->ring_writes += factor * status->ring_writes;
        replica->two_sided_sends += factor * status->two_sided_sends;
        replica->log_syncs += factor * status->log_syncs;
        replica->reads_by_lease += factor * status->reads_by_lease;
        uint64_t unrouted = status->reads_by_lease + status->reads_by_index + status->reads_by_log;
        replica->reads_served += factor * (unrouted + status->reads_routed);
        /* A follower also counts the replies that its router drops. */
        result->reads +=
            factor * (id > cluster->options->replicas ? status->reads_routed : unrouted);
        replica->commits_by_ack += factor * status->commits_by_ack;
        replica->commits_by_delivery += factor * status->commits_by_delivery;
        replica->elections += factor * status->elections;
        replica->snapshots_installed += factor * status->snapshots_installed;
        result->unsettled |= desk->unsettled;
        result->failed += factor * (desk->ledger.failed + desk->ledger.unknown);
    }
}

static void gather_latencies(const struct cluster *cluster, struct load_result *result)
{
    const struct options *options = cluster->options;
    for (uint32_t id = 1; id <= options_processes(options); id++) {
        const struct desk *desk = cluster_desk(cluster, id);
        bool leads = id == options->leader;
        if (options_loads(options, id)) {
            histogram_merge(&result->groups[leads ? LEADER_READ : FOLLOWER_READ], &desk->reads);
            histogram_merge(&result->groups[leads ? LEADER_WRITE : FOLLOWER_WRITE], &desk->writes);
            result->beside_per_s += desk->beside_per_s;
        }
    }
    for (size_t group = 0; group < GROUP_COUNT; group++) {
        histogram_merge(&result->all, &result->groups[group]);
    }
}

static double floor_median_us(const struct options *options, const struct placement *placement)
{
    if (!options->floor) {
        return 0;
    }
    struct floor_result floor;
    floor_measure(&floor, options, placement, FLOOR_SECONDS);
    return histogram_quantile_us(&floor.round_trips, 0.5);
}

static void measure(struct cluster *cluster, const struct placement *placement,
                    struct load_result *result)
{
    const struct options *options = cluster->options;
    fill_records(cluster, result);
    result->floor_us[0] = floor_median_us(options, placement);
    add_counters(cluster, result, -1);
    start_clients(cluster, result);
    cluster_watch(cluster, options->warmup_seconds);
    result->ops_per_s = time_clients(cluster);
    cluster_set_stage(cluster, STAGE_STOP);
    cluster_await(cluster);
    add_counters(cluster, result, +1);
    result->problem = cluster_verify(cluster, verify_exact);
    result->floor_us[1] = floor_median_us(options, placement);
    gather_latencies(cluster, result);
    if (result->problem == NULL && result->all.count == 0) {
        result->problem = "no timed request succeeded";
    }
}

bool run_load(const struct options *options, struct placement *placement)
{
    struct cluster *cluster = cluster_start(options, placement);
    bool verified = true;
    report_heading(options, placement);
    for (size_t run = 0; run < options->sizes.count * options->rates.count; run++) {
        struct load_result *result = allocate(sizeof *result);
        result->size = options->sizes.values[run / options->rates.count];
        result->rate = options->rates.values[run % options->rates.count];
        measure(cluster, placement, result);
        report_load(options, placement, result);
        if (result->problem != NULL) {
            complain("not verified: %s", result->problem);
            verified = false;
        }
        free(result);
    }
    cluster_stop(cluster);
    return verified;
}
