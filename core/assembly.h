/* Joins the pieces of one large entry, as they come from a link or from the disk. */
#ifndef RS_CORE_ASSEMBLY_H
#define RS_CORE_ASSEMBLY_H

#include "core/settings.h"
#include "core/wire.h"

/* Room before the entry, in which to make a message or a record of it without a copy. */
#define RS_ASSEMBLY_HEADROOM 128

/* `size` bytes from `offset` of the `total` that the leader of `term` has at `index`. */
struct rs_piece {
    uint64_t term;
    uint64_t index;
    uint64_t offset;
    uint64_t size;
    uint64_t total;
};

struct rs_assembly {
    struct rs_piece joined; /* from offset 0 */
    uint8_t *bytes;
};

bool rs_assembly_init(struct rs_assembly *assembly, const struct rs_settings *settings);
void rs_assembly_free(struct rs_assembly *assembly);

bool rs_piece_is_sound(const struct rs_piece *piece, const struct rs_settings *settings);

/* Returns whether this sound piece is its entry's last, and all before it have come. */
bool rs_assembly_add(struct rs_assembly *assembly, const struct rs_piece *piece, const void *data);

static inline void *rs_assembly_entry(const struct rs_assembly *assembly)
{
    return assembly->bytes + RS_ASSEMBLY_HEADROOM;
}

#endif
