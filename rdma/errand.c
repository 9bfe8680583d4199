/* Runs an errand. Cancellation is the one way to interrupt a call without a signal handler. */
#include "rdma/errand.h"

#include "os/handles.h"

#include <errno.h>
#include <sys/eventfd.h>

static void *run(void *arg)
{
    struct rs_errand *errand = arg;
    errand->error = errand->call(errand->arg) == 0 ? 0 : errno;
    eventfd_write(errand->fd, 1);
    return NULL;
}

static void forget(struct rs_errand *errand)
{
    rs_fd_close(&errand->fd);
    errand->call = NULL;
}

bool rs_errand_start(struct rs_errand *errand, int (*call)(void *arg), void *arg)
{
    *errand = (struct rs_errand){call, arg, .fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
    if (errand->fd >= 0 && rs_spawn(&errand->thread, "ringstar-call", run, errand)) {
        return true;
    }
    int error = errno;
    forget(errand);
    errno = error;
    return false;
}

bool rs_errand_finish(struct rs_errand *errand)
{
    eventfd_t count;
    if (eventfd_read(errand->fd, &count) != 0) {
        return false;
    }
    pthread_join(errand->thread, NULL);
    forget(errand);
    return true;
}

void rs_errand_cancel(struct rs_errand *errand)
{
    if (errand->call) {
        pthread_cancel(errand->thread);
        pthread_join(errand->thread, NULL);
        forget(errand);
    }
}
