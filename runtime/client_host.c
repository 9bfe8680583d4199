/* Joins a client to its links, and adds to its failures what only the links know. */
#include "runtime/node.h"

#include <stdio.h>
#include <string.h>

/* ---- Causes ---- */

/* A refusal is worth telling at any time, and a mere failure only if no replica is in reach. */
static void add_link_cause(ringstar_node *node, char *text, size_t size)
{
    char found[RS_ERROR_SIZE] = "";
    uint32_t culprit = 0;
    bool refused = false;
    uint64_t peers = node->net ? node->dialled & ~node->reached : 0;
    for (; peers && !refused; peers &= peers - 1) {
        char cause[RS_ERROR_SIZE];
        uint32_t peer = (uint32_t)__builtin_ctzll(peers);
        if (rs_net_why_down(node->net, peer, cause, sizeof cause, &refused) &&
            (refused || (culprit == 0 && node->reached == 0))) {
            memcpy(found, cause, sizeof found);
            culprit = peer;
        }
    }
    size_t used = strlen(text);
    if (culprit != 0) {
        snprintf(text + used, size - used, " (replica %u: %.400s)", culprit, found);
    }
}

static void finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    char text[RS_ERROR_SIZE];
    snprintf(text, sizeof text, "%s", message ? message : "");
    if (code == RINGSTAR_UNAVAILABLE || code == RINGSTAR_UNKNOWN) {
        add_link_cause(arg, text, sizeof text);
    }
    rs_node_finish(arg, ticket, code, text);
}

void rs_node_client_status(ringstar_node *node, ringstar_status *status)
{
    rs_client_status(node->client, status);
    if (status->problem[0] != '\0') {
        add_link_cause(node, status->problem, sizeof status->problem);
    }
}

/* ---- From the client ---- */

static void answer(void *arg, const struct rs_ticket *ticket, const void *data, size_t size)
{
    rs_node_end_request(arg, ticket, &(ringstar_result){RINGSTAR_OK, "", data, size});
}

static void dial(void *arg, uint32_t peer, const char *address, bool founding)
{
    (void)founding;
    ringstar_node *node = arg;
    uint64_t bit = UINT64_C(1) << peer;
    node->dialled = address ? node->dialled | bit : node->dialled & ~bit;
    rs_net_dial(node->net, peer, address);
}

ringstar_code rs_node_create_client(ringstar_node *node)
{
    const struct rs_replica_options *setup = &node->setup.replica;
    struct rs_client_options options = {.settings = setup->settings,
                                        .peer_count = setup->founder_count,
                                        .router = node->setup.config.router};
    memcpy(options.peers, setup->founders, sizeof options.peers);
    RS_TRY(rs_draw_random(&options.seed));
    struct rs_host host = rs_host_of(node);
    host.dial = dial;
    host.answer = answer;
    host.finish = finish;
    node->client = rs_client_create(&options, &host);
    if (!node->client) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory for the queues; lower queue_bytes");
    }
    return RINGSTAR_OK;
}

/* ---- From the links ---- */

static void peer_up(void *arg, uint32_t peer, uint64_t incarnation)
{
    ringstar_node *node = arg;
    struct rs_greeting greeting = rs_greeting_of(node, peer, incarnation);
    node->step_due = true;
    node->reached |= UINT64_C(1) << peer;
    rs_client_peer_up(node->client, peer, &greeting);
}

static void peer_down(void *arg, uint32_t peer)
{
    ringstar_node *node = arg;
    node->step_due = true;
    node->reached &= ~(UINT64_C(1) << peer);
    rs_client_peer_down(node->client, peer);
}

static const char *receive(void *arg, uint32_t peer, const void *data, size_t size)
{
    ringstar_node *node = arg;
    node->step_due = true;
    return rs_client_receive(node->client, peer, data, size);
}

static void receive_part(void *arg, uint32_t peer)
{
    ringstar_node *node = arg;
    node->step_due = true;
    rs_client_peer_active(node->client, peer);
}

struct rs_net_handlers rs_client_handlers_of(ringstar_node *node)
{
    return (struct rs_net_handlers){
        .arg = node, .up = peer_up, .down = peer_down, .message = receive, .partial = receive_part};
}
