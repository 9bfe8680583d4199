/* Read-index: learns from each lane's leader a commit index that was current after a read arrived.
 * One round is in flight at a time, and serves all the reads that came before it began. */
#ifndef RS_LEASE_READ_INDEX_H
#define RS_LEASE_READ_INDEX_H

#include "core/group.h"

/* A leader's record of one replica's question. */
struct rs_question {
    uint64_t round;
    uint64_t index;
    uint64_t probe; /* 0 until the commit index has been noted */
};

struct rs_questions {
    uint64_t term;
    uint64_t askers;
    struct rs_question of[RS_IDS];
};

struct rs_read_index {
    struct rs_group *group;
    uint64_t wanted; /* rounds: the last one needed, begun and answered */
    uint64_t begun;
    uint64_t answered;
    uint64_t indexes[RS_MAX_LANES]; /* from the last round answered */

    uint64_t open;    /* lanes that have yet to answer */
    uint64_t unasked; /* ... and those among them that have to be asked */
    uint64_t retry_ns;
    uint64_t partial[RS_MAX_LANES];

    struct rs_questions questions[RS_MAX_LANES];
};

/* The round that a read arriving now has to wait for. */
static inline uint64_t rs_read_index_want(struct rs_read_index *read_index)
{
    read_index->wanted = read_index->begun + 1;
    return read_index->wanted;
}

void rs_read_index_receive(struct rs_read_index *read_index, uint32_t peer,
                           const struct rs_read_message *message);
void rs_read_index_peer_up(struct rs_read_index *read_index, uint32_t peer);

/* A leader may have changed: what is unanswered is asked again. */
static inline void rs_read_index_retry(struct rs_read_index *read_index)
{
    read_index->unasked = read_index->open;
}

/* Asks and answers. `leased` says that this replica, if it leads, needs no round of heartbeats. */
void rs_read_index_step(struct rs_read_index *read_index, bool leased);

#endif
