/* Clients that wait for a lock. The queue is in the replicated state; this is the local end, which
 * answers a client when a command that came from anywhere grants or ends its wait. */
#include "lockd/server/server.h"

#define ABANDON_AGAIN_MS 100

typedef struct wait {
    ld_entry entry; /* keyed by the wait's id */
    ld_request *request;
    ld_op op;    /* points into the request */
    bool queued; /* its proposal has come back; until then the request must live */
    bool ended;
    bool abandoned;
    uint64_t token;
} wait;

static ld_bytes key_of(const uint64_t *id)
{
    return (ld_bytes){(const char *)id, sizeof *id};
}

static void on_abandoned(ld_request *request, const ld_result *result)
{
    ld_server *server = request->server;
    if (result->code == RINGSTAR_OK || server->closed || ld_request_left_ms(request) == 0)
        ld_request_finish(request);
    else
        ld_request_propose_in(request, ABANDON_AGAIN_MS);
}

/* Takes the waiter out of the queue, and releases the lock if a grant got there first. */
static void propose_abandon(ld_server *server, const ld_op *acquire)
{
    ld_buf ops = {0};
    ld_op op = {.code = LD_OP_ABANDON, .key = acquire->key, .value = acquire->value};
    op.id = acquire->id;
    ld_op_add(&ops, &op);
    ld_request *request = ld_request_new(server, NULL, &ops);
    request->deadline_ms += acquire->wait_ms < 60000 ? acquire->wait_ms : 60000;
    request->on_result = on_abandoned;
    ld_request_propose(request);
}

static ld_request *forget(wait *w)
{
    ld_request *request = w->request;
    ld_table_delete(&request->server->waits, &w->entry);
    return request;
}

static void give_up(wait *w, const char *why)
{
    propose_abandon(w->request->server, &w->op);
    ld_request_fail(forget(w), RINGSTAR_UNKNOWN, why);
}

/* Answers if there is an answer. No token goes to a client that may have left. */
static void settle(wait *w)
{
    if (!w->queued)
        return;
    if (w->abandoned) {
        give_up(w, "the connection closed or the replica stopped during the wait");
    } else if (w->token == LD_TAKEN_OVER) {
        ld_request_fail(forget(w), RINGSTAR_UNKNOWN,
                        "another request of this owner has taken over the wait");
    } else if (w->ended && !(w->token && ld_connection_has_left(w->request->connection))) {
        ld_out out = ld_request_out(w->request);
        if (w->token)
            ld_out_integer(out, (int64_t)w->token);
        else
            ld_out_null(out);
        ld_request_finish(forget(w));
    }
}

static void on_overdue(ld_alarm *alarm)
{
    give_up(LD_CONTAINER(alarm, ld_request, alarm)->context,
            "the wait ran out, and no majority confirmed that in time");
}

static void review(wait *w)
{
    ld_store *store = &w->request->server->store;
    ld_lock *lock = ld_lock_find(ld_shard_of(store, w->op.key), w->op.key);
    const ld_party *party = ld_party_find(lock, w->op.value);
    if (party && !party->token && party->wait_id == w->op.id)
        return;
    w->ended = true;
    if (party)
        w->token = party->token ? party->token : LD_TAKEN_OVER;
}

static void on_result(ld_request *request, const ld_result *result)
{
    wait *w = request->context;
    if (result->code == RINGSTAR_UNKNOWN) {
        give_up(w, result->message);
    } else if (result->outcome != LD_QUEUED) {
        ld_request_answer(forget(w), result);
    } else {
        w->queued = true;
        ld_alarm_in(&request->server->loop, &request->alarm,
                    w->op.wait_ms + ld_request_left_ms(request), on_overdue);
        settle(w);
    }
}

static void on_hang_up(ld_request *request)
{
    wait *w = request->context;
    w->abandoned = true;
    settle(w);
}

void ld_wait_start(ld_request *request)
{
    /* After a stall here, the client may have left and be waiting at another replica. */
    if (ld_connection_has_left(request->connection)) {
        ld_request_fail(request, RINGSTAR_CLOSED, "the connection closed before the wait began");
        return;
    }
    ld_bytes ops = ld_view(&request->ops);
    ld_op op;
    ld_op_next(&ops, &op);
    wait *w = ld_table_add(&request->server->waits, key_of(&op.id), sizeof *w);
    w->request = request;
    w->op = op;
    request->context = w;
    request->on_result = on_result;
    request->on_hang_up = on_hang_up;
    ld_request_run_alone(request);
    ld_request_propose(request);
}

/* This runs inside `apply`, so it proposes nothing: a wait that is queued is not abandoned. */
void ld_wait_ended(ld_store *store, uint64_t wait_id, uint64_t token)
{
    ld_server *server = LD_CONTAINER(store, ld_server, store);
    wait *w = (wait *)ld_table_find(&server->waits, key_of(&wait_id));
    if (!w)
        return;
    w->ended = true;
    w->token = token;
    settle(w);
}

void ld_waits_review(ld_server *server)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&server->waits, NULL); entry; entry = next) {
        next = ld_table_next(&server->waits, entry);
        wait *w = (wait *)entry;
        if (w->queued) {
            review(w);
            settle(w);
        }
    }
}
