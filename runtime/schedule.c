/* A table of the keys that unfinished calls claim, each with its queue. */
#include "runtime/schedule.h"

#include <assert.h>
#include <stdlib.h>

bool rs_schedule_init(struct rs_schedule *schedule, uint32_t most_turns)
{
    *schedule = (struct rs_schedule){.lock_count = (size_t)most_turns * RINGSTAR_MAX_KEYS};
    while ((size_t)1 << schedule->bucket_bits < schedule->lock_count / 4) {
        schedule->bucket_bits++;
    }
    schedule->buckets = calloc((size_t)1 << schedule->bucket_bits, sizeof(struct rs_key_lock *));
    schedule->locks = calloc(schedule->lock_count, sizeof *schedule->locks);
    return schedule->buckets != NULL && schedule->locks != NULL;
}

void rs_schedule_free(struct rs_schedule *schedule)
{
    free(schedule->buckets);
    free(schedule->locks);
}

/* ---- The table ---- */

/* Where the key's lock is linked, or would be. Keys may be as regular as block numbers. */
static struct rs_key_lock **find_link(const struct rs_schedule *schedule, uint64_t key)
{
    uint64_t bucket = key * UINT64_C(0x9e3779b97f4a7c15) >> (64 - schedule->bucket_bits);
    struct rs_key_lock **link = &schedule->buckets[bucket];
    while (*link != NULL && (*link)->key != key) {
        link = &(*link)->next;
    }
    return link;
}

static struct rs_key_lock *lock_of(struct rs_schedule *schedule, uint64_t key)
{
    struct rs_key_lock **link = find_link(schedule, key);
    if (*link != NULL) {
        return *link;
    }
    if (schedule->spare != NULL) {
        *link = schedule->spare;
        schedule->spare = schedule->spare->next;
    } else {
        assert(schedule->locks_used < schedule->lock_count);
        *link = &schedule->locks[schedule->locks_used++];
    }
    **link = (struct rs_key_lock){.key = key};
    return *link;
}

static void forget(struct rs_schedule *schedule, struct rs_key_lock *lock)
{
    *find_link(schedule, lock->key) = lock->next;
    lock->next = schedule->spare;
    schedule->spare = lock;
}

/* ---- Claims ---- */

static bool try_to_hold(struct rs_key_lock *lock, enum rs_claim_mode mode)
{
    if (lock->holders != 0 && (lock->mode != mode || mode == RS_CLAIM_ALONE)) {
        return false;
    }
    lock->mode = mode;
    lock->holders++;
    return true;
}

static void claim(struct rs_turn *turn, struct rs_key_lock *lock, enum rs_claim_mode mode)
{
    struct rs_claim *own = &turn->claims[turn->claim_count++];
    *own = (struct rs_claim){.lock = lock, .turn = turn, .mode = mode};
    if (lock->first == NULL && try_to_hold(lock, mode)) {
        return;
    }
    *(lock->first == NULL ? &lock->first : &lock->last->next) = own;
    lock->last = own;
    turn->waits++;
}

static void make_ready(struct rs_schedule *schedule, struct rs_turn *turn)
{
    turn->next = NULL;
    *(schedule->first_ready == NULL ? &schedule->first_ready : &schedule->last_ready->next) = turn;
    schedule->last_ready = turn;
}

static bool is_repeated(const struct rs_turn *turn, uint32_t nth)
{
    for (uint32_t i = 0; i < nth; i++) {
        if (turn->keys[i] == turn->keys[nth]) {
            return true;
        }
    }
    return false;
}

void rs_schedule_add(struct rs_schedule *schedule, struct rs_turn *turn)
{
    assert(turn->key_count <= RINGSTAR_MAX_KEYS);
    bool has_keys = turn->key_count != 0;
    turn->claim_count = 0;
    turn->waits = 0;
    claim(turn, &schedule->everything, has_keys || turn->is_query ? RS_CLAIM_READ : RS_CLAIM_ALONE);
    if (has_keys != turn->is_query) {
        claim(turn, &schedule->all_keys, has_keys ? RS_CLAIM_WRITE : RS_CLAIM_READ);
    }
    for (uint32_t i = 0; i < turn->key_count; i++) {
        if (!is_repeated(turn, i)) {
            claim(turn, lock_of(schedule, turn->keys[i]),
                  turn->is_query ? RS_CLAIM_READ : RS_CLAIM_ALONE);
        }
    }
    if (turn->waits == 0) {
        make_ready(schedule, turn);
    }
}

struct rs_turn *rs_schedule_start(struct rs_schedule *schedule)
{
    struct rs_turn *turn = schedule->first_ready;
    if (turn != NULL) {
        schedule->first_ready = turn->next;
    }
    return turn;
}

static void release(struct rs_schedule *schedule, struct rs_key_lock *lock)
{
    assert(lock->holders != 0);
    lock->holders--;
    while (lock->first != NULL && try_to_hold(lock, lock->first->mode)) {
        struct rs_turn *turn = lock->first->turn;
        lock->first = lock->first->next;
        if (--turn->waits == 0) {
            make_ready(schedule, turn);
        }
    }
    if (lock->holders == 0 && lock != &schedule->everything && lock != &schedule->all_keys) {
        forget(schedule, lock);
    }
}

void rs_schedule_finish(struct rs_schedule *schedule, struct rs_turn *turn)
{
    assert(turn->waits == 0);
    for (uint32_t i = 0; i < turn->claim_count; i++) {
        release(schedule, turn->claims[i].lock);
    }
}
