/* The operations on all the keys of a database. Locks are no part of one. */
#include "lockd/base/glob.h"
#include "lockd/state/types.h"

static bool is_wanted(const ld_op *op, const ld_key *key)
{
    return ld_glob_matches(op->value, ld_entry_key(&key->entry)) &&
           (!(op->flags & LD_IF_EQUAL) || ld_is(op->extra, ld_type_name(key->type)));
}

/* A cursor is a shard, and so means the same at every replica. */
static void list_keys(const ld_run *run, const ld_op *op)
{
    ld_buf names = {0};
    size_t count = 0;
    uint64_t next = op->id;
    uint64_t most = op->code == LD_OP_SCAN ? (uint64_t)op->number : UINT64_MAX;
    for (uint64_t seen = 0; next < LD_SHARDS && seen < most && names.size <= RINGSTAR_MAX_REPLY;
         next++) {
        const ld_table *keys = &run->store->shards[next].keys[op->db];
        seen += keys->count;
        for (const ld_entry *entry = NULL; (entry = ld_table_next(keys, entry));) {
            if (is_wanted(op, (const ld_key *)entry)) {
                ld_out_bulk((ld_out){.buf = &names}, ld_entry_key(entry));
                count++;
            }
        }
    }
    if (op->code == LD_OP_SCAN) {
        ld_out_array(run->out, 2);
        ld_out_digits(run->out, next < LD_SHARDS ? (int64_t)next : 0);
    }
    ld_out_array(run->out, count);
    ld_out_raw(run->out, ld_view(&names));
    ld_buf_free(&names);
}

static void count_keys(const ld_run *run, uint8_t db)
{
    int64_t count = 0;
    for (size_t i = 0; i < LD_SHARDS; i++) {
        count += run->store->shards[i].keys[db].count;
    }
    ld_out_integer(run->out, count);
}

static void flush(ld_store *store, uint8_t db)
{
    for (ld_shard *shard = store->shards; shard < store->shards + LD_SHARDS; shard++) {
        if (shard->keys[db].count > 0) {
            ld_shard_preserve(store, shard);
            ld_shard_drop_keys(store, shard, db);
            shard->deleted_at = ++shard->version;
        }
    }
}

void ld_database_run(ld_run *run, const ld_op *op)
{
    if (op->code == LD_OP_FLUSH) {
        flush(run->store, op->db);
        if (!(op->flags & LD_COUNT_ON)) {
            ld_out_ok(run->out);
        }
    } else if (op->code == LD_OP_SIZE) {
        count_keys(run, op->db);
    } else if (run->out.buf) {
        list_keys(run, op);
    }
}
