/* The rules by which a connection's commands keep their order.
 *
 * Proposals apply in the order made, so writes are pipelined. A query is not ordered with them:
 * a read behind a write goes through the log too, and a write behind a read waits for it. */
#include "lockd/commands/commands.h"
#include "lockd/server/scripts.h"

static bool must_wait(const ld_connection *connection, const ld_command *command)
{
    if (!command || connection->request_count == 0) {
        return false;
    }
    return command->flags & LD_AWAITS_IDLE || (command->flags & LD_WRITES && connection->reads > 0);
}

/* Runs a request that may hold scripts, and that may be tried again since it runs alone. */
static void start_alone(ld_request *request)
{
    ld_request_run_alone(request);
    request->batch_flags |= LD_BATCH_YIELDS;
    if (ld_has_script(ld_view(&request->ops))) {
        ld_job_start(request);
    } else {
        ld_request_propose(request);
    }
}

static void start_ops(const ld_call *call, bool is_last)
{
    ld_connection *connection = call->connection;
    unsigned flags = call->command->flags;
    /* No write starts while a read is unfinished, so behind a read there is none. */
    bool no_write_ahead = connection->request_count == 0 || connection->reads > 0;
    /* A write that yields is proposed again, which would put it behind those that follow it. */
    bool may_yield = is_last && connection->request_count == 0 && flags & LD_IN_SCRIPT;
    ld_request *request = ld_request_new(call->server, connection, call->ops);
    if (flags & LD_READS && no_write_ahead) {
        ld_request_read(request);
    } else if (may_yield || flags & LD_AWAITS_IDLE) {
        start_alone(request);
    } else {
        ld_request_propose(request);
    }
}

/* Whether they are SET NX or one of its kin. */
static bool take_a_lock(ld_bytes ops)
{
    for (ld_op op; ld_op_next(&ops, &op);) {
        if (op.code == LD_OP_PUT_IF_NONE || (op.code == LD_OP_SET && op.flags & LD_IF_ABSENT)) {
            return true;
        }
    }
    return false;
}

static void run(ld_call *call, bool is_last)
{
    call->command->handle(call);
    if (call->connection->deserted && take_a_lock(ld_view(call->ops))) {
        ld_request_fail(ld_request_new(call->server, call->connection, call->ops), RINGSTAR_CLOSED,
                        LD_DESERTED);
    } else if (call->ops->size) {
        start_ops(call, is_last);
    }
}

/* A reply that is ready goes behind those that are not. */
static void queue_reply(ld_connection *connection, ld_buf *reply)
{
    if (connection->request_count == 0) {
        ld_buf_add(&connection->out, ld_view(reply));
        ld_buf_free(reply);
        return;
    }
    ld_request *request = ld_request_new(connection->server, connection, NULL);
    request->reply = *reply;
    ld_request_finish(request);
}

bool ld_dispatch(ld_connection *connection, const ld_argv *argv, bool is_last)
{
    /* A web page can make a browser send these, with commands in the body. */
    if (ld_is(argv->at[0], "post") || ld_is(argv->at[0], "host:")) {
        connection->closing = true;
        return true;
    }
    const ld_command *command = ld_command_find(argv->at[0]);
    if (must_wait(connection, command)) {
        return false;
    }
    ld_buf reply = {0};
    ld_buf ops = {0};
    ld_call call = {.server = connection->server,
                    .connection = connection,
                    .command = command,
                    .argv = argv->at,
                    .argc = argv->count,
                    .out = {&reply, connection->resp3},
                    .ops = &ops,
                    .db = &connection->db,
                    .full = ld_is_full(connection->server)};
    connection->server->counters.commands++;
    if (!ld_admit(&call)) {
        connection->transaction.spoiled |= connection->transaction.open;
    } else if (connection->transaction.open && !(command->flags & LD_NOT_QUEUED)) {
        ld_transaction_queue(&call);
    } else {
        run(&call, is_last);
    }
    if (reply.size) {
        queue_reply(connection, &reply);
    }
    return true;
}
