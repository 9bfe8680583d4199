/* Heads, checksums and I/O that retries, and that says what failed and what to do. */
#include "store/files.h"

#include "os/handles.h"

#define XXH_INLINE_ALL
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

static const char *remedy_for(int error)
{
    switch (error) {
    case ENOSPC:
    case EDQUOT:
        return "free some space and restart this replica";
    case EFBIG:
        return "raise `ulimit -f` and restart this replica";
    case EACCES:
    case EPERM:
    case EROFS:
        return "let this user write to the directory and its files";
    case EMFILE:
    case ENFILE:
        return "raise `ulimit -n` and restart this replica";
    default:
        return "check the disk and restart this replica";
    }
}

static ringstar_code failed(const struct rs_dir *dir, const char *action, const char *name)
{
    return RS_FAIL(RINGSTAR_STORAGE, "cannot %s %s/%s: %m; %s", action, dir->path, name,
                   remedy_for(errno));
}

void rs_set_damage(const struct rs_dir *dir, const char *name, const char *format, ...)
{
    char what[RS_ERROR_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(what, sizeof what, format, arguments);
    va_end(arguments);
    rs_set_error("%s/%s %s", dir->path, name, what);
}

ringstar_code rs_refuse_damage(ringstar_code code, const char *advice)
{
    char damage[RS_ERROR_SIZE];
    snprintf(damage, sizeof damage, "%s", ringstar_error());
    return code == RS_DAMAGE ? RS_FAIL(RINGSTAR_STORAGE, "%s; %s", damage, advice) : code;
}

uint64_t rs_disk_checksum(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}

void rs_file_head_seal(struct rs_file_head *head)
{
    head->checksum = rs_disk_checksum(head, offsetof(struct rs_file_head, checksum), 0);
}

struct rs_file_head rs_file_head(const struct rs_dir *dir, const char *magic, uint64_t number)
{
    struct rs_file_head head = {.format = 1, .incarnation = dir->incarnation, .number = number};
    memcpy(head.magic, magic, sizeof head.magic);
    rs_file_head_seal(&head);
    return head;
}

ringstar_code rs_file_read_head(const struct rs_file *file, const char *magic,
                                struct rs_file_head *head)
{
    RS_TRY(rs_file_read(file, head, sizeof *head, 0));
    if (memcmp(head->magic, magic, sizeof head->magic) != 0) {
        return RS_DAMAGED(file, "is damaged or not Ringstar's: it does not start with %s", magic);
    }
    if (head->checksum != rs_disk_checksum(head, offsetof(struct rs_file_head, checksum), 0)) {
        return RS_DAMAGED(file, "is damaged in its first bytes");
    }
    if (head->format > RS_DISK_FORMAT) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s has format %u, newer than the format %d that Ringstar %s reads; "
                       "upgrade to the release that wrote it",
                       file->dir->path, file->name, head->format, RS_DISK_FORMAT, RINGSTAR_VERSION);
    }
    if (file->dir->incarnation != 0 && head->incarnation != file->dir->incarnation) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s/%s comes from another data directory; put the right file back",
                       file->dir->path, file->name);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_block_check_size(const struct rs_file *file, size_t size)
{
    if (size <= RS_MAX_BLOCK) {
        return RINGSTAR_OK;
    }
    return RS_FAIL(RINGSTAR_STORAGE,
                   "cannot write %s/%s: a record of %zu bytes is too large; keep log-bytes under "
                   "4 GiB with a disk that falls this far behind",
                   file->dir->path, file->name, size);
}

uint64_t rs_block_seed(const struct rs_dir *dir, uint64_t file_number, uint64_t offset)
{
    uint64_t place[2] = {file_number, offset};
    return rs_disk_checksum(place, sizeof place, dir->salt);
}

static uint64_t checksum_of_head(const struct rs_block_head *head, uint64_t seed)
{
    return rs_disk_checksum(head, offsetof(struct rs_block_head, head_checksum), seed);
}

struct rs_block_head rs_block_head(uint64_t seed, uint32_t kind, const void *body, size_t size,
                                   size_t covered)
{
    struct rs_block_head head = {kind, (uint32_t)size, rs_disk_checksum(body, covered, seed), 0};
    head.head_checksum = checksum_of_head(&head, seed);
    return head;
}

bool rs_block_head_is_valid(const struct rs_block_head *head, uint64_t seed)
{
    return head->head_checksum == checksum_of_head(head, seed);
}

bool rs_dir_has(const struct rs_dir *dir, const char *name)
{
    /* If it cannot be told, opening the file will say why. */
    return faccessat(dir->fd, name, F_OK, 0) == 0 || errno != ENOENT;
}

ringstar_code rs_dir_remove(const struct rs_dir *dir, const char *name)
{
    if (unlinkat(dir->fd, name, 0) != 0 && errno != ENOENT) {
        return failed(dir, "remove", name);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_dir_walk(const struct rs_dir *dir, void (*visit)(void *arg, const char *name),
                          void *arg)
{
    _Alignas(8) char entries[2048];
    int fd = openat(dir->fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    ssize_t size = -1;
    while (fd >= 0 && (size = getdents64(fd, entries, sizeof entries)) > 0) {
        for (ssize_t at = 0; at < size;) {
            const struct dirent64 *entry = (const void *)(entries + at);
            visit(arg, entry->d_name);
            at += entry->d_reclen;
        }
    }
    ringstar_code code = size == 0 ? RINGSTAR_OK : failed(dir, "list", "");
    rs_fd_close(&fd);
    return code;
}

ringstar_code rs_dir_sync(const struct rs_dir *dir)
{
    return fsync(dir->fd) == 0 ? RINGSTAR_OK : failed(dir, "sync", "");
}

/* Another thread may just have given it up, so one more try is due even if it is gone. */
static bool gave_up_reserve(const struct rs_dir *dir, bool *was_gone)
{
    int error = errno;
    if ((error != ENOSPC && error != EDQUOT) || dir->reserve_lock == NULL) {
        return false;
    }
    bool retry = !*was_gone;
    pthread_mutex_lock(dir->reserve_lock);
    *was_gone = unlinkat(dir->fd, RS_RESERVE_NAME, 0) != 0;
    pthread_mutex_unlock(dir->reserve_lock);
    errno = error;
    return retry || !*was_gone;
}

ringstar_code rs_file_open(struct rs_file *file, const struct rs_dir *dir, const char *name,
                           int flags)
{
    file->dir = dir;
    snprintf(file->name, sizeof file->name, "%s", name);
    bool was_gone = false;
    do {
        file->fd = openat(dir->fd, name, flags | O_CLOEXEC, 0600);
    } while (file->fd < 0 && gave_up_reserve(dir, &was_gone));
    if (file->fd >= 0) {
        return RINGSTAR_OK;
    }
    return errno == ENOENT ? RS_DAMAGED(file, "is missing") : failed(dir, "open", name);
}

void rs_file_close(struct rs_file *file)
{
    rs_fd_close(&file->fd);
}

void rs_file_drop_cache(const struct rs_file *file)
{
    posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
}

ringstar_code rs_file_size(const struct rs_file *file, uint64_t *size)
{
    struct stat status;
    if (fstat(file->fd, &status) != 0) {
        return failed(file->dir, "examine", file->name);
    }
    *size = (uint64_t)status.st_size;
    return RINGSTAR_OK;
}

ringstar_code rs_file_read(const struct rs_file *file, void *data, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t moved = pread(file->fd, (char *)data + done, size - done, (off_t)(offset + done));
        if (moved == 0) {
            return RS_DAMAGED(file, "is damaged: it ends early, at byte %" PRIu64, offset + done);
        }
        if (moved < 0 && (errno == EIO || errno == EBADMSG || errno == EUCLEAN)) {
            return RS_DAMAGED(file, "is damaged: byte %" PRIu64 " cannot be read: %m",
                              offset + done);
        }
        if (moved < 0 && errno != EINTR) {
            return failed(file->dir, "read", file->name);
        }
        if (moved > 0) {
            done += (size_t)moved;
        }
    }
    return RINGSTAR_OK;
}

/* A file system may take O_DIRECT and then refuse our alignment. */
static bool gave_up_direct_io(int fd)
{
    int flags = errno == EINVAL ? fcntl(fd, F_GETFL) : -1;
    return flags >= 0 && (flags & O_DIRECT) && fcntl(fd, F_SETFL, flags & ~O_DIRECT) == 0;
}

ringstar_code rs_file_write(const struct rs_file *file, const void *data, size_t size,
                            uint64_t offset)
{
    bool was_gone = false;
    for (size_t done = 0; done < size;) {
        ssize_t moved =
            pwrite(file->fd, (const char *)data + done, size - done, (off_t)(offset + done));
        if (moved < 0 && errno != EINTR && !gave_up_direct_io(file->fd) &&
            !gave_up_reserve(file->dir, &was_gone)) {
            return failed(file->dir, "write", file->name);
        }
        if (moved > 0) {
            done += (size_t)moved;
        }
    }
    return RINGSTAR_OK;
}

ringstar_code rs_file_write_failed(const struct rs_file *file, int error)
{
    errno = error;
    return failed(file->dir, "write", file->name);
}

bool rs_file_write_if_room(const struct rs_file *file, const void *data, size_t size,
                           uint64_t offset)
{
    return pwrite(file->fd, data, size, (off_t)offset) == (ssize_t)size;
}

ringstar_code rs_file_truncate(const struct rs_file *file, uint64_t size)
{
    if (ftruncate(file->fd, (off_t)size) != 0) {
        return failed(file->dir, "truncate", file->name);
    }
    return RINGSTAR_OK;
}

/* Never retried: after a failure the kernel may have dropped the pages and would report success. */
ringstar_code rs_file_sync(const struct rs_file *file)
{
    return fdatasync(file->fd) == 0 ? RINGSTAR_OK : failed(file->dir, "sync", file->name);
}

ringstar_code rs_file_publish(struct rs_file *file, const char *name)
{
    RS_TRY(rs_file_sync(file));
    if (renameat(file->dir->fd, file->name, file->dir->fd, name) != 0) {
        return failed(file->dir, "rename", file->name);
    }
    snprintf(file->name, sizeof file->name, "%s", name);
    return rs_dir_sync(file->dir);
}

ringstar_code rs_file_replace(struct rs_file *file, const struct rs_dir *dir, const char *name,
                              const void *content, size_t size)
{
    char temp_name[RS_NAME_SIZE];
    snprintf(temp_name, sizeof temp_name, "%s.tmp", name);
    RS_TRY(rs_file_open(file, dir, temp_name, O_WRONLY | O_CREAT | O_TRUNC));
    RS_TRY(rs_file_write(file, content, size, 0));
    return rs_file_publish(file, name);
}

void rs_small_seal(void *content, size_t size)
{
    uint64_t *checksum = (uint64_t *)content + size / sizeof *checksum - 1;
    *checksum = rs_disk_checksum(content, size - sizeof *checksum, 0);
}

static ringstar_code read_small(const struct rs_file *file, const char *magic, void *content,
                                size_t size)
{
    rs_file_drop_cache(file);
    RS_TRY(rs_file_read_head(file, magic, content));
    RS_TRY(rs_file_read(file, content, size, 0));
    const uint64_t *checksum = (uint64_t *)content + size / sizeof *checksum - 1;
    if (*checksum != rs_disk_checksum(content, size - sizeof *checksum, 0)) {
        return RS_DAMAGED(file, "is damaged");
    }
    return RINGSTAR_OK;
}

ringstar_code rs_small_file_read(const struct rs_dir *dir, const char *name, const char *magic,
                                 void *content, size_t size)
{
    struct rs_file file;
    RS_TRY(rs_file_open(&file, dir, name, O_RDONLY));
    ringstar_code code = read_small(&file, magic, content, size);
    rs_file_close(&file);
    return code;
}
