/* A leader's watch for members that fall behind. */
#include "lease/lag.h"

#include "core/leader.h"

static void announce(struct rs_lane *lane, struct rs_grantor *grantor, uint64_t index)
{
    struct rs_lagging lagging = {.header = {.type = RS_MSG_LAGGING, .lane = lane->number},
                                 .term = lane->term};
    for (uint64_t rest = lane->membership.all; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        lagging.members |= rs_leader_match(lane, id) < index ? rs_bit(id) : 0;
    }
    rs_grantor_note_lagging(grantor, &lagging);
    for (uint64_t rest = rs_lane_audience(lane); rest != 0;) {
        struct rs_lagging *message =
            rs_send(lane->context, rs_pop(&rest), lagging.header, sizeof lagging);
        if (message != NULL) {
            *message = lagging;
        }
    }
}

/* An entry is noted within half of lease_lag and missed half of it later. */
void rs_lag_watch_step(struct rs_lag_watch *watch, struct rs_lane *lane, struct rs_grantor *grantor)
{
    struct rs_context *context = lane->context;
    if (lane->role != RS_LEADER ||
        !rs_every(context, &watch->check_ns, context->settings.lease_lag_ns / 2)) {
        return;
    }
    if (watch->term == lane->term) {
        announce(lane, grantor, watch->index);
    }
    watch->term = lane->term;
    watch->index = lane->log.last;
}
