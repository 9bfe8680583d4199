/* The commands that clients may send, and how each is run. */
#ifndef LOCKD_COMMANDS_COMMANDS_H
#define LOCKD_COMMANDS_COMMANDS_H

#include "lockd/server/server.h"

#define LD_OUT_OF_MEMORY "OOM refused: locks and keys take more than max-memory"

/* One command. Its handler writes a reply to `out`, or operations to `ops`, or starts a request. */
typedef struct ld_call {
    ld_server *server; /* these two are NULL in a script */
    ld_connection *connection;
    const struct ld_command *command;
    const ld_bytes *argv;
    size_t argc;
    ld_out out;
    ld_buf *ops;
    uint8_t *db;
    bool full; /* the state is over max-memory */
} ld_call;

enum ld_command_flag {
    LD_READS = 1,
    LD_WRITES = 2,
    LD_GROWS = 4,        /* refused over max-memory */
    LD_AWAITS_IDLE = 8,  /* starts only when the connection's earlier commands are answered */
    LD_BEFORE_AUTH = 16, /* needs no password */
    LD_IN_SCRIPT = 32,
    LD_NOT_QUEUED = 64,       /* runs at once after MULTI */
    LD_NOT_IN_MULTI = 128,    /* is an error after MULTI */
    LD_FOR_SUBSCRIBERS = 256, /* may be sent by one that speaks RESP2 */
    LD_IN_SECONDS = 512,      /* these two are about its TTL */
    LD_AS_DATE = 1024,
    LD_PAIRS = 2048, /* its keys alternate with values */
    LD_ADMIN = 4096  /* needs the administrator's password, if there is one */
};

typedef struct ld_command {
    const char *name;
    void (*handle)(ld_call *call);
    int arity; /* arguments with the name; if negative, at least that many */
    unsigned flags;
    int last_key; /* keys run from argument 1 to this; 0 for none; below 0 it counts from the end */
    ld_opcode op; /* for a handler that several commands share */
} ld_command;

/* commands.c */

/* Whether `call->command` exists, has its arguments and may run. If not, it replies. */
bool ld_admit(ld_call *call);
const ld_command *ld_command_find(ld_bytes name);
void ld_wrong_arity(const ld_call *call, const char *subcommand);
void ld_unknown_subcommand(const ld_call *call);

/* In RESP2, a subscriber could not tell other replies from messages. */
bool ld_only_listens(const ld_connection *connection);

/* These add an operation in the call's database; the second, on its first argument. */
void ld_add(const ld_call *call, ld_op op);
void ld_add_on_key(const ld_call *call, ld_op op);

/* These reply if they fail. */
bool ld_parse_argument(const ld_call *call, ld_bytes text, int64_t *value);
bool ld_check_name(const ld_call *call, ld_bytes name);
bool ld_check_pattern(const ld_call *call, ld_bytes pattern);

/* access.c */
bool ld_log_in(const ld_call *call, ld_bytes user, ld_bytes password);
void ld_auth(ld_call *call);

/* Logs who asks for an administrator's command, and replies if that one may not. */
bool ld_check_admin(const ld_call *call);

/* sequencing.c */
ld_dispatch_fn ld_dispatch;

/* key_commands.c */

/* `flags` may have LD_IN_SECONDS and LD_AS_DATE. */
int64_t ld_unit_ms(unsigned flags);
/* A date that has passed gives -1. Like Redis, it refuses a span whose end would overflow. */
bool ld_parse_span(const ld_call *call, ld_bytes text, unsigned flags, int64_t least,
                   int64_t *span_ms);
void ld_on_key(ld_call *call);
void ld_count_keys(ld_call *call);
void ld_ttl_left(ld_call *call);
void ld_expire(ld_call *call);
void ld_time(ld_call *call);
void ld_keys(ld_call *call);
void ld_scan(ld_call *call);
void ld_dbsize(ld_call *call);
void ld_flushdb(ld_call *call);
void ld_flushall(ld_call *call);

/* string_commands.c */
void ld_set(ld_call *call);
void ld_setnx(ld_call *call);
void ld_setex(ld_call *call);
void ld_getset(ld_call *call);
void ld_getdel(ld_call *call);
void ld_getex(ld_call *call);
void ld_getrange(ld_call *call);
void ld_mget(ld_call *call);
void ld_mset(ld_call *call);
void ld_delex(ld_call *call);
void ld_delifeq(ld_call *call);
void ld_incr(ld_call *call);
void ld_decr(ld_call *call);

/* collection_commands.c */
void ld_on_collection(ld_call *call);
void ld_hset(ld_call *call);
void ld_pop(ld_call *call);
void ld_blpop(ld_call *call);

/* channel_commands.c */
void ld_publish(ld_call *call);
void ld_subscribe_channels(ld_call *call);
void ld_unsubscribe_channels(ld_call *call);
void ld_subscribe_patterns(ld_call *call);
void ld_unsubscribe_patterns(ld_call *call);

/* sentinel.c */
void ld_sentinel(ld_call *call);
void ld_role(ld_call *call);
void ld_wait_for_replicas(ld_call *call);

/* script_commands.c */
void ld_eval(ld_call *call);
void ld_evalsha(ld_call *call);
void ld_script(ld_call *call);
int ld_worker_main(int argc, char **argv);

/* lock_commands.c */
void ld_lock_acquire(ld_call *call);
void ld_lock_renew(ld_call *call);
void ld_lock_release(ld_call *call);
void ld_lock_check(ld_call *call);
void ld_lock_info(ld_call *call);

/* transaction.c */
void ld_add_array_header(ld_buf *ops, size_t count);
void ld_transaction_queue(ld_call *call);
void ld_multi(ld_call *call);
void ld_exec(ld_call *call);
void ld_discard(ld_call *call);
void ld_watch_keys(ld_call *call);
void ld_unwatch(ld_call *call);

/* session_commands.c */
void ld_hello(ld_call *call);
void ld_select(ld_call *call);
void ld_ping(ld_call *call);
void ld_echo(ld_call *call);
void ld_quit(ld_call *call);
void ld_client(ld_call *call);
void ld_config(ld_call *call);
void ld_info(ld_call *call);

/* cluster_commands.c */
void ld_cluster_status(ld_call *call);
void ld_cluster_add(ld_call *call);
void ld_cluster_promote(ld_call *call);
void ld_cluster_remove(ld_call *call);
void ld_cluster_transfer(ld_call *call);
void ld_cluster_recover(ld_call *call);
void ld_cluster_backup(ld_call *call);

#endif
