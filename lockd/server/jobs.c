/* A job is a request that holds scripts: one EVAL, or a transaction. It waits for its gate and for
 * a worker, runs on that worker's draft, commits, and starts over if a guard fails. */
#include <stdlib.h>

#include "lockd/server/scripts.h"

#define LATE "the script did not finish before the command's deadline"

typedef struct ld_job {
    TAILQ_ENTRY(ld_job) runnable_link;
    TAILQ_ENTRY(ld_job) gate_link;
    struct ld_jobs *gate; /* NULL without a key */
    bool runnable;
    bool retried;
    bool is_transaction;
    ld_request *request;
    ld_buf program;
    ld_bytes rest;        /* of the program */
    ld_op script;         /* the one that is running */
    size_t writes_before; /* the draft's, when it started */
} ld_job;

static bool find_script(ld_bytes ops, ld_op *op)
{
    while (ld_op_next(&ops, op)) {
        if (op->code == LD_OP_SCRIPT)
            return true;
    }
    return false;
}

bool ld_has_script(ld_bytes ops)
{
    ld_op op;
    return find_script(ops, &op);
}

static void set_runnable(ld_job *job, bool runnable)
{
    struct ld_jobs *queue = &job->request->server->scripts->runnable;
    if (runnable && !job->runnable)
        TAILQ_INSERT_TAIL(queue, job, runnable_link);
    else if (!runnable && job->runnable)
        TAILQ_REMOVE(queue, job, runnable_link);
    job->runnable = runnable;
}

/* Ends the job, lets the next one through its gate, and gives back its request. */
static ld_request *retire(ld_job *job)
{
    ld_request *request = job->request;
    set_runnable(job, false);
    if (job->gate) {
        bool was_first = TAILQ_FIRST(job->gate) == job;
        TAILQ_REMOVE(job->gate, job, gate_link);
        if (was_first && !TAILQ_EMPTY(job->gate))
            set_runnable(TAILQ_FIRST(job->gate), true);
    }
    ld_buf_free(&job->program);
    free(job);
    return request;
}

static void on_late(ld_alarm *alarm)
{
    ld_request *request = LD_CONTAINER(alarm, ld_request, alarm);
    ld_server *server = request->server;
    ld_request_fail(retire(request->context), RINGSTAR_BUSY,
                    "the script did not get its turn before its deadline");
    ld_jobs_assign(server);
}

static void await_turn(ld_job *job)
{
    ld_request *request = job->request;
    ld_alarm_in(&request->server->loop, &request->alarm, ld_request_left_ms(request), on_late);
    set_runnable(job, !job->gate || TAILQ_FIRST(job->gate) == job);
}

static void on_committed(ld_request *request, const ld_result *result)
{
    ld_job *job = request->context;
    ld_server *server = request->server;
    if (result->outcome == LD_CONFLICT) {
        server->counters.script_retries++;
        job->retried = true;
        await_turn(job);
    } else {
        ld_request_answer(retire(job), result);
    }
    ld_jobs_assign(server);
}

static ld_job *detach(ld_worker *worker)
{
    ld_job *job = worker->job;
    worker->job = NULL;
    ld_alarm_cancel(&worker->server->loop, &worker->alarm);
    ld_draft_clear(&worker->draft);
    return job;
}

/* A job that only read needs a query, unless it has claims from a lost race to give back. */
static void commit(ld_worker *worker)
{
    ld_request *request = worker->job->request;
    bool needs_log = worker->draft.writes.size > 0 || worker->job->retried;
    ld_draft_mention(&worker->draft, ld_view(&request->ops));
    request->ops.size = 0;
    ld_buf_add(&request->ops, ld_view(&worker->draft.guards));
    ld_buf_add(&request->ops, ld_view(&worker->draft.writes));
    request->batch_flags &= LD_BATCH_RESP3;
    request->batch_flags |= LD_BATCH_QUIET | LD_BATCH_CLAIMS | LD_BATCH_YIELDS;
    request->yielding_since_ms = 0;
    ld_job *job = detach(worker);
    if (request->ops.size == 0)
        ld_request_finish(retire(job));
    else if (needs_log)
        ld_request_propose(request);
    else
        ld_request_read(request);
}

static void abort_job(ld_worker *worker, ld_bytes why)
{
    ld_request *request = retire(detach(worker));
    request->reply.size = 0;
    ld_out_error(ld_request_out(request), "ERR the script was stopped and changed nothing: %.*s",
                 (int)why.size, why.data);
    ld_request_finish(request);
}

void ld_job_abort(ld_worker *worker, const char *why)
{
    abort_job(worker, ld_text(why));
}

/* For a cause that is not the script's fault. */
static void refuse_job(ld_worker *worker, const char *why)
{
    ld_request_fail(retire(detach(worker)), RINGSTAR_UNAVAILABLE, why);
}

void ld_job_time_out(ld_worker *worker)
{
    if (ld_request_left_ms(worker->job->request) == 0)
        refuse_job(worker, LATE);
    else
        ld_job_abort(worker, "it ran for longer than script-timeout");
}

static void start_script(ld_worker *worker, const ld_op *script, ld_bytes encoded)
{
    ld_job *job = worker->job;
    ld_buf body = {0};
    job->script = *script;
    job->writes_before = worker->draft.writes.size;
    worker->server->counters.scripts++;
    ld_put(&body, ld_request_out(job->request).resp3, 1);
    ld_buf_add(&body, encoded);
    ld_worker_start_clock(worker, ld_request_left_ms(job->request));
    ld_worker_send(worker, LD_MESSAGE_RUN, ld_view(&body));
    ld_buf_free(&body);
}

/* Runs the program up to its next script, or commits at its end. */
static void proceed(ld_worker *worker)
{
    ld_job *job = worker->job;
    ld_bytes plain = job->rest;
    ld_bytes from_script = job->rest;
    ld_op op;
    while (ld_op_next(&job->rest, &op) && op.code != LD_OP_SCRIPT)
        from_script = job->rest;
    plain.size -= from_script.size;
    const char *limit =
        ld_draft_run(&worker->draft, worker->server, plain, ld_request_out(job->request));
    if (!limit && job->request->reply.size > RINGSTAR_MAX_REPLY)
        limit = "its reply exceeds 2 MiB";
    if (limit)
        ld_job_abort(worker, limit);
    else if (from_script.size && ld_request_left_ms(job->request) == 0)
        refuse_job(worker, LATE);
    else if (from_script.size)
        start_script(worker, &op, ld_prefix(from_script, from_script.size - job->rest.size));
    else
        commit(worker);
}

static void answer_call(ld_worker *worker, ld_bytes request)
{
    ld_argv *argv = &worker->server->inner_argv;
    ld_buf reply = {0};
    ld_buf ops = {0};
    ld_call call = {.server = worker->server, .argv = argv->at, .out.buf = &reply, .ops = &ops};
    if (ld_parse_request(request, argv) == LD_PARSED && argv->count > 0) {
        call.argc = argv->count;
        call.command = ld_command_find(argv->at[0]);
        if (ld_admit(&call))
            call.command->handle(&call);
    } else {
        ld_out_error(call.out, "ERR a command may have 8192 arguments and 1048576 bytes at most");
    }
    const char *limit = ld_draft_run(&worker->draft, worker->server, ld_view(&ops), call.out);
    if (limit) {
        ld_job_abort(worker, limit);
        ld_worker_kill(worker);
    } else {
        ld_worker_send(worker, LD_MESSAGE_ANSWER, ld_view(&reply));
    }
    ld_buf_free(&reply);
    ld_buf_free(&ops);
}

/* A script that raises an error changes nothing. Its guards still count, since the error may be
 * the fruit of a stale read. A transaction cannot go on without writes that it has built on. */
static void end_script(ld_worker *worker, const ld_message *message)
{
    ld_job *job = worker->job;
    if (message->type != LD_MESSAGE_NOT_COMPILED)
        ld_cache_add(worker->server->scripts, job->script.value);
    if (message->type == LD_MESSAGE_RAISED && worker->draft.writes.size > job->writes_before) {
        worker->draft.writes.size = 0;
        if (job->is_transaction) {
            job->request->reply.size = 0;
            ld_buf_printf(&job->request->reply, "-EXECABORT Transaction discarded: a script failed "
                                                "after writing: ");
            ld_buf_add(&job->request->reply, ld_after(message->body, message->body.size > 0));
            commit(worker);
            return;
        }
    }
    ld_buf_add(&job->request->reply, message->body);
    proceed(worker);
}

void ld_job_hear(ld_worker *worker, const ld_message *message)
{
    if (message->type == LD_MESSAGE_CALL) {
        answer_call(worker, message->body);
    } else if (message->type == LD_MESSAGE_STOPPED) {
        abort_job(worker, message->body);
        ld_worker_kill(worker);
    } else {
        end_script(worker, message);
    }
}

void ld_jobs_assign(ld_server *server)
{
    ld_scripts *scripts = server->scripts;
    if (server->closed || scripts->assigning)
        return;
    scripts->assigning = true;
    ld_worker *worker = NULL;
    while (!TAILQ_EMPTY(&scripts->runnable) && (worker = ld_worker_find(server))) {
        ld_job *job = TAILQ_FIRST(&scripts->runnable);
        set_runnable(job, false);
        ld_alarm_cancel(&server->loop, &job->request->alarm);
        job->request->reply.size = 0;
        job->rest = ld_view(&job->program);
        worker->job = job;
        proceed(worker);
    }
    scripts->assigning = false;
}

void ld_job_start(ld_request *request)
{
    ld_job *job = ld_alloc(sizeof *job);
    job->request = request;
    job->program = request->ops;
    request->ops = (ld_buf){0};
    request->context = job;
    request->on_result = on_committed;

    ld_op op = {0};
    ld_bytes ops = ld_view(&job->program);
    job->is_transaction = ld_op_next(&ops, &op) && op.code != LD_OP_SCRIPT;
    if (find_script(ld_view(&job->program), &op) && op.number > 0) {
        job->gate = &request->server->scripts->gates[ld_shard_index(op.key)];
        TAILQ_INSERT_TAIL(job->gate, job, gate_link);
    }
    await_turn(job);
    ld_jobs_assign(request->server);
}

void ld_scripts_open(ld_server *server)
{
    ld_scripts *scripts = ld_alloc(sizeof *scripts);
    TAILQ_INIT(&scripts->runnable);
    for (size_t i = 0; i < LD_SHARDS; i++)
        TAILQ_INIT(&scripts->gates[i]);
    for (size_t i = 0; i < LD_WORKERS; i++)
        scripts->workers[i] = (ld_worker){.watch.fd = -1, .server = server};
    server->scripts = scripts;
}

void ld_scripts_close(ld_server *server)
{
    for (size_t i = 0; i < LD_WORKERS; i++) {
        ld_worker *worker = &server->scripts->workers[i];
        if (worker->job)
            refuse_job(worker, "the replica is shutting down");
        ld_worker_close(worker);
    }
    ld_cache_clear(server->scripts);
}
