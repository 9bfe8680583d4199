/* The operations on locks: grants in order of arrival, each with a rising token. */
#include <stdlib.h>

#include "lockd/state/keyspace.h"

/* The lock that an operation names; `lock` is NULL while it is free. */
typedef struct target {
    ld_run *run;
    ld_shard *shard;
    ld_lock *lock;
} target;

typedef struct census {
    size_t holders;
    size_t waiters;
    ld_party *last;
} census;

ld_lock *ld_lock_find(const ld_shard *shard, ld_bytes name)
{
    return (ld_lock *)ld_table_find(&shard->locks, name);
}

ld_lock *ld_lock_add(ld_store *store, ld_shard *shard, ld_bytes name)
{
    store->totals.locks++;
    store->totals.bytes += sizeof(ld_lock) + name.size;
    return ld_table_add(&shard->locks, name, sizeof(ld_lock));
}

ld_bytes ld_party_owner(const ld_party *party)
{
    return (ld_bytes){party->owner, party->owner_size};
}

ld_party *ld_party_find(const ld_lock *lock, ld_bytes owner)
{
    ld_party *party = lock ? lock->parties : NULL;
    while (party && !ld_equal(ld_party_owner(party), owner)) {
        party = party->next;
    }
    return party;
}

ld_party *ld_party_add(ld_store *store, ld_lock *lock, ld_party *last, ld_bytes owner,
                       uint64_t token)
{
    ld_party *party = ld_alloc(sizeof *party + owner.size);
    party->lock = lock;
    party->ttl.of_lock = true;
    party->token = token;
    party->owner_size = (uint32_t)owner.size;
    ld_copy(party->owner, owner);
    *(last ? &last->next : &lock->parties) = party;
    store->totals.waiters += token == 0;
    store->totals.bytes += sizeof *party + owner.size;
    return party;
}

static void drop_party(ld_store *store, ld_party **link)
{
    ld_party *party = *link;
    *link = party->next;
    store->totals.waiters -= party->token == 0;
    store->totals.bytes -= sizeof *party + party->owner_size;
    ld_ttl_stop(store, &party->ttl);
    free(party);
}

void ld_lock_drop(ld_store *store, ld_shard *shard, ld_lock *lock)
{
    while (lock->parties) {
        drop_party(store, &lock->parties);
    }
    store->totals.locks--;
    store->totals.bytes -= sizeof *lock + lock->entry.key_size;
    ld_table_delete(&shard->locks, &lock->entry);
}

static census take_census(const ld_lock *lock)
{
    census found = {0};
    for (ld_party *party = lock ? lock->parties : NULL; party; party = party->next) {
        found.holders += party->token != 0;
        found.waiters += party->token == 0;
        found.last = party;
    }
    return found;
}

static void restart_ttl(const target *t, ld_party *party, uint64_t span_ms)
{
    ld_ttl_stop(t->run->store, &party->ttl);
    ld_ttl_prolong(t->run, t->shard, &party->ttl, ++t->shard->version, span_ms);
}

static void end_wait(const target *t, const ld_party *party, uint64_t token)
{
    ld_store *store = t->run->store;
    if (party->wait_id && store->wait_ended) {
        store->wait_ended(store, party, token);
    }
}

/* Counting from the founding time keeps tokens rising when a cluster is founded anew, and in
 * microseconds they stay below 2^53, which JavaScript and Lua hold exactly. */
static void grant(const target *t, ld_party *party)
{
    if (t->shard->token < t->run->founded_at_us) {
        t->shard->token = t->run->founded_at_us;
    }
    party->token = ++t->shard->token;
    t->run->store->totals.waiters--;
    restart_ttl(t, party, party->hold_ms);
    end_wait(t, party, party->token);
}

static bool may_join(const ld_lock *lock, size_t holders, bool shared)
{
    return holders == 0 || (shared && lock->parties->shared && holders < LD_MAX_HOLDERS);
}

/* After parties left: grants from the head of the queue, and drops a lock that no one wants. */
static void advance(const target *t)
{
    size_t holders = 0;
    for (ld_party *party = t->lock->parties; party; party = party->next, holders++) {
        if (party->token) {
            continue;
        }
        if (!may_join(t->lock, holders, party->shared)) {
            break;
        }
        grant(t, party);
    }
    if (!t->lock->parties) {
        ld_lock_drop(t->run->store, t->shard, t->lock);
    }
}

static void leave(const target *t, const ld_party *party)
{
    ld_party **link = &t->lock->parties;
    while (*link != party) {
        link = &(*link)->next;
    }
    drop_party(t->run->store, link);
    advance(t);
}

/* The owner now knows that it holds the lock, so no wait may abandon it any more. A hold is never
 * shortened: this may be an old request that a stalled replica has only now passed on. */
static void confirm(const target *t, ld_party *party, const ld_op *op)
{
    end_wait(t, party, LD_TAKEN_OVER);
    party->wait_id = 0;
    ld_ttl_prolong(t->run, t->shard, &party->ttl, ++t->shard->version, (uint64_t)op->number);
}

static ld_outcome wait_in_line(const target *t, ld_party *party, const ld_op *op)
{
    party->wait_id = op->id;
    party->hold_ms = (uint64_t)op->number;
    restart_ttl(t, party, op->wait_ms);
    return LD_QUEUED;
}

/* A retry: a holder gets its token again, and a waiter keeps its place under the new wait. */
static ld_outcome acquire_again(const target *t, ld_party *party, const ld_op *op)
{
    ld_out out = t->run->out;
    if (party->shared != ((op->flags & LD_SHARED) != 0)) {
        ld_out_error(out, "ERR this owner holds or awaits the lock in the other mode");
    } else if (party->token) {
        confirm(t, party, op);
        ld_out_integer(out, (int64_t)party->token);
    } else if (op->wait_ms) {
        end_wait(t, party, LD_TAKEN_OVER);
        return wait_in_line(t, party, op);
    } else {
        ld_out_null(out);
    }
    return LD_DONE;
}

static ld_outcome acquire(target *t, const ld_op *op)
{
    ld_out out = t->run->out;
    bool shared = (op->flags & LD_SHARED) != 0;
    census found = take_census(t->lock);
    bool at_once = !t->lock || (found.waiters == 0 && may_join(t->lock, found.holders, shared));
    if (!at_once && !op->wait_ms) {
        ld_out_null(out);
        return LD_DONE;
    }
    if (found.waiters >= LD_MAX_WAITERS) {
        ld_out_error(out, "TRYAGAIN refused: the lock has %d waiters already", LD_MAX_WAITERS);
        return LD_DONE;
    }
    if (!t->lock) {
        t->lock = ld_lock_add(t->run->store, t->shard, op->key);
    }
    ld_party *party = ld_party_add(t->run->store, t->lock, found.last, op->value, 0);
    party->shared = shared;
    if (!at_once) {
        return wait_in_line(t, party, op);
    }
    party->hold_ms = (uint64_t)op->number;
    grant(t, party);
    /* From format 2 on, a grant that needed no wait can be abandoned too. */
    party->wait_id = t->run->format >= 2 ? op->id : 0;
    ld_out_integer(out, (int64_t)party->token);
    return LD_DONE;
}

static bool is_listed(ld_bytes ids, uint64_t id)
{
    ld_reader reader = {.rest = ids};
    while (reader.rest.size >= sizeof id) {
        if (ld_get(&reader, sizeof id) == id) {
            return true;
        }
    }
    return false;
}

/* All leave before anyone is granted, so that a waiter that ran out with the holder is not. */
static void time_out(const target *t, ld_bytes ids)
{
    for (ld_party **link = &t->lock->parties; *link;) {
        ld_party *party = *link;
        if (!is_listed(ids, party->ttl.id)) {
            link = &party->next;
            continue;
        }
        if (!party->token) {
            end_wait(t, party, 0);
        }
        drop_party(t->run->store, link);
    }
    advance(t);
}

static bool holds(const ld_lock *lock, uint64_t token)
{
    const ld_party *party = lock ? lock->parties : NULL;
    while (party && party->token && party->token != token) {
        party = party->next;
    }
    return party && party->token;
}

static void describe(const ld_store *store, const ld_lock *lock, ld_out out)
{
    census found = take_census(lock);
    uint64_t now_ms = ld_now_ms();
    uint64_t token = 0;
    uint64_t left_ms = 0;
    ld_out_map(out, 5);
    ld_out_text(out, "holders");
    ld_out_array(out, found.holders);
    for (ld_party *party = lock ? lock->parties : NULL; party && party->token;
         party = party->next) {
        uint64_t own_ms = ld_ttl_left_ms(store, &party->ttl, now_ms);
        left_ms = own_ms > left_ms ? own_ms : left_ms;
        token = party->token;
        ld_out_bulk(out, ld_party_owner(party));
    }
    ld_out_text(out, "mode");
    ld_out_text(out, !token ? "free" : lock->parties->shared ? "shared" : "exclusive");
    ld_out_text(out, "token");
    ld_out_integer(out, (int64_t)token);
    ld_out_text(out, "ttl_ms");
    ld_out_integer(out, (int64_t)left_ms);
    ld_out_text(out, "waiters");
    ld_out_integer(out, (int64_t)found.waiters);
}

static ld_outcome run_for_owner(target *t, const ld_op *op)
{
    ld_party *party = ld_party_find(t->lock, op->value);
    if (op->code == LD_OP_ACQUIRE) {
        return party ? acquire_again(t, party, op) : acquire(t, op);
    }
    if (op->code == LD_OP_ABANDON) {
        if (party && party->wait_id == op->id) {
            leave(t, party);
        }
        return LD_DONE;
    }
    bool held = party && party->token;
    if (held && op->code == LD_OP_RENEW) {
        confirm(t, party, op);
    } else if (held) {
        end_wait(t, party, LD_TAKEN_OVER);
        if (!t->run->out.buf && t->run->store->released) {
            t->run->store->released(t->run->store, op);
        }
        leave(t, party);
    }
    ld_out_integer(t->run->out, held);
    return LD_DONE;
}

ld_outcome ld_lock_run(ld_run *run, ld_shard *shard, const ld_op *op)
{
    target t = {run, shard, ld_lock_find(shard, op->key)};
    switch (op->code) {
    case LD_OP_LOCK_TIMEOUT:
        if (t.lock) {
            time_out(&t, op->value);
        }
        return LD_DONE;
    case LD_OP_CHECK:
        ld_out_integer(run->out, holds(t.lock, op->id));
        return LD_DONE;
    case LD_OP_DESCRIBE:
        describe(run->store, t.lock, run->out);
        return LD_DONE;
    default:
        return run_for_owner(&t, op);
    }
}
