/* The life of a client: creating it, taking requests and messages, and the order of a step. */
#include <stdlib.h>

#include "client/client_state.h"

struct rs_client *rs_client_create(const struct rs_client_options *options,
                                   const struct rs_host *host)
{
    struct rs_client *client = calloc(1, sizeof *client);
    if (client == NULL) {
        return NULL;
    }
    client->context =
        (struct rs_context){.settings = options->settings, .host = *host, .random = options->seed};
    client->router = options->router ? calloc(1, sizeof *client->router) : NULL;
    if (client->router != NULL) {
        client->router->context = &client->context;
    }
    rs_directory_init(client, options);
    rs_answers_drop_session(client);
    if ((options->router && client->router == NULL) ||
        !rs_outbox_init(&client->commands, client, true) ||
        !rs_outbox_init(&client->reads, client, false)) {
        rs_client_destroy(client);
        return NULL;
    }
    return client;
}

void rs_client_destroy(struct rs_client *client)
{
    rs_outbox_free(&client->commands);
    rs_outbox_free(&client->reads);
    free(client->router);
    free(client);
}

void rs_client_stop(struct rs_client *client, ringstar_code code, const char *message)
{
    client->stopped = true;
    if (client->router != NULL) {
        rs_router_stop(client->router, client->directory.linked);
    }
    rs_outbox_tick(&client->commands);
    rs_outbox_expire(&client->commands, RS_NEVER, code, message);
    rs_outbox_tick(&client->reads);
    rs_outbox_expire(&client->reads, RS_NEVER, code, message);
}

ringstar_code rs_client_propose(struct rs_client *client, const void *data, size_t size,
                                uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    return rs_outbox_add(&client->commands, data, size, timeout_ns, ticket);
}

ringstar_code rs_client_read(struct rs_client *client, const void *data, size_t size,
                             uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    return rs_outbox_add(&client->reads, data, size, timeout_ns, ticket);
}

bool rs_client_has_requests(const struct rs_client *client)
{
    return !rs_log_is_empty(&client->commands.queue) || !rs_log_is_empty(&client->reads.queue);
}

const char *rs_client_receive(struct rs_client *client, uint32_t peer, const void *data,
                              size_t size)
{
    const char *problem = rs_client_response_check(data, size);
    if (problem != NULL || client->stopped) {
        return problem;
    }
    rs_client_peer_active(client, peer);
    if (((const struct rs_header *)data)->type == RS_CLIENT_NEWS) {
        rs_directory_receive(client, peer, data, size);
    } else if (((const struct rs_header *)data)->type == RS_CLIENT_ANSWER) {
        rs_answers_receive(client, peer, data);
    } else if (client->router != NULL) {
        rs_router_receive(client->router, peer, data);
    }
    return NULL;
}

static void expire(struct rs_client *client, struct rs_outbox *outbox)
{
    if (!rs_outbox_tick(outbox)) {
        return;
    }
    rs_directory_explain(&client->directory, client->cause, sizeof client->cause);
    const char *cause = client->cause[0] != 0 ? client->cause : outbox->obstacle;
    rs_outbox_expire(outbox, client->context.now_ns, RINGSTAR_UNAVAILABLE,
                     cause[0] != 0 ? cause : "the deadline has passed");
    rs_wake_at(&client->context, outbox->expiry_ns);
}

uint64_t rs_client_step(struct rs_client *client, uint64_t now_ns)
{
    struct rs_context *context = &client->context;
    assert(now_ns >= context->now_ns && !client->stopped);
    context->now_ns = now_ns;
    context->wake_ns = RS_NEVER;
    rs_directory_step(client);
    expire(client, &client->commands);
    expire(client, &client->reads);
    if (client->router != NULL) {
        uint64_t lapsed = rs_router_step(client->router, client->session, client->directory.linked);
        if (lapsed != 0) {
            rs_outbox_recall_from(&client->reads, 0, lapsed & ~rs_bit(client->directory.home));
        }
    }
    rs_outbox_send(&client->commands);
    rs_outbox_send(&client->reads);
    bool unfinished = client->commands.timed != client->commands.queue.last ||
                      client->reads.timed != client->reads.queue.last;
    return unfinished ? now_ns : context->wake_ns;
}
