/* Finds the TTLs that have run out on this replica's clock, and words their expiry as operations.
 * Each names the TTL that it saw, so it is void if a renewal gets into the log first. */
#include "lockd/state/keyspace.h"

static void add_for_string(const ld_string *string, uint64_t now_ms, ld_buf *timeouts)
{
    if (!string || !ld_ttl_overdue(&string->ttl, now_ms))
        return;
    ld_bytes key = ld_entry_key(&string->entry);
    ld_op_add(timeouts, &(ld_op){.code = LD_OP_STRING_TIMEOUT, .key = key, .id = string->ttl.id});
}

static void add_for_lock(const ld_lock *lock, uint64_t now_ms, ld_buf *timeouts)
{
    ld_buf ids = {0};
    for (const ld_party *party = lock ? lock->parties : NULL; party; party = party->next) {
        if (ld_ttl_overdue(&party->ttl, now_ms))
            ld_put(&ids, party->ttl.id, sizeof party->ttl.id);
    }
    if (ids.size == 0)
        return;
    ld_bytes name = ld_entry_key(&lock->entry);
    ld_op_add(timeouts, &(ld_op){.code = LD_OP_LOCK_TIMEOUT, .key = name, .value = ld_view(&ids)});
    ld_buf_free(&ids);
}

void ld_add_timeouts(ld_store *store, ld_bytes ops, ld_buf *timeouts)
{
    if (store->timers.count == 0)
        return;
    uint64_t now_ms = ld_now_ms();
    for (ld_op op; ld_op_next(&ops, &op);) {
        if (op.code == LD_OP_STRING_TIMEOUT || op.code == LD_OP_LOCK_TIMEOUT)
            continue;
        if (ld_op_on_string(&op))
            add_for_string(ld_string_find(ld_shard_of(store, op.key), op.key), now_ms, timeouts);
        else if (ld_op_on_lock(&op))
            add_for_lock(ld_lock_find(ld_shard_of(store, op.key), op.key), now_ms, timeouts);
    }
}

bool ld_add_next_timeout(ld_store *store, uint64_t due_ms, uint64_t again_ms, ld_buf *timeouts)
{
    ld_timer *timer = ld_timers_due(&store->timers, due_ms);
    if (!timer)
        return false;
    ld_ttl *ttl = LD_CONTAINER(timer, ld_ttl, timer);
    uint64_t now_ms = ld_now_ms();
    ld_timer_set(&store->timers, timer, again_ms);
    if (!ttl->of_lock) {
        add_for_string(LD_CONTAINER(ttl, ld_string, ttl), now_ms, timeouts);
        return true;
    }
    ld_lock *lock = LD_CONTAINER(ttl, ld_party, ttl)->lock;
    add_for_lock(lock, now_ms, timeouts);
    for (ld_party *party = lock->parties; party; party = party->next) {
        if (ld_ttl_overdue(&party->ttl, now_ms))
            ld_timer_set(&store->timers, &party->ttl.timer, again_ms);
    }
    return true;
}
