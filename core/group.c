/* The lanes of one replica: one, or under Mencius one for each founder. */
#include "core/group.h"

#include <stdlib.h>

void rs_group_free(struct rs_group *group)
{
    for (uint32_t i = 0; i < group->count; i++) {
        rs_lane_free(&group->lanes[i]);
        rs_conflicts_free(&group->conflicts[i]);
    }
    free(group->lanes);
    group->lanes = NULL;
    group->count = 0;
}

bool rs_group_resize(struct rs_group *group, uint32_t count)
{
    if (count == group->count) {
        return true;
    }
    rs_group_free(group);
    group->lanes = malloc(count * sizeof *group->lanes);
    bool ready = group->lanes != NULL;
    while (ready && group->count < count) {
        uint32_t i = group->count++;
        ready = rs_lane_init(&group->lanes[i], group->context, i, count) &&
                rs_conflicts_init(&group->conflicts[i], &group->lanes[i]);
    }
    if (!ready) {
        rs_group_free(group);
    }
    return ready;
}

uint64_t rs_group_voters(const struct rs_group *group)
{
    uint64_t voters = UINT64_MAX;
    for (uint32_t i = 0; i < group->count; i++) {
        voters &= rs_lane_voters(&group->lanes[i]);
    }
    return voters;
}

bool rs_group_is_settled(const struct rs_group *group)
{
    for (uint32_t i = 0; i < group->count; i++) {
        const struct rs_lane *lane = &group->lanes[i];
        if (!rs_lane_is_settled(lane) ||
            lane->membership.version != group->lanes[0].membership.version) {
            return false;
        }
    }
    return true;
}
