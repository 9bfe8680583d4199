/* The origin's side of a proposal: it is kept, and sent to each new leader, until it has been
 * applied here or its deadline has passed. */
#ifndef RS_CORE_PROPOSALS_H
#define RS_CORE_PROPOSALS_H

#include "core/lane.h"

struct rs_proposal {
    struct rs_ticket ticket;
    uint64_t deadline_ns; /* a timeout, until the next step makes it a time */
    bool ended;
};

struct rs_proposals {
    struct rs_context *context;
    struct rs_log queue; /* an entry's index is its sequence number */
    struct rs_proposal *requests;
    uint64_t mask;
    uint64_t session; /* 0 while this replica may not propose */

    uint64_t timed;     /* the proposals through this one have a deadline */
    uint64_t expiry_ns; /* no deadline is earlier */
    uint64_t sent;      /* through this one, they have gone to the current leader */
    uint64_t exposed;   /* through this one, to any leader: those may apply */

    uint32_t lane; /* they go to this lane, whose leader and term were last these */
    uint32_t leader_id;
    uint64_t term;
    uint64_t resend_ns;
    uint64_t resend_base;
};

bool rs_proposals_init(struct rs_proposals *proposals, struct rs_context *context);
void rs_proposals_free(struct rs_proposals *proposals);

static inline struct rs_proposal *rs_proposal_at(const struct rs_proposals *proposals,
                                                 uint64_t sequence)
{
    return &proposals->requests[sequence & proposals->mask];
}

static inline void rs_proposals_drop_ended(struct rs_proposals *proposals)
{
    struct rs_log *queue = &proposals->queue;
    uint64_t base = queue->base;
    while (base < queue->last && rs_proposal_at(proposals, base + 1)->ended) {
        base++;
    }
    rs_log_forget(queue, base);
    proposals->sent = rs_max(proposals->sent, base);
}

/* False if the queue is full. */
bool rs_proposals_add(struct rs_proposals *proposals, enum rs_entry_kind kind, const void *data,
                      size_t size, uint64_t timeout_ns, const struct rs_ticket *ticket);

bool rs_proposals_has_room(const struct rs_proposals *proposals, const struct rs_entry *entry);

/* Moves a proposal that is timed and was never sent to the end of another queue, with its deadline.
 * False if that is full. */
bool rs_proposals_move(struct rs_proposals *from, uint64_t sequence, struct rs_proposals *to);

/* Starts the clocks of new proposals, and tells whether any may be past its deadline. */
bool rs_proposals_tick(struct rs_proposals *proposals);

/* Ends the proposals whose deadline is at or before `time_ns`. Those that cannot
 * apply get `code`. */
void rs_proposals_expire(struct rs_proposals *proposals, uint64_t time_ns, ringstar_code code,
                         const char *cause);

/* Ends the proposals through `sequence`, whose outcome can no longer be learned. */
void rs_proposals_abandon(struct rs_proposals *proposals, uint64_t sequence, const char *cause);

/* Duplicates are told apart lane by lane, so the lane changes only while none can be in play. */
static inline bool rs_proposals_may_change_lane(const struct rs_proposals *proposals)
{
    return proposals->exposed <= proposals->queue.base;
}

/* Starts over from the oldest proposal if the lane's leader is new. */
void rs_proposals_follow(struct rs_proposals *proposals, const struct rs_lane *lane);
void rs_proposals_resend(struct rs_proposals *proposals);

/* For a leader's own proposals: the next one to append, or NULL, and that it was appended. */
static inline const struct rs_entry *rs_proposals_peek(struct rs_proposals *proposals,
                                                       struct rs_entry *header)
{
    if (proposals->sent == proposals->timed || proposals->session == 0) {
        return NULL;
    }
    uint64_t sequence = proposals->sent + 1;
    const struct rs_entry *entry = rs_log_at(&proposals->queue, sequence);
    *header = *entry;
    header->session = proposals->session;
    header->flags = sequence == proposals->queue.base + 1 ? RS_ENTRY_FIRST : 0;
    if (rs_proposal_at(proposals, sequence)->ended) {
        header->kind = RS_ENTRY_WITHDRAWN;
        header->size = 0;
    }
    return entry;
}

static inline void rs_proposals_mark_sent(struct rs_proposals *proposals)
{
    proposals->sent++;
    proposals->exposed = rs_max(proposals->exposed, proposals->sent);
}

/* Sends what is waiting to the leader, in batches, with at most a window in flight. */
void rs_proposals_forward(struct rs_proposals *proposals);

/* A value is being applied. Returns whether a request here waits for it, and its ticket if so. */
static inline bool rs_proposals_claim(struct rs_proposals *proposals, const struct rs_entry *entry,
                                      struct rs_ticket *ticket)
{
    if (entry->origin != proposals->context->id || entry->session != proposals->session ||
        entry->sequence <= proposals->queue.base || entry->sequence > proposals->exposed ||
        entry->kind == RS_ENTRY_WITHDRAWN || rs_proposal_at(proposals, entry->sequence)->ended) {
        return false;
    }
    struct rs_proposal *request = rs_proposal_at(proposals, entry->sequence);
    *ticket = request->ticket;
    request->ended = true;
    rs_proposals_drop_ended(proposals);
    return true;
}

#endif
