/* The operations on lists. */
#include "lockd/state/types.h"

static void push(ld_target *t)
{
    ld_store *store = t->run->store;
    if (!ld_has_type(t) || !ld_has_room(t, t->word_count)) {
        return;
    }
    ld_create(t);
    while (t->word_count > 0) {
        size_t place = t->op->code == LD_OP_LPUSH ? 0 : ld_item_count(t);
        ld_item_add(store, t->key->collection, place, ld_take_word(t), ld_text(""));
    }
    ld_out_integer(t->out, (int64_t)ld_item_count(t));
    ld_touch(t);
    if (store->pushed) {
        store->pushed(store, t->op);
    }
}

static void pop_some(ld_target *t, size_t count, bool from_end)
{
    ld_collection *list = t->key->collection;
    size_t length = list->items.count;
    for (size_t i = 0; i < count; i++) {
        ld_item *item = list->items.at[from_end ? length - 1 - i : i];
        ld_out_bulk(t->out, ld_item_name(item));
        ld_item_free(t->run->store, list, item);
    }
    ld_row_cut(&list->items, from_end ? (ld_range){length - count, length} : (ld_range){0, count});
    if (count) {
        ld_touch(t);
    }
}

static void pop(ld_target *t)
{
    bool counted = t->word_count > 0;
    int64_t count = 1;
    if (counted && (!ld_parse_integer(ld_take_word(t), &count) || count < 0)) {
        ld_out_error(t->out, "ERR value is out of range, must be positive");
    } else if (!t->key) {
        (counted ? ld_out_null_array : ld_out_null)(t->out);
    } else if (ld_has_type(t)) {
        size_t taken = ld_min((uint64_t)count, ld_item_count(t));
        if (counted) {
            ld_out_array(t->out, taken);
        }
        pop_some(t, taken, t->op->code == LD_OP_RPOP);
    }
}

/* The first of a BLPOP's keys that exists gives the reply, and the last gives it if none does. */
static void pop_if_first(ld_target *t)
{
    if (t->key && t->run->count++ == 0 && ld_has_type(t)) {
        ld_out_array(t->out, 2);
        ld_out_bulk(t->out, t->op->key);
        pop_some(t, 1, false);
    }
    if (t->op->flags & LD_COUNT_ON) {
        return;
    }
    if (t->run->count == 0) {
        ld_out_null_array(t->out);
    }
    t->run->count = 0;
}

static void get_one(ld_target *t)
{
    int64_t index = 0;
    if (t->key && (!ld_has_type(t) || !ld_take_integer(t, &index))) {
        return;
    }
    ld_range range = ld_range_of(index, index, ld_item_count(t));
    if (range.from < range.to) {
        ld_out_names(t, range);
    } else {
        ld_out_null(t->out);
    }
}

static void get_range(ld_target *t)
{
    int64_t first = 0;
    int64_t last = 0;
    if (!ld_take_integer(t, &first) || !ld_take_integer(t, &last) || !ld_has_type(t)) {
        return;
    }
    ld_range range = ld_range_of(first, last, ld_item_count(t));
    ld_out_array(t->out, range.to - range.from);
    ld_out_names(t, range);
}

/* A count below 0 works from the end, and 0 removes all. */
static void remove_equal(ld_target *t)
{
    int64_t count = 0;
    if (!ld_take_integer(t, &count) || !ld_has_type(t)) {
        return;
    }
    ld_bytes unwanted = ld_take_word(t);
    uint64_t most = count < 0 ? -(uint64_t)count : count ? (uint64_t)count : UINT64_MAX;
    size_t length = ld_item_count(t);
    size_t removed = 0;
    for (size_t i = 0; i < length; i++) {
        ld_collection *list = t->key->collection;
        size_t place = count < 0 ? length - 1 - i : i;
        ld_item *item = list->items.at[place];
        if (removed < most && ld_equal(ld_item_name(item), unwanted)) {
            ld_item_free(t->run->store, list, item);
            removed++;
        } else {
            list->items.at[count < 0 ? place + removed : place - removed] = item;
        }
    }
    if (removed) {
        size_t from = count < 0 ? 0 : length - removed;
        ld_row_cut(&t->key->collection->items, (ld_range){from, from + removed});
        ld_touch(t);
    }
    ld_out_integer(t->out, (int64_t)removed);
}

void ld_list_run(ld_target *t)
{
    switch (t->op->code) {
    case LD_OP_LPUSH:
    case LD_OP_RPUSH:
        push(t);
        break;
    case LD_OP_LPOP:
    case LD_OP_RPOP:
        pop(t);
        break;
    case LD_OP_BLPOP:
        pop_if_first(t);
        break;
    case LD_OP_LINDEX:
        get_one(t);
        break;
    case LD_OP_LRANGE:
        get_range(t);
        break;
    case LD_OP_LREM:
        remove_equal(t);
        break;
    default:
        if (ld_has_type(t)) {
            ld_out_integer(t->out, (int64_t)ld_item_count(t));
        }
    }
}
