/* A leader's side of replication: appending, sending, and finding what is committed. */
#ifndef RS_CORE_LEADER_H
#define RS_CORE_LEADER_H

#include "core/window.h"

/* Opens the term with a no-op, for which there must be room, and sends what follows `sent`. */
void rs_leader_begin(struct rs_lane *lane, uint64_t sent);

const char *rs_leader_receive(struct rs_lane *lane, uint32_t peer, const struct rs_ack *ack);
void rs_leader_peer_up(struct rs_lane *lane, uint32_t peer, bool new_incarnation);
void rs_leader_tick(struct rs_lane *lane);
void rs_leader_send(struct rs_lane *lane);

/* Appends an entry in the leader's term. NULL if the log has no room. */
static inline struct rs_entry *rs_leader_append(struct rs_lane *lane, const struct rs_entry *header,
                                                const void *payload)
{
    assert(lane->role == RS_LEADER);
    struct rs_entry *entry = rs_lane_append(lane, header, payload);
    if (entry != NULL) {
        entry->term = lane->term;
        if (rs_entry_is_large(lane->context, entry)) {
            lane->leader.last_large = lane->log.last;
        }
    }
    return entry;
}

/* The window may be exceeded by one entry of any size. While a large one is uncommitted, that room
 * is used piecemeal instead, and large ones leave some of it to the small. */
static inline size_t rs_leader_most_uncommitted(const struct rs_lane *lane)
{
    return rs_window_bytes(lane->context) + rs_settings_max_entry(&lane->context->settings);
}

bool rs_leader_outruns_the_eager(struct rs_lane *lane);

/* Needs RS_WIRE_REPORTS. False if the log has no room. */
bool rs_leader_append_landmark(struct rs_lane *lane);

/* Whether another value may be appended: there is no transfer, and the window is open. */
static inline bool rs_leader_takes_values(struct rs_lane *lane)
{
    const struct rs_settings *settings = &lane->context->settings;
    size_t limit = lane->leader.last_large > lane->commit
                       ? rs_leader_most_uncommitted(lane) - settings->chunk_bytes
                       : rs_window_bytes(lane->context);
    if (lane->log.last - lane->commit >= rs_window_entries(lane->context) ||
        rs_log_bytes(&lane->log, lane->commit, lane->log.last) >= limit) {
        lane->context->tallies[RS_TALLY_WINDOW_FULL]++;
        return false;
    }
    return lane->leader.successor == 0 && (lane->eager == 0 || !rs_leader_outruns_the_eager(lane));
}

/* Whether this value has to wait for a large one to be committed, though others need not. */
static inline bool rs_leader_defers(const struct rs_lane *lane, const struct rs_entry *value)
{
    return lane->leader.last_large > lane->commit && rs_entry_is_large(lane->context, value) &&
           rs_log_bytes(&lane->log, lane->commit, lane->log.last) + rs_entry_bytes(value) >
               rs_leader_most_uncommitted(lane) - rs_window_bytes(lane->context) / 4;
}

/* The head of an append to a follower, of the entries after `prev`. */
struct rs_append rs_leader_head(const struct rs_lane *lane, uint32_t peer, uint64_t prev,
                                uint64_t prev_term);

/* A membership change may start only once the one before it, and an entry of this term, are
 * committed. Otherwise two changes could be in play whose majorities do not meet. */
static inline bool rs_leader_may_reconfigure(const struct rs_lane *lane)
{
    return rs_lane_is_established(lane) && rs_lane_is_settled(lane) && lane->leader.successor == 0;
}

bool rs_leader_reconfigure(struct rs_lane *lane, const struct rs_membership *membership);

/* Hands the lane to a voter, and takes no values meanwhile. Gives up after a failure timeout. */
void rs_leader_transfer(struct rs_lane *lane, uint32_t successor);

/* The voter among `candidates` that is furthest along, or 0. */
uint32_t rs_leader_best_successor(const struct rs_lane *lane, uint64_t candidates);

/* Whether a follower is connected, has its state, and has had less than a window left to take. */
bool rs_leader_is_caught_up(const struct rs_lane *lane, uint32_t id);

/* Whether a connected follower has more than a window of committed entries left to take. */
bool rs_leader_has_straggler(const struct rs_lane *lane);

/* Whether a follower is known to lack more than a quarter of a log of committed entries. Its own
 * commands then wait: it might need a snapshot before it got to them, and never learn their
 * replies. */
static inline bool rs_leader_sees_lag(const struct rs_lane *lane, uint32_t id)
{
    uint64_t match = lane->leader.progress[id].match;
    return match < lane->commit && match != 0 &&
           (match < lane->log.base ||
            rs_log_bytes(&lane->log, match, lane->commit) > lane->log.limit / 4);
}

/* How far a member counts as having the log: not at all, unless it is a trusted voter. */
uint64_t rs_leader_match(const struct rs_lane *lane, uint32_t id);

/* Starts a round of heartbeats. Once it is confirmed, this replica still led after the call. */
uint64_t rs_leader_probe(struct rs_lane *lane);
uint64_t rs_leader_confirmed_probe(const struct rs_lane *lane);

#endif
