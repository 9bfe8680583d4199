/* Runs snapshots and restores on the job thread, and offers them to the replica. */
#include "runtime/node.h"

#include <inttypes.h>
#include <stdio.h>

/* ---- On the job thread ---- */

static void warn_of_callback(ringstar_node *node, const char *name)
{
    if (node->job.stream.error == RINGSTAR_OK && !atomic_load(&node->job.stream.broken)) {
        rs_node_log(node, RINGSTAR_LOG_WARNING, "the %s callback failed; it will be tried again",
                    name);
    }
}

static bool take_snapshot(ringstar_node *node)
{
    ringstar_stream *stream = &node->job.stream;
    bool taken = node->machine.snapshot(node->machine.state, stream);
    ringstar_stream_detach(stream);
    if (!taken) {
        warn_of_callback(node, "snapshot");
    }
    return taken && stream->error == RINGSTAR_OK && !atomic_load(&node->halted);
}

/* Never tried again: after a failed sync the system may have dropped what it was to write. */
bool rs_job_persist(ringstar_node *node)
{
    struct rs_job *job = &node->job;
    job->persisted = 0;
    if (!node->machine.persist(node->machine.state, &job->persisted)) {
        ringstar_fail(node, "the persist callback failed; check the state machine's disk");
    } else if (job->persisted < job->applied || job->persisted >= RS_NUMBER_LIMIT) {
        char cause[160];
        snprintf(cause, sizeof cause,
                 "the persist callback gave position %" PRIu64 ", but the last command had %" PRIu64
                 "; store the position of every command",
                 job->persisted, job->applied);
        ringstar_fail(node, cause);
    }
    return !atomic_load(&node->halted);
}

static bool write_position(ringstar_node *node)
{
    rs_watch_begin(&node->job.watch);
    ringstar_code code = rs_snapshot_write_position(&node->store->snapshot, node->job.persisted);
    return rs_stream_check_disk(&node->job.stream, code) == RINGSTAR_OK;
}

static bool save_state(ringstar_node *node)
{
    if (!node->job.keeps_position) {
        return take_snapshot(node);
    }
    bool persisted = rs_job_persist(node);
    ringstar_stream_detach(&node->job.stream);
    return persisted && write_position(node);
}

bool rs_job_end_restore(ringstar_node *node)
{
    return rs_stream_skip_rest(&node->job.stream) &&
           (!node->machine.persist || rs_job_persist(node)) &&
           (!node->job.keeps_position || write_position(node));
}

static bool create_file(ringstar_node *node)
{
    rs_watch_begin(&node->job.watch);
    ringstar_code code = rs_snapshot_create(&node->store->snapshot, &node->store->dir);
    return rs_stream_check_disk(&node->job.stream, code) == RINGSTAR_OK;
}

static void discard_file(ringstar_node *node)
{
    rs_watch_begin(&node->job.watch);
    rs_snapshot_discard(&node->store->snapshot);
    rs_watch_end(&node->job.watch);
}

static void write_checkpoint(ringstar_node *node)
{
    bool written = create_file(node) && save_state(node) && rs_journal_publish_checkpoint(node);
    discard_file(node);
    rs_save_end(node, written);
}

static void write_backup(ringstar_node *node)
{
    struct rs_job *job = &node->job;
    rs_watch_begin(&job->watch);
    ringstar_code code = rs_backup_create(&job->backup, node->save.fd, "the backup");
    bool written = rs_save_check_backup(node, code) == RINGSTAR_OK && take_snapshot(node);
    if (written) {
        rs_watch_begin(&job->watch);
        written = rs_save_check_backup(node, rs_backup_end(&job->backup)) == RINGSTAR_OK;
    }
    rs_save_end(node, written);
}

static void send_to_peer(ringstar_node *node)
{
    ringstar_stream *stream = &node->job.stream;
    bool sent = take_snapshot(node) && rs_stream_flush(stream);
    rs_spool_clear(&stream->spool);
    atomic_store(&node->job.sent, sent ? RS_STREAM_DONE : RS_STREAM_FAILED);
}

/* With a disk, the file that the stream was copied into stays open for the install record. */
static bool restore_from_peer(ringstar_node *node)
{
    ringstar_stream *stream = &node->job.stream;
    if (node->job.writes_file && !create_file(node)) {
        return false;
    }
    if (node->machine.restore(node->machine.state, stream)) {
        return rs_job_end_restore(node);
    }
    warn_of_callback(node, "restore");
    return false;
}

static void run_job(ringstar_node *node)
{
    struct rs_job *job = &node->job;
    if (job->stream.route == RS_TO_PEER) {
        send_to_peer(node);
    } else if (job->stream.route == RS_TO_BACKUP) {
        write_backup(node);
    } else if (job->stream.route == RS_TO_DISK) {
        write_checkpoint(node);
    } else {
        bool restored = restore_from_peer(node);
        if (!restored && job->writes_file) {
            discard_file(node);
        }
        atomic_store(&job->restored, restored ? RS_STREAM_DONE : RS_STREAM_FAILED);
    }
}

static void *run(void *arg)
{
    ringstar_node *node = arg;
    struct rs_job *job = &node->job;
    for (;;) {
        rs_gate_wait(&job->start, 0);
        if (atomic_load(&job->quit)) {
            return NULL;
        }
        run_job(node);
        atomic_store(&job->holds_machine, false);
        atomic_store(&job->running, false);
        rs_bell_post_news(&node->bell);
    }
}

/* ---- On the polling thread ---- */

ringstar_code rs_job_start(ringstar_node *node)
{
    RS_TRY(rs_buffer_map(&node->job.stream.pipe, RS_PIPE_BYTES));
    return rs_thread_start(&node->job.thread, "ringstar-job", run, node);
}

void rs_job_break(ringstar_node *node)
{
    rs_stream_break(&node->job.stream);
}

bool rs_job_stop(ringstar_node *node, uint64_t patience_ns)
{
    atomic_store(&node->job.quit, true);
    rs_gate_open(&node->job.start);
    return rs_watch_join(&node->job.watch, &node->job.thread, patience_ns);
}

bool rs_job_is_checkpointing(ringstar_node *node)
{
    return node->job.stream.route == RS_TO_DISK && !rs_job_is_idle(node);
}

bool rs_job_is_in_the_way(ringstar_node *node)
{
    return node->job.stream.route == RS_FROM_PEER || atomic_load(&node->job.holds_machine);
}

bool rs_job_is_idle(ringstar_node *node)
{
    return !node->job.pipe_in_use && !atomic_load(&node->job.running);
}

static void begin(ringstar_node *node, enum rs_stream_route route)
{
    struct rs_job *job = &node->job;
    assert(rs_handover_is_idle(node));
    rs_stream_reset(&job->stream, node, route);
    job->pipe_in_use = route == RS_TO_PEER || route == RS_FROM_PEER;
    atomic_store(&job->holds_machine, route != RS_FROM_PEER);
    atomic_store(&job->running, true);
    rs_gate_open(&job->start);
}

/* Release 0.1.0 could not start from a position. */
void rs_job_plan_file(ringstar_node *node, bool writes_file)
{
    struct rs_job *job = &node->job;
    job->writes_file = writes_file;
    job->keeps_position =
        writes_file && node->machine.persist && rs_replica_disk_format(node->replica) >= 2;
    job->stream.keeps_copy = writes_file && !job->keeps_position;
}

void rs_job_begin_backup(ringstar_node *node)
{
    begin(node, RS_TO_BACKUP);
}

void rs_job_begin_checkpoint(ringstar_node *node)
{
    rs_job_plan_file(node, true);
    begin(node, RS_TO_DISK);
}

static bool machine_busy(void *arg)
{
    ringstar_node *node = arg;
    /* Pairs with ringstar_stream_detach(): the snapshot's reads come before the next apply. */
    return atomic_load_explicit(&node->job.holds_machine, memory_order_acquire) ||
           atomic_load_explicit(&node->halted, memory_order_relaxed);
}

static bool snapshot_begin(void *arg)
{
    ringstar_node *node = arg;
    if (!rs_job_is_idle(node) || !rs_handover_settle(node)) {
        return false;
    }
    atomic_store(&node->job.sent, RS_STREAM_OPEN);
    begin(node, RS_TO_PEER);
    return true;
}

static enum rs_stream_state snapshot_peek(void *arg, const void **data, size_t *size)
{
    struct rs_job *job = &((ringstar_node *)arg)->job;
    /* In this order: once the job is done, the pipe shows all that it wrote. */
    enum rs_stream_state state = atomic_load(&job->sent);
    *size = rs_pipe_peek(&job->stream, data);
    return state == RS_STREAM_DONE && *size > 0 ? RS_STREAM_OPEN : state;
}

static void snapshot_consume(void *arg, size_t size)
{
    ringstar_stream *stream = &((ringstar_node *)arg)->job.stream;
    rs_pipe_consume(stream, size);
    rs_gate_open(&stream->moved);
}

static void snapshot_end(void *arg)
{
    ringstar_node *node = arg;
    node->job.pipe_in_use = false;
    rs_job_break(node);
}

static bool restore_begin(void *arg, bool installs)
{
    ringstar_node *node = arg;
    struct rs_job *job = &node->job;
    if (node->store && !rs_journal_make_way_for_restore(node)) {
        return false;
    }
    if (!rs_job_is_idle(node) || !rs_handover_settle(node)) {
        return false;
    }
    node->journal.install_due = false;
    job->applied = 0;
    rs_job_plan_file(node, installs);
    atomic_store(&job->restored, RS_STREAM_OPEN);
    begin(node, RS_FROM_PEER);
    return true;
}

static size_t restore_room(void *arg)
{
    return rs_pipe_room(&((ringstar_node *)arg)->job.stream);
}

static void restore_write(void *arg, const void *data, size_t size)
{
    ringstar_stream *stream = &((ringstar_node *)arg)->job.stream;
    rs_pipe_put(stream, data, size);
    rs_gate_open(&stream->moved);
}

static void restore_end(void *arg, bool complete)
{
    ringstar_node *node = arg;
    struct rs_job *job = &node->job;
    job->pipe_in_use = false;
    node->journal.install_due = complete && job->writes_file;
    if (complete) {
        rs_stream_complete(&job->stream);
    } else {
        rs_stream_break(&job->stream);
    }
}

/* The outcome is held back until the job thread is idle, so that another job can follow at once. */
static enum rs_stream_state restore_state(void *arg)
{
    ringstar_node *node = arg;
    struct rs_job *job = &node->job;
    if (job->stream.route == RS_FROM_PEER && atomic_load(&job->running)) {
        return RS_STREAM_OPEN;
    }
    return atomic_load(&job->restored);
}

void rs_job_serve(struct rs_host *host)
{
    host->machine_busy = machine_busy;
    host->snapshot_begin = snapshot_begin;
    host->snapshot_peek = snapshot_peek;
    host->snapshot_consume = snapshot_consume;
    host->snapshot_end = snapshot_end;
    host->restore_begin = restore_begin;
    host->restore_room = restore_room;
    host->restore_write = restore_write;
    host->restore_end = restore_end;
    host->restore_state = restore_state;
}
