/* The disk: records, and checkpoints that are written beside them. At a crash the sectors of
 * whatever is unsynced land in any order or not at all, and what is not whole is dropped, as the
 * store's checksums see to. */
#include <stdlib.h>
#include <string.h>

#include "tests/sim/sim.h"

#define SECTOR_BYTES 512

static struct sim_record *copy_record(const struct sim *sim, size_t size)
{
    struct sim_record *record = sim_alloc(sizeof *record + size);
    assert(size <= rs_tables_max_record(&sim->plan.settings));
    *record = (struct sim_record){.size = size};
    memcpy(record->data, sim->record_buffer, size);
    return record;
}

static void drop_records_before(struct sim_disk *disk, uint64_t number)
{
    for (; disk->first < number && disk->records != NULL; disk->first++) {
        struct sim_record *record = disk->records;
        disk->records = record->next;
        free(record);
    }
    disk->first = rs_max(disk->first, number);
}

static void publish(struct sim_disk *disk, struct sim_snapshot snapshot)
{
    free(disk->snapshot.base);
    disk->snapshot = snapshot;
    drop_records_before(disk, snapshot.first);
}

static void land_record(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    struct sim_record *record = disk->unsynced;
    disk->unsynced = NULL;
    sim_note_durable(node, disk->acceptors);
    if (disk->installs) {
        publish(disk, (struct sim_snapshot){record, disk->installed, disk->next});
    } else if (disk->next <= disk->first) {
        free(record); /* a checkpoint that stands for it has overtaken it */
    } else {
        *(disk->records == NULL ? &disk->records : &disk->last_record->next) = record;
        disk->last_record = record;
    }
}

static void end_checkpoint(struct sim_node *node, bool lands)
{
    struct sim_disk *disk = &node->disk;
    if (lands && disk->checkpoint.first > disk->snapshot.first) {
        if (disk->unsynced != NULL && disk->checkpoint.first == disk->next) {
            sim_note_durable(node, disk->acceptors);
        }
        publish(disk, disk->checkpoint);
        node->sim->tallies[SIM_TALLY_CHECKPOINT]++;
    } else {
        free(disk->checkpoint.base);
    }
    disk->checkpoint.base = NULL;
    node->job.kind = SIM_JOB_NONE;
}

void sim_disk_complete(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    if (node->job.kind == SIM_JOB_CHECKPOINT && node->job.ready_ns == 0) {
        end_checkpoint(node, !node->job.fails);
    }
    if (disk->unsynced != NULL && node->sim->now_ns >= disk->sync_ns) {
        land_record(node);
        rs_replica_synced(node->replica);
    }
}

static void begin_checkpoint(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    size_t size = rs_replica_take_base(node->replica, node->sim->record_buffer);
    if (size != 0) {
        disk->checkpoint =
            (struct sim_snapshot){copy_record(node->sim, size), node->state, disk->next};
        disk->since_checkpoint = 0;
        sim_job_start(node, SIM_JOB_CHECKPOINT);
    }
}

void sim_disk_write(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct sim_disk *disk = &node->disk;
    enum rs_record_kind kind = rs_replica_next_record(node->replica);
    if (kind == RS_RECORD_NONE) {
        return;
    }
    assert(disk->unsynced == NULL);
    disk->unsynced = copy_record(sim, rs_replica_take_record(node->replica, sim->record_buffer));
    disk->installs = kind == RS_RECORD_INSTALL;
    disk->next++;
    disk->since_checkpoint += disk->unsynced->size;
    bool slow = sim->faulty && sim_chance(sim, sim->plan.spike_permille);
    uint64_t longest_ns = slow ? sim->plan.settings.failure_timeout_ns : sim->plan.sync_ns;
    disk->sync_ns =
        sim->now_ns + (sim->plan.scripted ? longest_ns : sim_between(sim, 1, longest_ns));
    sim_acceptors_of(node, disk->acceptors);
    if (!disk->installs && disk->since_checkpoint > sim->plan.checkpoint_bytes &&
        node->job.kind == SIM_JOB_NONE) {
        begin_checkpoint(node);
    }
}

static bool lands_whole(struct sim *sim, size_t size)
{
    bool whole = !sim->plan.scripted;
    uint32_t permille = (uint32_t)sim_between(sim, 0, 1000);
    for (size_t at = 0; at < size; at += SECTOR_BYTES) {
        whole &= sim_chance(sim, permille);
    }
    return whole;
}

void sim_disk_crash(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    if (node->job.kind == SIM_JOB_CHECKPOINT) {
        end_checkpoint(node, lands_whole(node->sim, SECTOR_BYTES));
    }
    if (disk->unsynced == NULL) {
        return;
    }
    if (lands_whole(node->sim, disk->unsynced->size)) {
        land_record(node);
        return;
    }
    node->sim->tallies[SIM_TALLY_TORN]++;
    free(disk->unsynced);
    disk->unsynced = NULL;
    disk->next = rs_max(disk->next - 1, disk->first);
}

static void load(struct sim_node *node, const struct sim_record *record)
{
    const char *problem = rs_replica_load(node->replica, record->data, record->size);
    if (problem != NULL) {
        sim_fail(node->sim, "replica %u cannot restart: %s", node->id, problem);
    }
}

void sim_disk_recover(struct sim_node *node)
{
    const struct sim_disk *disk = &node->disk;
    if (disk->snapshot.base != NULL) {
        node->state = disk->snapshot.state;
        load(node, disk->snapshot.base);
    }
    for (const struct sim_record *record = disk->records; record != NULL; record = record->next) {
        load(node, record);
    }
}

void sim_disk_wipe(struct sim_disk *disk)
{
    drop_records_before(disk, RS_NEVER);
    free(disk->snapshot.base);
    *disk = (struct sim_disk){0};
}
