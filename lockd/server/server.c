/* Starts the replica, runs the loop, proposes expiries, and shuts down in good order. */
#include "lockd/server/server.h"

#include <errno.h>
#include <signal.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/server/scripts.h"

#define RESERVED_DESCRIPTORS 256 /* for peers, files, script workers and HTTP */
#define MAX_SWEEPS 64            /* expiry proposals in flight */
#define FOLLOWER_PATIENCE_MS 20  /* lets the leader's expiry arrive first */
#define DRAIN_MS 500
#define HAND_OVER_MS 2000
#define NAP_NS (10 * RINGSTAR_MS) /* the longest sleep while stopping */

static void on_log(void *argument, ringstar_log_level level, const char *message)
{
    (void)argument;
    ld_log(level, "%s", message);
}

bool ld_is_ready(const ld_server *server)
{
    if (server->restoring) {
        return false;
    }
    /* Until it has caught up, it cannot tell an old cluster from one that it has yet to hear. */
    return server->store.timeline.known ||
           (server->caught_up && ld_max(server->format, server->store.format) < 2);
}

bool ld_is_full(const ld_server *server)
{
    return !server->restoring && server->store.totals.bytes > server->settings->max_memory;
}

static void read_status(ld_server *server)
{
    ringstar_status status = ld_status(server);
    server->leads = status.role == RINGSTAR_ROLE_LEADER;
    server->has_leader = status.leader != 0;
    server->may_be_behind &= status.leader == 0 || status.leader == status.id;
    server->is_sole_member = status.members == 1;
    server->format = (uint8_t)ld_max(server->format, ld_min(status.machine_version, LD_FORMAT));
}

static void on_event(void *state, ringstar_event event)
{
    ld_server *server = LD_CONTAINER(state, ld_server, store);
    if (event == RINGSTAR_EVENT_RESTORE_BEGIN) {
        server->restoring = true;
    } else if (event == RINGSTAR_EVENT_RESTORE_END) {
        server->restoring = false;
        ld_waits_review(server);
        ld_pops_review(server);
        ld_subscribers_drop(server);
    } else if (event == RINGSTAR_EVENT_FAILED) {
        server->failed = true;
    } else {
        read_status(server);
        ld_orphans_start(server);
    }
}

static void on_node_ready(ld_watch *watch, uint32_t events)
{
    /* Every turn polls the node; this only had to end the sleep. */
    (void)watch;
    (void)events;
}

static void on_signal(ld_watch *watch, uint32_t events)
{
    (void)events;
    ld_server *server = LD_CONTAINER(watch, ld_server, signal_watch);
    struct signalfd_siginfo signal;
    if (read(watch->fd, &signal, sizeof signal) != sizeof signal) {
        return;
    }
    if (signal.ssi_signo == SIGHUP) {
        ld_credentials_reload(&server->credentials, server->settings);
    } else {
        server->stopping = true;
    }
}

/* Before there are threads, so that all of them inherit the mask. */
static void catch_signals(ld_server *server)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGHUP, SIG_IGN);
    int fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    if (fd < 0) {
        ld_fatal("signalfd: %s", strerror(errno));
    }
    server->signal_watch = (ld_watch){.fd = fd, .ready = on_signal};
    ld_watch_for(&server->loop, &server->signal_watch, EPOLLIN);
}

static size_t connections_allowed(uint64_t wanted)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
    getrlimit(RLIMIT_NOFILE, &limit);
    if (limit.rlim_cur >= wanted + RESERVED_DESCRIPTORS) {
        return wanted;
    }
    size_t allowed = limit.rlim_cur > 2 * RESERVED_DESCRIPTORS
                         ? limit.rlim_cur - RESERVED_DESCRIPTORS
                         : limit.rlim_cur / 2;
    ld_log(RINGSTAR_LOG_WARNING, "the limit on open files (ulimit -n) leaves room for %zu clients",
           allowed);
    return allowed;
}

static void on_swept(ld_request *request, const ld_result *result)
{
    (void)result; /* the timers of whatever is left fire again */
    request->server->sweeps--;
    ld_request_finish(request);
}

/* Proposes the expiry of what has run out. Returns how many ms the next can wait. */
static uint64_t sweep(ld_server *server)
{
    if (!ld_is_ready(server) || server->stopping || server->store.timers.count == 0) {
        return LD_NEVER;
    }
    uint64_t patience_ms = server->leads ? 0 : FOLLOWER_PATIENCE_MS;
    uint64_t gap_ms = 0;
    for (size_t room = MAX_SWEEPS - server->sweeps; room > 0 && gap_ms == 0; room--) {
        ld_buf ops = {0};
        for (size_t names = 0; names < RINGSTAR_MAX_KEYS && gap_ms == 0; names++) {
            gap_ms = ld_add_next_timeout(&server->store, patience_ms, &ops);
        }
        if (ops.size == 0) {
            continue;
        }
        ld_request *request = ld_request_new(server, NULL, &ops);
        request->on_result = on_swept;
        server->sweeps++;
        ld_request_propose(request);
    }
    return ld_max(gap_ms, 1);
}

static void serve_clients(ld_server *server)
{
    ld_requests_resume(server);
    ld_serve_connections(server);
    ld_jobs_assign(server);
}

/* One pass over everything. Returns how long the next may sleep. */
static uint64_t turn(ld_server *server, uint64_t sleep_ns)
{
    ld_loop_turn(&server->loop, sleep_ns);
    serve_clients(server);
    server->submitted = false;
    uint64_t node_ns = ringstar_poll(server->node);
    if (!server->restoring && server->store.format > server->format) {
        server->format = server->store.format;
    }
    serve_clients(server);
    uint64_t idle_ms = ld_min(sweep(server), ld_keep_time(server));
    if (server->submitted || !TAILQ_EMPTY(&server->stirred)) {
        return 0;
    }
    return ld_min(node_ns, ld_min(idle_ms, 1000) * RINGSTAR_MS);
}

static void on_handed_over(void *argument, const ringstar_result *result)
{
    ld_server *server = argument;
    server->handed_over = true;
    if (result->code != RINGSTAR_OK && !server->closed) {
        ld_log(RINGSTAR_LOG_WARNING, "could not hand over leadership: %s", result->message);
    }
}

static void drain(ld_server *server)
{
    ld_stop_listening(server);
    ld_connection *connection = NULL;
    LIST_FOREACH(connection, &server->connections, link)
    {
        connection->closing = true;
        ld_connection_give_up(connection);
        ld_connection_stir(connection);
    }
    uint64_t deadline_ms = ld_now_ms() + DRAIN_MS;
    for (uint64_t sleep_ns = 0; server->request_count > 0 && ld_now_ms() < deadline_ms;) {
        sleep_ns = turn(server, sleep_ns < NAP_NS ? sleep_ns : NAP_NS);
    }
}

static bool has_successor(const ld_server *server)
{
    ringstar_member member = {.size = sizeof member};
    for (uint32_t i = 0; ringstar_get_member(server->node, i, &member) == RINGSTAR_OK; i++) {
        if (member.voter && member.connected && member.id != server->settings->node.id) {
            return true;
        }
    }
    return false;
}

static void hand_over(ld_server *server)
{
    if (ld_status(server).role != RINGSTAR_ROLE_LEADER ||
        ringstar_transfer(server->node, 0, HAND_OVER_MS * RINGSTAR_MS, on_handed_over, server)) {
        return;
    }
    for (uint64_t sleep_ns = 0; !server->handed_over && has_successor(server);) {
        sleep_ns = turn(server, sleep_ns < NAP_NS ? sleep_ns : NAP_NS);
    }
}

static bool start(ld_server *server)
{
    const ld_settings *settings = server->settings;
    if (!ld_credentials_read(&server->credentials, settings)) {
        return false;
    }
    if (!ld_listen(server, settings->listen, ld_connection_accept) ||
        (settings->http && !ld_listen(server, settings->http, ld_http_accept))) {
        return false;
    }

    ringstar_config config = settings->node;
    if (config.apply_threads > 1 || config.callers_assist) {
        ld_log(RINGSTAR_LOG_WARNING,
               "apply-threads and callers-assist change nothing here: commands share one clock "
               "and the connections, so the thread that serves clients polls and applies");
    }
    /* Where they are always on, the kernel in time makes 2 MiB of a stack's one used page. */
    if (config.low_memory) {
        prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
    }
    config.caller_polls = true;
    config.apply_threads = 1;
    config.callers_assist = false;
    config.log = on_log;
    config.machine_version = LD_FORMAT;
    ringstar_machine machine = ld_store_machine(&server->store);
    machine.event = on_event;
    if (ringstar_open(&config, &machine, &server->node) != RINGSTAR_OK) {
        return ld_complain("%s", ringstar_error());
    }
    server->may_be_behind = ld_status(server).members > 0;
    read_status(server);
    ld_orphans_start(server);
    server->node_watch = (ld_watch){.fd = ringstar_fd(server->node), .ready = on_node_ready};
    ld_watch_for(&server->loop, &server->node_watch, EPOLLIN);
    ld_log(RINGSTAR_LOG_INFO, "ringstar %s serves clients on %s, with its state in %s",
           ringstar_version(), settings->listen, config.data_dir ? config.data_dir : "memory");
    return true;
}

static void run(ld_server *server)
{
    for (uint64_t sleep_ns = 0; !server->stopping && !server->failed;) {
        sleep_ns = turn(server, sleep_ns);
    }
    if (server->failed) {
        ld_log(RINGSTAR_LOG_ERROR, "stopping: %s", ld_status(server).problem);
        return;
    }
    ld_log(RINGSTAR_LOG_INFO, "stopping on a signal");
    drain(server);
    hand_over(server);
}

static void release(ld_server *server)
{
    server->stopping = true;
    server->closed = true;
    ld_stop_listening(server);
    ld_http_close(server);
    if (server->node) {
        ld_watch_for(&server->loop, &server->node_watch, 0);
        ringstar_close(server->node);
        server->node = NULL;
    }
    ld_scripts_close(server);
    ld_serve_connections(server);
    while (!LIST_EMPTY(&server->connections)) {
        ld_connection_close(LIST_FIRST(&server->connections));
    }

    /* What is left waits for an alarm, and ends when it finds the node closed. */
    for (ld_timer *timer; (timer = ld_timers_due(&server->loop.alarms, LD_NEVER));) {
        ld_alarm *alarm = LD_CONTAINER(timer, ld_alarm, timer);
        ld_alarm_cancel(&server->loop, alarm);
        alarm->ring(alarm);
    }
    ld_watch_close(&server->loop, &server->signal_watch);
    ld_loop_close(&server->loop);
    ld_store_destroy(&server->store);
    ld_credentials_free(&server->credentials);
    ld_buf_free(&server->batch);
    ld_buf_free(&server->orphans.ops);
    free(server->scripts);
    free(server);
}

int ld_serve(const ld_settings *settings, ld_dispatch_fn *dispatch)
{
    ld_log_as(settings->node.id);
    ld_table_seed();
    ld_server *server = ld_alloc(sizeof *server);
    server->settings = settings;
    server->dispatch = dispatch;
    server->format = 1;
    server->started_ms = ld_now_ms();
    server->max_connections = connections_allowed(settings->max_clients);
    TAILQ_INIT(&server->held);
    TAILQ_INIT(&server->stirred);
    ld_store_init(&server->store);
    uint64_t *process = &server->store.timeline.process;
    randombytes_buf(process, sizeof *process);
    *process = *process << 8 | settings->node.id;
    server->store.wait_ended = ld_wait_ended;
    server->store.released = ld_lock_released;
    server->store.pushed = ld_list_pushed;
    server->store.published = ld_published;
    ld_loop_open(&server->loop);
    ld_scripts_open(server);
    catch_signals(server);

    bool started = start(server);
    if (started) {
        run(server);
    }
    int status = started && !server->failed ? EXIT_SUCCESS : EXIT_FAILURE;
    release(server);
    return status;
}
