/* What is particular to each transport, and the errors of opening one. */
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static void expect_error(struct node *node, ringstar_code code, const char *cause,
                         const char *remedy)
{
    assert_int_equal(node_try_open(node), code);
    assert_null(node->net);
    if (!strstr(node->error, cause) || !strstr(node->error, remedy)) {
        fail_msg("unexpected error: %s", node->error);
    }
}

static void a_port_in_use_is_named(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_create(2);
    two->options.address = one->address;
    expect_error(two, RINGSTAR_TRANSPORT, "Address already in use", "choose another");
    assert_non_null(strstr(two->error, one->address));
}

static void bad_settings_are_named(void **state)
{
    (void)state;
    struct node *node = node_create(1);
    node->options.ring_bytes = 5000;
    expect_error(node, RINGSTAR_INVALID, "size of a ring", "power of two");
    node->options.ring_bytes = 4096;
    node->options.address = "nowhere";
    expect_error(node, RINGSTAR_INVALID, "\"nowhere\"", "HOST:PORT");
}

/* Not on verbs, where closing discards writes that the NIC has not sent. */
static void what_a_closing_peer_flushed_is_delivered_before_it_goes_down(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_open(node_create(2));
    node_connect(one, two);
    node_exchange(one, two);
    assert_true(node_send(one, 2, 64));
    assert_true(node_pass(one));
    node_close(one);
    RUN_UNTIL(!two->peers[1].up);
    assert_int_equal(two->peers[1].received, 2);
}

/* ---- shm ---- */

static void a_killed_replica_leaves_no_file_and_frees_its_name(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_create(2);
    peer_start(two, one);
    RUN_UNTIL(one->peers[2].up);
    char line[1024];
    size_t rings = 0;
    FILE *maps = fopen("/proc/self/maps", "re");
    assert_non_null(maps);
    while (fgets(line, sizeof line, maps)) {
        if (strstr(line, " rw-s ")) {
            assert_non_null(strstr(line, "/memfd:ringstar-ring (deleted)"));
            rings++;
        }
    }
    fclose(maps);
    assert_int_equal(rings, 2);
    peer_kill();
    RUN_UNTIL(!one->peers[2].up);
    node_connect(node_open(two), one);
}

/* ---- tcp ---- */

static void connect_through(const char *host)
{
    struct node *one = node_open(node_create(1));
    struct node *two = node_create(2);
    node_move(two, host);
    two->options.secret = NULL; /* it counts as loopback, which needs none */
    node_close(node_open(two));
    two->options.secret = SECRET;
    node_connect(one, node_open(two));
    node_exchange(one, two);
}

static void verbs_without_a_usable_device_names_the_other_transports(void **state)
{
    (void)state;
    struct node *node = node_create(1);
    node->options.transport = RINGSTAR_TRANSPORT_VERBS;
    expect_error(node, RINGSTAR_TRANSPORT, "no RDMA device", "shm or tcp");
}

static void a_host_name_is_resolved(void **state)
{
    (void)state;
    connect_through("localhost");
}

/* ---- verbs, and what needs the addresses of a guest ---- */

static void ipv6_works_over_tcp(void **state)
{
    (void)state;
    test_transport = RINGSTAR_TRANSPORT_TCP;
    connect_through("[::1]");
    test_transport = RINGSTAR_TRANSPORT_VERBS;
}

static void listening_beyond_loopback_needs_a_secret_or_a_setting(void **state)
{
    (void)state;
    const ringstar_transport transports[] = {RINGSTAR_TRANSPORT_VERBS, RINGSTAR_TRANSPORT_TCP};
    for (size_t i = 0; i < 4; i++) {
        struct node *node = node_create(1);
        node->options.transport = transports[i % 2];
        node->options.secret = NULL;
        if (i >= 2) {
            node_move(node, "0.0.0.0");
        }
        expect_error(node, RINGSTAR_INVALID, "secret-file", "allow-unauthenticated");
        node->options.allow_unauthenticated = true;
        node_open(node);
    }
}

static void dialling_beyond_loopback_needs_a_secret_or_a_setting(void **state)
{
    (void)state;
    struct node *node = node_create(1);
    node->options.transport = RINGSTAR_TRANSPORT_TCP;
    node->options.secret = NULL;
    node_move(node, "127.0.0.1");
    struct node *peer = node_create(2);
    rs_net_dial(node_open(node)->net, 2, peer->address);
    RUN_UNTIL(node_logged(node, "it is beyond loopback; set secret-file"));
}

static void an_address_without_a_device_names_the_other_transports(void **state)
{
    (void)state;
    struct node *node = node_create(1);
    node_move(node, "127.0.0.1");
    expect_error(node, RINGSTAR_TRANSPORT, "no RDMA device", "shm or tcp");
}

static void a_link_local_address_without_its_zone_is_named(void **state)
{
    (void)state;
    struct node *node = node_create(2);
    node_move(node, "[fe80::1]");
    expect_error(node, RINGSTAR_TRANSPORT, "link-local", "%eth0");
    struct node *one = node_open(node_create(1));
    node_dial(one, node);
    RUN_UNTIL(node_logged(one, "a link-local address needs its interface as a zone"));
}

/* The guest's interface is a dummy, which swallows what is sent to the rest of its subnet. */
static void a_silent_host_holds_up_neither_other_peers_nor_closing(void **state)
{
    (void)state;
    struct node *one = node_create(1);
    struct node *silent = node_create(3);
    node_move(silent, "192.0.2.77");
    one->options.silence_ns = 2 * RINGSTAR_SECOND;
    node_dial(node_open(one), silent);
    RUN_UNTIL(node_logged(one, "cannot reach replica 3"));
    struct node *two = node_open(node_create(2));
    node_connect(one, two);
    uint64_t deadline_ns = now_ns() + PATIENCE_NS;
    node_close(one);
    assert_true(now_ns() < deadline_ns);
}

static size_t count_mappings_kept_from_children(void)
{
    char line[1024];
    size_t count = 0;
    FILE *maps = fopen("/proc/self/smaps", "re");
    assert_non_null(maps);
    /* The device's queues are kept from children too, but they are shared mappings. */
    while (fgets(line, sizeof line, maps)) {
        count += strstr(line, "VmFlags:") && strstr(line, " dc ") && !strstr(line, " sh ");
    }
    fclose(maps);
    return count;
}

static void registered_memory_is_not_passed_to_a_forked_child(void **state)
{
    (void)state;
    assert_int_equal(count_mappings_kept_from_children(), 0);
    struct node *one = node_open(node_create(1));
    node_connect(one, node_open(node_create(2)));
    assert_int_not_equal(count_mappings_kept_from_children(), 0);
}

static void limit_locked_memory(rlim_t bytes)
{
    assert_int_not_equal(geteuid(), 0); /* no limit holds for root */
    assert_int_equal(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){bytes, 8 << 20}), 0);
}

/* One process holds both ends here: ten rings with their mirrors, where a replica of
 * five has four. */
static void default_rings_fit_in_8_mib_of_locked_memory(void **state)
{
    (void)state;
    limit_locked_memory(8 << 20);
    struct node *one = node_create(1);
    one->options.ring_bytes = 256 << 10;
    one->options.expected_peers = RINGSTAR_MAX_VOTERS - 1;
    node_open(one);
    for (uint32_t id = 2; id <= 6; id++) {
        struct node *peer = node_create(id);
        peer->options.ring_bytes = one->options.ring_bytes;
        node_connect(node_open(peer), one);
        node_exchange(peer, one);
    }
}

static void too_little_locked_memory_is_named_at_open_and_later(void **state)
{
    (void)state;
    limit_locked_memory(1 << 20);
    struct node *one = node_create(1);
    one->options.ring_bytes = 256 << 10;
    one->options.expected_peers = 4;
    expect_error(one, RINGSTAR_TRANSPORT, "too little locked memory", "ulimit -l");
    one->options.expected_peers = 1;
    struct node *two = node_open(node_create(2));
    node_open(one);
    limit_locked_memory(128 << 10);
    node_dial(two, one);
    RUN_UNTIL(node_logged(one, "error: cannot accept a peer: too little locked memory"));
    limit_locked_memory(8 << 20);
    node_exchange(one, two);
}

int run_transport_tests(void)
{
    const struct CMUnitTest all[] = {NODE_TEST(a_port_in_use_is_named),
                                     NODE_TEST(bad_settings_are_named)};
    const struct CMUnitTest shm[] = {
        NODE_TEST(what_a_closing_peer_flushed_is_delivered_before_it_goes_down),
        NODE_TEST(a_killed_replica_leaves_no_file_and_frees_its_name)};
    const struct CMUnitTest tcp[] = {
        NODE_TEST(what_a_closing_peer_flushed_is_delivered_before_it_goes_down),
        NODE_TEST(a_host_name_is_resolved),
        NODE_TEST(verbs_without_a_usable_device_names_the_other_transports)};
    const struct CMUnitTest guest[] = {
        NODE_TEST(ipv6_works_over_tcp),
        NODE_TEST(listening_beyond_loopback_needs_a_secret_or_a_setting),
        NODE_TEST(dialling_beyond_loopback_needs_a_secret_or_a_setting),
        NODE_TEST(an_address_without_a_device_names_the_other_transports),
        NODE_TEST(a_link_local_address_without_its_zone_is_named),
        NODE_TEST(a_silent_host_holds_up_neither_other_peers_nor_closing),
        NODE_TEST(registered_memory_is_not_passed_to_a_forked_child),
        NODE_TEST(default_rings_fit_in_8_mib_of_locked_memory),
        NODE_TEST(too_little_locked_memory_is_named_at_open_and_later),
    };
    int failed = cmocka_run_group_tests_name("opening", all, NULL, NULL);
    if (test_transport == RINGSTAR_TRANSPORT_SHM) {
        return failed + cmocka_run_group_tests_name("shm", shm, NULL, NULL);
    }
    if (test_transport == RINGSTAR_TRANSPORT_TCP) {
        return failed + cmocka_run_group_tests_name("tcp", tcp, NULL, NULL);
    }
    return failed + cmocka_run_group_tests_name("guest", guest, NULL, NULL);
}
