/* The lanes of one replica: one, or under Mencius one for each founder. */
#ifndef RS_CORE_GROUP_H
#define RS_CORE_GROUP_H

#include "core/conflicts.h"

struct rs_group {
    struct rs_context *context;
    uint32_t count;
    struct rs_lane *lanes;
    struct rs_conflicts conflicts[RS_MAX_LANES];
};

/* Makes the group have `count` empty lanes. If memory runs out it has none. */
bool rs_group_resize(struct rs_group *group, uint32_t count);
void rs_group_free(struct rs_group *group);

/* Whether each lane has applied as far as `indexes` says. */
static inline bool rs_group_has_applied(const struct rs_group *group, const uint64_t *indexes)
{
    for (uint32_t i = 0; i < group->count; i++) {
        if (group->lanes[i].applied.index < indexes[i]) {
            return false;
        }
    }
    return true;
}

/* Whether any lane may have lost entries that it acked. */
static inline bool rs_group_is_in_doubt(const struct rs_group *group)
{
    bool doubt = false;
    for (uint32_t i = 0; i < group->count; i++) {
        doubt |= group->lanes[i].doubt;
    }
    return doubt;
}

static inline bool rs_group_has_entries(const struct rs_group *group)
{
    uint64_t entries = 0;
    for (uint32_t i = 0; i < group->count; i++) {
        entries |= group->lanes[i].log.last;
    }
    return entries != 0;
}

/* The trusted voters that all lanes have in common. */
uint64_t rs_group_voters(const struct rs_group *group);

/* Whether all lanes have committed the same membership, and no later one is in a log. */
bool rs_group_is_settled(const struct rs_group *group);

#endif
