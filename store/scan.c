/* Looks for a record at the start of each sector. A block is valid in one place only, so whatever
 * passes its checksums was written there. */
#include "store/scan.h"

#include "core/base.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define WINDOW_BYTES (256U << 10)
#define MAX_FILE_BYTES (2 * RS_MAX_BLOCK) /* beyond any that is written */

static bool is_zero(const uint8_t *data, size_t size)
{
    return size == 0 || (data[0] == 0 && memcmp(data, data + 1, size - 1) == 0);
}

/* A sector that cannot be read is filled with something that is neither zeros nor a record. */
static ringstar_code fill_window(struct rs_scan *scan)
{
    ringstar_code code =
        rs_file_read(&scan->file, scan->window, scan->window_size, scan->window_at);
    for (size_t at = 0; code == RS_DAMAGE && at < scan->window_size; at += RS_SECTOR) {
        size_t size = rs_min(RS_SECTOR, scan->window_size - at);
        if (rs_file_read(&scan->file, scan->window + at, size, scan->window_at + at) !=
            RINGSTAR_OK) {
            memset(scan->window + at, 0xff, size);
        }
    }
    if (code != RINGSTAR_OK && code != RS_DAMAGE) {
        return code;
    }
    return scan->pace ? scan->pace->rest(scan->pace->arg, scan->window_size) : RINGSTAR_OK;
}

/* The bytes lie within the file, and start at a sector. */
static ringstar_code look(struct rs_scan *scan, uint64_t offset, size_t size, const uint8_t **bytes)
{
    if (offset < scan->window_at || offset + size > scan->window_at + scan->window_size) {
        scan->window_at = offset;
        scan->window_size = rs_min(rs_max(size, WINDOW_BYTES), scan->size - offset);
        if (scan->window_size > scan->window_room) {
            free(scan->window);
            scan->window_room = scan->window_size;
            scan->window = malloc(scan->window_room);
        }
        if (!scan->window) {
            return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to read %s/%s", scan->file.dir->path,
                           scan->file.name);
        }
        RS_TRY(fill_window(scan));
    }
    *bytes = scan->window + (offset - scan->window_at);
    return RINGSTAR_OK;
}

ringstar_code rs_scan_open(struct rs_scan *scan, const struct rs_dir *dir, uint64_t number,
                           const struct rs_pace *pace)
{
    *scan = (struct rs_scan){.number = number, .pace = pace, .end = RS_SECTOR};
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    RS_TRY(rs_file_open(&scan->file, dir, name, O_RDONLY));
    rs_file_drop_cache(&scan->file);
    RS_TRY(rs_file_size(&scan->file, &scan->size));
    if (scan->size < RS_SECTOR || scan->size > MAX_FILE_BYTES) {
        uint64_t size = scan->size;
        scan->size = rs_min(size, MAX_FILE_BYTES);
        return RS_DAMAGED(&scan->file, "is damaged: no segment has %" PRIu64 " bytes", size);
    }
    struct rs_file_head head;
    RS_TRY(rs_file_read_head(&scan->file, RS_SEGMENT_MAGIC, &head));
    if (head.number != number) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s was renamed from segment %" PRIx64 "; give it its name back",
                       dir->path, name, head.number);
    }
    uint8_t padding[RS_SECTOR - sizeof head];
    RS_TRY(rs_file_read(&scan->file, padding, sizeof padding, sizeof head));
    return is_zero(padding, sizeof padding)
               ? RINGSTAR_OK
               : RS_DAMAGED(&scan->file, "is damaged in its first sector");
}

void rs_scan_close(struct rs_scan *scan)
{
    if (scan->file.fd >= 0) {
        rs_file_drop_cache(&scan->file);
    }
    rs_file_close(&scan->file);
    free(scan->window);
    scan->window = NULL;
}

/* Sets `*span` to that of the record whose head is at `offset`, or to 0, and `*whole` if all is
 * there. */
static ringstar_code find_record(struct rs_scan *scan, uint64_t offset, uint64_t *span,
                                 const struct rs_block_head **whole)
{
    const uint8_t *bytes;
    size_t size = rs_min(RS_SECTOR, scan->size - offset);
    uint64_t seed = rs_block_seed(scan->file.dir, scan->number, offset);
    RS_TRY(look(scan, offset, size, &bytes));
    const struct rs_block_head *head = (const void *)bytes;
    *span =
        size >= sizeof *head && rs_block_head_is_valid(head, seed) ? rs_record_span(head->size) : 0;
    if (*span != 0 || !is_zero(bytes, size)) {
        scan->dirty_end = offset + rs_max(*span, RS_SECTOR);
    }
    if (*span != 0 && *span <= scan->size - offset) {
        RS_TRY(look(scan, offset, *span, &bytes));
        head = (const void *)bytes;
        *whole = rs_disk_checksum(head + 1, *span - sizeof *head, seed) == head->body_checksum
                     ? head
                     : NULL;
    }
    return RINGSTAR_OK;
}

ringstar_code rs_scan_next(struct rs_scan *scan, const struct rs_block_head **head)
{
    *head = NULL;
    scan->skipped = false;
    for (uint64_t offset = scan->end, span = 0; offset < scan->size;
         offset += rs_max(span, RS_SECTOR)) {
        RS_TRY(find_record(scan, offset, &span, head));
        /* A record is begun only once the one before it is synced. */
        scan->skipped |= span != 0 && offset > scan->end;
        if (*head) {
            scan->end = offset + span;
            scan->dirty_end = 0;
            break;
        }
    }
    return RINGSTAR_OK;
}
