/* Starts, talks to and kills the worker processes that run Lua. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/script/draft.h"
#include "lockd/server/scripts.h"

#define SLOW_MS 20 /* after which the jobs beside one go to other workers */
#define MAX_UNSENT (256U << 10)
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
}

/* The place in `jobs` of the one that it is running. */
static size_t running(const ld_worker *worker)
{
    uint64_t begun = atomic_load_explicit(worker->progress, memory_order_relaxed);
    return ld_min(ld_minus(begun, worker->results + 1), ld_minus(worker->job_count, 1));
}

static void requeue_all_but(ld_worker *worker, size_t kept)
{
    for (size_t i = 0; i < worker->job_count; i++) {
        if (i != kept && worker->jobs[i]) {
            ld_job_requeue(worker->jobs[i]);
            worker->jobs[i] = NULL;
        }
    }
}

static void kill_worker(ld_worker *worker)
{
    if (worker->pid > 0) {
        kill(worker->pid, SIGKILL);
    }
    if (worker->progress) {
        munmap(worker->progress, sizeof(ld_progress));
        worker->progress = NULL;
    }
    requeue_all_but(worker, SIZE_MAX);
    worker->job_count = 0;
    ld_watch_close(&worker->server->loop, &worker->watch);
    ld_alarm_in(&worker->server->loop, &worker->alarm, worker->ready ? 0 : RESPAWN_MS, reap);
    worker->ready = false;
    worker->slow = false;
}

void ld_worker_close(ld_worker *worker)
{
    kill_worker(worker);
    ld_alarm_cancel(&worker->server->loop, &worker->alarm);
    if (worker->pid > 0) {
        waitpid(worker->pid, NULL, 0);
    }
    ld_buf_free(&worker->in);
    ld_buf_free(&worker->out);
}

/* The job that it is running takes the blame. */
static void stop_worker(ld_worker *worker, ld_bytes why)
{
    size_t place = running(worker);
    if (worker->job_count == 0) {
        ld_log(RINGSTAR_LOG_WARNING, "a script worker ended with no script to run");
    } else if (worker->jobs[place]) {
        ld_job_abort(worker->jobs[place], why);
    }
    worker->jobs[place] = NULL;
    kill_worker(worker);
}

void ld_worker_take_back(ld_worker *worker, const ld_job *job)
{
    bool runs_it = worker->jobs[running(worker)] == job;
    for (size_t i = 0; i < worker->job_count; i++) {
        worker->jobs[i] = worker->jobs[i] == job ? NULL : worker->jobs[i];
    }
    if (runs_it) {
        kill_worker(worker);
    }
}

static void on_timeout(ld_alarm *alarm)
{
    stop_worker(LD_CONTAINER(alarm, ld_worker, alarm),
                ld_text("it ran for longer than script-timeout"));
}

static void on_slow(ld_alarm *alarm)
{
    ld_worker *worker = LD_CONTAINER(alarm, ld_worker, alarm);
    worker->slow = true;
    requeue_all_but(worker, running(worker));
    ld_alarm_in(&worker->server->loop, alarm,
                ld_minus(worker->server->settings->script_timeout_ms, SLOW_MS), on_timeout);
}

/* Times the script that it is now running. */
static void start_clock(ld_worker *worker)
{
    ld_server *server = worker->server;
    if (worker->job_count > 0) {
        ld_alarm_in(&server->loop, &worker->alarm,
                    ld_min(SLOW_MS, server->settings->script_timeout_ms), on_slow);
        return;
    }
    ld_alarm_cancel(&server->loop, &worker->alarm);
    worker->slow = false;
}

void ld_worker_give(ld_worker *worker, ld_job *job, const ld_job_order *order)
{
    ld_job_order_add(&worker->out, order);
    worker->jobs[worker->job_count++] = job;
    if (worker->job_count == 1) {
        start_clock(worker);
    }
}

/* A failure shows as the end of the worker's input, so it is handled there. */
void ld_workers_flush(ld_server *server)
{
    for (ld_worker *worker = server->scripts->workers;
         worker < server->scripts->workers + LD_WORKERS; worker++) {
        if (!worker->ready || worker->out.size == 0) {
            continue;
        }
        if (ld_send(worker->watch.fd, &worker->out) != LD_IO_OK) {
            worker->out.size = 0;
        }
        ld_watch_for(&server->loop, &worker->watch, EPOLLIN | (worker->out.size ? EPOLLOUT : 0U));
    }
}

static bool answer(ld_worker *worker, ld_bytes question)
{
    ld_server *server = worker->server;
    ld_buf body = {0};
    ld_op op;
    if (!ld_op_next(&question, &op)) {
        return false;
    }
    if (op.code == LD_OP_PUBLISH) {
        ld_put(&body, ld_tell_subscribers(server, op.key, NULL), 8);
    } else if (!server->restoring) {
        ld_draft_copy(&server->store, op.db, op.key, SIZE_MAX, &body);
    }
    ld_message_add(&worker->out, LD_MESSAGE_ANSWER, ld_view(&body));
    ld_buf_free(&body);
    return true;
}

/* Returns whether the message is one that the worker may send now. */
static bool hear(ld_worker *worker, const ld_message *message)
{
    ld_job *job = worker->jobs[0];
    if (!worker->ready) {
        worker->ready = message->type == LD_MESSAGE_READY;
        return worker->ready;
    }
    if (worker->job_count == 0) {
        return false;
    }
    switch (message->type) {
    case LD_MESSAGE_QUESTION:
        return answer(worker, message->body);
    case LD_MESSAGE_RAN:
    case LD_MESSAGE_NOT_COMPILED:
        if (job) {
            ld_job_ran_script(job, message->type == LD_MESSAGE_RAN);
        }
        start_clock(worker);
        return true;
    case LD_MESSAGE_RESULT:
        worker->results++;
        memmove(worker->jobs, worker->jobs + 1, --worker->job_count * sizeof(ld_job *));
        start_clock(worker);
        if (job) {
            ld_job_take_result(job, message->body);
        }
        return true;
    case LD_MESSAGE_STOPPED:
        stop_worker(worker, message->body);
        return true;
    default:
        return false;
    }
}

static void on_ready(ld_watch *watch, uint32_t events)
{
    (void)events; /* every turn sends what is unsent */
    ld_worker *worker = LD_CONTAINER(watch, ld_worker, watch);
    ld_parsed parsed = ld_receive(watch->fd, &worker->in) == LD_IO_OK ? LD_PARSED : LD_MALFORMED;
    size_t taken = 0;
    for (ld_message message; parsed == LD_PARSED && watch->fd >= 0;) {
        parsed = ld_message_parse(ld_after(ld_view(&worker->in), taken), &message);
        if (parsed == LD_PARSED && hear(worker, &message)) {
            taken += message.wire_size;
        } else if (parsed == LD_PARSED) {
            parsed = LD_MALFORMED;
        }
    }
    ld_buf_drop(&worker->in, taken);
    if (parsed == LD_MALFORMED) {
        stop_worker(worker, ld_text("it crashed its interpreter"));
    }
}

/* The worker is this program again, started afresh, so it holds nothing of the replica's. */
static int spawn(pid_t *pid, int channel, int progress)
{
    char *argv[] = {"ringstar", LD_WORKER_COMMAND, NULL};
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, channel, LD_WORKER_FD);
    posix_spawn_file_actions_adddup2(&actions, progress, LD_PROGRESS_FD);
    posix_spawn_file_actions_addclosefrom_np(&actions, LD_PROGRESS_FD + 1);
    int error = posix_spawn(pid, "/proc/self/exe", &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

static int spawn_with_progress(ld_worker *worker, int channel)
{
    int fd = memfd_create("ringstar-progress", MFD_CLOEXEC);
    if (fd < 0) {
        return errno;
    }
    void *shared = ftruncate(fd, sizeof(ld_progress)) == 0
                       ? mmap(NULL, sizeof(ld_progress), PROT_READ, MAP_SHARED, fd, 0)
                       : MAP_FAILED;
    int error = shared == MAP_FAILED ? errno : spawn(&worker->pid, channel, fd);
    worker->progress = shared == MAP_FAILED ? NULL : shared;
    worker->results = 0;
    close(fd);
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
        error = spawn_with_progress(worker, ends[1]);
        close(ends[1]);
    }
    if (error) {
        ld_log(RINGSTAR_LOG_ERROR, "cannot start a script worker: %s", strerror(error));
        worker->pid = -1; /* keeps the slot until the next attempt is due */
        kill_worker(worker);
    }
}

ld_worker *ld_worker_find(ld_server *server)
{
    ld_worker *unused = NULL;
    bool starting = false;
    for (size_t i = 0; i < LD_WORKERS; i++) {
        ld_worker *worker = &server->scripts->workers[i];
        if (worker->ready && !worker->slow && worker->job_count < LD_JOBS_A_WORKER &&
            worker->out.size < MAX_UNSENT) {
            return worker;
        }
        starting |= !worker->ready && worker->watch.fd >= 0;
        if (!worker->pid && !unused) {
            unused = worker;
        }
    }
    if (unused && !starting) {
        start(unused);
    }
    return NULL;
}
