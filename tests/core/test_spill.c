/* Spilled entries come back as the log held them, from wherever a follower stands. */
#include <setjmp.h>
#include <stdarg.h>

#include "core/spill.h"

#include <cmocka.h>

#define ENTRIES 9
#define RUN 3

static uint64_t term_of(uint64_t index)
{
    return 10 * index;
}

static struct rs_spill spill_all(void)
{
    struct rs_log log;
    struct rs_spill spill = {0};
    assert_true(rs_log_init(&log, NULL, 4096, 64));
    for (uint64_t index = 1; index <= ENTRIES; index++) {
        struct rs_entry entry = {.term = term_of(index), .kind = RS_ENTRY_NOOP};
        assert_non_null(rs_log_append(&log, &entry, NULL));
    }
    for (uint64_t after = 0; after < ENTRIES; after += RUN) {
        assert_true(rs_spill_add(&spill, &log, after, after + RUN));
    }
    rs_log_free(&log);
    return spill;
}

static void a_run_follows_on_from_any_index(void **state)
{
    struct rs_spill spill = spill_all();
    struct rs_run run;
    (void)state;
    for (uint64_t after = 0; after < ENTRIES; after++) {
        assert_true(rs_spill_find(&spill, after, &run));
        assert_int_equal(run.prev, after);
        assert_int_equal(run.prev_term, term_of(after));
        assert_true(run.last > after);
        for (uint64_t index = after + 1; index <= run.last; index++) {
            assert_int_equal(rs_entries_next(&run.entries)->term, term_of(index));
        }
        assert_null(rs_entries_next(&run.entries));
    }
    assert_false(rs_spill_find(&spill, ENTRIES, &run));
    rs_spill_forget(&spill, RS_NEVER);
}

static void only_whole_runs_are_forgotten(void **state)
{
    struct rs_spill spill = spill_all();
    struct rs_run run;
    (void)state;
    rs_spill_forget(&spill, RUN + 1);
    assert_false(rs_spill_find(&spill, RUN - 1, &run));
    assert_true(rs_spill_find(&spill, RUN + 1, &run));
    assert_int_equal(spill.bytes, (ENTRIES - RUN) * sizeof(struct rs_entry));
    rs_spill_forget(&spill, ENTRIES);
    assert_int_equal(spill.bytes, 0);
    assert_int_equal(spill.last, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_run_follows_on_from_any_index),
        cmocka_unit_test(only_whole_runs_are_forgotten),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
