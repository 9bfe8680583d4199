/* The operations on hashes. */
#include <inttypes.h>
#include <stdio.h>

#include "lockd/state/types.h"

static const ld_item *take_field(ld_target *t)
{
    size_t place = 0;
    return ld_item_find(t, ld_take_word(t), &place);
}

static void set_fields(ld_target *t)
{
    if (!ld_has_room(t, t->word_count / 2)) {
        return;
    }
    int64_t added = 0;
    do {
        ld_bytes field = ld_take_word(t);
        added += ld_item_put(t, field, ld_take_word(t));
    } while (t->word_count > 0);
    ld_touch(t);
    if (t->op->code == LD_OP_HMSET) {
        ld_out_ok(t->out);
    } else {
        ld_out_integer(t->out, added);
    }
}

static void set_if_absent(ld_target *t)
{
    ld_target peek = *t;
    if (take_field(&peek)) {
        ld_out_integer(t->out, 0);
    } else {
        set_fields(t);
    }
}

static void get_fields(ld_target *t)
{
    while (t->word_count > 0 && t->out.buf && t->out.buf->size <= RINGSTAR_MAX_REPLY) {
        const ld_item *item = take_field(t);
        if (item) {
            ld_out_bulk(t->out, ld_item_value(item));
        } else {
            ld_out_null(t->out);
        }
    }
}

static void increment(ld_target *t)
{
    ld_bytes field = ld_take_word(t);
    int64_t step = 0;
    int64_t value = 0;
    size_t place = 0;
    if (!ld_take_integer(t, &step) || !ld_has_type(t)) {
        return;
    }
    const ld_item *item = ld_item_find(t, field, &place);
    if (item && !ld_parse_integer(ld_item_value(item), &value)) {
        ld_out_error(t->out, "ERR hash value is not an integer");
    } else if (__builtin_add_overflow(value, step, &value)) {
        ld_out_error(t->out, LD_OVERFLOW);
    } else if (item || ld_has_room(t, 1)) {
        char digits[24];
        (void)snprintf(digits, sizeof digits, "%" PRId64, value);
        ld_item_put(t, field, ld_text(digits));
        ld_touch(t);
        ld_out_integer(t->out, value);
    }
}

static void get_all(const ld_target *t)
{
    ld_out_map(t->out, ld_item_count(t));
    for (size_t i = 0; i < ld_item_count(t); i++) {
        const ld_item *item = t->key->collection->items.at[i];
        ld_out_bulk(t->out, ld_item_name(item));
        ld_out_bulk(t->out, ld_item_value(item));
    }
}

void ld_hash_run(ld_target *t)
{
    if (t->op->code != LD_OP_HINCRBY && !ld_has_type(t)) {
        return;
    }
    switch (t->op->code) {
    case LD_OP_HSET:
    case LD_OP_HMSET:
        set_fields(t);
        break;
    case LD_OP_HSETNX:
        set_if_absent(t);
        break;
    case LD_OP_HMGET:
        ld_out_array(t->out, t->word_count);
        get_fields(t);
        break;
    case LD_OP_HGET:
        get_fields(t);
        break;
    case LD_OP_HDEL:
        ld_remove_named(t, NULL);
        break;
    case LD_OP_HEXISTS:
        ld_out_integer(t->out, take_field(t) != NULL);
        break;
    case LD_OP_HINCRBY:
        increment(t);
        break;
    case LD_OP_HLEN:
        ld_out_integer(t->out, (int64_t)ld_item_count(t));
        break;
    case LD_OP_HKEYS:
        ld_out_array(t->out, ld_item_count(t));
        ld_out_names(t, (ld_range){0, ld_item_count(t)});
        break;
    default:
        get_all(t);
    }
}
