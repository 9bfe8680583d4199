/* Clients in BLPOP. Each tries a pop that does not wait, and tries again when this replica sees an
 * item in a list for which it is first in line. So no waiting is replicated, and none outlives its
 * replica. */
#include <stdlib.h>

#include "lockd/server/server.h"

typedef struct spot {
    TAILQ_ENTRY(spot) link;
    struct line *line;
    struct popper *popper;
} spot;

typedef struct line {
    ld_entry entry; /* keyed by the list's name */
    TAILQ_HEAD(, spot) spots;
    uint8_t db;
} line;

typedef struct popper {
    ld_request *request;
    ld_alarm alarm;
    uint64_t until_ms;
    bool in_flight;
    bool abandoned;
    size_t spot_count;
    spot spots[];
} popper;

static void on_alarm(ld_alarm *alarm);

static void nudge(ld_server *server, const line *waiting)
{
    if (server->restoring) {
        return;
    }
    ld_bytes name = ld_entry_key(&waiting->entry);
    const ld_key *key = ld_key_find(ld_shard_of(&server->store, name), waiting->db, name);
    popper *first = TAILQ_FIRST(&waiting->spots)->popper;
    if (key && key->type == LD_LIST && !first->in_flight) {
        ld_alarm_in(&server->loop, &first->alarm, 0, on_alarm);
    }
}

static ld_request *forget(popper *p)
{
    ld_request *request = p->request;
    ld_server *server = request->server;
    p->in_flight = true; /* it may stand in a line twice, and must not be nudged */
    for (spot *s = p->spots; s < p->spots + p->spot_count; s++) {
        TAILQ_REMOVE(&s->line->spots, s, link);
        if (TAILQ_EMPTY(&s->line->spots)) {
            ld_table_delete(&server->lines[s->line->db], &s->line->entry);
        } else {
            nudge(server, s->line);
        }
    }
    ld_alarm_cancel(&server->loop, &p->alarm);
    server->blocked--;
    free(p);
    return request;
}

static void refuse(popper *p)
{
    ld_request_fail(forget(p), RINGSTAR_CLOSED,
                    "the connection closed or the replica stopped during the wait");
}

static void try_to_pop(popper *p)
{
    if (ld_connection_has_left(p->request->connection)) {
        refuse(p);
        return;
    }
    p->in_flight = true;
    ld_request_propose(p->request);
}

static void on_alarm(ld_alarm *alarm)
{
    popper *p = LD_CONTAINER(alarm, popper, alarm);
    if (ld_now_ms() < p->until_ms) {
        ld_request_renew_deadline(p->request);
        try_to_pop(p);
        return;
    }
    ld_out_null_array(ld_request_out(p->request));
    ld_request_finish(forget(p));
}

static void on_result(ld_request *request, const ld_result *result)
{
    popper *p = request->context;
    p->in_flight = false;
    if (!ld_equal(result->reply, ld_text("*-1\r\n")) &&
        !ld_equal(result->reply, ld_text("_\r\n"))) {
        ld_request_answer(forget(p), result);
    } else if (p->abandoned) {
        refuse(p);
    } else {
        if (p->until_ms != LD_NEVER) {
            ld_alarm_in(&request->server->loop, &p->alarm, ld_minus(p->until_ms, ld_now_ms()),
                        on_alarm);
        }
        for (size_t i = 0; i < p->spot_count; i++) {
            nudge(request->server, p->spots[i].line);
        }
    }
}

static void on_hang_up(ld_request *request)
{
    popper *p = request->context;
    p->abandoned = true;
    if (!p->in_flight) {
        refuse(p);
    }
}

static void stand_in_line(ld_server *server, popper *p, const ld_op *op)
{
    line *waiting = (line *)ld_table_find(&server->lines[op->db], op->key);
    if (!waiting) {
        waiting = ld_table_add(&server->lines[op->db], op->key, sizeof *waiting);
        waiting->db = op->db;
        TAILQ_INIT(&waiting->spots);
    }
    spot *s = &p->spots[p->spot_count++];
    *s = (spot){.line = waiting, .popper = p};
    TAILQ_INSERT_TAIL(&waiting->spots, s, link);
}

void ld_pop_start(ld_request *request, size_t key_count, uint64_t timeout_ms)
{
    popper *p = ld_alloc(sizeof *p + key_count * sizeof(spot));
    p->request = request;
    p->until_ms = timeout_ms ? ld_now_ms() + timeout_ms + 1 : LD_NEVER;
    ld_bytes ops = ld_view(&request->ops);
    for (ld_op op; ld_op_next(&ops, &op);) {
        stand_in_line(request->server, p, &op);
    }
    request->server->blocked++;
    request->context = p;
    request->on_result = on_result;
    request->on_hang_up = on_hang_up;
    ld_request_run_alone(request);
    try_to_pop(p);
}

void ld_list_pushed(ld_store *store, const ld_op *op)
{
    ld_server *server = LD_CONTAINER(store, ld_server, store);
    const line *waiting = (line *)ld_table_find(&server->lines[op->db], op->key);
    if (waiting) {
        nudge(server, waiting);
    }
}

void ld_pops_review(ld_server *server)
{
    for (size_t db = 0; db < LD_DATABASES; db++) {
        for (const ld_entry *entry = NULL; (entry = ld_table_next(&server->lines[db], entry));) {
            nudge(server, (const line *)entry);
        }
    }
}
