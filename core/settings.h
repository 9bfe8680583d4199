/* The settings of the protocol code, their defaults, and the sizes that follow from them. */
#ifndef RS_CORE_SETTINGS_H
#define RS_CORE_SETTINGS_H

#include "ringstar.h"

#define RS_MAX_CLUSTER 64 /* bytes of a cluster's name, with the closing NUL */
#define RS_WINDOW_ENTRIES 4096
#define RS_MAX_WINDOW_SCALE 64

/* An entry in a list of peers. */
struct rs_founder {
    uint32_t id;
    char address[RINGSTAR_MAX_ADDRESS];
};

struct rs_settings {
    uint32_t id;
    ringstar_protocol protocol;
    ringstar_reads reads;
    bool durable;
    bool delivers; /* commit on delivery, wherever a link allows it */
    bool join_only;
    bool salvage;
    bool preferred;  /* this replica is the preferred leader */
    bool no_queries; /* the state machine answers none */
    bool persists;   /* the state machine keeps its state on a disk of its own */
    uint64_t
        wire_version; /* the newest that it reads, of the library's formats and the embedder's */
    uint64_t machine_version;

    uint64_t heartbeat_ns;
    uint64_t failure_timeout_ns;
    uint64_t lazy_ns;          /* the longest that news which no commit waits for is held back */
    uint64_t founding_wait_ns; /* 0 for what suits the list of peers */

    uint64_t lease_ns;
    uint64_t lease_margin_ns;
    uint64_t lease_renew_ns;
    uint64_t lease_lag_ns;
    uint64_t lease_holders;

    size_t max_command;
    size_t window_entries; /* the uncommitted entries that every replica has room for */
    size_t window_bytes;   /* ... and their bytes */
    uint32_t window_scale; /* this one has room for that many times as much */
    size_t chunk_bytes;    /* bulk data goes in messages of this size, while the backlog is less */
    size_t circuit_bytes;  /* a circuit has a backlog once this much is in flight */
    size_t step_calls;     /* fewer calls on the state machine are not worth a step of their own */
    size_t log_bytes;      /* shared among the lanes, each of which gets a least share */
    size_t queue_requests;
    size_t queue_bytes;
    uint32_t max_clients;     /* connections */
    uint32_t client_window;   /* a client's commands on their way, and its reads */
    uint32_t client_sessions; /* at most 65536, and the same on every replica */
    size_t saved_bytes;       /* of the replies that are kept for all of them */
    uint64_t reserve_rounds;  /* how far ahead a Mencius lane is reserved or filled at a time */
    uint64_t idle_rounds;     /* how far ahead an idle owner skips; at most a quarter of that */
    bool prefault;            /* touch the logs when they are allocated */
    bool low_memory;          /* give back what they do not need */
};

/* Copies what `config` sets and gives the rest its default. */
void rs_settings_from_config(struct rs_settings *settings, const ringstar_config *config);

/* Returns NULL, or which setting is wrong and what would do. */
const char *rs_settings_check(const struct rs_settings *settings);
const char *rs_settings_check_leases(const struct rs_settings *settings);

size_t rs_settings_max_message(const struct rs_settings *settings);
size_t rs_settings_max_backlog(const struct rs_settings *settings);
size_t rs_settings_max_record(const struct rs_settings *settings, uint32_t lanes);

/* The most that the clients' sessions take in a snapshot. */
#define RS_ACCOUNT_BYTES 32
size_t rs_settings_max_ledger(const struct rs_settings *settings);

/* The largest entry: a command or a membership, with its header. */
size_t rs_settings_max_entry(const struct rs_settings *settings);

/* The most that a lane's uncommitted entries can take, elections included: at any scale of the
 * window, and at this replica's. */
size_t rs_settings_stage_bytes_at(const struct rs_settings *settings, uint32_t scale);
size_t rs_settings_stage_bytes(const struct rs_settings *settings);
size_t rs_settings_lane_bytes(const struct rs_settings *settings, uint32_t lanes);

#endif
