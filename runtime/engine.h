/* The pure state machine that a node drives: a replica, or a client. */
#ifndef RS_RUNTIME_ENGINE_H
#define RS_RUNTIME_ENGINE_H

#include "runtime/node.h"

static inline uint64_t rs_engine_step(ringstar_node *node)
{
    return node->client ? rs_client_step(node->client, node->now_ns)
                        : rs_replica_step(node->replica, node->now_ns);
}

static inline ringstar_code rs_engine_propose(ringstar_node *node, const void *data, size_t size,
                                              uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    return node->client ? rs_client_propose(node->client, data, size, timeout_ns, ticket)
                        : rs_replica_propose(node->replica, data, size, timeout_ns, ticket);
}

static inline ringstar_code rs_engine_read(ringstar_node *node, const void *data, size_t size,
                                           uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    return node->client ? rs_client_read(node->client, data, size, timeout_ns, ticket)
                        : rs_replica_read(node->replica, data, size, timeout_ns, ticket);
}

static inline bool rs_engine_has_requests(const ringstar_node *node)
{
    return node->client ? rs_client_has_requests(node->client)
                        : rs_replica_has_requests(node->replica);
}

static inline bool rs_engine_is_busy(const ringstar_node *node)
{
    return node->client ? rs_client_has_requests(node->client) : rs_replica_is_busy(node->replica);
}

static inline bool rs_engine_may_nap(const ringstar_node *node)
{
    return !node->client && rs_replica_may_nap(node->replica);
}

#endif
