/* Writes and reads the snapshot file, one chunk at a time. */
#include "store/snapshot.h"

#include "os/system.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define MAGIC "RSTARSNP"

/* The log's syncs wait behind whatever else the disk has to write, so keep that small. */
#define SYNC_EVERY_BYTES (4U << 20)

enum { BLOCK_STATE = 1, BLOCK_BASE = 2, BLOCK_END = 3, BLOCK_POSITION = 4 };

static uint64_t next_seed(const struct rs_snapshot_file *snapshot)
{
    return rs_block_seed(snapshot->file.dir, snapshot->nonce, snapshot->offset);
}

static void rewind_to_first_block(struct rs_snapshot_file *snapshot)
{
    snapshot->offset = sizeof(struct rs_file_head);
    snapshot->synced = 0;
    snapshot->filled = 0;
    snapshot->consumed = 0;
}

/* ---- Writing ---- */

ringstar_code rs_snapshot_create(struct rs_snapshot_file *snapshot, const struct rs_dir *dir)
{
    rewind_to_first_block(snapshot);
    RS_TRY(rs_draw_random(&snapshot->nonce));
    RS_TRY(rs_file_open(&snapshot->file, dir, RS_SNAPSHOT_TEMP, O_WRONLY | O_CREAT | O_TRUNC));
    struct rs_file_head head = rs_file_head(dir, MAGIC, snapshot->nonce);
    return rs_file_write(&snapshot->file, &head, sizeof head, 0);
}

static ringstar_code write_block(struct rs_snapshot_file *snapshot, uint32_t kind, const void *body,
                                 size_t size)
{
    RS_TRY(rs_block_check_size(&snapshot->file, size));
    struct rs_block_head head = rs_block_head(next_seed(snapshot), kind, body, size, size);
    RS_TRY(rs_file_write(&snapshot->file, &head, sizeof head, snapshot->offset));
    RS_TRY(rs_file_write(&snapshot->file, body, size, snapshot->offset + sizeof head));
    snapshot->offset += sizeof head + size;
    return RINGSTAR_OK;
}

static ringstar_code write_chunk(struct rs_snapshot_file *snapshot)
{
    RS_TRY(write_block(snapshot, BLOCK_STATE, snapshot->chunk, snapshot->filled));
    snapshot->filled = 0;
    if (snapshot->offset - snapshot->synced < SYNC_EVERY_BYTES) {
        return RINGSTAR_OK;
    }
    RS_TRY(rs_file_sync(&snapshot->file));
    snapshot->synced = snapshot->offset;
    rs_file_drop_cache(&snapshot->file);
    return RINGSTAR_OK;
}

ringstar_code rs_snapshot_write(struct rs_snapshot_file *snapshot, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        if (snapshot->filled == RS_SNAPSHOT_CHUNK) {
            RS_TRY(write_chunk(snapshot));
        }
        size_t room = RS_SNAPSHOT_CHUNK - snapshot->filled;
        size_t part = size - done < room ? size - done : room;
        memcpy(snapshot->chunk + snapshot->filled, (const uint8_t *)data + done, part);
        snapshot->filled += part;
        done += part;
    }
    return RINGSTAR_OK;
}

ringstar_code rs_snapshot_write_position(struct rs_snapshot_file *snapshot, uint64_t position)
{
    return write_block(snapshot, BLOCK_POSITION, &position, sizeof position);
}

ringstar_code rs_snapshot_publish(struct rs_snapshot_file *snapshot, const void *base,
                                  size_t base_size, uint64_t first_segment)
{
    if (snapshot->filled > 0) {
        RS_TRY(write_chunk(snapshot));
    }
    RS_TRY(write_block(snapshot, BLOCK_BASE, base, base_size));
    RS_TRY(write_block(snapshot, BLOCK_END, &first_segment, sizeof first_segment));
    RS_TRY(rs_file_publish(&snapshot->file, RS_SNAPSHOT_NAME));
    rs_file_close(&snapshot->file);
    return RINGSTAR_OK;
}

void rs_snapshot_discard(struct rs_snapshot_file *snapshot)
{
    if (snapshot->file.fd < 0) {
        return;
    }
    rs_file_close(&snapshot->file);
    /* If this fails, the next snapshot or restart replaces the file. */
    rs_dir_remove(snapshot->file.dir, RS_SNAPSHOT_TEMP);
}

/* ---- Reading ---- */

static ringstar_code damaged_here(const struct rs_snapshot_file *snapshot)
{
    return RS_DAMAGED(&snapshot->file, "is damaged in the block at byte %" PRIu64,
                      snapshot->offset);
}

static ringstar_code read_head(struct rs_snapshot_file *snapshot)
{
    RS_TRY(rs_file_read(&snapshot->file, &snapshot->head, sizeof snapshot->head, snapshot->offset));
    if (!rs_block_head_is_valid(&snapshot->head, next_seed(snapshot))) {
        return damaged_here(snapshot);
    }
    return RINGSTAR_OK;
}

/* Reads the block whose head was read, if it is of this kind and fits. */
static ringstar_code read_body(struct rs_snapshot_file *snapshot, uint32_t kind, void *body,
                               size_t room)
{
    const struct rs_block_head *head = &snapshot->head;
    if (head->kind != kind || head->size > room) {
        return damaged_here(snapshot);
    }
    RS_TRY(rs_file_read(&snapshot->file, body, head->size, snapshot->offset + sizeof *head));
    if (rs_disk_checksum(body, head->size, next_seed(snapshot)) != head->body_checksum) {
        return damaged_here(snapshot);
    }
    snapshot->offset += sizeof *head + head->size;
    return RINGSTAR_OK;
}

static ringstar_code read_chunk(struct rs_snapshot_file *snapshot)
{
    snapshot->filled = 0;
    snapshot->consumed = 0;
    RS_TRY(read_body(snapshot, BLOCK_STATE, snapshot->chunk, sizeof snapshot->chunk));
    snapshot->filled = snapshot->head.size;
    return read_head(snapshot);
}

ringstar_code rs_snapshot_open(struct rs_snapshot_file *snapshot, const struct rs_dir *dir)
{
    rewind_to_first_block(snapshot);
    RS_TRY(rs_file_open(&snapshot->file, dir, RS_SNAPSHOT_NAME, O_RDONLY));
    struct rs_file_head head;
    RS_TRY(rs_file_read_head(&snapshot->file, MAGIC, &head));
    snapshot->nonce = head.number;
    RS_TRY(read_head(snapshot));
    snapshot->has_position = snapshot->head.kind == BLOCK_POSITION;
    if (!snapshot->has_position) {
        return RINGSTAR_OK;
    }
    RS_TRY(read_body(snapshot, BLOCK_POSITION, &snapshot->position, sizeof snapshot->position));
    return read_head(snapshot);
}

ringstar_code rs_snapshot_read(struct rs_snapshot_file *snapshot, void *data, size_t size,
                               size_t *count)
{
    for (*count = 0; *count < size;) {
        if (snapshot->consumed == snapshot->filled) {
            if (snapshot->head.kind != BLOCK_STATE) {
                break;
            }
            RS_TRY(read_chunk(snapshot));
        }
        size_t ready = snapshot->filled - snapshot->consumed;
        size_t part = size - *count < ready ? size - *count : ready;
        memcpy((uint8_t *)data + *count, snapshot->chunk + snapshot->consumed, part);
        snapshot->consumed += part;
        *count += part;
    }
    return RINGSTAR_OK;
}

static ringstar_code read_end(struct rs_snapshot_file *snapshot, uint64_t file_size,
                              uint64_t *first_segment)
{
    *first_segment = 0;
    RS_TRY(read_head(snapshot));
    RS_TRY(read_body(snapshot, BLOCK_END, first_segment, sizeof *first_segment));
    if (*first_segment == 0 || snapshot->offset != file_size) {
        return damaged_here(snapshot);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_snapshot_finish(struct rs_snapshot_file *snapshot, const struct rs_pace *pace,
                                 void **base, size_t *base_size, uint64_t *first_segment)
{
    *base = NULL;
    while (snapshot->head.kind == BLOCK_STATE) {
        RS_TRY(read_chunk(snapshot));
        RS_TRY(pace ? pace->rest(pace->arg, snapshot->filled) : RINGSTAR_OK);
    }
    uint64_t file_size;
    RS_TRY(rs_file_size(&snapshot->file, &file_size));
    *base_size = snapshot->head.size;
    if (*base_size > file_size) {
        return damaged_here(snapshot);
    }
    *base = malloc(*base_size + 1);
    if (!*base) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to read %s/%s", snapshot->file.dir->path,
                       snapshot->file.name);
    }
    RS_TRY(read_body(snapshot, BLOCK_BASE, *base, *base_size));
    return read_end(snapshot, file_size, first_segment);
}

ringstar_code rs_snapshot_verify(struct rs_snapshot_file *snapshot, const struct rs_dir *dir,
                                 const struct rs_pace *pace)
{
    void *base = NULL;
    size_t base_size;
    uint64_t first_segment;
    ringstar_code code = rs_snapshot_open(snapshot, dir);
    if (code == RINGSTAR_OK) {
        rs_file_drop_cache(&snapshot->file);
        code = rs_snapshot_finish(snapshot, pace, &base, &base_size, &first_segment);
    }
    free(base);
    rs_file_close(&snapshot->file);
    return code;
}
