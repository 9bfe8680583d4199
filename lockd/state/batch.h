/* The format of a replicated command: a header and a list of operations that run as one step.
 * Batches are stored in logs, so a number here never changes its meaning. */
#ifndef LOCKD_STATE_BATCH_H
#define LOCKD_STATE_BATCH_H

#include "lockd/base/bytes.h"

#define LD_BATCH_VERSION 1

enum ld_batch_flag {
    LD_BATCH_RESP3 = 1,
    LD_BATCH_QUIET = 2,   /* the proposer has the reply already */
    LD_BATCH_CLAIMS = 4,  /* on a conflict, claim the shards for the next attempt */
    LD_BATCH_YIELDS = 8,  /* do nothing while an older ticket has a claim */
    LD_BATCH_INSISTS = 16 /* has yielded for long enough: drop those claims */
};

typedef struct ld_batch {
    uint8_t flags;
    uint64_t ticket; /* the request's age; it decides who goes first, never what is correct */
    ld_bytes ops;
} ld_batch;

typedef enum ld_opcode {
    /* Without a key. */
    LD_OP_LITERAL = 1,      /* replies with `value` */
    LD_OP_RAISE_TOKENS = 2, /* later tokens exceed `id` */

    /* On the string `key`. Guards come before every operation that writes or replies. */
    LD_OP_WATCHED = 16,        /* guard: the key's stamp is `id` */
    LD_OP_REQUIRE = 17,        /* guard: the key's version is `id`, or it is absent for 0 */
    LD_OP_STRING_TIMEOUT = 18, /* deletes the key if its TTL is still the one named `id` */
    LD_OP_STAMP = 19,          /* replies with an LD_OP_WATCHED for the key as it is now */
    LD_OP_GET = 20,
    LD_OP_EXISTS = 21,
    LD_OP_TTL = 22, /* in units of `number` ms */
    LD_OP_SET = 23, /* to `value`, with a TTL of `number` ms unless that is 0 */
    LD_OP_DELETE = 24,
    LD_OP_INCREMENT = 25, /* by `number` */
    LD_OP_EXPIRE = 26,    /* in `number` ms */
    LD_OP_PERSIST = 27,

    /* On the lock `key`, with the owner in `value`. */
    LD_OP_LOCK_TIMEOUT = 48, /* drops the parties whose TTLs are among the ids in `value` */
    LD_OP_ACQUIRE = 49,      /* for `number` ms, waiting up to `wait_ms` under the wait `id` */
    LD_OP_RENEW = 50,        /* for `number` ms */
    LD_OP_RELEASE = 51,
    LD_OP_ABANDON = 52, /* undoes the wait `id`, whose client was never given a token */
    LD_OP_CHECK = 53,   /* the token `id` */
    LD_OP_DESCRIBE = 54,

    /* Never replicated. Runs the Lua in `value` on the arguments in `extra`, a RESP array.
     * The first `number` of them are keys, and `key` is the first of those. */
    LD_OP_SCRIPT = 128
} ld_opcode;

enum ld_op_flag {
    LD_IF_ABSENT = 1, /* of the key, or for LD_OP_EXPIRE of its TTL */
    LD_IF_PRESENT = 2,
    LD_IF_EQUAL = 4, /* to `extra` */
    LD_KEEP_TTL = 8,
    LD_REPLY_OLD = 16,
    LD_REPLY_COUNT = 32,
    LD_COUNT_ON = 64, /* adds its count to the next operation's, and does not reply */
    LD_SHARED = 128,
    LD_COMPILE_ONLY = 256
};

typedef struct ld_op {
    ld_opcode code;
    uint16_t flags;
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
    LD_OVERDUE /* a query met a TTL that has run out here, which only a command can settle */
} ld_outcome;

void ld_batch_begin(ld_buf *buf, uint8_t flags, uint64_t ticket);

/* Fails on another version. */
bool ld_batch_open(ld_bytes bytes, ld_batch *batch);

void ld_op_add(ld_buf *buf, const ld_op *op);

/* Takes the next operation. Fails at the end, and on a damaged one, which stays in `ops`. */
bool ld_op_next(ld_bytes *ops, ld_op *op);

bool ld_op_on_string(const ld_op *op);
bool ld_op_on_lock(const ld_op *op);

#endif
