/* LOCK.ACQUIRE, from its proposal to its reply. The queue is in the replicated state; this is the
 * local end, which answers a client when a command that came from anywhere ends its wait.
 *
 * This replica may have been stalled at any step. So no token goes to a client that has left, and
 * none that may have expired goes out unchecked. */
#include "lockd/io/endpoints.h"
#include "lockd/server/server.h"

#define ABANDON_AGAIN_MS 100
#define PROMPT_MS 200 /* a client that did not wait counts its TTL from its request anyway */
#define UNANSWERED_MS                                                                              \
    500 /* after which a client that has closed its sending side counts as gone                    \
         */

typedef struct wait {
    ld_entry entry; /* keyed by the wait's id */
    ld_request *request;
    ld_op op; /* points into the request */
    uint64_t arrived_ms;
    uint64_t until_ms;   /* when the client's wait runs out; 0 if it does not wait */
    uint64_t granted_ms; /* the grant came no sooner */
    uint64_t token;
    bool in_flight; /* a proposal or a check; until it comes back the request must live */
    bool queued;
    bool ended;
    bool abandoned;
} wait;

static void settle(wait *w);

static ld_bytes key_of(const uint64_t *id)
{
    return (ld_bytes){(const char *)id, sizeof *id};
}

static void on_abandoned(ld_request *request, const ld_result *result)
{
    ld_server *server = request->server;
    if (result->code == RINGSTAR_OK || server->closed || ld_request_left_ms(request) == 0) {
        ld_request_finish(request);
    } else {
        ld_request_propose_in(request, ABANDON_AGAIN_MS);
    }
}

/* Takes the waiter out of the queue, and releases the lock if a grant got there first. */
static void propose_abandon(ld_server *server, const ld_op *acquire)
{
    ld_buf ops = {0};
    ld_op_add(&ops, &(ld_op){.code = LD_OP_ABANDON,
                             .key = acquire->key,
                             .value = acquire->value,
                             .id = acquire->id});
    ld_request *request = ld_request_new(server, NULL, &ops);
    request->deadline_ms += ld_min(acquire->wait_ms, 60000);
    request->on_result = on_abandoned;
    ld_request_propose(request);
}

static ld_request *forget(wait *w)
{
    ld_request *request = w->request;
    request->server->blocked -= w->until_ms != 0;
    ld_table_delete(&request->server->waits, &w->entry);
    return request;
}

static void give_up(wait *w, const char *why)
{
    propose_abandon(w->request->server, &w->op);
    ld_request_fail(forget(w), RINGSTAR_UNKNOWN, why);
}

static void answer(wait *w, uint64_t token)
{
    ld_out out = ld_request_out(w->request);
    if (token) {
        ld_out_integer(out, (int64_t)token);
    } else {
        ld_out_null(out);
    }
    ld_request_finish(forget(w));
}

static uint64_t *released_at(ld_server *server, const ld_op *op)
{
    uint64_t hash = ringstar_key(op->key.data, op->key.size) * 31 +
                    ringstar_key(op->value.data, op->value.size);
    return &server->released_ms[hash % LD_COUNT(server->released_ms)];
}

void ld_lock_released(ld_store *store, const ld_op *op)
{
    *released_at(LD_CONTAINER(store, ld_server, store), op) = ld_now_ms();
}

/* One that does not wait has also left if its owner has since released the lock elsewhere. */
static bool has_left(const wait *w)
{
    ld_request *request = w->request;
    if (w->abandoned || !request->connection) {
        return true;
    }
    return (w->until_ms || ld_now_ms() - w->arrived_ms > UNANSWERED_MS ||
            *released_at(request->server, &w->op) >= w->arrived_ms) &&
           ld_connection_has_left(request->connection);
}

static void on_overdue(ld_alarm *alarm)
{
    give_up(LD_CONTAINER(alarm, ld_request, alarm)->context,
            "the wait ran out, and no majority confirmed that in time");
}

static void on_result(ld_request *request, const ld_result *result)
{
    wait *w = request->context;
    ld_bytes reply = result->reply;
    ld_value value;
    w->in_flight = false;
    if (result->code == RINGSTAR_UNKNOWN && (w->until_ms || has_left(w))) {
        give_up(w, result->message);
    } else if (result->outcome == LD_QUEUED) {
        w->queued = true;
        ld_alarm_in(&request->server->loop, &request->alarm,
                    w->op.wait_ms + ld_request_left_ms(request), on_overdue);
        settle(w);
    } else if (ld_parse_value(&reply, &value) == LD_PARSED && value.type == ':') {
        w->ended = true;
        w->token = (uint64_t)value.number;
        settle(w);
    } else {
        ld_request_answer(forget(w), result);
    }
}

static void propose(wait *w)
{
    ld_bytes ops = ld_view(&w->request->ops);
    ld_op_next(&ops, &w->op);
    w->in_flight = true;
    w->queued = false;
    w->ended = false;
    w->token = 0;
    w->granted_ms = ld_now_ms();
    ld_request_propose(w->request);
}

/* Its grant has come and gone, so it goes to the back of the queue for what is left of its wait. */
static void wait_again(wait *w)
{
    ld_request *request = w->request;
    w->op.wait_ms = ld_minus(w->until_ms, ld_now_ms());
    if (w->op.wait_ms == 0) {
        answer(w, 0);
        return;
    }
    ld_buf ops = {0};
    ld_op_add(&ops, &w->op);
    ld_buf_free(&request->ops);
    request->ops = ops;
    ld_request_renew_deadline(request);
    propose(w);
}

static void on_checked(ld_request *check, const ld_result *result)
{
    wait *w = check->context;
    w->in_flight = false;
    if (result->code != RINGSTAR_OK) {
        give_up(w, result->message);
    } else if (w->token == LD_TAKEN_OVER || has_left(w)) {
        settle(w);
    } else if (ld_equal(result->reply, ld_text(":1\r\n"))) {
        answer(w, w->token);
    } else {
        wait_again(w);
    }
    ld_request_finish(check);
}

static void check_token(wait *w)
{
    ld_buf ops = {0};
    ld_op_add(&ops, &(ld_op){.code = LD_OP_CHECK, .key = w->op.key, .id = w->token});
    ld_request *check = ld_request_new(w->request->server, NULL, &ops);
    check->context = w;
    check->on_result = on_checked;
    w->in_flight = true;
    ld_alarm_cancel(&check->server->loop, &w->request->alarm);
    ld_request_read(check);
}

static bool may_have_expired(const wait *w)
{
    uint64_t age_ms = ld_now_ms() - w->granted_ms;
    return age_ms >= (uint64_t)w->op.number * 3 / 4 && (w->queued || age_ms >= PROMPT_MS);
}

/* Answers if there is an answer. */
static void settle(wait *w)
{
    if (w->in_flight || (!w->ended && !w->abandoned)) {
        return;
    }
    if (w->token == LD_TAKEN_OVER) {
        ld_request_fail(forget(w), RINGSTAR_UNKNOWN,
                        "another request of this owner has taken over");
    } else if (has_left(w)) {
        give_up(w, "the connection closed or the replica stopped before the reply");
    } else if (!w->token) {
        wait_again(w);
    } else if (may_have_expired(w)) {
        check_token(w);
    } else {
        answer(w, w->token);
    }
}

static void on_hang_up(ld_request *request)
{
    wait *w = request->context;
    w->abandoned = true;
    settle(w);
}

void ld_acquire_start(ld_request *request)
{
    ld_connection *connection = request->connection;
    ld_bytes ops = ld_view(&request->ops);
    ld_op op;
    ld_op_next(&ops, &op);
    /* After a stall here, the client may have left, and be done or waiting at another replica. */
    bool hung_up = op.wait_ms ? ld_connection_has_left(connection) : connection->hung_up;
    if (hung_up && (op.wait_ms || connection->deserted)) {
        ld_request_fail(request, RINGSTAR_CLOSED, LD_DESERTED);
        return;
    }
    uint64_t now_ms = ld_now_ms();
    wait *w = ld_table_add(&request->server->waits, key_of(&op.id), sizeof *w);
    w->request = request;
    w->arrived_ms = now_ms - (hung_up ? LD_UNREAD_MS + LD_SILENCE_ERROR_MS : 0);
    request->context = w;
    request->on_result = on_result;
    if (op.wait_ms) {
        w->until_ms = now_ms + op.wait_ms;
        request->server->blocked++;
        request->on_hang_up = on_hang_up;
        ld_request_run_alone(request);
    }
    propose(w);
}

static void on_ended(ld_alarm *alarm)
{
    settle(LD_CONTAINER(alarm, ld_request, alarm)->context);
}

/* Settling may propose, which must wait until `apply` has returned. */
static void end(wait *w, const ld_party *party, uint64_t token)
{
    ld_server *server = w->request->server;
    w->ended = true;
    w->token = token;
    if (token && token != LD_TAKEN_OVER && party->ttl.promised_ms) {
        uint64_t now_ms = ld_now_ms();
        uint64_t age_ms = ld_minus(ld_timeline_high(&server->store.timeline, now_ms),
                                   party->ttl.promised_ms - party->hold_ms);
        w->granted_ms = ld_max(w->granted_ms, ld_minus(now_ms, age_ms));
    }
    if (!w->in_flight) {
        ld_alarm_in(&server->loop, &w->request->alarm, 0, on_ended);
    }
}

void ld_wait_ended(ld_store *store, const ld_party *party, uint64_t token)
{
    ld_server *server = LD_CONTAINER(store, ld_server, store);
    wait *w = (wait *)ld_table_find(&server->waits, key_of(&party->wait_id));
    if (w) {
        end(w, party, token);
    }
}

void ld_waits_review(ld_server *server)
{
    for (ld_entry *entry = NULL; (entry = ld_table_next(&server->waits, entry));) {
        wait *w = (wait *)entry;
        ld_lock *lock = ld_lock_find(ld_shard_of(&server->store, w->op.key), w->op.key);
        const ld_party *party = ld_party_find(lock, w->op.value);
        if (w->in_flight) {
            continue;
        }
        if (party && party->wait_id != w->op.id) {
            end(w, party, LD_TAKEN_OVER);
        } else if (!party || party->token) {
            end(w, party, party ? party->token : 0);
        }
    }
}
