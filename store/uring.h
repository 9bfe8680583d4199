/* One durable write at a time through io_uring, for a thread that may never wait for the disk. */
#ifndef RS_STORE_URING_H
#define RS_STORE_URING_H

#include "os/error.h"

struct rs_uring;

/* Fails, and says why, where the system has no io_uring that will do, or forbids it. */
ringstar_code rs_uring_open(struct rs_uring **uring);
void rs_uring_close(struct rs_uring *uring);

/* Readable while a result waits. */
int rs_uring_fd(const struct rs_uring *uring);

/* Begins to write and sync. Once it has returned false, it always does. Pairs with the call of
 * rs_uring_reap() that returns true, until which the data must stay as it is. */
bool rs_uring_write(struct rs_uring *uring, int fd, const void *data, size_t size, uint64_t offset);

/* Takes the result, which is the bytes written or a negative errno. Unless it is to `wait`, it
 * makes no system call, and returns false if there is none yet. */
bool rs_uring_reap(struct rs_uring *uring, bool wait, int *result);

#endif
