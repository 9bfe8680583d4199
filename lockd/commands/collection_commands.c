/* Words the commands on hashes, lists, sets and sorted sets. Their arguments go into the log as
 * they are, and the type's own file reads them. */
#include <math.h>
#include <stdlib.h>

#include "lockd/commands/commands.h"

#define MAX_BLOCKING_KEYS 128

void ld_on_collection(ld_call *call)
{
    ld_buf words = {0};
    for (size_t i = 2; i < call->argc; i++) {
        ld_put_bytes(&words, call->argv[i]);
    }
    ld_add_on_key(call, (ld_op){.code = call->command->op, .value = ld_view(&words)});
    ld_buf_free(&words);
}

void ld_hset(ld_call *call)
{
    if (call->argc % 2) {
        ld_wrong_arity(call, NULL);
    } else {
        ld_on_collection(call);
    }
}

void ld_pop(ld_call *call)
{
    if (call->argc > 3) {
        ld_wrong_arity(call, NULL);
    } else {
        ld_on_collection(call);
    }
}

static bool parse_timeout(const ld_call *call, uint64_t *timeout_ms)
{
    ld_bytes word = call->argv[call->argc - 1];
    char text[64] = "";
    char *end = NULL;
    ld_copy(text, ld_prefix(word, sizeof text - 1));
    double seconds = strtod(text, &end);
    if (end == text || end != text + word.size || text[0] <= ' ' || isnan(seconds)) {
        ld_out_error(call->out, "ERR timeout is not a float or out of range");
    } else if (seconds < 0) {
        ld_out_error(call->out, "ERR timeout is negative");
    } else {
        *timeout_ms = seconds > 0 && seconds < 1e12 ? ld_max((uint64_t)(seconds * 1000), 1) : 0;
        return true;
    }
    return false;
}

/* In a script or a transaction it does not wait. */
void ld_blpop(ld_call *call)
{
    size_t keys = call->argc - 2;
    uint64_t timeout_ms = 0;
    if (keys > MAX_BLOCKING_KEYS) {
        ld_out_error(call->out, "ERR BLPOP may have %d keys at most", MAX_BLOCKING_KEYS);
        return;
    }
    if (!parse_timeout(call, &timeout_ms)) {
        return;
    }
    for (size_t i = 1; i <= keys; i++) {
        ld_add(call, (ld_op){.code = LD_OP_BLPOP,
                             .flags = i < keys ? LD_COUNT_ON : 0,
                             .key = call->argv[i]});
    }
    if (call->connection && !call->connection->transaction.open) {
        ld_pop_start(ld_request_new(call->server, call->connection, call->ops), keys, timeout_ms);
    }
}
