/* Reads a data directory back at a start, and tells the loader what is there, what is lost, and
 * what may be either. */
#include "store/store.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct reload {
    struct rs_store *store;
    const struct rs_loader *loader;
    struct rs_findings *findings;
    struct rs_mark binding;
    struct rs_mark latest;

    bool has_gap;
    bool in_gap;      /* no record has been loaded since the last */
    bool continues;   /* the log is known to go on in the segment after `number` */
    uint64_t number;  /* of the last segment that was read */
    uint64_t end;     /* ... and of its last good record */
    uint64_t settled; /* places: the end of the last batch that was loaded */
    uint64_t dirty;   /* ... and of anything after that which is neither a record nor zeros */
};

/* Goes on past damage. The first gap is the one to tell of, and failing that the first flaw. */
static ringstar_code note_flaw(struct reload *reload, ringstar_code code)
{
    char *damage = reload->findings->damage;
    if (code == RS_DAMAGE && damage[0] == '\0') {
        snprintf(damage, RS_ERROR_SIZE, "%s", ringstar_error());
    }
    return code == RS_DAMAGE ? RINGSTAR_OK : code;
}

static void note_gap(struct reload *reload)
{
    if (!reload->has_gap) {
        snprintf(reload->findings->damage, RS_ERROR_SIZE, "%s", ringstar_error());
    }
    reload->has_gap = true;
    reload->in_gap = true;
    reload->loader->gap(reload->loader->arg);
}

static void note_gap_at(struct reload *reload, uint64_t number, uint64_t offset, const char *how)
{
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    if (offset == 0) {
        rs_set_damage(&reload->store->dir, name, "is missing");
    } else {
        rs_set_damage(&reload->store->dir, name, "is damaged or cut short at byte %" PRIu64 ", %s",
                      offset, how);
    }
    note_gap(reload);
}

static ringstar_code refuse_record(const struct reload *reload, const char *name,
                                   const char *problem)
{
    if (!problem) {
        return RINGSTAR_OK;
    }
    return RS_FAIL(RINGSTAR_STORAGE, "%s/%s has an unusable record: %s", reload->store->dir.path,
                   name, problem);
}

/* ---- The small files and the snapshot ---- */

static ringstar_code load_votes(struct reload *reload)
{
    const struct rs_dir *dir = &reload->store->dir;
    struct rs_identity_file identity;
    RS_TRY(note_flaw(reload, rs_identity_read(dir, RS_IDENTITY_NAME, &identity)));
    if (!rs_dir_has(dir, RS_VOTES_NAME)) {
        return RINGSTAR_OK;
    }
    RS_TRY(note_flaw(reload, rs_identity_read(dir, RS_VOTES_NAME, &identity)));
    RS_TRY(note_flaw(reload, rs_votes_read(dir, &reload->binding, &reload->latest)));
    if (reload->binding.size == 0) {
        return RINGSTAR_OK;
    }
    const struct rs_loader *loader = reload->loader;
    return refuse_record(reload, RS_VOTES_NAME,
                         loader->binding(loader->arg, reload->binding.bytes, reload->binding.size));
}

static ringstar_code restore(struct reload *reload, void **base)
{
    struct rs_snapshot_file *snapshot = &reload->store->snapshot;
    const struct rs_loader *loader = reload->loader;
    size_t size;
    uint64_t first_segment;
    RS_TRY(rs_snapshot_open(snapshot, &reload->store->dir));
    RS_TRY(loader->restore(loader->arg, snapshot));
    RS_TRY(rs_snapshot_finish(snapshot, loader->pace, base, &size, &first_segment));
    reload->findings->snapshot_bytes = snapshot->offset;
    reload->number = first_segment - 1;
    reload->settled = rs_place(first_segment, RS_SECTOR);
    return refuse_record(reload, RS_SNAPSHOT_NAME, loader->record(loader->arg, *base, size));
}

/* It is checked first, because a restore that fails half way leaves no state to add to. */
static ringstar_code load_snapshot(struct reload *reload, uint64_t lowest_segment)
{
    struct rs_store *store = reload->store;
    if (lowest_segment == 1 && !rs_dir_has(&store->dir, RS_SNAPSHOT_NAME)) {
        return RINGSTAR_OK;
    }
    ringstar_code code = rs_snapshot_verify(&store->snapshot, &store->dir, reload->loader->pace);
    if (code == RS_DAMAGE) {
        note_gap(reload);
        reload->number = lowest_segment == 0 ? 0 : lowest_segment - 1;
        return RINGSTAR_OK;
    }
    RS_TRY(code);
    void *base = NULL;
    code = restore(reload, &base);
    free(base);
    rs_file_close(&store->snapshot.file);
    return rs_refuse_damage(code, "it was whole a moment before, so check the disk and restart");
}

/* ---- The log ---- */

static ringstar_code load_records(struct reload *reload, struct rs_scan *scan)
{
    const struct rs_loader *loader = reload->loader;
    for (;;) {
        const struct rs_block_head *head;
        reload->end = scan->end;
        RS_TRY(rs_scan_next(scan, &head));
        if (scan->skipped) {
            note_gap_at(reload, scan->number, reload->end, "in a record that is not the last");
        }
        if (!head) {
            return RINGSTAR_OK;
        }
        reload->continues = head->kind == RS_SEGMENT_NEXT;
        if (head->kind == RS_SEGMENT_BATCH) {
            RS_TRY(refuse_record(reload, scan->file.name,
                                 loader->record(loader->arg, head + 1, head->size)));
            reload->settled = rs_place(scan->number, scan->end);
            reload->in_gap = false;
            reload->dirty = 0;
        } else if (!reload->continues) {
            return refuse_record(reload, scan->file.name, "its kind is unknown");
        }
    }
}

static ringstar_code read_segment(struct reload *reload, struct rs_scan *scan, uint64_t number)
{
    RS_TRY(
        note_flaw(reload, rs_scan_open(scan, &reload->store->dir, number, reload->loader->pace)));
    reload->number = number;
    reload->continues = false;
    RS_TRY(load_records(reload, scan));
    reload->findings->log_bytes += scan->end - RS_SECTOR;
    if (scan->dirty_end != 0 && reload->continues) {
        note_flaw(reload,
                  RS_DAMAGED(&scan->file, "is damaged after byte %" PRIu64 ", where it should end",
                             scan->end));
    } else if (scan->dirty_end != 0) {
        reload->dirty = rs_place(number, scan->dirty_end);
    }
    /* A process that was killed may have written its last record and not synced it. */
    return scan->file.fd >= 0 && reload->loader->mark ? rs_file_sync(&scan->file) : RINGSTAR_OK;
}

static ringstar_code load_segment(struct reload *reload, uint64_t number, bool is_last)
{
    /* A segment is created before the one before it says so. */
    if (!reload->continues && is_last && number == reload->number + 1 &&
        rs_segment_is_empty(&reload->store->dir, number)) {
        return RINGSTAR_OK;
    }
    if (!reload->continues) {
        note_gap_at(reload, reload->number, reload->end, "although another segment follows");
    } else if (number != reload->number + 1) {
        note_gap_at(reload, reload->number + 1, 0, "");
    }
    struct rs_scan scan;
    ringstar_code code = read_segment(reload, &scan, number);
    rs_scan_close(&scan);
    return code;
}

static ringstar_code load_log(struct reload *reload, const uint64_t *numbers, size_t count)
{
    RS_TRY(load_snapshot(reload, numbers[0]));
    atomic_store(&reload->store->first_segment, reload->number + 1);
    reload->continues = true;
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] > reload->number) {
            RS_TRY(load_segment(reload, numbers[i], i + 1 == count));
        }
    }
    if (reload->continues) {
        note_gap_at(reload, ++reload->number, 0, "");
    }
    return RINGSTAR_OK;
}

/* ---- The end of the log ---- */

/* All before the mark was synced. What lies beyond it may be torn, unless the replica closed there.
 */
static ringstar_code load_end(struct reload *reload)
{
    const struct rs_loader *loader = reload->loader;
    const struct rs_mark *mark = &reload->latest;
    uint64_t closed;
    RS_TRY(note_flaw(reload, rs_votes_read_closed(&reload->store->dir, &closed)));
    if (mark->place > reload->settled || closed > rs_place(reload->number, reload->end)) {
        note_gap_at(reload, reload->number, reload->end, "although more had been synced");
    }
    bool marks_end = mark->size != 0 && mark->place >= reload->settled && closed <= mark->place;
    if (reload->in_gap && marks_end) {
        RS_TRY(refuse_record(reload, RS_VOTES_NAME,
                             loader->record(loader->arg, mark->bytes, mark->size)));
    }
    bool dropped = reload->dirty > mark->place && !(mark->closed && marks_end);
    if (reload->dirty != 0 && !dropped) {
        char name[RS_NAME_SIZE];
        rs_segment_name(name, reload->number);
        rs_set_damage(&reload->store->dir, name, "is damaged after its last record");
        note_flaw(reload, RS_DAMAGE);
    }
    reload->findings->dropped = dropped && !reload->has_gap;
    const char *problem = loader->end(loader->arg, dropped);
    if (problem == NULL) {
        return RINGSTAR_OK;
    }
    const char *cause = reload->findings->damage;
    return RS_FAIL(RINGSTAR_STORAGE, "%.400s%s; %s",
                   cause[0] != '\0' ? cause : reload->store->dir.path,
                   cause[0] != '\0' ? "" : " has a bad last record, and no vote file", problem);
}

static ringstar_code resume(struct reload *reload)
{
    struct rs_store *store = reload->store;
    /* A process that was killed may have renamed a file and not synced the directory. */
    RS_TRY(rs_dir_sync(&store->dir));
    atomic_store(&store->settled, reload->settled);
    if (reload->has_gap) {
        uint64_t marked = reload->latest.place >> RS_PLACE_BITS;
        store->segment.number = marked > reload->number ? marked : reload->number;
        return RINGSTAR_OK;
    }
    RS_TRY(rs_dir_remove(&store->dir, RS_SNAPSHOT_TEMP));
    RS_TRY(rs_dir_remove(&store->dir, RS_SEGMENT_TEMP));
    RS_TRY(rs_segment_remove_before(&store->dir, atomic_load(&store->first_segment)));
    /* The doubt must outlast its cause, and the mark of a clean close must go before a record can
     * tear. */
    struct rs_mark *mark = &reload->binding;
    mark->closed = false;
    mark->size = (uint32_t)reload->loader->mark(reload->loader->arg, mark->bytes);
    if (mark->size != 0) {
        RS_TRY(rs_store_mark(store, mark, true));
    }
    return rs_segment_resume(&store->segment, &store->dir, reload->number, reload->end,
                             reload->dirty != 0);
}

ringstar_code rs_store_reload(struct rs_store *store, const struct rs_loader *loader,
                              struct rs_findings *findings)
{
    struct reload reload = {.store = store, .loader = loader, .findings = findings};
    *findings = (struct rs_findings){0};
    RS_TRY(load_votes(&reload));
    uint64_t *numbers;
    size_t count;
    RS_TRY(rs_segment_list(&store->dir, &numbers, &count));
    ringstar_code code = load_log(&reload, numbers, count);
    free(numbers);
    RS_TRY(code);
    RS_TRY(load_end(&reload));
    if (!loader->mark) {
        return RINGSTAR_OK;
    }
    return rs_refuse_damage(resume(&reload), "it was there a moment before, so restart");
}
