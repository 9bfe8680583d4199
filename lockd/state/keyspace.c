/* The store's life, its shards, and the keys in them. */
#include <stdlib.h>
#include <string.h>

#include "lockd/state/types.h"

void ld_store_init(ld_store *store)
{
    memset(store, 0, sizeof *store);
    store->format = 1;
    pthread_mutex_init(&store->mutex, NULL);
}

static void clear_shard(ld_store *store, ld_shard *shard)
{
    ld_entry *next = NULL;
    for (uint8_t db = 0; db < LD_DATABASES; db++) {
        ld_shard_drop_keys(store, shard, db);
    }
    for (ld_entry *entry = ld_table_next(&shard->locks, NULL); entry; entry = next) {
        next = ld_table_next(&shard->locks, entry);
        ld_lock_drop(store, shard, (ld_lock *)entry);
    }
    *shard = (ld_shard){0};
}

void ld_store_clear(ld_store *store)
{
    for (size_t i = 0; i < LD_SHARDS; i++) {
        clear_shard(store, &store->shards[i]);
    }
}

void ld_store_destroy(ld_store *store)
{
    ld_store_clear(store);
    ld_timers_free(&store->timers);
    ld_timers_free(&store->settling);
    ld_timers_free(&store->settled);
    ld_buf_free(&store->reply);
    pthread_mutex_destroy(&store->mutex);
}

uint32_t ld_shard_index(ld_bytes name)
{
    return (uint32_t)(ringstar_key(name.data, name.size) % LD_SHARDS);
}

ld_shard *ld_shard_of(ld_store *store, ld_bytes name)
{
    return &store->shards[ld_shard_index(name)];
}

ld_key *ld_key_find(const ld_shard *shard, uint8_t db, ld_bytes name)
{
    return (ld_key *)ld_table_find(&shard->keys[db], name);
}

ld_key *ld_key_add(ld_store *store, ld_shard *shard, uint8_t db, ld_bytes name)
{
    ld_key *key = ld_table_add(&shard->keys[db], name, sizeof *key);
    key->db = db;
    store->totals.keys++;
    store->totals.strings++;
    store->totals.bytes += sizeof *key + name.size;
    return key;
}

static void free_value(ld_store *store, ld_key *key)
{
    if (key->type != LD_STRING) {
        ld_collection_free(store, key->collection);
        return;
    }
    store->totals.strings--;
    store->totals.bytes -= key->value_size;
    free(key->value);
}

void ld_key_reset(ld_store *store, ld_key *key, ld_type type)
{
    free_value(store, key);
    key->type = (uint8_t)type;
    key->value_size = 0;
    if (type == LD_STRING) {
        key->value = NULL;
        store->totals.strings++;
    } else {
        key->collection = ld_collection_new(store);
    }
}

void ld_key_drop(ld_store *store, ld_shard *shard, ld_key *key)
{
    free_value(store, key);
    store->totals.keys--;
    store->totals.bytes -= sizeof *key + key->entry.key_size;
    ld_ttl_stop(store, &key->ttl);
    ld_table_delete(&shard->keys[key->db], &key->entry);
}

void ld_shard_drop_keys(ld_store *store, ld_shard *shard, uint8_t db)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&shard->keys[db], NULL); entry; entry = next) {
        next = ld_table_next(&shard->keys[db], entry);
        ld_key_drop(store, shard, (ld_key *)entry);
    }
}
