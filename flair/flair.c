/* FLAIR's row among the read policies, and what its two halves share. */
#include "flair/flair.h"

struct rs_reign rs_flair_reign(const struct rs_flair *flair)
{
    const struct rs_lane *lane = &flair->group->lanes[0];
    return (struct rs_reign){.cluster = flair->group->context->founding->cluster,
                             .term = lane->term,
                             .index = rs_lane_landmark(lane),
                             .version = lane->membership.version};
}

bool rs_flair_has_ended(const struct rs_flair *flair, const struct rs_reign *reign)
{
    struct rs_reign now = rs_flair_reign(flair);
    return now.cluster != reign->cluster || now.term > reign->term || now.index > reign->index ||
           now.version > reign->version;
}

void *rs_flair_reserve(const struct rs_flair *flair, uint32_t client, size_t size)
{
    const struct rs_context *context = flair->group->context;
    const struct rs_host *host = &context->host;
    if (client == RS_NO_ROUTER ||
        host->client_backlog(host->arg, client) > context->settings.window_bytes) {
        return NULL;
    }
    return host->client_reserve(host->arg, client, size);
}

void rs_flair_say_ended(const struct rs_flair *flair, uint32_t client, const struct rs_reign *reign)
{
    struct rs_router_word *word = rs_flair_reserve(flair, client, sizeof *word);
    if (word != NULL) {
        *word = (struct rs_router_word){{.type = RS_ROUTER_ENDED}, *reign};
    }
}

static void init(void *state, struct rs_group *group)
{
    *(struct rs_flair *)state = (struct rs_flair){
        .group = group,
        .fence.client = RS_NO_ROUTER,
        .herald = {.client = RS_NO_ROUTER, .bidder = RS_NO_ROUTER, .shunned = RS_NO_ROUTER}};
}

static void bind(void *state)
{
    rs_herald_bind(state);
    rs_fence_bind(state);
}

static void send(void *state)
{
    rs_herald_send(state);
}

/* A follower that has not seen the session end, at some time after the read was made, shows that no
 * write had passed the router by then. */
static bool vouches(const void *state, uint32_t client, uint64_t reign)
{
    const struct rs_flair *flair = state;
    const struct rs_fence *fence = &flair->fence;
    return fence->client == client && fence->reign.index == reign && fence->until_ns == 0 &&
           !rs_flair_has_ended(flair, &fence->reign);
}

static void client_receive(void *state, uint32_t client, const struct rs_header *message)
{
    struct rs_flair *flair = state;
    const void *body = message;
    if (message->type == RS_ROUTER_ASK) {
        rs_fence_grant(flair, client, body);
    } else if (message->type == RS_ROUTER_RECEIPT) {
        rs_herald_take_receipt(flair, client, body);
    } else {
        const struct rs_router_word *bid = body;
        if (rs_reign_is(&bid->reign, &flair->fence.reign)) {
            flair->fence = (struct rs_fence){.client = RS_NO_ROUTER};
        }
        rs_herald_take_bid(flair, client, bid);
    }
}

/* A router that has lost one link may have others, so the fence stays. */
static void client_down(void *state, uint32_t client)
{
    struct rs_flair *flair = state;
    if (flair->fence.client == client) {
        flair->fence.client = RS_NO_ROUTER;
    }
    rs_herald_client_down(flair, client);
}

const struct rs_read_policy rs_policy_flair = {.needs_one_leader = true,
                                               .timed = true,
                                               .state_bytes = sizeof(struct rs_flair),
                                               .init = init,
                                               .bind = bind,
                                               .send = send,
                                               .vouches = vouches,
                                               .client_receive = client_receive,
                                               .client_down = client_down};
