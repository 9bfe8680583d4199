/* The few services of the operating system that every link needs. */
#ifndef RS_OS_HANDLES_H
#define RS_OS_HANDLES_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>

/* Starts a thread that takes none of the embedder's signals. Sets errno on failure. */
bool rs_spawn(pthread_t *thread, const char *name, void *(*run)(void *), void *arg);

/* Zeroed pages that cost nothing until touched, on `numa_node` if that is not -1 and the system
 * allows it. NULL on failure. */
void *rs_pages_map(size_t size, int numa_node);

/* Accepts NULL. */
void rs_pages_unmap(void *pages, size_t size);

/* Closes `*fd` unless it is -1, which it then becomes. */
void rs_fd_close(int *fd);

#endif
