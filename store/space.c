/* Measures the disk, and holds room in reserve, so that a full one can still take a checkpoint. */
#include "store/store.h"

#include "core/base.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define SPARE_BYTES (1U << 20) /* for growth, and for the log while the snapshot is written */

static uint64_t bytes_of(const struct rs_store *store, const char *name)
{
    struct stat status;
    bool counts =
        fstatat(store->dir.fd, name, &status, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(status.st_mode);
    return counts ? (uint64_t)status.st_blocks * S_BLKSIZE : 0;
}

uint64_t rs_store_free_bytes(const struct rs_store *store)
{
    struct statvfs status;
    bool known = fstatvfs(store->dir.fd, &status) == 0 && status.f_blocks != 0;
    return known ? (uint64_t)status.f_bavail * status.f_frsize : RS_NUMBER_LIMIT;
}

uint64_t rs_store_reserve_bytes(const struct rs_store *store)
{
    return bytes_of(store, RS_RESERVE_NAME);
}

struct sum {
    const struct rs_store *store;
    uint64_t bytes;
};

static void add_file(void *sum_arg, const char *name)
{
    struct sum *sum = sum_arg;
    sum->bytes += bytes_of(sum->store, name);
}

uint64_t rs_store_used_bytes(const struct rs_store *store)
{
    struct sum sum = {store, 0};
    rs_dir_walk(&store->dir, add_file, &sum);
    return sum.bytes;
}

/* A file system that cannot set room aside leaves the replica without a reserve. */
static void resize_reserve(const struct rs_store *store, uint64_t snapshot_bytes)
{
    uint64_t held = rs_store_reserve_bytes(store);
    uint64_t room = held + rs_store_free_bytes(store);
    uint64_t wanted = rs_min(snapshot_bytes + snapshot_bytes / 8 + SPARE_BYTES, room - room / 8);
    int fd = openat(store->dir.fd, RS_RESERVE_NAME, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0) {
        return;
    }
    if ((held > wanted ? ftruncate(fd, (off_t)wanted) : fallocate(fd, 0, 0, (off_t)wanted)) != 0 &&
        held == 0) {
        unlinkat(store->dir.fd, RS_RESERVE_NAME, 0);
    }
    close(fd);
}

void rs_store_reserve(const struct rs_store *store, uint64_t snapshot_bytes)
{
    pthread_mutex_lock(store->dir.reserve_lock);
    resize_reserve(store, snapshot_bytes);
    pthread_mutex_unlock(store->dir.reserve_lock);
}
