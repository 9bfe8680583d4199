/* Words the LOCK commands as operations. */
#include <inttypes.h>

#include "lockd/commands/commands.h"

#define MAX_OWNER 1024
#define MAX_SPAN_MS INT64_C(315360000000) /* ten years */

static bool parse_span(const ld_call *call, const char *what, ld_bytes text, int64_t least,
                       int64_t *span_ms)
{
    if (ld_parse_integer(text, span_ms) && *span_ms >= least && *span_ms <= MAX_SPAN_MS) {
        return true;
    }
    ld_out_error(call->out, "ERR %s must be an integer from %" PRId64 " to %" PRId64 " ms", what,
                 least, MAX_SPAN_MS);
    return false;
}

static bool take_name(const ld_call *call, ld_op *op)
{
    op->key = call->argv[1];
    if (op->key.size == 0) {
        ld_out_error(call->out, "ERR the name must not be empty");
    }
    return op->key.size > 0;
}

static bool take_name_and_owner(const ld_call *call, ld_op *op)
{
    op->value = call->argv[2];
    if (op->value.size > 0 && op->value.size <= MAX_OWNER) {
        return take_name(call, op);
    }
    ld_out_error(call->out, "ERR the owner must have 1 to %d bytes", MAX_OWNER);
    return false;
}

static bool take_hold(const ld_call *call, ld_op *op)
{
    return take_name_and_owner(call, op) &&
           parse_span(call, "the TTL", call->argv[3], 1, &op->number);
}

static bool take_acquire_options(const ld_call *call, ld_op *op)
{
    int64_t wait_ms = -1;
    for (size_t i = 4; i < call->argc; i++) {
        if (ld_is(call->argv[i], "shared")) {
            op->flags = LD_SHARED;
        } else if (!ld_is(call->argv[i], "wait") || i + 1 == call->argc || wait_ms >= 0) {
            ld_out_error(call->out, LD_SYNTAX_ERROR);
            return false;
        } else if (!parse_span(call, "WAIT", call->argv[++i], 0, &wait_ms)) {
            return false;
        }
    }
    op->wait_ms = wait_ms > 0 ? (uint64_t)wait_ms : 0;
    return true;
}

/* An owner that holds or awaits the lock already needs no more memory. */
static bool has_room(const ld_call *call, const ld_op *op)
{
    if (!call->full ||
        ld_party_find(ld_lock_find(ld_shard_of(&call->server->store, op->key), op->key),
                      op->value)) {
        return true;
    }
    ld_out_error(call->out, LD_OUT_OF_MEMORY);
    return false;
}

void ld_lock_acquire(ld_call *call)
{
    ld_op op = {.code = LD_OP_ACQUIRE};
    if (!take_hold(call, &op) || !take_acquire_options(call, &op) || !has_room(call, &op)) {
        return;
    }
    op.id = ld_next_wait_id(call->server);
    ld_op_add(call->ops, &op);
    ld_acquire_start(ld_request_new(call->server, call->connection, call->ops));
}

void ld_lock_renew(ld_call *call)
{
    ld_op op = {.code = LD_OP_RENEW};
    if (take_hold(call, &op)) {
        ld_op_add(call->ops, &op);
    }
}

void ld_lock_release(ld_call *call)
{
    ld_op op = {.code = LD_OP_RELEASE};
    if (take_name_and_owner(call, &op)) {
        ld_op_add(call->ops, &op);
    }
}

void ld_lock_check(ld_call *call)
{
    int64_t token = 0;
    if (!ld_parse_integer(call->argv[2], &token)) {
        ld_out_error(call->out, "ERR the token must be an integer");
        return;
    }
    ld_op op = {.code = LD_OP_CHECK, .id = (uint64_t)token};
    if (take_name(call, &op)) {
        ld_op_add(call->ops, &op);
    }
}

void ld_lock_info(ld_call *call)
{
    ld_op op = {.code = LD_OP_DESCRIBE};
    if (take_name(call, &op)) {
        ld_op_add(call->ops, &op);
    }
}
