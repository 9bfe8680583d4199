/* ringstar-model: one simulated throughput figure, the same for the same arguments. */
#include "bench/processes.h"
#include "bench/sites.h"
#include "tests/sim/model/model.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum setting {
    LEADER,
    RACK_NS,
    CLIENTS,
    WINDOW,
    ZIPF,
    SIZE,
    READ_SHARE,
    CONFLICT,
    SECONDS,
    MBIT,
    MESSAGE_NS,
    REQUEST_NS,
    ENTRY_NS,
    BYTE_NS,
    SETTING_COUNT
};

static struct {
    const char *flag;
    double value;
    double least;
    double most;
    const char *meaning;
} settings[SETTING_COUNT] = {
    [LEADER] = {"--leader", 1, 1, SITE_COUNT, "the leader's site"},
    [RACK_NS] = {"--rack-ns", 0, 0, 1e6, "one way in a rack with a gateway; 0 for distant sites"},
    [CLIENTS] = {"--clients", 50, 1, 1000000, "closed-loop clients at each site, or the gateway"},
    [WINDOW] = {"--window", 256, 1, 65536, "the gateway's reads in flight, and commands"},
    [ZIPF] = {"--zipf", 0, 0, 1, "1 for Zipf keys at the gateway"},
    [SIZE] = {"--size", 8, 8, 65536, "bytes of a command"},
    [READ_SHARE] = {"--read-share", 0, 0, 100, "reads, in percent"},
    [CONFLICT] = {"--conflict", 0, 0, 100, "requests for the popular record, in percent"},
    [SECONDS] = {"--seconds", 3, 0.01, 600, "virtual time measured"},
    [MBIT] = {"--mbit", 750, 1, 1e6, "bandwidth out of each host"},
    [MESSAGE_NS] = {"--message-ns", 0, 0, 1e8, "CPU time for a write to a peer"},
    [REQUEST_NS] = {"--request-ns", 0, 0, 1e8, "CPU time for a request"},
    [ENTRY_NS] = {"--entry-ns", 0, 0, 1e8, "CPU time for a log entry"},
    [BYTE_NS] = {"--byte-ns", 0, 0, 1e4, "CPU time for a byte sent or received"},
};

static _Noreturn void usage(FILE *to, int status)
{
    fputs("usage: ringstar-model [--protocol P] [--reads R] [FLAG NUMBER]...\n\n", to);
    for (size_t i = 0; i < SETTING_COUNT; i++) {
        fprintf(to, "  %-13s %s (%g)\n", settings[i].flag, settings[i].meaning, settings[i].value);
    }
    exit(status);
}

static void take_flag(ringstar_config *config, const char *flag, const char *text)
{
    if (strcmp(flag, "--protocol") == 0 || strcmp(flag, "--reads") == 0) {
        if (ringstar_config_set(config, flag + 2, text) != RINGSTAR_OK) {
            die("%s", ringstar_error());
        }
        return;
    }
    for (size_t i = 0; i < SETTING_COUNT; i++) {
        if (strcmp(flag, settings[i].flag) == 0) {
            char *end = NULL;
            double value = strtod(text, &end);
            if (end == text || *end != '\0' ||
                !(value >= settings[i].least && value <= settings[i].most)) {
                die("%s takes a number from %g to %g, not '%s'", flag, settings[i].least,
                    settings[i].most, text);
            }
            settings[i].value = value;
            return;
        }
    }
    usage(stderr, 2);
}

int main(int argc, char **argv)
{
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    if (argc == 2 && strcmp(argv[1], "--help") == 0) {
        usage(stdout, 0);
    }
    if (argc % 2 == 0) {
        usage(stderr, 2);
    }
    for (int i = 1; i < argc; i += 2) {
        take_flag(&config, argv[i], argv[i + 1]);
    }
    struct model_options options = {.config = config,
                                    .leader = (uint32_t)settings[LEADER].value,
                                    .clients = (uint32_t)settings[CLIENTS].value,
                                    .rack_ns = (uint64_t)settings[RACK_NS].value,
                                    .client_window = (uint32_t)settings[WINDOW].value,
                                    .zipf = settings[ZIPF].value != 0,
                                    .size = (size_t)settings[SIZE].value,
                                    .read_percent = settings[READ_SHARE].value,
                                    .conflict_percent = settings[CONFLICT].value,
                                    .seconds = settings[SECONDS].value,
                                    .bits_per_s = settings[MBIT].value * 1e6,
                                    .costs = {settings[MESSAGE_NS].value,
                                              settings[REQUEST_NS].value, settings[ENTRY_NS].value,
                                              settings[BYTE_NS].value}};
    struct model_result result = model_run(&options);
    printf("{\"simulated\": true, \"ops_per_s\": %.1f, \"busiest_cpu\": %.3f, "
           "\"busiest_link\": %.3f, \"leader_reads\": %.4f, \"verified\": %s}\n",
           result.ops_per_s, result.busiest_cpu, result.busiest_link, result.leader_reads,
           result.problem == NULL ? "true" : "false");
    if (result.problem != NULL) {
        die("not verified: %s", result.problem);
    }
    return 0;
}
