/* Says where a backup stands in the cluster's order, and founds a new cluster that goes on from
 * there. */
#include "core/election.h"
#include "replica/state.h"

bool rs_replica_describe_state(struct rs_replica *replica, struct rs_backup *backup)
{
    if (!rs_replica_is_founded(replica) || !rs_apply_may_show_state(replica)) {
        return false;
    }
    const struct rs_group *group = &replica->group;
    *backup = (struct rs_backup){.founded_at_ns = replica->founding.founded_at_ns,
                                 .machine_version = replica->context.versions.machine};
    for (uint32_t i = 0; i < group->count; i++) {
        const struct rs_applied *applied = &group->lanes[i].applied;
        backup->position = rs_max(backup->position, rs_replica_has_owners(replica)
                                                        ? (applied->floor + 1) * group->count
                                                        : rs_max(applied->index, applied->floor));
    }
    return true;
}

const char *rs_replica_load_backup(struct rs_replica *replica, const struct rs_backup *backup)
{
    assert(!rs_replica_is_founded(replica) && replica->context.settings.durable);
    if (backup->position >= RS_NUMBER_LIMIT / 2 || backup->founded_at_ns == 0) {
        return "its position or founding time is out of range";
    }
    if (replica->context.settings.join_only) {
        return "a backup founds a new cluster, and join-only forbids that: start once without it";
    }
    struct rs_versions versions = {RS_WIRE_REPORTS, backup->machine_version};
    if (!rs_versions_take_up(replica, &versions)) {
        return "its cluster had taken up formats that this program cannot read: run the release "
               "that wrote it";
    }
    replica->backup = *backup;
    replica->held = 0;
    return NULL;
}

/* Each log starts past an entry that no replica has, so the others fetch a snapshot. */
void rs_backups_install(struct rs_replica *replica)
{
    struct rs_group *group = &replica->group;
    bool has_owners = rs_replica_has_owners(replica);
    uint64_t index = has_owners ? 1 : replica->backup.position + 1;
    uint64_t round = has_owners ? replica->backup.position / group->count + 1 : 0;
    struct rs_cut cuts[RS_MAX_LANES];
    for (uint32_t i = 0; i < group->count; i++) {
        cuts[i] = (struct rs_cut){.lane_term = 1,
                                  .entry_term = 1,
                                  .horizon = round,
                                  .applied = {.index = index,
                                              .called = index,
                                              .called_term = 1,
                                              .floor = round,
                                              .reserved = round,
                                              .membership = replica->founding.founders}};
    }
    rs_pull_install(replica, cuts, NULL);
    for (uint32_t i = 0; i < group->count; i++) {
        rs_election_hurry(&group->lanes[i]);
    }
    replica->journal.install = true;
    replica->backup = (struct rs_backup){0};
}
