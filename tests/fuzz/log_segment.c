/* Writes a segment of the log, spoils it, and checks what recovery makes of it. */
#include "store/segment.h"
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

static const char *note_batch(void *arg, const void *record, size_t size)
{
    struct batches *batches = arg;
    mangle_require((uintptr_t)record % 8 == 0 && batches->count < MAX_LOADED);
    batches->digests[batches->count++] = rs_disk_checksum(record, size, 0);
    return NULL;
}

static void append(struct rs_segment *segment, enum rs_segment_record kind, size_t size,
                   struct batches *batches)
{
    memset(rs_record_body(buffer), (int)batches->count, size);
    mangle_require(rs_segment_append(segment, kind, buffer, size) == RINGSTAR_OK);
    if (kind == RS_SEGMENT_BATCH)
        note_batch(batches, rs_record_body(buffer), size);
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

static ringstar_code replay(struct rs_segment *segment, struct batches *loaded,
                            struct rs_segment_ending *ending)
{
    loaded->count = 0;
    struct rs_loader loader = {note_batch, loaded};
    return rs_segment_replay(segment, mangle_dir(), NUMBER, &loader, ending);
}

/* A segment that recovery accepts must take another record, and then read back clean. */
static void check_resumes(struct rs_segment *segment, struct batches *loaded,
                          struct rs_segment_ending *ending)
{
    mangle_require(rs_segment_resume(segment, ending) == RINGSTAR_OK);
    append(segment, RS_SEGMENT_BATCH, 8, loaded);
    rs_file_close(&segment->file);
    struct batches again;
    mangle_require(replay(segment, &again, ending) == RINGSTAR_OK);
    mangle_require(again.count == loaded->count && ending->torn_bytes == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct script script = {data, size};
    struct batches written = {0};
    enum mangled mangled = write_and_mangle(&script, &written);

    struct rs_segment segment;
    struct rs_segment_ending ending;
    struct batches loaded;
    ringstar_code code = replay(&segment, &loaded, &ending);
    if (mangled == MANGLED_NOT)
        mangle_require(code == RINGSTAR_OK && loaded.count == written.count && !ending.torn_bytes);
    if (mangled != MANGLED_BY_FORGERY)
        mangle_require(loaded.count <= written.count &&
                       memcmp(loaded.digests, written.digests, loaded.count * 8) == 0);
    if (code != RINGSTAR_OK)
        mangle_require(code == RINGSTAR_STORAGE && strstr(ringstar_error(), segment.file.name));
    else if (!ending.continues)
        check_resumes(&segment, &loaded, &ending);
    rs_file_close(&segment.file);
    return 0;
}
