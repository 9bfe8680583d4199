/* The streams that `snapshot` writes and `restore` reads. */
#include "runtime/node.h"

#include "core/base.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The polling thread hears of progress in steps of this size, and before the callback waits. */
#define ANNOUNCE_BYTES (64U << 10)

#define SPARE_BYTES (16U << 20)

/* ---- The pipe ---- */

static size_t pipe_fill(ringstar_stream *stream)
{
    return atomic_load(&stream->written) - atomic_load(&stream->consumed);
}

size_t rs_pipe_room(ringstar_stream *stream)
{
    return RS_PIPE_BYTES - pipe_fill(stream);
}

void rs_pipe_put(ringstar_stream *stream, const void *data, size_t size)
{
    assert(size <= rs_pipe_room(stream));
    uint64_t written = atomic_load(&stream->written);
    size_t offset = written % RS_PIPE_BYTES;
    size_t first = rs_min(size, RS_PIPE_BYTES - offset);
    memcpy(stream->pipe.data + offset, data, first);
    memcpy(stream->pipe.data, (const uint8_t *)data + first, size - first);
    atomic_store_explicit(&stream->written, written + size, memory_order_release);
}

size_t rs_pipe_peek(ringstar_stream *stream, const void **data)
{
    size_t offset = atomic_load(&stream->consumed) % RS_PIPE_BYTES;
    *data = stream->pipe.data + offset;
    return rs_min(pipe_fill(stream), RS_PIPE_BYTES - offset);
}

void rs_pipe_consume(ringstar_stream *stream, size_t size)
{
    assert(size <= pipe_fill(stream));
    atomic_store_explicit(&stream->consumed, atomic_load(&stream->consumed) + size,
                          memory_order_release);
}

/* ---- The polling thread's side ---- */

void rs_stream_reset(ringstar_stream *stream, ringstar_node *node, enum rs_stream_route route)
{
    stream->node = node;
    stream->route = route;
    stream->error = RINGSTAR_OK;
    stream->unannounced = 0;
    atomic_store(&stream->written, 0);
    atomic_store(&stream->consumed, 0);
    atomic_store(&stream->complete, false);
    atomic_store(&stream->broken, false);
}

void rs_stream_complete(ringstar_stream *stream)
{
    atomic_store(&stream->complete, true);
    rs_gate_open(&stream->moved);
}

void rs_stream_break(ringstar_stream *stream)
{
    atomic_store(&stream->broken, true);
    rs_gate_open(&stream->moved);
}

/* ---- The callback's side ---- */

static ringstar_code drop_checkpoint(ringstar_stream *stream)
{
    rs_node_log(stream->node, RINGSTAR_LOG_ERROR,
                "a checkpoint does not fit in %s, so the log cannot be cut: free some space, or "
                "make the state smaller, before the disk is full",
                stream->node->store->dir.path);
    stream->error = RINGSTAR_ABORTED;
    return RS_FAIL(stream->error, "the disk has no room for the snapshot; return false");
}

ringstar_code rs_stream_check_disk(ringstar_stream *stream, ringstar_code code)
{
    bool full = code != RINGSTAR_OK && (errno == ENOSPC || errno == EDQUOT);
    rs_watch_end(&stream->node->job.watch);
    if (full && stream->route == RS_TO_DISK) {
        return drop_checkpoint(stream);
    }
    code = rs_refuse_damage(code, "check the disk and restart this replica");
    if (code != RINGSTAR_OK) {
        stream->error = rs_node_raise(stream->node, code, ringstar_error());
    }
    return code;
}

static ringstar_code check_intact(ringstar_stream *stream)
{
    if (stream->error == RINGSTAR_OK && atomic_load(&stream->broken)) {
        stream->error = RINGSTAR_ABORTED;
    }
    if (stream->error != RINGSTAR_OK) {
        return RS_FAIL(stream->error, "the snapshot stream was broken off; return false");
    }
    return RINGSTAR_OK;
}

static void announce(ringstar_stream *stream, size_t at_least)
{
    if (stream->unannounced < at_least) {
        return;
    }
    stream->unannounced = 0;
    rs_bell_post_news(&stream->node->bell);
}

static void count_progress(ringstar_stream *stream, size_t size)
{
    stream->unannounced += size;
    announce(stream, ANNOUNCE_BYTES);
}

/* The replica bounds this wait: it breaks a stream whose peer has gone silent. */
static ringstar_code wait_for_poller(ringstar_stream *stream)
{
    announce(stream, 1);
    rs_gate_wait(&stream->moved, 0);
    return check_intact(stream);
}

static ringstar_code write_to_disk(ringstar_stream *stream, const void *data, size_t size)
{
    struct rs_snapshot_file *file = &stream->node->store->snapshot;
    if (stream->route == RS_TO_DISK && file->offset + size > stream->node->journal.budget_bytes) {
        return drop_checkpoint(stream);
    }
    if (rs_snapshot_has_room(file, size)) {
        return rs_snapshot_write(file, data, size);
    }
    rs_watch_begin(&stream->node->job.watch);
    return rs_stream_check_disk(stream, rs_snapshot_write(file, data, size));
}

static ringstar_code write_to_backup(ringstar_stream *stream, const void *data, size_t size)
{
    struct rs_job *job = &stream->node->job;
    if (size <= RS_BACKUP_CHUNK - job->backup.filled) {
        return rs_backup_write(&job->backup, data, size);
    }
    rs_watch_begin(&job->watch);
    return rs_save_check_backup(stream->node, rs_backup_write(&job->backup, data, size));
}

/* Moves spooled bytes into the pipe, while it has room for a good part. */
static ringstar_code unspool(ringstar_stream *stream)
{
    while (!rs_spool_is_empty(&stream->spool) && rs_pipe_room(stream) >= ANNOUNCE_BYTES) {
        uint8_t part[ANNOUNCE_BYTES];
        size_t size = sizeof part;
        rs_watch_begin(&stream->node->job.watch);
        stream->error = rs_spool_take(&stream->spool, part, &size);
        rs_watch_end(&stream->node->job.watch);
        RS_TRY(stream->error);
        rs_pipe_put(stream, part, size);
        count_progress(stream, size);
    }
    return RINGSTAR_OK;
}

/* A spool never takes the room that the log may need before its next checkpoint. */
static void make_spool_room(ringstar_stream *stream)
{
    ringstar_node *node = stream->node;
    const char *temporary = secure_getenv("TMPDIR");
    const char *dir = node->store ? node->store->dir.path : temporary ? temporary : "/var/tmp";
    uint64_t spare_bytes = SPARE_BYTES + (node->store ? node->setup.config.checkpoint_bytes : 0);
    rs_watch_begin(&node->job.watch);
    ringstar_code code = rs_spool_flush(&stream->spool, dir, spare_bytes);
    rs_watch_end(&node->job.watch);
    if (code != RINGSTAR_OK) {
        rs_node_log(node, RINGSTAR_LOG_WARNING,
                    "%s, so commands wait while a snapshot goes out at its receiver's pace",
                    ringstar_error());
    }
}

/* While the state machine stands still, the snapshot waits for a disk and not for the peer. */
static ringstar_code write_to_pipe(ringstar_stream *stream, const uint8_t *data, size_t size)
{
    struct rs_spool *spool = &stream->spool;
    while (size > 0) {
        RS_TRY(unspool(stream));
        size_t part = rs_spool_is_empty(spool) ? rs_min(size, rs_pipe_room(stream)) : 0;
        if (part > 0) {
            rs_pipe_put(stream, data, part);
            count_progress(stream, part);
        } else if (spool->full || !atomic_load(&stream->node->job.holds_machine)) {
            RS_TRY(wait_for_poller(stream));
        } else if ((part = rs_spool_put(spool, data, size)) == 0) {
            announce(stream, 1);
            make_spool_room(stream);
        }
        data += part;
        size -= part;
    }
    return RINGSTAR_OK;
}

bool rs_stream_flush(ringstar_stream *stream)
{
    while (check_intact(stream) == RINGSTAR_OK && unspool(stream) == RINGSTAR_OK &&
           !rs_spool_is_empty(&stream->spool)) {
        wait_for_poller(stream);
    }
    return stream->error == RINGSTAR_OK;
}

static bool is_outgoing(const ringstar_stream *stream)
{
    return stream->route <= RS_TO_BACKUP;
}

ringstar_code ringstar_stream_write(ringstar_stream *stream, const void *data, size_t size)
{
    if (!stream || !is_outgoing(stream) || (!data && size > 0)) {
        return RS_FAIL(RINGSTAR_INVALID, "only `snapshot` writes to a stream, and not from NULL");
    }
    RS_TRY(check_intact(stream));
    if (stream->route == RS_TO_DISK) {
        return write_to_disk(stream, data, size);
    }
    if (stream->route == RS_TO_BACKUP) {
        return write_to_backup(stream, data, size);
    }
    return write_to_pipe(stream, data, size);
}

void ringstar_stream_detach(ringstar_stream *stream)
{
    if (stream && is_outgoing(stream) && atomic_exchange(&stream->node->job.holds_machine, false)) {
        rs_bell_post_news(&stream->node->bell);
    }
}

/* Takes the next bytes, into `data`, and onto the disk if there is one. Sets
 * `*size` to how many; that is 0 only at the end. */
static ringstar_code take_from_pipe(ringstar_stream *stream, void *data, size_t *size)
{
    const void *ready;
    size_t ready_size;
    for (;;) {
        /* In this order: once the stream is complete, the pipe shows all of it. */
        bool complete = atomic_load(&stream->complete);
        ready_size = rs_pipe_peek(stream, &ready);
        if (ready_size > 0 || complete) {
            break;
        }
        RS_TRY(wait_for_poller(stream));
    }
    *size = rs_min(*size, ready_size);
    memcpy(data, ready, *size);
    if (stream->keeps_copy) {
        RS_TRY(write_to_disk(stream, ready, *size));
    }
    rs_pipe_consume(stream, *size);
    count_progress(stream, *size);
    return RINGSTAR_OK;
}

static ringstar_code read_from_pipe(ringstar_stream *stream, uint8_t *data, size_t size,
                                    size_t *count)
{
    for (size_t part = size; part > 0 && *count < size; *count += part) {
        part = size - *count;
        RS_TRY(take_from_pipe(stream, data + *count, &part));
    }
    return RINGSTAR_OK;
}

static ringstar_code read_from_backup(ringstar_stream *stream, void *data, size_t size,
                                      size_t *count)
{
    rs_watch_begin(&stream->node->job.watch);
    RS_TRY(
        rs_stream_check_disk(stream, rs_backup_read(&stream->node->job.backup, data, size, count)));
    return stream->keeps_copy ? write_to_disk(stream, data, *count) : RINGSTAR_OK;
}

ringstar_code ringstar_stream_read_some(ringstar_stream *stream, void *data, size_t size,
                                        size_t *count)
{
    if (!stream || is_outgoing(stream) || (!data && size > 0) || !count) {
        return RS_FAIL(RINGSTAR_INVALID, "only `restore` reads from a stream, and not into NULL");
    }
    *count = 0;
    RS_TRY(check_intact(stream));
    if (stream->route == RS_FROM_PEER) {
        return read_from_pipe(stream, data, size, count);
    }
    if (stream->route == RS_FROM_BACKUP) {
        return read_from_backup(stream, data, size, count);
    }
    struct rs_snapshot_file *file = &stream->node->store->snapshot;
    ringstar_code code = rs_snapshot_read(file, data, size, count);
    return code == RINGSTAR_OK ? code : rs_stream_check_disk(stream, code);
}

ringstar_code ringstar_stream_read(ringstar_stream *stream, void *data, size_t size)
{
    size_t count = 0;
    RS_TRY(ringstar_stream_read_some(stream, data, size, &count));
    if (count < size) {
        return RS_FAIL(RINGSTAR_ABORTED, "`restore` asked for more bytes than `snapshot` wrote");
    }
    return RINGSTAR_OK;
}

bool rs_stream_skip_rest(ringstar_stream *stream)
{
    uint8_t rest[4096];
    for (size_t count = sizeof rest; count == sizeof rest;) {
        if (ringstar_stream_read_some(stream, rest, sizeof rest, &count) != RINGSTAR_OK) {
            return false;
        }
    }
    return true;
}
