/* The RINGSTAR commands, with which the `ringstar` command shows and changes the cluster. */
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/commands/commands.h"
#include "lockd/io/endpoints.h"

/* A promotion waits for the learner to catch up, so a change gets longer than a command. */
#define CHANGE_TIMEOUT_NS (30 * RINGSTAR_SECOND)

typedef ringstar_code change_fn(ringstar_node *, uint32_t, uint64_t, ringstar_done, void *);

void ld_cluster_status(ld_call *call)
{
    bool json = call->argc == 2 && ld_is(call->argv[1], "json");
    if (call->argc > 1 && !json) {
        ld_out_error(call->out, LD_SYNTAX_ERROR);
        return;
    }
    ld_buf text = {0};
    (json ? ld_report_json : ld_report_table)(call->server, &text);
    ld_out_verbatim(call->out, ld_view(&text));
    ld_buf_free(&text);
}

static void on_changed(void *argument, const ringstar_result *result)
{
    ld_request_answer(argument, &(ld_result){.code = result->code,
                                             .message = result->message,
                                             .reply = ld_text("+OK\r\n")});
}

static ld_request *begin_change(const ld_call *call)
{
    ld_request *request = ld_request_new(call->server, call->connection, NULL);
    ld_request_run_alone(request);
    call->server->submitted = true;
    return request;
}

static void check_accepted(ld_request *request, ringstar_code code)
{
    if (code != RINGSTAR_OK) {
        ld_request_fail(request, code, ringstar_error());
    }
}

static bool parse_id(const ld_call *call, uint32_t *id)
{
    int64_t number = 0;
    if (!ld_parse_integer(call->argv[1], &number) || number < 1 || number > RINGSTAR_MAX_ID) {
        ld_out_error(call->out, "ERR a replica's id is a number from 1 to %d", RINGSTAR_MAX_ID);
        return false;
    }
    *id = (uint32_t)number;
    return true;
}

static void change(const ld_call *call, change_fn *function)
{
    uint32_t id = 0;
    if (!parse_id(call, &id)) {
        return;
    }
    ld_request *request = begin_change(call);
    check_accepted(request,
                   function(call->server->node, id, CHANGE_TIMEOUT_NS, on_changed, request));
}

void ld_cluster_promote(ld_call *call)
{
    change(call, ringstar_promote);
}

void ld_cluster_remove(ld_call *call)
{
    change(call, ringstar_remove);
}

void ld_cluster_transfer(ld_call *call)
{
    change(call, ringstar_transfer);
}

void ld_cluster_add(ld_call *call)
{
    uint32_t id = 0;
    if (!parse_id(call, &id)) {
        return;
    }
    /* An address ends up in every replica's log lines and reports. */
    if (!ld_is_plain(call->argv[2]) || call->argv[2].size >= RINGSTAR_MAX_ADDRESS ||
        !ld_address_parse(call->argv[2], &(ld_address){0})) {
        ld_out_error(call->out, "ERR the address must be HOST:PORT or [IPV6]:PORT");
        return;
    }
    char address[RINGSTAR_MAX_ADDRESS] = "";
    ld_copy(address, call->argv[2]);
    ld_request *request = begin_change(call);
    check_accepted(request, ringstar_add(call->server->node, id, address, CHANGE_TIMEOUT_NS,
                                         on_changed, request));
}

static void on_recovered(void *argument, const ringstar_result *result)
{
    ld_request *request = argument;
    ld_server *server = request->server;
    server->recovering = false;
    if (result->code != RINGSTAR_OK) {
        ld_request_fail(request, result->code, result->message);
        return;
    }
    ld_log(RINGSTAR_LOG_WARNING, "forced recovery: this replica's state is now the cluster's");
    server->may_be_behind = true; /* so this command raises the tokens */
    ld_op_add(&request->ops, &(ld_op){.code = LD_OP_LITERAL, .value = ld_text("+OK\r\n")});
    request->deadline_ms = ld_now_ms() + CHANGE_TIMEOUT_NS / RINGSTAR_MS;
    ld_request_propose(request);
}

static void recover(ld_alarm *alarm)
{
    ld_request *request = LD_CONTAINER(alarm, ld_request, alarm);
    ld_server *server = request->server;
    server->submitted = true;
    if (server->closed) {
        ld_request_fail(request, RINGSTAR_CLOSED, "the replica is shutting down");
        return;
    }
    ringstar_code code =
        ringstar_force_recovery(server->node, CHANGE_TIMEOUT_NS, on_recovered, request);
    server->recovering = code == RINGSTAR_OK;
    check_accepted(request, code);
}

void ld_cluster_recover(ld_call *call)
{
    ld_server *server = call->server;
    if (!ld_is(call->argv[1], "accept-data-loss")) {
        ld_out_error(call->out, "ERR this can lose acknowledged writes: add ACCEPT-DATA-LOSS");
    } else if (ld_status(server).leader) {
        ld_out_error(call->out, "ERR the cluster has a leader, and needs no recovery");
    } else if (server->recovering) {
        ld_out_error(call->out, "ERR refused: a forced recovery is under way");
    } else {
        /* Commands that wait for a leader must run out first, or they would get old tokens. */
        server->recovering = true;
        ld_alarm_in(&server->loop, &begin_change(call)->alarm,
                    server->settings->command_timeout_ms + 100, recover);
    }
}

void ld_cluster_backup(ld_call *call)
{
    if (ld_is(call->argv[1], "begin")) {
        if (ld_check_admin(call)) {
            ld_backup_begin(call->connection, call->out);
        }
    } else if (ld_is(call->argv[1], "fetch")) {
        ld_backup_fetch(call->connection, call->out);
    } else {
        ld_unknown_subcommand(call);
    }
}
