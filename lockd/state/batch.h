/* The format of a replicated command: a header and a list of operations that run as one step.
 * Batches are stored in logs, so a number here never changes its meaning. */
#ifndef LOCKD_STATE_BATCH_H
#define LOCKD_STATE_BATCH_H

#include "lockd/base/bytes.h"

/* The format of batches and snapshots. Format 1 is release 0.1.0's: it has only locks and the
 * strings of database 0, and no timeline. */
#define LD_FORMAT 2
#define LD_DATABASES 16

enum ld_batch_flag {
    LD_BATCH_RESP3 = 1,
    LD_BATCH_QUIET = 2,   /* the proposer has the reply already */
    LD_BATCH_CLAIMS = 4,  /* on a conflict, claim the shards for the next attempt */
    LD_BATCH_YIELDS = 8,  /* do nothing while an older ticket has a claim */
    LD_BATCH_INSISTS = 16 /* has yielded for long enough: drop those claims */
};

typedef struct ld_batch {
    uint8_t format;
    uint8_t flags;
    uint64_t ticket;     /* the request's age; it decides who goes first, never what is correct */
    uint64_t generation; /* of the timeline, as the proposer knew it */
    uint64_t stamp_ms;   /* a time that the timeline had reached when it was proposed */
    ld_bytes ops;
} ld_batch;

typedef enum ld_opcode {
    /* Without a key. */
    LD_OP_LITERAL = 1,      /* replies with `value` */
    LD_OP_RAISE_TOKENS = 2, /* later tokens exceed `id` */
    LD_OP_TICK = 3,         /* the timeline's time, in `value` */
    LD_OP_ASK = 4,          /* for a tick, by the process `id` at `wait_ms` on its own clock */
    LD_OP_TIME = 5,         /* raises the cluster's date to `id`, and replies with it */
    LD_OP_PUBLISH = 6,      /* `value` on the channel `key` */

    /* On a whole database. */
    LD_OP_KEYS = 8, /* that match `value` */
    LD_OP_SCAN = 9, /* the same for about `number` keys of the type `extra`, from shard `id` on */
    LD_OP_SIZE = 10,
    LD_OP_FLUSH = 11,

    /* On `key`. Guards come before every operation that writes or replies. */
    LD_OP_WATCHED = 16,     /* guard: the key's stamp is `id` */
    LD_OP_REQUIRE = 17,     /* guard: the key's version is `id`, or it is absent for 0 */
    LD_OP_KEY_TIMEOUT = 18, /* deletes the key if its TTL is still the one named `id` */
    LD_OP_STAMP = 19,       /* replies with an LD_OP_WATCHED for the key as it is now */
    LD_OP_GET = 20,
    LD_OP_EXISTS = 21,
    LD_OP_TTL = 22, /* in units of `number` ms */
    LD_OP_SET = 23, /* to `value`, with a TTL of `number` ms unless that is 0; gone if below */
    LD_OP_DELETE = 24,
    LD_OP_INCREMENT = 25, /* by `number` */
    LD_OP_EXPIRE = 26,    /* in `number` ms */
    LD_OP_PERSIST = 27,
    LD_OP_TYPE = 28,
    LD_OP_PUT = 29,         /* one pair of an MSET */
    LD_OP_PUT_IF_NONE = 30, /* the same, if the count that it is handed is 0 */
    LD_OP_GETRANGE = 31,    /* from `number` to `id` */
    LD_OP_GETEX = 32,       /* and then treats the TTL as LD_OP_SET does */

    /* On the lock `key`, with the owner in `value`. */
    LD_OP_LOCK_TIMEOUT = 48, /* drops the parties whose TTLs are among the ids in `value` */
    LD_OP_ACQUIRE = 49,      /* for `number` ms, waiting up to `wait_ms` under the wait `id` */
    LD_OP_RENEW = 50,        /* for `number` ms */
    LD_OP_RELEASE = 51,
    LD_OP_ABANDON = 52, /* undoes the wait `id`, whose client was never given a token */
    LD_OP_CHECK = 53,   /* the token `id` */
    LD_OP_DESCRIBE = 54,

    /* On the collection `key`. Each is the command of its name, with the words that follow the key
     * in `value`, as ld_put_bytes() writes them. */
    LD_OP_HSET = 64,
    LD_OP_HMSET,
    LD_OP_HSETNX,
    LD_OP_HGET,
    LD_OP_HMGET,
    LD_OP_HDEL,
    LD_OP_HEXISTS,
    LD_OP_HINCRBY,
    LD_OP_HLEN,
    LD_OP_HKEYS,
    LD_OP_HGETALL,

    LD_OP_LPUSH = 80,
    LD_OP_RPUSH,
    LD_OP_LPOP,
    LD_OP_RPOP,
    LD_OP_LLEN,
    LD_OP_LINDEX,
    LD_OP_LRANGE,
    LD_OP_LREM,
    LD_OP_BLPOP, /* one key of the command, if the count that it is handed is 0; it never waits */

    LD_OP_SADD = 96,
    LD_OP_SREM,
    LD_OP_SCARD,
    LD_OP_SISMEMBER,
    LD_OP_SMEMBERS,

    LD_OP_ZADD = 112,
    LD_OP_ZINCRBY,
    LD_OP_ZREM,
    LD_OP_ZSCORE,
    LD_OP_ZCARD,
    LD_OP_ZCOUNT,
    LD_OP_ZRANGE,
    LD_OP_ZREVRANGE,
    LD_OP_ZRANGEBYSCORE,
    LD_OP_ZREMRANGEBYSCORE,

    /* Never replicated. Runs the Lua in `value` on the arguments in `extra`, a RESP array.
     * The first `number` of them are keys, and `key` is the first of those. */
    LD_OP_SCRIPT = 128
} ld_opcode;

typedef enum ld_type { LD_STRING, LD_HASH, LD_LIST, LD_SET, LD_SORTED_SET, LD_ANY_TYPE } ld_type;

enum ld_op_flag {
    LD_IF_ABSENT = 1, /* of the key, or for LD_OP_EXPIRE of its TTL */
    LD_IF_PRESENT = 2,
    LD_IF_EQUAL = 4, /* to `extra` */
    LD_KEEP_TTL = 8,
    LD_REPLY_OLD = 16,
    LD_REPLY_COUNT = 32,
    LD_COUNT_ON = 64, /* adds its count to the next operation's, and does not reply */
    LD_SHARED = 128,
    LD_COMPILE_ONLY = 256,
    LD_CACHED = LD_IF_PRESENT, /* of a script that came from the cache */
    LD_NULL_IF_OTHER_TYPE = 512,
    LD_IF_LATER = 1024, /* than the present TTL */
    LD_IF_SOONER = 2048
};

typedef struct ld_op {
    ld_opcode code;
    uint16_t flags;
    uint8_t db;
    ld_bytes key;
    ld_bytes value;
    ld_bytes extra;
    int64_t number;
    uint64_t wait_ms;
    uint64_t id;
} ld_op;

/* The first byte of a batch's result. The client's reply follows LD_DONE. */
typedef enum ld_outcome {
    LD_DONE,
    LD_QUEUED,       /* the owner now waits for the lock */
    LD_WATCH_BROKEN, /* this and the rest: no operation past the guards ran */
    LD_CONFLICT,
    LD_YIELDED,
    LD_OVERDUE, /* a query met a TTL that has run out here, which only a command can settle */
    LD_TOO_SOON /* a query came before this replica knew the timeline's time */
} ld_outcome;

/* Writes all but the operations. */
void ld_batch_begin(ld_buf *buf, const ld_batch *batch);

/* Fails on an unknown format. */
bool ld_batch_open(ld_bytes bytes, ld_batch *batch);

void ld_op_add(ld_buf *buf, const ld_op *op);

/* Takes the next operation. Fails at the end, and on a damaged one, which stays in `ops`. */
bool ld_op_next(ld_bytes *ops, ld_op *op);

/* The first format that has all of these operations. */
uint8_t ld_ops_format(ld_bytes ops);

/* The type of key that an operation on a key is for. */
ld_type ld_op_type(const ld_op *op);

bool ld_op_on_key(const ld_op *op);
bool ld_op_on_database(const ld_op *op);
bool ld_op_on_lock(const ld_op *op);

#endif
