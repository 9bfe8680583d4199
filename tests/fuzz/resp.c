/* Fuzzes what a client sends: the RESP parser, the commands' arguments, and the
 * store under them. */
#include <stdlib.h>

#include "lockd/commands/commands.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static ld_server server;

static void require(bool condition)
{
    if (!condition) {
        abort();
    }
}

/* What was parsed is written and parsed again unchanged, and none of its beginnings parses. */
static void check_round_trip(const ld_argv *argv)
{
    ld_argv *again = &server.inner_argv;
    ld_buf wire = {0};
    ld_out_request(&wire, argv->at, argv->count);
    require(ld_parse_request(ld_prefix(ld_view(&wire), wire.size / 2), again) == LD_INCOMPLETE);
    require(ld_parse_request(ld_prefix(ld_view(&wire), wire.size - 1), again) == LD_INCOMPLETE);
    require(ld_parse_request(ld_view(&wire), again) == LD_PARSED);
    require(again->count == argv->count && again->wire_size == wire.size);
    for (size_t i = 0; i < argv->count; i++) {
        require(ld_equal(again->at[i], argv->at[i]));
    }
    ld_buf_free(&wire);
}

/* No name or value may turn one reply into two, or into less than one. */
static void check_one_reply(ld_bytes reply)
{
    for (int64_t owed = 1; owed > 0; owed--) {
        ld_value value;
        require(ld_parse_value(&reply, &value) == LD_PARSED);
        owed += value.type == '*' && value.number > 0 ? value.number : 0;
    }
    require(reply.size == 0);
}

/* Commands that start a request of their own need a replica. */
static bool needs_replica(const ld_call *call)
{
    return !(call->command->flags & (LD_READS | LD_WRITES | LD_IN_SCRIPT)) ||
           call->command->handle == ld_lock_acquire;
}

static void run_command(const ld_argv *argv)
{
    ld_buf reply = {0};
    ld_buf batch = {0};
    /* As inside a transaction, where BLPOP does not wait. */
    ld_connection connection = {.authenticated = true};
    ld_call call = {.server = &server,
                    .connection = &connection,
                    .db = &connection.db,
                    .command = ld_command_find(argv->at[0]),
                    .argv = argv->at,
                    .argc = argv->count,
                    .out.buf = &reply,
                    .ops = &batch};
    if (call.command && needs_replica(&call)) {
        return;
    }
    ld_batch_begin(&batch, &(ld_batch){.format = LD_FORMAT});
    if (ld_admit(&call)) {
        connection.transaction.open = true;
        call.command->handle(&call);
    }
    ld_store_run(&server.store,
                 &(ringstar_call){.data = batch.data, .size = batch.size, .local = true}, false);
    ld_buf_add(&reply, ld_after(ld_view(&server.store.reply), 1));
    check_one_reply(ld_view(&reply));
    ld_buf_free(&reply);
    ld_buf_free(&batch);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static ld_settings settings;
    if (!server.settings) {
        ld_settings_init(&settings);
        ld_store_init(&server.store);
        server.settings = &settings;
    }
    ld_bytes input = {(const char *)data, size};
    ld_bytes replies = input;
    size_t left = size;
    for (ld_value value; ld_parse_value(&replies, &value) == LD_PARSED; left = replies.size) {
        require(replies.size < left);
    }
    while (ld_parse_request(input, &server.argv) == LD_PARSED) {
        require(server.argv.wire_size > 0 && server.argv.wire_size <= input.size);
        check_round_trip(&server.argv);
        if (server.argv.count > 0) {
            run_command(&server.argv);
        }
        input = ld_after(input, server.argv.wire_size);
    }
    if (server.store.totals.bytes) {
        ld_store_clear(&server.store);
    }
    require(server.store.totals.bytes == 0 && server.store.timers.count == 0);
    return 0;
}
