/* What a client makes of each answer. Any replica's word on a command is good, however late. */
#include <stdio.h>

#include "client/client_state.h"

void rs_answers_drop_session(struct rs_client *client)
{
    client->session = 0;
    client->opener = 0;
    client->nonce = rs_random(&client->context) | 1;
}

static void note_obstacle(struct rs_outbox *outbox, uint32_t peer,
                          const struct rs_client_answer *answer)
{
    outbox->put_off = true;
    outbox->window = (outbox->window + 1) / 2;
    (void)snprintf(outbox->obstacle, sizeof outbox->obstacle, "replica %u says: %.*s", peer,
                   (int)answer->size, (const char *)(answer + 1));
}

/* The window is kept to as many replies of this size as a replica will queue for a client. */
static void take_reply(struct rs_outbox *outbox, const struct rs_client_answer *answer)
{
    size_t room = outbox->client->context.settings.window_bytes / 2;
    outbox->window += outbox->window < outbox->client->context.settings.client_window;
    if (outbox->window * answer->size > room) {
        outbox->window = (uint32_t)rs_max(1, room / answer->size);
    }
    outbox->pause_ns = 0;
    outbox->obstacle[0] = 0;
    rs_outbox_end(outbox, answer->number, answer, RINGSTAR_OK, NULL);
}

/* A command may move to a new session only if it cannot have been applied in the old. That is so if
 * the copy that found no session was its only one; and then of all later commands, since none can
 * overtake it. */
static void take_expiry(struct rs_client *client, uint64_t number)
{
    struct rs_outbox *commands = &client->commands;
    uint64_t unapplied = rs_outbox_at(commands, number)->copies == 1 ? number : RS_NEVER;
    rs_answers_drop_session(client);
    for (uint64_t at = commands->queue.base + 1; at <= commands->exposed;
         at = rs_max(at, commands->queue.base) + 1) {
        struct rs_outgoing *request = rs_outbox_at(commands, at);
        if (at >= unapplied) {
            request->copies = 0;
            rs_outbox_recall(commands, at);
        } else if (!request->ended && request->copies != 0) {
            rs_outbox_end(commands, at, NULL, RINGSTAR_UNKNOWN,
                          "the command may or may not have been applied: this client's session "
                          "has made way for newer ones");
        }
    }
}

static void receive_for_command(struct rs_client *client, uint32_t peer,
                                const struct rs_client_answer *answer, bool is_last_copy)
{
    struct rs_outbox *commands = &client->commands;
    if (answer->header.flags == RS_VERDICT_DONE) {
        take_reply(commands, answer);
    } else if (answer->header.flags == RS_VERDICT_LOST) {
        rs_outbox_end(commands, answer->number, NULL, RINGSTAR_UNKNOWN,
                      "the command has been applied, but its reply is no longer kept");
    } else if (answer->header.flags == RS_VERDICT_EXPIRED) {
        take_expiry(client, answer->number);
    } else if (is_last_copy) {
        /* Those that follow cannot count before it. */
        note_obstacle(commands, peer, answer);
        rs_outbox_recall_from(commands, answer->number, UINT64_MAX);
    }
}

static bool is_confirmed(const struct rs_client *client, uint64_t number)
{
    const struct rs_route *route = &rs_outbox_at(&client->reads, number)->route;
    const struct rs_entry *query = rs_log_at(&client->reads.queue, number);
    return route->peer == 0 || rs_router_confirm(client->router, query + 1, query->size, route);
}

/* Under a router, only the last copy's route is known. */
static void receive_for_read(struct rs_client *client, uint32_t peer,
                             const struct rs_client_answer *answer, bool is_last_copy)
{
    struct rs_outbox *reads = &client->reads;
    if (answer->header.flags == RS_VERDICT_NO_QUERIES) {
        rs_outbox_end(reads, answer->number, NULL, RINGSTAR_INVALID,
                      "the cluster's state machine has no query callback");
    } else if (answer->header.flags != RS_VERDICT_DONE) {
        if (is_last_copy) {
            note_obstacle(reads, peer, answer);
            rs_outbox_recall(reads, answer->number);
        }
    } else if (is_last_copy || client->router == NULL) {
        if (is_confirmed(client, answer->number)) {
            take_reply(reads, answer);
        } else {
            rs_outbox_recall(reads, answer->number);
        }
    }
}

static void receive_for_opening(struct rs_client *client, uint32_t peer,
                                const struct rs_client_answer *answer)
{
    if (answer->header.flags == RS_VERDICT_OPENED && answer->number == client->nonce) {
        client->session = answer->session;
        client->opener = 0;
    } else if (answer->session == client->nonce && peer == client->opener) {
        note_obstacle(&client->commands, peer, answer);
        client->opener = 0;
    }
}

void rs_answers_receive(struct rs_client *client, uint32_t peer,
                        const struct rs_client_answer *answer)
{
    if (answer->header.flags == RS_VERDICT_OTHER_KEYS && client->router != NULL) {
        rs_router_retire(client->router, peer);
    }
    bool is_read = answer->session == 0;
    if (!is_read && client->session == 0) {
        receive_for_opening(client, peer, answer);
        return;
    }
    struct rs_outbox *outbox = is_read ? &client->reads : &client->commands;
    const struct rs_outgoing *request = rs_outbox_at(outbox, answer->number);
    if ((!is_read && answer->session != client->session) || answer->number <= outbox->queue.base ||
        answer->number > outbox->exposed || request->ended || request->copies == 0) {
        return;
    }
    bool is_last_copy = request->peer == peer && request->copies == answer->header.stream;
    if (is_read) {
        receive_for_read(client, peer, answer, is_last_copy);
    } else {
        receive_for_command(client, peer, answer, is_last_copy);
    }
}
