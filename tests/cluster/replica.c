/* The process that the cluster tests drive: one replica, or with the setting "client" one client,
 * through the public API alone.
 *
 *     test-replica SERIAL HISTORY-FILE [SETTING VALUE]...
 *     test-replica --print HISTORY-FILE...
 *
 * It answers its start, and then each line of input, with one JSON object. At the end of its input
 * it closes the node, with whatever is in flight. */
#include "tests/cluster/load.h"
#include "tests/cluster/store.h"

#include <err.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define MAX_WORDS 11
#define PRINT_FIELD(from, name) print_number(#name, (uint64_t)(from).name)

static ringstar_node *node;

static void print_number(const char *name, uint64_t value)
{
    printf("\"%s\":%" PRIu64 ",", name, value);
}

static void print_text(const char *name, const char *text)
{
    printf("\"%s\":\"", name);
    for (; *text; text++) {
        printf(*text < ' ' || strchr("\"\\", *text) ? "\\u%04x" : "%c", (unsigned char)*text);
    }
    printf("\",");
}

static void end_answer(ringstar_code code)
{
    print_text("message", code == RINGSTAR_OK ? "" : ringstar_error());
    printf("\"code\":%d}\n", code);
    (void)fflush(stdout);
}

static void print_members(void)
{
    ringstar_member member = {.size = sizeof member};
    printf("\"members\":[");
    for (uint32_t nth = 0; ringstar_get_member(node, nth, &member) == RINGSTAR_OK; nth++) {
        printf("%s{", nth > 0 ? "," : "");
        PRINT_FIELD(member, voter);
        PRINT_FIELD(member, connected);
        PRINT_FIELD(member, id);
        printf("\"lane\":%" PRId32 "}", member.lane);
    }
    printf("],");
}

static ringstar_code print_status(void)
{
    ringstar_status status = {.size = sizeof status};
    ringstar_code code = ringstar_get_status(node, &status);
    print_text("problem", status.problem);
    PRINT_FIELD(status, leader);
    PRINT_FIELD(status, role);
    PRINT_FIELD(status, lanes_led);
    PRINT_FIELD(status, holds_lease);
    PRINT_FIELD(status, term);
    PRINT_FIELD(status, last_index);
    PRINT_FIELD(status, commit_index);
    PRINT_FIELD(status, applied_index);
    PRINT_FIELD(status, reads_by_lease);
    PRINT_FIELD(status, reads_by_index);
    PRINT_FIELD(status, reads_by_log);
    PRINT_FIELD(status, reads_routed);
    PRINT_FIELD(status, commits_by_delivery);
    PRINT_FIELD(status, elections);
    PRINT_FIELD(status, snapshots_sent);
    PRINT_FIELD(status, snapshots_installed);
    PRINT_FIELD(status, checkpoints);
    PRINT_FIELD(status, log_syncs);
    PRINT_FIELD(status, messages_sent);
    PRINT_FIELD(status, bytes_sent);
    PRINT_FIELD(status, bytes_received);
    PRINT_FIELD(status, ring_writes);
    PRINT_FIELD(status, two_sided_sends);
    PRINT_FIELD(status, connections);
    PRINT_FIELD(status, clients);
    PRINT_FIELD(load_counts, loading);
    PRINT_FIELD(load_counts, ok);
    PRINT_FIELD(load_counts, failed);
    PRINT_FIELD(load_counts, begun);
    PRINT_FIELD(store_probes, snapshots);
    PRINT_FIELD(store_probes, restores);
    PRINT_FIELD(store_probes, replayed);
    PRINT_FIELD(store_probes, out_of_order);
    print_members();
    return code;
}

static ringstar_code run_once(rs_op_kind kind, uint64_t key, uint64_t timeout_ns)
{
    rs_op op;
    ringstar_code code = load_once(kind, key, timeout_ns, &op);
    PRINT_FIELD(op, written);
    PRINT_FIELD(op, observed);
    PRINT_FIELD(op, invoked);
    PRINT_FIELD(op, returned);
    return code;
}

static ringstar_code summarize(uint64_t timeout_ns)
{
    const struct store_request request = {.verb = STORE_SUMMARY};
    struct store_summary summary = {0};
    size_t size = sizeof summary;
    ringstar_code code =
        ringstar_read_wait(node, &request, sizeof request, timeout_ns, &summary, &size);
    PRINT_FIELD(summary, digest);
    PRINT_FIELD(summary, swaps);
    PRINT_FIELD(summary, ballast_mib);
    return code;
}

static ringstar_code grow(uint64_t timeout_ns)
{
    const struct store_request request = {.verb = STORE_GROW};
    return ringstar_propose_wait(node, &request, sizeof request, timeout_ns, NULL, NULL);
}

static ringstar_code read_page(uint64_t timeout_ns)
{
    const struct store_request request = {.verb = STORE_PAGE};
    size_t bytes = 0;
    ringstar_code code =
        ringstar_read_wait(node, &request, sizeof request, timeout_ns, NULL, &bytes);
    print_number("bytes", bytes);
    return code;
}

/* Requests to the cluster have the form VERB TIMEOUT-MS [NUMBER [ADDRESS]]. */
static ringstar_code request(const char *verb, uint64_t timeout_ns, uint32_t n, const char *address)
{
    if (strcmp(verb, "read") == 0) {
        return run_once(RS_OP_READ, n, timeout_ns);
    }
    if (strcmp(verb, "swap") == 0) {
        return run_once(RS_OP_SWAP, n, timeout_ns);
    }
    if (strcmp(verb, "summary") == 0) {
        return summarize(timeout_ns);
    }
    if (strcmp(verb, "grow") == 0) {
        return grow(timeout_ns);
    }
    if (strcmp(verb, "page") == 0) {
        return read_page(timeout_ns);
    }
    if (strcmp(verb, "add") == 0) {
        return ringstar_add(node, n, address, timeout_ns, NULL, NULL);
    }
    if (strcmp(verb, "promote") == 0) {
        return ringstar_promote(node, n, timeout_ns, NULL, NULL);
    }
    if (strcmp(verb, "remove") == 0) {
        return ringstar_remove(node, n, timeout_ns, NULL, NULL);
    }
    if (strcmp(verb, "transfer") == 0) {
        return ringstar_transfer(node, n, timeout_ns, NULL, NULL);
    }
    if (strcmp(verb, "recover") == 0) {
        return ringstar_force_recovery(node, timeout_ns, NULL, NULL);
    }
    errx(2, "no such command: %s", verb);
}

static bool set_probe(const char *name, const char *value)
{
    unsigned number = (unsigned)strtoul(value, NULL, 10);
    if (strcmp(name, "die-in-restore") == 0) {
        store_probes.die_in_restore = number;
    } else if (strcmp(name, "key-shift") == 0) {
        store_probes.key_shift = number;
    } else if (strcmp(name, "restore-ms-per-mib") == 0) {
        store_probes.restore_ms_per_mib = number;
    } else {
        return false;
    }
    return true;
}

static ringstar_code obey(char *line)
{
    const char *words[MAX_WORDS];
    uint64_t n[MAX_WORDS];
    for (size_t i = 0; i < MAX_WORDS; i++) {
        words[i] = line ? strsep(&line, " \n") : "";
        n[i] = strtoull(words[i], NULL, 10);
    }
    if (strcmp(words[0], "status") == 0) {
        return print_status();
    }
    if (strcmp(words[0], "load") == 0) {
        if (!load_start(
                &(struct load_plan){n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10]})) {
            errx(2, "cannot start that load");
        }
    } else if (strcmp(words[0], "stop") == 0) {
        load_stop();
    } else if (!set_probe(words[0], words[1])) {
        return request(words[0], n[1] * RINGSTAR_MS, (uint32_t)n[2], words[3]);
    }
    return RINGSTAR_OK;
}

/* Input comes before polling, so that after a pause a read meets a node that has heard nothing. */
static void poll_until_input(void)
{
    struct pollfd fds[] = {{STDIN_FILENO, POLLIN, 0}, {ringstar_fd(node), POLLIN, 0}};
    while (fds[0].revents == 0) {
        uint64_t ns = ringstar_poll(node);
        struct timespec wait = {(time_t)(ns / RINGSTAR_SECOND), (long)(ns % RINGSTAR_SECOND)};
        ppoll(fds, 2, &wait, NULL);
    }
}

static void serve(bool caller_polls)
{
    char line[512];
    for (;;) {
        if (caller_polls) {
            poll_until_input();
        }
        if (!fgets(line, sizeof line, stdin)) {
            return;
        }
        printf("{");
        end_answer(obey(line));
    }
}

static void log_line(void *arg, ringstar_log_level level, const char *message)
{
    struct timespec now;
    (void)arg;
    clock_gettime(CLOCK_MONOTONIC, &now);
    (void)fprintf(stderr, "%lld.%06ld %c %s\n", (long long)now.tv_sec, now.tv_nsec / 1000,
                  "EWI"[level], message);
}

static ringstar_code open_node(ringstar_config *config, char **settings)
{
    bool is_client = false;
    for (; settings[0] && settings[1]; settings += 2) {
        if (strcmp(settings[0], "client") == 0) {
            is_client = true;
        } else if (!set_probe(settings[0], settings[1]) &&
                   ringstar_config_set(config, settings[0], settings[1]) != RINGSTAR_OK) {
            return RINGSTAR_INVALID;
        }
    }
    config->log = log_line;
    ringstar_code code =
        (is_client ? ringstar_connect : ringstar_open)(config, &store_machine, &node);
    store_probes.opened = true;
    return code;
}

static int print_histories(char **paths)
{
    for (; *paths; paths++) {
        if (!record_print(*paths)) {
            err(2, "%s", *paths);
        }
    }
    return 0;
}

int main(int argc, char **argv)
{
    if (argc < 3) {
        errx(2, "usage: test-replica SERIAL HISTORY-FILE [SETTING VALUE]...");
    }
    if (strcmp(argv[1], "--print") == 0) {
        return print_histories(argv + 2);
    }
    if (!record_create(argv[2])) {
        err(2, "%s", argv[2]);
    }
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    ringstar_code code = open_node(&config, argv + 3);
    printf("{");
    end_answer(code);
    if (code != RINGSTAR_OK) {
        return 1;
    }
    load_init(node, strtoull(argv[1], NULL, 10));
    serve(config.caller_polls);
    load_stop();
    ringstar_close(node);
    if (load_counts.begun != load_counts.ok + load_counts.failed) {
        errx(3, "broken promise: every request ends exactly once");
    }
    return 0;
}
