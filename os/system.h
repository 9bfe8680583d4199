/* What the runtime takes from the operating system: time, randomness, memory and threads. */
#ifndef RS_OS_SYSTEM_H
#define RS_OS_SYSTEM_H

#include "ringstar.h"

#include <pthread.h>
#include <time.h>

#define RS_CACHE_LINE 64

static inline uint64_t rs_clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * RINGSTAR_SECOND + (uint64_t)now.tv_nsec;
}

/* Counts through suspend, as leases need. */
static inline uint64_t rs_boot_ns(void)
{
    return rs_clock_ns(CLOCK_BOOTTIME);
}

static inline struct timespec rs_timespec(uint64_t ns)
{
    return (struct timespec){(time_t)(ns / RINGSTAR_SECOND), (long)(ns % RINGSTAR_SECOND)};
}

/* A random number other than 0. */
ringstar_code rs_draw_random(uint64_t *number);

/* Page-aligned zeroed memory that counts only once it is touched. */
struct rs_buffer {
    uint8_t *data;
    size_t size;
};

ringstar_code rs_buffer_map(struct rs_buffer *buffer, size_t size);
void rs_buffer_unmap(struct rs_buffer *buffer);

/* Memory that counts against the limits at once, and becomes resident one small page at a time
 * until rs_prefer_huge_pages(). NULL on failure. */
void *rs_sparse_map(size_t size);
void rs_sparse_unmap(void *memory, size_t size);

/* Fewer TLB misses, and a faster start and exit, where the system allows it. */
void rs_prefer_huge_pages(void *memory, size_t size);

/* Gives back the whole pages within, which from then on come back one small page at a time. */
void rs_release_pages(void *memory, size_t size);

struct rs_thread {
    pthread_t handle;
    bool started;
};

/* Starts a thread that takes no signal and may run wherever its creator may. */
ringstar_code rs_thread_start(struct rs_thread *thread, const char *name, void *(*run)(void *),
                              void *arg);

/* Does nothing if the thread never started. */
void rs_thread_join(struct rs_thread *thread);

#endif
