/* The commands with which clients set up and probe a connection. None touches the store. */
#include <fnmatch.h>
#include <inttypes.h>
#include <stdio.h>

#include "lockd/commands/commands.h"

#define MAX_CLIENT_NAME 256

static bool set_name(const ld_call *call, ld_bytes name)
{
    for (size_t i = 0; i < name.size; i++) {
        if (name.data[i] < '!' || name.data[i] > '~') {
            ld_out_error(call->out,
                         "ERR Client names cannot contain spaces, newlines or special characters.");
            return false;
        }
    }
    if (name.size > MAX_CLIENT_NAME) {
        ld_out_error(call->out, "ERR a client name may have %d bytes at most", MAX_CLIENT_NAME);
        return false;
    }
    call->connection->name.size = 0;
    ld_buf_add(&call->connection->name, name);
    return true;
}

static bool take_hello_options(const ld_call *call)
{
    for (size_t i = 2; i < call->argc; i++) {
        ld_bytes word = ld_prefix(call->argv[i], 128);
        size_t left = call->argc - i - 1;
        if (ld_is(word, "auth") && left >= 2) {
            if (!ld_log_in(call, call->argv[i + 1], call->argv[i + 2])) {
                return false;
            }
            i += 2;
        } else if (ld_is(word, "setname") && left >= 1) {
            if (!set_name(call, call->argv[++i])) {
                return false;
            }
        } else {
            ld_out_error(call->out, "ERR Syntax error in HELLO option '%.*s'", (int)word.size,
                         word.data);
            return false;
        }
    }
    return true;
}

/* Every replica takes writes, so each is a "master" to a client that asks. */
static void greet(ld_out out, const ld_connection *connection)
{
    ld_out_map(out, 7);
    ld_out_text(out, "server");
    ld_out_text(out, "ringstar");
    ld_out_text(out, "version");
    ld_out_text(out, LD_REDIS_VERSION);
    ld_out_text(out, "proto");
    ld_out_integer(out, out.resp3 ? 3 : 2);
    ld_out_text(out, "id");
    ld_out_integer(out, (int64_t)connection->id);
    ld_out_text(out, "mode");
    ld_out_text(out, "standalone");
    ld_out_text(out, "role");
    ld_out_text(out, "master");
    ld_out_text(out, "modules");
    ld_out_array(out, 0);
}

void ld_hello(ld_call *call)
{
    ld_connection *connection = call->connection;
    int64_t version = connection->resp3 ? 3 : 2;
    if (call->argc > 1 && !ld_parse_integer(call->argv[1], &version)) {
        ld_out_error(call->out, "ERR Protocol version is not an integer or out of range");
    } else if (version != 2 && version != 3) {
        ld_out_error(call->out, "NOPROTO unsupported protocol version");
    } else if (!take_hello_options(call)) {
        return;
    } else if (!connection->authenticated) {
        ld_out_error(call->out, "NOAUTH send AUTH first, or HELLO <proto> AUTH default <password>");
    } else {
        connection->resp3 = version == 3;
        greet((ld_out){call->out.buf, connection->resp3}, connection);
    }
}

void ld_select(ld_call *call)
{
    int64_t index = 0;
    if (!ld_parse_argument(call, call->argv[1], &index)) {
        return;
    }
    if (index < 0 || index >= LD_DATABASES) {
        ld_out_error(call->out, "ERR DB index is out of range");
        return;
    }
    *call->db = (uint8_t)index;
    ld_out_ok(call->out);
}

void ld_ping(ld_call *call)
{
    if (call->argc > 2) {
        ld_wrong_arity(call, NULL);
    } else if (ld_only_listens(call->connection)) {
        ld_out_array(call->out, 2);
        ld_out_text(call->out, "pong");
        ld_out_bulk(call->out, call->argc == 2 ? call->argv[1] : ld_text(""));
    } else if (call->argc == 2) {
        ld_echo(call);
    } else {
        ld_out_line(call->out, '+', ld_text("PONG"));
    }
}

void ld_echo(ld_call *call)
{
    ld_out_bulk(call->out, call->argv[1]);
}

void ld_quit(ld_call *call)
{
    call->connection->closing = true;
    ld_out_ok(call->out);
}

static bool has_arguments(const ld_call *call, const char *subcommand, size_t count)
{
    if (call->argc != count) {
        ld_wrong_arity(call, subcommand);
    }
    return call->argc == count;
}

void ld_client(ld_call *call)
{
    ld_bytes word = call->argv[1];
    const ld_connection *connection = call->connection;
    if (ld_is(word, "id")) {
        if (has_arguments(call, "id", 2)) {
            ld_out_integer(call->out, (int64_t)connection->id);
        }
    } else if (ld_is(word, "setname")) {
        if (has_arguments(call, "setname", 3) && set_name(call, call->argv[2])) {
            ld_out_ok(call->out);
        }
    } else if (ld_is(word, "setinfo")) {
        if (has_arguments(call, "setinfo", 4)) {
            ld_out_ok(call->out);
        }
    } else if (!ld_is(word, "getname")) {
        ld_unknown_subcommand(call);
    } else if (has_arguments(call, "getname", 2)) {
        if (connection->name.size) {
            ld_out_bulk(call->out, ld_view(&connection->name));
        } else {
            ld_out_null(call->out);
        }
    }
}

static bool is_asked_for(const ld_call *call, const char *name)
{
    for (size_t i = 2; i < call->argc; i++) {
        char pattern[64] = "";
        if (call->argv[i].size < sizeof pattern) {
            ld_copy(pattern, call->argv[i]);
        }
        if (fnmatch(pattern, name, FNM_CASEFOLD) == 0) {
            return true;
        }
    }
    return false;
}

/* The Redis settings that clients and tools ask about, as they hold here. */
static void get_config(const ld_call *call)
{
    const ld_settings *settings = call->server->settings;
    char clients[24];
    char memory[24];
    (void)snprintf(clients, sizeof clients, "%zu", call->server->max_connections);
    (void)snprintf(memory, sizeof memory, "%" PRIu64, settings->max_memory);
    const char *const pairs[][2] = {
        {"appendonly", settings->memory ? "no" : "yes"},
        {"appendfsync", "always"},
        {"databases", "16"},
        {"maxclients", clients},
        {"maxmemory", memory},
        {"maxmemory-policy", "noeviction"},
        {"save", ""},
        {"timeout", "0"},
    };
    size_t asked[LD_COUNT(pairs)];
    size_t count = 0;
    for (size_t i = 0; i < LD_COUNT(pairs); i++) {
        if (is_asked_for(call, pairs[i][0])) {
            asked[count++] = i;
        }
    }
    ld_out_map(call->out, count);
    for (size_t i = 0; i < count; i++) {
        ld_out_text(call->out, pairs[asked[i]][0]);
        ld_out_text(call->out, pairs[asked[i]][1]);
    }
}

void ld_config(ld_call *call)
{
    if (!ld_is(call->argv[1], "get")) {
        ld_unknown_subcommand(call);
    } else if (call->argc < 3) {
        ld_wrong_arity(call, "get");
    } else {
        get_config(call);
    }
}

void ld_info(ld_call *call)
{
    ld_buf text = {0};
    ld_report_info(call->server, call->argv + 1, call->argc - 1, &text);
    ld_out_verbatim(call->out, ld_view(&text));
    ld_buf_free(&text);
}
