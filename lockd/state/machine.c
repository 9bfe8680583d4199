/* The state machine that the library replicates: it runs batches on the store.
 *
 * A script runs outside the log and commits only if what it read is unchanged. Left at that, one at
 * a follower would lose every race for a hot key to writers at the leader. So the loser claims its
 * shards, and younger writers yield, which means that they are proposed again a little later. */
#include "lockd/base/messages.h"
#include "lockd/state/keyspace.h"

/* Conflict keys beside the shards. All channels share one, so messages have a single order. */
enum { DATE_KEY = LD_SHARDS, CHANNELS_KEY };

static _Noreturn void unreadable(void)
{
    ld_fatal("the log holds a command that this version cannot read: upgrade this replica");
}

static bool next_key_shard(ld_store *store, ld_bytes *ops, ld_shard **shard)
{
    for (ld_op op; ld_op_next(ops, &op);) {
        if (ld_op_on_key(&op)) {
            *shard = ld_shard_of(store, op.key);
            return true;
        }
    }
    return false;
}

static bool meets_older_claim(ld_store *store, const ld_batch *batch)
{
    ld_bytes ops = batch->ops;
    for (ld_shard *shard; next_key_shard(store, &ops, &shard);) {
        if (shard->claim && shard->claim < batch->ticket) {
            return true;
        }
    }
    return false;
}

static void update_claims(ld_store *store, const ld_batch *batch, ld_outcome outcome)
{
    ld_bytes ops = batch->ops;
    for (ld_shard *shard; next_key_shard(store, &ops, &shard);) {
        ld_shard_preserve(store, shard);
        if (outcome == LD_CONFLICT) {
            shard->claim = batch->ticket;
        } else if (shard->claim <= batch->ticket) {
            shard->claim = 0;
        }
    }
}

static void raise_tokens(ld_store *store, uint64_t floor)
{
    for (ld_shard *shard = store->shards; shard < store->shards + LD_SHARDS; shard++) {
        ld_shard_preserve(store, shard);
        if (shard->token < floor) {
            shard->token = floor;
        }
    }
}

void ld_out_date(ld_out out, uint64_t date_us)
{
    ld_out_array(out, 2);
    ld_out_digits(out, (int64_t)(date_us / 1000000));
    ld_out_digits(out, (int64_t)(date_us % 1000000));
}

static void run_without_key(ld_run *run, const ld_op *op)
{
    ld_store *store = run->store;
    uint64_t seen_ms = 0;
    switch (op->code) {
    case LD_OP_LITERAL:
        ld_out_raw(run->out, op->value);
        break;
    case LD_OP_RAISE_TOKENS:
        raise_tokens(store, op->id);
        break;
    case LD_OP_TICK:
        if (ld_timeline_tick(&store->timeline, op, ld_now_ms(), &seen_ms)) {
            ld_ttls_settle(store, seen_ms);
        }
        break;
    case LD_OP_ASK:
        ld_timeline_ask(&store->timeline, op);
        break;
    case LD_OP_TIME:
        store->date_us = op->id > store->date_us ? op->id : store->date_us + 1;
        ld_out_date(run->out, store->date_us);
        break;
    case LD_OP_PUBLISH:
        ld_out_integer(run->out,
                       store->published ? (int64_t)store->published(store, op->key, op->value) : 0);
        break;
    default:
        unreadable();
    }
}

static ld_outcome run_op(ld_run *run, const ld_op *op, bool is_query)
{
    /* Its proposer judged by a time that the timeline may not have reached. */
    if (run->outdated && (op->code == LD_OP_KEY_TIMEOUT || op->code == LD_OP_LOCK_TIMEOUT)) {
        return LD_DONE;
    }
    if (ld_op_on_key(op) || ld_op_on_lock(op)) {
        ld_shard *shard = ld_shard_of(run->store, op->key);
        if (!is_query) {
            ld_shard_preserve(run->store, shard);
        }
        return ld_op_on_lock(op) ? ld_lock_run(run, shard, op) : ld_key_run(run, shard, op);
    }
    if (ld_op_on_database(op)) {
        ld_database_run(run, op);
    } else {
        run_without_key(run, op);
    }
    return LD_DONE;
}

static ld_outcome run_ops(ld_run *run, ld_bytes ops, bool is_query)
{
    for (ld_op op; ld_op_next(&ops, &op);) {
        ld_outcome outcome = run_op(run, &op, is_query);
        if (outcome != LD_DONE) {
            return outcome;
        }
        if (run->out.buf && run->out.buf->size > RINGSTAR_MAX_REPLY) {
            run->out.buf->size = 1;
            ld_out_error(run->out, "ERR the command ran, but its reply is over 2 MiB");
            run->out.buf = NULL;
        }
    }
    if (ops.size) {
        unreadable();
    }
    return LD_DONE;
}

static ld_outcome run_command(ld_run *run, const ld_batch *batch)
{
    ld_store *store = run->store;
    if (batch->format > store->format) {
        store->format = batch->format;
    }
    if (batch->format >= 2) {
        run->outdated = batch->generation != store->timeline.generation;
        run->start_ms =
            ld_timeline_stamp(&store->timeline, run->outdated ? 0 : batch->stamp_ms, ld_now_ms());
    }
    if (batch->flags & LD_BATCH_YIELDS && meets_older_claim(run->store, batch)) {
        return LD_YIELDED;
    }
    ld_outcome outcome = run_ops(run, batch->ops, false);
    if (batch->flags & (LD_BATCH_CLAIMS | LD_BATCH_INSISTS)) {
        update_claims(run->store, batch, outcome);
    }
    return outcome;
}

static ld_outcome run_query(ld_run *run, const ld_batch *batch)
{
    if (run->store->format >= 2 && !run->store->timeline.known) {
        return LD_TOO_SOON;
    }
    ld_buf timeouts = {0};
    ld_add_timeouts(run->store, batch->ops, &timeouts);
    bool overdue = timeouts.size > 0;
    ld_buf_free(&timeouts);
    return overdue ? LD_OVERDUE : run_ops(run, batch->ops, true);
}

void ld_store_run(ld_store *store, const ringstar_call *call, bool is_query)
{
    ld_batch batch;
    if (!ld_batch_open((ld_bytes){call->data, call->size}, &batch)) {
        unreadable();
    }
    bool replies = (call->local || is_query) && !(batch.flags & LD_BATCH_QUIET);
    ld_run run = {
        .store = store,
        .out = {replies ? &store->reply : NULL, (batch.flags & LD_BATCH_RESP3) != 0},
        .format = batch.format,
        .founded_at_us = call->founded_at_ns / RINGSTAR_US,
    };
    store->reply.size = 0;
    ld_buf_extend(&store->reply, 1);
    ld_outcome outcome = is_query ? run_query(&run, &batch) : run_command(&run, &batch);
    store->reply.data[0] = (char)outcome;
}

static void apply(void *state, ringstar_call *command)
{
    ld_store *store = state;
    ld_store_run(store, command, false);
    if (command->local) {
        ringstar_reply(command, store->reply.data, store->reply.size);
    }
}

static void query(void *state, ringstar_call *call)
{
    ld_store *store = state;
    ld_store_run(store, call, true);
    ringstar_reply(call, store->reply.data, store->reply.size);
}

static size_t conflict_keys(void *state, const void *data, size_t size, bool is_query,
                            uint64_t keys[RINGSTAR_MAX_KEYS])
{
    (void)state;
    (void)is_query;
    ld_batch batch;
    size_t count = 0;
    if (!ld_batch_open((ld_bytes){data, size}, &batch)) {
        return 0;
    }
    for (ld_op op; ld_op_next(&batch.ops, &op);) {
        if (op.code == LD_OP_LITERAL) {
            continue;
        }
        uint64_t key = op.code == LD_OP_TIME ? DATE_KEY : CHANNELS_KEY;
        if (ld_op_on_key(&op) || ld_op_on_lock(&op)) {
            key = ld_shard_index(op.key);
        } else if (op.code != LD_OP_TIME && op.code != LD_OP_PUBLISH) {
            return 0;
        }
        size_t i = 0;
        while (i < count && keys[i] != key) {
            i++;
        }
        if (i == RINGSTAR_MAX_KEYS) {
            return 0;
        }
        keys[i] = key;
        count += i == count;
    }
    return count;
}

ringstar_machine ld_store_machine(ld_store *store)
{
    return (ringstar_machine){
        .size = sizeof(ringstar_machine),
        .state = store,
        .apply = apply,
        .query = query,
        .snapshot = ld_store_save,
        .restore = ld_store_load,
        .keys = conflict_keys,
    };
}
