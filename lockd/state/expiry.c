/* Finds the TTLs that this replica knows to have run out, and words their expiry as operations.
 * Each names the TTL that it saw, so it is void if a renewal gets into the log first. */
#include "lockd/state/keyspace.h"

#define AGAIN_MS 250

static void add_for_key(const ld_store *store, const ld_key *key, uint64_t now_ms, ld_buf *timeouts)
{
    if (!key || !ld_ttl_overdue(store, &key->ttl, now_ms)) {
        return;
    }
    ld_op_add(timeouts, &(ld_op){.code = LD_OP_KEY_TIMEOUT,
                                 .db = key->db,
                                 .key = ld_entry_key(&key->entry),
                                 .id = key->ttl.id});
}

static void add_for_lock(const ld_store *store, const ld_lock *lock, uint64_t now_ms,
                         ld_buf *timeouts)
{
    ld_buf ids = {0};
    for (const ld_party *party = lock ? lock->parties : NULL; party; party = party->next) {
        if (ld_ttl_overdue(store, &party->ttl, now_ms)) {
            ld_put(&ids, party->ttl.id, sizeof party->ttl.id);
        }
    }
    if (ids.size == 0) {
        return;
    }
    ld_bytes name = ld_entry_key(&lock->entry);
    ld_op_add(timeouts, &(ld_op){.code = LD_OP_LOCK_TIMEOUT, .key = name, .value = ld_view(&ids)});
    ld_buf_free(&ids);
}

void ld_add_timeouts(ld_store *store, ld_bytes ops, ld_buf *timeouts)
{
    if (store->timers.count == 0) {
        return;
    }
    uint64_t now_ms = ld_now_ms();
    for (ld_op op; ld_op_next(&ops, &op);) {
        if (op.code == LD_OP_KEY_TIMEOUT || op.code == LD_OP_LOCK_TIMEOUT) {
            continue;
        }
        if (ld_op_on_key(&op)) {
            add_for_key(store, ld_key_find(ld_shard_of(store, op.key), op.db, op.key), now_ms,
                        timeouts);
        } else if (ld_op_on_lock(&op)) {
            add_for_lock(store, ld_lock_find(ld_shard_of(store, op.key), op.key), now_ms, timeouts);
        }
    }
}

static void put_off(ld_store *store, ld_ttl *ttl, uint64_t now_ms)
{
    ld_timer_set(&store->timers, &ttl->timer, now_ms + AGAIN_MS);
    if (!ttl->spans_ms[0] && !ttl->spans_ms[1]) {
        ld_timer_set(&store->settled, &ttl->line_timer,
                     ld_timeline_low(&store->timeline, now_ms) + AGAIN_MS);
    }
}

uint64_t ld_add_next_timeout(ld_store *store, uint64_t patience_ms, ld_buf *timeouts)
{
    uint64_t now_ms = ld_now_ms();
    uint64_t own_ms = now_ms - patience_ms;
    uint64_t line_ms = ld_minus(ld_timeline_low(&store->timeline, now_ms), patience_ms);
    ld_timer *own = ld_timers_due(&store->timers, own_ms);
    ld_timer *on_line = ld_timers_due(&store->settled, line_ms);
    if (!own && !on_line) {
        return ld_min(ld_timers_next_ms(&store->timers) - own_ms,
                      ld_timers_next_ms(&store->settled) - line_ms);
    }
    ld_ttl *ttl =
        own ? LD_CONTAINER(own, ld_ttl, timer) : LD_CONTAINER(on_line, ld_ttl, line_timer);
    put_off(store, ttl, now_ms);
    if (!ttl->of_lock) {
        add_for_key(store, LD_CONTAINER(ttl, ld_key, ttl), now_ms, timeouts);
        return 0;
    }
    ld_lock *lock = LD_CONTAINER(ttl, ld_party, ttl)->lock;
    add_for_lock(store, lock, now_ms, timeouts);
    for (ld_party *party = lock->parties; party; party = party->next) {
        if (ld_ttl_overdue(store, &party->ttl, now_ms)) {
            put_off(store, &party->ttl, now_ms);
        }
    }
    return 0;
}
