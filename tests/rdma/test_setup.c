/* The parts of setting up a connection that need no link: addresses, the handshake and its log. */
#include "rdma/reporter.h"
#include "tests/rdma/greeting.h"
#include "tests/rdma/unit.h"

#include <string.h>

static void well_formed_addresses_pass(void **state)
{
    (void)state;
    const char *good[] = {"a:1", "192.0.2.1:65535", "db-1.example_x.org:7000", "[::1]:7000",
                          "[fe80::1%eth0]:7000"};
    for (size_t i = 0; i < sizeof good / sizeof *good; i++) {
        assert_null(rs_address_check(good[i]));
    }
}

static void each_flaw_of_an_address_is_named(void **state)
{
    (void)state;
    char too_long[RINGSTAR_MAX_ADDRESS + 1] = {0};
    memset(too_long, 'a', RINGSTAR_MAX_ADDRESS);
    const char *cases[][2] = {{"", "port is missing"},   {"[::1]", "port is missing"},
                              {":1", "host is missing"}, {"a:", "1 to 65535"},
                              {"a:0", "1 to 65535"},     {"a:65536", "1 to 65535"},
                              {"a:+1", "1 to 65535"},    {"a:1x", "1 to 65535"},
                              {"::1:7000", "brackets"},  {"[]:1", "IPv6"},
                              {"[a]:1", "IPv6"},         {"[::1%]:1", "IPv6"},
                              {"a b:1", "letters"},      {too_long, "255"}};
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const char *cause = rs_address_check(cases[i][0]);
        if (!cause || !strstr(cause, cases[i][1])) {
            fail_msg("\"%s\": %s", cases[i][0], cause ? cause : "passed");
        }
    }
}

static void a_handshake_exchanges_identities_offers_and_fresh_nonces(void **state)
{
    (void)state;
    struct greeting first;
    struct greeting second;
    greeting_init(&first, 1);
    greeting_init(&second, 2);
    assert_null(greeting_play(&first, NULL));
    assert_null(greeting_play(&second, NULL));
    const struct rs_handshake *dialler = &first.ends[0];
    const struct rs_handshake *acceptor = &first.ends[1];
    assert_int_equal(acceptor->peer, 1);
    assert_int_equal(dialler->incarnation, 22);
    assert_int_equal(dialler->offer.key, RS_TURN_ACCEPTOR_OFFER);
    assert_int_equal(acceptor->offer.address, 0x1000 * RS_TURN_DIALLER_OFFER);
    uint64_t nonce = rs_handshake_nonce(dialler, true);
    assert_int_equal(nonce, rs_handshake_nonce(acceptor, false));
    assert_int_not_equal(nonce, rs_handshake_nonce(dialler, false));
    assert_int_not_equal(nonce, rs_handshake_nonce(&second.ends[0], true));
}

static void no_byte_of_a_handshake_can_be_altered(void **state)
{
    (void)state;
    static uint8_t noise[RS_TURN_DONE * RS_RECORD_BYTES];
    for (size_t at = 0; at < sizeof noise; at++) {
        struct greeting greeting;
        greeting_init(&greeting, 1);
        noise[at] = 0x10;
        if (!greeting_play(&greeting, noise)) {
            fail_msg("byte %zu was altered unnoticed", at);
        }
        noise[at] = 0;
    }
}

static void a_dialler_offers_no_ring_to_a_replayed_acceptor(void **state)
{
    (void)state;
    struct greeting old;
    struct greeting new;
    struct rs_offer offer = {.ring_bytes = 4096};
    uint8_t record[RS_RECORD_BYTES];
    greeting_init(&old, 1);
    greeting_init(&new, 2);
    const char *cause = NULL;
    for (int round = 0; round < 2; round++) {
        rs_handshake_write(&new.ends[0], &offer, record);
        rs_handshake_write(&old.ends[0], &offer, record);
        assert_null(rs_handshake_read(&old.ends[1], record));
        rs_handshake_write(&old.ends[1], &offer, record);
        assert_null(rs_handshake_read(&old.ends[0], record));
        cause = rs_handshake_read(&new.ends[0], record);
    }
    assert_non_null(cause);
    assert_int_equal(new.ends[0].turn, RS_TURN_ACCEPTOR_OFFER);
}

static void a_twin_and_a_reflection_are_refused(void **state)
{
    (void)state;
    struct greeting greeting;
    uint8_t record[RS_RECORD_BYTES];
    greeting_init(&greeting, 1);
    rs_handshake_write(&greeting.ends[0], NULL, record);
    assert_non_null(strstr(rs_handshake_read(&greeting.ends[0], record), "out of order"));
    greeting.identities[1].id = 1;
    assert_non_null(strstr(rs_handshake_read(&greeting.ends[1], record), "this replica's id"));
}

static void a_strangers_text_cannot_forge_a_log_line(void **state)
{
    (void)state;
    struct greeting greeting;
    greeting_init(&greeting, 1);
    memset(greeting.identities[0].terms[0].value, '\n', 64);
    const char *cause = greeting_play(&greeting, NULL);
    assert_non_null(strstr(cause, "its cluster is \"???"));
    assert_null(strchr(cause, '\n'));
}

static void count_line(void *arg, ringstar_log_level level, const char *message)
{
    (void)level;
    (void)message;
    ++*(int *)arg;
}

static void repeated_and_endless_log_lines_are_muted_for_a_while(void **state)
{
    (void)state;
    int lines = 0;
    struct rs_reporter reporter = {.log = count_line, .log_arg = &lines};
    for (int i = 0; i < 1000; i++) {
        rs_report(&reporter, RINGSTAR_LOG_WARNING, 1, 10, "the same");
    }
    assert_int_equal(lines, 1);
    for (int i = 0; i < 1000; i++) {
        rs_report(&reporter, RINGSTAR_LOG_WARNING, 1, 10, "number %d", i);
    }
    assert_int_equal(lines, RS_RECENT_LINES);
    rs_report(&reporter, RINGSTAR_LOG_ERROR, 1, 10, "another level");
    rs_report(&reporter, RINGSTAR_LOG_WARNING, 10, 20, "the same");
    assert_int_equal(lines, RS_RECENT_LINES + 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(well_formed_addresses_pass),
        cmocka_unit_test(each_flaw_of_an_address_is_named),
        cmocka_unit_test(a_handshake_exchanges_identities_offers_and_fresh_nonces),
        cmocka_unit_test(no_byte_of_a_handshake_can_be_altered),
        cmocka_unit_test(a_dialler_offers_no_ring_to_a_replayed_acceptor),
        cmocka_unit_test(a_twin_and_a_reflection_are_refused),
        cmocka_unit_test(a_strangers_text_cannot_forge_a_log_line),
        cmocka_unit_test(repeated_and_endless_log_lines_are_muted_for_a_while),
    };
    return cmocka_run_group_tests_name("setup", tests, NULL, NULL);
}
