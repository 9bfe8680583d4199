/* The operations on strings. */
#include <inttypes.h>
#include <stdio.h>

#include "lockd/state/types.h"

ld_bytes ld_string_value(const ld_key *key)
{
    return (ld_bytes){key->value, key->value_size};
}

void ld_string_store(ld_store *store, ld_key *key, ld_bytes value)
{
    if (!key->value || value.size != key->value_size) {
        key->value = ld_realloc(key->value, value.size);
    }
    store->totals.bytes += value.size - key->value_size;
    key->value_size = (uint32_t)value.size;
    ld_copy(key->value, value);
}

static void write_value(ld_target *t, ld_bytes value)
{
    ld_create(t);
    ld_string_store(t->run->store, t->key, value);
    ld_touch(t);
}

static void get(const ld_target *t)
{
    if (t->key && t->key->type == LD_STRING) {
        ld_out_bulk(t->out, ld_string_value(t->key));
    } else {
        ld_out_null(t->out);
    }
}

static void set(ld_target *t)
{
    const ld_op *op = t->op;
    bool writes = ld_presence_fits(op, t->key != NULL) && ld_value_fits(t);
    if (op->flags & LD_REPLY_OLD) {
        get(t);
    } else if (op->flags & LD_REPLY_COUNT) {
        ld_out_integer(t->out, writes);
    } else if (writes) {
        ld_out_ok(t->out);
    } else {
        ld_out_null(t->out);
    }
    if (!writes) {
        return;
    }
    write_value(t, op->value);
    if (!(op->flags & LD_KEEP_TTL)) {
        ld_write_ttl(t, op->number);
    }
}

static void put(ld_target *t)
{
    bool writes = t->op->code == LD_OP_PUT || t->run->count == 0;
    if (writes) {
        write_value(t, t->op->value);
        ld_write_ttl(t, 0);
    }
    if (t->op->flags & LD_COUNT_ON) {
        return;
    }
    t->run->count = 0;
    if (t->op->code == LD_OP_PUT) {
        ld_out_ok(t->out);
    } else {
        ld_out_integer(t->out, writes);
    }
}

static void increment(ld_target *t)
{
    int64_t value = 0;
    if (t->key && !ld_parse_integer(ld_string_value(t->key), &value)) {
        ld_out_error(t->out, LD_NOT_AN_INTEGER);
    } else if (__builtin_add_overflow(value, t->op->number, &value)) {
        ld_out_error(t->out, LD_OVERFLOW);
    } else {
        char digits[24];
        (void)snprintf(digits, sizeof digits, "%" PRId64, value);
        write_value(t, ld_text(digits));
        ld_out_integer(t->out, value);
    }
}

/* Unlike in a list, an end before the beginning means the first byte. */
static void get_range(const ld_target *t)
{
    ld_bytes value = t->key ? ld_string_value(t->key) : ld_text("");
    int64_t first = t->op->number;
    int64_t last = (int64_t)t->op->id;
    bool backwards = first < 0 && first > last;
    ld_range range = ld_range_of(first, last < -(int64_t)value.size ? 0 : last, value.size);
    ld_out_bulk(t->out, ld_after(ld_prefix(value, backwards ? range.from : range.to), range.from));
}

static void get_and_expire(ld_target *t)
{
    get(t);
    if (t->key && !(t->op->flags & LD_KEEP_TTL) && (t->op->number || t->key->ttl.id)) {
        ld_write_ttl(t, t->op->number);
    }
}

static bool takes_any_type(const ld_op *op)
{
    return op->code == LD_OP_PUT || op->code == LD_OP_PUT_IF_NONE ||
           (op->code == LD_OP_GET && op->flags & LD_NULL_IF_OTHER_TYPE) ||
           (op->code == LD_OP_SET && !(op->flags & (LD_REPLY_OLD | LD_IF_EQUAL)));
}

void ld_string_run(ld_target *t)
{
    if (!takes_any_type(t->op) && !ld_has_type(t)) {
        return;
    }
    switch (t->op->code) {
    case LD_OP_GET:
        get(t);
        break;
    case LD_OP_SET:
        set(t);
        break;
    case LD_OP_INCREMENT:
        increment(t);
        break;
    case LD_OP_GETRANGE:
        get_range(t);
        break;
    case LD_OP_GETEX:
        get_and_expire(t);
        break;
    default:
        put(t);
    }
}
