/* Joins the pieces of one large entry, as they come from a link or from the disk. */
#include "core/assembly.h"

#include <stdlib.h>
#include <string.h>

bool rs_assembly_init(struct rs_assembly *assembly, const struct rs_settings *settings)
{
    assembly->bytes = malloc(RS_ASSEMBLY_HEADROOM + rs_settings_max_entry(settings));
    return assembly->bytes != NULL;
}

void rs_assembly_free(struct rs_assembly *assembly)
{
    free(assembly->bytes);
    assembly->bytes = NULL;
}

bool rs_piece_is_sound(const struct rs_piece *piece, const struct rs_settings *settings)
{
    return piece->total >= sizeof(struct rs_entry) &&
           piece->total <= rs_settings_max_entry(settings) && piece->offset < piece->total &&
           piece->size <= piece->total - piece->offset && piece->index != 0 &&
           piece->index < RS_NUMBER_LIMIT;
}

bool rs_assembly_add(struct rs_assembly *assembly, const struct rs_piece *piece, const void *data)
{
    struct rs_piece *joined = &assembly->joined;
    if (piece->term != joined->term || piece->index != joined->index ||
        piece->total != joined->total) {
        *joined = (struct rs_piece){piece->term, piece->index, 0, 0, piece->total};
    }
    if (piece->offset > joined->size) {
        return false;
    }
    memcpy((uint8_t *)rs_assembly_entry(assembly) + piece->offset, data, piece->size);
    joined->size = rs_max(joined->size, piece->offset + piece->size);
    return piece->offset + piece->size == piece->total;
}
