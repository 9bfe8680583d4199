/* Settings from text, and the errors that opening a node gives for bad ones. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <string.h>

static void every_kind_of_setting_is_read_from_text(void **state)
{
    (void)state;
    static const char *const pairs[][2] = {
        {"cpu", "any"},          {"id", "63"},
        {"data-dir", "/x"},      {"transport", "TCP"},
        {"protocol", "paxos"},   {"reads", "leader-lease"},
        {"caller_polls", "yes"}, {"failure-timeout", "250ms"},
        {"spin", "7us"},         {"lease", "2s"},
        {"lease-margin", "9ns"}, {"lease-holders", "1, 3"},
        {"log-bytes", "64mib"},  {"queue-requests", "12"},
        {"ring-bytes", "8192"},  {"checkpoint-bytes", "5GiB"},
    };
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++) {
        assert_ok(ringstar_config_set(&config, pairs[i][0], pairs[i][1]));
    }
    assert_true(config.cpu == RINGSTAR_CPU_ANY && config.id == 63 && config.caller_polls);
    assert_string_equal(config.data_dir, "/x");
    assert_int_equal(config.transport, RINGSTAR_TRANSPORT_TCP);
    assert_int_equal(config.protocol, RINGSTAR_PROTOCOL_PAXOS);
    assert_int_equal(config.reads, RINGSTAR_READS_LEADER_LEASE);
    assert_int_equal(config.failure_timeout_ns, 250000000);
    assert_int_equal(config.spin_ns, 7000);
    assert_int_equal(config.lease_ns, 2000000000);
    assert_int_equal(config.lease_margin_ns, 9);
    assert_int_equal(config.lease_holders, 1 << 1 | 1 << 3);
    assert_int_equal(config.log_bytes, 64 << 20);
    assert_int_equal(config.queue_requests, 12);
    assert_int_equal(config.ring_bytes, 8192);
    assert_int_equal(config.checkpoint_bytes, UINT64_C(5) << 30);
}

static void times_and_lists_are_read_as_people_type_them(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        uint64_t ms;
    } times[] = {{"1.5s", 1500}, {"1m", 60000}, {"0.025s", 25}, {"250 ms", 250}, {"0.5h", 1800000}};
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    for (size_t i = 0; i < sizeof times / sizeof *times; i++) {
        assert_ok(ringstar_config_set(&config, "scrub-pause", times[i].text));
        assert_int_equal(config.scrub_pause_ns, times[i].ms * RINGSTAR_MS);
    }
    static const char *const lists[] = {"1=a:1 2=b:1", "1=a:1 ; 2=b:1", " 1=a:1 ,\t2=b:1 "};
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++) {
        assert_ok(ringstar_config_set(&config, "peers", lists[i]));
        config.id = 2;
        assert_ok(ringstar_config_check(&config));
        config.id = 3;
        assert_fails(ringstar_config_check(&config), RINGSTAR_INVALID, "add 3=HOST:PORT");
    }
}

static void bad_text_is_refused_and_changes_nothing(void **state)
{
    (void)state;
    static const char *const cases[][3] = {
        {"colour", "red", "no setting called \"colour\""},
        {"lease-", "1s", "no setting"},
        {"transport", "udp", "verbs, shm or tcp"},
        {"heartbeat", "50", "like 250ms"},
        {"heartbeat", "-1ms", "like 250ms"},
        {"heartbeat", "18446744074s", "like 250ms"},
        {"log-bytes", "99999999999999999999", "like 64MiB"},
        {"heartbeat", "1.s", "like 250ms"},
        {"heartbeat", "1.5", "like 250ms"},
        {"heartbeat", "0.5ns", "like 250ms"},
        {"queue-requests", "1.5", "a whole number"},
        {"preferred-leader", "64", "1 to 63, or none"},
        {"log-bytes", "", "like 64MiB"},
        {"id", "0", "1 to 63"},
        {"id", "64", "1 to 63"},
        {"cpu", "-3", "auto or any"},
        {"cpu", "4294967296", "auto or any"},
        {"lease-holders", "1,", "like 1,3"},
        {"lease-holders", "1;2", "like 1,3"},
        {"caller-polls", "maybe", "true or false"},
        {"peers", "", "peers is not set"},
        {"peers", "1=a:1,", "not ID=HOST:PORT"},
        {"peers", "1=a:1,64=b:1", "id from 1 to 63"},
        {"peers", "1=a:1,1=b:1", "replica 1 twice"},
        {"peers", "1=a:1,2=a:1", "same address"},
        {"peers", "1=a", "port"},
        {"peers", "1=a:70000", "port"},
        {"bind", "::1:5", "brackets"},
    };
    static ringstar_config config = RINGSTAR_CONFIG_INIT;
    static const ringstar_config untouched = RINGSTAR_CONFIG_INIT;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        assert_fails(ringstar_config_set(&config, cases[i][0], cases[i][1]), RINGSTAR_INVALID,
                     cases[i][2]);
    }
    assert_memory_equal(&config, &untouched, sizeof config);
}

static void opening_names_the_bad_setting(void **state)
{
    static const char *const cases[][3] = {
        {"peers", "2=a:1", "add 1=HOST:PORT"},
        {"cluster", "", "1 to 63 bytes"},
        {"data-dir", "", "data_dir is empty"},
        {"secret-file", "/nonexistent/secret", "/nonexistent/secret: No such file"},
        {"secret-file", "/dev/null", "16 to 4096 bytes"},
        {"secret-file", "/dev/zero", "16 to 4096 bytes"},
        {"heartbeat", "10s", "heartbeat"},
        {"ring-bytes", "5000", "power of two"},
        {"cpu", "1023", "cpu 1023 does not exist or is not allowed; choose"},
        {"cpu", "99999", "cpu 99999 does not exist"},
    };
    struct member *member = plan_single(state, IN_MEMORY);
    ringstar_config good = member->config;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        member->config = good;
        assert_ok(ringstar_config_set(&member->config, cases[i][0], cases[i][1]));
        assert_fails(member_open(member), RINGSTAR_INVALID, cases[i][2]);
        assert_null(member->node);
    }
    member->config = good;
    member->config.peers = NULL;
    assert_fails(member_open(member), RINGSTAR_INVALID, "peers is not set");
    member->config = good;
    member->machine.restore = NULL;
    assert_fails(member_open(member), RINGSTAR_INVALID, "restore");
}

static void an_address_in_use_is_named(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    assert_ok(member_open(member));
    ringstar_node *second;
    assert_fails(ringstar_open(&member->config, &member->machine, &second), RINGSTAR_TRANSPORT,
                 strchr(member->config.peers, '=') + 1);
}

static void structs_of_a_newer_release_work_unless_they_set_new_fields(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    struct {
        ringstar_config known;
        uint64_t added;
    } config = {member->config, 1};
    config.known.size = 0;
    assert_fails(ringstar_open(&config.known, &member->machine, &member->node), RINGSTAR_INVALID,
                 "sizeof(ringstar_config)");
    config.known.size = sizeof config;
    assert_fails(ringstar_open(&config.known, &member->machine, &member->node), RINGSTAR_INVALID,
                 "upgrade");
    config.added = 0;
    assert_ok(ringstar_open(&config.known, &member->machine, &member->node));

    struct {
        ringstar_status known;
        uint64_t added;
    } status = {{.size = sizeof status}, 1};
    assert_ok(ringstar_get_status(member->node, &status.known));
    assert_true(status.known.size == sizeof status && status.known.id == 1 && status.added == 0);
    status.known.size = 8;
    assert_fails(ringstar_get_status(member->node, &status.known), RINGSTAR_INVALID, "sizeof");
}

static void replicas_that_differ_in_a_shared_setting_say_so(void **state)
{
    static const char *const cases[][2] = {{"cluster", "other"},
                                           {"protocol", "paxos"},
                                           {"reads", "log"},
                                           {"lease", "300ms"},
                                           {"lease-margin", "3ms"}};
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    struct member *odd = &cluster->at[2];
    for (EACH_MEMBER(cluster, member)) {
        member->config.reads = RINGSTAR_READS_QUORUM_LEASE;
    }
    ringstar_config good = odd->config;
    assert_ok(member_open(&cluster->at[1]));
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        odd->config = good;
        assert_ok(ringstar_config_set(&odd->config, cases[i][0], cases[i][1]));
        assert_ok(member_open(odd));
        WAIT_UNTIL(member_logged(odd, cases[i][0]));
        assert_int_equal(member_status(odd).connections, 0);
        member_close(odd);
    }
}

static void keys_never_change(void **state)
{
    (void)state;
    assert_int_equal(ringstar_key(NULL, 0), UINT64_C(0x2d06800538d394c2));
    assert_int_equal(ringstar_key("abc", 3), UINT64_C(0x78af5f94892f3950));
}

int test_settings(void)
{
    const struct CMUnitTest settings[] = {
        cmocka_unit_test(every_kind_of_setting_is_read_from_text),
        cmocka_unit_test(times_and_lists_are_read_as_people_type_them),
        cmocka_unit_test(bad_text_is_refused_and_changes_nothing),
        cmocka_unit_test(keys_never_change),
        CLUSTER_TEST(opening_names_the_bad_setting),
        CLUSTER_TEST(an_address_in_use_is_named),
        CLUSTER_TEST(structs_of_a_newer_release_work_unless_they_set_new_fields),
        CLUSTER_TEST(replicas_that_differ_in_a_shared_setting_say_so),
    };
    return cmocka_run_group_tests(settings, NULL, NULL);
}
