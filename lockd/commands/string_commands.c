/* Words the string commands as operations, and rejects the arguments that Redis rejects. */
#include "lockd/commands/commands.h"

static const struct span_option {
    const char *name;
    unsigned flags;
} span_options[] = {
    {"ex", LD_IN_SECONDS}, {"px", 0}, {"exat", LD_IN_SECONDS | LD_AS_DATE}, {"pxat", LD_AS_DATE}};

typedef struct set_options {
    ld_op op;
    ld_bytes span;
    const struct span_option *unit; /* NULL without a span */
} set_options;

static bool set_condition(ld_op *op, uint16_t condition)
{
    op->flags |= condition;
    return (op->flags & (LD_IF_ABSENT | LD_IF_PRESENT | LD_IF_EQUAL)) == condition;
}

/* Takes an option about the TTL, and its value. `keep` is the word that rules those out. */
static bool take_ttl_option(const ld_call *call, size_t *at, const char *keep, set_options *options)
{
    ld_bytes word = call->argv[(*at)++];
    if (ld_is(word, keep)) {
        options->op.flags |= LD_KEEP_TTL;
        return !options->unit;
    }
    const struct span_option *unit = span_options;
    while (unit < span_options + LD_COUNT(span_options) && !ld_is(word, unit->name)) {
        unit++;
    }
    if (unit == span_options + LD_COUNT(span_options) || *at == call->argc ||
        options->op.flags & LD_KEEP_TTL || (options->unit && options->unit != unit)) {
        return false;
    }
    options->unit = unit;
    options->span = call->argv[(*at)++];
    return true;
}

/* Takes the option at `*at` and its value. An option may repeat, but not meet a rival. */
static bool take_set_option(const ld_call *call, size_t *at, set_options *options)
{
    ld_bytes word = call->argv[*at];
    ld_op *op = &options->op;
    if (ld_is(word, "nx") || ld_is(word, "xx")) {
        ++*at;
        return set_condition(op, ld_is(word, "nx") ? LD_IF_ABSENT : LD_IF_PRESENT);
    }
    if (ld_is(word, "get")) {
        ++*at;
        op->flags |= LD_REPLY_OLD;
        return true;
    }
    if (ld_is(word, "ifeq") && *at + 1 < call->argc) {
        op->extra = call->argv[*at + 1];
        *at += 2;
        return set_condition(op, LD_IF_EQUAL);
    }
    return take_ttl_option(call, at, "keepttl", options);
}

static void add_with_span(const ld_call *call, set_options *options)
{
    if (!options->unit ||
        ld_parse_span(call, options->span, options->unit->flags, 1, &options->op.number)) {
        ld_add_on_key(call, options->op);
    }
}

void ld_set(ld_call *call)
{
    set_options options = {.op = {.code = LD_OP_SET, .value = call->argv[2]}};
    for (size_t at = 3; at < call->argc;) {
        if (!take_set_option(call, &at, &options)) {
            ld_out_error(call->out, LD_SYNTAX_ERROR);
            return;
        }
    }
    add_with_span(call, &options);
}

void ld_getex(ld_call *call)
{
    set_options options = {.op.code = LD_OP_GETEX};
    for (size_t at = 2; at < call->argc;) {
        if (!take_ttl_option(call, &at, "persist", &options)) {
            ld_out_error(call->out, LD_SYNTAX_ERROR);
            return;
        }
    }
    options.op.flags = call->argc == 2 ? LD_KEEP_TTL : 0;
    add_with_span(call, &options);
}

void ld_getdel(ld_call *call)
{
    ld_add_on_key(call, (ld_op){.code = LD_OP_GETEX, .number = -1});
}

void ld_getset(ld_call *call)
{
    ld_add_on_key(call, (ld_op){.code = LD_OP_SET, .flags = LD_REPLY_OLD, .value = call->argv[2]});
}

void ld_setnx(ld_call *call)
{
    uint16_t flags = LD_IF_ABSENT | LD_REPLY_COUNT;
    ld_add_on_key(call, (ld_op){.code = LD_OP_SET, .flags = flags, .value = call->argv[2]});
}

void ld_setex(ld_call *call)
{
    ld_op op = {.code = LD_OP_SET, .value = call->argv[3]};
    if (ld_parse_span(call, call->argv[2], call->command->flags, 1, &op.number)) {
        ld_add_on_key(call, op);
    }
}

void ld_getrange(ld_call *call)
{
    int64_t first = 0;
    int64_t last = 0;
    if (ld_parse_argument(call, call->argv[2], &first) &&
        ld_parse_argument(call, call->argv[3], &last)) {
        ld_add_on_key(call, (ld_op){.code = LD_OP_GETRANGE, .number = first, .id = (uint64_t)last});
    }
}

void ld_mget(ld_call *call)
{
    ld_add_array_header(call->ops, call->argc - 1);
    for (size_t i = 1; i < call->argc; i++) {
        ld_add(call,
               (ld_op){.code = LD_OP_GET, .flags = LD_NULL_IF_OTHER_TYPE, .key = call->argv[i]});
    }
}

void ld_mset(ld_call *call)
{
    ld_opcode code = call->command->op;
    if (call->argc % 2 == 0) {
        ld_wrong_arity(call, NULL);
        return;
    }
    for (size_t i = 1; i < call->argc && code == LD_OP_PUT_IF_NONE; i += 2) {
        ld_add(call, (ld_op){.code = LD_OP_EXISTS, .flags = LD_COUNT_ON, .key = call->argv[i]});
    }
    for (size_t i = 1; i < call->argc; i += 2) {
        uint16_t flags = i + 2 < call->argc ? LD_COUNT_ON : 0;
        ld_add(call,
               (ld_op){
                   .code = code, .flags = flags, .key = call->argv[i], .value = call->argv[i + 1]});
    }
}

void ld_delifeq(ld_call *call)
{
    ld_bytes expected = call->argv[call->argc - 1];
    ld_add_on_key(call, (ld_op){.code = LD_OP_DELETE, .flags = LD_IF_EQUAL, .extra = expected});
}

void ld_delex(ld_call *call)
{
    if (call->argc == 2) {
        ld_count_keys(call);
    } else if (call->argc != 4) {
        ld_wrong_arity(call, NULL);
    } else if (ld_is(call->argv[2], "ifeq")) {
        ld_delifeq(call);
    } else {
        ld_out_error(call->out, "ERR the only condition for DELEX is IFEQ");
    }
}

void ld_incr(ld_call *call)
{
    int64_t step = 1;
    if (call->argc == 2 || ld_parse_argument(call, call->argv[2], &step)) {
        ld_add_on_key(call, (ld_op){.code = LD_OP_INCREMENT, .number = step});
    }
}

void ld_decr(ld_call *call)
{
    int64_t step = 1;
    if (call->argc == 3 && !ld_parse_argument(call, call->argv[2], &step)) {
        return;
    }
    if (step == INT64_MIN) {
        ld_out_error(call->out, "ERR decrement would overflow");
    } else {
        ld_add_on_key(call, (ld_op){.code = LD_OP_INCREMENT, .number = -step});
    }
}
