/* Keeps a lane's last landmarks, and compares them with a peer's. */
#include "core/lineage.h"

#include <string.h>

void rs_lineage_note(struct rs_lineage *lineage, uint64_t index, const struct rs_entry *entry)
{
    if (entry->session == 0) {
        return;
    }
    struct rs_landmark *landmarks = lineage->landmarks;
    uint64_t hash = rs_fold(landmarks[0].hash, entry->session);
    memmove(landmarks + 1, landmarks, (RS_LANDMARKS - 1) * sizeof *landmarks);
    landmarks[0] = (struct rs_landmark){index, hash};
}

bool rs_lineage_differs(const struct rs_lineage *lineage, const struct rs_landmark *newest,
                        uint64_t applied)
{
    for (size_t i = 0; i < RS_LANDMARKS; i++) {
        if (lineage->landmarks[i].index <= applied) {
            return memcmp(&lineage->landmarks[i], newest, sizeof *newest) != 0;
        }
    }
    return false;
}
