/* Words the commands on keys of any type, on their TTLs, and on whole databases. */
#include "lockd/commands/commands.h"

#define SCAN_COUNT 10

void ld_on_key(ld_call *call)
{
    ld_add_on_key(call, (ld_op){.code = call->command->op});
}

void ld_count_keys(ld_call *call)
{
    for (size_t i = 1; i < call->argc; i++) {
        uint16_t flags = i + 1 < call->argc ? LD_COUNT_ON : 0;
        ld_add(call, (ld_op){.code = call->command->op, .flags = flags, .key = call->argv[i]});
    }
}

void ld_ttl_left(ld_call *call)
{
    ld_add_on_key(call, (ld_op){.code = LD_OP_TTL, .number = ld_unit_ms(call->command->flags)});
}

int64_t ld_unit_ms(unsigned flags)
{
    return flags & LD_IN_SECONDS ? 1000 : 1;
}

bool ld_parse_span(const ld_call *call, ld_bytes text, unsigned flags, int64_t least,
                   int64_t *span_ms)
{
    /* Not the cluster's TIME: if another clock has put that ahead, keys would go early. */
    int64_t date_ms = (int64_t)(ld_wall_us() / 1000);
    if (!ld_parse_argument(call, text, span_ms)) {
        return false;
    }
    if (*span_ms < least || __builtin_mul_overflow(*span_ms, ld_unit_ms(flags), span_ms) ||
        (!(flags & LD_AS_DATE) && *span_ms > INT64_MAX - date_ms)) {
        ld_out_error(call->out, "ERR invalid expire time in '%s' command", call->command->name);
        return false;
    }
    if (flags & LD_AS_DATE) {
        *span_ms = *span_ms > date_ms ? *span_ms - date_ms : -1;
    }
    return true;
}

static bool take_expire_options(const ld_call *call, ld_op *op)
{
    for (size_t i = 3; i < call->argc; i++) {
        ld_bytes word = ld_prefix(call->argv[i], 128);
        int flag = ld_is(word, "nx")   ? LD_IF_ABSENT
                   : ld_is(word, "xx") ? LD_IF_PRESENT
                   : ld_is(word, "gt") ? LD_IF_LATER
                   : ld_is(word, "lt") ? LD_IF_SOONER
                                       : 0;
        if (!flag) {
            ld_out_error(call->out, "ERR Unsupported option %.*s", (int)word.size, word.data);
            return false;
        }
        op->flags |= (uint16_t)flag;
    }
    if (op->flags & LD_IF_ABSENT && op->flags != LD_IF_ABSENT) {
        ld_out_error(call->out,
                     "ERR NX and XX, GT or LT options at the same time are not compatible");
    } else if (op->flags & LD_IF_LATER && op->flags & LD_IF_SOONER) {
        ld_out_error(call->out, "ERR GT and LT options at the same time are not compatible");
    } else {
        return true;
    }
    return false;
}

void ld_expire(ld_call *call)
{
    ld_op op = {.code = LD_OP_EXPIRE};
    if (take_expire_options(call, &op) &&
        ld_parse_span(call, call->argv[2], call->command->flags, INT64_MIN, &op.number)) {
        ld_add_on_key(call, op);
    }
}

void ld_time(ld_call *call)
{
    ld_op_add(call->ops, &(ld_op){.code = LD_OP_TIME, .id = ld_wall_us()});
}

void ld_keys(ld_call *call)
{
    if (ld_check_pattern(call, call->argv[1])) {
        ld_add(call, (ld_op){.code = LD_OP_KEYS, .value = call->argv[1]});
    }
}

static bool take_scan_option(const ld_call *call, size_t at, ld_op *op)
{
    ld_bytes word = at + 1 < call->argc ? call->argv[at] : ld_text("");
    if (ld_is(word, "match")) {
        op->value = call->argv[at + 1];
        return ld_check_pattern(call, op->value);
    }
    if (ld_is(word, "type")) {
        op->flags = LD_IF_EQUAL;
        op->extra = call->argv[at + 1];
        return true;
    }
    if (ld_is(word, "count") && !ld_parse_argument(call, call->argv[at + 1], &op->number)) {
        return false;
    }
    if (ld_is(word, "count") && op->number > 0) {
        return true;
    }
    ld_out_error(call->out, LD_SYNTAX_ERROR);
    return false;
}

void ld_scan(ld_call *call)
{
    int64_t cursor = 0;
    if (!ld_parse_integer(call->argv[1], &cursor)) {
        ld_out_error(call->out, "ERR invalid cursor");
        return;
    }
    ld_op op = {
        .code = LD_OP_SCAN, .value = ld_text("*"), .number = SCAN_COUNT, .id = (uint64_t)cursor};
    for (size_t at = 2; at < call->argc; at += 2) {
        if (!take_scan_option(call, at, &op)) {
            return;
        }
    }
    ld_add(call, op);
}

void ld_dbsize(ld_call *call)
{
    ld_add(call, (ld_op){.code = LD_OP_SIZE});
}

static bool check_flush_mode(const ld_call *call)
{
    if (call->argc == 1 ||
        (call->argc == 2 && (ld_is(call->argv[1], "sync") || ld_is(call->argv[1], "async")))) {
        return true;
    }
    ld_out_error(call->out, LD_SYNTAX_ERROR);
    return false;
}

void ld_flushdb(ld_call *call)
{
    if (check_flush_mode(call)) {
        ld_add(call, (ld_op){.code = LD_OP_FLUSH});
    }
}

void ld_flushall(ld_call *call)
{
    if (!check_flush_mode(call)) {
        return;
    }
    for (uint8_t db = 0; db < LD_DATABASES; db++) {
        ld_op_add(call->ops, &(ld_op){.code = LD_OP_FLUSH,
                                      .flags = db + 1 < LD_DATABASES ? LD_COUNT_ON : 0,
                                      .db = db});
    }
}
