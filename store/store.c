/* Opens and extends a data directory, in an order that any crash may interrupt. */
#include "store/store.h"

#include "os/system.h"
#include "os/unforked.h"
#include "store/backup.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

/* ---- Opening ---- */

static ringstar_code lock_directory(struct rs_dir *dir, const char *path, bool create)
{
    if (snprintf(dir->path, sizeof dir->path, "%s", path) >= (int)sizeof dir->path) {
        return RS_FAIL(RINGSTAR_INVALID, "data_dir is longer than %d bytes", PATH_MAX - 1);
    }
    if (create && mkdir(path, 0700) != 0 && errno != EEXIST) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "cannot create data directory %s: %m; its parent must exist and be writable",
                       path);
    }
    dir->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    rs_unforked_add(dir->fd);
    if (dir->fd < 0) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "cannot open data directory %s: %m; name a directory that this user owns",
                       path);
    }
    if (flock(dir->fd, LOCK_EX | LOCK_NB) == 0) {
        return RINGSTAR_OK;
    }
    if (errno == EWOULDBLOCK) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "data directory %s is in use; stop the replica that has it, or give this "
                       "one its own",
                       path);
    }
    return RS_FAIL(RINGSTAR_STORAGE, "cannot lock %s: %m; use a local file system", path);
}

/* Makes the directory's own name durable. Where the parent cannot be read, syncs all around it. */
static ringstar_code sync_parent(const struct rs_dir *dir)
{
    int parent = openat(dir->fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool synced = parent >= 0 && fsync(parent) == 0;
    if (parent >= 0) {
        close(parent);
    }
    if (!synced && syncfs(dir->fd) != 0) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot sync %s/..: %m; check the disk", dir->path);
    }
    return RINGSTAR_OK;
}

/* The first segment is created before the identity, so there may be that one, empty, and nothing
 * else. */
static ringstar_code check_unused(const struct rs_dir *dir)
{
    uint64_t *numbers;
    size_t count;
    RS_TRY(rs_segment_list(dir, &numbers, &count));
    bool has_log = count > 1 || (count == 1 && (numbers[0] != 1 || !rs_segment_is_empty(dir, 1)));
    free(numbers);
    if (has_log || rs_dir_has(dir, RS_SNAPSHOT_NAME) || rs_dir_has(dir, RS_CLOSED_NAME)) {
        rs_set_damage(dir, RS_IDENTITY_NAME, "is missing, although the directory has been used");
        return RS_DAMAGE;
    }
    return RINGSTAR_OK;
}

/* The identity comes last, so a directory that has one also has a log. */
static ringstar_code initialize(struct rs_store *store, const struct rs_dir_identity *identity)
{
    struct rs_dir *dir = &store->dir;
    RS_TRY(check_unused(dir));
    RS_TRY(rs_draw_random(&dir->incarnation));
    RS_TRY(rs_draw_random(&dir->salt));
    RS_TRY(sync_parent(dir));
    ringstar_code code = rs_segment_create(&store->segment, dir, 1);
    rs_file_close(&store->segment.file);
    RS_TRY(code);
    store->identity = rs_identity_content(dir, identity, 1);
    store->identity_in_order = true;
    return rs_identity_write(dir, &store->identity);
}

static bool has_identity(const struct rs_dir *dir)
{
    return rs_dir_has(dir, RS_VOTES_NAME) || rs_dir_has(dir, RS_IDENTITY_NAME);
}

static ringstar_code read_identity(struct rs_store *store)
{
    struct rs_dir *dir = &store->dir;
    ringstar_code code = rs_identity_read(dir, RS_IDENTITY_NAME, &store->identity);
    store->identity_in_order = code == RINGSTAR_OK;
    if (code == RS_DAMAGE && rs_dir_has(dir, RS_VOTES_NAME)) {
        code = rs_identity_read(dir, RS_VOTES_NAME, &store->identity);
    }
    return code;
}

static ringstar_code check_restored_whole(const struct rs_dir *dir)
{
    if (rs_dir_has(dir, RS_BACKUP_TEMP)) {
        return RS_FAIL(RINGSTAR_STORAGE, "a restore into %s was broken off; run it again",
                       dir->path);
    }
    return RINGSTAR_OK;
}

static ringstar_code inspect(struct rs_store *store, const char *path,
                             const struct rs_dir_identity *unknown)
{
    (void)unknown;
    struct rs_dir *dir = &store->dir;
    RS_TRY(lock_directory(dir, path, false));
    RS_TRY(check_restored_whole(dir));
    if (!has_identity(dir)) {
        return check_unused(dir);
    }
    RS_TRY(read_identity(store));
    return rs_identity_claim(dir, &store->identity, &store->identity.identity);
}

static int is_content(const struct dirent *entry)
{
    static const char *const names[] = {".", "..", "lost+found", RS_BACKUP_TEMP};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        if (strcmp(entry->d_name, names[i]) == 0) {
            return 0;
        }
    }
    return 1;
}

static ringstar_code claim_empty(struct rs_store *store, const char *path,
                                 const struct rs_dir_identity *unknown)
{
    (void)unknown;
    RS_TRY(lock_directory(&store->dir, path, true));
    struct dirent **entries;
    int count = scandirat(store->dir.fd, ".", &entries, is_content, NULL);
    if (count < 0) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot list %s: %m", path);
    }
    for (int i = 0; i < count; i++) {
        free(entries[i]);
    }
    free(entries);
    return count == 0 ? sync_parent(&store->dir)
                      : RS_FAIL(RINGSTAR_STORAGE,
                                "%s is not empty, and a restore replaces nothing; name a new "
                                "directory",
                                path);
}

static ringstar_code claim(struct rs_store *store, const char *path,
                           const struct rs_dir_identity *identity)
{
    struct rs_dir *dir = &store->dir;
    RS_TRY(lock_directory(dir, path, true));
    RS_TRY(check_restored_whole(dir));
    if (!has_identity(dir)) {
        return initialize(store, identity);
    }
    RS_TRY(read_identity(store));
    return rs_identity_claim(dir, &store->identity, identity);
}

typedef ringstar_code opener(struct rs_store *store, const char *path,
                             const struct rs_dir_identity *identity);

static ringstar_code open_with(opener *take, const char *path,
                               const struct rs_dir_identity *identity, struct rs_store **store)
{
    *store = calloc(1, sizeof **store);
    if (!*store) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to open %s", path);
    }
    (*store)->dir.fd = -1;
    (*store)->reserve_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    (*store)->dir.reserve_lock = &(*store)->reserve_lock;
    (*store)->segment.file.fd = -1;
    (*store)->snapshot.file.fd = -1;
    (*store)->votes.fd = -1;
    ringstar_code code = rs_refuse_damage(take(*store, path, identity), RS_REJOIN_ADVICE);
    if (code != RINGSTAR_OK) {
        rs_store_close(*store);
        *store = NULL;
    }
    return code;
}

ringstar_code rs_store_open(const char *path, const struct rs_dir_identity *identity,
                            struct rs_store **store)
{
    return open_with(claim, path, identity, store);
}

ringstar_code rs_store_inspect(const char *path, struct rs_store **store)
{
    return open_with(inspect, path, NULL, store);
}

ringstar_code rs_store_open_empty(const char *path, struct rs_store **store)
{
    return open_with(claim_empty, path, NULL, store);
}

void rs_store_close(struct rs_store *store)
{
    if (!store) {
        return;
    }
    rs_snapshot_discard(&store->snapshot);
    rs_file_close(&store->segment.file);
    rs_file_close(&store->votes);
    rs_unforked_close(&store->dir.fd);
    free(store);
}

/* ---- Writing ---- */

ringstar_code rs_store_roll(struct rs_store *store)
{
    _Alignas(RS_SECTOR) uint8_t sector[RS_SECTOR];
    struct rs_segment next;
    ringstar_code code = rs_segment_create(&next, &store->dir, store->segment.number + 1);
    if (code == RINGSTAR_OK) {
        code = rs_segment_append(&store->segment, RS_SEGMENT_NEXT, sector, 0);
    }
    rs_file_close(&store->segment.file);
    store->segment = next;
    return code;
}

/* After a gap the log goes on with a number left out, so that a restart meets the gap again. */
ringstar_code rs_store_append(struct rs_store *store, void *buffer, size_t size)
{
    struct rs_segment *segment = &store->segment;
    if (segment->file.fd < 0) {
        RS_TRY(rs_segment_create(segment, &store->dir, segment->number + 2));
    } else if (segment->end >= RS_SEGMENT_BYTES) {
        RS_TRY(rs_store_roll(store));
    }
    RS_TRY(rs_segment_append(segment, RS_SEGMENT_BATCH, buffer, size));
    atomic_store(&store->settled, rs_place(segment->number, segment->end));
    return RINGSTAR_OK;
}

bool rs_store_begin_append(struct rs_store *store, struct rs_uring *uring, void *buffer,
                           size_t size)
{
    struct rs_segment *segment = &store->segment;
    if (segment->file.fd < 0 || segment->end >= RS_SEGMENT_BYTES ||
        !rs_segment_has_zeros_for(segment, size)) {
        return false;
    }
    rs_segment_seal(segment, RS_SEGMENT_BATCH, buffer, size);
    return rs_uring_write(uring, segment->file.fd, buffer, rs_record_span(size), segment->end);
}

/* Results that do not say that the disk has failed, and that a plain write has answers to. It
 * writes the whole record anew, so its sync does not vouch for pages that have been dropped. */
static bool calls_for_plain_write(int result)
{
    switch (-result) {
    case EAGAIN:
    case EINTR:
    case ECANCELED: /* this and the next: the thread that began it has ended */
    case EFAULT:
    case EINVAL:
    case EOPNOTSUPP:
    case ENOSPC:
    case EDQUOT:
        return true;
    default:
        return result >= 0;
    }
}

ringstar_code rs_store_end_append(struct rs_store *store, size_t size, int result)
{
    struct rs_segment *segment = &store->segment;
    if (result != (int)rs_record_span(size)) {
        return calls_for_plain_write(result) ? RINGSTAR_BUSY
                                             : rs_file_write_failed(&segment->file, -result);
    }
    segment->end += rs_record_span(size);
    atomic_store(&store->settled, rs_place(segment->number, segment->end));
    return RINGSTAR_OK;
}

static ringstar_code put_identity_in_order(struct rs_store *store)
{
    if (!store->identity_in_order) {
        RS_TRY(rs_identity_write(&store->dir, &store->identity));
    }
    store->identity_in_order = true;
    return RINGSTAR_OK;
}

ringstar_code rs_store_raise_format(struct rs_store *store, uint32_t format)
{
    if (format <= store->identity.head.format) {
        return RINGSTAR_OK;
    }
    store->identity = rs_identity_content(&store->dir, &store->identity.identity, format);
    rs_store_distrust(store);
    return put_identity_in_order(store);
}

void rs_store_distrust(struct rs_store *store)
{
    store->identity_in_order = false;
    rs_file_close(&store->votes);
}

ringstar_code rs_store_mark(struct rs_store *store, struct rs_mark *mark, bool binding)
{
    mark->place = atomic_load(&store->settled);
    if (!binding) {
        return rs_votes_write(&store->votes, mark, false);
    }
    RS_TRY(put_identity_in_order(store));
    atomic_fetch_add(&store->changes_begun, 1);
    RS_TRY(store->votes.fd >= 0
               ? rs_votes_write(&store->votes, mark, true)
               : rs_votes_create(&store->votes, &store->dir, &store->identity, mark));
    atomic_fetch_add(&store->changes_ended, 1);
    return RINGSTAR_OK;
}

ringstar_code rs_store_mark_late(const struct rs_store *store, const struct rs_mark *mark)
{
    return rs_votes_write(&store->votes, mark, false);
}

ringstar_code rs_store_publish(struct rs_store *store, const void *base, size_t base_size,
                               uint64_t first_segment)
{
    atomic_fetch_add(&store->changes_begun, 1);
    RS_TRY(rs_snapshot_publish(&store->snapshot, base, base_size, first_segment));
    atomic_store(&store->first_segment, first_segment);
    RS_TRY(rs_segment_remove_before(&store->dir, first_segment));
    atomic_fetch_add(&store->changes_ended, 1);
    return RINGSTAR_OK;
}

/* Until the snapshot is published, a restart finds the former state and one more, empty segment. */
ringstar_code rs_store_install(struct rs_store *store, const void *base, size_t base_size)
{
    RS_TRY(rs_store_roll(store));
    RS_TRY(rs_store_publish(store, base, base_size, store->segment.number));
    atomic_store(&store->settled, rs_place(store->segment.number, RS_SECTOR));
    return RINGSTAR_OK;
}
