/* PUBLISH, and the commands that subscribe and unsubscribe. */
#include <stdlib.h>

#include "lockd/commands/commands.h"

typedef struct change {
    const ld_command *command;
    ld_topic_kind kind;
    bool subscribes;
    ld_buf names;
} change;

void ld_publish(ld_call *call)
{
    ld_op_add(call->ops,
              &(ld_op){.code = LD_OP_PUBLISH, .key = call->argv[1], .value = call->argv[2]});
}

static void confirm(ld_request *request, const change *c, const ld_bytes *name)
{
    ld_out out = ld_request_out(request);
    ld_out_push(out, 3);
    ld_out_text(out, c->command->name);
    if (name) {
        ld_out_bulk(out, *name);
    } else {
        ld_out_null(out);
    }
    ld_out_integer(out, (int64_t)ld_subscription_count(request->connection));
}

static void make_change(ld_request *request, change *c)
{
    ld_connection *connection = request->connection;
    if (c->names.size == 0) {
        for (const ld_entry *entry = NULL;
             (entry = ld_table_next(&connection->subscriptions[c->kind], entry));) {
            ld_put_bytes(&c->names, ld_entry_key(entry));
        }
    }
    if (c->names.size == 0) {
        confirm(request, c, NULL);
    }
    for (ld_reader names = {.rest = ld_view(&c->names)}; names.rest.size > 0;) {
        ld_bytes name = ld_get_bytes(&names);
        const char *limit = c->subscribes ? ld_subscribe(connection, c->kind, name) : NULL;
        if (!c->subscribes) {
            ld_unsubscribe(connection, c->kind, name);
        }
        if (limit) {
            ld_out_error(ld_request_out(request), "ERR refused: %s", limit);
        } else {
            confirm(request, c, &name);
        }
    }
}

/* Without a majority it goes ahead all the same, since few clients would try again. */
static void on_caught_up(ld_request *request, const ld_result *result)
{
    (void)result;
    change *c = request->context;
    if (request->connection) {
        make_change(request, c);
    }
    ld_buf_free(&c->names);
    free(c);
    ld_request_finish(request);
}

/* The change waits until this replica has delivered all that was published before it. */
static void start_change(const ld_call *call, ld_topic_kind kind, bool subscribes)
{
    for (size_t i = 1; i < call->argc; i++) {
        if (!(kind == LD_PATTERN ? ld_check_pattern : ld_check_name)(call, call->argv[i])) {
            return;
        }
    }
    change *c = ld_alloc(sizeof *c);
    *c = (change){.command = call->command, .kind = kind, .subscribes = subscribes};
    for (size_t i = 1; i < call->argc; i++) {
        ld_put_bytes(&c->names, call->argv[i]);
    }
    ld_request *request = ld_request_new(call->server, call->connection, NULL);
    ld_request_charge(request, c->names.size);
    request->context = c;
    request->on_result = on_caught_up;
    ld_request_run_alone(request);
    ld_request_catch_up(request);
}

void ld_subscribe_channels(ld_call *call)
{
    start_change(call, LD_CHANNEL, true);
}

void ld_unsubscribe_channels(ld_call *call)
{
    start_change(call, LD_CHANNEL, false);
}

void ld_subscribe_patterns(ld_call *call)
{
    start_change(call, LD_PATTERN, true);
}

void ld_unsubscribe_patterns(ld_call *call)
{
    start_change(call, LD_PATTERN, false);
}
