/* Words the string commands as operations, and rejects the arguments that Redis rejects. */
#include "lockd/server/commands.h"

static void add(const ld_call *call, ld_op op)
{
    op.key = call->argv[1];
    ld_op_add(call->ops, &op);
}

static bool parse_integer(const ld_call *call, ld_bytes text, int64_t *value)
{
    if (ld_parse_integer(text, value))
        return true;
    ld_out_error(call->out, LD_NOT_AN_INTEGER);
    return false;
}

/* Like Redis, it refuses a span whose end would overflow as a date. */
static bool parse_span(const ld_call *call, ld_bytes text, int64_t unit_ms, int64_t least_ms,
                       int64_t *span_ms)
{
    if (!parse_integer(call, text, span_ms))
        return false;
    if (!__builtin_mul_overflow(*span_ms, unit_ms, span_ms) && *span_ms >= least_ms &&
        *span_ms <= INT64_MAX - (int64_t)(ld_wall_us() / 1000))
        return true;
    ld_out_error(call->out, "ERR invalid expire time in '%s' command", call->command->name);
    return false;
}

typedef struct set_options {
    ld_op op;
    ld_bytes span;
    int64_t unit_ms; /* 0 without a span */
} set_options;

static bool set_condition(ld_op *op, uint16_t condition)
{
    op->flags |= condition;
    return (op->flags & (LD_IF_ABSENT | LD_IF_PRESENT | LD_IF_EQUAL)) == condition;
}

/* Takes the option at `*at` and its value. An option may repeat, but not meet a rival. */
static bool take_set_option(const ld_call *call, size_t *at, set_options *options)
{
    ld_bytes word = call->argv[(*at)++];
    ld_op *op = &options->op;
    if (ld_is(word, "nx"))
        return set_condition(op, LD_IF_ABSENT);
    if (ld_is(word, "xx"))
        return set_condition(op, LD_IF_PRESENT);
    if (ld_is(word, "get")) {
        op->flags |= LD_REPLY_OLD;
        return true;
    }
    if (ld_is(word, "keepttl")) {
        op->flags |= LD_KEEP_TTL;
        return options->unit_ms == 0;
    }
    if (*at == call->argc)
        return false;
    if (ld_is(word, "ifeq")) {
        op->extra = call->argv[(*at)++];
        return set_condition(op, LD_IF_EQUAL);
    }
    int64_t unit_ms = ld_is(word, "ex") ? 1000 : ld_is(word, "px");
    if (!unit_ms || op->flags & LD_KEEP_TTL || (options->unit_ms && options->unit_ms != unit_ms))
        return false;
    options->unit_ms = unit_ms;
    options->span = call->argv[(*at)++];
    return true;
}

void ld_set(ld_call *call)
{
    set_options options = {.op = {.code = LD_OP_SET, .value = call->argv[2]}};
    for (size_t at = 3; at < call->argc;) {
        if (ld_is(call->argv[at], "exat") || ld_is(call->argv[at], "pxat")) {
            ld_out_error(call->out, "ERR EXAT and PXAT need synchronised clocks: use EX or PX");
            return;
        }
        if (!take_set_option(call, &at, &options)) {
            ld_out_error(call->out, LD_SYNTAX_ERROR);
            return;
        }
    }
    if (!options.unit_ms || parse_span(call, options.span, options.unit_ms, 1, &options.op.number))
        add(call, options.op);
}

void ld_setnx(ld_call *call)
{
    uint16_t flags = LD_IF_ABSENT | LD_REPLY_COUNT;
    add(call, (ld_op){.code = LD_OP_SET, .flags = flags, .value = call->argv[2]});
}

static void set_expiring(const ld_call *call, int64_t unit_ms)
{
    ld_op op = {.code = LD_OP_SET, .value = call->argv[3]};
    if (parse_span(call, call->argv[2], unit_ms, 1, &op.number))
        add(call, op);
}

void ld_setex(ld_call *call)
{
    set_expiring(call, 1000);
}

void ld_psetex(ld_call *call)
{
    set_expiring(call, 1);
}

void ld_get_string(ld_call *call)
{
    add(call, (ld_op){.code = LD_OP_GET});
}

static void add_for_each_key(const ld_call *call, ld_opcode code, uint16_t flags_but_last)
{
    for (size_t i = 1; i < call->argc; i++) {
        uint16_t flags = i + 1 < call->argc ? flags_but_last : 0;
        ld_op_add(call->ops, &(ld_op){.code = code, .flags = flags, .key = call->argv[i]});
    }
}

void ld_mget(ld_call *call)
{
    ld_add_array_header(call->ops, call->argc - 1);
    add_for_each_key(call, LD_OP_GET, 0);
}

void ld_del(ld_call *call)
{
    add_for_each_key(call, LD_OP_DELETE, LD_COUNT_ON);
}

void ld_exists(ld_call *call)
{
    add_for_each_key(call, LD_OP_EXISTS, LD_COUNT_ON);
}

void ld_delifeq(ld_call *call)
{
    ld_bytes expected = call->argv[call->argc - 1];
    add(call, (ld_op){.code = LD_OP_DELETE, .flags = LD_IF_EQUAL, .extra = expected});
}

void ld_delex(ld_call *call)
{
    if (call->argc == 2)
        ld_del(call);
    else if (call->argc != 4)
        ld_wrong_arity(call, NULL);
    else if (ld_is(call->argv[2], "ifeq"))
        ld_delifeq(call);
    else
        ld_out_error(call->out, "ERR the only condition for DELEX is IFEQ");
}

void ld_incr(ld_call *call)
{
    int64_t step = 1;
    if (call->argc == 2 || parse_integer(call, call->argv[2], &step))
        add(call, (ld_op){.code = LD_OP_INCREMENT, .number = step});
}

void ld_decr(ld_call *call)
{
    int64_t step = 1;
    if (call->argc == 3 && !parse_integer(call, call->argv[2], &step))
        return;
    if (step == INT64_MIN)
        ld_out_error(call->out, "ERR decrement would overflow");
    else
        add(call, (ld_op){.code = LD_OP_INCREMENT, .number = -step});
}

static void expire(const ld_call *call, int64_t unit_ms)
{
    ld_op op = {.code = LD_OP_EXPIRE};
    for (size_t i = 3; i < call->argc; i++) {
        ld_bytes word = ld_prefix(call->argv[i], 128);
        if (!ld_is(word, "nx") && !ld_is(word, "xx")) {
            ld_out_error(call->out, "ERR Unsupported option %.*s", (int)word.size, word.data);
            return;
        }
        op.flags |= ld_is(word, "nx") ? LD_IF_ABSENT : LD_IF_PRESENT;
    }
    if (op.flags == (LD_IF_ABSENT | LD_IF_PRESENT))
        ld_out_error(call->out,
                     "ERR NX and XX, GT or LT options at the same time are not compatible");
    else if (parse_span(call, call->argv[2], unit_ms, INT64_MIN, &op.number))
        add(call, op);
}

void ld_expire(ld_call *call)
{
    expire(call, 1000);
}

void ld_pexpire(ld_call *call)
{
    expire(call, 1);
}

void ld_persist(ld_call *call)
{
    add(call, (ld_op){.code = LD_OP_PERSIST});
}

void ld_ttl_seconds(ld_call *call)
{
    add(call, (ld_op){.code = LD_OP_TTL, .number = 1000});
}

void ld_pttl(ld_call *call)
{
    add(call, (ld_op){.code = LD_OP_TTL, .number = 1});
}
