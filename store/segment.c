/* Names, creates and extends the segments of the log. */
#include "store/segment.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define NAME_PREFIX "log-"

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
    if (strncmp(name, NAME_PREFIX, strlen(NAME_PREFIX)) != 0) {
        return 0;
    }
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
    if (direct < 0) {
        return;
    }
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
    struct rs_file_head head = rs_file_head(dir, RS_SEGMENT_MAGIC, number);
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
    if (size > MAX_ZEROS) {
        size = MAX_ZEROS;
    }
    if (rs_file_write_if_room(&segment->file, zeros, size, segment->end)) {
        segment->file_size = segment->end + size;
    }
}

bool rs_segment_has_zeros_for(const struct rs_segment *segment, size_t size)
{
    size_t span = rs_record_span(size);
    return span <= MAX_SPAN_WORTH_ZEROS && segment->end + span < segment->file_size;
}

void rs_segment_seal(const struct rs_segment *segment, enum rs_segment_record kind, void *buffer,
                     size_t size)
{
    size_t covered = rs_record_span(size) - sizeof(struct rs_block_head);
    uint8_t *body = rs_record_body(buffer);
    memset(body + size, 0, covered - size);
    uint64_t seed = rs_block_seed(segment->file.dir, segment->number, segment->end);
    *(struct rs_block_head *)buffer = rs_block_head(seed, kind, body, size, covered);
}

ringstar_code rs_segment_append(struct rs_segment *segment, enum rs_segment_record kind,
                                void *buffer, size_t size)
{
    RS_TRY(rs_block_check_size(&segment->file, size));
    rs_segment_seal(segment, kind, buffer, size);
    size_t span = rs_record_span(size);
    RS_TRY(rs_file_write(&segment->file, buffer, span, segment->end));
    segment->end += span;
    if (kind == RS_SEGMENT_BATCH && segment->end >= segment->file_size &&
        span <= MAX_SPAN_WORTH_ZEROS) {
        write_zeros_ahead(segment);
    }
    return rs_file_sync(&segment->file);
}

ringstar_code rs_segment_resume(struct rs_segment *segment, const struct rs_dir *dir,
                                uint64_t number, uint64_t end, bool dirty)
{
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    segment->number = number;
    segment->end = end;
    RS_TRY(rs_file_open(&segment->file, dir, name, O_WRONLY));
    bypass_cache(segment);
    if (dirty) {
        RS_TRY(rs_file_truncate(&segment->file, end));
        RS_TRY(rs_file_sync(&segment->file));
    }
    return rs_file_size(&segment->file, &segment->file_size);
}

static int is_segment(const struct dirent *entry)
{
    return rs_segment_number(entry->d_name) != 0;
}

static int by_name(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

ringstar_code rs_segment_list(const struct rs_dir *dir, uint64_t **numbers, size_t *count)
{
    struct dirent **entries;
    int found = scandirat(dir->fd, ".", &entries, is_segment, by_name);
    if (found < 0) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot list %s: %m; check the directory", dir->path);
    }
    *count = (size_t)found;
    *numbers = calloc(*count + 1, sizeof **numbers);
    for (size_t i = 0; i < *count; i++) {
        if (*numbers) {
            (*numbers)[i] = rs_segment_number(entries[i]->d_name);
        }
        free(entries[i]);
    }
    free(entries);
    return *numbers ? RINGSTAR_OK : RS_FAIL(RINGSTAR_SYSTEM, "out of memory to list %s", dir->path);
}

bool rs_segment_is_empty(const struct rs_dir *dir, uint64_t number)
{
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    struct stat status;
    return fstatat(dir->fd, name, &status, 0) == 0 && status.st_size == RS_SECTOR;
}

static void note_lowest(void *lowest_arg, const char *name)
{
    uint64_t *lowest = lowest_arg;
    uint64_t number = rs_segment_number(name);
    *lowest = number != 0 && number < *lowest ? number : *lowest;
}

ringstar_code rs_segment_remove_before(const struct rs_dir *dir, uint64_t first)
{
    for (;;) {
        uint64_t lowest = first;
        RS_TRY(rs_dir_walk(dir, note_lowest, &lowest));
        if (lowest == first) {
            return RINGSTAR_OK;
        }
        char name[RS_NAME_SIZE];
        rs_segment_name(name, lowest);
        RS_TRY(rs_dir_remove(dir, name));
    }
}
