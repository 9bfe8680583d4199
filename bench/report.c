/* The benchmark's output. JSON keys are relied on from outside: add to them, but change none. */
#include "bench/report.h"

#include <inttypes.h>
#include <stdio.h>

static const char *const group_keys[GROUP_COUNT] = {"leader_read_", "follower_read_",
                                                    "leader_write_", "follower_write_"};

static double floor_us(const struct load_result *result)
{
    return (result->floor_us[0] + result->floor_us[1]) / 2;
}

static double floor_ratio(const struct load_result *result)
{
    return histogram_quantile_us(&result->all, 0.5) / floor_us(result);
}

static double busiest_over_mean(const struct options *options, const struct load_result *result)
{
    uint64_t most = 0;
    uint64_t sum = 0;
    for (uint32_t i = 0; i < options->replicas; i++) {
        uint64_t sent = result->replicas[i].bytes_sent;
        most = sent > most ? sent : most;
        sum += sent;
    }
    return sum == 0 ? 1 : (double)most * options->replicas / (double)sum;
}

/* In percent. */
static double leader_read_share(const struct options *options, const struct load_result *result)
{
    uint64_t served = result->replicas[options->leader - 1].reads_served;
    return result->reads == 0 ? 0 : 100 * (double)served / (double)result->reads;
}

/* ---- JSON ---- */

static void json_text(const char *key, const char *value)
{
    printf(", \"%s\": \"", key);
    for (; *value != '\0'; value++) {
        bool plain = (unsigned char)*value >= ' ' && *value != '"' && *value != '\\';
        printf(plain ? "%c" : "\\u%04x", *value);
    }
    putchar('"');
}

static void json_count(const char *key, uint64_t value)
{
    printf(", \"%s\": %" PRIu64, key, value);
}

static void json_flag(const char *key, bool value)
{
    printf(", \"%s\": %s", key, value ? "true" : "false");
}

static void json_real(const char *key, double value)
{
    printf(", \"%s\": %.3f", key, value);
}

static void json_quantiles(const char *prefix, const struct histogram *histogram)
{
    static const struct {
        const char *name;
        double share;
    } quantiles[] = {{"p50", 0.5}, {"p90", 0.9}, {"p99", 0.99}, {"p999", 0.999}, {"max", 1}};
    for (size_t i = 0; i < sizeof quantiles / sizeof *quantiles; i++) {
        printf(", \"%s%s_us\": %.3f", prefix, quantiles[i].name,
               histogram_quantile_us(histogram, quantiles[i].share));
    }
    printf(", \"%ssamples\": %" PRIu64, prefix, histogram->count);
}

static void json_open(const struct options *options, size_t size)
{
    printf("{\"command\": \"%s\"", command_names[options->command]);
    json_text("transport", options->transport);
    json_count("size", size);
}

static void json_nic(const char *prefix, const struct nic *nic)
{
    const char *const pairs[][2] = {
        {"device", nic->device}, {"driver", nic->driver}, {"fabric", nic->fabric}};
    for (size_t i = 0; i < sizeof pairs / sizeof *pairs && nic->device[0] != '\0'; i++) {
        char key[32];
        snprintf(key, sizeof key, "%s%s", prefix, pairs[i][0]);
        json_text(key, pairs[i][1]);
    }
}

static void json_cluster(const struct options *options, const struct placement *placement)
{
    json_text("protocol", options->protocol);
    json_text("reads", options->reads);
    json_text("storage", options->data != NULL ? "disk" : "memory");
    json_count("replicas", options->replicas);
    json_count("clients", options->clients);
    json_text("placement", placement->description);
    json_count("machines", placement_machine_count(placement, options));
    json_nic("", &placement->nics[options->leader - 1]);
}

static void json_close(const struct histogram *histogram, double ops_per_s, const char *problem)
{
    json_quantiles("", histogram);
    json_real("ops_per_s", ops_per_s);
    if (problem != NULL) {
        json_text("problem", problem);
    }
    json_flag("verified", problem == NULL);
    puts("}");
}

static void json_replica(const struct options *options, uint32_t id, const struct nic *nic,
                         const struct replica_result *replica)
{
    printf("%s{\"id\": %" PRIu32, id == 1 ? "" : ", ", id);
    if (options->id != 0) {
        json_text("address", options->peers[id - 1].text);
    }
    json_nic("", nic);
    json_count("requests", replica->requests);
    json_count("commands_applied", replica->commands_applied);
    json_count("cpu_ns", replica->cpu_ns);
    json_count("messages_sent", replica->messages_sent);
    json_count("bytes_sent", replica->bytes_sent);
    json_count("bytes_received", replica->bytes_received);
    json_count("ring_writes", replica->ring_writes);
    json_count("two_sided_sends", replica->two_sided_sends);
    json_count("log_syncs", replica->log_syncs);
    json_count("reads_by_lease", replica->reads_by_lease);
    json_count("reads_served", replica->reads_served);
    json_count("commits_by_ack", replica->commits_by_ack);
    json_count("commits_by_delivery", replica->commits_by_delivery);
    json_count("elections", replica->elections);
    json_count("snapshots_installed", replica->snapshots_installed);
    putchar('}');
}

static void json_load(const struct options *options, const struct placement *placement,
                      const struct load_result *result)
{
    json_open(options, result->size);
    json_cluster(options, placement);
    json_count("window", options->window);
    json_text("load", options->clients != 0 ? "clients" : load_names[options->load]);
    json_text("keys", keys_names[options->keys]);
    json_text("from", options->from_thread ? "thread" : "poll");
    json_real("read_share", options->read_percent);
    json_real("conflict", options->conflict_percent);
    if (options->pause_us > 0) {
        json_real("pause_us", options->pause_us);
    }
    if (options->apply_sleep_us != 0) {
        json_count("apply_sleep_us", options->apply_sleep_us);
    }
    if (options->beside_size != 0) {
        json_count("beside_size", options->beside_size);
        json_count("beside_window", options->beside_window);
        json_count("beside_sleep_us", options->beside_sleep_us);
        json_real("beside_per_s", result->beside_per_s);
    }
    if (result->rate > 0) {
        json_count("offered_per_s", result->rate);
    }
    if (options->floor) {
        json_real("floor_before_us", result->floor_us[0]);
        json_real("floor_after_us", result->floor_us[1]);
        json_real("floor_us", floor_us(result));
        json_real("floor_ratio", floor_ratio(result));
    }
    for (size_t i = 0; i < GROUP_COUNT && options->command == YCSB; i++) {
        if (options->clients == 0) {
            json_quantiles(group_keys[i], &result->groups[i]);
        } else if (i == FOLLOWER_READ || i == FOLLOWER_WRITE) {
            json_quantiles(i == FOLLOWER_READ ? "read_" : "write_", &result->groups[i]);
        }
    }
    json_real("leader_read_share", leader_read_share(options, result));
    printf(", \"by_replica\": [");
    for (uint32_t id = 1; id <= options->replicas; id++) {
        json_replica(options, id, &placement->nics[id - 1], &result->replicas[id - 1]);
    }
    putchar(']');
    json_real("busiest_over_mean_bytes", busiest_over_mean(options, result));
    json_count("failed", result->failed);
    json_flag("settled", !result->unsettled);
    json_close(&result->all, result->ops_per_s, result->problem);
}

/* ---- Tables ---- */

static void print_quantiles(const struct histogram *histogram)
{
    printf(" %11.2f %11.2f %11.2f", histogram_quantile_us(histogram, 0.5),
           histogram_quantile_us(histogram, 0.99), histogram_quantile_us(histogram, 0.999));
}

/* Across hosts there is a line for each replica; on one, all use the same device. */
static void print_nic(const struct options *options, uint32_t id, const struct nic *nic)
{
    if (options->id != 0) {
        printf("replica %" PRIu32 " at %s: ", id, options->peers[id - 1].text);
    }
    if (nic->device[0] != '\0') {
        printf("device %s, driver %s (%s)\n", nic->device, nic->driver, nic->fabric);
    }
}

static void print_machines(const struct options *options, uint32_t count)
{
    if (options->id != 0) {
        printf(", on %" PRIu32 " machine%s", count, count == 1 ? "" : "s");
    }
    putchar('\n');
}

static void print_load_heading(const struct options *options)
{
    printf("window %" PRIu32 " at %s, called from %s", options->window,
           options->clients != 0          ? "each client process"
           : options->load == LOAD_ALL    ? "every replica"
           : options->load == LOAD_LEADER ? "the leader"
                                          : "a follower",
           options->from_thread ? "another thread" : "the polling thread");
    if (options->read_percent > 0 || options->conflict_percent > 0) {
        printf("; %g%% reads (%s), %g%% conflicts", options->read_percent, options->reads,
               options->conflict_percent);
    }
    if (options->keys != KEYS_OWN) {
        printf("; %s keys", keys_names[options->keys]);
    }
    printf("\n\n%9s", "bytes");
    if (options->command == OPEN_LOOP) {
        printf(" %11s", "offered/s");
    }
    printf(" %11s %11s %11s %11s %9s", "p50 us", "p99 us", "p99.9 us", "ops/s", "MB/s");
    if (options->floor) {
        printf(" %9s %9s", "floor us", "p50/floor");
    }
    puts("  verified");
}

void report_heading(const struct options *options, const struct placement *placement)
{
    if (options->json) {
        return;
    }
    printf("%s: %s, %" PRIu32 " replica%s over %s%s, %s", command_names[options->command],
           options->protocol, options->replicas, options->replicas == 1 ? "" : "s",
           options->transport, options->wan ? " with wide-area delays" : "",
           options->data != NULL ? "on disk" : "in memory");
    print_machines(options, placement_machine_count(placement, options));
    for (uint32_t id = 1; id <= (options->id != 0 ? options->replicas : 1); id++) {
        print_nic(options, id, &placement->nics[id - 1]);
    }
    puts(placement->description);
    if (options->command == FAILOVER) {
        printf("\n%5s %14s %22s %13s  %s\n", "round", "writes before",
               options_writer_survives(options) ? "longest write ms" : "kill to next write ms",
               "writes after", "nothing lost");
    } else {
        print_load_heading(options);
    }
}

static void print_details(const struct options *options, const struct load_result *result)
{
    uint64_t elections = 0;
    for (size_t i = 0; i < GROUP_COUNT && options->command == YCSB; i++) {
        if (result->groups[i].count > 0) {
            printf("%9s", "");
            print_quantiles(&result->groups[i]);
            printf("  %s", i < LEADER_WRITE ? "reads" : "writes");
            printf(options->clients != 0 ? "\n" : " at %s %" PRIu32 "\n",
                   i == LEADER_READ || i == LEADER_WRITE ? "replica" : "all but replica",
                   options->leader);
        }
    }
    for (uint32_t i = 0; i < options->replicas; i++) {
        elections += result->replicas[i].elections;
    }
    if (options->clients != 0 && options->read_percent > 0) {
        printf("%9s the leader served %.1f%% of the reads\n", "",
               leader_read_share(options, result));
    }
    if (options->load == LOAD_ALL) {
        printf("%9s MB sent by each replica:", "");
        for (uint32_t i = 0; i < options->replicas; i++) {
            printf(" %.1f", (double)result->replicas[i].bytes_sent / 1e6);
        }
        printf(" (the busiest is %.2fx the mean)\n", busiest_over_mean(options, result));
    }
    if (options->beside_size != 0) {
        printf("%9s beside them: %.0f commands of %" PRIu32 " bytes a second, %.1f MB/s\n", "",
               result->beside_per_s, options->beside_size,
               result->beside_per_s * options->beside_size / 1e6);
    }
    if (result->failed > 0 || elections > 0) {
        printf("%9s disturbed: %" PRIu64 " requests failed, %" PRIu64 " elections\n", "",
               result->failed, elections);
    }
}

void report_load(const struct options *options, const struct placement *placement,
                 const struct load_result *result)
{
    if (options->json) {
        json_load(options, placement, result);
        return;
    }
    printf("%9zu", result->size);
    if (options->command == OPEN_LOOP) {
        printf(" %11" PRIu64, result->rate);
    }
    print_quantiles(&result->all);
    double writes_per_s = result->ops_per_s * (100 - options->read_percent) / 100;
    printf(" %11.0f %9.1f", result->ops_per_s, writes_per_s * (double)result->size / 1e6);
    if (options->floor) {
        printf(" %9.2f %9.2f", floor_us(result), floor_ratio(result));
    }
    printf("  %s\n", result->problem == NULL ? "yes" : "NO");
    print_details(options, result);
}

void report_failover_round(const struct options *options, uint32_t round, uint64_t before,
                           uint64_t outage_ns, uint64_t after, const char *problem)
{
    if (!options->json) {
        printf("%5" PRIu32 " %14" PRIu64 " %22.2f %13" PRIu64 "  %s\n", round, before,
               (double)outage_ns / 1e6, after, problem == NULL ? "yes" : "NO");
    }
}

void report_failover(const struct options *options, const struct placement *placement,
                     const struct failover_result *result)
{
    if (!options->json) {
        printf("\nmedian %.2f ms, longest %.2f ms; %" PRIu64 " writes acknowledged, %s\n",
               histogram_quantile_us(&result->outages, 0.5) / 1e3,
               histogram_quantile_us(&result->outages, 1) / 1e3, result->acknowledged,
               result->problem == NULL ? "and the survivors hold them all" : "NOT VERIFIED");
        return;
    }
    json_open(options, options->sizes.values[0]);
    json_cluster(options, placement);
    json_text("killed", load_names[options->kills_follower]);
    json_count("acknowledged", result->acknowledged);
    json_count("acknowledged_after", result->acknowledged_after);
    json_close(&result->outages, (double)result->acknowledged / result->seconds, result->problem);
}

void report_floor(const struct options *options, const struct placement *placement,
                  const struct floor_result *result)
{
    double ops_per_s = (double)result->round_trips.count / result->seconds;
    if (options->json) {
        json_open(options, FLOOR_BYTES);
        json_count("machines", floor_machine_count(options, placement));
        json_nic("", &result->nics[0]);
        json_nic("far_", &result->nics[1]);
        json_close(&result->round_trips, ops_per_s, NULL);
        return;
    }
    printf("floor: a bare round trip over %s, between CPUs %d and %d", options->transport,
           placement->floor_cpus[0], placement->floor_cpus[1]);
    print_machines(options, floor_machine_count(options, placement));
    print_nic(options, options->leader, &result->nics[0]);
    if (options->id != 0) {
        print_nic(options, options_follower(options), &result->nics[1]);
    }
    printf("\n%9s %11s %11s %11s %11s\n%9d", "bytes", "p50 us", "p99 us", "p99.9 us", "ops/s",
           FLOOR_BYTES);
    print_quantiles(&result->round_trips);
    printf(" %11.0f\n", ops_per_s);
}
