/* The linker's --wrap sends these calls here. */
#include "tests/runtime/disk.h"

#include "tests/runtime/scratch.h"

#include <errno.h>
#include <liburing.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Atomic disk_hook current_hook;

/* Shows the thread sanitizer, which sees neither into this file nor the kernel, what comes first.
 */
static void synchronize(void)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
}

void disk_set_hook(disk_hook hook)
{
    synchronize();
    current_hook = hook;
}

static disk_hook take_hook(void)
{
    disk_hook hook = current_hook;
    if (hook) {
        synchronize();
    }
    return hook;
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
        disk_hook hook = take_hook();                                                              \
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

/* ---- io_uring ---- */

static atomic_uint uring_writes;
static atomic_int uring_set_up_error;
static atomic_int uring_submit_error;

int __real_io_uring_queue_init_params(unsigned entries, struct io_uring *queues,
                                      struct io_uring_params *params);
int __real_io_uring_submit(struct io_uring *queues);

unsigned disk_uring_writes(void)
{
    return uring_writes;
}

void disk_refuse_uring(int set_up_error, int submit_error)
{
    uring_set_up_error = set_up_error;
    uring_submit_error = submit_error;
}

int __wrap_io_uring_queue_init_params(unsigned entries, struct io_uring *queues,
                                      struct io_uring_params *params)
{
    int error = uring_set_up_error;
    return error != 0 ? -error : __real_io_uring_queue_init_params(entries, queues, params);
}

struct diverted {
    struct io_uring_sqe request;
    int uring_fd;
};

static void post_result(int uring_fd, int result)
{
    struct io_uring own;
    struct io_uring_cqe *sent;
    if (io_uring_queue_init(1, &own, 0) != 0) {
        abort();
    }
    io_uring_prep_msg_ring(io_uring_get_sqe(&own), uring_fd, (unsigned)result, 0, 0);
    if (__real_io_uring_submit(&own) != 1 || io_uring_wait_cqe(&own, &sent) != 0 || sent->res < 0) {
        abort();
    }
    io_uring_queue_exit(&own);
}

/* The thread sanitizer cannot see that the result, which the kernel brings, comes after this. */
static ssize_t write_unseen(const struct io_uring_sqe *request)
{
    return syscall(SYS_pwrite64, request->fd, request->addr, request->len, request->off);
}

static void *stand_in_for_kernel(void *arg)
{
    struct diverted *diverted = arg;
    const struct io_uring_sqe *request = &diverted->request;
    disk_hook hook = take_hook();
    int error = hook ? hook(DISK_WRITE, request->fd) : 0;
    ssize_t written = error == 0 ? write_unseen(request) : 0;
    error = written < 0 ? errno : error;
    if (error == 0 && hook && (request->rw_flags & RWF_DSYNC)) {
        error = hook(DISK_SYNC, request->fd);
    }
    synchronize();
    post_result(diverted->uring_fd, error != 0 ? -error : (int)written);
    free(diverted);
    return NULL;
}

int __wrap_io_uring_submit(struct io_uring *queues)
{
    if (uring_submit_error != 0) {
        return -uring_submit_error;
    }
    uring_writes++;
    if (current_hook) {
        struct io_uring_sqe *request = &queues->sq.sqes[0];
        struct diverted *diverted = malloc(sizeof *diverted);
        pthread_t thread;
        if (!diverted) {
            abort();
        }
        *diverted = (struct diverted){*request, queues->ring_fd};
        io_uring_prep_nop(request);
        request->flags = IOSQE_CQE_SKIP_SUCCESS;
        if (pthread_create(&thread, NULL, stand_in_for_kernel, diverted) != 0) {
            abort();
        }
        pthread_detach(thread);
    }
    return __real_io_uring_submit(queues);
}
