/* Room for the bytes of calls that end in any order.
 *
 * A shelf holds the largest call, or many small ones end to end, and is free again when the last of
 * them has ended. A slow call therefore ties up one shelf, where it would stop a ring. */
#ifndef RS_RUNTIME_SHELVES_H
#define RS_RUNTIME_SHELVES_H

#include "core/base.h"
#include "os/system.h"

#define RS_SHELF_BYTES RINGSTAR_MAX_COMMAND
#define RS_SHELF_COUNT 32

/* Starts zeroed. */
struct rs_shelves {
    struct rs_buffer memory;
    uint32_t calls[RS_SHELF_COUNT];
    uint32_t taken;   /* a bit for each shelf that has calls */
    uint32_t current; /* the one that is being filled, and how far */
    size_t used;
};

static inline bool rs_shelves_are_full(const struct rs_shelves *shelves)
{
    return shelves->taken == UINT32_MAX;
}

/* Unless they are full. The lowest free shelf is the likeliest to be in the cache. */
static inline uint8_t *rs_shelves_take(struct rs_shelves *shelves, size_t size)
{
    size_t bytes = rs_align8(rs_max(size, 1));
    assert(bytes <= RS_SHELF_BYTES && !rs_shelves_are_full(shelves));
    uint32_t shelf = shelves->current;
    size_t offset = shelves->used;
    if (bytes > RS_SHELF_BYTES - offset || shelves->calls[shelf] == 0) {
        shelf = (uint32_t)__builtin_ctz(~shelves->taken);
        offset = 0;
    }
    /* What is left of the fuller shelf goes unused. */
    if (shelf == shelves->current || shelves->calls[shelves->current] == 0 ||
        bytes < shelves->used) {
        shelves->current = shelf;
        shelves->used = offset + bytes;
    }
    shelves->calls[shelf]++;
    shelves->taken |= 1U << shelf;
    return shelves->memory.data + (size_t)shelf * RS_SHELF_BYTES + offset;
}

static inline void rs_shelves_give_back(struct rs_shelves *shelves, const void *bytes)
{
    size_t shelf = (size_t)((const uint8_t *)bytes - shelves->memory.data) / RS_SHELF_BYTES;
    if (--shelves->calls[shelf] == 0) {
        shelves->taken &= ~(1U << shelf);
    }
}

#endif
