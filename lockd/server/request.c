/* Carries a request to the replica and back. */
#include <stdlib.h>
#include <string.h>

#include "lockd/server/server.h"

#define TICKET_ID_BITS 6
/* By then the claimant has most likely died or given up. No write yields for over half its time. */
#define INSIST_AFTER_MS 250
#define FORMAT_AGAIN_MS 20
#define FORMAT_1_RELEASE "0.1.0"

/* Unique in the cluster, and lower for older requests as far as the replicas' clocks agree. */
static uint64_t next_ticket(ld_server *server)
{
    uint64_t now_us = ld_wall_us();
    server->last_ticket = now_us > server->last_ticket ? now_us : server->last_ticket + 1;
    return server->last_ticket << TICKET_ID_BITS | server->settings->node.id;
}

void ld_request_charge(ld_request *request, size_t bytes)
{
    request->connection->request_bytes += bytes - request->charged;
    request->charged = bytes;
}

static void mark_read(ld_request *request, bool is_read)
{
    if (request->connection) {
        request->connection->reads += (size_t)is_read - request->is_read;
    }
    request->is_read = is_read;
}

void ld_request_renew_deadline(ld_request *request)
{
    request->deadline_ms = ld_now_ms() + request->server->settings->command_timeout_ms;
}

ld_request *ld_request_new(ld_server *server, ld_connection *connection, ld_buf *ops)
{
    ld_request *request = ld_alloc(sizeof *request);
    request->server = server;
    request->connection = connection;
    request->ticket = next_ticket(server);
    ld_request_renew_deadline(request);
    request->on_result = ld_request_answer;
    server->request_count++;
    if (ops) {
        request->ops = *ops;
        *ops = (ld_buf){0};
    }
    if (connection) {
        request->batch_flags = connection->resp3 ? LD_BATCH_RESP3 : 0;
        STAILQ_INSERT_TAIL(&connection->requests, request, link);
        connection->request_count++;
        ld_request_charge(request, request->ops.size);
    }
    return request;
}

void ld_request_free(ld_request *request)
{
    ld_buf_free(&request->reply);
    free(request);
}

void ld_request_run_alone(ld_request *request)
{
    request->alone = true;
    request->connection->paused = true;
}

ld_out ld_request_out(ld_request *request)
{
    return (ld_out){&request->reply, (request->batch_flags & LD_BATCH_RESP3) != 0};
}

void ld_request_finish(ld_request *request)
{
    ld_connection *connection = request->connection;
    request->finished = true;
    request->server->request_count--;
    ld_alarm_cancel(&request->server->loop, &request->alarm);
    ld_buf_free(&request->ops);
    if (!connection) {
        ld_request_free(request);
        return;
    }
    ld_request_charge(request, request->reply.size);
    mark_read(request, false);
    connection->paused &= !request->alone;
    ld_connection_stir(connection);
}

const char *ld_cause(const char *message)
{
    const char *doubt = strstr(message, "may or may not");
    const char *colon = doubt ? strstr(doubt, ": ") : NULL;
    return colon ? colon + 2 : message;
}

void ld_request_fail(ld_request *request, ringstar_code code, const char *message)
{
    ld_out out = ld_request_out(request);
    request->reply.size = 0;
    if (code == RINGSTAR_UNKNOWN && !request->is_read) {
        ld_out_error(out, "UNKNOWN it may or may not take effect: %s", ld_cause(message));
    } else if (code == RINGSTAR_INVALID || code == RINGSTAR_TOO_LARGE) {
        ld_out_error(out, "ERR refused: %s", message);
    } else {
        ld_out_error(out, "TRYAGAIN refused: %s", ld_cause(message));
    }
    ld_request_finish(request);
}

void ld_request_answer(ld_request *request, const ld_result *result)
{
    if (result->code != RINGSTAR_OK) {
        ld_request_fail(request, result->code, result->message);
        return;
    }
    if (result->outcome == LD_WATCH_BROKEN) {
        request->reply.size = 0;
        ld_out_null_array(ld_request_out(request));
    } else if (request->connection &&
               ld_connection_may_hold(request->connection, result->reply.size)) {
        ld_buf_add(&request->reply, result->reply);
    }
    ld_request_finish(request);
}

static void propose_again(ld_alarm *alarm)
{
    ld_request_propose(LD_CONTAINER(alarm, ld_request, alarm));
}

void ld_request_propose_in(ld_request *request, uint64_t span_ms)
{
    ld_alarm_in(&request->server->loop, &request->alarm, span_ms, propose_again);
}

uint64_t ld_request_left_ms(const ld_request *request)
{
    return ld_minus(request->deadline_ms, ld_now_ms());
}

static void yield(ld_request *request)
{
    uint64_t now_ms = ld_now_ms();
    if (!request->yielding_since_ms) {
        request->yielding_since_ms = now_ms;
    }
    uint64_t waited_ms = now_ms - request->yielding_since_ms;
    if (waited_ms >= INSIST_AFTER_MS || waited_ms >= ld_request_left_ms(request)) {
        request->batch_flags ^= LD_BATCH_YIELDS | LD_BATCH_INSISTS;
    }
    ld_request_propose_in(request, 1 + waited_ms / 8);
}

static void submit(ld_request *request);

static void on_done(void *argument, const ringstar_result *done)
{
    ld_request *request = argument;
    ld_result result = {.code = done->code, .message = done->message};
    if (done->code == RINGSTAR_OK) {
        ld_reader reader = {.rest = {done->data, done->size}};
        result.outcome = (ld_outcome)ld_get(&reader, 1);
        result.reply = reader.rest;
        if (reader.failed) {
            result = (ld_result){.code = RINGSTAR_UNKNOWN, .message = "the reply was lost"};
        }
    }
    if (request->raises_tokens && result.code == RINGSTAR_OK && result.outcome == LD_DONE) {
        request->server->may_be_behind = false;
    }
    if (result.outcome == LD_OVERDUE || result.outcome == LD_TOO_SOON) {
        request->as_query = result.outcome == LD_TOO_SOON;
        request->never_held = false;
        submit(request);
    } else if (result.outcome == LD_YIELDED) {
        yield(request);
    } else {
        request->on_result(request, &result);
    }
}

static void refuse(ld_request *request, ringstar_code code, const char *message)
{
    request->on_result(request, &(ld_result){.code = code, .message = message});
}

const char *ld_why_waiting(const ld_server *server)
{
    static ringstar_status status;
    if (server->closed) {
        return "the replica is shutting down";
    }
    status = ld_status(server);
    const char *problem = ld_problem(server, &status);
    return problem ? problem : "it did not get its turn before its deadline";
}

static void hand_to_replica(ld_request *request)
{
    ld_server *server = request->server;
    uint64_t now_ms = ld_now_ms();
    if (server->closed || server->recovering || now_ms >= request->deadline_ms) {
        refuse(request, RINGSTAR_UNAVAILABLE, ld_why_waiting(server));
        return;
    }
    const ld_timeline *line = &server->store.timeline;
    ld_buf *batch = &server->batch;
    batch->size = 0;
    ld_batch_begin(batch, &(ld_batch){.format = server->format,
                                      .flags = request->batch_flags,
                                      .ticket = request->ticket,
                                      .generation = line->generation,
                                      .stamp_ms = ld_timeline_low(line, now_ms)});
    /* A replica that leads straight after a start or a forced recovery may have an old or salvaged
     * state. Tokens start from the founding time and rise more slowly than the clock, so the
     * present time is above all that were ever granted. */
    request->raises_tokens = server->may_be_behind && !request->as_query;
    if (request->raises_tokens) {
        ld_op_add(batch, &(ld_op){.code = LD_OP_RAISE_TOKENS, .id = ld_wall_us()});
    }
    /* A client's command carries the expiry of whatever it would otherwise see too late. */
    if (!request->as_query) {
        ld_add_timeouts(&server->store, ld_view(&request->ops), batch);
    }
    ld_buf_add(batch, ld_view(&request->ops));

    uint64_t timeout_ns = (request->deadline_ms - now_ms) * RINGSTAR_MS;
    server->submitted = true;
    ringstar_code code = (request->as_query ? ringstar_read : ringstar_propose)(
        server->node, batch->data, batch->size, timeout_ns, on_done, request);
    if (code != RINGSTAR_OK) {
        refuse(request, code, ringstar_error());
    }
}

static void release_held(ld_request *request)
{
    TAILQ_REMOVE(&request->server->held, request, held_link);
    ld_alarm_cancel(&request->server->loop, &request->alarm);
    hand_to_replica(request);
}

static void on_held_too_long(ld_alarm *alarm)
{
    release_held(LD_CONTAINER(alarm, ld_request, alarm));
}

void ld_requests_resume(ld_server *server)
{
    while (!TAILQ_EMPTY(&server->held) && ld_is_ready(server)) {
        release_held(TAILQ_FIRST(&server->held));
    }
}

static void submit_again(ld_alarm *alarm)
{
    submit(LD_CONTAINER(alarm, ld_request, alarm));
}

static bool has_old_member(const ld_server *server)
{
    ringstar_member member;
    for (uint32_t i = 0; ld_member(server, i, &member); i++) {
        if (member.connected && strcmp(member.release, FORMAT_1_RELEASE) == 0) {
            return true;
        }
    }
    return false;
}

/* The cluster takes up a format a little after its last member was upgraded. */
static void await_format(ld_request *request)
{
    ld_server *server = request->server;
    if (ld_request_left_ms(request) > 0 && !has_old_member(server)) {
        if (request->connection) {
            ld_request_run_alone(request);
        }
        ld_alarm_in(&server->loop, &request->alarm, FORMAT_AGAIN_MS, submit_again);
    } else if (server->has_leader) {
        refuse(request, RINGSTAR_INVALID,
               "this command needs release 0.2.0 or later on every member: see `ringstar status`");
    } else {
        refuse(request, RINGSTAR_UNAVAILABLE, ld_why_waiting(server));
    }
}

static void submit(ld_request *request)
{
    ld_server *server = request->server;
    if (!server->closed && server->format < LD_FORMAT &&
        ld_ops_format(ld_view(&request->ops)) > server->format) {
        await_format(request);
    } else if (server->closed || server->recovering || request->never_held ||
               (ld_is_ready(server) && TAILQ_EMPTY(&server->held))) {
        hand_to_replica(request);
    } else {
        TAILQ_INSERT_TAIL(&server->held, request, held_link);
        ld_alarm_in(&server->loop, &request->alarm, ld_request_left_ms(request), on_held_too_long);
    }
}

void ld_request_propose(ld_request *request)
{
    mark_read(request, false);
    request->as_query = false;
    submit(request);
}

void ld_request_read(ld_request *request)
{
    mark_read(request, true);
    request->as_query = true;
    submit(request);
}

void ld_request_catch_up(ld_request *request)
{
    ld_op_add(&request->ops, &(ld_op){.code = LD_OP_LITERAL});
    ld_request_read(request);
}
