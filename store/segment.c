/* Writes a segment of the log, and reads one back, telling a torn record from damage. */
#include "store/segment.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAGIC "RSTARLOG"
#define NAME_PREFIX "log-"
#define MAX_FILE_BYTES (2 * RS_MAX_BLOCK) /* beyond any that is written */

/* A sync is cheap if it changes no metadata, so small records go over zeros written ahead. */
#define MIN_ZEROS (32U << 10)
#define MAX_ZEROS (1U << 20)
#define MAX_SPAN_WORTH_ZEROS (128U << 10)

static _Alignas(RS_SECTOR) uint8_t zeros[MAX_ZEROS]; /* never written, so it takes no memory */

void rs_segment_name(char name[RS_NAME_SIZE], uint64_t number)
{
    snprintf(name, RS_NAME_SIZE, NAME_PREFIX "%016" PRIx64, number);
}

uint64_t rs_segment_number(const char *name)
{
    if (strncmp(name, NAME_PREFIX, strlen(NAME_PREFIX)) != 0)
        return 0;
    uint64_t number = strtoull(name + strlen(NAME_PREFIX), NULL, 16);
    char expected[RS_NAME_SIZE];
    rs_segment_name(expected, number);
    return strcmp(name, expected) == 0 ? number : 0;
}

/* Where the file system has no direct I/O, the page cache does as well, a little more slowly. The
 * file is opened anew because overlayfs lets fcntl() set a flag that it then cannot honour. */
static void bypass_cache(struct rs_segment *segment)
{
    struct rs_file *file = &segment->file;
    int direct = openat(file->dir->fd, file->name, O_WRONLY | O_DIRECT | O_CLOEXEC);
    if (direct < 0)
        return;
    rs_file_close(file);
    file->fd = direct;
}

ringstar_code rs_segment_create(struct rs_segment *segment, const struct rs_dir *dir,
                                uint64_t number)
{
    segment->number = number;
    segment->end = RS_SECTOR;
    segment->file_size = RS_SECTOR;
    RS_TRY(rs_file_open(&segment->file, dir, RS_SEGMENT_TEMP, O_WRONLY | O_CREAT | O_TRUNC));
    bypass_cache(segment);

    _Alignas(RS_SECTOR) uint8_t sector[RS_SECTOR] = {0};
    struct rs_file_head head = rs_file_head(dir, MAGIC, number);
    memcpy(sector, &head, sizeof head);
    RS_TRY(rs_file_write(&segment->file, sector, sizeof sector, 0));

    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    return rs_file_publish(&segment->file, name);
}

/* The zeros only buy speed. If there is no room for them, a later record will find that out. */
static void write_zeros_ahead(struct rs_segment *segment)
{
    uint64_t size = segment->end < MIN_ZEROS ? MIN_ZEROS : segment->end;
    if (size > MAX_ZEROS)
        size = MAX_ZEROS;
    if (rs_file_write(&segment->file, zeros, size, segment->end) == RINGSTAR_OK)
        segment->file_size = segment->end + size;
}

ringstar_code rs_segment_append(struct rs_segment *segment, enum rs_segment_record kind,
                                void *buffer, size_t size)
{
    RS_TRY(rs_block_check_size(&segment->file, size));
    size_t span = rs_record_span(size);
    size_t covered = span - sizeof(struct rs_block_head);
    uint8_t *body = rs_record_body(buffer);
    memset(body + size, 0, covered - size);
    uint64_t seed = rs_block_seed(segment->file.dir, segment->number, segment->end);
    *(struct rs_block_head *)buffer = rs_block_head(seed, kind, body, size, covered);

    RS_TRY(rs_file_write(&segment->file, buffer, span, segment->end));
    segment->end += span;
    if (kind == RS_SEGMENT_BATCH && segment->end >= segment->file_size &&
        span <= MAX_SPAN_WORTH_ZEROS)
        write_zeros_ahead(segment);
    return rs_file_sync(&segment->file);
}

/* The head that was written at `offset`, or NULL. */
static const struct rs_block_head *head_at(const struct rs_segment *segment, const uint8_t *image,
                                           uint64_t offset)
{
    if (offset + sizeof(struct rs_block_head) > segment->file_size)
        return NULL;
    const struct rs_block_head *head = (const struct rs_block_head *)(image + offset);
    uint64_t seed = rs_block_seed(segment->file.dir, segment->number, offset);
    return rs_block_head_is_valid(head, seed) ? head : NULL;
}

/* The head of the whole record at the segment's end, or NULL. */
static const struct rs_block_head *next_record(const struct rs_segment *segment,
                                               const uint8_t *image)
{
    const struct rs_block_head *head = head_at(segment, image, segment->end);
    if (!head || rs_record_span(head->size) > segment->file_size - segment->end)
        return NULL;
    uint64_t seed = rs_block_seed(segment->file.dir, segment->number, segment->end);
    size_t covered = rs_record_span(head->size) - sizeof *head;
    return rs_disk_checksum(head + 1, covered, seed) == head->body_checksum ? head : NULL;
}

/* The size of `data` without the zeros at its end. */
static size_t trimmed_size(const uint8_t *data, size_t size)
{
    while (size > 0 && data[size - 1] == 0)
        size--;
    return size;
}

/* A record is begun only once the one before is synced, so one that is followed is not torn. */
static bool is_followed(const struct rs_segment *segment, const uint8_t *image, uint64_t bytes_left)
{
    const struct rs_block_head *head = head_at(segment, image, segment->end);
    if (head)
        return bytes_left > rs_record_span(head->size);
    for (uint64_t skip = RS_SECTOR; skip < bytes_left; skip += RS_SECTOR) {
        if (head_at(segment, image, segment->end + skip))
            return true;
    }
    return false;
}

static ringstar_code check_tail(const struct rs_segment *segment, const uint8_t *image,
                                struct rs_segment_ending *ending)
{
    ending->torn_bytes = trimmed_size(image + segment->end, segment->file_size - segment->end);
    if (ending->continues && ending->torn_bytes > 0)
        return RS_DAMAGED(&segment->file, "is damaged after byte %" PRIu64 ", where it should end",
                          segment->end);
    if (is_followed(segment, image, ending->torn_bytes))
        return RS_DAMAGED(&segment->file,
                          "is damaged in the record at byte %" PRIu64 ", which is not the last",
                          segment->end);
    return RINGSTAR_OK;
}

static const char *load_record(const struct rs_block_head *head, const struct rs_loader *loader,
                               struct rs_segment_ending *ending)
{
    ending->continues = head->kind == RS_SEGMENT_NEXT;
    if (head->kind == RS_SEGMENT_BATCH)
        return loader->load(loader->arg, head + 1, head->size);
    return ending->continues ? NULL : "its kind is unknown";
}

static ringstar_code replay_image(struct rs_segment *segment, uint8_t *image,
                                  const struct rs_loader *loader, struct rs_segment_ending *ending)
{
    /* After a failed sync the cache may hold pages that the disk does not. */
    posix_fadvise(segment->file.fd, 0, 0, POSIX_FADV_DONTNEED);
    RS_TRY(rs_file_read(&segment->file, image, segment->file_size, 0));
    if (trimmed_size(image, RS_SECTOR) > sizeof(struct rs_file_head))
        return RS_DAMAGED(&segment->file, "is damaged in its first sector");

    const struct rs_block_head *head;
    while (!ending->continues && (head = next_record(segment, image))) {
        const char *problem = load_record(head, loader, ending);
        if (problem)
            return RS_DAMAGED(&segment->file, "has an unusable record at byte %" PRIu64 ": %s",
                              segment->end, problem);
        segment->end += rs_record_span(head->size);
    }
    return check_tail(segment, image, ending);
}

ringstar_code rs_segment_replay(struct rs_segment *segment, const struct rs_dir *dir,
                                uint64_t number, const struct rs_loader *loader,
                                struct rs_segment_ending *ending)
{
    *ending = (struct rs_segment_ending){0};
    segment->number = number;
    segment->end = RS_SECTOR;
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    RS_TRY(rs_file_open(&segment->file, dir, name, O_RDWR));

    struct rs_file_head head;
    RS_TRY(rs_file_read_head(&segment->file, MAGIC, &head));
    if (head.number != number)
        return RS_DAMAGED(&segment->file, "was renamed from segment %" PRIx64, head.number);
    RS_TRY(rs_file_size(&segment->file, &segment->file_size));
    if (segment->file_size < RS_SECTOR || segment->file_size > MAX_FILE_BYTES)
        return RS_DAMAGED(&segment->file, "is damaged: no segment has %" PRIu64 " bytes",
                          segment->file_size);

    uint8_t *image = malloc(segment->file_size);
    if (!image)
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to read %s/%s", dir->path, name);
    ringstar_code code = replay_image(segment, image, loader, ending);
    free(image);
    return code;
}

ringstar_code rs_segment_resume(struct rs_segment *segment, const struct rs_segment_ending *ending)
{
    bypass_cache(segment);
    if (ending->torn_bytes == 0)
        return RINGSTAR_OK;
    segment->file_size = segment->end;
    RS_TRY(rs_file_truncate(&segment->file, segment->end));
    return rs_file_sync(&segment->file);
}
