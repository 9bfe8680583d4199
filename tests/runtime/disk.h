/* Stands between the store and the kernel, so that a test can watch, delay or fail what it does. */
#ifndef RS_TESTS_RUNTIME_DISK_H
#define RS_TESTS_RUNTIME_DISK_H

#include <stdbool.h>

enum disk_call { DISK_READ, DISK_WRITE, DISK_SYNC, DISK_RENAME, DISK_REMOVE, DISK_TRUNCATE };

/* Runs before each call, on the caller's thread, with the descriptor of the file or directory.
 * Returns 0 to make the call, an errno to fail it, or DISK_PRETEND to report success without it. */
typedef int (*disk_hook)(enum disk_call call, int fd);
#define DISK_PRETEND (-1)

/* NULL for none. */
void disk_set_hook(disk_hook hook);

/* For a write through io_uring the hook runs twice, as for a write and then a sync, on a thread
 * that stands in for the kernel. This counts such writes, with a hook or without. */
unsigned disk_uring_writes(void);

/* Has setting up io_uring fail with one errno, and submitting to it with another; 0 for neither. */
void disk_refuse_uring(int set_up_error, int submit_error);

/* Whether the descriptor's path starts with `prefix`. */
bool disk_path_starts(int fd, const char *prefix);

#endif
