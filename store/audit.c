/* Checks the files of a running replica, so that rot is found while memory still has a good copy.
 */
#include "store/store.h"

#include "core/base.h"

#include <inttypes.h>

struct pass {
    struct rs_store *store;
    const struct rs_pace *pace;
    uint64_t changes;
};

static bool is_outdated(const struct pass *pass)
{
    return atomic_load(&pass->store->changes_begun) != pass->changes;
}

/* An open file that a checkpoint has removed would keep its room. */
static ringstar_code rest(void *arg, size_t bytes_read)
{
    const struct pass *pass = arg;
    return is_outdated(pass) ? RINGSTAR_BUSY : pass->pace->rest(pass->pace->arg, bytes_read);
}

static ringstar_code verify_records(struct rs_scan *scan, uint64_t settled)
{
    bool is_last = scan->number == settled >> RS_PLACE_BITS;
    uint64_t end = (settled - rs_place(scan->number, 0)) * RS_SECTOR;
    scan->size = is_last ? rs_min(scan->size, end) : scan->size;
    for (bool continues = false; is_last ? scan->end < end : !continues;) {
        const struct rs_block_head *head;
        uint64_t offset = scan->end;
        RS_TRY(rs_scan_next(scan, &head));
        if (!head || scan->skipped) {
            return RS_DAMAGED(&scan->file, "is damaged or cut short at byte %" PRIu64, offset);
        }
        continues = head->kind == RS_SEGMENT_NEXT;
    }
    return RINGSTAR_OK;
}

static ringstar_code verify_small_files(const struct rs_dir *dir)
{
    struct rs_identity_file identity;
    struct rs_mark binding;
    struct rs_mark latest;
    RS_TRY(rs_identity_read(dir, RS_IDENTITY_NAME, &identity));
    RS_TRY(rs_identity_read(dir, RS_VOTES_NAME, &identity));
    return rs_votes_read(dir, &binding, &latest);
}

static ringstar_code verify_files(struct pass *pass, struct rs_snapshot_file *scratch)
{
    const struct rs_dir *dir = &pass->store->dir;
    struct rs_pace pace = {rest, pass};
    uint64_t first = atomic_load(&pass->store->first_segment);
    uint64_t settled = atomic_load(&pass->store->settled);
    RS_TRY(verify_small_files(dir));
    if (first > 1) {
        RS_TRY(rs_snapshot_verify(scratch, dir, &pace));
    }
    for (uint64_t number = first; number <= rs_max(first, settled >> RS_PLACE_BITS); number++) {
        struct rs_scan scan;
        ringstar_code code = rs_scan_open(&scan, dir, number, &pace);
        if (code == RINGSTAR_OK) {
            code = verify_records(&scan, rs_max(settled, rs_place(first, RS_SECTOR)));
        }
        rs_scan_close(&scan);
        RS_TRY(code);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_store_verify(struct rs_store *store, struct rs_snapshot_file *scratch,
                              const struct rs_pace *pace)
{
    struct pass pass = {store, pace, atomic_load(&store->changes_ended)};
    /* Before the first binding mark there is nothing to lose. */
    if (pass.changes == 0 || is_outdated(&pass)) {
        return RINGSTAR_BUSY;
    }
    ringstar_code code = verify_files(&pass, scratch);
    /* The pace says only once that it is time to end. */
    return code != RINGSTAR_CLOSED && is_outdated(&pass) ? RINGSTAR_BUSY : code;
}
