/* The router's table of key groups. */
#include "flair/key_groups.h"

#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

void rs_key_groups_of(const struct rs_context *context, const void *data, size_t size,
                      bool is_query, struct rs_key_groups *groups)
{
    struct rs_keys *keys = &groups->keys;
    rs_keys_of(context, data, size, is_query, keys);
    groups->count = rs_max(1, keys->count);
    groups->groups[0] = RS_EVERY_GROUP;
    for (size_t i = 0; i < keys->count; i++) {
        groups->groups[i] = XXH3_64bits(&keys->keys[i], sizeof keys->keys[i]) % RS_KEY_GROUPS;
    }
}

void rs_group_table_reset(struct rs_group_table *table, uint64_t index)
{
    memset(table, 0, sizeof *table);
    rs_group_table_note(table, RS_EVERY_GROUP, index);
}

void rs_group_table_unsettle(struct rs_group_table *table, const struct rs_key_groups *groups,
                             uint64_t sequence)
{
    table->any.pending = sequence;
    for (size_t i = 0; i < groups->count; i++) {
        table->rows[groups->groups[i]].pending = sequence;
    }
}

/* A client's commands apply in its order, so the answer to the last one speaks for all before. */
static void settle(struct rs_group_row *row, uint64_t sequence, uint64_t index)
{
    row->index = rs_max(row->index, index);
    if (row->pending == sequence) {
        row->pending = 0;
    }
}

void rs_group_table_settle(struct rs_group_table *table, const struct rs_key_groups *groups,
                           uint64_t sequence, uint64_t index)
{
    settle(&table->any, sequence, index);
    for (size_t i = 0; i < groups->count; i++) {
        settle(&table->rows[groups->groups[i]], sequence, index);
    }
}

void rs_group_table_note(struct rs_group_table *table, uint16_t group, uint64_t index)
{
    table->any.index = rs_max(table->any.index, index);
    table->rows[group].index = rs_max(table->rows[group].index, index);
}

static uint64_t needs(const struct rs_group_row *row)
{
    return row->pending != 0 ? RS_NEVER : row->index;
}

uint64_t rs_group_table_needs(const struct rs_group_table *table,
                              const struct rs_key_groups *groups)
{
    if (groups->groups[0] == RS_EVERY_GROUP) {
        return needs(&table->any);
    }
    uint64_t index = needs(&table->rows[RS_EVERY_GROUP]);
    for (size_t i = 0; i < groups->count; i++) {
        index = rs_max(index, needs(&table->rows[groups->groups[i]]));
    }
    return index;
}
