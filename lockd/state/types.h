/* What the files of the data types share. Each runs its operations with the replies of Redis. */
#ifndef LOCKD_STATE_TYPES_H
#define LOCKD_STATE_TYPES_H

#include "lockd/state/keyspace.h"

#define LD_WRONG_TYPE "WRONGTYPE Operation against a key holding the wrong kind of value"
#define LD_OVERFLOW "ERR increment or decrement would overflow"

/* An operation, and the key that it names; `key` is NULL while that is absent. */
typedef struct ld_target {
    ld_run *run;
    ld_shard *shard;
    const ld_op *op;
    ld_key *key;
    ld_out out;
    ld_reader words; /* the arguments of an operation on a collection that are still to take */
    size_t word_count;
} ld_target;

/* A field of a hash, an element of a list, or a member of a set. */
typedef struct ld_item {
    double score;
    uint32_t name_size;
    uint32_t value_size;
    char bytes[];
} ld_item;

/* An array. A collection is small enough to be moved up and down in one. */
typedef struct ld_row {
    ld_item **at;
    size_t count;
    size_t capacity;
} ld_row;

/* Exists only while it has an item. */
typedef struct ld_collection {
    ld_row items;  /* a list in its order, and the others by name */
    ld_row ranked; /* a sorted set's items again, by score and then name */
    size_t bytes;  /* of names and values */
} ld_collection;

/* Places in a row, from `from` up to but not including `to`. */
typedef struct ld_range {
    size_t from;
    size_t to;
} ld_range;

/* generic.c */
const char *ld_type_name(ld_type type);
/* Whether the key is absent or has the operation's type. If not, it replies. */
bool ld_has_type(const ld_target *t);
/* Makes the key exist with the operation's type. */
void ld_create(ld_target *t);
/* Call after every change. It erases a collection that has become empty. */
void ld_touch(ld_target *t);
void ld_erase(ld_target *t);
/* A span of 0 removes the TTL, and one below 0 the key. */
void ld_write_ttl(ld_target *t, int64_t span_ms);
/* Whether LD_IF_ABSENT and LD_IF_PRESENT, or LD_IF_EQUAL, let the operation go ahead. */
bool ld_presence_fits(const ld_op *op, bool present);
bool ld_value_fits(const ld_target *t);

/* items.c */
ld_collection *ld_collection_new(ld_store *store);
void ld_collection_free(ld_store *store, ld_collection *collection);
void ld_row_insert(ld_row *row, size_t place, ld_item *item);
void ld_row_cut(ld_row *row, ld_range range);
ld_bytes ld_item_name(const ld_item *item);
ld_bytes ld_item_value(const ld_item *item);
ld_item *ld_item_add(ld_store *store, ld_collection *collection, size_t place, ld_bytes name,
                     ld_bytes value);
/* Frees an item that the caller takes out of the rows. */
void ld_item_free(ld_store *store, ld_collection *collection, ld_item *item);

size_t ld_item_count(const ld_target *t);
/* The item of that name or NULL, and its place or the one that it would get. */
ld_item *ld_item_find(const ld_target *t, ld_bytes name, size_t *place);
/* Adds or replaces an item, in a key that it creates if need be. Returns whether it was new. */
bool ld_item_put(ld_target *t, ld_bytes name, ld_bytes value);
/* Removes the items that the remaining words name, and replies with their count. `before`, unless
 * it is NULL, is shown each. */
void ld_remove_named(ld_target *t, void (*before)(const ld_target *, ld_item *));
/* Whether `count` more items and the operation's bytes are within the limits. If not, it replies.
 */
bool ld_has_room(const ld_target *t, size_t count);
void ld_out_names(const ld_target *t, ld_range range);

ld_bytes ld_take_word(ld_target *t);
/* Replies if the word is no integer. */
bool ld_take_integer(ld_target *t, int64_t *value);
/* The places from `first` to `last`, either of which counts from the end if it is negative. */
ld_range ld_range_of(int64_t first, int64_t last, size_t count);

/* strings.c */
ld_bytes ld_string_value(const ld_key *key);
void ld_string_store(ld_store *store, ld_key *key, ld_bytes value);
void ld_string_run(ld_target *t);

/* hashes.c, lists.c, sets.c and sorted_sets.c */
void ld_hash_run(ld_target *t);
void ld_list_run(ld_target *t);
void ld_set_run(ld_target *t);
void ld_sorted_set_run(ld_target *t);
/* Fills `ranked`, after a load. */
void ld_sorted_set_rank_all(ld_collection *collection);

#endif
