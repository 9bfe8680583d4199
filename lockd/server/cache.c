/* EVAL, EVALSHA and SCRIPT. Each replica remembers the scripts that it has seen; a client that
 * meets another gets NOSCRIPT and sends the source, as it does after a Redis failover. */
#include <ctype.h>

#include "lockd/server/scripts.h"

#define MAX_CACHE_BYTES (16U << 20)

typedef struct script {
    ld_entry entry; /* keyed by the SHA-1 */
    ld_buf source;
} script;

static script *find(const ld_scripts *scripts, ld_bytes sha)
{
    char lower[LD_SHA_SIZE];
    if (sha.size != sizeof lower)
        return NULL;
    for (size_t i = 0; i < sizeof lower; i++)
        lower[i] = (char)tolower((unsigned char)sha.data[i]);
    return (script *)ld_table_find(&scripts->cache, (ld_bytes){lower, sizeof lower});
}

void ld_cache_clear(ld_scripts *scripts)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&scripts->cache, NULL); entry; entry = next) {
        next = ld_table_next(&scripts->cache, entry);
        ld_buf_free(&((script *)entry)->source);
        ld_table_delete(&scripts->cache, entry);
    }
    scripts->cache_bytes = 0;
}

void ld_cache_add(ld_scripts *scripts, ld_bytes source)
{
    char sha[LD_SHA_SIZE + 1];
    ld_script_sha(source, sha);
    if (find(scripts, ld_text(sha)))
        return;
    if (scripts->cache_bytes + source.size > MAX_CACHE_BYTES)
        ld_cache_clear(scripts);
    script *added = ld_table_add(&scripts->cache, ld_text(sha), sizeof *added);
    ld_buf_add(&added->source, source);
    scripts->cache_bytes += sizeof *added + LD_SHA_SIZE + added->source.capacity;
}

static bool check_key_count(const ld_call *call, int64_t *count)
{
    if (!ld_parse_integer(call->argv[2], count))
        ld_out_error(call->out, LD_NOT_AN_INTEGER);
    else if (*count > (int64_t)call->argc - 3)
        ld_out_error(call->out, "ERR Number of keys can't be greater than number of args");
    else if (*count < 0)
        ld_out_error(call->out, "ERR Number of keys can't be negative");
    else
        return true;
    return false;
}

static void add_script(const ld_call *call, ld_bytes source, int64_t key_count)
{
    ld_buf arguments = {0};
    ld_out_request(&arguments, call->argv + 3, call->argc - 3);
    ld_op_add(call->ops, &(ld_op){.code = LD_OP_SCRIPT,
                                  .key = key_count ? call->argv[3] : ld_text(""),
                                  .value = source,
                                  .extra = ld_view(&arguments),
                                  .number = key_count});
    ld_buf_free(&arguments);
}

void ld_eval(ld_call *call)
{
    int64_t key_count = 0;
    if (check_key_count(call, &key_count))
        add_script(call, call->argv[1], key_count);
}

void ld_evalsha(ld_call *call)
{
    int64_t key_count = 0;
    if (call->argv[1].size == LD_SHA_SIZE && !check_key_count(call, &key_count))
        return;
    const script *found = find(call->server->scripts, call->argv[1]);
    if (found)
        add_script(call, ld_view(&found->source), key_count);
    else
        ld_out_error(call->out, "NOSCRIPT No matching script. Please use EVAL.");
}

static void load(const ld_call *call)
{
    if (call->argc != 3) {
        ld_wrong_arity(call, "load");
        return;
    }
    ld_op_add(call->ops,
              &(ld_op){.code = LD_OP_SCRIPT, .flags = LD_COMPILE_ONLY, .value = call->argv[2]});
}

static void exists(const ld_call *call)
{
    if (call->argc < 3) {
        ld_wrong_arity(call, "exists");
        return;
    }
    ld_out_array(call->out, call->argc - 2);
    for (size_t i = 2; i < call->argc; i++)
        ld_out_integer(call->out, find(call->server->scripts, call->argv[i]) != NULL);
}

static void flush(const ld_call *call)
{
    ld_bytes mode = call->argc == 2 ? ld_text("sync") : call->argv[2];
    if (call->argc > 3 || (!ld_is(mode, "sync") && !ld_is(mode, "async"))) {
        ld_out_error(call->out, "ERR SCRIPT FLUSH only support SYNC|ASYNC option");
        return;
    }
    ld_cache_clear(call->server->scripts);
    ld_out_ok(call->out);
}

void ld_script(ld_call *call)
{
    if (ld_is(call->argv[1], "load"))
        load(call);
    else if (ld_is(call->argv[1], "exists"))
        exists(call);
    else if (ld_is(call->argv[1], "flush"))
        flush(call);
    else
        ld_unknown_subcommand(call);
}
