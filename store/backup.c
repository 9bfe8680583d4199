/* Writes and reads a backup, from its start to its end. */
#include "store/backup.h"

#include "os/system.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#define MAGIC "RSTARBAK"
#define FORMAT 1

/* The log's syncs may wait behind whatever else the disk has to write. */
#define SYNC_EVERY_BYTES (4U << 20)

enum { BLOCK_STATE = 1, BLOCK_END = 2 };

static_assert(offsetof(struct rs_backup_file, chunk) ==
                  offsetof(struct rs_backup_file, block) + sizeof(struct rs_block_head),
              "a block is written in one piece");

static void start(struct rs_backup_file *file, int fd, const char *name)
{
    file->fd = fd;
    file->name = name;
    file->offset = 0;
    file->synced = 0;
    file->ended = false;
    file->filled = 0;
    file->consumed = 0;
}

static uint64_t next_seed(const struct rs_backup_file *file)
{
    return rs_disk_checksum(&file->offset, sizeof file->offset, file->head.file.number);
}

static const uint8_t *block_bytes(const struct rs_backup_file *file)
{
    return (const uint8_t *)file + offsetof(struct rs_backup_file, block);
}

/* ---- Writing ---- */

static ringstar_code append(struct rs_backup_file *file, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t moved = pwrite(file->fd, (const uint8_t *)data + done, size - done,
                               (off_t)(file->offset + done));
        if (moved < 0 && errno != EINTR) {
            return RS_FAIL(RINGSTAR_STORAGE, "cannot write %s: %m", file->name);
        }
        done += moved > 0 ? (size_t)moved : 0;
    }
    file->offset += size;
    return RINGSTAR_OK;
}

static ringstar_code write_block(struct rs_backup_file *file, uint32_t kind)
{
    file->block = rs_block_head(next_seed(file), kind, file->chunk, file->filled, file->filled);
    RS_TRY(append(file, block_bytes(file), sizeof file->block + file->filled));
    file->filled = 0;
    if (kind != BLOCK_END && file->offset - file->synced < SYNC_EVERY_BYTES) {
        return RINGSTAR_OK;
    }
    file->synced = file->offset;
    return fdatasync(file->fd) == 0 ? RINGSTAR_OK
                                    : RS_FAIL(RINGSTAR_STORAGE, "cannot sync %s: %m", file->name);
}

ringstar_code rs_backup_create(struct rs_backup_file *file, int fd, const char *name)
{
    start(file, fd, name);
    struct rs_file_head *head = &file->head.file;
    *head = (struct rs_file_head){.format = FORMAT};
    memcpy(head->magic, MAGIC, sizeof head->magic);
    RS_TRY(rs_draw_random(&head->number));
    rs_file_head_seal(head);
    rs_small_seal(&file->head, sizeof file->head);
    return append(file, &file->head, sizeof file->head);
}

ringstar_code rs_backup_write(struct rs_backup_file *file, const void *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        if (file->filled == RS_BACKUP_CHUNK) {
            RS_TRY(write_block(file, BLOCK_STATE));
        }
        size_t part = rs_min(size - done, RS_BACKUP_CHUNK - file->filled);
        memcpy(file->chunk + file->filled, (const uint8_t *)data + done, part);
        file->filled += part;
        done += part;
    }
    return RINGSTAR_OK;
}

ringstar_code rs_backup_end(struct rs_backup_file *file)
{
    RS_TRY(write_block(file, BLOCK_STATE));
    return write_block(file, BLOCK_END);
}

/* ---- Reading ---- */

static ringstar_code read_some(const struct rs_backup_file *file, void *data, size_t size,
                               size_t *count)
{
    for (*count = 0; *count < size;) {
        ssize_t moved = read(file->fd, (uint8_t *)data + *count, size - *count);
        if (moved == 0) {
            break;
        }
        if (moved < 0 && errno != EINTR) {
            return RS_FAIL(RINGSTAR_STORAGE, "cannot read %s: %m", file->name);
        }
        *count += moved > 0 ? (size_t)moved : 0;
    }
    return RINGSTAR_OK;
}

static ringstar_code take(struct rs_backup_file *file, void *data, size_t size)
{
    size_t count;
    RS_TRY(read_some(file, data, size, &count));
    file->offset += count;
    if (count < size) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s is cut off after %" PRIu64 " bytes; use a complete backup", file->name,
                       file->offset);
    }
    return RINGSTAR_OK;
}

static ringstar_code damaged(const struct rs_backup_file *file, uint64_t offset)
{
    return RS_FAIL(RINGSTAR_STORAGE,
                   "%s is damaged in the block at byte %" PRIu64 "; use another backup", file->name,
                   offset);
}

ringstar_code rs_backup_open(struct rs_backup_file *file, int fd, const char *name)
{
    start(file, fd, name);
    struct rs_backup_head *head = &file->head;
    RS_TRY(take(file, head->file.magic, sizeof head->file.magic));
    if (memcmp(head->file.magic, MAGIC, sizeof head->file.magic) != 0) {
        return RS_FAIL(RINGSTAR_STORAGE, "%s is not a Ringstar backup, or its start is damaged",
                       name);
    }
    RS_TRY(take(file, (uint8_t *)head + file->offset, sizeof *head - file->offset));
    struct rs_backup_head sealed = *head;
    rs_file_head_seal(&sealed.file);
    rs_small_seal(&sealed, sizeof sealed);
    if (sealed.file.checksum == head->file.checksum && head->file.format != FORMAT) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s has format %u, which Ringstar %s does not read; use the release that "
                       "wrote it",
                       name, head->file.format, RINGSTAR_VERSION);
    }
    bool whole =
        memcmp(&sealed, head, sizeof sealed) == 0 && head->cluster[RS_MAX_CLUSTER - 1] == 0;
    return whole ? RINGSTAR_OK : damaged(file, 0);
}

static ringstar_code read_block(struct rs_backup_file *file)
{
    const struct rs_block_head *block = &file->block;
    uint64_t offset = file->offset;
    uint64_t seed = next_seed(file);
    file->filled = 0;
    file->consumed = 0;
    RS_TRY(take(file, &file->block, sizeof file->block));
    if (!rs_block_head_is_valid(block, seed) || block->size > RS_BACKUP_CHUNK ||
        (block->kind != BLOCK_STATE && block->kind != BLOCK_END)) {
        return damaged(file, offset);
    }
    RS_TRY(take(file, file->chunk, block->size));
    if (rs_disk_checksum(file->chunk, block->size, seed) != block->body_checksum) {
        return damaged(file, offset);
    }
    if (block->kind == BLOCK_STATE) {
        file->filled = block->size;
        return RINGSTAR_OK;
    }
    uint8_t extra;
    size_t count;
    RS_TRY(read_some(file, &extra, 1, &count));
    file->ended = count == 0;
    return file->ended ? RINGSTAR_OK
                       : RS_FAIL(RINGSTAR_STORAGE,
                                 "%s is damaged: it goes on after its end, at byte %" PRIu64
                                 "; use another backup",
                                 file->name, file->offset);
}

ringstar_code rs_backup_read(struct rs_backup_file *file, void *data, size_t size, size_t *count)
{
    for (*count = 0; *count < size && !file->ended;) {
        if (file->consumed == file->filled) {
            RS_TRY(read_block(file));
        }
        size_t part = rs_min(size - *count, file->filled - file->consumed);
        memcpy((uint8_t *)data + *count, file->chunk + file->consumed, part);
        file->consumed += part;
        *count += part;
    }
    return RINGSTAR_OK;
}

ringstar_code rs_backup_check(struct rs_backup_file *file, const struct rs_file *copy,
                              const struct rs_pace *pace)
{
    RS_TRY(copy ? rs_file_write(copy, &file->head, sizeof file->head, 0) : RINGSTAR_OK);
    while (!file->ended) {
        uint64_t offset = file->offset;
        RS_TRY(read_block(file));
        size_t size = file->offset - offset;
        RS_TRY(copy ? rs_file_write(copy, block_bytes(file), size, offset) : RINGSTAR_OK);
        RS_TRY(pace->rest(pace->arg, size));
    }
    return RINGSTAR_OK;
}
