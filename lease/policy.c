/* The read policies. The leader lease is a quorum lease that only the leader holds. */
#include "lease/policy.h"

#include "lease/leases.h"

const struct rs_read_policy rs_policy_index = {.through_log = false};
const struct rs_read_policy rs_policy_log = {.through_log = true};

static void init_for_quorum(void *state, struct rs_group *group)
{
    struct rs_leases *leases = state;
    leases->holder.group = group;
    leases->grantor.group = group;
}

static void init_for_leader(void *state, struct rs_group *group)
{
    struct rs_leases *leases = state;
    init_for_quorum(state, group);
    leases->holder.leader_only = true;
    leases->grantor.leader_only = true;
}

static bool is_current(const void *state, uint64_t now_ns)
{
    return rs_holder_holds(&((const struct rs_leases *)state)->holder, now_ns);
}

static bool favours(const void *state, uint32_t id)
{
    const struct rs_leases *leases = state;
    const struct rs_context *context = leases->holder.group->context;
    return id == context->id ? context->now_ns < leases->holder.held_until_ns
                             : rs_has(leases->grantor.unbroken, id);
}

static void bind(void *state)
{
    rs_grantor_step(&((struct rs_leases *)state)->grantor);
}

static void step(void *state)
{
    struct rs_leases *leases = state;
    struct rs_group *group = leases->holder.group;
    rs_holder_step(&leases->holder);
    for (uint32_t i = 0; i < group->count; i++) {
        rs_lag_watch_step(&leases->watches[i], &group->lanes[i], &leases->grantor);
    }
}

static void review(void *state)
{
    rs_holder_recount(&((struct rs_leases *)state)->holder);
}

static void reset(void *state)
{
    rs_holder_reset(&((struct rs_leases *)state)->holder);
}

static const char *receive(void *state, uint32_t peer, const struct rs_header *message)
{
    struct rs_leases *leases = state;
    const void *body = message;
    if (message->type == RS_MSG_LEASE_GRANT) {
        return rs_holder_receive(&leases->holder, peer, body);
    }
    if (message->type == RS_MSG_LEASE_REQUEST) {
        rs_grantor_receive(&leases->grantor, peer, body);
    } else {
        rs_grantor_note_lagging(&leases->grantor, body);
    }
    return NULL;
}

static void peer_up(void *state, uint32_t peer, bool new_incarnation)
{
    struct rs_leases *leases = state;
    rs_grantor_peer_up(&leases->grantor, peer, new_incarnation);
    if (new_incarnation) {
        rs_holder_forget(&leases->holder, peer);
    }
}

#define LEASES                                                                                     \
    .timed = true, .watches_lag = true, .state_bytes = sizeof(struct rs_leases),                   \
    .is_current = is_current, .favours = favours, .bind = bind, .step = step, .review = review,    \
    .reset = reset, .receive = receive, .peer_up = peer_up

const struct rs_read_policy rs_policy_quorum_lease = {LEASES, .init = init_for_quorum};
const struct rs_read_policy rs_policy_leader_lease = {LEASES, .init = init_for_leader,
                                                      .needs_one_leader = true};
