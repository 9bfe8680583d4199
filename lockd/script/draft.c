/* Runs a script's commands on copies of the keys that they touch.
 *
 * The copies come from this replica's state, however stale. Each adds a guard, so the script's
 * writes and reply stand only if all that it read is current at one point in the log. The same
 * operations then run on the same values there, with the same effect. */
#include "lockd/script/draft.h"

#define MAX_DRAFT_BYTES (16U << 20)

bool ld_draft_copy(ld_store *store, uint8_t db, ld_bytes name, size_t most_bytes, ld_buf *copy)
{
    uint64_t now_ms = ld_now_ms();
    const ld_key *key = ld_key_find(ld_shard_of(store, name), db, name);
    /* If it is overdue, the batch will carry its expiry. */
    if (!key || ld_ttl_overdue(store, &key->ttl, now_ms)) {
        return true;
    }
    if (ld_value_size(key) > most_bytes) {
        return false;
    }
    ld_put(copy, key->version, 8);
    ld_put(copy, key->ttl.id, 8);
    ld_put(copy, ld_ttl_left_ms(store, &key->ttl, now_ms), 8);
    ld_value_save(copy, key);
    return true;
}

/* A draft keeps a timeline of its own, which is simply its clock. */
void ld_draft_init(ld_draft *draft)
{
    ld_store_init(&draft->store);
    draft->store.timeline = (ld_timeline){.generation = 1, .keeps = true};
}

static void copy_in(ld_draft *draft, const ld_op *op, uint64_t now_ms)
{
    ld_table_add(&draft->touched[op->db], op->key, sizeof(ld_entry));
    ld_reader copy = {.rest = draft->fetch(op)};
    uint64_t version = ld_get(&copy, 8);
    ld_op_add(&draft->guards,
              &(ld_op){.code = LD_OP_REQUIRE, .db = op->db, .key = op->key, .id = version});
    if (!version) {
        return;
    }
    ld_key *key = ld_key_add(&draft->store, draft->store.shards, op->db, op->key);
    key->ttl.id = ld_get(&copy, 8);
    key->ttl.deadline_ms = key->ttl.promised_ms = now_ms + ld_get(&copy, 8);
    ld_value_load(&draft->store, key, &copy);
}

static void run_on_key(ld_draft *draft, ld_run *run, ld_op op)
{
    if (!ld_table_find(&draft->touched[op.db], op.key)) {
        copy_in(draft, &op, run->start_ms);
    }
    ld_shard *shard = draft->store.shards;
    uint64_t version = shard->version;
    ld_key_run(run, shard, &op);
    /* In the log it stands alone, without the rest of its command. */
    op.flags &= (uint16_t)~LD_COUNT_ON;
    if (shard->version != version) {
        ld_op_add(&draft->writes, &op);
    }
}

static void run_op(ld_draft *draft, ld_run *run, const ld_op *op)
{
    if (op->code == LD_OP_LITERAL) {
        ld_out_raw(run->out, op->value);
    } else if (op->code == LD_OP_WATCHED) {
        ld_op_add(&draft->guards, op);
    } else if (op->code == LD_OP_TIME) {
        draft->read_date = true;
        ld_out_date(run->out, draft->date_us);
    } else if (op->code == LD_OP_PUBLISH) {
        ld_op_add(&draft->writes, op);
        ld_out_integer(run->out,
                       (int64_t)draft->store.published(&draft->store, op->key, op->value));
    } else if (ld_op_on_key(op)) {
        run_on_key(draft, run, *op);
    } else if (!(op->flags & LD_COUNT_ON)) {
        ld_out_error(run->out,
                     "ERR a command on a whole database cannot be in a transaction with a script");
    }
}

const char *ld_draft_run(ld_draft *draft, ld_bytes ops, ld_out out)
{
    ld_run run = {.store = &draft->store, .out = out, .start_ms = ld_now_ms()};
    for (ld_op op; ld_op_next(&ops, &op);) {
        run_op(draft, &run, &op);
        if (draft->guards.size + draft->writes.size > LD_MAX_DRAFT_OPS) {
            return "its keys and writes exceed 1 MiB";
        }
        if (draft->store.totals.bytes > MAX_DRAFT_BYTES) {
            return "it read more than 16 MiB";
        }
        if (out.buf->size > RINGSTAR_MAX_REPLY) {
            return "a reply exceeds 2 MiB";
        }
    }
    return NULL;
}

void ld_draft_clear(ld_draft *draft)
{
    for (uint8_t db = 0; db < LD_DATABASES; db++) {
        if (draft->touched[db].count > 0) {
            ld_shard_drop_keys(&draft->store, draft->store.shards, db);
            ld_table_clear(&draft->touched[db]);
        }
    }
    draft->guards.size = 0;
    draft->writes.size = 0;
    draft->read_date = false;
}
