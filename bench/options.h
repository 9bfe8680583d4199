/* The command line of ringstar-bench. */
#ifndef BENCH_OPTIONS_H
#define BENCH_OPTIONS_H

#include "ringstar.h"

#define MAX_REPLICAS RINGSTAR_MAX_VOTERS
#define MAX_CLIENTS 5 /* processes, which are numbered after the replicas */
#define MAX_PROCESSES (MAX_REPLICAS + MAX_CLIENTS)
#define MAX_LIST 32
#define MAX_WINDOW 65536
#define MAX_SECONDS 86400
#define MAX_TERMS 4096
#define TERM_END '\n'

enum command { LATENCY, THROUGHPUT, READS, YCSB, OPEN_LOOP, FAILOVER, FLOOR, COMMAND_COUNT };

enum load_site { LOAD_LEADER, LOAD_FOLLOWER, LOAD_ALL };

enum keys { KEYS_OWN, KEYS_UNIFORM, KEYS_ZIPF };

struct list {
    uint64_t values[MAX_LIST];
    size_t count;
};

struct peer {
    char text[RINGSTAR_MAX_ADDRESS]; /* HOST:PORT */
    char host[RINGSTAR_MAX_ADDRESS];
    uint16_t port;
};

struct options {
    enum command command;
    ringstar_config config; /* what all replicas share */
    const char *transport;  /* these three name what `config` holds */
    const char *protocol;
    const char *reads;
    const char *host; /* the address that this machine's replicas listen on */
    const char *data;
    uint32_t replicas;
    uint32_t leader;
    uint32_t clients; /* processes that make the load, in place of the replicas */
    struct list sizes;
    double pause_us;   /* 0 for none */
    struct list rates; /* requests a second over all clients; one 0 for a closed loop */
    struct list cpus;
    uint32_t window;
    uint32_t records;
    uint32_t beside_size; /* of the second stream's commands; 0 for no such stream */
    uint32_t beside_window;
    uint32_t beside_sleep_us;
    uint32_t apply_sleep_us;
    uint32_t rounds;
    double seconds;
    double warmup_seconds;
    double read_percent;
    double conflict_percent;
    enum load_site load;
    enum keys keys;
    bool kills_follower;
    bool from_thread;
    bool background_writes;
    bool wan;
    double round_trip_ms; /* between all replicas, in place of the sites' own; or 0 */
    bool floor;
    bool json;
    bool verbose;
    bool inject_loss;
    bool inject_stale;

    /* Across hosts. */
    uint32_t id; /* the one replica that runs here; 0 without --peers, when all do */
    uint32_t peer_count;
    struct peer peers[MAX_REPLICAS];
    double wait_seconds;
    char terms[MAX_TERMS]; /* the words that all hosts must have been given, each with a TERM_END */
};

extern const char options_usage[];
extern const char *const command_names[COMMAND_COUNT];
extern const char *const load_names[3];
extern const char *const keys_names[3];

/* Exits with 2 and the cause if the command line is wrong, and with 0 after --help. */
void options_parse(struct options *options, int argc, char **argv);

/* Whether this process runs replica `id`. */
static inline bool options_is_here(const struct options *options, uint32_t id)
{
    return options->id == 0 || options->id == id;
}

static inline uint32_t options_processes(const struct options *options)
{
    return options->replicas + options->clients;
}

/* Whether, in a failover, one writer goes on through the kill. */
static inline bool options_writer_survives(const struct options *options)
{
    return options->clients != 0 || options->kills_follower || options->load == LOAD_FOLLOWER;
}

/* The follower that takes the load, when one does. */
uint32_t options_follower(const struct options *options);

/* Whether the timed clients run in process `id`. */
bool options_loads(const struct options *options, uint32_t id);

#endif
