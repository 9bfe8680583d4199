/* `ringstar dev`: three replicas on this machine, as children of one process. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"

#define REPLICAS 3
#define PEER_PORT_OFFSET 100
#define START_MS 60000

static const char help[] =
    "Usage: ringstar dev [FLAGS]\n\n"
    "Runs three replicas on this machine until Ctrl-C. Kill one to watch a failover: it is\n"
    "started again a few seconds later.\n\n"
    "  --port P                  serve clients on P, P+1 and P+2 of 127.0.0.1 (7379)\n"
    "  --transport T             shm (default), tcp, or verbs at $RINGSTAR_ADDR;\n"
    "                            peers use the ports from P+100\n"
    "  --data DIR                keep the state in DIR/1, DIR/2 and DIR/3, not in memory\n\n"
    "Other flags go to every `ringstar serve`, such as --protocol mencius.\n";

typedef struct cluster {
    ld_flags flags;
    int port;
    const char *transport;
    const char *host; /* of the peers */
    const char *data;
    sigset_t signals;
    pid_t pids[REPLICAS];
    uint64_t restart_at_ms[REPLICAS];
} cluster;

typedef struct arguments {
    char *at[LD_MAX_FLAGS + 16];
    size_t count;
} arguments;

LD_PRINTF(2, 3) static void add(arguments *list, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    if (vasprintf(&list->at[list->count++], format, values) < 0) {
        ld_fatal("out of memory");
    }
    va_end(values);
}

static _Noreturn void become_replica(const cluster *c, int index)
{
    arguments list = {0};
    int first = c->port + PEER_PORT_OFFSET;
    add(&list, "ringstar");
    add(&list, "serve");
    add(&list, "--id=%d", index + 1);
    add(&list, "--listen=127.0.0.1:%d", c->port + index);
    add(&list, "--peers=1=%s:%d,2=%s:%d,3=%s:%d", c->host, first, c->host, first + 1, c->host,
        first + 2);
    add(&list, "--transport=%s", c->transport);
    if (c->data) {
        add(&list, "--data=%s/%d", c->data, index + 1);
    } else {
        add(&list, "--memory");
    }
    for (const ld_flag *flag = c->flags.at; flag < c->flags.at + c->flags.count; flag++) {
        if (!flag->taken) {
            add(&list, "--%s=%s", flag->name, flag->value);
        }
    }
    /* Its own group keeps Ctrl-C from it, so that the replicas stop when this process says. */
    setpgid(0, 0);
    (void)signal(SIGTTOU, SIG_IGN);
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    char program[4096] = "";
    if (readlink("/proc/self/exe", program, sizeof program - 1) > 0) {
        execv(program, list.at); /* under its own name, for ps */
    }
    execv("/proc/self/exe", list.at);
    ld_fatal("cannot start a replica: %s", strerror(errno));
}

static void start(cluster *c, int index)
{
    c->pids[index] = fork();
    if (c->pids[index] < 0) {
        ld_fatal("fork: %s", strerror(errno));
    }
    if (c->pids[index] == 0) {
        become_replica(c, index);
    }
    printf("Replica %d: 127.0.0.1:%d, pid %d\n", index + 1, c->port + index, c->pids[index]);
}

/* Starts again a replica that was stopped. Returns false if one failed by itself. */
static bool tend(cluster *c)
{
    for (int i = 0; i < REPLICAS; i++) {
        int status = 0;
        if (!c->pids[i] && ld_now_ms() >= c->restart_at_ms[i]) {
            start(c, i);
        }
        if (!c->pids[i] || waitpid(c->pids[i], &status, WNOHANG) <= 0) {
            continue;
        }
        c->pids[i] = 0;
        if (WIFEXITED(status) && WEXITSTATUS(status) != 0) {
            return ld_complain("replica %d failed", i + 1);
        }
        c->restart_at_ms[i] = ld_now_ms() + 3000;
        printf("Replica %d stopped, and starts again in 3 s.\n", i + 1);
    }
    return true;
}

static bool is_serving(const cluster *c, int index)
{
    char server[32];
    (void)snprintf(server, sizeof server, "%d", c->port + index);
    ld_flags flags = {.at = {{"server", server, false}}, .count = 1};
    for (size_t i = 0; i < c->flags.count && flags.count < 3; i++) {
        if (strcmp(c->flags.at[i].name, "password-file") == 0) {
            flags.at[flags.count++] = c->flags.at[i];
        } else if (strcmp(c->flags.at[i].name, "tls-cert-file") == 0) {
            flags.at[flags.count++] = (ld_flag){"tls-ca-file", c->flags.at[i].value, false};
        }
    }
    ld_remote remote;
    ld_value reply;
    ld_remote_init(&remote, &flags);
    bool serving =
        ld_remote_call(&remote, (const char *[]){"EXISTS", "", NULL}, ld_now_ms() + 1000, &reply) &&
        reply.type == ':';
    ld_remote_free(&remote);
    return serving;
}

static bool supervise(cluster *c)
{
    uint64_t deadline_ms = ld_now_ms() + START_MS;
    int serving = 0;
    while (tend(c)) {
        struct timespec pause = {.tv_nsec = serving < REPLICAS ? 20000000 : 200000000};
        if (sigtimedwait(&c->signals, NULL, &pause) > 0) {
            return true;
        }
        if (serving == REPLICAS) {
            continue;
        }
        if (ld_now_ms() > deadline_ms) {
            return ld_complain("the cluster did not start within %d s", START_MS / 1000);
        }
        if (is_serving(c, serving) && ++serving == REPLICAS) {
            printf("Ready. Try: redis-cli -p %d LOCK.ACQUIRE printer me 10000\n", c->port);
        }
    }
    return false;
}

static void stop(const cluster *c)
{
    for (int i = 0; i < REPLICAS; i++) {
        if (!c->pids[i]) {
            continue;
        }
        kill(c->pids[i], SIGTERM);
        kill(c->pids[i], SIGCONT);
    }
    for (int i = 0; i < REPLICAS; i++) {
        if (c->pids[i]) {
            waitpid(c->pids[i], NULL, 0);
        }
    }
}

static void read_flags(cluster *c)
{
    const char *port = ld_flags_take(&c->flags, "port");
    int64_t number = 7379;
    if (port && (!ld_parse_integer(ld_text(port), &number) || number < 1 ||
                 number > UINT16_MAX - PEER_PORT_OFFSET - REPLICAS)) {
        ld_usage_error(&c->flags, "--port must be a number from 1 to 65432");
    }
    c->port = (int)number;
    c->data = ld_flags_take(&c->flags, "data");
    c->transport = ld_flags_take(&c->flags, "transport");
    if (!c->transport) {
        c->transport = "shm";
    }
    c->host = ld_is(ld_text(c->transport), "verbs") ? getenv("RINGSTAR_ADDR") : "127.0.0.1";
    if (!c->host) {
        ld_usage_error(&c->flags, "verbs needs the RDMA device's address in $RINGSTAR_ADDR");
    }
    if (c->flags.word_count || c->flags.rest) {
        ld_usage_error(&c->flags, "it takes only flags");
    }
}

int ld_dev_main(int argc, char **argv)
{
    cluster c = {0};
    ld_flags_parse(&c.flags, argc, argv, help);
    read_flags(&c);
    if (c.data && mkdir(c.data, 0700) != 0 && errno != EEXIST) {
        ld_complain("cannot create %s: %s", c.data, strerror(errno));
        return EXIT_FAILURE;
    }
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    sigemptyset(&c.signals);
    sigaddset(&c.signals, SIGINT);
    sigaddset(&c.signals, SIGTERM);
    sigaddset(&c.signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &c.signals, NULL);
    bool ok = supervise(&c);
    stop(&c);
    return ok ? EXIT_SUCCESS : EXIT_FAILURE;
}
