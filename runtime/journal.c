/* Group commit: while one record is being synced, the replica gathers the next. */
#include "runtime/node.h"

#include "store/store.h"

#include <inttypes.h>

/* Long enough for the restore that broke off a checkpoint to begin. */
#define CHECKPOINT_PAUSE_NS RINGSTAR_SECOND

/* ---- Recovery ---- */

static const char *load_record(void *arg, const void *record, size_t size)
{
    return rs_replica_load(((ringstar_node *)arg)->replica, record, size);
}

static ringstar_code restore_state(void *arg, struct rs_snapshot_file *snapshot)
{
    ringstar_node *node = arg;
    ringstar_stream *stream = &node->job.stream;
    rs_stream_reset(stream, node, RS_FROM_DISK);
    bool restored = node->machine.restore(node->machine.state, stream);
    if (stream->error != RINGSTAR_OK)
        return RS_FAIL(stream->error, "%s", node->fault.message);
    if (!restored)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "the restore callback refused %s/%s; run the program that wrote it",
                       snapshot->file.dir->path, snapshot->file.name);
    return RINGSTAR_OK;
}

static ringstar_code recover(ringstar_node *node)
{
    struct rs_store *store = node->store;
    struct rs_recovery recovery = {.loader = {load_record, node}, .restore = restore_state};
    RS_TRY(rs_store_recover(store, &recovery));
    node->journal.log_bytes = recovery.log_bytes;
    atomic_store(&node->journal.snapshot_bytes, recovery.snapshot_bytes);
    if (recovery.torn_bytes > 0)
        rs_node_log(node, RINGSTAR_LOG_WARNING,
                    "dropped a torn record of %" PRIu64 " bytes at byte %" PRIu64
                    ", the end of %s/%s: its write was cut short",
                    recovery.torn_bytes, store->segment.end, store->dir.path,
                    store->segment.file.name);
    return RINGSTAR_OK;
}

/* ---- On the journal thread ---- */

/* Until the snapshot is published, a restart finds the former state and one more, empty segment. */
static ringstar_code write_install(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    struct rs_store *store = node->store;
    RS_TRY(rs_store_roll(store));
    RS_TRY(rs_store_publish(store, rs_record_body(journal->record.data), journal->record_size,
                            store->segment.number));
    atomic_store(&journal->snapshot_bytes, store->snapshot.offset);
    return RINGSTAR_OK;
}

static ringstar_code write_batch(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    RS_TRY(rs_store_append(node->store, journal->record.data, journal->record_size));
    if (!journal->ends_segment)
        return RINGSTAR_OK;
    RS_TRY(rs_store_roll(node->store));
    atomic_store(&journal->segment_after_base, node->store->segment.number);
    rs_gate_open(&node->job.stream.moved);
    return RINGSTAR_OK;
}

static ringstar_code serve(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    bool wrote = false;
    for (;;) {
        rs_gate_wait(&journal->start, 0);
        bool quit = atomic_load(&journal->quit);
        if (atomic_exchange(&journal->handed_over, false)) {
            RS_TRY(journal->kind == RS_RECORD_INSTALL ? write_install(node) : write_batch(node));
            wrote = true;
            atomic_store(&journal->synced, true);
            rs_bell_post_news(&node->bell);
        }
        if (quit)
            return wrote ? rs_store_mark_closed(node->store) : RINGSTAR_OK;
    }
}

static void *run(void *arg)
{
    ringstar_node *node = arg;
    ringstar_code code = serve(node);
    if (code != RINGSTAR_OK && atomic_load(&node->closing))
        rs_node_log_line(node, RINGSTAR_LOG_WARNING, ringstar_error());
    if (code != RINGSTAR_OK)
        rs_node_raise(node, code, ringstar_error());
    return NULL;
}

/* ---- On the job thread ---- */

void rs_journal_publish_checkpoint(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    ringstar_stream *stream = &node->job.stream;
    while (atomic_load(&journal->segment_after_base) == 0) {
        if (atomic_load(&stream->broken))
            return;
        rs_gate_wait(&stream->moved, 0);
    }
    ringstar_code code = rs_store_publish(node->store, journal->base.data, journal->base_size,
                                          atomic_load(&journal->segment_after_base));
    if (rs_stream_check_disk(stream, code) != RINGSTAR_OK)
        return;
    atomic_store(&journal->snapshot_bytes, node->store->snapshot.offset);
    atomic_fetch_add(&journal->checkpoints, 1);
}

/* ---- On the polling thread ---- */

ringstar_code rs_journal_start(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    size_t max_record = rs_tables_max_record(&node->setup.replica.settings);
    RS_TRY(rs_buffer_map(&journal->record, rs_record_span(max_record)));
    RS_TRY(rs_buffer_map(&journal->base, max_record));
    RS_TRY(recover(node));
    return rs_thread_start(&journal->thread, "ringstar-disk", run, node);
}

void rs_journal_stop(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    atomic_store(&journal->quit, true);
    rs_gate_open(&journal->start);
    rs_thread_join(&journal->thread);
    rs_buffer_unmap(&journal->record);
    rs_buffer_unmap(&journal->base);
}

static bool awaits_install(ringstar_node *node)
{
    return node->journal.install_due && atomic_load(&node->job.restored) != RS_STREAM_FAILED;
}

/* Waiting for as much log as the last snapshot took keeps snapshots to half of what is written. */
static bool checkpoint_is_due(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    return journal->log_bytes > node->setup.config.checkpoint_bytes &&
           journal->log_bytes > atomic_load(&journal->snapshot_bytes) &&
           node->now_ns >= journal->no_checkpoint_until_ns && !awaits_install(node) &&
           rs_job_is_idle(node);
}

static bool begin_checkpoint(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    journal->base_size = rs_replica_take_base(node->replica, journal->base.data);
    if (journal->base_size == 0)
        return false;
    journal->log_bytes = 0;
    atomic_store(&journal->segment_after_base, 0);
    rs_job_begin_checkpoint(node);
    return true;
}

bool rs_journal_take(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    if (journal->in_flight)
        return false;
    enum rs_record_kind kind = rs_replica_next_record(node->replica);
    if (kind == RS_RECORD_NONE)
        return false;
    journal->in_flight = true;
    journal->kind = kind;
    journal->record_size =
        rs_replica_take_record(node->replica, rs_record_body(journal->record.data));
    journal->log_bytes += rs_record_span(journal->record_size);
    journal->ends_segment =
        kind == RS_RECORD_BATCH && checkpoint_is_due(node) && begin_checkpoint(node);
    return true;
}

void rs_journal_write(ringstar_node *node)
{
    atomic_store(&node->journal.handed_over, true);
    rs_gate_open(&node->journal.start);
}

void rs_journal_collect(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    if (!atomic_load(&journal->synced))
        return;
    atomic_store(&journal->synced, false);
    journal->in_flight = false;
    journal->syncs++;
    if (journal->kind == RS_RECORD_INSTALL) {
        journal->install_due = false;
        journal->log_bytes = 0;
    }
    rs_replica_synced(node->replica);
}

bool rs_journal_make_way_for_restore(ringstar_node *node)
{
    if (node->job.stream.route == RS_TO_DISK && !rs_job_is_idle(node)) {
        rs_job_break(node);
        node->journal.no_checkpoint_until_ns = node->now_ns + CHECKPOINT_PAUSE_NS;
    }
    return !awaits_install(node);
}
