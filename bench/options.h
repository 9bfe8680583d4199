/* The command line of ringstar-bench. */
#ifndef BENCH_OPTIONS_H
#define BENCH_OPTIONS_H

#include "ringstar.h"

#define MAX_REPLICAS RINGSTAR_MAX_VOTERS
#define MAX_LIST 32
#define MAX_WINDOW 16384

enum command { LATENCY, THROUGHPUT, READS, YCSB, OPEN_LOOP, FAILOVER, FLOOR, COMMAND_COUNT };

enum load_site { LOAD_LEADER, LOAD_FOLLOWER, LOAD_ALL };

struct list {
    uint64_t values[MAX_LIST];
    size_t count;
};

struct options {
    enum command command;
    ringstar_config config; /* what all replicas share */
    const char *transport;  /* these three name what `config` holds */
    const char *protocol;
    const char *reads;
    const char *host; /* the address that the replicas listen on */
    const char *data;
    uint32_t replicas;
    uint32_t leader;
    struct list sizes;
    struct list rates; /* requests a second over all clients; one 0 for a closed loop */
    struct list cpus;
    uint32_t window;
    uint32_t records;
    uint32_t rounds;
    double seconds;
    double warmup_seconds;
    double read_percent;
    double conflict_percent;
    enum load_site load;
    bool from_thread;
    bool background_writes;
    bool wan;
    bool floor;
    bool json;
    bool verbose;
    bool inject_loss;
};

extern const char *const command_names[COMMAND_COUNT];
extern const char *const load_names[3];

/* Exits with 2 and the cause if the command line is wrong, and with 0 after --help. */
void options_parse(struct options *options, int argc, char **argv);

/* The follower that takes the load, when one does. */
uint32_t options_follower(const struct options *options);

/* Whether the timed clients run at replica `id`. */
bool options_loads(const struct options *options, uint32_t id);

#endif
