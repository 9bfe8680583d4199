/* A voter's side of a router's lease. Once it sees the session end, it counts toward a commit only
 * as far as every follower that the router could read from has the log too, and so has seen the
 * end. That lasts until one such commit, or the router's word that it has closed. Only if neither
 * comes does it wait for the lease to run out. */
#include "flair/flair.h"

void rs_fence_grant(struct rs_flair *flair, uint32_t client, const struct rs_router_lease *ask)
{
    const struct rs_lane *lane = &flair->group->lanes[0];
    const struct rs_context *context = lane->context;
    struct rs_fence *fence = &flair->fence;
    struct rs_reign now = rs_flair_reign(flair);
    if (ask->reign.cluster == now.cluster && now.term > ask->reign.term) {
        rs_flair_say_ended(flair, client, &ask->reign);
    }
    /* One in doubt may have acked the session's end, and lost it. */
    if (!rs_reign_is(&ask->reign, &now) || lane->doubt ||
        !rs_has(rs_lane_voters(lane), context->id)) {
        return;
    }
    uint64_t readers = rs_reign_is(&fence->reign, &now) ? fence->readers : 0;
    *fence = (struct rs_fence){.reign = now,
                               .client = client,
                               .readers = readers | (ask->readers & lane->membership.voters)};
    struct rs_router_lease *grant = rs_flair_reserve(flair, client, sizeof *grant);
    if (grant != NULL) {
        *grant = *ask;
        grant->header = (struct rs_header){.type = RS_ROUTER_GRANT};
        grant->lease_ns = context->settings.lease_ns;
    }
}

static bool has_applied_end(const struct rs_lane *lane, const struct rs_reign *reign)
{
    return lane->lineage.landmarks[0].index > reign->index ||
           lane->applied.membership.version > reign->version;
}

void rs_fence_bind(struct rs_flair *flair)
{
    struct rs_lane *lane = &flair->group->lanes[0];
    struct rs_context *context = lane->context;
    struct rs_fence *fence = &flair->fence;
    lane->holders = 0;
    if (fence->reign.index == 0) {
        return;
    }
    /* The wait starts here, not at the last grant: the followers get time to make it needless. */
    if (fence->until_ns == 0 && rs_flair_has_ended(flair, &fence->reign)) {
        fence->until_ns =
            context->now_ns + context->settings.lease_ns + context->settings.lease_margin_ns;
        rs_flair_say_ended(flair, fence->client, &fence->reign);
    }
    if (fence->until_ns == 0) {
        return;
    }
    bool is_fenced = has_applied_end(lane, &fence->reign);
    if (is_fenced || rs_is_due(context, fence->until_ns)) {
        context->tallies[is_fenced ? RS_TALLY_ROUTER_FENCED : RS_TALLY_ROUTER_OUTWAITED]++;
        *fence = (struct rs_fence){.client = RS_NO_ROUTER};
    }
    lane->holders = fence->readers;
}
