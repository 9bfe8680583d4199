/* The command line of ringstar-sim. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "tests/sim/sim.h"

static const char USAGE[] =
    "usage: ringstar-sim --seeds FIRST..LAST [OPTION...]\n"
    "       ringstar-sim --scenario FILE [OPTION...]\n"
    "Runs replicas under faults in virtual time. Exits 0 only if all checks hold.\n"
    "\n"
    "  --protocol P     raft-star (default), mencius, parallel-raft, parallel-raft-se, raft\n"
    "                   or paxos\n"
    "  --reads R        index (default), quorum-lease, leader-lease, flair or log\n"
    "  --commit C       ack, or delivery, which keeps seeds in memory; without it each seed picks\n"
    "  --replicas N     1 to 9; without it each seed picks 1 to 7\n"
    "  --clients        give every seed remote clients, and not only each third\n"
    "  --windows        give the replicas windows that differ and change, and at times low-memory\n"
    "  --trace          print every event; a seed always gives the same trace\n"
    "  --history FILE   write the last run's client history as JSON Lines\n"
    "  --drift PERCENT  let clocks run this much fast or slow, whatever the lease margin\n"
    "  --require A,B    fail unless these rare paths were reached\n"
    "  --elections      compare the protocols' elections instead, one for each seed\n"
    "  --modes          only list the flags of every protocol and read mode that go together\n";

struct arguments {
    struct sim_options options;
    uint64_t last_seed;
    bool has_seeds;
    bool elections;
    const char *scenario;
    char *required;
};

static const char *const commit_names[] = {"auto", "ack", "delivery"};

/* How to repeat the run in progress, ready for a handler that may only write it. */
static char replay[512];

static void on_abort(int number)
{
    (void)number;
    _exit(write(STDOUT_FILENO, replay, strlen(replay)) < 0 ? 3 : 1);
}

__attribute__((noreturn)) static void refuse(const char *flag, const char *value,
                                             const char *wanted)
{
    (void)fprintf(stderr, "ringstar-sim: bad %s '%s': use %s\n", flag, value, wanted);
    exit(2);
}

static uint64_t parse_number(const char *flag, const char *text, uint64_t low, uint64_t high,
                             const char *wanted)
{
    char *end = NULL;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    if (text[0] < '0' || text[0] > '9' || errno != 0 || *end != 0 || number < low ||
        number > high) {
        refuse(flag, text, wanted);
    }
    return number;
}

static void parse_seeds(struct arguments *arguments, char *text)
{
    const char *wanted = "FIRST..LAST or one seed, below 4294967296";
    char *dots = strstr(text, "..");
    if (dots != NULL) {
        *dots = 0;
    }
    arguments->options.seed = parse_number("--seeds", text, 0, UINT32_MAX, wanted);
    arguments->last_seed = parse_number("--seeds", dots ? dots + 2 : text, arguments->options.seed,
                                        UINT32_MAX, wanted);
    arguments->has_seeds = true;
}

static unsigned parse_choice(const char *flag, const char *const *names, size_t count,
                             const char *wanted)
{
    int choice = sim_find_name(names, count, optarg);
    if (choice < 0) {
        refuse(flag, optarg, wanted);
    }
    return (unsigned)choice;
}

static bool is_allowed(unsigned protocol, unsigned reads, ringstar_commit commit)
{
    ringstar_config config = {.id = 1, .protocol = protocol, .reads = reads, .commit = commit};
    struct rs_settings settings;
    rs_settings_from_config(&settings, &config);
    return rs_tables_check(&settings) == NULL;
}

__attribute__((noreturn)) static void list_modes(void)
{
    for (unsigned protocol = 0; rs_protocol_name(protocol) != NULL; protocol++) {
        for (unsigned reads = 0; rs_reads_name(reads) != NULL; reads++) {
            for (unsigned commit = RINGSTAR_COMMIT_ACK; commit < 3; commit++) {
                if (is_allowed(protocol, reads, commit)) {
                    printf("--protocol %s --reads %s --commit %s\n", rs_protocol_name(protocol),
                           rs_reads_name(reads), commit_names[commit]);
                }
            }
        }
    }
    exit(0);
}

static void parse_flag(struct arguments *arguments, int flag)
{
    struct sim_options *options = &arguments->options;
    switch (flag) {
    case 's':
        parse_seeds(arguments, optarg);
        break;
    case 'c':
        arguments->scenario = optarg;
        break;
    case 'p':
        options->protocol =
            parse_choice("--protocol", sim_protocol_names, SIM_PROTOCOLS,
                         "raft-star, mencius, parallel-raft, parallel-raft-se, raft or paxos");
        break;
    case 'r':
        options->reads = parse_choice("--reads", sim_reads_names, SIM_READS,
                                      "index, quorum-lease, leader-lease, flair or log");
        break;
    case 'k':
        options->commit = parse_choice("--commit", commit_names, 3, "ack or delivery");
        break;
    case 'n':
        options->replicas = (uint32_t)parse_number("--replicas", optarg, 1, 9, "1 to 9");
        break;
    case 'd':
        options->drift_percent = (uint32_t)parse_number("--drift", optarg, 1, 90, "1 to 90");
        break;
    case 'l':
        options->clients = true;
        break;
    case 'w':
        options->windows = true;
        break;
    case 't':
        options->trace = true;
        break;
    case 'o':
        options->history_path = optarg;
        break;
    case 'q':
        arguments->required = optarg;
        break;
    case 'm':
        list_modes();
    case 'e':
        arguments->elections = true;
        break;
    default:
        (void)fputs(USAGE, flag == 'h' ? stdout : stderr);
        exit(flag == 'h' ? 0 : 2);
    }
}

static struct arguments parse_arguments(int argc, char **argv)
{
    static const struct option flags[] = {
        {"seeds", required_argument, NULL, 's'},    {"scenario", required_argument, NULL, 'c'},
        {"protocol", required_argument, NULL, 'p'}, {"reads", required_argument, NULL, 'r'},
        {"replicas", required_argument, NULL, 'n'}, {"drift", required_argument, NULL, 'd'},
        {"history", required_argument, NULL, 'o'},  {"require", required_argument, NULL, 'q'},
        {"trace", no_argument, NULL, 't'},          {"elections", no_argument, NULL, 'e'},
        {"commit", required_argument, NULL, 'k'},   {"modes", no_argument, NULL, 'm'},
        {"help", no_argument, NULL, 'h'},           {"clients", no_argument, NULL, 'l'},
        {"windows", no_argument, NULL, 'w'},        {0},
    };
    struct arguments arguments = {0};
    for (int flag; (flag = getopt_long(argc, argv, "", flags, NULL)) != -1;) {
        parse_flag(&arguments, flag);
    }
    if (optind != argc || arguments.has_seeds == (arguments.scenario != NULL)) {
        parse_flag(&arguments, '?');
    }
    if (!is_allowed(arguments.options.protocol, arguments.options.reads,
                    arguments.options.commit)) {
        refuse("--reads", rs_reads_name(arguments.options.reads),
               "one that --modes lists with the protocol and commit");
    }
    if (arguments.elections && arguments.options.replicas != 0 && arguments.options.replicas < 3) {
        refuse("--replicas", "below 3", "3 to 9 with --elections");
    }
    return arguments;
}

static void prepare_replay(const struct sim_options *options)
{
    int length = snprintf(replay, sizeof replay,
                          "seed %" PRIu64 " failed; to replay it: ringstar-sim --seeds %" PRIu64
                          " --protocol %s --reads %s",
                          options->seed, options->seed, sim_protocol_names[options->protocol],
                          sim_reads_names[options->reads]);
    if (options->commit != RINGSTAR_COMMIT_AUTO) {
        length += sprintf(replay + length, " --commit %s", commit_names[options->commit]);
    }
    if (options->replicas != 0) {
        length += sprintf(replay + length, " --replicas %u", options->replicas);
    }
    if (options->drift_percent != 0) {
        length += sprintf(replay + length, " --drift %u", options->drift_percent);
    }
    (void)sprintf(replay + length, "%s%s --trace\n", options->clients ? " --clients" : "",
                  options->windows ? " --windows" : "");
}

static double cpu_seconds(void)
{
    return (double)clock() / CLOCKS_PER_SEC;
}

static void run_seeds(const struct arguments *arguments, uint64_t *tallies)
{
    struct sim_options options = arguments->options;
    uint64_t count = arguments->last_seed - options.seed + 1;
    for (; options.seed <= arguments->last_seed; options.seed++) {
        prepare_replay(&options);
        sim_run_seed(&options, tallies);
        if (isatty(STDERR_FILENO) && options.seed % 500 == 0) {
            (void)fprintf(stderr, "seed %" PRIu64 "\r", options.seed);
        }
    }
    if (options.trace) {
        return;
    }
    for (uint32_t i = 0; i < SIM_TALLIES; i++) {
        bool ends_line = i % 2 == 1 || i + 1 == SIM_TALLIES;
        printf("  %-26s%10" PRIu64 "%s", sim_tally_names[i], tallies[i], ends_line ? "\n" : "");
    }
    printf("%s, %s: %" PRIu64 " seeds passed, %.0f a CPU second\n",
           sim_protocol_names[options.protocol], sim_reads_names[options.reads], count,
           (double)count / cpu_seconds());
}

static bool reached_all(char *required, const uint64_t *tallies)
{
    bool reached = true;
    for (const char *name; (name = strsep(&required, ",")) != NULL;) {
        int tally = sim_find_name(sim_tally_names, SIM_TALLIES, name);
        if (tally < 0) {
            refuse("--require", name, "the names that a run prints");
        }
        if (tallies[tally] == 0) {
            printf("FAILED: %s was never reached\n", name);
            reached = false;
        }
    }
    return reached;
}

int main(int argc, char **argv)
{
    struct arguments arguments = parse_arguments(argc, argv);
    uint64_t tallies[SIM_TALLIES] = {0};
    /* Every run allocates the same few megabytes: keep them instead of mapping them again. */
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    (void)signal(SIGABRT, on_abort);
    (void)signal(SIGSEGV, on_abort);
    if (arguments.elections) {
        uint32_t replicas = arguments.options.replicas;
        sim_compare_elections(arguments.options.seed, arguments.last_seed, replicas ? replicas : 5);
    } else if (arguments.scenario != NULL) {
        (void)snprintf(replay, sizeof replay, "scenario %s failed\n", arguments.scenario);
        sim_run_scenario(&arguments.options, arguments.scenario, tallies);
    } else {
        run_seeds(&arguments, tallies);
    }
    return reached_all(arguments.required, tallies) ? 0 : 1;
}
