/* Keeps a list of descriptors, which a handler closes in each child of fork(). */
#include "os/unforked.h"

#include "os/handles.h"

#include <stdlib.h>
#include <unistd.h>

struct unforked {
    struct unforked *next;
    int fd;
};

static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct unforked *list;

static void take_lock(void)
{
    pthread_mutex_lock(&lock);
}

static void drop_lock(void)
{
    pthread_mutex_unlock(&lock);
}

/* The child has none of a node's threads, and so no use for its descriptors. */
static void close_all(void)
{
    for (struct unforked *each = list; each; each = each->next) {
        rs_fd_close(&each->fd);
    }
    drop_lock();
}

static void watch_forks(void)
{
    pthread_atfork(take_lock, drop_lock, close_all);
}

void rs_unforked_add(int fd)
{
    pthread_once(&once, watch_forks);
    struct unforked *added = fd >= 0 ? malloc(sizeof *added) : NULL;
    if (added) {
        take_lock();
        *added = (struct unforked){list, fd};
        list = added;
        drop_lock();
    }
}

void rs_unforked_close(int *fd)
{
    take_lock();
    struct unforked **link = &list;
    while (*link && (*link)->fd != *fd) {
        link = &(*link)->next;
    }
    struct unforked *found = *link;
    if (found) {
        *link = found->next;
    }
    rs_fd_close(fd);
    drop_lock();
    free(found);
}
