/* EVAL, EVALSHA and SCRIPT, and the way of the commands that a script sends. */
#include "lockd/commands/commands.h"
#include "lockd/script/runner.h"
#include "lockd/server/scripts.h"

static bool check_key_count(const ld_call *call, int64_t *count)
{
    if (!ld_parse_integer(call->argv[2], count)) {
        ld_out_error(call->out, LD_NOT_AN_INTEGER);
    } else if (*count > (int64_t)call->argc - 3) {
        ld_out_error(call->out, "ERR Number of keys can't be greater than number of args");
    } else if (*count < 0) {
        ld_out_error(call->out, "ERR Number of keys can't be negative");
    } else {
        return true;
    }
    return false;
}

static void add_script(const ld_call *call, ld_bytes source, int64_t key_count, uint16_t flags)
{
    ld_buf arguments = {0};
    ld_out_request(&arguments, call->argv + 3, call->argc - 3);
    ld_add(call, (ld_op){.code = LD_OP_SCRIPT,
                         .flags = flags,
                         .key = key_count ? call->argv[3] : ld_text(""),
                         .value = source,
                         .extra = ld_view(&arguments),
                         .number = key_count});
    ld_buf_free(&arguments);
}

void ld_eval(ld_call *call)
{
    int64_t key_count = 0;
    if (check_key_count(call, &key_count)) {
        add_script(call, call->argv[1], key_count, 0);
    }
}

void ld_evalsha(ld_call *call)
{
    int64_t key_count = 0;
    if (call->argv[1].size == LD_SHA_SIZE && !check_key_count(call, &key_count)) {
        return;
    }
    ld_bytes source = ld_cache_find(call->server->scripts, call->argv[1]);
    if (source.data) {
        add_script(call, source, key_count, LD_CACHED);
    } else {
        ld_out_error(call->out, "NOSCRIPT No matching script. Please use EVAL.");
    }
}

static void load(const ld_call *call)
{
    if (call->argc != 3) {
        ld_wrong_arity(call, "load");
        return;
    }
    ld_op_add(call->ops,
              &(ld_op){.code = LD_OP_SCRIPT, .flags = LD_COMPILE_ONLY, .value = call->argv[2]});
}

static void exists(const ld_call *call)
{
    if (call->argc < 3) {
        ld_wrong_arity(call, "exists");
        return;
    }
    ld_out_array(call->out, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++) {
        ld_out_integer(call->out, ld_cache_find(call->server->scripts, call->argv[i]).data != NULL);
    }
}

static void flush(const ld_call *call)
{
    ld_bytes mode = call->argc == 2 ? ld_text("sync") : call->argv[2];
    if (call->argc > 3 || (!ld_is(mode, "sync") && !ld_is(mode, "async"))) {
        ld_out_error(call->out, "ERR SCRIPT FLUSH only support SYNC|ASYNC option");
        return;
    }
    if (ld_check_admin(call)) {
        ld_cache_clear(call->server->scripts);
        ld_out_ok(call->out);
    }
}

void ld_script(ld_call *call)
{
    if (ld_is(call->argv[1], "load")) {
        load(call);
    } else if (ld_is(call->argv[1], "exists")) {
        exists(call);
    } else if (ld_is(call->argv[1], "flush")) {
        flush(call);
    } else {
        ld_unknown_subcommand(call);
    }
}

/* In a worker process. */
static void word(const ld_script_call *sent, bool full, ld_buf *ops)
{
    ld_call call = {.command = ld_command_find(sent->argv[0]),
                    .argv = sent->argv,
                    .argc = sent->argc,
                    .out = sent->out,
                    .ops = ops,
                    .db = sent->db,
                    .full = full && !sent->allows_oom};
    if (!ld_admit(&call)) {
        return;
    }
    if (sent->read_only && call.command->flags & LD_WRITES && call.command->handle != ld_time) {
        ld_out_error(call.out, "ERR Write commands are not allowed from read-only scripts.");
    } else {
        call.command->handle(&call);
    }
}

int ld_worker_main(int argc, char **argv)
{
    (void)argv;
    return ld_run_jobs(argc, word);
}
