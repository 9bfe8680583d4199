/* Runs a script's commands on copies of the keys that they touch.
 *
 * The copies come from this replica's state, however stale. Each adds a guard, so the script's
 * writes and reply stand only if all that it read is current at one point in the log. The same
 * operations then run on the same values there, with the same effect. */
#include <stdlib.h>

#include "lockd/server/scripts.h"

#define MAX_DRAFT_BYTES (16U << 20)
#define MAX_BATCH_BYTES (RINGSTAR_MAX_COMMAND - 4096)

static void copy_in(ld_draft *draft, ld_server *server, ld_bytes key)
{
    ld_table_add(&draft->touched, key, sizeof(ld_entry));
    uint64_t now_ms = ld_now_ms();
    const ld_string *string =
        server->restoring ? NULL : ld_string_find(ld_shard_of(&server->store, key), key);
    if (string && ld_ttl_overdue(&string->ttl, now_ms))
        string = NULL; /* the batch will carry its expiry */
    ld_op_add(&draft->guards,
              &(ld_op){.code = LD_OP_REQUIRE, .key = key, .id = string ? string->version : 0});
    if (!string)
        return;
    ld_string *copy =
        ld_string_add(draft->store, ld_shard_of(draft->store, key), key, ld_string_value(string));
    copy->ttl.id = string->ttl.id;
    copy->ttl.deadline_ms = string->ttl.deadline_ms;
}

static void run_on_string(ld_draft *draft, ld_server *server, ld_run *run, ld_op op)
{
    if (!ld_table_find(&draft->touched, op.key))
        copy_in(draft, server, op.key);
    ld_shard *shard = ld_shard_of(draft->store, op.key);
    uint64_t version = shard->version;
    ld_string_run(run, shard, &op);
    if (shard->version != version)
        ld_op_add(&draft->writes, &op);
}

const char *ld_draft_run(ld_draft *draft, ld_server *server, ld_bytes ops, ld_out out)
{
    if (!draft->store) {
        draft->store = ld_alloc(sizeof *draft->store);
        ld_store_init(draft->store);
    }
    ld_run run = {.store = draft->store, .out = out};
    for (ld_op op; ld_op_next(&ops, &op);) {
        if (op.code == LD_OP_LITERAL)
            ld_out_raw(out, op.value);
        else if (op.code == LD_OP_WATCHED)
            ld_op_add(&draft->guards, &op);
        else
            run_on_string(draft, server, &run, op);
        if (draft->guards.size + draft->writes.size > MAX_BATCH_BYTES)
            return "its keys and writes exceed 1 MiB";
        if (draft->store->totals.bytes > MAX_DRAFT_BYTES)
            return "it read more than 16 MiB";
        if (out.buf->size > RINGSTAR_MAX_REPLY)
            return "a reply exceeds 2 MiB";
    }
    return NULL;
}

void ld_draft_mention(ld_draft *draft, ld_bytes earlier_ops)
{
    for (ld_op op; ld_op_next(&earlier_ops, &op);) {
        if (ld_table_find(&draft->touched, op.key) ||
            draft->guards.size + draft->writes.size + op.key.size > MAX_BATCH_BYTES)
            continue;
        ld_table_add(&draft->touched, op.key, sizeof(ld_entry));
        ld_op_add(&draft->writes, &(ld_op){.code = LD_OP_EXISTS, .key = op.key});
    }
}

void ld_draft_clear(ld_draft *draft)
{
    ld_entry *next = NULL;
    for (ld_entry *entry = ld_table_next(&draft->touched, NULL); entry; entry = next) {
        next = ld_table_next(&draft->touched, entry);
        ld_shard *shard = ld_shard_of(draft->store, ld_entry_key(entry));
        ld_string *copy = ld_string_find(shard, ld_entry_key(entry));
        if (copy)
            ld_string_drop(draft->store, shard, copy);
        ld_table_delete(&draft->touched, entry);
    }
    ld_buf_free(&draft->guards);
    ld_buf_free(&draft->writes);
}

void ld_draft_free(ld_draft *draft)
{
    ld_draft_clear(draft);
    if (draft->store)
        ld_store_destroy(draft->store);
    free(draft->store);
    draft->store = NULL;
}
