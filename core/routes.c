/* Distance vectors. A stale one costs a failed try, and ages out by one link each heartbeat. */
#include "core/routes.h"

#include <string.h>

#define REPEAT_TIMEOUTS 4

void rs_routes_tick(struct rs_routes *routes, struct rs_context *context, uint64_t neighbours,
                    uint32_t replicas)
{
    struct rs_reach reach = {.header = {.type = RS_MSG_REACH}, .over = {neighbours}};
    uint64_t nearer = neighbours | rs_bit(context->id);
    for (uint32_t links = 1; links < rs_min(RS_MAX_CARRIERS + 1, rs_max(replicas, 3) - 1);
         links++) {
        for (uint64_t rest = neighbours; rest != 0;) {
            reach.over[links] |= routes->of[rs_pop(&rest)].over[links - 1] & ~nearer;
        }
        nearer |= reach.over[links];
    }
    if (memcmp(&reach, &routes->own, sizeof reach) != 0 || context->now_ns >= routes->repeat_ns) {
        routes->own = reach;
        routes->told = 0;
        routes->repeat_ns =
            context->now_ns + REPEAT_TIMEOUTS * context->settings.failure_timeout_ns;
    }
    for (uint64_t rest = neighbours & ~routes->told; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        struct rs_reach *message = rs_send(context, peer, reach.header, sizeof reach);
        if (message != NULL) {
            *message = reach;
            routes->told |= rs_bit(peer);
        }
    }
}

void rs_routes_forget(struct rs_routes *routes, uint32_t neighbour)
{
    routes->of[neighbour] = (struct rs_reach){0};
    routes->told &= ~rs_bit(neighbour);
}

uint64_t rs_routes_known(const struct rs_routes *routes)
{
    uint64_t known = 0;
    for (uint32_t links = 1; links <= RS_MAX_CARRIERS; links++) {
        known |= routes->own.over[links];
    }
    return known & ~rs_bit(0);
}

uint32_t rs_routes_next(const struct rs_routes *routes, uint64_t neighbours, uint32_t target)
{
    if (rs_has(neighbours, target)) {
        return target;
    }
    for (uint32_t links = 0; links < RS_MAX_CARRIERS; links++) {
        for (uint64_t rest = neighbours; rest != 0;) {
            uint32_t peer = rs_pop(&rest);
            if (rs_has(routes->of[peer].over[links], target)) {
                return peer;
            }
        }
    }
    return 0;
}
