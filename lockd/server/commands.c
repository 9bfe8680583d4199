/* The table of commands, and the rules by which a connection's commands keep their order.
 *
 * Proposals apply in the order made, so writes are pipelined. A query is not ordered with them:
 * a read behind a write goes through the log too, and a write behind a read waits for it. */
#include "lockd/server/commands.h"

#include "lockd/server/scripts.h"

#define STRING_READ (LD_READS | LD_IN_SCRIPT)
#define STRING_WRITE (LD_WRITES | LD_IN_SCRIPT)
#define LOCK_READ (LD_READS | LD_NOT_IN_MULTI)
#define LOCK_WRITE (LD_WRITES | LD_NOT_IN_MULTI)
#define CLUSTER (LD_AWAITS_IDLE | LD_NOT_IN_MULTI)
#define QUOTED_BYTES 128 /* of a client's words in an error */

static void list_commands(ld_call *call);

static const ld_command commands[] = {
    {"set", ld_set, -3, STRING_WRITE | LD_GROWS, 1},
    {"get", ld_get_string, 2, STRING_READ, 1},
    {"lock.acquire", ld_lock_acquire, -4, LOCK_WRITE, 1},
    {"lock.release", ld_lock_release, 3, LOCK_WRITE, 1},
    {"lock.renew", ld_lock_renew, 4, LOCK_WRITE, 1},
    {"lock.check", ld_lock_check, 3, LOCK_READ, 1},
    {"lock.info", ld_lock_info, 2, LOCK_READ, 1},
    {"evalsha", ld_evalsha, -3, LD_AWAITS_IDLE, 0},
    {"eval", ld_eval, -3, LD_AWAITS_IDLE, 0},
    {"script", ld_script, -2, LD_AWAITS_IDLE, 0},
    {"del", ld_del, -2, STRING_WRITE, -1},
    {"unlink", ld_del, -2, STRING_WRITE, -1},
    {"delex", ld_delex, -2, STRING_WRITE, 1},
    {"delifeq", ld_delifeq, 3, STRING_WRITE, 1},
    {"setnx", ld_setnx, 3, STRING_WRITE | LD_GROWS, 1},
    {"setex", ld_setex, 4, STRING_WRITE | LD_GROWS, 1},
    {"psetex", ld_psetex, 4, STRING_WRITE | LD_GROWS, 1},
    {"incr", ld_incr, 2, STRING_WRITE | LD_GROWS, 1},
    {"incrby", ld_incr, 3, STRING_WRITE | LD_GROWS, 1},
    {"decr", ld_decr, 2, STRING_WRITE | LD_GROWS, 1},
    {"decrby", ld_decr, 3, STRING_WRITE | LD_GROWS, 1},
    {"expire", ld_expire, -3, STRING_WRITE, 1},
    {"pexpire", ld_pexpire, -3, STRING_WRITE, 1},
    {"persist", ld_persist, 2, STRING_WRITE, 1},
    {"mget", ld_mget, -2, STRING_READ, -1},
    {"exists", ld_exists, -2, STRING_READ, -1},
    {"ttl", ld_ttl_seconds, 2, STRING_READ, 1},
    {"pttl", ld_pttl, 2, STRING_READ, 1},
    {"multi", ld_multi, 1, LD_NOT_QUEUED, 0},
    {"exec", ld_exec, -1, LD_NOT_QUEUED | LD_AWAITS_IDLE, 0},
    {"discard", ld_discard, 1, LD_NOT_QUEUED, 0},
    {"watch", ld_watch_keys, -2, LD_NOT_QUEUED | LD_AWAITS_IDLE, -1},
    {"unwatch", ld_unwatch, 1, 0, 0},
    {"ping", ld_ping, -1, LD_IN_SCRIPT, 0},
    {"echo", ld_echo, 2, LD_IN_SCRIPT, 0},
    {"select", ld_select, 2, LD_IN_SCRIPT, 0},
    {"hello", ld_hello, -1, LD_BEFORE_AUTH | LD_NOT_IN_MULTI, 0},
    {"auth", ld_auth, -2, LD_BEFORE_AUTH, 0},
    {"quit", ld_quit, -1, LD_BEFORE_AUTH | LD_NOT_QUEUED, 0},
    {"client", ld_client, -2, 0, 0},
    {"command", list_commands, -1, 0, 0},
    {"config", ld_config, -2, 0, 0},
    {"info", ld_info, -1, 0, 0},
    {"ringstar.status", ld_cluster_status, -1, 0, 0},
    {"ringstar.add", ld_cluster_add, 3, CLUSTER, 0},
    {"ringstar.promote", ld_cluster_promote, 2, CLUSTER, 0},
    {"ringstar.remove", ld_cluster_remove, 2, CLUSTER, 0},
    {"ringstar.transfer", ld_cluster_transfer, 2, CLUSTER, 0},
    {"ringstar.recover", ld_cluster_recover, 2, CLUSTER, 0},
};

const ld_command *ld_command_find(ld_bytes name)
{
    for (size_t i = 0; i < LD_COUNT(commands); i++) {
        if (ld_is(name, commands[i].name))
            return &commands[i];
    }
    return NULL;
}

static void describe_command(ld_out out, const ld_command *command)
{
    if (!command) {
        ld_out_null(out);
        return;
    }
    bool has_flag = command->flags & (LD_READS | LD_WRITES);
    ld_out_array(out, 6);
    ld_out_text(out, command->name);
    ld_out_integer(out, command->arity);
    ld_out_set(out, has_flag);
    if (has_flag)
        ld_out_line(out, '+', ld_text(command->flags & LD_READS ? "readonly" : "write"));
    ld_out_integer(out, command->last_key != 0);
    ld_out_integer(out, command->last_key);
    ld_out_integer(out, command->last_key != 0);
}

static void list_commands(ld_call *call)
{
    if (call->argc == 1 || (call->argc == 2 && ld_is(call->argv[1], "info"))) {
        ld_out_array(call->out, LD_COUNT(commands));
        for (size_t i = 0; i < LD_COUNT(commands); i++)
            describe_command(call->out, &commands[i]);
    } else if (ld_is(call->argv[1], "info")) {
        ld_out_array(call->out, call->argc - 2);
        for (size_t i = 2; i < call->argc; i++)
            describe_command(call->out, ld_command_find(call->argv[i]));
    } else if (ld_is(call->argv[1], "count")) {
        ld_out_integer(call->out, LD_COUNT(commands));
    } else if (ld_is(call->argv[1], "docs")) {
        ld_out_map(call->out, 0);
    } else {
        ld_unknown_subcommand(call);
    }
}

void ld_wrong_arity(const ld_call *call, const char *subcommand)
{
    ld_out_error(call->out, "ERR wrong number of arguments for '%s%s%s' command",
                 call->command->name, subcommand ? "|" : "", subcommand ? subcommand : "");
}

void ld_unknown_subcommand(const ld_call *call)
{
    ld_bytes word = ld_prefix(call->argv[1], QUOTED_BYTES);
    ld_out_error(call->out, "ERR unknown subcommand '%.*s'", (int)word.size, word.data);
}

static void unknown_command(const ld_call *call)
{
    ld_buf arguments = {0};
    for (size_t i = 1; i < call->argc && arguments.size < QUOTED_BYTES; i++) {
        ld_bytes word = ld_prefix(call->argv[i], QUOTED_BYTES - arguments.size);
        ld_buf_printf(&arguments, "'%.*s' ", (int)word.size, word.data);
    }
    ld_bytes name = ld_prefix(call->argv[0], QUOTED_BYTES);
    ld_out_error(call->out, "ERR unknown command '%.*s', with args beginning with: %.*s",
                 (int)name.size, name.data, (int)arguments.size, ld_view(&arguments).data);
    ld_buf_free(&arguments);
}

bool ld_is_full(const ld_server *server)
{
    return !server->restoring && server->store.totals.bytes > server->settings->max_memory;
}

/* The expiry of a key repeats its name, and must always fit in a command. */
static bool has_long_key(const ld_call *call)
{
    int last_key = call->command->last_key;
    for (size_t i = 1; i < call->argc && (last_key < 0 || i <= (size_t)last_key); i++) {
        if (call->argv[i].size > LD_MAX_NAME)
            return true;
    }
    return false;
}

bool ld_admit(ld_call *call)
{
    const ld_command *command = call->command;
    const ld_connection *connection = call->connection;
    int argc = (int)call->argc;
    if (!command)
        unknown_command(call);
    else if (command->arity > 0 ? argc != command->arity : argc < -command->arity)
        ld_wrong_arity(call, NULL);
    else if (!connection && !(command->flags & LD_IN_SCRIPT))
        ld_out_error(call->out, "ERR This Redis command is not allowed from script");
    else if (connection && !connection->authenticated && !(command->flags & LD_BEFORE_AUTH))
        ld_out_error(call->out, "NOAUTH Authentication required.");
    else if (connection && connection->transaction.open && command->flags & LD_NOT_IN_MULTI)
        ld_out_error(call->out, "ERR Command not allowed inside a transaction");
    else if (has_long_key(call))
        ld_out_error(call->out, "ERR a key or a lock's name may have %d bytes at most",
                     LD_MAX_NAME);
    else if (command->flags & LD_GROWS && ld_is_full(call->server))
        ld_out_error(call->out, LD_OUT_OF_MEMORY);
    else
        return true;
    return false;
}

static bool must_wait(const ld_connection *connection, const ld_command *command)
{
    if (!command || connection->request_count == 0)
        return false;
    return command->flags & LD_AWAITS_IDLE || (command->flags & LD_WRITES && connection->reads > 0);
}

void ld_start_write(ld_request *request)
{
    ld_request_run_alone(request);
    request->batch_flags |= LD_BATCH_YIELDS;
    if (ld_has_script(ld_view(&request->ops)))
        ld_job_start(request);
    else
        ld_request_propose(request);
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
    if (flags & LD_READS && no_write_ahead)
        ld_request_read(request);
    else if (may_yield || flags & LD_AWAITS_IDLE)
        ld_start_write(request);
    else
        ld_request_propose(request);
}

static void run(ld_call *call, bool is_last)
{
    call->command->handle(call);
    if (call->ops->size)
        start_ops(call, is_last);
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
    if (must_wait(connection, command))
        return false;
    ld_buf reply = {0};
    ld_buf ops = {0};
    ld_call call = {.server = connection->server,
                    .connection = connection,
                    .command = command,
                    .argv = argv->at,
                    .argc = argv->count,
                    .out = {&reply, connection->resp3},
                    .ops = &ops};
    connection->server->counters.commands++;
    if (!ld_admit(&call))
        connection->transaction.spoiled |= connection->transaction.open;
    else if (connection->transaction.open && !(command->flags & LD_NOT_QUEUED))
        ld_transaction_queue(&call);
    else
        run(&call, is_last);
    if (reply.size)
        queue_reply(connection, &reply);
    return true;
}
