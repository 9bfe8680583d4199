/* The table of commands, and the checks that every command gets. */
#include "lockd/commands/commands.h"

#include <ctype.h>

#include "lockd/base/glob.h"

#define KEY_READ (LD_READS | LD_IN_SCRIPT)
#define KEY_WRITE (LD_WRITES | LD_IN_SCRIPT)
#define KEY_GROWS (KEY_WRITE | LD_GROWS)
#define SUBSCRIPTION (LD_AWAITS_IDLE | LD_NOT_IN_MULTI | LD_FOR_SUBSCRIBERS)
#define LOCK_READ (LD_READS | LD_NOT_IN_MULTI)
#define LOCK_WRITE (LD_WRITES | LD_NOT_IN_MULTI)
#define CLUSTER (LD_AWAITS_IDLE | LD_NOT_IN_MULTI | LD_ADMIN)
#define QUOTED_BYTES 128 /* of a client's words in an error */

static void list_commands(ld_call *call);

static const ld_command commands[] = {
    {"set", ld_set, -3, KEY_GROWS, 1, 0},
    {"get", ld_on_key, 2, KEY_READ, 1, LD_OP_GET},
    {"lock.acquire", ld_lock_acquire, -4, LOCK_WRITE, 1, 0},
    {"lock.release", ld_lock_release, 3, LOCK_WRITE, 1, 0},
    {"lock.renew", ld_lock_renew, 4, LOCK_WRITE, 1, 0},
    {"lock.check", ld_lock_check, 3, LOCK_READ, 1, 0},
    {"lock.info", ld_lock_info, 2, LOCK_READ, 1, 0},
    {"evalsha", ld_evalsha, -3, LD_AWAITS_IDLE, 0, 0},
    {"eval", ld_eval, -3, LD_AWAITS_IDLE, 0, 0},
    {"script", ld_script, -2, LD_AWAITS_IDLE, 0, 0},

    {"del", ld_count_keys, -2, KEY_WRITE, -1, LD_OP_DELETE},
    {"unlink", ld_count_keys, -2, KEY_WRITE, -1, LD_OP_DELETE},
    {"exists", ld_count_keys, -2, KEY_READ, -1, LD_OP_EXISTS},
    {"type", ld_on_key, 2, KEY_READ, 1, LD_OP_TYPE},
    {"expire", ld_expire, -3, KEY_WRITE | LD_IN_SECONDS, 1, 0},
    {"pexpire", ld_expire, -3, KEY_WRITE, 1, 0},
    {"expireat", ld_expire, -3, KEY_WRITE | LD_IN_SECONDS | LD_AS_DATE, 1, 0},
    {"pexpireat", ld_expire, -3, KEY_WRITE | LD_AS_DATE, 1, 0},
    {"persist", ld_on_key, 2, KEY_WRITE, 1, LD_OP_PERSIST},
    {"ttl", ld_ttl_left, 2, KEY_READ | LD_IN_SECONDS, 1, 0},
    {"pttl", ld_ttl_left, 2, KEY_READ, 1, 0},
    {"time", ld_time, 1, KEY_WRITE, 0, 0},
    {"keys", ld_keys, 2, LD_READS, 0, 0},
    {"scan", ld_scan, -2, LD_READS, 0, 0},
    {"dbsize", ld_dbsize, 1, LD_READS, 0, 0},
    {"flushdb", ld_flushdb, -1, LD_WRITES | LD_ADMIN, 0, 0},
    {"flushall", ld_flushall, -1, LD_WRITES | LD_ADMIN, 0, 0},

    {"setnx", ld_setnx, 3, KEY_GROWS, 1, 0},
    {"setex", ld_setex, 4, KEY_GROWS | LD_IN_SECONDS, 1, 0},
    {"psetex", ld_setex, 4, KEY_GROWS, 1, 0},
    {"getset", ld_getset, 3, KEY_GROWS, 1, 0},
    {"getdel", ld_getdel, 2, KEY_WRITE, 1, 0},
    {"getex", ld_getex, -2, KEY_WRITE, 1, 0},
    {"getrange", ld_getrange, 4, KEY_READ, 1, 0},
    {"mget", ld_mget, -2, KEY_READ, -1, 0},
    {"mset", ld_mset, -3, KEY_GROWS | LD_PAIRS, -1, LD_OP_PUT},
    {"msetnx", ld_mset, -3, KEY_GROWS | LD_PAIRS, -1, LD_OP_PUT_IF_NONE},
    {"delex", ld_delex, -2, KEY_WRITE, 1, LD_OP_DELETE},
    {"delifeq", ld_delifeq, 3, KEY_WRITE, 1, 0},
    {"incr", ld_incr, 2, KEY_GROWS, 1, 0},
    {"incrby", ld_incr, 3, KEY_GROWS, 1, 0},
    {"decr", ld_decr, 2, KEY_GROWS, 1, 0},
    {"decrby", ld_decr, 3, KEY_GROWS, 1, 0},

    {"hset", ld_hset, -4, KEY_GROWS, 1, LD_OP_HSET},
    {"hmset", ld_hset, -4, KEY_GROWS, 1, LD_OP_HMSET},
    {"hsetnx", ld_on_collection, 4, KEY_GROWS, 1, LD_OP_HSETNX},
    {"hincrby", ld_on_collection, 4, KEY_GROWS, 1, LD_OP_HINCRBY},
    {"hdel", ld_on_collection, -3, KEY_WRITE, 1, LD_OP_HDEL},
    {"hget", ld_on_collection, 3, KEY_READ, 1, LD_OP_HGET},
    {"hmget", ld_on_collection, -3, KEY_READ, 1, LD_OP_HMGET},
    {"hexists", ld_on_collection, 3, KEY_READ, 1, LD_OP_HEXISTS},
    {"hlen", ld_on_collection, 2, KEY_READ, 1, LD_OP_HLEN},
    {"hkeys", ld_on_collection, 2, KEY_READ, 1, LD_OP_HKEYS},
    {"hgetall", ld_on_collection, 2, KEY_READ, 1, LD_OP_HGETALL},

    {"lpush", ld_on_collection, -3, KEY_GROWS, 1, LD_OP_LPUSH},
    {"rpush", ld_on_collection, -3, KEY_GROWS, 1, LD_OP_RPUSH},
    {"lpop", ld_pop, -2, KEY_WRITE, 1, LD_OP_LPOP},
    {"rpop", ld_pop, -2, KEY_WRITE, 1, LD_OP_RPOP},
    {"blpop", ld_blpop, -3, KEY_WRITE, -2, 0},
    {"lrem", ld_on_collection, 4, KEY_WRITE, 1, LD_OP_LREM},
    {"llen", ld_on_collection, 2, KEY_READ, 1, LD_OP_LLEN},
    {"lindex", ld_on_collection, 3, KEY_READ, 1, LD_OP_LINDEX},
    {"lrange", ld_on_collection, 4, KEY_READ, 1, LD_OP_LRANGE},

    {"sadd", ld_on_collection, -3, KEY_GROWS, 1, LD_OP_SADD},
    {"srem", ld_on_collection, -3, KEY_WRITE, 1, LD_OP_SREM},
    {"scard", ld_on_collection, 2, KEY_READ, 1, LD_OP_SCARD},
    {"sismember", ld_on_collection, 3, KEY_READ, 1, LD_OP_SISMEMBER},
    {"smembers", ld_on_collection, 2, KEY_READ, 1, LD_OP_SMEMBERS},

    {"zadd", ld_on_collection, -4, KEY_GROWS, 1, LD_OP_ZADD},
    {"zincrby", ld_on_collection, 4, KEY_GROWS, 1, LD_OP_ZINCRBY},
    {"zrem", ld_on_collection, -3, KEY_WRITE, 1, LD_OP_ZREM},
    {"zremrangebyscore", ld_on_collection, 4, KEY_WRITE, 1, LD_OP_ZREMRANGEBYSCORE},
    {"zscore", ld_on_collection, 3, KEY_READ, 1, LD_OP_ZSCORE},
    {"zcard", ld_on_collection, 2, KEY_READ, 1, LD_OP_ZCARD},
    {"zcount", ld_on_collection, 4, KEY_READ, 1, LD_OP_ZCOUNT},
    {"zrange", ld_on_collection, -4, KEY_READ, 1, LD_OP_ZRANGE},
    {"zrevrange", ld_on_collection, -4, KEY_READ, 1, LD_OP_ZREVRANGE},
    {"zrangebyscore", ld_on_collection, -4, KEY_READ, 1, LD_OP_ZRANGEBYSCORE},

    {"publish", ld_publish, 3, KEY_WRITE, 1, 0},
    {"subscribe", ld_subscribe_channels, -2, SUBSCRIPTION, 0, 0},
    {"unsubscribe", ld_unsubscribe_channels, -1, SUBSCRIPTION, 0, 0},
    {"psubscribe", ld_subscribe_patterns, -2, SUBSCRIPTION, 0, 0},
    {"punsubscribe", ld_unsubscribe_patterns, -1, SUBSCRIPTION, 0, 0},

    {"sentinel", ld_sentinel, -2, 0, 0, 0},
    {"role", ld_role, 1, 0, 0, 0},
    {"wait", ld_wait_for_replicas, 3, 0, 0, 0},

    {"multi", ld_multi, 1, LD_NOT_QUEUED, 0, 0},
    {"exec", ld_exec, -1, LD_NOT_QUEUED | LD_AWAITS_IDLE, 0, 0},
    {"discard", ld_discard, 1, LD_NOT_QUEUED, 0, 0},
    {"watch", ld_watch_keys, -2, LD_NOT_QUEUED | LD_AWAITS_IDLE, -1, 0},
    {"unwatch", ld_unwatch, 1, 0, 0, 0},
    {"ping", ld_ping, -1, LD_IN_SCRIPT | LD_FOR_SUBSCRIBERS, 0, 0},
    {"echo", ld_echo, 2, LD_IN_SCRIPT, 0, 0},
    {"select", ld_select, 2, LD_IN_SCRIPT, 0, 0},
    {"hello", ld_hello, -1, LD_BEFORE_AUTH | LD_NOT_IN_MULTI, 0, 0},
    {"auth", ld_auth, -2, LD_BEFORE_AUTH, 0, 0},
    {"quit", ld_quit, -1, LD_BEFORE_AUTH | LD_NOT_QUEUED | LD_FOR_SUBSCRIBERS, 0, 0},
    {"client", ld_client, -2, 0, 0, 0},
    {"command", list_commands, -1, 0, 0, 0},
    {"config", ld_config, -2, 0, 0, 0},
    {"info", ld_info, -1, 0, 0, 0},
    {"ringstar.status", ld_cluster_status, -1, 0, 0, 0},
    {"ringstar.add", ld_cluster_add, 3, CLUSTER, 0, 0},
    {"ringstar.promote", ld_cluster_promote, 2, CLUSTER, 0, 0},
    {"ringstar.remove", ld_cluster_remove, 2, CLUSTER, 0, 0},
    {"ringstar.transfer", ld_cluster_transfer, 2, CLUSTER, 0, 0},
    {"ringstar.recover", ld_cluster_recover, 2, CLUSTER, 0, 0},
    {"ringstar.backup", ld_cluster_backup, 2, LD_AWAITS_IDLE | LD_NOT_IN_MULTI, 0, 0},
};

const ld_command *ld_command_find(ld_bytes name)
{
    int initial = name.size > 0 ? tolower((unsigned char)name.data[0]) : 0;
    for (size_t i = 0; i < LD_COUNT(commands); i++) {
        if (commands[i].name[0] == initial && ld_is(name, commands[i].name)) {
            return &commands[i];
        }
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
    if (has_flag) {
        ld_out_line(out, '+', ld_text(command->flags & LD_READS ? "readonly" : "write"));
    }
    ld_out_integer(out, command->last_key != 0);
    ld_out_integer(out, command->last_key);
    ld_out_integer(out, command->flags & LD_PAIRS ? 2 : command->last_key != 0);
}

static void list_commands(ld_call *call)
{
    if (call->argc == 1 || (call->argc == 2 && ld_is(call->argv[1], "info"))) {
        ld_out_array(call->out, LD_COUNT(commands));
        for (size_t i = 0; i < LD_COUNT(commands); i++) {
            describe_command(call->out, &commands[i]);
        }
    } else if (ld_is(call->argv[1], "info")) {
        ld_out_array(call->out, call->argc - 2);
        for (size_t i = 2; i < call->argc; i++) {
            describe_command(call->out, ld_command_find(call->argv[i]));
        }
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

void ld_add(const ld_call *call, ld_op op)
{
    op.db = *call->db;
    ld_op_add(call->ops, &op);
}

void ld_add_on_key(const ld_call *call, ld_op op)
{
    op.key = call->argv[1];
    ld_add(call, op);
}

bool ld_parse_argument(const ld_call *call, ld_bytes text, int64_t *value)
{
    if (ld_parse_integer(text, value)) {
        return true;
    }
    ld_out_error(call->out, LD_NOT_AN_INTEGER);
    return false;
}

bool ld_check_name(const ld_call *call, ld_bytes name)
{
    if (name.size > LD_MAX_NAME) {
        ld_out_error(call->out, "ERR a key, a channel or a lock's name may have %d bytes at most",
                     LD_MAX_NAME);
    }
    return name.size <= LD_MAX_NAME;
}

bool ld_check_pattern(const ld_call *call, ld_bytes pattern)
{
    if (pattern.size > LD_MAX_PATTERN) {
        ld_out_error(call->out, "ERR a pattern may have %d bytes at most", LD_MAX_PATTERN);
    }
    return pattern.size <= LD_MAX_PATTERN;
}

static bool check_keys(const ld_call *call)
{
    const ld_command *command = call->command;
    int last = command->last_key < 0 ? (int)call->argc + command->last_key : command->last_key;
    for (int i = 1; i <= last; i += command->flags & LD_PAIRS ? 2 : 1) {
        if (!ld_check_name(call, call->argv[i])) {
            return false;
        }
    }
    return true;
}

bool ld_only_listens(const ld_connection *connection)
{
    return connection && !connection->resp3 && ld_subscription_count(connection) > 0;
}

bool ld_admit(ld_call *call)
{
    const ld_command *command = call->command;
    const ld_connection *connection = call->connection;
    int argc = (int)call->argc;
    if (!command) {
        unknown_command(call);
    } else if (command->arity > 0 ? argc != command->arity : argc < -command->arity) {
        ld_wrong_arity(call, NULL);
    } else if (!connection && !(command->flags & LD_IN_SCRIPT)) {
        ld_out_error(call->out, "ERR This Redis command is not allowed from script");
    } else if (connection && !connection->authenticated && !(command->flags & LD_BEFORE_AUTH)) {
        ld_out_error(call->out, "NOAUTH Authentication required.");
    } else if (connection && connection->transaction.open && command->flags & LD_NOT_IN_MULTI) {
        ld_out_error(call->out, "ERR Command not allowed inside a transaction");
    } else if (ld_only_listens(connection) && !(command->flags & LD_FOR_SUBSCRIBERS)) {
        ld_out_error(call->out,
                     "ERR Can't execute '%s': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT are "
                     "allowed in this context",
                     command->name);
    } else if (command->flags & LD_GROWS && call->full) {
        ld_out_error(call->out, LD_OUT_OF_MEMORY);
    } else {
        return check_keys(call) && (!(command->flags & LD_ADMIN) || ld_check_admin(call));
    }
    return false;
}
