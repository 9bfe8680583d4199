/* Mencius: one Raft* lane for each founder, merged into one order by slot = round * lanes + lane.
 *
 * A lane's log holds only the rounds that are used. Each value names its round, and counts only if
 * that is above the lane's floor: the highest round that an earlier entry has used or closed. So a
 * skip costs no entry. It is the owner's promise to use no round up to some mark, and three rules
 * keep that promise through any change of leader:
 *   - an owner uses and skips only rounds that a committed entry of its lane has reserved;
 *   - it begins each term by closing every round ever reserved (the tail mark), which voids any
 * value of an earlier term that is revived later;
 *   - any other leader only closes rounds, in entries that count once they are committed. */
#ifndef RS_MENCIUS_MENCIUS_H
#define RS_MENCIUS_MENCIUS_H

#include "core/group.h"
#include "core/intake.h"

/* This replica's part as the leader of one lane. */
struct rs_tenure {
    uint64_t term;
    bool owning;
    struct rs_rounds rounds; /* used or skipped, and reserved by a committed mark */
    uint64_t mark_index;     /* the last mark appended, and what that reserves or closes */
    uint64_t mark_round;
    uint64_t proposed_ns;
    uint64_t hand_back_ns;
    uint64_t repeat_ns;
    uint64_t told; /* peers that have the lane's latest skip */
};

struct rs_mencius {
    struct rs_group *group;
    uint64_t horizon; /* the highest round that a value is known to have, in any lane */
    struct rs_skip skips[RS_MAX_LANES];
    uint64_t closed[RS_MAX_LANES]; /* no value up to this round follows the applied entries */
    struct rs_tenure tenures[RS_MAX_LANES];
};

/* ---- merge.c ---- */

void rs_mencius_receive(struct rs_mencius *mencius, const struct rs_skip *skip);

/* Moves a lane's floor past its next entry. Returns false for a value whose round was closed. */
bool rs_mencius_consume(struct rs_mencius *mencius, struct rs_lane *lane,
                        const struct rs_entry *entry);

static inline bool rs_mencius_is_revoked(const struct rs_lane *lane, const struct rs_entry *entry)
{
    return entry->round <= lane->applied.floor;
}

static inline uint64_t rs_mencius_slot(const struct rs_group *group, uint32_t lane,
                                       const struct rs_entry *entry)
{
    return entry->round * group->count + lane;
}

/* `heads` has each lane's next entry if that is a committed command that counts, and otherwise
 * NULL. Returns a lane whose head may run now, or -1. */
int32_t rs_mencius_pick(struct rs_mencius *mencius, const struct rs_entry *const *heads);

/* The lane whose head has the first slot, or -1. */
int32_t rs_mencius_first(const struct rs_group *group, const struct rs_entry *const *heads);

/* A forced recovery may lose the reservations that skips rest on. */
void rs_mencius_forget_skips(struct rs_mencius *mencius);

void rs_mencius_installed(struct rs_mencius *mencius, uint64_t horizon);

/* ---- tenure.c ---- */

/* Opens, reserves or fills the lanes that this replica leads, and hands back those of others. */
void rs_mencius_lead(struct rs_mencius *mencius, uint64_t retired);

/* The rounds for the values of a lane that this replica leads, or NULL if it may not propose. */
struct rs_rounds *rs_mencius_rounds(struct rs_mencius *mencius, const struct rs_lane *lane);

/* Skips what others have passed. Returns whether that may let more commands run here. */
bool rs_mencius_skip(struct rs_mencius *mencius);
void rs_mencius_send(struct rs_mencius *mencius);
void rs_mencius_peer_up(struct rs_mencius *mencius, uint32_t peer);

/* Owners with commands of their own that wait on the other lanes. */
uint64_t rs_mencius_busy_owners(const struct rs_mencius *mencius);

#endif
