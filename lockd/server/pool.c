/* Starts, talks to and kills the worker processes that run Lua. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/server/scripts.h"

#define REAP_MS 5
#define RESPAWN_MS 250 /* after a worker failed to start */

static void reap(ld_alarm *alarm)
{
    ld_worker *worker = LD_CONTAINER(alarm, ld_worker, alarm);
    if (worker->pid > 0 && waitpid(worker->pid, NULL, WNOHANG) == 0) {
        ld_alarm_in(&worker->server->loop, alarm, REAP_MS, reap);
        return;
    }
    worker->pid = 0;
    worker->in.size = 0;
    worker->out.size = 0;
    ld_jobs_assign(worker->server);
}

void ld_worker_kill(ld_worker *worker)
{
    if (worker->pid > 0)
        kill(worker->pid, SIGKILL);
    ld_watch_close(&worker->server->loop, &worker->watch);
    ld_alarm_in(&worker->server->loop, &worker->alarm, worker->ready ? 0 : RESPAWN_MS, reap);
    worker->ready = false;
}

void ld_worker_close(ld_worker *worker)
{
    ld_worker_kill(worker);
    ld_alarm_cancel(&worker->server->loop, &worker->alarm);
    if (worker->pid > 0)
        waitpid(worker->pid, NULL, 0);
    ld_buf_free(&worker->in);
    ld_buf_free(&worker->out);
    ld_draft_free(&worker->draft);
}

static void lose(ld_worker *worker)
{
    if (worker->job)
        ld_job_abort(worker, "it crashed its interpreter");
    else
        ld_log(RINGSTAR_LOG_WARNING, "a script worker ended with no script to run");
    ld_worker_kill(worker);
    ld_jobs_assign(worker->server);
}

static void on_timeout(ld_alarm *alarm)
{
    ld_worker *worker = LD_CONTAINER(alarm, ld_worker, alarm);
    ld_job_time_out(worker);
    ld_worker_kill(worker);
    ld_jobs_assign(worker->server);
}

void ld_worker_start_clock(ld_worker *worker, uint64_t left_ms)
{
    uint64_t limit_ms = worker->server->settings->script_timeout_ms;
    ld_alarm_in(&worker->server->loop, &worker->alarm, left_ms < limit_ms ? left_ms : limit_ms,
                on_timeout);
}

/* A failure shows as the end of the worker's input, so it is handled there. */
static void flush(ld_worker *worker)
{
    if (ld_send(worker->watch.fd, &worker->out) != LD_IO_OK)
        worker->out.size = 0;
    ld_watch_for(&worker->server->loop, &worker->watch,
                 EPOLLIN | (worker->out.size ? EPOLLOUT : 0U));
}

void ld_worker_send(ld_worker *worker, ld_message_type type, ld_bytes body)
{
    ld_message_add(&worker->out, type, body);
    flush(worker);
}

static bool is_expected(const ld_worker *worker, const ld_message *message)
{
    if (message->wire_size != worker->in.size)
        return false;
    if (!worker->ready)
        return message->type == LD_MESSAGE_READY;
    return worker->job && message->type >= LD_MESSAGE_CALL && message->type <= LD_MESSAGE_STOPPED;
}

static void on_ready(ld_watch *watch, uint32_t events)
{
    ld_worker *worker = LD_CONTAINER(watch, ld_worker, watch);
    if (events & EPOLLOUT)
        flush(worker);
    ld_message message;
    ld_parsed parsed = LD_MALFORMED;
    if (ld_receive(watch->fd, &worker->in) == LD_IO_OK)
        parsed = ld_message_parse(ld_view(&worker->in), &message);
    if (parsed == LD_INCOMPLETE)
        return;
    if (parsed == LD_MALFORMED || !is_expected(worker, &message)) {
        lose(worker);
        return;
    }
    if (worker->ready)
        ld_job_hear(worker, &message);
    else
        worker->ready = true;
    worker->in.size = 0;
    ld_jobs_assign(worker->server);
}

/* The worker is this program again, started afresh, so it holds nothing of the replica's. */
static int spawn(pid_t *pid, int channel)
{
    char *argv[] = {"ringstar", LD_WORKER_COMMAND, NULL};
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, channel, LD_WORKER_FD);
    posix_spawn_file_actions_addclosefrom_np(&actions, LD_WORKER_FD + 1);
    int error = posix_spawn(pid, "/proc/self/exe", &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

static void start(ld_worker *worker)
{
    int ends[2];
    int error = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0 ? 0 : errno;
    if (!error) {
        worker->watch = (ld_watch){.fd = ends[0], .ready = on_ready};
        fcntl(ends[0], F_SETFL, O_NONBLOCK);
        ld_watch_for(&worker->server->loop, &worker->watch, EPOLLIN);
        error = spawn(&worker->pid, ends[1]);
        close(ends[1]);
    }
    if (error) {
        ld_log(RINGSTAR_LOG_ERROR, "cannot start a script worker: %s", strerror(error));
        worker->pid = -1; /* keeps the slot until the next attempt is due */
        ld_worker_kill(worker);
    }
}

ld_worker *ld_worker_find(ld_server *server)
{
    ld_worker *unused = NULL;
    bool starting = false;
    for (size_t i = 0; i < LD_WORKERS; i++) {
        ld_worker *worker = &server->scripts->workers[i];
        if (worker->ready && !worker->job)
            return worker;
        starting |= !worker->ready && worker->watch.fd >= 0;
        if (!worker->pid && !unused)
            unused = worker;
    }
    if (unused && !starting)
        start(unused);
    return NULL;
}
