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

#include "core/ordering.h"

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
    uint64_t closed[RS_MAX_LANES];  /* no value up to this round follows the applied entries */
    uint64_t gapless[RS_MAX_LANES]; /* no slot before these entries is left to run, in any lane */
    struct rs_tenure tenures[RS_MAX_LANES];
};

extern const struct rs_ordering rs_ordering_mencius;

/* The operations of that row, as core/ordering.h describes them. `state` is a struct rs_mencius. */

/* ---- merge.c ---- */

/* Returns false if it knows a later skip, which stays. */
bool rs_mencius_receive(void *state, const struct rs_header *message);

/* Whether a value's round was closed before it. */
bool rs_mencius_is_revoked(const struct rs_lane *lane, const struct rs_entry *entry);

/* Moves a lane's floor past its next entry. */
bool rs_mencius_consume(void *state, struct rs_lane *lane, const struct rs_entry *entry);
int32_t rs_mencius_pick(void *state, const struct rs_entry *const *heads, bool vouched);

/* A forced recovery may lose the reservations that skips rest on. */
void rs_mencius_forget_skips(void *state);

/* Commands that ran early stay in the log until the slots before them have run too. Otherwise two
 * states could each hold what the other lacks, with no log left that joins them. */
uint64_t rs_mencius_retain(void *state, const struct rs_lane *lane);

void rs_mencius_cut(const void *state, struct rs_cut *cut);
void rs_mencius_install(void *state, const struct rs_cut *cut);

/* ---- tenure.c ---- */

/* Opens, reserves or fills the lanes that this replica leads, and hands back those of others. */
void rs_mencius_lead(void *state, uint64_t retired);

/* Gives each value the next round, while there is one reserved. */
void rs_mencius_admit(void *state, struct rs_intake *intake, struct rs_lane *lane,
                      struct rs_proposals *own);

/* Skips what others have passed. */
bool rs_mencius_skip(void *state);
void rs_mencius_send(void *state);
void rs_mencius_peer_up(void *state, uint32_t peer);
uint64_t rs_mencius_busy_owners(const void *state);

#endif
