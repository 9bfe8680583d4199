/* Threads, pages and descriptors for the links. */
#include "os/handles.h"

#include <errno.h>
#include <limits.h>
#include <numaif.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MAX_NUMA_NODES = 1024, WORD_BITS = sizeof(unsigned long) * CHAR_BIT };

struct start {
    const char *name;
    void *(*run)(void *);
    void *arg;
};

/* A thread that another names gets entries in /proc. When the process is killed, its parent then
 * spins in waitpid() for as long as that thread takes to remove them. */
static void *name_and_run(void *arg)
{
    struct start start = *(struct start *)arg;
    free(arg);
    pthread_setname_np(pthread_self(), start.name);
    return start.run(start.arg);
}

bool rs_spawn(pthread_t *thread, const char *name, void *(*run)(void *), void *arg)
{
    struct start *start = malloc(sizeof *start);
    if (!start) {
        return false;
    }
    *start = (struct start){name, run, arg};
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    /* A fault that is blocked kills the process without the embedder's handler. */
    static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS};
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++) {
        sigdelset(&all, faults[i]);
    }
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int status = pthread_create(thread, NULL, name_and_run, start);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (status != 0) {
        free(start);
    }
    errno = status;
    return status == 0;
}

/* libnuma's higher-level calls print when a container forbids them; this one only fails. */
static void prefer_node(void *pages, size_t size, int node)
{
    unsigned long mask[MAX_NUMA_NODES / WORD_BITS] = {0};
    mask[node / WORD_BITS] = 1UL << (node % WORD_BITS);
    mbind(pages, size, MPOL_PREFERRED, mask, MAX_NUMA_NODES + 1, 0);
}

void *rs_pages_map(size_t size, int numa_node)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (pages == MAP_FAILED) {
        return NULL;
    }
    /* A huge page would make 2 MiB resident for the few bytes that most buffers ever hold. */
    madvise(pages, size, MADV_NOHUGEPAGE);
    if (numa_node >= 0 && numa_node < MAX_NUMA_NODES) {
        prefer_node(pages, size, numa_node);
    }
    return pages;
}

void rs_pages_unmap(void *pages, size_t size)
{
    if (pages) {
        munmap(pages, size);
    }
}

void rs_fd_close(int *fd)
{
    if (*fd >= 0) {
        close(*fd);
    }
    *fd = -1;
}
