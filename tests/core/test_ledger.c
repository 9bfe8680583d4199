/* The clients' sessions: their bounds, and their way through a snapshot. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "replica/ledger.h"

#include <cmocka.h>

#define SESSIONS 4
#define SAVED_BYTES 4096

static const struct rs_settings settings = {.client_sessions = SESSIONS,
                                            .saved_bytes = SAVED_BYTES};

struct fixture {
    struct rs_ledger ledger;
    uint64_t position;
    uint64_t sessions[SESSIONS];
};

static int set_up(void **state)
{
    struct fixture *fixture = calloc(1, sizeof *fixture);
    assert_true(rs_ledger_init(&fixture->ledger, &settings));
    for (size_t i = 0; i < SESSIONS; i++) {
        fixture->sessions[i] = rs_ledger_open(&fixture->ledger, 77, ++fixture->position);
    }
    *state = fixture;
    return 0;
}

static int tear_down(void **state)
{
    struct fixture *fixture = *state;
    rs_ledger_free(&fixture->ledger);
    free(fixture);
    return 0;
}

/* Applies a session's next command. Its client still waits for `waits` earlier ones. */
static uint64_t apply(struct fixture *fixture, size_t which, uint32_t waits, size_t reply_size)
{
    struct rs_account *account = rs_ledger_find(&fixture->ledger, fixture->sessions[which]);
    assert_non_null(account);
    waits = (uint32_t)rs_min(waits, account->sequence);
    struct rs_stamp stamp = {account->session, account->sequence + 1, waits != 0, waits};
    uint8_t reply[SAVED_BYTES];
    memset(reply, (uint8_t)stamp.sequence, reply_size);
    assert_true(rs_ledger_admit(account, &stamp, ++fixture->position));
    rs_ledger_save(&fixture->ledger, account, stamp.sequence, reply, reply_size);
    assert_true(fixture->ledger.capacity <= SAVED_BYTES);
    return stamp.sequence;
}

static bool recalls(const struct fixture *fixture, size_t which, uint64_t sequence, size_t expected)
{
    size_t size = 0;
    const uint8_t *reply = rs_ledger_recall(
        rs_ledger_find(&fixture->ledger, fixture->sessions[which]), sequence, &size);
    for (size_t at = 0; reply != NULL && at < size; at++) {
        assert_int_equal(reply[at], (uint8_t)sequence);
    }
    return reply != NULL && size == expected;
}

static void the_idlest_session_makes_way_for_good(void **state)
{
    struct fixture *fixture = *state;
    apply(fixture, 0, 0, 8);
    rs_ledger_open(&fixture->ledger, 77, ++fixture->position);
    assert_non_null(rs_ledger_find(&fixture->ledger, fixture->sessions[0]));
    assert_null(rs_ledger_find(&fixture->ledger, fixture->sessions[1]));
    assert_non_null(rs_ledger_find(&fixture->ledger, fixture->sessions[2]));
}

static void replies_go_once_their_client_has_them(void **state)
{
    struct fixture *fixture = *state;
    for (int i = 0; i < 1000; i++) {
        apply(fixture, 0, 2, 20);
    }
    assert_false(recalls(fixture, 0, 997, 20));
    assert_true(recalls(fixture, 0, 998, 20));
    assert_true(recalls(fixture, 0, 1000, 20));
    assert_true(fixture->ledger.capacity < 256);
}

static void a_client_that_takes_no_reply_loses_only_its_own(void **state)
{
    struct fixture *fixture = *state;
    apply(fixture, 1, 0, 500);
    for (int i = 0; i < 100; i++) {
        apply(fixture, 0, 1000, 300);
    }
    assert_true(recalls(fixture, 1, 1, 500));
    assert_true(recalls(fixture, 0, 100, 300));
    assert_false(recalls(fixture, 0, 1, 300));
}

static void a_dead_clients_replies_make_way(void **state)
{
    struct fixture *fixture = *state;
    apply(fixture, 0, 0, SAVED_BYTES / 2);
    apply(fixture, 1, 0, 100);
    assert_true(recalls(fixture, 0, 1, SAVED_BYTES / 2));
    apply(fixture, 2, 0, SAVED_BYTES / 2);
    assert_false(recalls(fixture, 0, 1, SAVED_BYTES / 2));
    assert_true(recalls(fixture, 1, 1, 100));
    assert_true(recalls(fixture, 2, 1, SAVED_BYTES / 2));
}

static void a_snapshot_keeps_it_all_and_a_cut_one_is_refused(void **state)
{
    struct fixture *fixture = *state;
    apply(fixture, SESSIONS - 1, 0, 0);
    apply(fixture, SESSIONS - 1, 1, 13);
    size_t size = rs_ledger_bytes(&fixture->ledger);
    uint64_t *bytes = malloc(size);
    rs_ledger_encode(&fixture->ledger, bytes);
    for (size_t cut = (SESSIONS - 1) * RS_ACCOUNT_BYTES + 1; cut < size; cut++) {
        assert_non_null(rs_ledger_check(&settings, bytes, cut));
    }
    struct rs_settings smaller = {.client_sessions = SESSIONS - 1, .saved_bytes = SAVED_BYTES};
    assert_non_null(rs_ledger_check(&smaller, bytes, size));
    assert_null(rs_ledger_check(&settings, bytes, size));
    apply(fixture, SESSIONS - 1, 0, 50);
    rs_ledger_decode(&fixture->ledger, bytes, size);
    assert_true(recalls(fixture, SESSIONS - 1, 1, 0));
    assert_true(recalls(fixture, SESSIONS - 1, 2, 13));
    assert_int_equal(apply(fixture, SESSIONS - 1, 0, 8), 3);
    free(bytes);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_idlest_session_makes_way_for_good),
        TEST(replies_go_once_their_client_has_them),
        TEST(a_client_that_takes_no_reply_loses_only_its_own),
        TEST(a_dead_clients_replies_make_way),
        TEST(a_snapshot_keeps_it_all_and_a_cut_one_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
