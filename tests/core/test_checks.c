/* Bad settings, messages and memberships are refused, with the cause. */
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include "core/membership.h"
#include "replica/tables.h"

#include <cmocka.h>

#define MS RINGSTAR_MS

static void assert_names(const char *problem, const char *cause)
{
    if (problem == NULL || strstr(problem, cause) == NULL) {
        fail_msg("expected \"%s\", got \"%s\"", cause, problem != NULL ? problem : "no problem");
    }
}

static const char *check_config(ringstar_config config)
{
    struct rs_settings settings;
    config.id = config.id != 0 ? config.id : 1;
    rs_settings_from_config(&settings, &config);
    return rs_tables_check(&settings);
}

#define CHECK(...) check_config((ringstar_config){__VA_ARGS__})
#define CHECK_LEASES(...) CHECK(.reads = RINGSTAR_READS_QUORUM_LEASE, __VA_ARGS__)

static void settings_out_of_range_are_named(void **state)
{
    (void)state;
    assert_null(CHECK(.id = 63));
    assert_names(CHECK(.id = 64), "id");
    assert_names(CHECK(.protocol = 99), "protocol");
    assert_names(CHECK(.reads = 99), "reads");
    assert_names(CHECK(.failure_timeout_ns = 1), "failure-timeout");
    assert_names(CHECK(.heartbeat_ns = 50 * MS, .failure_timeout_ns = 100 * MS), "heartbeat");
    assert_names(CHECK(.log_bytes = UINT64_MAX), "log-bytes");
    assert_names(CHECK(.queue_requests = UINT64_MAX), "queue-requests");
    assert_names(CHECK(.queue_bytes = 1), "queue-bytes");
    assert_null(CHECK(.window_entries = 262144));
    assert_names(CHECK(.window_entries = 262144 + 4096), "window-entries");
    assert_names(CHECK(.window_entries = 5000), "window-entries");
    assert_names(CHECK(.window_entries = UINT64_C(4097) << 44), "window-entries");
}

static void one_timing_scales_those_that_go_with_it(void **state)
{
    (void)state;
    assert_null(CHECK(.failure_timeout_ns = 10 * MS));
    assert_null(CHECK(.heartbeat_ns = 1000 * MS));
    assert_null(CHECK_LEASES(.lease_ns = 5 * MS));
    assert_null(CHECK_LEASES(.lease_ns = 60000 * MS));
}

static void unsafe_or_useless_leases_are_refused(void **state)
{
    (void)state;
    assert_names(CHECK_LEASES(.lease_ns = 2000 * MS, .lease_margin_ns = MS), "unsafe");
    assert_names(CHECK_LEASES(.lease_ns = 1), "lease is");
    assert_names(CHECK_LEASES(.lease_margin_ns = UINT64_MAX), "lease-margin");
    assert_names(CHECK_LEASES(.lease_renew_ns = 150 * MS), "lease-renew");
    assert_names(CHECK_LEASES(.lease_lag_ns = 1), "lease-lag");
    assert_names(CHECK(.protocol = RINGSTAR_PROTOCOL_MENCIUS, .reads = RINGSTAR_READS_LEADER_LEASE),
                 "single leader");
}

static struct rs_membership three_voters(void)
{
    struct rs_membership membership = {.version = 1};
    for (uint32_t id = 30; id >= 10; id -= 10) {
        rs_membership_add(&membership, id, id == 20 ? "middle" : "other");
        rs_membership_promote(&membership, id, 3);
    }
    return membership;
}

static const char *check_membership(const struct rs_membership *membership)
{
    return rs_membership_check(membership, rs_membership_bytes(membership));
}

static void a_successor_gets_the_lane_of_a_removed_member(void **state)
{
    struct rs_membership membership = three_voters();
    (void)state;
    rs_membership_add(&membership, 5, "new");
    rs_membership_promote(&membership, 5, 3);
    assert_int_equal(rs_membership_lane(&membership, 5), -1);
    rs_membership_remove(&membership, 10, 3);
    assert_int_equal(rs_membership_lane(&membership, 5), 2);
    assert_string_equal(rs_membership_find(&membership, 20)->address, "middle");
    assert_null(rs_membership_find(&membership, 10));
    assert_null(check_membership(&membership));
}

static void malformed_memberships_are_refused(void **state)
{
    struct rs_membership membership = three_voters();
    (void)state;
    assert_names(rs_membership_check(&membership, sizeof membership), "size");
    membership.voters |= 2;
    assert_names(check_membership(&membership), "voters");
    membership = three_voters();
    membership.owners[0] = 64;
    assert_names(check_membership(&membership), "owner");
    membership = three_voters();
    memset(membership.members[1].address, 'x', RINGSTAR_MAX_ADDRESS);
    assert_names(check_membership(&membership), "address");
    assert_names(rs_founding_check(&(struct rs_founding){.cluster = 1, .lanes = 10}), "lanes");
    assert_names(rs_cut_check(&(struct rs_cut){.entry_term = 1}), "out of range");
}

static const char *check_entry(struct rs_entry entry, uint64_t payload)
{
    struct {
        struct rs_append append;
        struct rs_entry entry;
        uint64_t payload;
    } message = {{.header = {.type = RS_MSG_APPEND}, .term = 1}, entry, payload};
    return rs_message_check(&message, sizeof message, 7);
}

#define CHECK_ENTRY(payload, ...) check_entry((struct rs_entry){__VA_ARGS__}, payload)

static void malformed_entries_are_refused(void **state)
{
    (void)state;
    assert_null(CHECK_ENTRY(0, .kind = RS_ENTRY_COMMAND, .size = 7));
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_COMMAND, .size = 8), "too large");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_COMMAND, .size = UINT32_MAX), "cut short");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_NOOP), "cut short");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_NOOP, .size = 1), "payload");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_COMMAND, .size = 1, .term = 2), "out of range");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_COMMAND, .size = 1, .origin = 64), "out of range");
    assert_names(CHECK_ENTRY(UINT64_MAX, .kind = RS_ENTRY_MARK, .size = 8), "reservation");
    assert_names(CHECK_ENTRY(0, .kind = RS_ENTRY_MEMBERSHIP, .size = 8), "membership");
    assert_names(CHECK_ENTRY(0, .kind = 99, .size = 8), "unknown kind");
}

static void malformed_messages_are_refused(void **state)
{
    struct rs_ack ack = {.header = {.type = RS_MSG_ACK}};
    struct rs_admin_request admin = {.header = {.type = RS_MSG_ADMIN}, .id = 64};
    struct rs_snapshot_chunk chunk = {.header = {.type = RS_MSG_SNAPSHOT_CHUNK}, .size = 1};
    (void)state;
    assert_null(rs_message_check(&ack, sizeof ack, 0));
    assert_names(rs_message_check(&ack, sizeof ack - 8, 0), "wrong size");
    ack.match = UINT64_MAX;
    assert_names(rs_message_check(&ack, sizeof ack, 0), "out of range");
    ack.header.type = RS_MSG_TYPES;
    assert_names(rs_message_check(&ack, sizeof ack, 0), "unknown type");
    assert_names(rs_message_check(&admin, sizeof admin, 0), "bad id");
    assert_names(rs_message_check(&chunk, sizeof chunk, 0), "wrong size");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(settings_out_of_range_are_named),
        cmocka_unit_test(one_timing_scales_those_that_go_with_it),
        cmocka_unit_test(unsafe_or_useless_leases_are_refused),
        cmocka_unit_test(a_successor_gets_the_lane_of_a_removed_member),
        cmocka_unit_test(malformed_memberships_are_refused),
        cmocka_unit_test(malformed_entries_are_refused),
        cmocka_unit_test(malformed_messages_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
