/* What happens to a disk at rest, and a restart from what is left. A record that has rotted and one
 * that has vanished are the same to a replica: the store reports a gap for either. */
#include <stdlib.h>

#include "tests/sim/sim.h"

bool sim_disk_damage(struct sim_node *node, uint64_t back)
{
    struct sim_disk *disk = &node->disk;
    uint64_t count = disk->next - (disk->unsynced != NULL) - disk->first;
    struct sim_record *record = back < count ? disk->records : disk->snapshot.base;
    for (uint64_t at = back + 1; at < count; at++) {
        record = record->next;
    }
    if (record == NULL) {
        return false;
    }
    SIM_TRACE(node->sim, "%u has damage in its %s", node->id, back < count ? "log" : "snapshot");
    record->damaged = true;
    disk->harmed = true;
    disk->scrubbed = false;
    node->sim->tallies[SIM_TALLY_DAMAGE]++;
    return true;
}

void sim_disk_lose_mark(struct sim_disk *disk)
{
    free(disk->mark);
    disk->mark = NULL;
}

bool sim_disk_is_damaged(const struct sim_disk *disk)
{
    bool damaged = disk->snapshot.base != NULL && disk->snapshot.base->damaged;
    for (const struct sim_record *record = disk->records; record != NULL; record = record->next) {
        damaged |= record->damaged;
    }
    return damaged;
}

static void check_loaded(const struct sim_node *node, const char *problem)
{
    if (problem != NULL) {
        sim_fail(node->sim, "replica %u cannot restart: %s", node->id, problem);
    }
}

static void load(struct sim_node *node, const struct sim_record *record)
{
    check_loaded(node, rs_replica_load(node->replica, record->data, record->size));
}

static void keep_records_before(struct sim_disk *disk, uint64_t number)
{
    struct sim_record **link = &disk->records;
    for (uint64_t at = disk->first; at < number; at++) {
        disk->last_record = *link;
        link = &(*link)->next;
    }
    while (*link != NULL) {
        struct sim_record *gone = *link;
        *link = gone->next;
        free(gone);
    }
    disk->next = number;
}

/* Returns the number after the last good record, or 0. */
static uint64_t load_records(struct sim_node *node, bool *has_gap)
{
    const struct sim_disk *disk = &node->disk;
    const struct sim_record *base = disk->snapshot.base;
    bool skipped = base != NULL && base->damaged;
    uint64_t settled = skipped ? 0 : disk->first;
    bool has_base = base != NULL && !skipped;
    node->state = has_base ? disk->snapshot.state : node->state;
    if (node->sim->plan.settings.persists) {
        rs_replica_load_held(node->replica, disk->kept.position, node->state.position);
        node->state = disk->kept;
    }
    if (has_base) {
        load(node, base);
    }
    uint64_t number = disk->first;
    for (const struct sim_record *record = disk->records; record != NULL; record = record->next) {
        number++;
        if (skipped && !record->damaged) {
            *has_gap = true;
            rs_replica_load_gap(node->replica);
        }
        skipped = record->damaged;
        if (!skipped) {
            load(node, record);
            settled = number;
        }
    }
    return settled;
}

/* As store/reload.c does. */
void sim_disk_recover(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    if (disk->binding != NULL) {
        check_loaded(
            node, rs_replica_load_binding(node->replica, disk->binding->data, disk->binding->size));
    }
    bool has_gap = false;
    uint64_t settled = load_records(node, &has_gap);
    const struct sim_record *mark = disk->mark != NULL ? disk->mark : disk->binding;
    uint64_t marked = disk->mark != NULL ? disk->mark_next : disk->binding_next;
    if (marked > settled || settled < disk->first) {
        has_gap = true;
        rs_replica_load_gap(node->replica);
    }
    if (mark != NULL && marked > settled && marked >= disk->first) {
        load(node, mark);
    }
    check_loaded(node, rs_replica_load_end(node->replica,
                                           disk->torn || disk->next > rs_max(settled, marked)));
    disk->scrubbed = true;
    if (has_gap) {
        return;
    }
    keep_records_before(disk, settled);
    disk->torn = false;
    size_t size = node->sim->plan.settings.durable
                      ? rs_replica_take_mark(node->replica, true, node->sim->record_buffer)
                      : 0;
    if (size != 0) {
        sim_disk_lose_mark(disk);
        free(disk->binding);
        disk->binding = sim_record_copy(node->sim->record_buffer, size);
        disk->binding_next = disk->next;
    }
}

static struct sim_record *copy(const struct sim_record *record)
{
    return record != NULL ? sim_record_copy(record->data, record->size) : NULL;
}

/* Leaves out what is still being written. */
void sim_disk_copy(struct sim_disk *to, const struct sim_disk *from)
{
    sim_disk_wipe(to);
    *to = (struct sim_disk){.snapshot = from->snapshot,
                            .kept = from->kept,
                            .first = from->first,
                            .next = from->first,
                            .binding = copy(from->binding),
                            .mark = copy(from->mark),
                            .binding_next = from->binding_next,
                            .mark_next = from->mark_next};
    to->snapshot.base = copy(from->snapshot.base);
    struct sim_record **link = &to->records;
    for (const struct sim_record *record = from->records; record != NULL; record = record->next) {
        *link = to->last_record = copy(record);
        link = &(*link)->next;
        to->next++;
    }
}
