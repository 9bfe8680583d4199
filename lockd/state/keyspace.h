/* The replicated state: keys and locks, spread over shards.
 *
 * A shard is the unit of conflict. Batches on different shards may run in different orders on
 * different replicas, so every replicated counter lives in a shard. Deadlines, the timer heaps and
 * the totals are this replica's own: they shape replies and proposals, never the state. */
#ifndef LOCKD_STATE_KEYSPACE_H
#define LOCKD_STATE_KEYSPACE_H

#include <pthread.h>
#include <stdatomic.h>

#include "lockd/base/resp.h"
#include "lockd/base/table.h"
#include "lockd/base/timers.h"
#include "lockd/state/batch.h"
#include "lockd/state/timeline.h"
#include "ringstar.h"

/* These are part of the stored formats: replicas must agree on them. */
#define LD_SHARDS 4096
#define LD_MAX_HOLDERS 1024          /* of one lock */
#define LD_MAX_WAITERS 1024          /* for one lock */
#define LD_MAX_ITEMS 65536           /* of one collection */
#define LD_MAX_ITEM_BYTES (4U << 20) /* of all their names and values */

/* The expiry of a key repeats its name, and must always fit in a command. */
#define LD_MAX_NAME 4096 /* bytes of a key, or of a lock's name */

#define LD_NOT_AN_INTEGER "ERR value is not an integer or out of range"
#define LD_SYNTAX_ERROR "ERR syntax error"

/* In place of a token: another request of the same owner has taken over, or released the lock. */
#define LD_TAKEN_OVER UINT64_MAX

/* Any replica that knows a TTL to have run out may end it. It knows by its own clock, or, if it
 * applied the start late, as after a restart, by the timeline. */
typedef struct ld_ttl {
    uint64_t id;          /* the shard's version when it started; 0 for no TTL */
    uint64_t deadline_ms; /* on this replica's clock */
    uint64_t promised_ms; /* on the timeline: no replica ends it sooner; 0 if unknown */
    uint64_t latest_ms;   /* on the timeline: it is over by then, but for what is in `spans_ms` */
    uint64_t spans_ms[2]; /* the longest that began since the last tick, and in the one before */
    ld_timer timer;
    ld_timer line_timer; /* in `settling` while it has a span, and then in `settled` */
    uint16_t shard;
    bool of_lock;
} ld_ttl;

typedef struct ld_key {
    ld_entry entry;
    ld_ttl ttl;
    uint64_t version;
    union {
        char *value; /* of a string */
        struct ld_collection *collection;
    };
    uint32_t value_size;
    uint8_t db;
    uint8_t type;
} ld_key;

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
    ld_table keys[LD_DATABASES];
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
    uint64_t keys;
    uint64_t strings; /* among them */
    uint64_t locks;
    uint64_t waiters;
    uint64_t bytes;
} ld_totals;

typedef struct ld_store {
    ld_shard shards[LD_SHARDS];
    ld_timeline timeline;
    uint64_t date_us;   /* the last that TIME gave */
    uint8_t format;     /* the newest that it has been given, and so that every replica reads */
    ld_timers timers;   /* every TTL, by when to propose its expiry on this replica's clock */
    ld_timers settling; /* those that await a tick, by the count of ticks */
    ld_timers settled;  /* the rest, by when to propose their expiry on the timeline */
    ld_totals totals;
    ld_buf reply;
    atomic_bool saving;
    uint8_t saving_format;
    pthread_mutex_t mutex;

    /* Optional. A wait ended with a token, with LD_TAKEN_OVER, or with 0 if it ran out. */
    void (*wait_ended)(struct ld_store *store, const ld_party *party, uint64_t token);
    /* Optional. An owner has released its lock, at another replica. */
    void (*released)(struct ld_store *store, const ld_op *op);
    /* Optional. A list has gained items. */
    void (*pushed)(struct ld_store *store, const ld_op *op);
    /* Optional. Delivers a message, and returns to how many. */
    size_t (*published)(struct ld_store *store, ld_bytes channel, ld_bytes message);
} ld_store;

/* One batch in progress. */
typedef struct ld_run {
    ld_store *store;
    ld_out out;
    uint8_t format;
    bool outdated; /* proposed before the timeline's present generation */
    uint64_t founded_at_us;
    uint64_t start_ms; /* on the timeline: its TTLs are promised from then on; 0 if unknown */
    int64_t count;     /* carried by LD_COUNT_ON */
} ld_run;

/* keyspace.c */
void ld_store_init(ld_store *store);
void ld_store_clear(ld_store *store);
void ld_store_destroy(ld_store *store);
uint32_t ld_shard_index(ld_bytes name);
ld_shard *ld_shard_of(ld_store *store, ld_bytes name);
ld_key *ld_key_find(const ld_shard *shard, uint8_t db, ld_bytes name);
/* Adds an empty string. */
ld_key *ld_key_add(ld_store *store, ld_shard *shard, uint8_t db, ld_bytes name);
/* Gives a key the empty value of a type. */
void ld_key_reset(ld_store *store, ld_key *key, ld_type type);
void ld_key_drop(ld_store *store, ld_shard *shard, ld_key *key);
void ld_shard_drop_keys(ld_store *store, ld_shard *shard, uint8_t db);

/* ttl.c */

/* Makes a TTL last for `span_ms` at least. To replace one, stop it first. */
void ld_ttl_prolong(const ld_run *run, const ld_shard *shard, ld_ttl *ttl, uint64_t id,
                    uint64_t span_ms);
void ld_ttl_stop(ld_store *store, ld_ttl *ttl);
/* Sets the timers of a TTL whose other fields are filled in. */
void ld_ttl_arm(ld_store *store, ld_ttl *ttl);
/* After a tick. What began before the previous one had begun by `seen_ms` on the timeline. */
void ld_ttls_settle(ld_store *store, uint64_t seen_ms);
/* What a client may be told: the cluster honours this much. */
uint64_t ld_ttl_left_ms(const ld_store *store, const ld_ttl *ttl, uint64_t now_ms);
bool ld_ttl_overdue(const ld_store *store, const ld_ttl *ttl, uint64_t now_ms);

/* generic.c */
ld_outcome ld_key_run(ld_run *run, ld_shard *shard, const ld_op *op);

/* databases.c */
void ld_database_run(ld_run *run, const ld_op *op);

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

/* The same for the first timer that has been due for `patience_ms`, which then waits a while to
 * fire again. Returns 0, or with no such timer how long until there is one. */
uint64_t ld_add_next_timeout(ld_store *store, uint64_t patience_ms, ld_buf *timeouts);

/* machine.c */

/* Runs a batch, and leaves its outcome in `store->reply`, with the reply if `call->local`. */
void ld_store_run(ld_store *store, const ringstar_call *call, bool is_query);

/* As TIME replies. */
void ld_out_date(ld_out out, uint64_t date_us);

/* The callbacks for ringstar_open(), all but `event`. */
ringstar_machine ld_store_machine(ld_store *store);

/* dump.c */
bool ld_store_save(void *state, ringstar_stream *out);
bool ld_store_load(void *state, ringstar_stream *in);

/* A key's type and value. */
size_t ld_value_size(const ld_key *key); /* at most */
void ld_value_save(ld_buf *buf, const ld_key *key);
void ld_value_load(ld_store *store, ld_key *key, ld_reader *reader);

/* Call before changing a shard: keeps its present contents for a snapshot in progress. */
void ld_shard_preserve(ld_store *store, ld_shard *shard);

#endif
