/* Keeps a lane's last landmarks, and compares them with a peer's. */
#include "core/lineage.h"

#include <string.h>

void rs_lineage_note(struct rs_lineage *lineage, uint64_t index, const struct rs_entry *entry)
{
    if (entry->session == 0) {
        return;
    }
    struct rs_landmark *landmarks = lineage->landmarks;
    lineage->known_after = rs_max(lineage->known_after, landmarks[RS_LANDMARKS - 1].index);
    memmove(landmarks + 1, landmarks, (RS_LANDMARKS - 1) * sizeof *landmarks);
    landmarks[0] = (struct rs_landmark){index, entry->session};
}

static bool has(const struct rs_lineage *lineage, const struct rs_landmark *landmark)
{
    for (size_t i = 0; i < RS_LANDMARKS; i++) {
        if (memcmp(&lineage->landmarks[i], landmark, sizeof *landmark) == 0) {
            return true;
        }
    }
    return false;
}

static bool lacks_any(const struct rs_lineage *lineage, const struct rs_lineage *of,
                      uint64_t through)
{
    for (size_t i = 0; i < RS_LANDMARKS; i++) {
        const struct rs_landmark *landmark = &of->landmarks[i];
        if (landmark->index > lineage->known_after && landmark->index <= through &&
            !has(lineage, landmark)) {
            return true;
        }
    }
    return false;
}

bool rs_lineage_differs(const struct rs_lineage *a, const struct rs_lineage *b, uint64_t through)
{
    return lacks_any(a, b, through) || lacks_any(b, a, through);
}
