/* The router's table: for each group of keys, whether a write is under way, and the last one's
 * place in the log. */
#ifndef RS_FLAIR_KEY_GROUPS_H
#define RS_FLAIR_KEY_GROUPS_H

#include "core/conflicts.h"
#include "core/router_wire.h"

struct rs_key_groups {
    size_t count;
    uint16_t groups[RINGSTAR_MAX_KEYS];
    struct rs_keys keys; /* that they come from */
};

/* A call without keys has the one group RS_EVERY_GROUP. */
void rs_key_groups_of(const struct rs_context *context, const void *data, size_t size,
                      bool is_query, struct rs_key_groups *groups);

struct rs_group_row {
    uint64_t pending; /* the sequence number of the router's last write, until that is answered */
    uint64_t index;   /* no other write that may be committed lies beyond this */
};

struct rs_group_table {
    struct rs_group_row rows[RS_EVERY_GROUP + 1];
    struct rs_group_row any; /* of all writes, for queries without keys */
};

/* Starts afresh, with every write so far at or before `index`. */
void rs_group_table_reset(struct rs_group_table *table, uint64_t index);

/* One of the router's own writes has been sent, or is answered. */
void rs_group_table_unsettle(struct rs_group_table *table, const struct rs_key_groups *groups,
                             uint64_t sequence);
void rs_group_table_settle(struct rs_group_table *table, const struct rs_key_groups *groups,
                           uint64_t sequence, uint64_t index);

/* Someone else writes a group, at or before `index`. */
void rs_group_table_note(struct rs_group_table *table, uint16_t group, uint64_t index);

/* How far a replica must have applied to answer a query, or RS_NEVER while a group is unsettled. */
uint64_t rs_group_table_needs(const struct rs_group_table *table,
                              const struct rs_key_groups *groups);

#endif
