/* Joins a replica to its clients' links. */
#include "rdma/client_links.h"
#include "runtime/node.h"

/* A replica that answers clients stays ready for their next requests. */
static void *reserve(void *arg, uint32_t client, size_t size)
{
    ringstar_node *node = arg;
    node->alert_ns = node->now_ns;
    return node->net ? rs_clients_reserve(rs_net_clients(node->net), client, size) : NULL;
}

static size_t backlog(void *arg, uint32_t client)
{
    ringstar_node *node = arg;
    size_t bytes = node->net ? rs_clients_backlog(rs_net_clients(node->net), client) : 0;
    node->backlogged |= bytes > 0;
    return bytes;
}

static void hang_up(void *arg, uint32_t client, const char *cause)
{
    ringstar_node *node = arg;
    if (node->net) {
        rs_clients_hang_up(rs_net_clients(node->net), client, cause);
    }
}

void rs_service_fill(struct rs_host *host)
{
    host->client_reserve = reserve;
    host->client_backlog = backlog;
    host->client_hang_up = hang_up;
}

static void client_up(void *arg, uint32_t client, uint64_t incarnation)
{
    (void)incarnation;
    ringstar_node *node = arg;
    node->step_due = true;
    rs_replica_client_up(node->replica, client);
}

static void client_down(void *arg, uint32_t client)
{
    ringstar_node *node = arg;
    node->step_due = true;
    rs_replica_client_down(node->replica, client);
}

static const char *receive(void *arg, uint32_t client, const void *data, size_t size)
{
    ringstar_node *node = arg;
    node->step_due = true;
    node->pass_messages++;
    return rs_replica_client_receive(node->replica, client, data, size);
}

struct rs_net_handlers rs_service_handlers(ringstar_node *node)
{
    return (struct rs_net_handlers){
        .arg = node, .up = client_up, .down = client_down, .message = receive};
}
