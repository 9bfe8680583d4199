/* Which of a lane's unapplied entries a call conflicts with, by the embedder's keys. */
#ifndef RS_CORE_CONFLICTS_H
#define RS_CORE_CONFLICTS_H

#include "core/lane.h"

/* A count of 0 conflicts with everything. */
struct rs_keys {
    size_t count;
    uint64_t keys[RINGSTAR_MAX_KEYS];
};

struct rs_key_slot {
    uint64_t key;
    uint64_t index;   /* the last entry with that key */
    uint64_t evicted; /* the last entry with any other key that falls in this slot */
};

/* The last index at which each key was noted, or a later one. */
struct rs_key_table {
    uint64_t any;        /* the last that was noted */
    uint64_t everything; /* the last that conflicts with everything */
    struct rs_key_slot *slots;
    uint64_t mask;
};

void rs_key_table_note(struct rs_key_table *table, const struct rs_keys *keys, uint64_t index);
uint64_t rs_key_table_last(const struct rs_key_table *table, const struct rs_keys *keys);

struct rs_conflicts {
    struct rs_lane *lane;
    uint64_t scanned; /* entries are looked at only when someone asks */
    struct rs_key_table table;
};

bool rs_conflicts_init(struct rs_conflicts *conflicts, struct rs_lane *lane);
void rs_conflicts_free(struct rs_conflicts *conflicts);

void rs_keys_of(const struct rs_context *context, const void *data, size_t size, bool is_query,
                struct rs_keys *keys);

/* Lets two processes compare their keys for a call, in whatever order. It is 0 only for no keys. */
uint16_t rs_keys_digest(const struct rs_keys *keys);

/* As rs_keys_of(), for an entry that is a call. A client's commands conflict with each other too,
 * and its request for a session with everything. */
void rs_keys_of_entry(const struct rs_context *context, const struct rs_entry *entry,
                      struct rs_keys *keys);

/* An index at or after the last entry that conflicts with `keys`. If none that is unapplied does,
 * it is at most the applied index, but for the rare case of two other pending keys in one slot. */
uint64_t rs_conflicts_last(struct rs_conflicts *conflicts, const struct rs_keys *keys);

#endif
