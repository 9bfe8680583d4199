/* Which neighbour leads to a replica that has no link to this one. Each replica tells its
 * neighbours whom it reaches over how many links. */
#ifndef RS_CORE_ROUTES_H
#define RS_CORE_ROUTES_H

#include "core/context.h"

struct rs_routes {
    uint64_t told; /* neighbours that have `own` */
    uint64_t repeat_ns;
    struct rs_reach own;
    struct rs_reach of[RS_IDS];
};

/* Once a heartbeat. No way through `replicas` replicas has as many links, so none is looked for. */
void rs_routes_tick(struct rs_routes *routes, struct rs_context *context, uint64_t neighbours,
                    uint32_t replicas);
void rs_routes_forget(struct rs_routes *routes, uint32_t neighbour);

/* The replicas that some neighbour reaches. */
uint64_t rs_routes_known(const struct rs_routes *routes);

/* The one among `neighbours` that is nearest to `target`, or 0. */
uint32_t rs_routes_next(const struct rs_routes *routes, uint64_t neighbours, uint32_t target);

#endif
