/* WATCH, MULTI and EXEC. A transaction is one batch whose guards are the watched keys. */
#include "lockd/commands/commands.h"

#define MAX_WATCHED_BYTES (256U << 10)

void ld_add_array_header(ld_buf *ops, size_t count)
{
    ld_buf header = {0};
    ld_out_array((ld_out){.buf = &header}, count);
    ld_op_add(ops, &(ld_op){.code = LD_OP_LITERAL, .value = ld_view(&header)});
    ld_buf_free(&header);
}

void ld_transaction_queue(ld_call *call)
{
    ld_transaction *transaction = &call->connection->transaction;
    size_t before = transaction->commands.size;
    ld_out_request(&transaction->commands, call->argv, call->argc);
    if (transaction->commands.size > LD_MAX_REQUEST || transaction->count == LD_MAX_ARGUMENTS) {
        transaction->commands.size = before;
        transaction->spoiled = true;
        ld_out_error(call->out, "ERR a transaction may have %d commands and %u bytes at most",
                     LD_MAX_ARGUMENTS, LD_MAX_REQUEST);
        return;
    }
    transaction->count++;
    ld_out_line(call->out, '+', ld_text("QUEUED"));
}

void ld_multi(ld_call *call)
{
    ld_transaction *transaction = &call->connection->transaction;
    if (transaction->open) {
        ld_out_error(call->out, "ERR MULTI calls can not be nested");
    } else {
        ld_out_ok(call->out);
    }
    transaction->open = true;
}

/* Words the queued commands as operations. A reply that needs no state rides along as it is. */
static void add_queued(const ld_call *exec, ld_bytes queued)
{
    ld_argv *argv = &exec->server->inner_argv;
    ld_buf reply = {0};
    while (exec->ops->size <= RINGSTAR_MAX_COMMAND && ld_parse_request(queued, argv) == LD_PARSED) {
        ld_call call = *exec;
        call.command = ld_command_find(argv->at[0]);
        call.argv = argv->at;
        call.argc = argv->count;
        call.out.buf = &reply;
        call.command->handle(&call);
        if (reply.size) {
            ld_op_add(exec->ops, &(ld_op){.code = LD_OP_LITERAL, .value = ld_view(&reply)});
        }
        reply.size = 0;
        queued = ld_after(queued, argv->wire_size);
    }
    ld_buf_free(&reply);
}

void ld_exec(ld_call *call)
{
    ld_transaction *transaction = &call->connection->transaction;
    if (call->argc > 1) {
        ld_out_error(call->out, "EXECABORT Transaction discarded because of: wrong number of "
                                "arguments for 'exec' command");
    } else if (!transaction->open) {
        ld_out_error(call->out, "ERR EXEC without MULTI");
        return;
    } else if (transaction->spoiled) {
        ld_out_error(call->out, "EXECABORT Transaction discarded because of previous errors.");
    } else {
        ld_buf_add(call->ops, ld_view(&transaction->watches));
        ld_add_array_header(call->ops, transaction->count);
        add_queued(call, ld_view(&transaction->commands));
    }
    if (call->ops->size > RINGSTAR_MAX_COMMAND) {
        ld_buf_free(call->ops);
        ld_out_error(call->out, "EXECABORT Transaction discarded because it is over 1 MiB.");
    }
    ld_transaction_clear(transaction);
}

void ld_discard(ld_call *call)
{
    if (!call->connection->transaction.open) {
        ld_out_error(call->out, "ERR DISCARD without MULTI");
        return;
    }
    ld_transaction_clear(&call->connection->transaction);
    ld_out_ok(call->out);
}

/* A client may pipeline past a WATCH that failed. Its EXEC must not then run unguarded. */
static void add_broken_watch(ld_transaction *transaction)
{
    transaction->watches.size = 0;
    ld_op_add(&transaction->watches, &(ld_op){.code = LD_OP_WATCHED, .id = UINT64_MAX});
}

static void on_stamps(ld_request *request, const ld_result *result)
{
    ld_result answer = *result;
    answer.reply = ld_text("+OK\r\n");
    if (request->connection) {
        ld_transaction *transaction = &request->connection->transaction;
        if (transaction->watches.size + result->reply.size > MAX_WATCHED_BYTES) {
            answer = (ld_result){.code = RINGSTAR_TOO_LARGE,
                                 .message = "watched keys may take 256 KiB at most"};
        }
        if (answer.code == RINGSTAR_OK) {
            ld_buf_add(&transaction->watches, result->reply);
        } else {
            add_broken_watch(transaction);
        }
    }
    ld_request_answer(request, &answer);
}

void ld_watch_keys(ld_call *call)
{
    if (call->connection->transaction.open) {
        ld_out_error(call->out, "ERR WATCH inside MULTI is not allowed");
        return;
    }
    for (size_t i = 1; i < call->argc; i++) {
        ld_add(call, (ld_op){.code = LD_OP_STAMP, .key = call->argv[i]});
    }
    ld_request *request = ld_request_new(call->server, call->connection, call->ops);
    request->on_result = on_stamps;
    ld_request_run_alone(request);
    ld_request_read(request);
}

void ld_unwatch(ld_call *call)
{
    ld_buf_free(&call->connection->transaction.watches);
    ld_out_ok(call->out);
}
