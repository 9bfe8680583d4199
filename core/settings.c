/* The settings of the protocol code, their defaults, and the sizes that follow from them. */
#include "core/settings.h"

#include "core/wire.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define HOUR_NS (3600 * RINGSTAR_SECOND)

static uint64_t or_default(uint64_t value, uint64_t otherwise)
{
    return value != 0 ? value : otherwise;
}

/* 0 if there is none. */
static uint32_t scale_of(uint64_t window_entries)
{
    uint64_t scale = window_entries / RS_WINDOW_ENTRIES;
    return window_entries % RS_WINDOW_ENTRIES == 0 && scale <= RS_MAX_WINDOW_SCALE ? (uint32_t)scale
                                                                                   : 0;
}

void rs_settings_from_config(struct rs_settings *settings, const ringstar_config *config)
{
    /* Setting only the failure timeout, or only the lease, scales what goes with it. */
    uint64_t failure_timeout_ns =
        or_default(config->failure_timeout_ns, rs_max(500 * RINGSTAR_MS, 4 * config->heartbeat_ns));
    uint64_t lease_ns = or_default(config->lease_ns, 200 * RINGSTAR_MS);
    uint32_t scale = scale_of(or_default(config->window_entries, RS_WINDOW_ENTRIES));
    *settings = (struct rs_settings){
        .id = config->id,
        .protocol = config->protocol,
        .reads = config->reads,
        .durable = config->data_dir != NULL,
        .delivers = config->commit == RINGSTAR_COMMIT_DELIVERY,
        .join_only = config->join_only,
        .salvage = config->salvage,
        .preferred = config->preferred_leader != 0 && config->preferred_leader == config->id,
        .wire_version = RS_WIRE_NEWEST,
        .machine_version = config->machine_version,
        .founding_wait_ns = config->founding_wait_ns,
        .heartbeat_ns =
            or_default(config->heartbeat_ns, rs_min(50 * RINGSTAR_MS, failure_timeout_ns / 10)),
        .failure_timeout_ns = failure_timeout_ns,
        .lazy_ns = 200 * RINGSTAR_US,
        .lease_ns = lease_ns,
        .lease_margin_ns = or_default(config->lease_margin_ns, lease_ns / 20),
        .lease_renew_ns = or_default(config->lease_renew_ns, lease_ns / 4),
        .lease_lag_ns = or_default(config->lease_lag_ns, lease_ns / 4),
        .lease_holders = or_default(config->lease_holders, UINT64_MAX),
        .max_command = RINGSTAR_MAX_COMMAND,
        .window_entries = RS_WINDOW_ENTRIES,
        .window_bytes = 2 * MIB,
        .window_scale = scale,
        .chunk_bytes = 64 * KIB,
        .circuit_bytes = 256 * KIB,
        .step_calls = 128,
        .log_bytes = or_default(config->log_bytes, 32 * MIB),
        .queue_requests =
            or_default(config->queue_requests, rs_max(16384, (size_t)scale * RS_WINDOW_ENTRIES)),
        .queue_bytes = or_default(config->queue_bytes, rs_max(16 * MIB, 2 * MIB * scale)),
        .max_clients = (uint32_t)config->max_client_links,
        .client_window = 256,
        .client_sessions = 4096,
        .saved_bytes = 4 * MIB,
        .reserve_rounds = UINT64_C(1) << 32,
        .idle_rounds = UINT64_C(1) << 17,
        .prefault = !config->low_memory,
        .low_memory = config->low_memory,
    };
}

const char *rs_settings_check_leases(const struct rs_settings *settings)
{
    if (settings->lease_ns < RINGSTAR_MS || settings->lease_ns > HOUR_NS) {
        return "lease is out of range: use 1 ms to 1 h";
    }
    /* NTP may slew each of two clocks by 500 parts in a million. */
    if (settings->lease_margin_ns < settings->lease_ns / 1000) {
        return "lease-margin is unsafe: ordinary clocks can drift further apart in one lease; "
               "use at least a thousandth of the lease";
    }
    if (settings->lease_margin_ns > HOUR_NS || settings->lease_lag_ns > HOUR_NS) {
        return "lease-margin or lease-lag is out of range: use at most 1 h";
    }
    if (settings->lease_renew_ns < 100 * RINGSTAR_US ||
        settings->lease_renew_ns > settings->lease_ns / 2) {
        return "lease-renew is out of range: use 100 us to half of the lease, so that a lease is "
               "renewed before it ends";
    }
    if (settings->lease_lag_ns < 100 * RINGSTAR_US) {
        return "lease-lag is too short for any holder to keep up: use at least 100 us";
    }
    return NULL;
}

const char *rs_settings_check(const struct rs_settings *settings)
{
    if (settings->id == 0 || settings->id > RINGSTAR_MAX_ID) {
        return "id is out of range: use 1 to 63";
    }
    if (settings->failure_timeout_ns < RINGSTAR_MS || settings->failure_timeout_ns > HOUR_NS) {
        return "failure-timeout is out of range: use 1 ms to 1 h";
    }
    if (settings->heartbeat_ns < 100 * RINGSTAR_US ||
        settings->heartbeat_ns > settings->failure_timeout_ns / 3) {
        return "heartbeat is out of range: use 100 us to a third of failure-timeout";
    }
    if (settings->founding_wait_ns > HOUR_NS) {
        return "founding-wait is out of range: use at most 1 h, or join-only";
    }
    if (settings->window_scale == 0) {
        return "window-entries is out of range: use a multiple of 4096, up to 262144";
    }
    if (settings->log_bytes > 16 * GIB) {
        return "log-bytes is too large: use at most 16 GiB";
    }
    if (settings->queue_requests > 16 * MIB) {
        return "queue-requests is too large: use at most 16777216";
    }
    if (settings->queue_bytes < settings->max_command || settings->queue_bytes > 4 * GIB) {
        return "queue-bytes is out of range: use 1 MiB, the largest command, to 4 GiB";
    }
    return NULL;
}

size_t rs_settings_max_entry(const struct rs_settings *settings)
{
    return sizeof(struct rs_entry) +
           rs_align8(rs_max(sizeof(struct rs_stamp) + settings->max_command,
                            sizeof(struct rs_membership)));
}

size_t rs_settings_max_ledger(const struct rs_settings *settings)
{
    return (size_t)settings->client_sessions * RS_ACCOUNT_BYTES + settings->saved_bytes;
}

/* A new leader's commit index can trail by one window and its adopted entries can run ahead by
 * another. The no-ops are for padding, and for terms that open and commit nothing. */
size_t rs_settings_stage_bytes_at(const struct rs_settings *settings, uint32_t scale)
{
    size_t window = settings->window_bytes * scale + rs_settings_max_entry(settings);
    return 2 * window + (2 * settings->window_entries * scale + 128) * sizeof(struct rs_entry);
}

size_t rs_settings_stage_bytes(const struct rs_settings *settings)
{
    return rs_settings_stage_bytes_at(settings, settings->window_scale);
}

size_t rs_settings_lane_bytes(const struct rs_settings *settings, uint32_t lanes)
{
    return rs_align8(rs_max(settings->log_bytes / lanes, 2 * rs_settings_stage_bytes(settings)));
}

size_t rs_settings_max_message(const struct rs_settings *settings)
{
    size_t cuts = RS_MAX_LANES * (sizeof(struct rs_cut) + sizeof(struct rs_lineage)) +
                  rs_settings_max_ledger(settings);
    size_t body = rs_max(rs_settings_stage_bytes(settings), cuts);
    return rs_align8(body + settings->chunk_bytes) + sizeof(struct rs_append) +
           sizeof(struct rs_envelope);
}

size_t rs_settings_max_backlog(const struct rs_settings *settings)
{
    size_t bulk = settings->chunk_bytes + rs_settings_max_entry(settings);
    return rs_settings_max_message(settings) + rs_align8(bulk) + 64 * KIB;
}

size_t rs_settings_max_record(const struct rs_settings *settings, uint32_t lanes)
{
    size_t lane = rs_settings_lane_bytes(settings, lanes) + sizeof(struct rs_cut) +
                  sizeof(struct rs_lineage) + KIB;
    return lanes * lane + sizeof(struct rs_founding) + rs_settings_max_ledger(settings);
}
