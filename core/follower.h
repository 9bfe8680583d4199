/* A follower's side of replication: taking appends, and acking them. */
#ifndef RS_CORE_FOLLOWER_H
#define RS_CORE_FOLLOWER_H

#include "core/lane.h"

const char *rs_follower_receive(struct rs_lane *lane, uint32_t peer, const struct rs_append *append,
                                size_t size);
void rs_follower_send(struct rs_lane *lane);

/* Puts an entry that is known to belong at `index` there, unless it is there already. Returns false
 * if there is no room. */
bool rs_follower_put(struct rs_lane *lane, uint64_t index, const struct rs_entry *entry,
                     bool committed);

/* After a snapshot: asks the leader for what follows it. */
void rs_follower_resume(struct rs_lane *lane);

/* How far the log is known to be the leader's. */
static inline uint64_t rs_follower_match(const struct rs_lane *lane)
{
    return rs_max(lane->follower.match, lane->commit);
}

#endif
