/* The kernel starts a write at once if that needs no waiting, and otherwise on a thread of its own.
 */
#include "store/uring.h"

#include <errno.h>
#include <liburing.h>
#include <stdlib.h>
#include <sys/resource.h>

struct rs_uring {
    struct io_uring queues;
    bool refused;
};

static ringstar_code set_up(struct io_uring *queues)
{
    /* A write beyond it would raise SIGXFSZ, on a thread that may be the embedder's. */
    struct rlimit limit;
    if (getrlimit(RLIMIT_FSIZE, &limit) != 0 || limit.rlim_cur != RLIM_INFINITY) {
        return RS_FAIL(RINGSTAR_SYSTEM, "io_uring is not used under `ulimit -f`");
    }
    struct io_uring_params params = {0};
    errno = -io_uring_queue_init_params(1, queues, &params);
    if (errno != 0) {
        return RS_FAIL(RINGSTAR_SYSTEM, "cannot set up io_uring: %m");
    }
    if ((params.features & IORING_FEAT_NATIVE_WORKERS) == 0) {
        io_uring_queue_exit(queues);
        return RS_FAIL(RINGSTAR_SYSTEM, "io_uring is not used before Linux 5.12");
    }
    return RINGSTAR_OK;
}

ringstar_code rs_uring_open(struct rs_uring **uring)
{
    *uring = calloc(1, sizeof **uring);
    ringstar_code code =
        *uring ? set_up(&(*uring)->queues) : RS_FAIL(RINGSTAR_SYSTEM, "out of memory for io_uring");
    if (code != RINGSTAR_OK) {
        free(*uring);
        *uring = NULL;
    }
    return code;
}

void rs_uring_close(struct rs_uring *uring)
{
    if (uring) {
        io_uring_queue_exit(&uring->queues);
        free(uring);
    }
}

int rs_uring_fd(const struct rs_uring *uring)
{
    return uring->queues.ring_fd;
}

/* A request that the kernel has refused stays in the queue, and must never be submitted later. */
bool rs_uring_write(struct rs_uring *uring, int fd, const void *data, size_t size, uint64_t offset)
{
    if (uring->refused) {
        return false;
    }
    struct io_uring_sqe *request = io_uring_get_sqe(&uring->queues);
    io_uring_prep_write(request, fd, data, (unsigned)size, offset);
    request->rw_flags = RWF_DSYNC;
    uring->refused = io_uring_submit(&uring->queues) != 1;
    return !uring->refused;
}

bool rs_uring_reap(struct rs_uring *uring, bool wait, int *result)
{
    struct io_uring_cqe *completion;
    while ((wait ? io_uring_wait_cqe : io_uring_peek_cqe)(&uring->queues, &completion) != 0) {
        if (!wait) {
            return false;
        }
    }
    *result = completion->res;
    io_uring_cqe_seen(&uring->queues, completion);
    return true;
}
