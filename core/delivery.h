/* Commit on delivery: a leader counts an append that has landed in a follower's ring as its ack.
 *
 * The follower promises to accept all that continues the leader's stream of appends, up to a number
 * of bytes. The promise ends when the follower reads that the leader has let it go, or with the
 * connection, whose door the host closes before it hands over all that has landed. Until then the
 * follower enters no other term. */
#ifndef RS_CORE_DELIVERY_H
#define RS_CORE_DELIVERY_H

#include "core/lane.h"

/* While commits are under way, what they do not wait for is held back this many times as long. */
#define RS_BUSY_LAZINESS 5

/* ---- At a follower ---- */

/* An append of the leader has been read. `end` is the last index that it brought, or RS_NEVER if
 * any of it was not taken. */
void rs_delivery_note_append(struct rs_lane *lane, const struct rs_append *append, uint64_t end);

/* Adds a promise to an ack, if one can be made. */
void rs_delivery_promise(struct rs_lane *lane, struct rs_ack *ack);

/* Whether it may enter a later term now, on the word of `peer` or with 0 on its own. If not, the
 * connection to its leader is being ended, after which it may. */
bool rs_delivery_may_leave(struct rs_lane *lane, uint32_t peer);

/* What `peer` sent could not be read, or was ignored. If a promise was open to it, the follower may
 * lack what was counted, and is in doubt as after a loss on disk. */
void rs_delivery_note_loss(struct rs_lane *lane, uint32_t peer);

/* ---- At the leader ---- */

/* Starts another stream of appends, which lets the follower's promise go. */
void rs_delivery_restart(struct rs_progress *progress);

/* Before an append with these flags: returns RS_APPEND_INVITES or 0. */
unsigned rs_delivery_invite(struct rs_lane *lane, uint32_t peer, unsigned flags);

void rs_delivery_note_ack(struct rs_progress *progress, const struct rs_ack *ack);

/* After an append that ends at `through`: has the host tell when it has landed, if that counts.
 * `awaited` says that it brings news which the follower is waiting for. */
void rs_delivery_watch(struct rs_lane *lane, uint32_t peer, uint64_t through, bool awaited);

void rs_delivery_landed(struct rs_lane *lane, uint32_t peer, uint64_t position);

/* Whether a follower has been left asleep on entries for long enough. */
static inline bool rs_delivery_must_wake(struct rs_lane *lane, const struct rs_progress *progress)
{
    uint64_t quiet_ns = progress->promised.quiet_ns;
    return quiet_ns != 0 &&
           rs_is_due(lane->context, quiet_ns + RS_BUSY_LAZINESS * lane->context->settings.lazy_ns);
}

/* Followers whose entries can wait for a batch, because enough others will count at once. */
uint64_t rs_delivery_spares(struct rs_lane *lane);

/* Whether a spare's entries have waited for long enough. */
bool rs_delivery_spare_is_due(struct rs_lane *lane, struct rs_progress *progress);

#endif
