/* Which of a lane's unapplied entries a call conflicts with, by the embedder's keys. */
#include "core/conflicts.h"

#include <stdlib.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

bool rs_conflicts_init(struct rs_conflicts *conflicts, struct rs_lane *lane)
{
    const struct rs_settings *settings = &lane->context->settings;
    size_t slots = rs_power_of_two(2 * settings->window_entries * settings->window_scale);
    *conflicts = (struct rs_conflicts){.lane = lane, .table.mask = slots - 1};
    conflicts->table.slots = calloc(slots, sizeof *conflicts->table.slots);
    return conflicts->table.slots != NULL;
}

void rs_conflicts_free(struct rs_conflicts *conflicts)
{
    free(conflicts->table.slots);
    conflicts->table.slots = NULL;
}

void rs_keys_of(const struct rs_context *context, const void *data, size_t size, bool is_query,
                struct rs_keys *keys)
{
    const struct rs_host *host = &context->host;
    keys->count = host->keys == NULL ? 0 : host->keys(host->arg, data, size, is_query, keys->keys);
    assert(keys->count <= RINGSTAR_MAX_KEYS);
}

uint16_t rs_keys_digest(const struct rs_keys *keys)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < keys->count; i++) {
        sum += XXH3_64bits(&keys->keys[i], sizeof keys->keys[i]);
    }
    return keys->count == 0 ? 0 : (uint16_t)(1 + sum % UINT16_MAX);
}

void rs_keys_of_entry(const struct rs_context *context, const struct rs_entry *entry,
                      struct rs_keys *keys)
{
    if (entry->kind != RS_ENTRY_CLIENT) {
        rs_keys_of(context, entry + 1, entry->size, entry->kind == RS_ENTRY_QUERY, keys);
        return;
    }
    const struct rs_stamp *stamp = (const void *)(entry + 1);
    keys->count = 0;
    if (stamp->sequence != 0) {
        rs_keys_of(context, stamp + 1, entry->size - sizeof *stamp, false, keys);
    }
    if (keys->count != 0 && keys->count < RINGSTAR_MAX_KEYS) {
        keys->keys[keys->count++] = stamp->session;
    } else {
        keys->count = 0;
    }
}

static struct rs_key_slot *slot_of(const struct rs_key_table *table, uint64_t key)
{
    return &table->slots[XXH3_64bits(&key, sizeof key) & table->mask];
}

void rs_key_table_note(struct rs_key_table *table, const struct rs_keys *keys, uint64_t index)
{
    table->any = index;
    if (keys->count == 0) {
        table->everything = index;
    }
    for (size_t i = 0; i < keys->count; i++) {
        struct rs_key_slot *slot = slot_of(table, keys->keys[i]);
        if (slot->key != keys->keys[i]) {
            slot->evicted = rs_max(slot->evicted, slot->index);
            slot->key = keys->keys[i];
        }
        slot->index = index;
    }
}

uint64_t rs_key_table_last(const struct rs_key_table *table, const struct rs_keys *keys)
{
    uint64_t last = keys->count == 0 ? table->any : table->everything;
    for (size_t i = 0; i < keys->count; i++) {
        const struct rs_key_slot *slot = slot_of(table, keys->keys[i]);
        last = rs_max(last, slot->key == keys->keys[i] ? slot->index : slot->evicted);
    }
    return last;
}

static void note_entry(struct rs_conflicts *conflicts, uint64_t index)
{
    const struct rs_entry *entry = rs_log_at(&conflicts->lane->log, index);
    if (rs_entry_is_call(entry)) {
        struct rs_keys keys;
        rs_keys_of_entry(conflicts->lane->context, entry, &keys);
        rs_key_table_note(&conflicts->table, &keys, index);
    }
}

/* Indexes of entries that have since been dropped stay behind. They are too high, which is safe. */
static void scan(struct rs_conflicts *conflicts)
{
    struct rs_lane *lane = conflicts->lane;
    uint64_t index =
        rs_max(rs_min(conflicts->scanned + 1, lane->rewritten), lane->applied.index + 1);
    for (; index <= lane->log.last; index++) {
        note_entry(conflicts, index);
    }
    conflicts->scanned = lane->log.last;
    lane->rewritten = RS_NEVER;
}

uint64_t rs_conflicts_last(struct rs_conflicts *conflicts, const struct rs_keys *keys)
{
    const struct rs_lane *lane = conflicts->lane;
    if (lane->applied.index == lane->log.last) {
        return 0;
    }
    scan(conflicts);
    return rs_min(rs_key_table_last(&conflicts->table, keys), lane->log.last);
}
