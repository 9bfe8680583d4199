/* A hash table of entries that hold their own link, keyed by names that clients choose. */
#ifndef LOCKD_BASE_TABLE_H
#define LOCKD_BASE_TABLE_H

#include "lockd/base/bytes.h"

typedef struct ld_entry {
    struct ld_entry *next;
    const char *key;
    uint32_t key_size;
    uint32_t hash;
} ld_entry;

/* All zeros is an empty table, and a table that becomes empty holds no memory. */
typedef struct ld_table {
    ld_entry **buckets;
    uint32_t bucket_count;
    uint32_t count;
} ld_table;

/* Draws this process's secret hash key, so that no client can pick names that collide. */
void ld_table_seed(void);

ld_bytes ld_entry_key(const ld_entry *entry);
ld_entry *ld_table_find(const ld_table *table, ld_bytes key);

/* Adds a zeroed struct of `size` bytes that starts with an ld_entry. `key` must be new. */
void *ld_table_add(ld_table *table, ld_bytes key, size_t size);

/* Removes and frees an entry. */
void ld_table_delete(ld_table *table, ld_entry *entry);

/* Frees every entry. */
void ld_table_clear(ld_table *table);

/* The entry after `entry`, or the first for NULL, in no useful order. */
ld_entry *ld_table_next(const ld_table *table, const ld_entry *entry);

#endif
