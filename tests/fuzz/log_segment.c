/* Writes a segment of the log, spoils it, and checks what recovery makes of it. */
#include "store/scan.h"
#include "tests/runtime/mangle.h"

#include <string.h>

#define NUMBER 5
#define MAX_RECORDS 8
#define MAX_LOADED 64
#define MAX_SIZE (3 * RS_SECTOR)

static _Alignas(RS_SECTOR) uint8_t buffer[MAX_SIZE + RS_SECTOR];

struct batches {
    size_t count;
    uint64_t digests[MAX_LOADED];
};

static void note_batch(struct batches *batches, const void *record, size_t size)
{
    mangle_require((uintptr_t)record % 8 == 0 && batches->count < MAX_LOADED);
    batches->digests[batches->count++] = rs_disk_checksum(record, size, 0);
}

static void append(struct rs_segment *segment, enum rs_segment_record kind, size_t size,
                   struct batches *batches)
{
    memset(rs_record_body(buffer), (int)batches->count, size);
    mangle_require(rs_segment_append(segment, kind, buffer, size) == RINGSTAR_OK);
    if (kind == RS_SEGMENT_BATCH) {
        note_batch(batches, rs_record_body(buffer), size);
    }
}

static enum mangled write_and_mangle(struct script *script, struct batches *written)
{
    struct rs_segment segment;
    mangle_require(rs_segment_create(&segment, mangle_dir(), NUMBER) == RINGSTAR_OK);
    uint64_t offsets[MAX_RECORDS + 2] = {0, segment.end};
    size_t count = script_take(script, 1) % (MAX_RECORDS + 1);
    for (size_t i = 0; i < count; i++) {
        uint32_t kinds = i + 1 == count ? RS_SEGMENT_NEXT : RS_SEGMENT_BATCH;
        enum rs_segment_record kind = script_take(script, 1) % kinds + 1;
        append(&segment, kind, script_take(script, 2) % MAX_SIZE, written);
        offsets[i + 2] = segment.end;
    }
    rs_file_close(&segment.file);
    return mangle(script, segment.file.name, NUMBER, offsets, count + 2);
}

/* Returns whether it met damage that cannot be a torn last record. */
static bool replay(struct rs_scan *scan, struct batches *loaded)
{
    loaded->count = 0;
    ringstar_code code = rs_scan_open(scan, mangle_dir(), NUMBER, NULL);
    mangle_require(code == RINGSTAR_OK || strstr(ringstar_error(), scan->file.name));
    bool flawed = code != RINGSTAR_OK;
    for (const struct rs_block_head *head = NULL; code != RINGSTAR_STORAGE;) {
        mangle_require(rs_scan_next(scan, &head) == RINGSTAR_OK);
        flawed |= scan->skipped;
        if (!head) {
            break;
        }
        if (head->kind == RS_SEGMENT_BATCH) {
            note_batch(loaded, head + 1, head->size);
        }
    }
    rs_scan_close(scan);
    return flawed;
}

/* What is loaded was written, in that order; and if something between is left out, that is said. */
static void check_truth(const struct batches *written, const struct batches *loaded, bool flawed)
{
    size_t at = 0;
    for (size_t i = 0; i < loaded->count; i++, at++) {
        while (flawed && at < written->count && written->digests[at] != loaded->digests[i]) {
            at++;
        }
        mangle_require(at < written->count && written->digests[at] == loaded->digests[i]);
    }
}

/* A segment without a gap must take another record, and then read back clean. */
static void check_resumes(struct rs_scan *scan, struct batches *loaded)
{
    struct rs_segment segment;
    mangle_require(rs_segment_resume(&segment, mangle_dir(), NUMBER, scan->end,
                                     scan->dirty_end != 0) == RINGSTAR_OK);
    append(&segment, RS_SEGMENT_BATCH, 8, loaded);
    rs_file_close(&segment.file);
    struct batches again;
    mangle_require(!replay(scan, &again) && again.count == loaded->count && scan->dirty_end == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct script script = {data, size};
    struct batches written = {0};
    enum mangled mangled = write_and_mangle(&script, &written);

    struct rs_scan scan;
    struct batches loaded;
    bool flawed = replay(&scan, &loaded);
    if (mangled == MANGLED_NOT) {
        mangle_require(!flawed && loaded.count == written.count && scan.dirty_end == 0);
    }
    if (mangled != MANGLED_BY_FORGERY) {
        check_truth(&written, &loaded, flawed);
    }
    if (!flawed) {
        check_resumes(&scan, &loaded);
    }
    return 0;
}
