/* Messages over a real link: order, sizes, back-pressure and doorbells. */
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"
#include "tests/rdma/traffic.h"

#include <poll.h>

static struct rs_net_counters counters_of(const struct node *node)
{
    struct rs_net_counters counters;
    rs_net_get_counters(node->net, &counters);
    return counters;
}

static void stream_both_ways(struct node *one, struct node *two, uint64_t count, size_t largest)
{
    uint64_t random = 1;
    node_connect(node_open(one), node_open(two));
    uint64_t deadline_ns = now_ns() + PATIENCE_NS;
    while (one->peers[2].received < count || two->peers[1].received < count) {
        run_nodes(deadline_ns, "both streams");
        for (size_t burst = traffic_random(&random, 8); burst > 0; burst--) {
            node_send(one, 2, traffic_random(&random, largest / 8) * 8);
            node_send(two, 1, traffic_random(&random, largest / 8) * 8);
        }
    }
    assert_int_equal(one->peers[2].downs + two->peers[1].downs, 0);
}

static void messages_arrive_whole_and_in_order_between_unequal_rings(void **state)
{
    (void)state;
    struct node *two = node_create(2);
    two->options.ring_bytes = 4096;
    stream_both_ways(node_create(1), two, 1000, 3000);
}

/* On verbs, an assertion in the link holds it to hardware's rule for freeing slots. */
static void a_send_queue_of_8_is_never_overrun(void **state)
{
    (void)state;
    struct node *one = node_create(1);
    struct node *two = node_create(2);
    one->options.send_queue = 8;
    two->options.send_queue = 8;
    one->options.ring_bytes = 4096;
    stream_both_ways(one, two, 2000, 1200);
    assert_true(counters_of(one).ring_writes > 200);
}

static void a_message_larger_than_the_ring_arrives(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_open(node_create(2));
    node_connect(one, two);
    assert_true(node_send(one, 2, 1 << 20));
    assert_true(node_send(one, 2, 0));
    assert_true(node_send(two, 1, MAX_MESSAGE));
    assert_false(node_send(two, 1, MAX_MESSAGE + 8));
    RUN_UNTIL(two->peers[1].received == 2 && one->peers[2].received == 1);
}

static void messages_queued_together_take_one_write_and_no_send(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_open(node_create(2));
    node_connect(one, two);
    node_exchange(one, two);
    struct rs_net_counters before = counters_of(one);
    for (int i = 0; i < 100; i++) {
        assert_true(node_send(one, 2, 64));
    }
    assert_true(node_pass(one));
    struct rs_net_counters after = counters_of(one);
    assert_int_equal(after.ring_writes - before.ring_writes, 1);
    assert_int_equal(after.messages_sent - before.messages_sent, 100);
    RUN_UNTIL(two->peers[1].received == 101);
    assert_int_equal(counters_of(two).bytes_received, after.bytes_sent);
    /* The dialler's three records of the handshake. */
    assert_int_equal(counters_of(one).two_sided_sends,
                     test_transport == RINGSTAR_TRANSPORT_VERBS ? 3 : 0);
}

static void a_stalled_peer_costs_a_bounded_backlog_and_blocks_no_one(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *stalled = node_open(node_create(2));
    struct node *three = node_open(node_create(3));
    node_connect(one, stalled);
    node_connect(one, three);
    stalled->frozen = true;
    while (node_send(one, 2, 32 << 10)) {
        node_pass(one);
    }
    assert_in_range(rs_net_backlog(one->net, 2), MAX_BACKLOG - (32 << 10), MAX_BACKLOG + 8);
    node_exchange(one, three);
    stalled->frozen = false;
    RUN_UNTIL(stalled->peers[1].received == one->peers[2].sent);
    assert_int_equal(rs_net_backlog(one->net, 2), 0);
}

/* More than verbs keeps receive requests for. */
static void doorbells_pile_up_at_a_stalled_peer_without_harm(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *stalled = node_open(node_create(2));
    node_connect(one, stalled);
    for (int i = 0; i < 300; i++) {
        assert_true(node_send(one, 2, 8));
        node_pass(one);
        node_rest(one, 0);
    }
    RUN_UNTIL(stalled->peers[1].received == 300);
    node_exchange(one, stalled);
}

/* Neither end has a timer that would hide a lost doorbell. */
static void ends_that_sleep_at_every_chance_never_miss_a_message(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    peer_start(node_create(2), one);
    RUN_UNTIL(one->peers[2].up);
    uint64_t random = 1;
    for (int round = 0; round < 500; round++) {
        /* Now and then more than a ring, so that an end sleeps for credit. */
        assert_true(node_send(one, 2, round % 100 == 0 ? 200 << 10 : 64));
        for (uint64_t deadline_ns = now_ns() + PATIENCE_NS;
             one->peers[2].received < one->peers[2].sent;) {
            if (!node_pass(one) && traffic_random(&random, 4) == 0) {
                node_rest(one, PATIENCE_NS);
            }
            assert_true(now_ns() < deadline_ns);
        }
    }
}

static bool may_sleep_long(struct node *node)
{
    struct pollfd fd = {.fd = rs_net_fd(node->net), .events = POLLIN};
    return rs_net_arm(node->net, now_ns()) > RINGSTAR_SECOND && poll(&fd, 1, 20) == 0;
}

static void idle_ends_stop_writing_and_stay_asleep(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_open(node_create(2));
    node_connect(one, two);
    node_exchange(one, two);
    RUN_UNTIL(may_sleep_long(one) && may_sleep_long(two));
    uint64_t before = counters_of(one).ring_writes + counters_of(two).ring_writes;
    run_for(50 * RINGSTAR_MS);
    /* A doorbell that was still on its way may cost each end one more note. */
    assert_in_range(counters_of(one).ring_writes + counters_of(two).ring_writes, before,
                    before + 2);
}

int run_delivery_tests(void)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(messages_arrive_whole_and_in_order_between_unequal_rings),
        NODE_TEST(a_send_queue_of_8_is_never_overrun),
        NODE_TEST(a_message_larger_than_the_ring_arrives),
        NODE_TEST(messages_queued_together_take_one_write_and_no_send),
        NODE_TEST(a_stalled_peer_costs_a_bounded_backlog_and_blocks_no_one),
        NODE_TEST(doorbells_pile_up_at_a_stalled_peer_without_harm),
        NODE_TEST(ends_that_sleep_at_every_chance_never_miss_a_message),
        NODE_TEST(idle_ends_stop_writing_and_stay_asleep),
    };
    return cmocka_run_group_tests_name("delivery", tests, NULL, NULL);
}
