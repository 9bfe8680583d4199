/* ParallelRaft, as two orderings over Raft*: small commands are accepted, committed and (in the
 * second) run while a large one before them is still on its way.
 *
 * The log goes on as in Raft* and still carries everything. Beside it, entries that may overtake
 * go ahead into the followers' windows. docs/parallel-raft.md has the rules and their reasons. */
#ifndef RS_PARALLEL_PARALLEL_H
#define RS_PARALLEL_PARALLEL_H

#include "core/conflicts.h"
#include "core/ordering.h"
#include "core/window.h"

extern const struct rs_ordering rs_ordering_parallel_se;
extern const struct rs_ordering rs_ordering_parallel_ce;

#define RS_LOOK_BEHIND_SLOTS 1024

/* What a leader has sent one follower beside its appends, and heard back. */
struct rs_side_road {
    uint64_t parting; /* the large entry that is going in parts, in this stream of appends */
    uint32_t stream;
    size_t parted;

    bool refused;         /* no more goes ahead until the next large entry */
    uint64_t sent;        /* the last index that went ahead */
    uint64_t sent_commit; /* of those that overtook */
    uint64_t held;        /* the follower has all that may overtake through here, synced */
};

struct rs_parallel {
    struct rs_group *group;
    bool reorders;
    uint64_t term; /* all below is of this one */

    /* The leader's look-behind buffer: the keys of its entries that go in order. */
    struct rs_key_table behind;
    struct rs_key_slot slots[RS_LOOK_BEHIND_SLOTS];
    struct rs_side_road roads[RS_IDS];
    uint64_t last_overtaker;

    /* A follower's. */
    bool refuses;
    uint64_t acked;
};

/* Returns the lane, having forgotten all that belongs to an earlier term. */
struct rs_lane *rs_parallel_lane(struct rs_parallel *parallel);

/* look_behind.c */
void rs_parallel_admit(void *state, struct rs_intake *intake, struct rs_lane *lane,
                       struct rs_proposals *own);

/* parts.c */
/* Whether the next entry for a follower is a large one. */
bool rs_parts_are_due(struct rs_lane *lane, uint32_t peer, struct rs_side_road *road);
void rs_parts_send(struct rs_lane *lane, uint32_t peer, struct rs_side_road *road);
const char *rs_parts_receive(struct rs_lane *lane, uint32_t peer, const struct rs_part *part,
                             size_t size);

/* ahead.c */
void rs_parallel_tick(void *state);
void rs_parallel_send(void *state);
const char *rs_parallel_receive(void *state, uint32_t peer, const struct rs_header *message,
                                size_t size);
void rs_parallel_peer_up(void *state, uint32_t peer);

/* cursor.c */
uint64_t rs_parallel_run_ahead(void *state);
bool rs_parallel_has_run(const struct rs_lane *lane, const struct rs_entry *entry);
bool rs_parallel_consume(void *state, struct rs_lane *lane, const struct rs_entry *entry);
void rs_parallel_install(void *state, const struct rs_cut *cut);
void rs_parallel_recover(void *state);

#endif
