/* A client's requests: keeping each, sending it as often as it takes, and ending it exactly once.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/client_state.h"

/* The window opens as replies come, and turn out to be small. */
#define FIRST_WINDOW 2
#define FIRST_PAUSE_NS (100 * RINGSTAR_US)

bool rs_outbox_init(struct rs_outbox *outbox, struct rs_client *client, bool of_commands)
{
    const struct rs_settings *settings = &client->context.settings;
    size_t slots = rs_power_of_two(settings->queue_requests);
    size_t limit = settings->queue_bytes + settings->queue_requests * (sizeof(struct rs_entry) + 8);
    *outbox = (struct rs_outbox){.client = client,
                                 .of_commands = of_commands,
                                 .mask = slots - 1,
                                 .expiry_ns = RS_NEVER,
                                 .window = FIRST_WINDOW};
    outbox->requests = malloc(slots * sizeof *outbox->requests);
    return outbox->requests != NULL &&
           rs_log_init(&outbox->queue, client->context.host.pager, rs_align8(limit),
                       rs_settings_max_entry(settings));
}

void rs_outbox_free(struct rs_outbox *outbox)
{
    free(outbox->requests);
    rs_log_free(&outbox->queue);
}

ringstar_code rs_outbox_add(struct rs_outbox *outbox, const void *data, size_t size,
                            uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    const struct rs_settings *settings = &outbox->client->context.settings;
    struct rs_log *queue = &outbox->queue;
    assert(size <= settings->max_command);
    if (outbox->client->stopped) {
        return RINGSTAR_CLOSED;
    }
    if (queue->last - queue->base >= settings->queue_requests ||
        rs_log_append(queue, &(struct rs_entry){.size = (uint32_t)size}, data) == NULL) {
        return RINGSTAR_BUSY;
    }
    *rs_outbox_at(outbox, queue->last) =
        (struct rs_outgoing){.ticket = *ticket, .deadline_ns = timeout_ns};
    return RINGSTAR_OK;
}

bool rs_outbox_tick(struct rs_outbox *outbox)
{
    struct rs_context *context = &outbox->client->context;
    while (outbox->timed < outbox->queue.last) {
        struct rs_outgoing *request = rs_outbox_at(outbox, ++outbox->timed);
        request->deadline_ns = rs_later(context->now_ns, request->deadline_ns);
        outbox->expiry_ns = rs_min(outbox->expiry_ns, request->deadline_ns);
    }
    return rs_is_due(context, outbox->expiry_ns);
}

/* ---- Ending ---- */

/* It is no longer counted as on its way. */
static void land(struct rs_outbox *outbox, uint64_t number)
{
    struct rs_outgoing *request = rs_outbox_at(outbox, number);
    if (request->peer != 0) {
        outbox->client->directory.contacts[request->peer].owed--;
        outbox->flying--;
        outbox->flying_bytes -= rs_log_at(&outbox->queue, number)->size;
        request->peer = 0;
    }
}

void rs_outbox_end(struct rs_outbox *outbox, uint64_t number, const struct rs_client_answer *answer,
                   ringstar_code code, const char *message)
{
    const struct rs_host *host = &outbox->client->context.host;
    struct rs_router *router = outbox->client->router;
    struct rs_log *queue = &outbox->queue;
    struct rs_outgoing *request = rs_outbox_at(outbox, number);
    struct rs_ticket ticket = request->ticket;
    assert(!request->ended);
    request->ended = true;
    land(outbox, number);
    if (outbox->of_commands && number <= outbox->exposed && router != NULL) {
        const struct rs_entry *entry = rs_log_at(queue, number);
        rs_router_written(router, number, entry + 1, entry->size,
                          answer != NULL ? answer->position : 0);
    }
    uint64_t base = queue->base;
    while (base < queue->last && rs_outbox_at(outbox, base + 1)->ended) {
        base++;
    }
    rs_log_forget(queue, base);
    outbox->sent = rs_max(outbox->sent, base);
    if (answer != NULL) {
        host->answer(host->arg, &ticket, answer + 1, answer->size);
    } else {
        host->finish(host->arg, &ticket, code, message);
    }
}

void rs_outbox_expire(struct rs_outbox *outbox, uint64_t time_ns, ringstar_code code,
                      const char *cause)
{
    char unknown[sizeof outbox->client->cause + 64];
    (void)snprintf(unknown, sizeof unknown, "the command may or may not be applied: %s", cause);
    outbox->expiry_ns = RS_NEVER;
    for (uint64_t number = outbox->queue.base + 1; number <= outbox->timed;
         number = rs_max(number, outbox->queue.base) + 1) {
        const struct rs_outgoing *request = rs_outbox_at(outbox, number);
        bool may_apply = outbox->of_commands && request->copies != 0;
        if (!request->ended && request->deadline_ns <= time_ns) {
            rs_outbox_end(outbox, number, NULL, may_apply ? RINGSTAR_UNKNOWN : code,
                          may_apply ? unknown : cause);
        } else if (!request->ended) {
            outbox->expiry_ns = rs_min(outbox->expiry_ns, request->deadline_ns);
        }
    }
}

/* ---- Sending ---- */

void rs_outbox_recall(struct rs_outbox *outbox, uint64_t number)
{
    land(outbox, number);
    outbox->sent = rs_min(outbox->sent, number - 1);
}

void rs_outbox_recall_from(struct rs_outbox *outbox, uint64_t number, uint64_t peers)
{
    for (number = rs_max(number, outbox->queue.base + 1); number <= outbox->exposed; number++) {
        if (rs_has(peers & ~rs_bit(0), rs_outbox_at(outbox, number)->peer)) {
            rs_outbox_recall(outbox, number);
        }
    }
}

/* Room for a message with `fixed` bytes and then those of `entry`, which are filled in; or NULL. */
static void *send_bytes(struct rs_client *client, uint32_t peer, size_t fixed,
                        const struct rs_entry *entry)
{
    uint8_t *message = rs_directory_send(client, peer, fixed + rs_align8(entry->size));
    if (message != NULL) {
        memcpy(message + fixed, entry + 1, rs_align8(entry->size));
    }
    return message;
}

static struct rs_stamp stamp_of(const struct rs_outbox *outbox, uint64_t number)
{
    uint64_t oldest = outbox->queue.base + 1;
    uint64_t previous = number - (number != oldest);
    while (rs_outbox_at(outbox, previous)->ended) {
        previous--;
    }
    return (struct rs_stamp){outbox->client->session, number, (uint32_t)(number - previous),
                             (uint32_t)(number - oldest)};
}

/* These two return the replica that the request went to, or 0. */
static uint32_t send_command(struct rs_outbox *outbox, uint64_t number,
                             const struct rs_entry *entry)
{
    struct rs_client *client = outbox->client;
    struct rs_router *router = client->router;
    uint32_t home = client->directory.home;
    struct rs_client_command *command = send_bytes(client, home, sizeof *command, entry);
    if (command == NULL) {
        return 0;
    }
    *command = (struct rs_client_command){
        .header = {.type = RS_CLIENT_COMMAND, .stream = rs_outbox_at(outbox, number)->copies + 1},
        .size = entry->size,
        .stamp = stamp_of(outbox, number)};
    if (router != NULL) {
        bool is_new = number > outbox->exposed;
        command->header.flags = rs_router_writing(router, number, is_new, entry + 1, entry->size);
    }
    return home;
}

static uint32_t send_query(struct rs_outbox *outbox, uint64_t number, const struct rs_entry *entry)
{
    struct rs_client *client = outbox->client;
    struct rs_router *router = client->router;
    const struct rs_directory *directory = &client->directory;
    struct rs_outgoing *request = rs_outbox_at(outbox, number);
    request->route = (struct rs_route){0};
    if (request->copies == 0 && router != NULL) {
        request->route = rs_router_route(router, entry + 1, entry->size);
    }
    bool routed = request->route.peer != 0;
    uint32_t peer = routed ? request->route.peer : directory->reader;
    struct rs_client_query *query = send_bytes(client, peer, sizeof *query, entry);
    if (query == NULL) {
        return 0;
    }
    *query =
        (struct rs_client_query){.header = {.type = RS_CLIENT_QUERY, .stream = request->copies + 1},
                                 .size = entry->size,
                                 .number = number,
                                 .reign = routed ? request->route.reign : 0,
                                 .index = request->route.index};
    if (routed) {
        query->header.flags = request->route.digest;
    }
    return peer;
}

static void ask_for_session(struct rs_client *client)
{
    uint32_t home = client->directory.home;
    struct rs_client_command *command =
        client->opener == 0 ? rs_directory_send(client, home, sizeof *command) : NULL;
    if (command != NULL) {
        *command = (struct rs_client_command){.header.type = RS_CLIENT_COMMAND,
                                              .stamp.session = client->nonce};
        client->opener = home;
    }
}

/* Lease holders take turns, with all the reads of a step. */
static void choose_reader(struct rs_directory *directory)
{
    uint64_t later = directory->readers & ~(2 * rs_bit(directory->reader) - 1);
    directory->reader = directory->readers == 0
                            ? directory->home
                            : rs_lowest(later != 0 ? later : directory->readers);
}

static bool may_send(struct rs_outbox *outbox)
{
    struct rs_context *context = &outbox->client->context;
    if (outbox->put_off) {
        outbox->put_off = false;
        outbox->pause_ns =
            rs_min(rs_max(2 * outbox->pause_ns, FIRST_PAUSE_NS), context->settings.heartbeat_ns);
        outbox->resume_ns = context->now_ns + outbox->pause_ns;
    }
    return outbox->sent != outbox->timed && outbox->client->directory.home != 0 &&
           rs_is_due(context, outbox->resume_ns);
}

void rs_outbox_send(struct rs_outbox *outbox)
{
    struct rs_client *client = outbox->client;
    if (!may_send(outbox)) {
        return;
    }
    if (!outbox->of_commands) {
        choose_reader(&client->directory);
    } else if (client->session == 0) {
        ask_for_session(client);
        return;
    }
    for (; outbox->sent < outbox->timed; outbox->sent++) {
        uint64_t number = outbox->sent + 1;
        struct rs_outgoing *request = rs_outbox_at(outbox, number);
        const struct rs_entry *entry = rs_log_at(&outbox->queue, number);
        if (request->ended || request->peer != 0) {
            continue;
        }
        if (outbox->flying >= outbox->window ||
            outbox->flying_bytes >= client->context.settings.window_bytes / 2) {
            return;
        }
        request->peer = (uint8_t)(outbox->of_commands ? send_command(outbox, number, entry)
                                                      : send_query(outbox, number, entry));
        if (request->peer == 0) {
            return;
        }
        request->copies++;
        client->directory.contacts[request->peer].owed++;
        outbox->flying++;
        outbox->flying_bytes += entry->size;
        outbox->exposed = rs_max(outbox->exposed, number);
    }
}
