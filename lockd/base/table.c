/* A hash table of entries that hold their own link, keyed by names that clients choose. */
#include "lockd/base/table.h"

#include <sodium.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"

static unsigned char secret[crypto_shorthash_KEYBYTES];

void ld_table_seed(void)
{
    if (sodium_init() < 0) {
        ld_fatal("libsodium could not start");
    }
    crypto_shorthash_keygen(secret);
}

static uint32_t hash_of(ld_bytes key)
{
    unsigned char digest[crypto_shorthash_BYTES];
    uint32_t hash;
    crypto_shorthash(digest, (const unsigned char *)key.data, key.size, secret);
    memcpy(&hash, digest, sizeof hash);
    return hash;
}

static ld_entry **bucket_of(const ld_table *table, uint32_t hash)
{
    return &table->buckets[hash & (table->bucket_count - 1)];
}

ld_bytes ld_entry_key(const ld_entry *entry)
{
    return (ld_bytes){entry->key, entry->key_size};
}

ld_entry *ld_table_find(const ld_table *table, ld_bytes key)
{
    if (table->count == 0) {
        return NULL;
    }
    uint32_t hash = hash_of(key);
    ld_entry *entry = *bucket_of(table, hash);
    while (entry && (entry->hash != hash || !ld_equal(ld_entry_key(entry), key))) {
        entry = entry->next;
    }
    return entry;
}

static void link_entry(ld_table *table, ld_entry *entry)
{
    ld_entry **bucket = bucket_of(table, entry->hash);
    entry->next = *bucket;
    *bucket = entry;
}

static void grow(ld_table *table)
{
    ld_table old = *table;
    table->bucket_count = old.bucket_count ? old.bucket_count * 2 : 4;
    table->buckets = ld_alloc(table->bucket_count * sizeof(ld_entry *));
    for (uint32_t i = 0; i < old.bucket_count; i++) {
        while (old.buckets[i]) {
            ld_entry *entry = old.buckets[i];
            old.buckets[i] = entry->next;
            link_entry(table, entry);
        }
    }
    free(old.buckets);
}

void *ld_table_add(ld_table *table, ld_bytes key, size_t size)
{
    if (table->count == table->bucket_count) {
        grow(table);
    }
    ld_entry *entry = ld_alloc(size + key.size);
    char *own_key = (char *)entry + size;
    ld_copy(own_key, key);
    *entry = (ld_entry){.key = own_key, .key_size = (uint32_t)key.size, .hash = hash_of(key)};
    link_entry(table, entry);
    table->count++;
    return entry;
}

void ld_table_delete(ld_table *table, ld_entry *entry)
{
    ld_entry **link = bucket_of(table, entry->hash);
    while (*link != entry) {
        link = &(*link)->next;
    }
    *link = entry->next;
    free(entry);
    if (--table->count == 0) {
        free(table->buckets);
        *table = (ld_table){0};
    }
}

void ld_table_clear(ld_table *table)
{
    for (uint32_t i = 0; i < table->bucket_count; i++) {
        for (ld_entry *entry; (entry = table->buckets[i]); free(entry)) {
            table->buckets[i] = entry->next;
        }
    }
    free(table->buckets);
    *table = (ld_table){0};
}

ld_entry *ld_table_next(const ld_table *table, const ld_entry *entry)
{
    if (entry && entry->next) {
        return entry->next;
    }
    uint32_t i = entry ? (entry->hash & (table->bucket_count - 1)) + 1 : 0;
    while (i < table->bucket_count && !table->buckets[i]) {
        i++;
    }
    return i < table->bucket_count ? table->buckets[i] : NULL;
}
