/* The apply threads' schedule and shelves, against oracles that compare every pair. */
#include "runtime/schedule.h"
#include "runtime/shelves.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <string.h>

enum { TURNS = 24, SEEDS = 150, STEPS = 600 };

static uint64_t draw(uint64_t *random, uint64_t below)
{
    *random = *random * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (*random >> 33) % below;
}

struct trial {
    struct rs_schedule schedule;
    struct rs_turn turns[TURNS];
    uint64_t added_at[TURNS]; /* 0 for a turn that is not in use */
    bool started[TURNS];
    uint64_t random;
    uint64_t key_range;
};

static bool conflict(const struct rs_turn *one, const struct rs_turn *other)
{
    bool shares = one->key_count == 0 || other->key_count == 0;
    for (uint32_t i = 0; i < one->key_count; i++) {
        for (uint32_t j = 0; j < other->key_count; j++) {
            shares |= one->keys[i] == other->keys[j];
        }
    }
    return shares && !(one->is_query && other->is_query);
}

static bool may_start(const struct trial *trial, size_t nth)
{
    for (size_t i = 0; i < TURNS; i++) {
        if (trial->added_at[i] != 0 && trial->added_at[i] < trial->added_at[nth] &&
            conflict(&trial->turns[i], &trial->turns[nth])) {
            return false;
        }
    }
    return true;
}

static void add(struct trial *trial, size_t nth, uint64_t step)
{
    static const uint32_t counts[] = {0, 1, 1, 1, 1, 1, 1, 2, 2, 3, RINGSTAR_MAX_KEYS};
    struct rs_turn *turn = &trial->turns[nth];
    memset(turn, 0xa5, sizeof *turn);
    turn->is_query = draw(&trial->random, 3) == 0;
    turn->key_count = counts[draw(&trial->random, sizeof counts / sizeof *counts)];
    for (uint32_t i = 0; i < turn->key_count; i++) {
        turn->keys[i] = draw(&trial->random, trial->key_range);
    }
    trial->added_at[nth] = step;
    trial->started[nth] = false;
    rs_schedule_add(&trial->schedule, turn);
}

/* Exactly the calls that may start do: none too soon, and none later than it has to. */
static void start_all_and_compare(struct trial *trial)
{
    for (struct rs_turn *turn; (turn = rs_schedule_start(&trial->schedule));) {
        assert_false(trial->started[turn - trial->turns]);
        trial->started[turn - trial->turns] = true;
    }
    for (size_t i = 0; i < TURNS; i++) {
        assert_true(trial->added_at[i] == 0 || trial->started[i] == may_start(trial, i));
    }
}

static void a_call_starts_just_when_no_earlier_one_conflicts(void **state)
{
    (void)state;
    static struct trial trial;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        trial = (struct trial){.random = seed, .key_range = UINT64_C(2) << seed % 10};
        assert_true(rs_schedule_init(&trial.schedule, TURNS));
        for (uint64_t step = 1; step <= STEPS; step++) {
            size_t nth = draw(&trial.random, 1 + seed % TURNS);
            if (trial.added_at[nth] == 0) {
                add(&trial, nth, step);
            } else if (trial.started[nth]) {
                rs_schedule_finish(&trial.schedule, &trial.turns[nth]);
                trial.added_at[nth] = 0;
            }
            if (draw(&trial.random, 3) != 0) {
                start_all_and_compare(&trial);
            }
        }
        rs_schedule_free(&trial.schedule);
    }
}

static void the_table_holds_the_most_keys_again_and_again(void **state)
{
    (void)state;
    static struct trial trial;
    assert_true(rs_schedule_init(&trial.schedule, TURNS));
    for (uint64_t key = 0; key < 3 * TURNS * RINGSTAR_MAX_KEYS;) {
        for (struct rs_turn *turn = trial.turns; turn < trial.turns + TURNS; turn++) {
            for (turn->key_count = 0; turn->key_count < RINGSTAR_MAX_KEYS; turn->key_count++) {
                turn->keys[turn->key_count] = key++;
            }
            rs_schedule_add(&trial.schedule, turn);
            assert_ptr_equal(rs_schedule_start(&trial.schedule), turn);
        }
        for (size_t i = 0; i < TURNS; i++) {
            rs_schedule_finish(&trial.schedule, &trial.turns[i]);
        }
    }
    rs_schedule_free(&trial.schedule);
}

static void the_bytes_of_calls_never_overlap(void **state)
{
    (void)state;
    enum { PIECES = 200 };
    struct rs_shelves shelves = {0};
    assert_ok(rs_buffer_map(&shelves.memory, (size_t)RS_SHELF_COUNT * RS_SHELF_BYTES));
    const uint8_t *starts[PIECES] = {0};
    size_t sizes[PIECES] = {0};
    uint64_t random = 1;
    size_t refusals = 0;
    for (size_t step = 0; step < 20000; step++) {
        size_t nth = draw(&random, PIECES);
        if (starts[nth] != NULL) {
            rs_shelves_give_back(&shelves, starts[nth]);
            starts[nth] = NULL;
        } else if (rs_shelves_are_full(&shelves)) {
            refusals++;
        } else {
            size_t shift = draw(&random, 22);
            size_t size = RS_SHELF_BYTES >> shift * draw(&random, 2);
            sizes[nth] = size - (size != 0) * draw(&random, 2);
            const uint8_t *start = rs_shelves_take(&shelves, sizes[nth]);
            assert_true((uintptr_t)start % 8 == 0 &&
                        start + sizes[nth] <= shelves.memory.data + shelves.memory.size);
            for (size_t i = 0; i < PIECES; i++) {
                assert_true(starts[i] == NULL || starts[i] + sizes[i] <= start ||
                            start + sizes[nth] <= starts[i]);
            }
            starts[nth] = start;
        }
    }
    /* Both cases were met: shelves that are full, and shelves with room. */
    assert_in_range(refusals, 1, 15000);
    rs_buffer_unmap(&shelves.memory);
}

int test_turns(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_call_starts_just_when_no_earlier_one_conflicts),
        cmocka_unit_test(the_table_holds_the_most_keys_again_and_again),
        cmocka_unit_test(the_bytes_of_calls_never_overlap),
    };
    return cmocka_run_group_tests_name("turns", tests, NULL, NULL);
}
