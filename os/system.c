/* Randomness, memory and threads from the operating system. */
#include "os/system.h"

#include "os/error.h"
#include "os/handles.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES ((size_t)2 << 20)

ringstar_code rs_draw_random(uint64_t *number)
{
    *number = 0;
    while (*number == 0) {
        if (getrandom(number, sizeof *number, 0) < 0 && errno != EINTR) {
            return RS_FAIL(RINGSTAR_SYSTEM, "cannot get random bytes: %m; allow getrandom(2)");
        }
    }
    return RINGSTAR_OK;
}

ringstar_code rs_buffer_map(struct rs_buffer *buffer, size_t size)
{
    void *data = rs_pages_map(size, -1);
    if (!data) {
        return RS_FAIL(RINGSTAR_SYSTEM, "cannot map %zu bytes: %m; raise the memory limit", size);
    }
    *buffer = (struct rs_buffer){data, size};
    return RINGSTAR_OK;
}

void rs_buffer_unmap(struct rs_buffer *buffer)
{
    rs_pages_unmap(buffer->data, buffer->size);
    buffer->data = NULL;
}

static size_t whole_huge_pages(size_t size)
{
    return (size + HUGE_PAGE_BYTES - 1) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
}

/* It is aligned so that huge pages can cover it. The small ones round the edges would be most of
 * what the kernel has to free before a killed replica is gone. */
void *rs_sparse_map(size_t size)
{
    size_t kept = whole_huge_pages(size);
    uint8_t *mapped = mmap(NULL, kept + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped == MAP_FAILED) {
        return NULL;
    }
    size_t before = -(uintptr_t)mapped % HUGE_PAGE_BYTES;
    if (before != 0) {
        munmap(mapped, before);
    }
    munmap(mapped + before + kept, HUGE_PAGE_BYTES - before);
    madvise(mapped + before, kept, MADV_NOHUGEPAGE);
    return mapped + before;
}

void rs_sparse_unmap(void *memory, size_t size)
{
    munmap(memory, whole_huge_pages(size));
}

static void advise_whole_pages(void *memory, size_t size, int advice)
{
    size_t page = (size_t)getpagesize();
    size_t skip = -(uintptr_t)memory % page;
    if (size > skip) {
        madvise((char *)memory + skip, (size - skip) / page * page, advice);
    }
}

void rs_prefer_huge_pages(void *memory, size_t size)
{
    advise_whole_pages(memory, size, MADV_HUGEPAGE);
}

void rs_release_pages(void *memory, size_t size)
{
    advise_whole_pages(memory, size, MADV_NOHUGEPAGE);
    advise_whole_pages(memory, size, MADV_DONTNEED);
}

ringstar_code rs_thread_start(struct rs_thread *thread, const char *name, void *(*run)(void *),
                              void *arg)
{
    thread->started = rs_spawn(&thread->handle, name, run, arg);
    if (!thread->started) {
        return RS_FAIL(RINGSTAR_SYSTEM, "cannot start a thread: %m; raise `ulimit -u`");
    }
    return RINGSTAR_OK;
}

void rs_thread_join(struct rs_thread *thread)
{
    if (thread->started) {
        pthread_join(thread->handle, NULL);
    }
    thread->started = false;
}
