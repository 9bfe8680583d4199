/* Preloaded into a replica: a sync that it begins while the file HANG_WHILE exists never ends. */
#include <dlfcn.h>
#include <liburing.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static bool hangs(void)
{
    const char *flag = getenv("HANG_WHILE");
    return flag != NULL && access(flag, F_OK) == 0;
}

__attribute__((visibility("default"))) int fdatasync(int fildes)
{
    while (hangs()) {
        usleep(10000);
    }
    return (int)syscall(SYS_fdatasync, fildes);
}

__attribute__((visibility("default"))) int io_uring_submit(struct io_uring *ring)
{
    int (*submit)(struct io_uring *) = dlsym(RTLD_NEXT, "io_uring_submit");
    if (hangs()) {
        io_uring_prep_nop(&ring->sq.sqes[0]);
        ring->sq.sqes[0].flags = IOSQE_CQE_SKIP_SUCCESS;
    }
    return submit(ring);
}
