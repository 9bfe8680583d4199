/* The collection in which hashes, lists, sets and sorted sets keep their items, and the arguments
 * of their operations. */
#include <stdlib.h>
#include <string.h>

#include "lockd/state/types.h"

/* With its share of the rows, which have room to grow. */
#define ITEM_OVERHEAD (sizeof(ld_item) + 2 * sizeof(ld_item *))

ld_collection *ld_collection_new(ld_store *store)
{
    store->totals.bytes += sizeof(ld_collection);
    return ld_alloc(sizeof(ld_collection));
}

void ld_collection_free(ld_store *store, ld_collection *collection)
{
    for (size_t i = 0; i < collection->items.count; i++) {
        ld_item_free(store, collection, collection->items.at[i]);
    }
    store->totals.bytes -= sizeof *collection;
    free(collection->items.at);
    free(collection->ranked.at);
    free(collection);
}

static void resize(ld_row *row, size_t capacity)
{
    row->capacity = capacity;
    row->at = ld_realloc(row->at, capacity * sizeof(ld_item *));
}

void ld_row_insert(ld_row *row, size_t place, ld_item *item)
{
    if (row->count == row->capacity) {
        resize(row, 2 * row->count + 2);
    }
    memmove(row->at + place + 1, row->at + place, (row->count++ - place) * sizeof(ld_item *));
    row->at[place] = item;
}

void ld_row_cut(ld_row *row, ld_range range)
{
    memmove(row->at + range.from, row->at + range.to, (row->count - range.to) * sizeof(ld_item *));
    row->count -= range.to - range.from;
    if (row->capacity > 4 * row->count + 16) {
        resize(row, 2 * row->count + 2);
    }
}

ld_bytes ld_item_name(const ld_item *item)
{
    return (ld_bytes){item->bytes, item->name_size};
}

ld_bytes ld_item_value(const ld_item *item)
{
    return (ld_bytes){item->bytes + item->name_size, item->value_size};
}

static ld_item *new_item(ld_store *store, ld_collection *collection, ld_bytes name, ld_bytes value)
{
    ld_item *item = ld_alloc(sizeof *item + name.size + value.size);
    item->name_size = (uint32_t)name.size;
    item->value_size = (uint32_t)value.size;
    ld_copy(item->bytes, name);
    ld_copy(item->bytes + name.size, value);
    collection->bytes += name.size + value.size;
    store->totals.bytes += ITEM_OVERHEAD + name.size + value.size;
    return item;
}

ld_item *ld_item_add(ld_store *store, ld_collection *collection, size_t place, ld_bytes name,
                     ld_bytes value)
{
    ld_item *item = new_item(store, collection, name, value);
    ld_row_insert(&collection->items, place, item);
    return item;
}

void ld_item_free(ld_store *store, ld_collection *collection, ld_item *item)
{
    collection->bytes -= item->name_size + item->value_size;
    store->totals.bytes -= ITEM_OVERHEAD + item->name_size + item->value_size;
    free(item);
}

size_t ld_item_count(const ld_target *t)
{
    return t->key ? t->key->collection->items.count : 0;
}

ld_item *ld_item_find(const ld_target *t, ld_bytes name, size_t *place)
{
    *place = 0;
    for (size_t end = ld_item_count(t); *place < end;) {
        size_t middle = (*place + end) / 2;
        ld_item *item = t->key->collection->items.at[middle];
        int order = ld_compare(ld_item_name(item), name);
        if (order == 0) {
            *place = middle;
            return item;
        }
        if (order < 0) {
            *place = middle + 1;
        } else {
            end = middle;
        }
    }
    return NULL;
}

bool ld_item_put(ld_target *t, ld_bytes name, ld_bytes value)
{
    size_t place = 0;
    ld_create(t);
    ld_collection *collection = t->key->collection;
    ld_item *old = ld_item_find(t, name, &place);
    if (!old) {
        ld_item_add(t->run->store, collection, place, name, value);
        return true;
    }
    collection->items.at[place] = new_item(t->run->store, collection, name, value);
    ld_item_free(t->run->store, collection, old);
    return false;
}

void ld_remove_named(ld_target *t, void (*before)(const ld_target *, ld_item *))
{
    int64_t removed = 0;
    for (size_t place = 0; t->word_count > 0;) {
        ld_item *item = ld_item_find(t, ld_take_word(t), &place);
        if (!item) {
            continue;
        }
        if (before) {
            before(t, item);
        }
        ld_row_cut(&t->key->collection->items, (ld_range){place, place + 1});
        ld_item_free(t->run->store, t->key->collection, item);
        removed++;
    }
    if (removed) {
        ld_touch(t);
    }
    ld_out_integer(t->out, removed);
}

bool ld_has_room(const ld_target *t, size_t count)
{
    size_t bytes = t->op->value.size + (t->key ? t->key->collection->bytes : 0);
    if (ld_item_count(t) + count <= LD_MAX_ITEMS && bytes <= LD_MAX_ITEM_BYTES) {
        return true;
    }
    ld_out_error(t->out, "ERR refused: one key may hold %d items and 4 MiB at most", LD_MAX_ITEMS);
    return false;
}

void ld_out_names(const ld_target *t, ld_range range)
{
    for (size_t i = range.from; i < range.to; i++) {
        ld_out_bulk(t->out, ld_item_name(t->key->collection->items.at[i]));
    }
}

ld_bytes ld_take_word(ld_target *t)
{
    t->word_count -= t->word_count > 0;
    return ld_get_bytes(&t->words);
}

bool ld_take_integer(ld_target *t, int64_t *value)
{
    if (ld_parse_integer(ld_take_word(t), value)) {
        return true;
    }
    ld_out_error(t->out, LD_NOT_AN_INTEGER);
    return false;
}

ld_range ld_range_of(int64_t first, int64_t last, size_t count)
{
    first += first < 0 ? (int64_t)count : 0;
    last += last < 0 ? (int64_t)count : 0;
    size_t to = last < 0 ? 0 : ld_min((uint64_t)last + 1, count);
    return (ld_range){first < 0 ? 0 : ld_min((uint64_t)first, to), to};
}
