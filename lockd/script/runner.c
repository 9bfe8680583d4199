/* The worker process. A job comes with copies of the keys that its scripts declare, so most need
 * no further word with the server. */
#include "lockd/script/runner.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/io/endpoints.h"
#include "lockd/script/draft.h"
#include "lockd/script/frames.h"

#define MAX_UNSENT (16U << 10)

static struct {
    ld_word_fn *word;
    ld_progress *progress;
    uint64_t flushed_ms;
    ld_buf in;
    ld_buf out;
    ld_buf job_bytes;
    ld_buf answer;
    ld_buf ops;
    ld_buf reply;
    ld_job_order job;
    ld_draft draft;
} runner;

static void flush(void)
{
    while (runner.out.size) {
        if (ld_send(LD_WORKER_FD, &runner.out) != LD_IO_OK) {
            _exit(0);
        }
    }
    runner.flushed_ms = ld_now_ms();
}

static bool receive(void)
{
    flush();
    return ld_receive(LD_WORKER_FD, &runner.in) == LD_IO_OK;
}

/* Takes the first message of a type out of the input, where jobs may lie before an answer. */
static ld_bytes hear(ld_message_type type, ld_buf *body)
{
    ld_buf *in = &runner.in;
    ld_message message;
    size_t at = 0;
    for (;;) {
        ld_parsed parsed = ld_message_parse(ld_after(ld_view(in), at), &message);
        if (parsed == LD_PARSED && message.type == type) {
            break;
        }
        if (parsed == LD_PARSED) {
            at += message.wire_size;
        } else if (parsed == LD_MALFORMED || !receive()) {
            _exit(0);
        }
    }
    body->size = 0;
    ld_buf_add(body, message.body);
    in->size -= message.wire_size;
    memmove(in->data + at, in->data + at + message.wire_size, in->size - at);
    return ld_view(body);
}

static ld_bytes ask(const ld_op *op)
{
    ld_buf question = {0};
    ld_op_add(&question, &(ld_op){.code = op->code, .db = op->db, .key = op->key});
    ld_message_add(&runner.out, LD_MESSAGE_QUESTION, ld_view(&question));
    ld_buf_free(&question);
    return hear(LD_MESSAGE_ANSWER, &runner.answer);
}

static ld_bytes fetch(const ld_op *op)
{
    ld_bytes copies = runner.job.copies;
    for (ld_op copy; ld_op_next(&copies, &copy);) {
        if (copy.db == op->db && ld_equal(copy.key, op->key)) {
            return copy.value;
        }
    }
    return ask(op);
}

static size_t count_subscribers(ld_store *store, ld_bytes channel, ld_bytes message)
{
    (void)store;
    (void)message;
    if (!(runner.job.flags & LD_JOB_SUBSCRIBERS)) {
        return 0;
    }
    return ld_get(&(ld_reader){.rest = ask(&(ld_op){.code = LD_OP_PUBLISH, .key = channel})}, 8);
}

static _Noreturn void stop(const char *why)
{
    ld_message_add(&runner.out, LD_MESSAGE_STOPPED, ld_text(why));
    flush();
    _exit(0);
}

static void run_ops(ld_bytes ops, ld_out out)
{
    const char *limit = ld_draft_run(&runner.draft, ops, out);
    if (limit) {
        stop(limit);
    }
}

static void run_call(const ld_script_call *call)
{
    runner.ops.size = 0;
    runner.word(call, runner.job.flags & LD_JOB_FULL, &runner.ops);
    run_ops(ld_view(&runner.ops), call->out);
}

/* A script that raises an error changes nothing. Its guards still count, since the error may be
 * the fruit of a stale read. A transaction cannot go on without writes that it has built on. */
static bool run_script(const ld_op *script, bool in_transaction, ld_out out)
{
    static const ld_sandbox_host host = {run_call, stop};
    size_t writes_before = runner.draft.writes.size;
    size_t reply_before = out.buf->size;
    /* The server times a script from the last message before it. */
    if (ld_now_ms() != runner.flushed_ms || runner.out.size > MAX_UNSENT) {
        flush();
    }
    ld_ending ending = ld_sandbox_run(&host, script, out);
    ld_message_add(&runner.out,
                   ending == LD_NOT_COMPILED ? LD_MESSAGE_NOT_COMPILED : LD_MESSAGE_RAN,
                   ld_text(""));
    if (out.buf->size > RINGSTAR_MAX_REPLY) {
        stop("its reply exceeds 2 MiB");
    }
    if (ending != LD_RAISED || runner.draft.writes.size == writes_before) {
        return true;
    }
    runner.draft.writes.size = 0;
    if (in_transaction) {
        ld_buf error = {0};
        ld_buf_printf(&error, "-EXECABORT Transaction discarded: a script failed after writing: ");
        ld_buf_add(&error, ld_after(ld_view(out.buf), reply_before + 1));
        ld_buf_free(out.buf);
        *out.buf = error;
    }
    return false;
}

static void run_job(ld_bytes order)
{
    ld_draft *draft = &runner.draft;
    if (!ld_job_order_parse(order, &runner.job)) {
        _exit(1);
    }
    ld_out out = {&runner.reply, (runner.job.flags & LD_JOB_RESP3) != 0};
    atomic_fetch_add_explicit(runner.progress, 1, memory_order_relaxed);
    runner.reply.size = 0;
    draft->date_us = runner.job.date_us;
    ld_bytes rest = runner.job.program;
    ld_bytes from = rest;
    for (ld_op op; ld_op_next(&rest, &op); from = rest) {
        if (op.code == LD_OP_SCRIPT) {
            if (!run_script(&op, from.size < runner.job.program.size, out)) {
                break;
            }
            continue;
        }
        /* The operations of one command hand each other a count, so they run together. */
        for (bool more = true; more && op.flags & LD_COUNT_ON;) {
            more = ld_op_next(&rest, &op);
        }
        run_ops(ld_prefix(from, from.size - rest.size), out);
    }
    ld_job_result_add(&runner.out, &(ld_job_result){.read_date = draft->read_date,
                                                    .guards = ld_view(&draft->guards),
                                                    .writes = ld_view(&draft->writes),
                                                    .reply = ld_view(&runner.reply)});
    ld_draft_clear(draft);
}

int ld_run_jobs(int argc, ld_word_fn *word)
{
    struct stat channel;
    if (argc != 1 || fstat(LD_WORKER_FD, &channel) != 0 || !S_ISSOCK(channel.st_mode)) {
        ld_complain(LD_WORKER_COMMAND " is for `ringstar serve` to start");
        return 2;
    }
    runner.progress =
        mmap(NULL, sizeof(ld_progress), PROT_READ | PROT_WRITE, MAP_SHARED, LD_PROGRESS_FD, 0);
    if (runner.progress == MAP_FAILED) {
        ld_complain(LD_WORKER_COMMAND " cannot map its progress: %s", strerror(errno));
        return 1;
    }
    close(LD_PROGRESS_FD);
    ld_table_seed();
    prctl(PR_SET_NAME, "ringstar-lua");
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0});
    runner.word = word;
    ld_draft_init(&runner.draft);
    runner.draft.fetch = fetch;
    runner.draft.store.published = count_subscribers;
    ld_message_add(&runner.out, LD_MESSAGE_READY, ld_text(""));
    for (;;) {
        run_job(hear(LD_MESSAGE_JOB, &runner.job_bytes));
    }
}
