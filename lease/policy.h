/* A read policy: when a read may run, and whom a commit waits for.
 *
 * A read that its policy does not let run at once asks the leaders for an index. A row leaves out
 * the operations that it has no use for. */
#ifndef RS_LEASE_POLICY_H
#define RS_LEASE_POLICY_H

#include "core/ordering.h"

struct rs_read_policy {
    bool through_log;      /* every read is an entry */
    bool needs_one_leader; /* and so goes with no ordering that has owners */
    bool timed;            /* it rests on the lease settings */
    bool watches_lag;      /* as a leader it names the lease holders that lag */

    /* Every `state` below is this many zeroed bytes, which `init` has seen. */
    size_t state_bytes;
    void (*init)(void *state, struct rs_group *group);

    /* When a read may run: whether all that was committed by `now_ns` is in this replica's log. */
    bool (*is_current)(const void *state, uint64_t now_ns);
    /* For the status: whether `id` may read locally, as far as this replica knows. */
    bool (*favours)(const void *state, uint32_t id);

    /* Whom a commit waits for: sets each lane's `holders`, before the lanes tick. */
    void (*bind)(void *state);
    /* Step: after commands have run, and before reads do. */
    void (*step)(void *state);
    /* Send: after values have been appended, and before the lanes send them. */
    void (*send)(void *state);
    /* A leader, link or membership may have changed. */
    void (*review)(void *state);
    /* What others promised it is void: it belongs to another cluster now. */
    void (*reset)(void *state);

    /* Receive: the messages that core/wire.c addresses to a policy. NULL, or what is wrong. */
    const char *(*receive)(void *state, uint32_t peer, const struct rs_header *message);
    void (*peer_up)(void *state, uint32_t peer, bool new_incarnation);

    /* Routers: their messages, and whether a read needs no more than the index that it names. */
    void (*client_receive)(void *state, uint32_t client, const struct rs_header *message);
    void (*client_down)(void *state, uint32_t client);
    bool (*vouches)(const void *state, uint32_t client, uint64_t reign);
};

extern const struct rs_read_policy rs_policy_index;
extern const struct rs_read_policy rs_policy_log;
extern const struct rs_read_policy rs_policy_quorum_lease;
extern const struct rs_read_policy rs_policy_leader_lease;

/* A read policy at work in one replica. */
struct rs_policy {
    const struct rs_read_policy *row;
    void *state;
};

static inline bool rs_policy_is_current(const struct rs_policy *policy, uint64_t now_ns)
{
    return policy->row->is_current != NULL && policy->row->is_current(policy->state, now_ns);
}

static inline bool rs_policy_favours(const struct rs_policy *policy, uint32_t id)
{
    return policy->row->favours != NULL && policy->row->favours(policy->state, id);
}

#endif
