/* A job is a request that holds scripts: one EVAL, or a transaction. It waits for its gate, runs at
 * a worker, commits, and starts over if a guard fails. Nothing happens before the commit, so a job
 * may run any number of times. */
#include <stdlib.h>

#include "lockd/script/draft.h"
#include "lockd/server/scripts.h"

#define MAX_COPIES 16                /* keys that are sent with a job, unasked */
#define MAX_COPIED_BYTES (16U << 10) /* of each */

struct ld_job {
    TAILQ_ENTRY(ld_job) runnable_link;
    TAILQ_ENTRY(ld_job) gate_link;
    struct ld_jobs *gate; /* NULL without a key */
    ld_worker *worker;    /* or NULL */
    bool runnable;
    bool dated; /* the cluster's date has been read since it arrived */
    ld_request *request;
    ld_buf program;
    ld_bytes rest; /* of the program, after the scripts that have run */
    ld_buf lost;   /* the last attempt, if it lost a race and so has claims */
};

static bool next_script(ld_bytes *ops, ld_op *op)
{
    while (ld_op_next(ops, op)) {
        if (op->code == LD_OP_SCRIPT) {
            return true;
        }
    }
    return false;
}

bool ld_has_script(ld_bytes ops)
{
    ld_op op;
    return next_script(&ops, &op);
}

static void set_runnable(ld_job *job, bool runnable)
{
    struct ld_jobs *queue = &job->request->server->scripts->runnable;
    if (runnable && !job->runnable) {
        TAILQ_INSERT_TAIL(queue, job, runnable_link);
    } else if (!runnable && job->runnable) {
        TAILQ_REMOVE(queue, job, runnable_link);
    }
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
        if (was_first && !TAILQ_EMPTY(job->gate)) {
            set_runnable(TAILQ_FIRST(job->gate), true);
        }
    }
    ld_buf_free(&job->program);
    ld_buf_free(&job->lost);
    free(job);
    return request;
}

static void on_late(ld_alarm *alarm)
{
    ld_request *request = LD_CONTAINER(alarm, ld_request, alarm);
    ld_job *job = request->context;
    const char *why = job->worker ? "the script did not finish before the command's deadline"
                                  : ld_why_waiting(request->server);
    if (job->worker) {
        ld_worker_take_back(job->worker, job);
    }
    ld_request_fail(retire(job), RINGSTAR_BUSY, why);
}

static void await_turn(ld_job *job)
{
    ld_request *request = job->request;
    ld_alarm_in(&request->server->loop, &request->alarm, ld_request_left_ms(request), on_late);
    set_runnable(job, !job->gate || TAILQ_FIRST(job->gate) == job);
}

void ld_job_requeue(ld_job *job)
{
    job->worker = NULL;
    set_runnable(job, true);
}

void ld_job_abort(ld_job *job, ld_bytes why)
{
    ld_request *request = retire(job);
    request->reply.size = 0;
    ld_out_error(ld_request_out(request), "ERR the script was stopped and changed nothing: %.*s",
                 (int)why.size, why.data);
    ld_request_finish(request);
}

static void on_committed(ld_request *request, const ld_result *result)
{
    ld_job *job = request->context;
    if (result->outcome != LD_CONFLICT) {
        ld_request_answer(retire(job), result);
        return;
    }
    request->server->counters.script_retries++;
    ld_buf_free(&job->lost);
    job->lost = request->ops;
    request->ops = (ld_buf){0};
    await_turn(job);
}

/* Names, as far as there is room, the keys of the lost attempt that this one has not touched, so
 * that its commit gives back the claims on them. */
static void mention_lost_keys(const ld_job *job, ld_bytes guards, ld_buf *ops)
{
    bool named[LD_SHARDS] = {0};
    for (ld_op op; ld_op_next(&guards, &op);) {
        named[ld_shard_index(op.key)] = true;
    }
    ld_bytes lost = ld_view(&job->lost);
    for (ld_op op; ld_op_next(&lost, &op);) {
        uint32_t shard = ld_shard_index(op.key);
        if (ld_op_on_key(&op) && !named[shard] && ops->size + op.key.size <= LD_MAX_DRAFT_OPS) {
            named[shard] = true;
            ld_op_add(ops, &(ld_op){.code = LD_OP_EXISTS, .key = op.key});
        }
    }
}

/* A job that only read needs a query, unless it has claims from a lost race to give back. */
static void commit(ld_job *job, const ld_job_result *result)
{
    ld_request *request = job->request;
    ld_buf_add(&request->reply, result->reply);
    ld_buf_add(&request->ops, result->guards);
    ld_buf_add(&request->ops, result->writes);
    if (job->lost.size) {
        mention_lost_keys(job, result->guards, &request->ops);
    }
    request->batch_flags |= LD_BATCH_CLAIMS | LD_BATCH_YIELDS;
    request->yielding_since_ms = 0;
    request->on_result = on_committed;
    if (request->ops.size == 0) {
        ld_request_finish(retire(job));
    } else if (result->writes.size || job->lost.size) {
        ld_request_propose(request);
    } else {
        ld_request_read(request);
    }
}

static void on_dated(ld_request *request, const ld_result *result)
{
    ld_job *job = request->context;
    if (result->code != RINGSTAR_OK) {
        ld_request_fail(retire(job), RINGSTAR_UNAVAILABLE, ld_cause(result->message));
        return;
    }
    job->dated = true;
    await_turn(job);
}

/* A script that calls TIME runs again once a TIME of its own has been through the log. What it
 * then sees is past all that any client was told before it arrived, and needs no guard. */
static void read_date(ld_job *job)
{
    ld_op_add(&job->request->ops, &(ld_op){.code = LD_OP_TIME, .id = ld_wall_us()});
    job->request->on_result = on_dated;
    ld_request_propose(job->request);
}

/* A worker is not trusted with locks, the timeline, or anything that a replica could not read. */
static bool is_for_scripts(ld_bytes ops)
{
    for (ld_op op; ld_op_next(&ops, &op);) {
        if ((!ld_op_on_key(&op) && op.code != LD_OP_PUBLISH) || op.key.size > LD_MAX_NAME) {
            return false;
        }
    }
    return ops.size == 0;
}

void ld_job_take_result(ld_job *job, ld_bytes body)
{
    ld_request *request = job->request;
    ld_job_result result;
    job->worker = NULL;
    if (!ld_job_result_parse(body, &result) || !is_for_scripts(result.guards) ||
        !is_for_scripts(result.writes)) {
        ld_job_abort(job, ld_text("it damaged its interpreter"));
        return;
    }
    ld_alarm_cancel(&request->server->loop, &request->alarm);
    request->ops.size = 0;
    request->reply.size = 0;
    request->batch_flags = (request->batch_flags & LD_BATCH_RESP3) | LD_BATCH_QUIET;
    if (result.read_date && !job->dated) {
        read_date(job);
    } else {
        commit(job, &result);
    }
}

void ld_job_ran_script(ld_job *job, bool compiled)
{
    ld_op script;
    if (next_script(&job->rest, &script) && compiled && !(script.flags & LD_CACHED)) {
        ld_cache_add(job->request->server->scripts, script.value);
    }
}

static void add_copy(ld_server *server, uint8_t db, ld_bytes name)
{
    ld_scripts *scripts = server->scripts;
    scripts->copy.size = 0;
    if (name.size <= LD_MAX_NAME &&
        ld_draft_copy(&server->store, db, name, MAX_COPIED_BYTES, &scripts->copy)) {
        ld_op_add(&scripts->copies,
                  &(ld_op){.db = db, .key = name, .value = ld_view(&scripts->copy)});
    }
}

static ld_bytes copy_declared_keys(ld_server *server, ld_bytes program)
{
    size_t count = 0;
    server->scripts->copies.size = 0;
    for (ld_op script; next_script(&program, &script);) {
        ld_value word;
        ld_parse_value(&script.extra, &word);
        for (int64_t i = 0; i < script.number && count < MAX_COPIES; i++, count++) {
            ld_parse_value(&script.extra, &word);
            add_copy(server, script.db, word.text);
        }
    }
    return ld_view(&server->scripts->copies);
}

static void send_to(ld_worker *worker, ld_job *job)
{
    ld_server *server = worker->server;
    set_runnable(job, false);
    job->worker = worker;
    job->rest = ld_view(&job->program);
    server->counters.scripts++;
    ld_job_order order = {
        .flags = (uint8_t)((ld_request_out(job->request).resp3 ? LD_JOB_RESP3 : 0) |
                           (ld_is_full(server) ? LD_JOB_FULL : 0) |
                           (server->subscription_bytes ? LD_JOB_SUBSCRIBERS : 0)),
        .date_us = job->dated ? server->store.date_us : ld_wall_us(),
        .copies = copy_declared_keys(server, job->rest),
        .program = job->rest,
    };
    ld_worker_give(worker, job, &order);
}

void ld_jobs_assign(ld_server *server)
{
    struct ld_jobs *runnable = &server->scripts->runnable;
    for (ld_worker *worker;
         !TAILQ_EMPTY(runnable) && ld_is_ready(server) && (worker = ld_worker_find(server));) {
        send_to(worker, TAILQ_FIRST(runnable));
    }
    ld_workers_flush(server);
}

void ld_job_start(ld_request *request)
{
    ld_job *job = ld_alloc(sizeof *job);
    job->request = request;
    job->program = request->ops;
    request->ops = (ld_buf){0};
    request->context = job;

    ld_op op;
    ld_bytes ops = ld_view(&job->program);
    if (next_script(&ops, &op) && op.number > 0) {
        job->gate = &request->server->scripts->gates[ld_shard_index(op.key)];
        TAILQ_INSERT_TAIL(job->gate, job, gate_link);
    }
    await_turn(job);
}

void ld_scripts_open(ld_server *server)
{
    ld_scripts *scripts = ld_alloc(sizeof *scripts);
    TAILQ_INIT(&scripts->runnable);
    for (size_t i = 0; i < LD_SHARDS; i++) {
        TAILQ_INIT(&scripts->gates[i]);
    }
    for (size_t i = 0; i < LD_WORKERS; i++) {
        scripts->workers[i] = (ld_worker){.watch.fd = -1, .server = server};
    }
    server->scripts = scripts;
}

void ld_scripts_close(ld_server *server)
{
    ld_scripts *scripts = server->scripts;
    for (size_t i = 0; i < LD_WORKERS; i++) {
        ld_worker_close(&scripts->workers[i]);
    }
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misses that retire() moves the head */
    for (ld_job *job; (job = TAILQ_FIRST(&scripts->runnable));) {
        ld_request_fail(retire(job), RINGSTAR_CLOSED, "the replica is shutting down");
    }
    ld_cache_clear(scripts);
    ld_buf_free(&scripts->copy);
    ld_buf_free(&scripts->copies);
}
