/* The linker's --wrap sends these calls here. */
#include "tests/runtime/disk.h"

#include "tests/runtime/scratch.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static _Atomic disk_hook current_hook;

void disk_set_hook(disk_hook hook)
{
    current_hook = hook;
}

bool disk_path_starts(int fd, const char *prefix)
{
    char link[64];
    char path[PATH_SIZE] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && strncmp(path, prefix, strlen(prefix)) == 0;
}

#define WRAP(type, name, call, parameters, arguments)                                              \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        disk_hook hook = current_hook;                                                             \
        int verdict = hook ? hook(call, fd) : 0;                                                   \
        if (verdict == 0)                                                                          \
            return __real_##name arguments;                                                        \
        errno = verdict;                                                                           \
        return verdict == DISK_PRETEND ? 0 : -1;                                                   \
    }

WRAP(ssize_t, pwrite, DISK_WRITE, (int fd, const void *data, size_t size, off_t offset),
     (fd, data, size, offset))
WRAP(ssize_t, pread, DISK_READ, (int fd, void *data, size_t size, off_t offset),
     (fd, data, size, offset))
WRAP(int, fdatasync, DISK_SYNC, (int fd), (fd))
WRAP(int, fsync, DISK_SYNC, (int fd), (fd))
WRAP(int, renameat, DISK_RENAME, (int fd, const char *from, int to_fd, const char *to),
     (fd, from, to_fd, to))
WRAP(int, unlinkat, DISK_REMOVE, (int fd, const char *name, int flags), (fd, name, flags))
WRAP(int, ftruncate, DISK_TRUNCATE, (int fd, off_t size), (fd, size))
