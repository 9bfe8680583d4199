/* Keeps entries for a follower that the log would leave behind, without slowing anybody down: those
 * that follow the snapshot which it is restoring, and those through its own last command, whose
 * replies a snapshot would take from it. What outgrows half of the log is spilled. */
#ifndef RS_CORE_PINS_H
#define RS_CORE_PINS_H

#include "core/lane.h"

void rs_pins_note_ack(struct rs_lane *lane, uint32_t peer, uint64_t restored);

static inline bool rs_pins_exist(const struct rs_lane *lane)
{
    return (lane->leader.pinned | lane->leader.awaiting | lane->spill.last) != 0;
}

/* Spills and frees what is due. The log must keep the entries after the index that it returns. */
uint64_t rs_pins_step(struct rs_lane *lane);

#endif
