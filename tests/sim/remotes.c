/* A client's process: its starts and deaths, its requests, and the checks on their replies. */
#include <string.h>

#include "tests/sim/sim.h"

/* Followed by half as many bytes as the request had, which each hold the request's number. */
struct reply {
    uint64_t op;
    uint64_t observed;
    uint32_t counts[SIM_KEYS];
};

void sim_remote_reply(const struct sim_node *node, const ringstar_call *call, uint64_t observed,
                      const struct rs_ticket *ticket)
{
    struct {
        struct reply head;
        uint8_t rest[SIM_MAX_COMMAND / 2];
    } reply;
    reply.head = (struct reply){.observed = observed};
    memcpy(&reply.head.op, call->data, rs_min(call->size, sizeof(uint32_t)));
    memcpy(reply.head.counts, node->state.counts, sizeof reply.head.counts);
    memset(reply.rest, (uint8_t)reply.head.op, call->size / 2);
    ticket->done(ticket->arg,
                 &(ringstar_result){RINGSTAR_OK, "", &reply, sizeof reply.head + call->size / 2});
}

static bool is_reply_to(const struct sim_request *request, const void *data, size_t size)
{
    const struct reply *reply = data;
    bool same = size == sizeof *reply + request->size / 2 && reply->op == request->call.op;
    for (size_t at = sizeof *reply; same && at < size; at++) {
        same = ((const uint8_t *)data)[at] == (uint8_t)reply->op;
    }
    return same;
}

static void answer(void *remote_arg, const struct rs_ticket *ticket, const void *data, size_t size)
{
    struct sim *sim = ((struct sim_remote *)remote_arg)->sim;
    struct sim_request *request = ticket->arg;
    const struct reply *reply = data;
    if (sim->checks == NULL) {
        sim_client_end(request, RINGSTAR_OK, 0, NULL);
        return;
    }
    if (!is_reply_to(request, data, size)) {
        sim_fail(sim, "request %u gets a reply that is not its own", request->call.op);
    }
    sim->tallies[SIM_TALLY_CLIENT_SERVED]++;
    sim_router_check_reply(remote_arg, request, reply->counts);
    sim_client_saw(sim, reply->counts, &request->call,
                   sim->clients.ops[request->call.op].kind == RS_OP_READ);
    sim_client_end(request, RINGSTAR_OK, reply->observed, NULL);
}

static void finish(void *remote_arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    struct sim *sim = ((struct sim_remote *)remote_arg)->sim;
    struct sim_request *request = ticket->arg;
    if (sim->checks != NULL && strstr(message, "has been applied, but") != NULL &&
        request->position == 0) {
        sim_fail(sim, "command %u is said to have been applied, and has not", request->call.op);
    }
    sim_client_end(request, code, 0, message);
}

static void event(void *remote, ringstar_event event)
{
    (void)remote;
    (void)event;
}

static void log_line(void *remote_arg, ringstar_log_level level, const char *message)
{
    const struct sim_remote *remote = remote_arg;
    (void)level;
    SIM_TRACE(remote->sim, "client %u says: %s", remote->number, message);
}

void sim_remote_start(struct sim_remote *remote, uint64_t listed)
{
    struct sim *sim = remote->sim;
    if (remote->client != NULL) {
        return;
    }
    SIM_TRACE(sim, "client %u starts", remote->number);
    struct rs_client_options options = {.settings = sim->plan.settings,
                                        .seed = sim_random(sim),
                                        .router = remote->number < sim->plan.routers};
    while (listed != 0) {
        struct rs_founder *peer = &options.peers[options.peer_count++];
        peer->id = rs_pop(&listed);
        sim_operator_address(&sim->nodes[peer->id], peer->address);
    }
    struct rs_host host = {
        .arg = remote, .answer = answer, .finish = finish, .event = event, .log = log_line};
    host.keys = sim->plan.has_keys ? sim_remote_keys : NULL;
    sim_lines_use(&host);
    remote->client = rs_client_create(&options, &host);
    assert(remote->client != NULL);
    remote->wake_ns = sim->now_ns;
    remote->first_op = remote->last_op = sim->clients.count;
    remote->last_position = 0;
    memset(remote->written, 0, sizeof remote->written);
}

void sim_remote_stop(struct sim_remote *remote, bool closes)
{
    struct sim *sim = remote->sim;
    if (remote->client == NULL) {
        return;
    }
    SIM_TRACE(sim, "client %u stops", remote->number);
    if (closes) {
        rs_client_stop(remote->client, RINGSTAR_CLOSED, "the client is closing");
    } else {
        sim_clients_orphan(sim, SIM_IDS + remote->number);
    }
    sim_router_count(remote);
    rs_client_destroy(remote->client);
    remote->client = NULL;
    remote->paused = false;
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        sim_line_detach(remote, id, false, sim->faulty && sim_chance(sim, 300));
        remote->lines[id].address[0] = 0;
    }
}

void sim_remote_pause(struct sim_remote *remote, bool paused)
{
    remote->resumed_ns = remote->paused ? remote->sim->now_ns : remote->resumed_ns;
    remote->paused = paused && remote->client != NULL;
}

struct sim_request *sim_remote_request(struct sim_remote *remote, bool is_read,
                                       struct sim_call call, size_t padding, uint64_t timeout_ns)
{
    _Alignas(8) uint8_t data[SIM_MAX_COMMAND];
    struct sim_request *request = sim_client_open(remote->sim, SIM_IDS + remote->number, is_read,
                                                  call, padding, timeout_ns, data);
    ringstar_code code = (is_read ? rs_client_read : rs_client_propose)(
        remote->client, data, request->size, timeout_ns, &(struct rs_ticket){.arg = request});
    if (code != RINGSTAR_OK) {
        sim_client_end(request, code, 0, "the queue is full");
    }
    remote->wake_ns = remote->sim->now_ns;
    return request;
}

/* Those of a client's commands that apply do so in the order in which it made them. */
void sim_remote_note_applied(struct sim_remote *remote, uint32_t op, uint64_t position)
{
    if (op < remote->first_op) {
        return;
    }
    if ((op >= remote->last_op) != (position > remote->last_position)) {
        sim_fail(remote->sim, "commands %u and %u are applied out of their client's order", op,
                 remote->last_op);
    }
    remote->last_op = op;
    remote->last_position = position;
}

static uint64_t step_ns(const struct sim_remote *remote)
{
    return remote->client == NULL || remote->paused ? RS_NEVER : remote->wake_ns;
}

uint64_t sim_remotes_next(const struct sim *sim)
{
    uint64_t next_ns = RS_NEVER;
    for (uint32_t i = 0; i < sim->plan.remotes; i++) {
        next_ns = rs_min(next_ns, step_ns(&sim->remotes[i]));
        for (uint32_t id = 1; id <= sim->plan.ids; id++) {
            next_ns = rs_min(next_ns, sim_line_next(&sim->remotes[i], id));
        }
    }
    return next_ns;
}

/* A client's clock is the virtual time, plus one since no clock shows 0. */
void sim_remotes_pass(struct sim *sim)
{
    for (uint32_t i = 0; i < sim->plan.remotes; i++) {
        struct sim_remote *remote = &sim->remotes[i];
        for (uint32_t id = 1; id <= sim->plan.ids; id++) {
            sim_line_pass(remote, id);
        }
        if (step_ns(remote) <= sim->now_ns) {
            uint64_t wake_ns = rs_client_step(remote->client, sim->now_ns + 1);
            remote->wake_ns = wake_ns - (wake_ns != RS_NEVER);
        }
    }
}
