/* Histories that have parted are told apart however long ago that was, and no others are. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "core/lineage.h"

/* Term N opens at index 10 N, with N as its number. */
static void open_terms(struct rs_lineage *lineage, uint64_t first, uint64_t last)
{
    for (uint64_t term = first; term <= last; term++) {
        rs_lineage_note(lineage, 10 * term, &(struct rs_entry){.session = term});
    }
}

static void a_replica_that_is_only_behind_never_differs(void **state)
{
    (void)state;
    struct rs_lineage ahead = {0};
    struct rs_lineage behind = {0};
    open_terms(&ahead, 1, RS_LANDMARKS + 9);
    for (uint64_t term = 0; term <= RS_LANDMARKS + 9; term++) {
        open_terms(&behind, term, term);
        assert_false(rs_lineage_differs(&ahead, behind.landmarks, 10 * term));
        assert_false(rs_lineage_differs(&ahead, behind.landmarks, 10 * term + 9));
    }
}

static void one_that_has_missed_an_opening_differs(void **state)
{
    (void)state;
    struct rs_lineage ahead = {0};
    struct rs_lineage other = {0};
    open_terms(&ahead, 1, RS_LANDMARKS);
    open_terms(&other, 1, 1);
    assert_true(rs_lineage_differs(&ahead, other.landmarks, 20));
}

static void a_parting_shows_after_its_landmark_is_forgotten(void **state)
{
    (void)state;
    struct rs_lineage one = {0};
    struct rs_lineage other = {0};
    open_terms(&one, 1, 2 * (uint64_t)RS_LANDMARKS);
    rs_lineage_note(&other, 10, &(struct rs_entry){.session = 77});
    open_terms(&other, 2, 2 * (uint64_t)RS_LANDMARKS);
    assert_true(rs_lineage_differs(&one, other.landmarks, other.landmarks[0].index));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_replica_that_is_only_behind_never_differs),
        cmocka_unit_test(one_that_has_missed_an_opening_differs),
        cmocka_unit_test(a_parting_shows_after_its_landmark_is_forgotten),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
