/* Says when a call may start: once no earlier call that conflicts with it is unfinished.
 *
 * Two calls conflict if they share a key or one has none, unless both are queries. Each key is a
 * lock that calls claim in the order in which they were added, so none waits for a later one. This
 * is pure and takes no lock of its own; a call costs in proportion to its keys. */
#ifndef RS_RUNTIME_SCHEDULE_H
#define RS_RUNTIME_SCHEDULE_H

#include "ringstar.h"

/* Claims of one mode hold a lock together, except those that need it alone. */
enum rs_claim_mode { RS_CLAIM_ALONE, RS_CLAIM_READ, RS_CLAIM_WRITE };

struct rs_claim {
    struct rs_key_lock *lock;
    struct rs_claim *next; /* that waits for the same lock */
    struct rs_turn *turn;
    enum rs_claim_mode mode;
};

struct rs_key_lock {
    uint64_t key;
    struct rs_key_lock *next; /* in its bucket, or among the spare ones */
    struct rs_claim *first;   /* of those that wait */
    struct rs_claim *last;
    uint32_t holders;
    enum rs_claim_mode mode;
};

/* One call. Its owner fills in the first three fields, and keeps it in place until it is finished.
 */
struct rs_turn {
    bool is_query;
    uint32_t key_count;
    uint64_t keys[RINGSTAR_MAX_KEYS];

    uint32_t claim_count;
    uint32_t waits; /* claims that are not yet granted */
    struct rs_turn *next;
    struct rs_claim claims[RINGSTAR_MAX_KEYS + 2];
};

struct rs_schedule {
    /* For calls without keys. Such a command needs `everything` alone, which all others share. Such
     * a query reads `all_keys`, which the commands with keys write. */
    struct rs_key_lock everything;
    struct rs_key_lock all_keys;

    struct rs_turn *first_ready;
    struct rs_turn *last_ready;

    struct rs_key_lock **buckets;
    uint32_t bucket_bits;
    struct rs_key_lock *locks;
    size_t locks_used; /* the rest have never been touched */
    size_t lock_count;
    struct rs_key_lock *spare;
};

/* For at most `most_turns` unfinished calls. False if memory ran out. */
bool rs_schedule_init(struct rs_schedule *schedule, uint32_t most_turns);
void rs_schedule_free(struct rs_schedule *schedule);

void rs_schedule_add(struct rs_schedule *schedule, struct rs_turn *turn);

static inline bool rs_schedule_has_ready(const struct rs_schedule *schedule)
{
    return schedule->first_ready != NULL;
}

/* Takes a call that may start, or returns NULL. */
struct rs_turn *rs_schedule_start(struct rs_schedule *schedule);

/* For a call that was started. */
void rs_schedule_finish(struct rs_schedule *schedule, struct rs_turn *turn);

#endif
