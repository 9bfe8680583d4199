/* Brings the lead back to the preferred replica. That one says so itself, in its beacons, and a
 * leader that is preferred stays: settings that disagree cannot toss the lead to and fro. */
#include "core/leader.h"
#include "replica/state.h"

/* In failure timeouts: how long it must have been connected, and the pause after a failed try. */
#define SETTLE_TIMEOUTS 2
#define RETRY_TIMEOUTS 20

bool rs_preference_claims(const struct rs_replica *replica)
{
    return replica->context.settings.preferred && !replica->preference.yields;
}

void rs_preference_yield(struct rs_replica *replica, bool yields)
{
    if (replica->context.settings.preferred && replica->preference.yields != yields) {
        replica->preference.yields = yields;
        replica->preference.yielded_term = replica->group.lanes[0].term;
        replica->peers.told = 0;
        replica->context.changed = true;
    }
}

void rs_preference_review(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    struct rs_preference *preference = &replica->preference;
    struct rs_lane *lane = &replica->group.lanes[0];
    uint64_t claimants = rs_beacons_flagged(replica, RS_BEACON_PREFERRED) & ~replica->peers.retired;
    if (lane->role == RS_LEADER && lane->term > preference->yielded_term) {
        rs_preference_yield(replica, false);
    }
    if (claimants == 0 || !rs_leader_may_reconfigure(lane) || rs_preference_claims(replica)) {
        preference->hand_over_ns =
            claimants != 0 && lane->role == RS_LEADER ? preference->hand_over_ns : 0;
        return;
    }
    uint64_t timeout_ns = context->settings.failure_timeout_ns;
    if (preference->hand_over_ns == 0) {
        preference->hand_over_ns = context->now_ns + SETTLE_TIMEOUTS * timeout_ns;
    }
    uint32_t successor = rs_leader_best_successor(lane, claimants);
    if (successor != 0 && context->now_ns >= preference->hand_over_ns) {
        preference->hand_over_ns = context->now_ns + RETRY_TIMEOUTS * timeout_ns;
        rs_say(context, RINGSTAR_LOG_INFO, "handing over to replica %u, the preferred leader",
               successor);
        rs_leader_transfer(lane, successor);
    }
}
