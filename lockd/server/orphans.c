/* Takes the waiters of this replica's earlier runs out of the queues. Their connections died with
 * those runs, and each would otherwise be granted a whole TTL in turn. */
#include <sodium.h>

#include "lockd/server/server.h"

#define GRACE_MS 2000 /* in which a client may ask again, and so keep its place */
#define AGAIN_MS 200
/* A wait's id is a 1, the replica's id, and a count from a random start. Those of 0.1.0 start with
 * 0. */
#define COUNT_BITS 57
#define MARK 64U

uint64_t ld_next_wait_id(ld_server *server)
{
    if (!server->last_wait_id) {
        randombytes_buf(&server->last_wait_id, sizeof server->last_wait_id);
        server->last_wait_id >>= 64 - (COUNT_BITS - 1);
        server->last_wait_id |= (uint64_t)(MARK | server->settings->node.id) << COUNT_BITS;
    }
    return ++server->last_wait_id;
}

/* A holder is never one: it may have been told its token. */
static bool is_orphan(const ld_server *server, const ld_party *party)
{
    ld_bytes id = {(const char *)&party->wait_id, sizeof party->wait_id};
    return !party->token && party->wait_id >> COUNT_BITS == (MARK | server->settings->node.id) &&
           !ld_table_find(&server->waits, id);
}

static void find_in(const ld_server *server, const ld_lock *lock, ld_buf *ops)
{
    for (const ld_party *party = lock->parties; party; party = party->next) {
        if (is_orphan(server, party)) {
            ld_op_add(ops, &(ld_op){.code = LD_OP_ABANDON,
                                    .key = ld_entry_key(&lock->entry),
                                    .value = ld_party_owner(party),
                                    .id = party->wait_id});
        }
    }
}

static void find_all(ld_server *server)
{
    for (size_t i = 0; i < LD_SHARDS && server->store.totals.waiters > 0; i++) {
        const ld_table *locks = &server->store.shards[i].locks;
        for (const ld_entry *entry = NULL; (entry = ld_table_next(locks, entry));) {
            find_in(server, (const ld_lock *)entry, &server->orphans.ops);
        }
    }
}

static void step(ld_alarm *alarm);

static void on_result(ld_request *request, const ld_result *result)
{
    ld_server *server = request->server;
    ld_orphans *orphans = &server->orphans;
    uint64_t pause_ms = AGAIN_MS;
    orphans->searching = false;
    if (result->code == RINGSTAR_OK && orphans->ops.size) {
        ld_buf_drop(&orphans->ops, request->ops.size);
        pause_ms = 0;
    } else if (result->code == RINGSTAR_OK && !server->restoring) {
        find_all(server);
        server->caught_up = true;
        pause_ms = GRACE_MS;
    }
    if (!server->caught_up || orphans->ops.size) {
        ld_alarm_in(&server->loop, &orphans->alarm, pause_ms, step);
    }
    ld_request_finish(request);
}

/* First a read, after which the state holds all that the earlier runs knew. Then the abandonments,
 * some at a time. Each names its wait, and so spares one that has asked again. */
static void step(ld_alarm *alarm)
{
    ld_server *server = LD_CONTAINER(alarm, ld_server, orphans.alarm);
    if (server->stopping) {
        return;
    }
    if (!server->has_leader || server->restoring) {
        ld_alarm_in(&server->loop, alarm, AGAIN_MS, step);
        return;
    }
    ld_request *request = ld_request_new(server, NULL, NULL);
    request->on_result = on_result;
    if (!server->caught_up) {
        server->orphans.searching = true;
        request->never_held = true;
        ld_request_catch_up(request);
        return;
    }
    ld_bytes rest = ld_view(&server->orphans.ops);
    ld_op op;
    for (size_t count = 0; count < RINGSTAR_MAX_KEYS && ld_op_next(&rest, &op); count++) {
        ld_op_add(&request->ops, &op);
    }
    ld_request_propose(request);
}

void ld_orphans_start(ld_server *server)
{
    if (!server->caught_up && !server->orphans.searching) {
        ld_alarm_in(&server->loop, &server->orphans.alarm, 0, step);
    }
}
