/* The commands that clients may send, and how each is run. */
#ifndef LOCKD_SERVER_COMMANDS_H
#define LOCKD_SERVER_COMMANDS_H

#include "lockd/server/server.h"

/* The Redis release whose replies these match; some clients choose their commands by it. */
#define LD_REDIS_VERSION "7.0.0"

#define LD_MAX_NAME 4096 /* bytes of a key, or of a lock's name */

#define LD_SYNTAX_ERROR "ERR syntax error"
#define LD_OUT_OF_MEMORY "OOM refused: locks and strings take more than max-memory"

/* One command. Its handler writes a reply to `out`, or operations to `ops`, or starts a request. */
typedef struct ld_call {
    ld_server *server;
    ld_connection *connection; /* NULL in a script */
    const struct ld_command *command;
    const ld_bytes *argv;
    size_t argc;
    ld_out out;
    ld_buf *ops;
} ld_call;

enum ld_command_flag {
    LD_READS = 1,
    LD_WRITES = 2,
    LD_GROWS = 4,        /* refused over max-memory */
    LD_AWAITS_IDLE = 8,  /* starts only when the connection's earlier commands are answered */
    LD_BEFORE_AUTH = 16, /* needs no password */
    LD_IN_SCRIPT = 32,
    LD_NOT_QUEUED = 64,   /* runs at once after MULTI */
    LD_NOT_IN_MULTI = 128 /* is an error after MULTI */
};

typedef struct ld_command {
    const char *name;
    void (*handle)(ld_call *call);
    int arity; /* arguments with the name; if negative, at least that many */
    unsigned flags;
    int last_key; /* keys run from argument 1 to this; 0 for none, -1 for all */
} ld_command;

/* commands.c */

/* Starts a command, or returns false if it must wait for earlier ones of its connection. */
bool ld_dispatch(ld_connection *connection, const ld_argv *argv, bool is_last);

/* Whether `call->command` exists, has its arguments and may run. If not, it replies. */
bool ld_admit(ld_call *call);
bool ld_is_full(const ld_server *server);
const ld_command *ld_command_find(ld_bytes name);
void ld_wrong_arity(const ld_call *call, const char *subcommand);
void ld_unknown_subcommand(const ld_call *call);

/* Runs a request that may hold scripts, and that may be tried again if it runs alone. */
void ld_start_write(ld_request *request);

/* string_commands.c */
void ld_set(ld_call *call);
void ld_setnx(ld_call *call);
void ld_setex(ld_call *call);
void ld_psetex(ld_call *call);
void ld_get_string(ld_call *call);
void ld_mget(ld_call *call);
void ld_del(ld_call *call);
void ld_delex(ld_call *call);
void ld_delifeq(ld_call *call);
void ld_exists(ld_call *call);
void ld_incr(ld_call *call);
void ld_decr(ld_call *call);
void ld_expire(ld_call *call);
void ld_pexpire(ld_call *call);
void ld_persist(ld_call *call);
void ld_ttl_seconds(ld_call *call);
void ld_pttl(ld_call *call);

/* lock_commands.c */
void ld_lock_acquire(ld_call *call);
void ld_lock_renew(ld_call *call);
void ld_lock_release(ld_call *call);
void ld_lock_check(ld_call *call);
void ld_lock_info(ld_call *call);

/* transaction.c */
void ld_add_array_header(ld_buf *ops, size_t count);
void ld_transaction_clear(ld_transaction *transaction);
void ld_transaction_queue(ld_call *call);
void ld_multi(ld_call *call);
void ld_exec(ld_call *call);
void ld_discard(ld_call *call);
void ld_watch_keys(ld_call *call);
void ld_unwatch(ld_call *call);

/* session_commands.c */
void ld_hello(ld_call *call);
void ld_auth(ld_call *call);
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

#endif
