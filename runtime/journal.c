/* Group commit: while one record is being synced, the replica gathers the next. */
#include "runtime/node.h"

#include "replica/checkpoints.h"

#include <string.h>

/* Long enough for the restore that broke off a checkpoint to begin. */
#define CHECKPOINT_PAUSE_NS RINGSTAR_SECOND

/* A wait that holds up no commit, such as the sync of a large snapshot, counts only after this. */
#define ASIDE_TIMEOUTS 60

#define MARGIN_BYTES (4U << 20)
#define MEASURE_EVERY_BYTES (128U << 10)

/* ---- On any thread ---- */

void rs_journal_ask_repair(ringstar_node *node)
{
    atomic_fetch_add(&node->journal.damages, 1);
    rs_bell_post_news(&node->bell);
}

bool rs_journal_owes_repair(ringstar_node *node)
{
    return atomic_load(&node->journal.damages) != atomic_load(&node->journal.repaired);
}

void rs_journal_measure(ringstar_node *node, bool thorough)
{
    struct rs_journal *journal = &node->journal;
    atomic_store(&journal->free_bytes, rs_store_free_bytes(node->store));
    atomic_store(&journal->reserve_bytes, rs_store_reserve_bytes(node->store));
    if (thorough) {
        atomic_store(&journal->used_bytes, rs_store_used_bytes(node->store));
    }
}

static void note_snapshot(ringstar_node *node, uint64_t bytes)
{
    atomic_store(&node->journal.snapshot_bytes, bytes);
    rs_store_reserve(node->store, bytes);
    rs_journal_measure(node, true);
}

/* ---- On the thread that has the record in flight ---- */

static ringstar_code end_submitted(ringstar_node *node, int result)
{
    struct rs_journal *journal = &node->journal;
    atomic_fetch_add_explicit(&journal->sync_ns, rs_boot_ns() - journal->submitted_ns,
                              memory_order_relaxed);
    journal->submitted_ns = 0;
    ringstar_code code = rs_store_end_append(node->store, journal->record_size, result);
    journal->appended = code == RINGSTAR_OK;
    return code == RINGSTAR_BUSY ? RINGSTAR_OK : code;
}

/* ---- On the journal thread ---- */

static ringstar_code write_record(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    struct rs_store *store = node->store;
    RS_TRY(rs_store_raise_format(store, journal->format));
    if (journal->repairs) {
        rs_store_distrust(store);
    }
    if (journal->kind == RS_RECORD_INSTALL) {
        RS_TRY(rs_store_install(store, rs_record_body(journal->record.data), journal->record_size));
        note_snapshot(node, store->snapshot.offset);
    } else if (!journal->appended) {
        RS_TRY(rs_store_append(store, journal->record.data, journal->record_size));
    }
    RS_TRY(rs_store_mark(store, &journal->mark, journal->binds));
    if (journal->has_backup) {
        journal->has_backup = false;
        RS_TRY(rs_dir_remove(&store->dir, RS_BACKUP_NAME));
    }
    if (journal->ends_segment) {
        RS_TRY(rs_store_roll(store));
        atomic_store(&journal->segment_after_base, store->segment.number);
        rs_gate_open(&node->job.stream.moved);
    }
    return RINGSTAR_OK;
}

static void measure_now_and_then(ringstar_node *node, size_t record_size)
{
    struct rs_journal *journal = &node->journal;
    journal->unmeasured_bytes += rs_record_span(record_size);
    if (journal->unmeasured_bytes >= MEASURE_EVERY_BYTES) {
        journal->unmeasured_bytes = 0;
        rs_journal_measure(node, false);
    }
}

static ringstar_code write_late_mark(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    rs_watch_begin(&journal->watch);
    ringstar_code code = rs_store_mark_late(node->store, &journal->late_mark);
    measure_now_and_then(node, journal->late_record_size);
    rs_watch_end(&journal->watch);
    RS_TRY(code);
    atomic_store(&journal->owes_mark, false);
    return RINGSTAR_OK;
}

static ringstar_code commit_record(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    rs_watch_begin(&journal->watch);
    ringstar_code code = write_record(node);
    measure_now_and_then(node, journal->record_size);
    atomic_fetch_add_explicit(&journal->sync_ns, rs_watch_end(&journal->watch),
                              memory_order_relaxed);
    RS_TRY(code);
    atomic_store(&journal->synced, true);
    rs_bell_post_news(&node->bell);
    return RINGSTAR_OK;
}

/* Once the polling thread has ended. */
static int await_submitted(struct rs_journal *journal)
{
    int result;
    rs_watch_begin(&journal->watch);
    rs_uring_reap(journal->uring, true, &result);
    rs_watch_end(&journal->watch);
    return result;
}

/* Says that no record follows, so that whatever is found there later is known not to be one. */
static ringstar_code mark_closed(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    journal->mark.closed = true;
    rs_watch_begin(&journal->watch);
    ringstar_code code = rs_store_mark(node->store, &journal->mark, false);
    rs_watch_end(&journal->watch);
    return code;
}

static ringstar_code serve(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    rs_watch_begin(&journal->watch);
    note_snapshot(node, atomic_load(&journal->snapshot_bytes));
    rs_watch_end(&journal->watch);
    bool wrote = false;
    for (bool quit = false; !quit;) {
        rs_gate_wait(&journal->start, 0);
        quit = atomic_load(&journal->quit);
        bool has_record = atomic_exchange(&journal->handed_over, false);
        if (atomic_load(&journal->owes_mark)) {
            RS_TRY(write_late_mark(node));
        }
        if (has_record) {
            RS_TRY(commit_record(node));
            wrote = true;
        }
    }
    if (journal->submitted_ns != 0) {
        RS_TRY(end_submitted(node, await_submitted(journal)));
        RS_TRY(commit_record(node));
    }
    return wrote && !journal->write_failed ? mark_closed(node) : RINGSTAR_OK;
}

static void *run(void *arg)
{
    ringstar_node *node = arg;
    ringstar_code code = serve(node);
    if (code != RINGSTAR_OK && atomic_load(&node->closing)) {
        rs_node_log_line(node, RINGSTAR_LOG_WARNING, ringstar_error());
    }
    if (code != RINGSTAR_OK) {
        rs_node_raise(node, RINGSTAR_STORAGE, ringstar_error());
    }
    /* After a failure too, no write may outlive its buffer and the directory's lock. */
    struct rs_journal *journal = &node->journal;
    while (!atomic_load(&journal->quit)) {
        rs_gate_wait(&journal->start, 0);
    }
    if (journal->submitted_ns != 0) {
        await_submitted(journal);
    }
    return NULL;
}

/* ---- On the job thread ---- */

bool rs_journal_publish_checkpoint(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    ringstar_stream *stream = &node->job.stream;
    while (atomic_load(&journal->segment_after_base) == 0) {
        if (atomic_load(&stream->broken)) {
            return false;
        }
        rs_gate_wait(&stream->moved, 0);
    }
    rs_watch_begin(&node->job.watch);
    ringstar_code code = rs_store_publish(node->store, journal->base.data, journal->base_size,
                                          atomic_load(&journal->segment_after_base));
    if (code == RINGSTAR_OK) {
        note_snapshot(node, node->store->snapshot.offset);
    }
    if (rs_stream_check_disk(stream, code) != RINGSTAR_OK) {
        return false;
    }
    atomic_fetch_add(&journal->checkpoints, 1);
    if (atomic_exchange(&journal->repaired, journal->base_mends) != journal->base_mends) {
        rs_node_log(node, RINGSTAR_LOG_INFO, "the damaged files have been replaced");
    }
    return true;
}

/* ---- On the polling thread ---- */

/* The kernel ends a write on the thread that began it, which one that assists may have left. */
static ringstar_code open_uring(ringstar_node *node)
{
    return node->setup.config.callers_assist
               ? RS_FAIL(RINGSTAR_INVALID, "io_uring is not used with callers-assist")
               : rs_uring_open(&node->journal.uring);
}

ringstar_code rs_journal_start(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    size_t max_record = rs_tables_max_record(&node->setup.replica.settings);
    RS_TRY(rs_buffer_map(&journal->record, rs_record_span(max_record)));
    RS_TRY(rs_buffer_map(&journal->base, max_record));
    RS_TRY(rs_restart_load(node));
    rs_journal_measure(node, true);
    if (node->setup.config.disk_writes == RINGSTAR_DISK_WRITES_IO_URING &&
        open_uring(node) != RINGSTAR_OK) {
        rs_node_log(node, RINGSTAR_LOG_WARNING, "%s; the journal thread writes every record",
                    ringstar_error());
    }
    return rs_thread_start(&journal->thread, "ringstar-disk", run, node);
}

bool rs_journal_stop(ringstar_node *node, uint64_t patience_ns)
{
    struct rs_journal *journal = &node->journal;
    atomic_store(&journal->quit, true);
    rs_gate_open(&journal->start);
    return rs_watch_join(&journal->watch, &journal->thread, patience_ns);
}

static bool awaits_install(ringstar_node *node)
{
    return node->journal.install_due && atomic_load(&node->job.restored) != RS_STREAM_FAILED;
}

static bool may_begin_checkpoint(ringstar_node *node)
{
    return node->now_ns >= node->journal.no_checkpoint_until_ns && !awaits_install(node) &&
           rs_job_is_idle(node) && !atomic_load(&node->halted);
}

static bool owes_checkpoint(ringstar_node *node)
{
    return rs_journal_owes_repair(node) || rs_save_wants_checkpoint(node);
}

static bool begin_checkpoint_if_due(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    struct rs_disk_use use = {.log = journal->log_bytes,
                              .snapshot = atomic_load(&journal->snapshot_bytes),
                              .room = atomic_load(&journal->free_bytes) +
                                      atomic_load(&journal->reserve_bytes),
                              .log_limit = node->setup.config.checkpoint_bytes,
                              .margin = MARGIN_BYTES};
    if (!(rs_checkpoint_is_due(&use) || owes_checkpoint(node)) || !may_begin_checkpoint(node)) {
        return false;
    }
    journal->awaits_calls = !rs_handover_settle(node);
    if (journal->awaits_calls) {
        return false;
    }
    journal->base_size = rs_replica_take_base(node->replica, journal->base.data);
    if (journal->base_size == 0) {
        return false;
    }
    journal->log_bytes = 0;
    journal->allowance_bytes = rs_checkpoint_allowance(&use);
    journal->budget_bytes = rs_checkpoint_budget(&use);
    journal->base_mends = atomic_load(&journal->damages);
    journal->repairs = journal->base_mends != atomic_load(&journal->repaired);
    /* A callback that keeps failing is not called in a loop. */
    journal->no_checkpoint_until_ns = journal->repairs ? node->now_ns + CHECKPOINT_PAUSE_NS : 0;
    atomic_store(&journal->segment_after_base, 0);
    rs_save_note_checkpoint(node);
    rs_job_begin_checkpoint(node);
    return true;
}

static bool waits_for_room(ringstar_node *node)
{
    return node->journal.log_bytes > node->journal.allowance_bytes && rs_job_is_checkpointing(node);
}

uint64_t rs_journal_disk_wait_ns(ringstar_node *node)
{
    uint64_t job_ns = rs_watch_wait_ns(&node->job.watch, node->now_ns);
    uint64_t aside_ns = rs_max(job_ns, rs_watch_wait_ns(&node->scrub.watch, node->now_ns));
    uint64_t wait_ns = rs_watch_wait_ns(&node->journal.watch, node->now_ns);
    if (node->journal.submitted_ns != 0 && node->journal.submitted_ns < node->now_ns) {
        wait_ns = rs_max(wait_ns, node->now_ns - node->journal.submitted_ns);
    }
    if (aside_ns > ASIDE_TIMEOUTS * node->setup.replica.settings.failure_timeout_ns) {
        return rs_max(wait_ns, aside_ns);
    }
    return rs_job_is_in_the_way(node) || waits_for_room(node) ? rs_max(wait_ns, job_ns) : wait_ns;
}

bool rs_journal_take(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    if (journal->in_flight || waits_for_room(node)) {
        if (journal->awaits_calls) {
            rs_handover_hold(node);
        }
        return false;
    }
    bool wants_base =
        (journal->awaits_calls || owes_checkpoint(node)) && may_begin_checkpoint(node);
    journal->awaits_calls = wants_base && !rs_handover_settle(node);
    if (wants_base && !journal->awaits_calls) {
        rs_replica_want_base(node->replica);
    }
    enum rs_record_kind kind = rs_replica_next_record(node->replica);
    if (kind == RS_RECORD_NONE) {
        return false;
    }
    bool binds = rs_replica_next_binds(node->replica);
    journal->in_flight = true;
    journal->kind = kind;
    journal->format = rs_replica_disk_format(node->replica);
    journal->record_size =
        rs_replica_take_record(node->replica, rs_record_body(journal->record.data));
    journal->log_bytes += rs_record_span(journal->record_size);
    journal->appended = false;
    journal->repairs = false;
    journal->ends_segment = kind == RS_RECORD_BATCH && begin_checkpoint_if_due(node);
    /* If the new snapshot is damaged before a record follows, only the mark says what it stood for.
     */
    journal->binds = binds || journal->ends_segment || kind == RS_RECORD_INSTALL;
    journal->mark.size =
        (uint32_t)rs_replica_take_mark(node->replica, journal->binds, journal->mark.bytes);
    return true;
}

static void hand_over(struct rs_journal *journal)
{
    atomic_store(&journal->handed_over, true);
    journal->call_due = true;
}

void rs_journal_call(ringstar_node *node)
{
    node->journal.call_due = false;
    rs_gate_open(&node->journal.start);
}

/* The first record after a start binds, so the journal thread has put the files in order. */
void rs_journal_write(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    bool is_plain = !journal->binds && journal->format <= node->store->identity.head.format;
    if (journal->uring && is_plain &&
        rs_store_begin_append(node->store, journal->uring, journal->record.data,
                              journal->record_size)) {
        journal->submitted_ns = rs_boot_ns();
    } else {
        hand_over(journal);
    }
}

static void note_synced(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    journal->in_flight = false;
    journal->syncs++;
    if (journal->kind == RS_RECORD_INSTALL) {
        journal->install_due = false;
        journal->log_bytes = 0;
    }
    rs_replica_synced(node->replica);
    node->step_due = true;
}

void rs_journal_collect(ringstar_node *node)
{
    if (atomic_load(&node->journal.synced)) {
        atomic_store(&node->journal.synced, false);
        note_synced(node);
    }
}

static void owe_mark(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    memcpy(&journal->late_mark, &journal->mark,
           offsetof(struct rs_mark, bytes) + journal->mark.size);
    journal->late_mark.place = atomic_load(&node->store->settled);
    journal->late_record_size = journal->record_size;
    atomic_store(&journal->owes_mark, true);
    journal->call_due = true;
}

/* A record counts ahead of its mark only if the mark before has been written, so the marks are
 * never more than one record behind what has been acked. */
void rs_journal_reap(ringstar_node *node)
{
    struct rs_journal *journal = &node->journal;
    int result;
    if (!rs_uring_reap(journal->uring, false, &result)) {
        return;
    }
    if (end_submitted(node, result) != RINGSTAR_OK) {
        journal->write_failed = true;
        rs_node_raise(node, RINGSTAR_STORAGE, ringstar_error());
    } else if (!journal->appended || atomic_load(&journal->owes_mark) || node->stopped) {
        hand_over(journal);
    } else {
        owe_mark(node);
        note_synced(node);
    }
}

int rs_journal_fd(const ringstar_node *node)
{
    return node->journal.uring ? rs_uring_fd(node->journal.uring) : -1;
}

bool rs_journal_make_way_for_restore(ringstar_node *node)
{
    if (rs_job_is_checkpointing(node)) {
        rs_job_break(node);
        node->journal.no_checkpoint_until_ns = node->now_ns + CHECKPOINT_PAUSE_NS;
    }
    return !awaits_install(node);
}
