/* The store's life, its shards, and the TTLs of what it holds. */
#include "lockd/state/keyspace.h"

#include <string.h>

void ld_store_init(ld_store *store)
{
    memset(store, 0, sizeof *store);
    pthread_mutex_init(&store->mutex, NULL);
}

static void clear_shard(ld_store *store, ld_shard *shard)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&shard->strings, NULL); entry; entry = next) {
        next = ld_table_next(&shard->strings, entry);
        ld_string_drop(store, shard, (ld_string *)entry);
    }
    for (ld_entry *entry = ld_table_next(&shard->locks, NULL); entry; entry = next) {
        next = ld_table_next(&shard->locks, entry);
        ld_lock_drop(store, shard, (ld_lock *)entry);
    }
    *shard = (ld_shard){0};
}

void ld_store_clear(ld_store *store)
{
    for (size_t i = 0; i < LD_SHARDS; i++)
        clear_shard(store, &store->shards[i]);
}

void ld_store_destroy(ld_store *store)
{
    ld_store_clear(store);
    ld_timers_free(&store->timers);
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

void ld_ttl_start(ld_store *store, ld_ttl *ttl, uint64_t id, uint64_t span_ms)
{
    /* Read the clock afresh: a reading from before the client asked would expire it early. */
    ttl->id = id;
    ttl->deadline_ms = ld_now_ms() + span_ms;
    ld_timer_set(&store->timers, &ttl->timer, ttl->deadline_ms + 1);
}

void ld_ttl_stop(ld_store *store, ld_ttl *ttl)
{
    ttl->id = 0;
    ld_timer_cancel(&store->timers, &ttl->timer);
}

uint64_t ld_ttl_left_ms(const ld_ttl *ttl, uint64_t now_ms)
{
    return ttl->id && ttl->deadline_ms > now_ms ? ttl->deadline_ms - now_ms : 0;
}

bool ld_ttl_overdue(const ld_ttl *ttl, uint64_t now_ms)
{
    return ttl->id && now_ms > ttl->deadline_ms;
}
