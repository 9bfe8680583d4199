/* Keeps the entries that follow a snapshot for the follower that is restoring it, so that one
 * snapshot is enough. No other follower, however slow, holds the log back. */
#ifndef RS_CORE_PINS_H
#define RS_CORE_PINS_H

#include "core/lane.h"

void rs_pins_note_ack(struct rs_lane *lane, uint32_t peer, uint64_t restored);

/* The leader must keep the entries after this index. RS_NEVER if there is no pin. */
uint64_t rs_pins_lowest(const struct rs_lane *lane);

/* Whether a leader with pins may take another value. */
bool rs_pins_allow_more(struct rs_lane *lane);

#endif
