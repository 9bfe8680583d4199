/* Where the large buffers come from. Most of each lies unused, so a host may keep that part free.
 */
#ifndef RS_CORE_PAGER_H
#define RS_CORE_PAGER_H

#include <stdlib.h>

struct rs_pager {
    void *(*map)(size_t size); /* NULL if there is no memory */
    void (*unmap)(void *memory, size_t size);
};

/* Without a pager, these use the heap. */
static inline void *rs_pager_take(const struct rs_pager *pager, size_t size)
{
    return pager != NULL ? pager->map(size) : malloc(size);
}

/* Accepts NULL for `memory`. */
static inline void rs_pager_give_back(const struct rs_pager *pager, void *memory, size_t size)
{
    if (pager == NULL) {
        free(memory);
    } else if (memory != NULL) {
        pager->unmap(memory, size);
    }
}

#endif
