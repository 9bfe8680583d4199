/* ParallelRaft's two orderings. They differ in whether commands run out of order. */
#include <string.h>

#include "parallel/parallel.h"

struct rs_lane *rs_parallel_lane(struct rs_parallel *parallel)
{
    struct rs_lane *lane = &parallel->group->lanes[0];
    if (parallel->term != lane->term) {
        size_t kept = offsetof(struct rs_parallel, term);
        memset((uint8_t *)parallel + kept, 0, sizeof *parallel - kept);
        parallel->term = lane->term;
        parallel->behind =
            (struct rs_key_table){.slots = parallel->slots, .mask = RS_LOOK_BEHIND_SLOTS - 1};
    }
    return lane;
}

static void init_se(void *state, struct rs_group *group)
{
    ((struct rs_parallel *)state)->group = group;
}

static void init_ce(void *state, struct rs_group *group)
{
    init_se(state, group);
    ((struct rs_parallel *)state)->reorders = true;
}

#define BOTH_VARIANTS                                                                              \
    .state_bytes = sizeof(struct rs_parallel), .admit = rs_parallel_admit,                         \
    .is_void = rs_parallel_has_run, .consume = rs_parallel_consume,                                \
    .run_ahead = rs_parallel_run_ahead, .install = rs_parallel_install,                            \
    .forget = rs_parallel_recover, .tick = rs_parallel_tick, .send = rs_parallel_send,             \
    .receive = rs_parallel_receive, .peer_up = rs_parallel_peer_up

const struct rs_ordering rs_ordering_parallel_se = {BOTH_VARIANTS, .init = init_se};
const struct rs_ordering rs_ordering_parallel_ce = {
    BOTH_VARIANTS, .init = init_ce, .reorders = true, .logs_once = true, .has_lobby = true};
