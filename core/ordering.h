/* An ordering: how values get into the lanes, and in which order committed ones run.
 *
 * A row leaves out what it does as one log in order of index does. The calls at the end supply
 * that, so that the plain case pays for no indirect call. */
#ifndef RS_CORE_ORDERING_H
#define RS_CORE_ORDERING_H

#include "core/group.h"
#include "core/intake.h"

struct rs_ordering {
    /* Each founder owns a lane, and only a lane's owner takes values. Otherwise there is one lane,
     * and whoever leads it does. */
    bool has_owners;
    /* Commands that commute may run in different orders on different replicas. */
    bool reorders;
    /* No request is in the log twice, so every value runs: a leader takes only what was sent to it
     * in its own term, and an origin sends again only what it has seen to be missing. */
    bool logs_once;
    /* An origin's proposals may pass a large one of its own that they do not conflict with. */
    bool has_lobby;

    /* Every `state` below is this many zeroed bytes, which `init` has seen. */
    size_t state_bytes;
    void (*init)(void *state, struct rs_group *group);

    /* Admit: moves waiting values into a lane that this replica leads. `own` may be NULL. */
    void (*admit)(void *state, struct rs_intake *intake, struct rs_lane *lane,
                  struct rs_proposals *own);

    /* Whether a lane's next entry is a value that counts for nothing. */
    bool (*is_void)(const struct rs_lane *lane, const struct rs_entry *entry);
    /* The lane is about to move past its next entry. Returns false if that is void. */
    bool (*consume)(void *state, struct rs_lane *lane, const struct rs_entry *entry);
    /* Pick: `heads` has each lane's next committed call, or NULL. Returns a lane whose head may run
     * now, or -1. `vouched` says that some replica has run them all already. */
    int32_t (*pick)(void *state, const struct rs_entry *const *heads, bool vouched);
    /* Run ahead: moves past a committed value of lane 0 whose turn has not come, and returns its
     * index, or 0. When its turn comes it is void. */
    uint64_t (*run_ahead)(void *state);
    /* Position: of the entry that a lane has just moved past. */
    uint64_t (*position)(const struct rs_group *group, uint32_t lane, const struct rs_entry *entry);

    /* Applied entries of a lane that must stay in its log: those after the index returned. */
    uint64_t (*retain)(void *state, const struct rs_lane *lane);
    /* Cut: adds its own state to a snapshot's cut, or takes it back. */
    void (*cut)(const void *state, struct rs_cut *cut);
    void (*install)(void *state, const struct rs_cut *cut);
    /* The cluster has been founded, or founded anew by a forced recovery. */
    void (*forget)(void *state);

    /* Step, in this order. The first follows the lanes' own ticks. */
    void (*tick)(void *state);
    /* `retired` are the replicas that want no lane. */
    void (*lead)(void *state, uint64_t retired);
    /* After commands ran or values were admitted. Returns whether more may run now. */
    bool (*advance)(void *state);
    /* Followers whose own commands wait for every lane. */
    uint64_t (*eager)(const void *state);
    void (*send)(void *state);

    /* Receive: the messages that core/wire.c addresses to an ordering, whichever that may be.
     * Returns NULL, or what is wrong. */
    const char *(*receive)(void *state, uint32_t peer, const struct rs_header *message,
                           size_t size);
    void (*peer_up)(void *state, uint32_t peer);
};

extern const struct rs_ordering rs_ordering_one_log;

/* An ordering at work in one replica. */
struct rs_order {
    const struct rs_ordering *row;
    void *state;
};

/* Calls an operation that returns nothing, if the row of `seam` has it. */
#define RS_IF_ANY(seam, operation, ...)                                                            \
    ((seam)->row->operation != NULL ? (seam)->row->operation(__VA_ARGS__) : (void)0)

static inline void rs_order_admit(const struct rs_order *order, struct rs_intake *intake,
                                  struct rs_lane *lane, struct rs_proposals *own)
{
    if (order->row->admit != NULL) {
        order->row->admit(order->state, intake, lane, own);
    } else {
        rs_intake_drain(intake, lane, own, NULL);
    }
}

static inline bool rs_order_is_void(const struct rs_order *order, const struct rs_lane *lane,
                                    const struct rs_entry *entry)
{
    return order->row->is_void != NULL && order->row->is_void(lane, entry);
}

static inline bool rs_order_consume(const struct rs_order *order, struct rs_lane *lane,
                                    const struct rs_entry *entry)
{
    return order->row->consume == NULL || order->row->consume(order->state, lane, entry);
}

static inline int32_t rs_order_pick(const struct rs_order *order,
                                    const struct rs_entry *const *heads, bool vouched)
{
    if (order->row->pick != NULL) {
        return order->row->pick(order->state, heads, vouched);
    }
    return heads[0] != NULL ? 0 : -1;
}

static inline uint64_t rs_order_position(const struct rs_order *order, const struct rs_group *group,
                                         const struct rs_lane *lane, const struct rs_entry *entry,
                                         uint64_t index)
{
    return order->row->position != NULL ? order->row->position(group, lane->number, entry) : index;
}

static inline bool rs_order_advance(const struct rs_order *order)
{
    return order->row->advance != NULL && order->row->advance(order->state);
}

static inline uint64_t rs_order_eager(const struct rs_order *order)
{
    return order->row->eager != NULL ? order->row->eager(order->state) : 0;
}

#endif
