/* The replicated state: strings and locks, spread over shards.
 *
 * A shard is the unit of conflict. Batches on different shards may run in different orders on
 * different replicas, so every replicated counter lives in a shard. Deadlines, the timer heap and
 * the totals are this replica's own: they shape replies and proposals, never the state. */
#ifndef LOCKD_STATE_KEYSPACE_H
#define LOCKD_STATE_KEYSPACE_H

#include <pthread.h>
#include <stdatomic.h>

#include "lockd/base/resp.h"
#include "lockd/base/table.h"
#include "lockd/base/timers.h"
#include "lockd/state/batch.h"
#include "ringstar.h"

/* These three are part of the stored formats: replicas must agree on them. */
#define LD_SHARDS 4096
#define LD_MAX_HOLDERS 1024 /* of one lock */
#define LD_MAX_WAITERS 1024 /* for one lock */

#define LD_NOT_AN_INTEGER "ERR value is not an integer or out of range"

/* In place of a token: another request of the same owner now has the place in the queue. */
#define LD_TAKEN_OVER UINT64_MAX

typedef struct ld_ttl {
    uint64_t id;          /* the shard's version when it started; 0 for no TTL */
    uint64_t deadline_ms; /* on this replica's clock */
    ld_timer timer;       /* when to propose the expiry, or to propose it again */
    bool of_lock;
} ld_ttl;

typedef struct ld_string {
    ld_entry entry;
    ld_ttl ttl;
    uint64_t version;
    char *value;
    size_t value_size;
} ld_string;

/* A holder of a lock, or a waiter. Its `ttl` times the hold or the wait. */
typedef struct ld_party {
    struct ld_party *next;
    struct ld_lock *lock;
    ld_ttl ttl;
    uint64_t token;   /* 0 while it waits */
    uint64_t hold_ms; /* the TTL that a waiter asked for */
    uint64_t wait_id; /* the wait that may still abandon it, or 0 */
    uint32_t owner_size;
    bool shared;
    char owner[];
} ld_party;

/* Exists only while it has a holder. */
typedef struct ld_lock {
    ld_entry entry;
    ld_party *parties; /* holders by token, then waiters by arrival */
} ld_lock;

typedef struct ld_shard {
    ld_table strings;
    ld_table locks;
    uint64_t version;    /* rises with every write and every TTL */
    uint64_t deleted_at; /* the version of the last deletion, which stamps every absent key */
    uint64_t token;      /* the last one granted; it outlives the lock */
    uint64_t claim;      /* the ticket of a script that lost a race here, or 0 */

    /* Under the store's mutex, while a snapshot is written. */
    bool unsaved;
    ld_buf saved;
} ld_shard;

typedef struct ld_totals {
    uint64_t strings;
    uint64_t locks;
    uint64_t waiters;
    uint64_t bytes;
} ld_totals;

typedef struct ld_store {
    ld_shard shards[LD_SHARDS];
    ld_timers timers;
    ld_totals totals;
    ld_buf reply;
    atomic_bool saving;
    pthread_mutex_t mutex;

    /* Optional. A wait ended with a token, with LD_TAKEN_OVER, or with 0 if it ran out. */
    void (*wait_ended)(struct ld_store *store, uint64_t wait_id, uint64_t token);
} ld_store;

/* One batch in progress. */
typedef struct ld_run {
    ld_store *store;
    ld_out out;
    uint64_t founded_at_us;
    int64_t count; /* carried by LD_COUNT_ON */
} ld_run;

/* store.c */
void ld_store_init(ld_store *store);
void ld_store_clear(ld_store *store);
void ld_store_destroy(ld_store *store);
uint32_t ld_shard_index(ld_bytes name);
ld_shard *ld_shard_of(ld_store *store, ld_bytes name);
void ld_ttl_start(ld_store *store, ld_ttl *ttl, uint64_t id, uint64_t span_ms);
void ld_ttl_stop(ld_store *store, ld_ttl *ttl);
uint64_t ld_ttl_left_ms(const ld_ttl *ttl, uint64_t now_ms);
bool ld_ttl_overdue(const ld_ttl *ttl, uint64_t now_ms);

/* strings.c */
ld_string *ld_string_find(const ld_shard *shard, ld_bytes key);
ld_bytes ld_string_value(const ld_string *string);
ld_string *ld_string_add(ld_store *store, ld_shard *shard, ld_bytes key, ld_bytes value);
void ld_string_drop(ld_store *store, ld_shard *shard, ld_string *string);
ld_outcome ld_string_run(ld_run *run, ld_shard *shard, const ld_op *op);

/* locks.c */
ld_lock *ld_lock_find(const ld_shard *shard, ld_bytes name);
ld_lock *ld_lock_add(ld_store *store, ld_shard *shard, ld_bytes name);
void ld_lock_drop(ld_store *store, ld_shard *shard, ld_lock *lock);
ld_bytes ld_party_owner(const ld_party *party);
ld_party *ld_party_find(const ld_lock *lock, ld_bytes owner);
/* Adds a party after `last`, which is NULL for the first. */
ld_party *ld_party_add(ld_store *store, ld_lock *lock, ld_party *last, ld_bytes owner,
                       uint64_t token);
ld_outcome ld_lock_run(ld_run *run, ld_shard *shard, const ld_op *op);

/* expiry.c */

/* Adds to `timeouts` an operation for each name in `ops` with a TTL that has run out here. */
void ld_add_timeouts(ld_store *store, ld_bytes ops, ld_buf *timeouts);

/* The same for the first timer, if it was due by `due_ms`; it fires again at `again_ms`. */
bool ld_add_next_timeout(ld_store *store, uint64_t due_ms, uint64_t again_ms, ld_buf *timeouts);

/* machine.c */

/* Runs a batch, and leaves its outcome in `store->reply`, with the reply if `call->local`. */
void ld_store_run(ld_store *store, const ringstar_call *call, bool is_query);

/* The callbacks for ringstar_open(), all but `event`. */
ringstar_machine ld_store_machine(ld_store *store);

/* snapshot.c */
bool ld_store_save(void *state, ringstar_stream *out);
bool ld_store_load(void *state, ringstar_stream *in);

/* Call before changing a shard: keeps its present contents for a snapshot in progress. */
void ld_shard_preserve(ld_store *store, ld_shard *shard);

#endif
