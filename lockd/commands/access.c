/* Who may do what: the password of every client, and the administrator's. */
#include <inttypes.h>
#include <sodium.h>

#include "lockd/base/messages.h"
#include "lockd/commands/commands.h"

#define LOGGED_WORDS 4
#define LOGGED_BYTES 128 /* of each */

/* Compares digests, so that the time taken tells nothing of the password or its length. */
static bool is_password(const ld_buf *password, ld_bytes guess)
{
    const ld_bytes texts[] = {ld_view(password), guess};
    unsigned char digests[2][crypto_generichash_BYTES];
    for (size_t i = 0; i < 2; i++) {
        crypto_generichash(digests[i], sizeof digests[i], (const unsigned char *)texts[i].data,
                           texts[i].size, NULL, 0);
    }
    return sodium_memcmp(digests[0], digests[1], sizeof digests[0]) == 0 && password->size > 0;
}

static bool refuse_password(const ld_call *call)
{
    ld_out_error(call->out, "WRONGPASS invalid username-password pair or user is disabled.");
    return false;
}

/* As in Redis, the default user of a server without a password may give any. */
bool ld_log_in(const ld_call *call, ld_bytes user, ld_bytes password)
{
    const ld_credentials *credentials = &call->server->credentials;
    bool is_admin = is_password(&credentials->admin_password, password);
    bool is_client = is_password(&credentials->password, password) || !credentials->password.size;
    if (!ld_equal(user, ld_text("default")) || (!is_admin && !is_client)) {
        return refuse_password(call);
    }
    call->connection->authenticated = true;
    call->connection->is_admin = is_admin || credentials->admin_password.size == 0;
    return true;
}

void ld_auth(ld_call *call)
{
    const ld_credentials *credentials = &call->server->credentials;
    ld_bytes user = call->argc == 3 ? call->argv[1] : ld_text("default");
    ld_bytes password = call->argv[call->argc - 1];
    bool needless = call->argc == 2 && credentials->password.size == 0;
    if (call->argc > 3) {
        ld_out_error(call->out, LD_SYNTAX_ERROR);
    } else if (needless && credentials->admin_password.size == 0) {
        ld_out_error(call->out, "ERR AUTH <password> called without any password configured for "
                                "the default user. Are you sure your configuration is correct?");
    } else if (needless && !is_password(&credentials->admin_password, password)) {
        refuse_password(call);
    } else if (ld_log_in(call, user, password)) {
        ld_out_ok(call->out);
    }
}

static void log_call(const ld_call *call, ringstar_log_level level, const char *verb)
{
    const ld_connection *connection = call->connection;
    ld_address from = {0};
    ld_socket_peer_address(connection->watch.fd, &from);
    ld_buf line = {0};
    ld_buf_printf(&line, "client %" PRIu64 " at %s port %s", connection->id, from.host, from.port);
    if (connection->name.size > 0) {
        ld_buf_printf(&line, " (%.*s)", (int)connection->name.size, connection->name.data);
    }
    ld_buf_printf(&line, " %s", verb);
    for (size_t i = 0; i < ld_min(call->argc, LOGGED_WORDS); i++) {
        ld_bytes word =
            ld_is_plain(call->argv[i]) ? ld_prefix(call->argv[i], LOGGED_BYTES) : ld_text("?");
        ld_buf_printf(&line, " %.*s", (int)word.size, word.data);
    }
    ld_log(level, "%.*s", (int)line.size, line.data);
    ld_buf_free(&line);
}

bool ld_check_admin(const ld_call *call)
{
    ld_connection *connection = call->connection;
    if (connection->is_admin) {
        log_call(call, RINGSTAR_LOG_INFO, "asks for");
        return true;
    }
    if (!connection->was_refused) {
        log_call(call, RINGSTAR_LOG_WARNING, "lacks the admin password for");
    }
    connection->was_refused = true;
    ld_out_error(call->out, "NOPERM this needs the admin password: AUTH with it, or pass "
                            "--admin-password-file");
    return false;
}
