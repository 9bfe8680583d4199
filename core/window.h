/* A lane's window: entries of its ballot that it has accepted past the end of its log.
 *
 * A leader marks each value that has to go in order. In a window such an entry is a hole, and all
 * the others are there, so one index says what a window holds. A window starts where the log ends,
 * lies past its leader's opening, and holds no membership. */
#ifndef RS_CORE_WINDOW_H
#define RS_CORE_WINDOW_H

#include "core/lane.h"

/* Whether an entry travels and reaches the disk in parts, for others to pass. */
static inline bool rs_entry_is_large(const struct rs_context *context, const struct rs_entry *entry)
{
    return context->rule.has_window && rs_entry_bytes(entry) > context->settings.chunk_bytes;
}

/* How many of the `left` bytes of a large entry may go to a peer now. A part goes only into a queue
 * that is nearly empty, so that whatever comes next waits for little. */
static inline size_t rs_part_size(struct rs_context *context, uint32_t peer, size_t left)
{
    size_t chunk = context->settings.chunk_bytes;
    return rs_backlog(context, peer) < chunk / 4 ? rs_min(left, rs_align8(chunk / 2)) : 0;
}

static inline bool rs_entry_is_hole(const struct rs_entry *entry)
{
    return entry->kind == RS_ENTRY_NOOP && entry->flags & RS_ENTRY_IN_ORDER;
}

static inline bool rs_entry_may_overtake(const struct rs_entry *entry)
{
    return rs_entry_is_value(entry) && (entry->flags & RS_ENTRY_IN_ORDER) == 0;
}

static inline struct rs_entry rs_hole(uint64_t term)
{
    return (struct rs_entry){.term = term, .kind = RS_ENTRY_NOOP, .flags = RS_ENTRY_IN_ORDER};
}

/* The last index in the log or the window. */
static inline uint64_t rs_lane_end(const struct rs_lane *lane)
{
    return rs_max(lane->log.last, lane->window.last);
}

static inline const struct rs_entry *rs_lane_at(const struct rs_lane *lane, uint64_t index)
{
    return rs_log_at(index <= lane->log.last ? &lane->log : &lane->window, index);
}

/* The index of the no-op that opened this term, or RS_NEVER if that is not known. */
static inline uint64_t rs_lane_opening(const struct rs_lane *lane)
{
    uint64_t opening = lane->role == RS_LEADER ? lane->leader.opening : lane->follower.opening;
    return opening != 0 ? opening : RS_NEVER;
}

/* How far a log must reach before anything may overtake the rest of it. */
static inline uint64_t rs_window_start(const struct rs_lane *lane)
{
    return rs_max(rs_lane_opening(lane), lane->membership_index);
}

/* Through here, every entry that may overtake is held and synced. */
static inline uint64_t rs_window_synced(const struct rs_lane *lane)
{
    return lane->context->settings.durable ? rs_max(lane->stored.synced, lane->stored.ahead_synced)
                                           : rs_lane_end(lane);
}

/* The bytes of all entries after `after`, in the log and the window, and a copy of them. */
size_t rs_lane_tail_bytes(const struct rs_lane *lane, uint64_t after);
void rs_lane_copy_tail(const struct rs_lane *lane, uint64_t after, void *out);

/* The entries after `after`, through `through`, as a window holds them. Returns their bytes, and
 * copies them unless `out` is NULL. */
size_t rs_window_outline(const struct rs_lane *lane, uint64_t after, uint64_t through, void *out);

/* Returns NULL, or why these cannot be in a window of `term`. They have passed rs_entries_check().
 */
const char *rs_window_check(struct rs_entries entries, uint64_t term);

/* Adds the entries that follow `prev`. Returns false if they do not go on from what the lane holds,
 * or do not all fit. */
bool rs_window_take(struct rs_lane *lane, uint64_t prev, struct rs_entries entries);

/* After the log has grown: forgets what that has reached, or everything if the ballot is new. */
void rs_window_trim(struct rs_lane *lane);
/* The same after a snapshot has replaced the log, and what the journal held with it. */
void rs_window_rebase(struct rs_lane *lane);
void rs_window_drop(struct rs_lane *lane);

#endif
