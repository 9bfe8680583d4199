/* Reads and checks the command line. */
#include "bench/options.h"

#include "bench/roster.h"
#include "bench/sites.h"
#include "bench/workload.h"

#include <ctype.h>
#include <inttypes.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))

const char *const command_names[COMMAND_COUNT] = {"latency",   "throughput", "reads", "ycsb",
                                                  "open-loop", "failover",   "floor"};
const char *const load_names[3] = {"leader", "follower", "all"};
const char *const keys_names[3] = {"own", "uniform", "zipf"};

static _Noreturn __attribute__((format(printf, 1, 2))) void refuse(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("ringstar-bench: ", stderr);
    vfprintf(stderr, format, arguments);
    fputs("\nTry ringstar-bench --help.\n", stderr);
    va_end(arguments);
    exit(2);
}

/* ---- Values ---- */

struct flag {
    const char *name; /* without its dashes */
    char *value;
};

static uint64_t unit_of(const char *suffix)
{
    static const struct {
        const char *suffix;
        uint64_t unit;
    } units[] = {{"", 1}, {"KiB", 1U << 10}, {"MiB", 1U << 20}};
    for (size_t i = 0; i < COUNT(units); i++) {
        if (strcmp(suffix, units[i].suffix) == 0) {
            return units[i].unit;
        }
    }
    return 0;
}

static uint32_t parse_count(struct flag flag, uint32_t least, uint32_t most)
{
    char *end = NULL;
    uint64_t number = strtoull(flag.value, &end, 10);
    uint64_t unit = unit_of(end);
    if (!isdigit((unsigned char)flag.value[0]) || unit == 0 || number > most / unit ||
        number * unit < least) {
        refuse("--%s takes a whole number from %" PRIu32 " to %" PRIu32 ", not '%s'", flag.name,
               least, most, flag.value);
    }
    return (uint32_t)(number * unit);
}

static struct list parse_list(struct flag flag, uint32_t least, uint32_t most)
{
    struct list list = {.count = 0};
    while (flag.value != NULL) {
        if (list.count == MAX_LIST) {
            refuse("--%s takes at most %d values", flag.name, MAX_LIST);
        }
        struct flag item = {flag.name, strsep(&flag.value, ",")};
        list.values[list.count++] = parse_count(item, least, most);
    }
    return list;
}

static double parse_real(struct flag flag, double least, double most)
{
    char *end = NULL;
    double number = strtod(flag.value, &end);
    if (end == flag.value || *end != '\0' || !(number >= least && number <= most)) {
        refuse("--%s takes a number from %g to %g, not '%s'", flag.name, least, most, flag.value);
    }
    return number;
}

static size_t parse_choice(const char *what, const char *value, const char *const *choices,
                           size_t count)
{
    char all[128] = "";
    for (size_t i = 0; i < count; i++) {
        if (strcmp(value, choices[i]) == 0) {
            return i;
        }
        size_t used = strlen(all);
        snprintf(all + used, sizeof all - used, "%s%s", i == 0 ? "" : ", ", choices[i]);
    }
    refuse("%s is one of %s; not '%s'", what, all, value);
}

static const char *parse_setting(struct options *options, struct flag flag)
{
    if (ringstar_config_set(&options->config, flag.name, flag.value) != RINGSTAR_OK) {
        refuse("%s", ringstar_error());
    }
    return flag.value;
}

static void parse_assignment(struct options *options, char *text)
{
    const char *name = strsep(&text, "=");
    if (text == NULL) {
        refuse("--set takes NAME=VALUE, not '%s'", name);
    }
    ringstar_config before = options->config;
    parse_setting(options, (struct flag){name, text});
    const ringstar_config *after = &options->config;
    if (after->transport != before.transport || after->protocol != before.protocol ||
        after->reads != before.reads || after->cpu != before.cpu || after->data_dir != NULL ||
        after->id != 0 || after->peers != NULL || after->bind != NULL || after->caller_polls) {
        refuse("--set cannot change %s: the benchmark chooses it, or has a flag for it", name);
    }
}

/* ---- Flags ---- */

enum flag_id {
    FLAG_TRANSPORT,
    FLAG_PROTOCOL,
    FLAG_READS,
    FLAG_REPLICAS,
    FLAG_LEADER,
    FLAG_DATA,
    FLAG_SET,
    FLAG_CPUS,
    FLAG_PEERS,
    FLAG_ID,
    FLAG_WAIT,
    FLAG_SIZE,
    FLAG_WINDOW,
    FLAG_LOAD,
    FLAG_FROM,
    FLAG_CLIENTS,
    FLAG_MIX,
    FLAG_KEYS,
    FLAG_KILL,
    FLAG_READ_SHARE,
    FLAG_CONFLICT,
    FLAG_RECORDS,
    FLAG_BESIDE,
    FLAG_BESIDE_WINDOW,
    FLAG_BESIDE_SLEEP,
    FLAG_APPLY_SLEEP,
    FLAG_RATE,
    FLAG_PAUSE,
    FLAG_ROUNDS,
    FLAG_SECONDS,
    FLAG_WARMUP,
    FLAG_ROUND_TRIP,
    FLAG_WAN, /* from here on they take no value */
    FLAG_SWEEP,
    FLAG_BACKGROUND_WRITES,
    FLAG_FLOOR,
    FLAG_JSON,
    FLAG_VERBOSE,
    FLAG_INJECT_LOSS,
    FLAG_INJECT_STALE,
    FLAG_COUNT
};

#define ANY ((1U << COMMAND_COUNT) - 1)
#define CLUSTERS (ANY & ~(1U << FLOOR))
#define LOADS (CLUSTERS & ~(1U << FAILOVER))
#define ACROSS_HOSTS (LOADS | 1U << FLOOR)

/* The flags that hosts may differ in. */
#define OWN_FLAGS                                                                                  \
    (1ULL << FLAG_CPUS | 1ULL << FLAG_ID | 1ULL << FLAG_WAIT | 1ULL << FLAG_JSON |                 \
     1ULL << FLAG_VERBOSE)

static const struct {
    const char *name;
    unsigned commands; /* those that it means something to */
} flags[FLAG_COUNT] = {
    [FLAG_TRANSPORT] = {"transport", ANY},
    [FLAG_PROTOCOL] = {"protocol", CLUSTERS},
    [FLAG_READS] = {"reads", CLUSTERS},
    [FLAG_REPLICAS] = {"replicas", CLUSTERS},
    [FLAG_LEADER] = {"leader", CLUSTERS},
    [FLAG_DATA] = {"data", CLUSTERS},
    [FLAG_SET] = {"set", CLUSTERS},
    [FLAG_CPUS] = {"cpus", ANY},
    [FLAG_PEERS] = {"peers", ACROSS_HOSTS},
    [FLAG_ID] = {"id", ACROSS_HOSTS},
    [FLAG_WAIT] = {"wait", ACROSS_HOSTS},
    [FLAG_SIZE] = {"size", CLUSTERS},
    [FLAG_WINDOW] = {"window", LOADS},
    [FLAG_LOAD] = {"load", LOADS | 1U << FAILOVER},
    [FLAG_FROM] = {"from", LOADS},
    [FLAG_CLIENTS] = {"clients", CLUSTERS},
    [FLAG_MIX] = {"mix", 1U << YCSB},
    [FLAG_KEYS] = {"keys", LOADS},
    [FLAG_KILL] = {"kill", 1U << FAILOVER},
    [FLAG_READ_SHARE] = {"read-share", LOADS},
    [FLAG_CONFLICT] = {"conflict", CLUSTERS},
    [FLAG_RECORDS] = {"records", CLUSTERS},
    [FLAG_BESIDE] = {"beside", LOADS},
    [FLAG_BESIDE_WINDOW] = {"beside-window", LOADS},
    [FLAG_BESIDE_SLEEP] = {"beside-sleep", LOADS},
    [FLAG_APPLY_SLEEP] = {"apply-sleep", LOADS},
    [FLAG_RATE] = {"rate", 1U << OPEN_LOOP},
    [FLAG_PAUSE] = {"pause", 1U << LATENCY | 1U << READS},
    [FLAG_ROUNDS] = {"rounds", 1U << FAILOVER},
    [FLAG_SECONDS] = {"seconds", ANY},
    [FLAG_WARMUP] = {"warmup", LOADS},
    [FLAG_ROUND_TRIP] = {"round-trip", LOADS},
    [FLAG_WAN] = {"wan", LOADS},
    [FLAG_SWEEP] = {"sweep", LOADS},
    [FLAG_BACKGROUND_WRITES] = {"background-writes", 1U << READS},
    [FLAG_FLOOR] = {"floor", LOADS},
    [FLAG_JSON] = {"json", ANY},
    [FLAG_VERBOSE] = {"verbose", CLUSTERS},
    [FLAG_INJECT_LOSS] = {"inject-loss", CLUSTERS},
    [FLAG_INJECT_STALE] = {"inject-stale", LOADS},
};

static void take_cluster_flag(struct options *options, enum flag_id id, struct flag flag)
{
    switch (id) {
    case FLAG_TRANSPORT:
        options->transport = parse_setting(options, flag);
        break;
    case FLAG_PROTOCOL:
        options->protocol = parse_setting(options, flag);
        break;
    case FLAG_READS:
        options->reads = parse_setting(options, flag);
        break;
    case FLAG_REPLICAS:
        options->replicas = parse_count(flag, 1, MAX_REPLICAS);
        break;
    case FLAG_LEADER:
        options->leader = parse_count(flag, 1, MAX_REPLICAS);
        break;
    case FLAG_DATA:
        options->data = flag.value;
        break;
    case FLAG_SET:
        parse_assignment(options, flag.value);
        break;
    case FLAG_PEERS: {
        const char *wrong = roster_parse(options, flag.value);
        if (wrong != NULL) {
            refuse("--peers %s", wrong);
        }
        break;
    }
    case FLAG_ID:
        options->id = parse_count(flag, 1, MAX_REPLICAS);
        break;
    case FLAG_WAIT:
        options->wait_seconds = parse_real(flag, 1, MAX_SECONDS);
        break;
    default:
        options->cpus = parse_list(flag, 0, CPU_SETSIZE - 1);
    }
}

/* YCSB's workloads A, B and C. */
static void take_mix(struct options *options, struct flag flag)
{
    static const char *const mixes[] = {"a", "b", "c"};
    static const double read_percents[] = {50, 95, 100};
    options->read_percent = read_percents[parse_choice("--mix", flag.value, mixes, COUNT(mixes))];
}

static void take_load_flag(struct options *options, enum flag_id id, struct flag flag)
{
    static const char *const callers[] = {"poll", "thread"};
    switch (id) {
    case FLAG_SIZE:
        options->sizes = parse_list(flag, 0, RINGSTAR_MAX_COMMAND);
        break;
    case FLAG_WINDOW:
        options->window = parse_count(flag, 1, MAX_WINDOW);
        break;
    case FLAG_LOAD:
        options->load =
            (enum load_site)parse_choice("--load", flag.value, load_names, COUNT(load_names));
        break;
    case FLAG_FROM:
        options->from_thread = parse_choice("--from", flag.value, callers, COUNT(callers)) == 1;
        break;
    case FLAG_CLIENTS:
        options->clients = parse_count(flag, 1, MAX_CLIENTS);
        break;
    case FLAG_MIX:
        take_mix(options, flag);
        break;
    case FLAG_KEYS:
        options->keys =
            (enum keys)parse_choice("--keys", flag.value, keys_names, COUNT(keys_names));
        break;
    case FLAG_KILL:
        options->kills_follower =
            parse_choice("--kill", flag.value, load_names, 2) == LOAD_FOLLOWER;
        break;
    case FLAG_READ_SHARE:
        options->read_percent = parse_real(flag, 0, 100);
        break;
    case FLAG_CONFLICT:
        options->conflict_percent = parse_real(flag, 0, 100);
        break;
    case FLAG_RECORDS:
        options->records = parse_count(flag, MAX_REPLICAS + 1, MAX_RECORDS);
        break;
    case FLAG_BESIDE:
        options->beside_size = parse_count(flag, sizeof(uint64_t), RINGSTAR_MAX_COMMAND);
        break;
    case FLAG_BESIDE_WINDOW:
        options->beside_window = parse_count(flag, 1, MAX_WINDOW);
        break;
    case FLAG_BESIDE_SLEEP:
        options->beside_sleep_us = parse_count(flag, 1, 1000000);
        break;
    case FLAG_APPLY_SLEEP:
        options->apply_sleep_us = parse_count(flag, 1, 1000000);
        break;
    case FLAG_RATE:
        options->rates = parse_list(flag, 1, 1000000000);
        break;
    case FLAG_PAUSE:
        options->pause_us = parse_real(flag, 1, 1e6);
        break;
    case FLAG_ROUNDS:
        options->rounds = parse_count(flag, 1, 1000);
        break;
    case FLAG_ROUND_TRIP:
        options->round_trip_ms = parse_real(flag, 0.1, 300);
        break;
    case FLAG_SECONDS:
        options->seconds = parse_real(flag, 0.01, MAX_SECONDS);
        break;
    default:
        options->warmup_seconds = parse_real(flag, 0, MAX_SECONDS);
    }
}

static void take_switch(struct options *options, enum flag_id id)
{
    if (id == FLAG_SWEEP) {
        options->sizes = (struct list){{8, 64, 256, 1024, 4096, 16384, 65536}, 7};
    }
    options->wan |= id == FLAG_WAN;
    options->background_writes |= id == FLAG_BACKGROUND_WRITES;
    options->floor |= id == FLAG_FLOOR;
    options->json |= id == FLAG_JSON;
    options->verbose |= id == FLAG_VERBOSE;
    options->inject_loss |= id == FLAG_INJECT_LOSS;
    options->inject_stale |= id == FLAG_INJECT_STALE;
}

static enum flag_id find_flag(const struct options *options, const char *word)
{
    for (enum flag_id id = 0; id < FLAG_COUNT && strncmp(word, "--", 2) == 0; id++) {
        if (strcmp(word + 2, flags[id].name) != 0) {
            continue;
        }
        if ((flags[id].commands >> options->command & 1) == 0) {
            refuse("%s does not apply to %s", word, command_names[options->command]);
        }
        return id;
    }
    refuse("unknown flag '%s'", word);
}

/* Notes a flag that all hosts must share. Paths are each host's own, and --peers is noted once it
 * is in order. */
static void note_flag(struct options *options, enum flag_id id, const char *value)
{
    if ((OWN_FLAGS >> id & 1) != 0 || id == FLAG_PEERS) {
        return;
    }
    if (id == FLAG_DATA) {
        value = "DIR";
    } else if (id == FLAG_SET && strncasecmp(value, "secret", strlen("secret")) == 0) {
        value = "secret-file=FILE";
    }
    roster_add_term(options, "--%s%s%s", flags[id].name, value[0] != '\0' ? " " : "", value);
}

/* Takes "--name", "--name=value" or "--name value", and returns the word after it. */
static char **take_flag(struct options *options, char **words)
{
    char *value = *words++;
    const char *word = strsep(&value, "=");
    enum flag_id id = find_flag(options, word);
    if (id >= FLAG_WAN) {
        if (value != NULL) {
            refuse("%s takes no value", word);
        }
        note_flag(options, id, "");
        take_switch(options, id);
        return words;
    }
    if (value == NULL) {
        value = *words++;
    }
    if (value == NULL || value[0] == '\0') {
        refuse("%s needs a value", word);
    }
    note_flag(options, id, value);
    if (id < FLAG_SIZE) {
        take_cluster_flag(options, id, (struct flag){flags[id].name, value});
    } else {
        take_load_flag(options, id, (struct flag){flags[id].name, value});
    }
    return words;
}

/* ---- The whole ---- */

static bool has_word(char **words, const char *word)
{
    size_t size = strlen(word);
    for (; *words != NULL; words++) {
        if (strncmp(*words, word, size) == 0 && ((*words)[size] == '\0' || (*words)[size] == '=')) {
            return true;
        }
    }
    return false;
}

static void set_defaults(struct options *options, enum command command, char **words)
{
    bool wan = has_word(words, "--wan");
    static const uint32_t windows[COMMAND_COUNT] = {
        [LATENCY] = 1, [THROUGHPUT] = 256, [READS] = 1,
        [YCSB] = 50,   [OPEN_LOOP] = 4096, [FAILOVER] = 1};
    *options = (struct options){.command = command,
                                .config = RINGSTAR_CONFIG_INIT,
                                .protocol = "raft-star",
                                .reads = "index",
                                .host = "127.0.0.1",
                                .replicas = wan ? SITE_COUNT : 3,
                                .leader = 1,
                                .sizes = {{64}, 1},
                                .rates = {{0}, 1},
                                .window = windows[command],
                                .records = 1000,
                                .beside_window = 2,
                                .rounds = 5,
                                .seconds = wan ? 5 : 1,
                                .warmup_seconds = -1,
                                .wait_seconds = 60};
    options->transport = wan ? "tcp" : has_word(words, "--peers") ? "verbs" : "shm";
    ringstar_config_set(&options->config, "transport", options->transport);
    roster_add_term(options, "%s", command_names[command]);
    if (wan) {
        sites_configure(&options->config);
    }
    if (command == READS) {
        options->load = LOAD_FOLLOWER;
        options->read_percent = 100;
    } else if (command == YCSB) {
        options->load = LOAD_ALL;
        options->read_percent = 90;
        options->keys = has_word(words, "--mix") ? KEYS_UNIFORM : KEYS_OWN;
        options->conflict_percent = has_word(words, "--mix") || has_word(words, "--keys") ? 0 : 5;
        options->records = 100000;
    } else if (command == OPEN_LOOP) {
        options->rates = (struct list){{1000, 10000, 100000}, 3};
    }
}

static void check_sizes(const struct options *options)
{
    bool needs_stamp = options->command == FAILOVER || options->read_percent > 0;
    for (size_t i = 0; i < options->sizes.count; i++) {
        if (needs_stamp && options->sizes.values[i] < sizeof(uint64_t)) {
            refuse("to check reads or a failover, --size must be at least 8");
        }
    }
    if (options->command == FAILOVER && options->sizes.count > 1) {
        refuse("failover takes one --size");
    }
}

static void check_combination(const struct options *options)
{
    if (options->leader > options->replicas) {
        refuse("--leader %" PRIu32 " is not among %" PRIu32 " replicas", options->leader,
               options->replicas);
    }
    if (options->command == FAILOVER && options->clients > 1) {
        refuse("failover has one writer: use --clients 1");
    }
    if (options->command == FAILOVER && options->load == LOAD_ALL) {
        refuse("failover has one writer: use --load leader or --load follower");
    }
    if (options->command == FAILOVER && options->load == LOAD_FOLLOWER && options->kills_follower) {
        refuse("failover would kill its writer: use --load leader, or --kill leader");
    }
    if (options->command == FAILOVER && options->replicas < 3) {
        refuse("failover needs at least 3 replicas, so that a majority survives");
    }
    if (options->load == LOAD_FOLLOWER && options->replicas < 2 && options->clients == 0) {
        refuse("one replica has no follower: raise --replicas, or use --load leader");
    }
    if (options->background_writes && options->load != LOAD_FOLLOWER) {
        refuse("--background-writes needs the leader to itself: use --load follower");
    }
    if (options->beside_sleep_us != 0 && options->beside_size == 0) {
        refuse("--beside-sleep needs a second stream: add --beside 64");
    }
    if (options->inject_stale && options->read_percent == 0) {
        refuse("--inject-stale needs a run with reads");
    }
    if (options->round_trip_ms != 0 && !options->wan) {
        refuse("--round-trip needs --wan");
    }
    if (options->wan &&
        (options->config.transport != RINGSTAR_TRANSPORT_TCP || options->replicas > SITE_COUNT)) {
        refuse("--wan runs at most %d replicas, on --transport tcp", SITE_COUNT);
    }
}

void options_parse(struct options *options, int argc, char **argv)
{
    if (argc < 2) {
        fputs(options_usage, stderr);
        exit(2);
    }
    if (has_word(argv, "--help") || has_word(argv, "-h") || strcmp(argv[1], "help") == 0) {
        fputs(options_usage, stdout);
        exit(0);
    }
    if (has_word(argv, "--version")) {
        printf("ringstar-bench %s\n", ringstar_version());
        exit(0);
    }
    size_t command = parse_choice("the command", argv[1], command_names, COMMAND_COUNT);
    set_defaults(options, (enum command)command, argv);
    for (char **words = argv + 2; *words != NULL;) {
        words = take_flag(options, words);
    }
    const char *wrong = roster_settle(options, has_word(argv, "--replicas"));
    if (wrong != NULL) {
        refuse("%s", wrong);
    }
    if (options->clients != 0 && (has_word(argv, "--load") || options->id != 0 || options->wan)) {
        refuse("--clients run on this machine and choose their replicas: leave out --load, --peers "
               "and --wan");
    }
    check_sizes(options);
    check_combination(options);
    if (options->warmup_seconds < 0) {
        options->warmup_seconds = options->seconds / 5;
    }
    if (options->config.transport == RINGSTAR_TRANSPORT_VERBS && options->id == 0) {
        options->host = getenv("RINGSTAR_ADDR");
        if (options->host == NULL || options->host[0] == '\0') {
            refuse("--transport verbs needs the IP address of an RDMA device in $RINGSTAR_ADDR. "
                   "Without a device, run under soft-roce/run, or use --transport shm or tcp");
        }
    }
}

uint32_t options_follower(const struct options *options)
{
    return options->leader % options->replicas + 1;
}

bool options_loads(const struct options *options, uint32_t id)
{
    if (options->clients != 0) {
        return id > options->replicas;
    }
    return options->load == LOAD_ALL ||
           id == (options->load == LOAD_LEADER ? options->leader : options_follower(options));
}
