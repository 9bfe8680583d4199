/* Opens, recovers and extends a data directory, in an order that any crash may interrupt. */
#include "store/store.h"

#include "os/system.h"
#include "store/closed.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

typedef ringstar_code (*segment_visitor)(const struct rs_dir *dir, uint64_t number, void *arg);

static ringstar_code visit_segments(const struct rs_dir *dir, segment_visitor visit, void *arg)
{
    struct dirent **entries;
    int count = scandirat(dir->fd, ".", &entries, NULL, NULL);
    if (count < 0)
        return RS_FAIL(RINGSTAR_STORAGE, "cannot list %s: %m; check the directory", dir->path);
    ringstar_code code = RINGSTAR_OK;
    for (int i = 0; i < count; i++) {
        uint64_t number = rs_segment_number(entries[i]->d_name);
        if (number != 0 && code == RINGSTAR_OK)
            code = visit(dir, number, arg);
        free(entries[i]);
    }
    free(entries);
    return code;
}

static ringstar_code remove_if_before(const struct rs_dir *dir, uint64_t number, void *first)
{
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    return number < *(const uint64_t *)first ? rs_dir_remove(dir, name) : RINGSTAR_OK;
}

/* A segment is created before the one before it says so (or, for the first, before the identity is
 * written). So the log may be followed by one empty segment, and by nothing else. */
static ringstar_code refuse_if_after(const struct rs_dir *dir, uint64_t number, void *last_number)
{
    uint64_t last = *(const uint64_t *)last_number;
    char name[RS_NAME_SIZE];
    rs_segment_name(name, number);
    struct stat status;
    if (number <= last || (number == last + 1 && fstatat(dir->fd, name, &status, 0) == 0 &&
                           status.st_size == RS_SECTOR))
        return RINGSTAR_OK;

    char before[RS_NAME_SIZE] = RS_IDENTITY_NAME;
    if (last > 0)
        rs_segment_name(before, last);
    rs_set_damage(dir, before, "is %s, although %s follows it",
                  last > 0 ? "damaged at its end" : "missing", name);
    return RINGSTAR_STORAGE;
}

/* ---- Opening ---- */

static ringstar_code lock_directory(struct rs_dir *dir, const char *path)
{
    if (snprintf(dir->path, sizeof dir->path, "%s", path) >= (int)sizeof dir->path)
        return RS_FAIL(RINGSTAR_INVALID, "data_dir is longer than %d bytes", PATH_MAX - 1);
    if (mkdir(path, 0700) != 0 && errno != EEXIST)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "cannot create data directory %s: %m; its parent must exist and be writable",
                       path);
    dir->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (dir->fd < 0)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "cannot open data directory %s: %m; name a directory that this user owns",
                       path);
    if (flock(dir->fd, LOCK_EX | LOCK_NB) == 0)
        return RINGSTAR_OK;
    if (errno == EWOULDBLOCK)
        return RS_FAIL(RINGSTAR_STORAGE,
                       "data directory %s is in use; stop the replica that has it, or give this "
                       "one its own",
                       path);
    return RS_FAIL(RINGSTAR_STORAGE, "cannot lock %s: %m; use a local file system", path);
}

/* Makes the directory's own name durable. Where the parent cannot be read, syncs all around it. */
static ringstar_code sync_parent(const struct rs_dir *dir)
{
    int parent = openat(dir->fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool synced = parent >= 0 && fsync(parent) == 0;
    if (parent >= 0)
        close(parent);
    if (!synced && syncfs(dir->fd) != 0)
        return RS_FAIL(RINGSTAR_STORAGE, "cannot sync %s/..: %m; check the disk", dir->path);
    return RINGSTAR_OK;
}

/* The identity comes last, so a directory that has one also has a log. */
static ringstar_code initialize(struct rs_store *store, const struct rs_dir_identity *identity)
{
    struct rs_dir *dir = &store->dir;
    uint64_t no_segment = 0;
    RS_TRY(visit_segments(dir, refuse_if_after, &no_segment));
    if (rs_dir_has(dir, RS_SNAPSHOT_NAME) || rs_dir_has(dir, RS_CLOSED_NAME)) {
        rs_set_damage(dir, RS_IDENTITY_NAME, "is missing, although the directory has been used");
        return RINGSTAR_STORAGE;
    }
    RS_TRY(rs_draw_random(&dir->incarnation));
    RS_TRY(rs_draw_random(&dir->salt));
    RS_TRY(sync_parent(dir));
    ringstar_code code = rs_segment_create(&store->segment, dir, 1);
    rs_file_close(&store->segment.file);
    RS_TRY(code);
    return rs_identity_write(dir, identity);
}

static ringstar_code claim(struct rs_store *store, const char *path,
                           const struct rs_dir_identity *identity)
{
    RS_TRY(lock_directory(&store->dir, path));
    if (rs_dir_has(&store->dir, RS_IDENTITY_NAME))
        return rs_identity_check(&store->dir, identity);
    return initialize(store, identity);
}

ringstar_code rs_store_open(const char *path, const struct rs_dir_identity *identity,
                            struct rs_store **store)
{
    *store = calloc(1, sizeof **store);
    if (!*store)
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to open %s", path);
    (*store)->dir.fd = -1;
    (*store)->segment.file.fd = -1;
    (*store)->snapshot.file.fd = -1;
    ringstar_code code = claim(*store, path, identity);
    if (code != RINGSTAR_OK) {
        rs_store_close(*store);
        *store = NULL;
    }
    return code;
}

void rs_store_close(struct rs_store *store)
{
    if (!store)
        return;
    rs_snapshot_discard(&store->snapshot);
    rs_file_close(&store->segment.file);
    if (store->dir.fd >= 0)
        close(store->dir.fd);
    free(store);
}

/* ---- Recovery ---- */

static ringstar_code load_snapshot(struct rs_store *store, struct rs_recovery *recovery)
{
    RS_TRY(rs_snapshot_open(&store->snapshot, &store->dir));
    RS_TRY(recovery->restore(recovery->loader.arg, &store->snapshot));
    RS_TRY(rs_snapshot_finish(&store->snapshot, &recovery->loader, &store->first_segment));
    recovery->snapshot_bytes = store->snapshot.offset;
    return RINGSTAR_OK;
}

static ringstar_code find_start(struct rs_store *store, struct rs_recovery *recovery)
{
    if (rs_dir_has(&store->dir, RS_SNAPSHOT_NAME)) {
        ringstar_code code = load_snapshot(store, recovery);
        rs_file_close(&store->snapshot.file);
        return code;
    }
    store->first_segment = 1;
    char name[RS_NAME_SIZE];
    rs_segment_name(name, store->first_segment);
    if (rs_dir_has(&store->dir, name))
        return RINGSTAR_OK;
    rs_set_damage(&store->dir, RS_SNAPSHOT_NAME, "or %s is missing", name);
    return RINGSTAR_STORAGE;
}

static ringstar_code load_log(struct rs_store *store, struct rs_recovery *recovery,
                              struct rs_segment_ending *ending)
{
    uint64_t number = store->first_segment;
    do {
        rs_file_close(&store->segment.file);
        RS_TRY(
            rs_segment_replay(&store->segment, &store->dir, number++, &recovery->loader, ending));
        /* A process that was killed may have written its last record and not synced it. */
        RS_TRY(rs_file_sync(&store->segment.file));
        recovery->log_bytes += store->segment.end - RS_SECTOR;
    } while (ending->continues);
    RS_TRY(visit_segments(&store->dir, refuse_if_after, &store->segment.number));
    return rs_closed_check(&store->segment);
}

static ringstar_code remove_leftovers(struct rs_store *store)
{
    /* A process that was killed may have renamed a file and not synced the directory. */
    RS_TRY(rs_dir_sync(&store->dir));
    RS_TRY(rs_dir_remove(&store->dir, RS_SNAPSHOT_TEMP));
    RS_TRY(rs_dir_remove(&store->dir, RS_SEGMENT_TEMP));
    RS_TRY(rs_dir_remove(&store->dir, RS_CLOSED_TEMP));
    return visit_segments(&store->dir, remove_if_before, &store->first_segment);
}

ringstar_code rs_store_recover(struct rs_store *store, struct rs_recovery *recovery)
{
    struct rs_segment_ending ending;
    RS_TRY(find_start(store, recovery));
    RS_TRY(load_log(store, recovery, &ending));
    recovery->torn_bytes = ending.torn_bytes;
    RS_TRY(rs_segment_resume(&store->segment, &ending));
    return remove_leftovers(store);
}

/* ---- Writing ---- */

ringstar_code rs_store_roll(struct rs_store *store)
{
    _Alignas(RS_SECTOR) uint8_t sector[RS_SECTOR];
    struct rs_segment next;
    ringstar_code code = rs_segment_create(&next, &store->dir, store->segment.number + 1);
    if (code == RINGSTAR_OK)
        code = rs_segment_append(&store->segment, RS_SEGMENT_NEXT, sector, 0);
    rs_file_close(&store->segment.file);
    store->segment = next;
    return code;
}

ringstar_code rs_store_append(struct rs_store *store, void *buffer, size_t size)
{
    if (store->segment.end >= RS_SEGMENT_BYTES)
        RS_TRY(rs_store_roll(store));
    return rs_segment_append(&store->segment, RS_SEGMENT_BATCH, buffer, size);
}

ringstar_code rs_store_mark_closed(struct rs_store *store)
{
    return rs_closed_write(&store->segment);
}

ringstar_code rs_store_publish(struct rs_store *store, const void *base, size_t base_size,
                               uint64_t first_segment)
{
    RS_TRY(rs_snapshot_publish(&store->snapshot, base, base_size, first_segment));
    for (; store->first_segment < first_segment; store->first_segment++)
        RS_TRY(remove_if_before(&store->dir, store->first_segment, &first_segment));
    return RINGSTAR_OK;
}
