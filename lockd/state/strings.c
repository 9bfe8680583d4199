/* The operations on strings, with the replies that Redis gives. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "lockd/state/keyspace.h"

/* The string that an operation names; `string` is NULL while it is absent. */
typedef struct target {
    ld_store *store;
    ld_shard *shard;
    ld_string *string;
    ld_out out;
} target;

ld_string *ld_string_find(const ld_shard *shard, ld_bytes key)
{
    return (ld_string *)ld_table_find(&shard->strings, key);
}

ld_bytes ld_string_value(const ld_string *string)
{
    return (ld_bytes){string->value, string->value_size};
}

static void store_value(ld_store *store, ld_string *string, ld_bytes value)
{
    if (!string->value || value.size != string->value_size)
        string->value = ld_realloc(string->value, value.size);
    store->totals.bytes += value.size - string->value_size;
    string->value_size = value.size;
    ld_copy(string->value, value);
}

ld_string *ld_string_add(ld_store *store, ld_shard *shard, ld_bytes key, ld_bytes value)
{
    ld_string *string = ld_table_add(&shard->strings, key, sizeof *string);
    store->totals.strings++;
    store->totals.bytes += sizeof *string + key.size;
    store_value(store, string, value);
    return string;
}

void ld_string_drop(ld_store *store, ld_shard *shard, ld_string *string)
{
    store->totals.strings--;
    store->totals.bytes -= sizeof *string + string->entry.key_size + string->value_size;
    ld_ttl_stop(store, &string->ttl);
    free(string->value);
    ld_table_delete(&shard->strings, &string->entry);
}

static void write_value(target *t, ld_bytes key, ld_bytes value)
{
    if (t->string)
        store_value(t->store, t->string, value);
    else
        t->string = ld_string_add(t->store, t->shard, key, value);
    t->string->version = ++t->shard->version;
}

/* A span of 0 removes the TTL. */
static void write_ttl(target *t, int64_t span_ms)
{
    t->string->version = ++t->shard->version;
    if (span_ms > 0)
        ld_ttl_start(t->store, &t->string->ttl, t->string->version, (uint64_t)span_ms);
    else
        ld_ttl_stop(t->store, &t->string->ttl);
}

static void erase(target *t)
{
    ld_string_drop(t->store, t->shard, t->string);
    t->shard->deleted_at = ++t->shard->version;
}

/* Changes whenever the key does, even from absent to present and back. */
static uint64_t stamp(const target *t)
{
    return t->string ? t->string->version : t->shard->deleted_at;
}

static bool presence_fits(const ld_op *op, bool present)
{
    return !(op->flags & (present ? LD_IF_ABSENT : LD_IF_PRESENT));
}

static bool value_fits(const target *t, const ld_op *op)
{
    return !(op->flags & LD_IF_EQUAL) ||
           (t->string && ld_equal(ld_string_value(t->string), op->extra));
}

static void get(const target *t)
{
    if (t->string)
        ld_out_bulk(t->out, ld_string_value(t->string));
    else
        ld_out_null(t->out);
}

static void set(target *t, const ld_op *op)
{
    bool writes = presence_fits(op, t->string != NULL) && value_fits(t, op);
    if (op->flags & LD_REPLY_OLD)
        get(t);
    else if (op->flags & LD_REPLY_COUNT)
        ld_out_integer(t->out, writes);
    else if (writes)
        ld_out_ok(t->out);
    else
        ld_out_null(t->out);
    if (!writes)
        return;
    write_value(t, op->key, op->value);
    if (!(op->flags & LD_KEEP_TTL))
        write_ttl(t, op->number);
}

static void increment(target *t, const ld_op *op)
{
    int64_t value = 0;
    if (t->string && !ld_parse_integer(ld_string_value(t->string), &value)) {
        ld_out_error(t->out, LD_NOT_AN_INTEGER);
    } else if (__builtin_add_overflow(value, op->number, &value)) {
        ld_out_error(t->out, "ERR increment or decrement would overflow");
    } else {
        char digits[24];
        (void)snprintf(digits, sizeof digits, "%" PRId64, value);
        write_value(t, op->key, ld_text(digits));
        ld_out_integer(t->out, value);
    }
}

static bool delete_key(target *t, const ld_op *op)
{
    if (!t->string || !value_fits(t, op))
        return false;
    erase(t);
    return true;
}

static bool expire(target *t, const ld_op *op)
{
    if (!t->string || !presence_fits(op, t->string->ttl.id != 0))
        return false;
    if (op->number > 0)
        write_ttl(t, op->number);
    else
        erase(t);
    return true;
}

static bool persist(target *t)
{
    if (!t->string || !t->string->ttl.id)
        return false;
    write_ttl(t, 0);
    return true;
}

static int64_t time_left(const target *t, uint64_t unit_ms)
{
    if (!t->string)
        return -2;
    if (!t->string->ttl.id)
        return -1;
    return (int64_t)((ld_ttl_left_ms(&t->string->ttl, ld_now_ms()) + unit_ms / 2) / unit_ms);
}

static void count(ld_run *run, const ld_op *op, bool counts)
{
    run->count += counts;
    if (op->flags & LD_COUNT_ON)
        return;
    ld_out_integer(run->out, run->count);
    run->count = 0;
}

ld_outcome ld_string_run(ld_run *run, ld_shard *shard, const ld_op *op)
{
    target t = {run->store, shard, ld_string_find(shard, op->key), run->out};
    switch (op->code) {
    case LD_OP_WATCHED:
        return stamp(&t) == op->id ? LD_DONE : LD_WATCH_BROKEN;
    case LD_OP_REQUIRE:
        return (t.string ? t.string->version : 0) == op->id ? LD_DONE : LD_CONFLICT;
    case LD_OP_STRING_TIMEOUT:
        if (t.string && t.string->ttl.id == op->id)
            erase(&t);
        break;
    case LD_OP_STAMP:
        if (t.out.buf)
            ld_op_add(t.out.buf, &(ld_op){.code = LD_OP_WATCHED, .key = op->key, .id = stamp(&t)});
        break;
    case LD_OP_GET:
        get(&t);
        break;
    case LD_OP_EXISTS:
        count(run, op, t.string != NULL);
        break;
    case LD_OP_TTL:
        ld_out_integer(t.out, time_left(&t, op->number > 0 ? (uint64_t)op->number : 1));
        break;
    case LD_OP_SET:
        set(&t, op);
        break;
    case LD_OP_DELETE:
        count(run, op, delete_key(&t, op));
        break;
    case LD_OP_INCREMENT:
        increment(&t, op);
        break;
    case LD_OP_EXPIRE:
        count(run, op, expire(&t, op));
        break;
    case LD_OP_PERSIST:
        count(run, op, persist(&t));
        break;
    default:
        break;
    }
    return LD_DONE;
}
