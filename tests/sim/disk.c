/* The disk: records, and checkpoints that are written beside them. At a crash the sectors of
 * whatever is unsynced land in any order or not at all, and what is not whole is dropped, as the
 * store's checksums see to. */
#include <stdlib.h>
#include <string.h>

#include "replica/checkpoints.h"
#include "tests/sim/sim.h"

#define SECTOR_BYTES 512

struct sim_record *sim_record_copy(const void *data, size_t size)
{
    struct sim_record *record = sim_alloc(sizeof *record + size);
    *record = (struct sim_record){.size = size};
    memcpy(record->data, data, size);
    return record;
}

static struct sim_record *copy_record(const struct sim *sim, size_t size)
{
    assert(size <= rs_tables_max_record(&sim->plan.settings));
    return sim_record_copy(sim->record_buffer, size);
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
    disk->torn = false;
    disk->landed = disk->acceptors[0];
    sim_note_durable(node, disk->acceptors);
    if (disk->installs) {
        publish(disk, (struct sim_snapshot){record, disk->installed, disk->next});
    } else {
        *(disk->records == NULL ? &disk->records : &disk->last_record->next) = record;
        disk->last_record = record;
    }
}

static void land_mark(struct sim_disk *disk)
{
    sim_disk_lose_mark(disk);
    if (disk->binds) {
        free(disk->binding);
    }
    *(disk->binds ? &disk->binding : &disk->mark) = disk->unsynced_mark;
    *(disk->binds ? &disk->binding_next : &disk->mark_next) = disk->next;
    disk->unsynced_mark = NULL;
}

static void end_checkpoint(struct sim_node *node, bool lands)
{
    struct sim_disk *disk = &node->disk;
    if (lands && disk->checkpoint.first > disk->snapshot.first) {
        publish(disk, disk->checkpoint);
        node->sim->tallies[SIM_TALLY_CHECKPOINT]++;
    } else {
        disk->excused = true;
        free(disk->checkpoint.base);
    }
    disk->checkpoint.base = NULL;
    node->job.kind = SIM_JOB_NONE;
}

/* A checkpoint is published only after the batch that it follows. */
static bool may_publish(const struct sim_disk *disk)
{
    return !disk->hung && (disk->unsynced == NULL || disk->checkpoint.first < disk->next);
}

void sim_disk_complete(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    if (disk->unsynced != NULL && !disk->hung && node->sim->now_ns >= disk->sync_ns) {
        land_record(node);
        land_mark(disk);
        rs_replica_synced(node->replica);
    }
    if (node->job.kind == SIM_JOB_CHECKPOINT && node->job.ready_ns == 0 && may_publish(disk)) {
        end_checkpoint(node, !node->job.fails && !disk->fails_checkpoints);
    }
    if (disk->harmed && node->replica->started && disk->unsynced == NULL) {
        disk->harmed = rs_group_is_in_doubt(&node->replica->group) || sim_disk_is_damaged(disk) ||
                       node->replica->held == RS_HELD_LOST ||
                       rs_replica_next_record(node->replica) != RS_RECORD_NONE;
    }
}

uint64_t sim_disk_wait_ns(void *node_arg)
{
    const struct sim_node *node = node_arg;
    return node->disk.unsynced != NULL ? node->sim->now_ns - node->disk.began_ns : 0;
}

static struct rs_disk_use measure(const struct sim_node *node)
{
    const struct sim_disk *disk = &node->disk;
    struct rs_disk_use use = {.log = disk->since_checkpoint,
                              .snapshot =
                                  disk->snapshot.base != NULL ? disk->snapshot.base->size : 0,
                              .room = disk->crowded ? 0 : RS_NUMBER_LIMIT,
                              .log_limit = node->sim->plan.checkpoint_bytes};
    size_t capacity = node->sim->plan.disk_bytes * node->replica->group.count + disk->capacity;
    if (node->sim->plan.disk_bytes != 0 && !disk->crowded) {
        size_t used =
            use.snapshot + (disk->checkpoint.base != NULL ? disk->checkpoint.base->size : 0);
        for (const struct sim_record *record = disk->records; record != NULL;
             record = record->next) {
            used += record->size;
        }
        use.room = capacity - rs_min(capacity, used);
        use.margin = capacity / 3;
    }
    return use;
}

/* The replica stops, as for any write that fails, and somebody makes room. */
static void fill_up(struct sim_node *node)
{
    struct sim_disk *disk = &node->disk;
    struct rs_disk_use use = measure(node);
    bool had_room = use.snapshot < use.margin;
    if (had_room && !disk->excused && node->job.kind == SIM_JOB_NONE) {
        sim_fail(node->sim, "replica %u has filled its disk without trying a checkpoint", node->id);
    }
    disk->capacity += disk->crowded ? 0 : node->sim->plan.disk_bytes;
    disk->excused = true;
    node->full = true;
    node->sim->tallies[SIM_TALLY_DISK_FULL]++;
}

static bool needs_rewrite(const struct sim_node *node)
{
    return node->disk.scrubbed && node->job.kind == SIM_JOB_NONE &&
           sim_disk_is_damaged(&node->disk);
}

static bool begin_checkpoint_if_due(struct sim_node *node, const struct rs_disk_use *use)
{
    struct sim_disk *disk = &node->disk;
    if (!rs_checkpoint_is_due(use) && !needs_rewrite(node)) {
        return false;
    }
    size_t size = node->job.kind == SIM_JOB_NONE
                      ? rs_replica_take_base(node->replica, node->sim->record_buffer)
                      : 0;
    disk->excused = size == 0;
    if (size == 0) {
        return false;
    }
    node->sim->tallies[SIM_TALLY_EARLY_CHECKPOINT] +=
        use->log <= use->log_limit && !needs_rewrite(node);
    disk->checkpoint = (struct sim_snapshot){copy_record(node->sim, size), node->state, disk->next};
    disk->kept = node->state;
    disk->since_checkpoint = 0;
    disk->allowance = rs_checkpoint_allowance(use);
    sim_job_start(node, SIM_JOB_CHECKPOINT);
    return true;
}

void sim_disk_write(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct sim_disk *disk = &node->disk;
    if (disk->harmed && disk->unsynced == NULL && needs_rewrite(node)) {
        rs_replica_want_base(node->replica);
    }
    enum rs_record_kind kind = rs_replica_next_record(node->replica);
    if (kind == RS_RECORD_NONE ||
        (node->job.kind == SIM_JOB_CHECKPOINT && disk->since_checkpoint > disk->allowance)) {
        return;
    }
    assert(disk->unsynced == NULL);
    if (node->old && rs_replica_disk_format(node->replica) != 1) {
        sim_fail(sim, "replica %u writes a format that its release cannot read", node->id);
    }
    bool binds = rs_replica_next_binds(node->replica);
    disk->unsynced = copy_record(sim, rs_replica_take_record(node->replica, sim->record_buffer));
    sim_check_record(node, disk->unsynced);
    disk->installs = kind == RS_RECORD_INSTALL;
    disk->next++;
    disk->since_checkpoint += disk->unsynced->size;
    bool slow = sim->faulty && sim_chance(sim, sim->plan.spike_permille);
    uint64_t longest_ns = slow ? sim->plan.settings.failure_timeout_ns : sim->plan.sync_ns;
    disk->began_ns = sim->now_ns;
    disk->sync_ns =
        sim->now_ns + (sim->plan.scripted ? longest_ns : sim_between(sim, 1, longest_ns));
    sim_acceptors_of(node, disk->acceptors);
    disk->acceptors[0].last = node->replica->group.lanes[0].stored.taken;
    struct rs_disk_use use = measure(node);
    disk->excused |= disk->unsynced->size > use.margin / 2;
    if (use.room < disk->unsynced->size) {
        fill_up(node);
        return;
    }
    disk->binds = disk->installs || begin_checkpoint_if_due(node, &use) || binds;
    disk->unsynced_mark =
        copy_record(sim, rs_replica_take_mark(node->replica, disk->binds, sim->record_buffer));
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

void sim_disk_crash(struct sim_node *node, bool power_cut)
{
    struct sim *sim = node->sim;
    struct sim_disk *disk = &node->disk;
    if (node->job.kind == SIM_JOB_CHECKPOINT) {
        end_checkpoint(node, may_publish(disk) && lands_whole(sim, SECTOR_BYTES));
    }
    if (disk->unsynced != NULL && !node->full && lands_whole(sim, disk->unsynced->size)) {
        land_record(node);
    } else if (disk->unsynced != NULL) {
        sim->tallies[SIM_TALLY_TORN]++;
        disk->torn = !disk->installs && !sim->plan.scripted && sim_chance(sim, 500);
        free(disk->unsynced);
        disk->unsynced = NULL;
        disk->next--;
    }
    free(disk->unsynced_mark);
    disk->unsynced_mark = NULL;
    disk->hung = false;
    if (power_cut && (sim->plan.scripted || sim_chance(sim, 500))) {
        sim_disk_lose_mark(disk);
    }
}

void sim_disk_wipe(struct sim_disk *disk)
{
    drop_records_before(disk, RS_NEVER);
    free(disk->snapshot.base);
    free(disk->binding);
    free(disk->mark);
    *disk = (struct sim_disk){0};
}
