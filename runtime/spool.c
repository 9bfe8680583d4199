/* A queue of bytes in a file without a name. */
#include "runtime/spool.h"

#include "core/base.h"
#include "os/error.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

size_t rs_spool_put(struct rs_spool *spool, const void *data, size_t size)
{
    size = rs_min(size, RS_SPOOL_CHUNK - spool->tail_size);
    memcpy(spool->tail + spool->tail_size, data, size);
    spool->tail_size += size;
    return size;
}

static ringstar_code create_file(struct rs_spool *spool, const char *dir)
{
    char path[PATH_MAX + 32];
    snprintf(path, sizeof path, "%s/ringstar-spool-XXXXXX", dir);
    spool->fd = open(dir, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (spool->fd < 0 && (spool->fd = mkostemp(path, O_CLOEXEC)) >= 0) {
        unlink(path);
    }
    spool->has_file = spool->fd >= 0;
    return spool->has_file ? RINGSTAR_OK
                           : RS_FAIL(RINGSTAR_STORAGE, "cannot create a file in %s: %m", dir);
}

ringstar_code rs_spool_flush(struct rs_spool *spool, const char *dir, uint64_t spare_bytes)
{
    spool->full = true;
    RS_TRY(spool->has_file ? RINGSTAR_OK : create_file(spool, dir));
    struct statvfs disk;
    if (fstatvfs(spool->fd, &disk) == 0 && disk.f_blocks != 0 &&
        (uint64_t)disk.f_bavail * disk.f_frsize < spare_bytes) {
        return RS_FAIL(RINGSTAR_STORAGE, "%s is short of space", dir);
    }
    size_t size = spool->tail_size - spool->tail_read;
    if (pwrite(spool->fd, spool->tail + spool->tail_read, size, (off_t)spool->written) !=
        (ssize_t)size) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot write a file in %s", dir);
    }
    spool->written += size;
    spool->tail_read = 0;
    spool->tail_size = 0;
    spool->full = false;
    return RINGSTAR_OK;
}

ringstar_code rs_spool_take(struct rs_spool *spool, void *data, size_t *size)
{
    if (spool->read < spool->written) {
        *size = rs_min(*size, spool->written - spool->read);
        if (pread(spool->fd, data, *size, (off_t)spool->read) != (ssize_t)*size) {
            return RS_FAIL(RINGSTAR_ABORTED, "cannot read a snapshot back from its temporary file");
        }
        spool->read += *size;
        return RINGSTAR_OK;
    }
    *size = rs_min(*size, spool->tail_size - spool->tail_read);
    memcpy(data, spool->tail + spool->tail_read, *size);
    spool->tail_read += *size;
    if (spool->tail_read == spool->tail_size) {
        spool->tail_read = 0;
        spool->tail_size = 0;
    }
    return RINGSTAR_OK;
}

void rs_spool_clear(struct rs_spool *spool)
{
    if (spool->has_file) {
        close(spool->fd);
    }
    memset(spool, 0, offsetof(struct rs_spool, tail));
}
