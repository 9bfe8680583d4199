/* Connections over a real link: starting, crossing, dying, returning and ending. */
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void dial_all(struct node *node, struct node **all, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        node_dial(node, all[i]);
    }
}

static void check_mesh(struct node **all, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < i; j++) {
            node_exchange(all[i], all[j]);
        }
    }
}

static void replicas_start_in_any_order(void **state)
{
    const int orders[6][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};
    for (size_t order = 0; order < 6; order++) {
        struct node *all[] = {node_create(1), node_create(2), node_create(3)};
        for (size_t step = 0; step < 3; step++) {
            struct node *node = node_open(all[orders[order][step]]);
            dial_all(node, all, 3);
            RUN_UNTIL(step == 2 || node_logged(node, "cannot reach replica"));
        }
        check_mesh(all, 3);
        assert_int_equal(all[0]->peers[3].incarnation, 103);
        remove_nodes(state);
    }
}

static void crossed_dials_settle_on_one_connection_that_stays(void **state)
{
    for (int round = 0; round < 5; round++) {
        struct node *all[5];
        for (uint32_t i = 0; i < 5; i++) {
            all[i] = node_open(node_create(i + 1));
        }
        for (size_t i = 0; i < 5; i++) {
            dial_all(all[i], all, 5);
        }
        check_mesh(all, 5);
        run_for(10 * RINGSTAR_MS);
        for (size_t i = 0; i < 5; i++) {
            struct rs_net_counters counters;
            rs_net_get_counters(all[i]->net, &counters);
            assert_int_equal(counters.connections, 4);
        }
        remove_nodes(state);
    }
}

static void a_dial_can_be_redirected_and_stopped(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_open(node_create(2));
    struct node *three = node_create(3);
    node_dial(one, node_create(2));
    node_dial(one, three);
    RUN_UNTIL(node_logged(one, "cannot reach replica") >= 2);
    rs_net_dial(one->net, 3, NULL);
    node_connect(one, two);
    node_open(three);
    run_for(100 * RINGSTAR_MS);
    assert_false(one->peers[3].up);
}

/* With an hour of silence allowed, only the transport can have told. */
static void a_peer_killed_while_writing_goes_down_and_can_return(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *two = node_create(2);
    two->flood_size = 100 << 10;
    for (unsigned life = 1; life <= 2; life++) {
        peer_start(two, one);
        RUN_UNTIL(one->peers[2].up && one->peers[2].received >= 3);
        peer_kill();
        RUN_UNTIL(one->peers[2].downs == life);
    }
    RUN_UNTIL(node_logged(one, "info: lost replica 2"));
    assert_int_equal(node_logged(one, "warning"), 0);
}

static void a_restarted_peer_replaces_a_connection_that_still_looks_alive(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    peer_start(node_create(2), one);
    RUN_UNTIL(one->peers[2].up);
    peer_stop();
    struct node *reborn = node_open(node_create(2));
    node_connect(reborn, one);
    RUN_UNTIL(one->peers[2].downs == 1);
    assert_int_equal(one->peers[2].incarnation, 102);
    node_exchange(one, reborn);
}

static void a_stopped_peer_is_given_up_and_reconnects_when_it_resumes(void **state)
{
    (void)state;
    struct node *one = node_create(1);
    struct node *two = node_create(2);
    one->options.silence_ns = 200 * RINGSTAR_MS;
    two->flood_size = 64;
    pid_t peer = peer_start(two, node_open(one));
    RUN_UNTIL(one->peers[2].up);
    peer_stop();
    RUN_UNTIL(!one->peers[2].up && node_logged(one, "lost replica 2: it fell silent"));
    kill(peer, SIGCONT);
    RUN_UNTIL(one->peers[2].up && one->peers[2].received > 0);
}

static void an_idle_link_survives_ends_of_unequal_patience(void **state)
{
    (void)state;
    struct node *hasty = node_create(1);
    struct node *patient = node_open(node_create(2));
    hasty->options.silence_ns = 400 * RINGSTAR_MS;
    node_connect(node_open(hasty), patient);
    run_for(2 * hasty->options.silence_ns);
    assert_int_equal(hasty->peers[2].downs, 0);
}

/* Both ends stand still here, as on a host that was suspended. */
static void an_end_that_was_itself_stopped_does_not_blame_its_peer(void **state)
{
    (void)state;
    struct node *one = node_create(1);
    struct node *two = node_open(node_create(2));
    one->options.silence_ns = 100 * RINGSTAR_SECOND;
    node_connect(node_open(one), two);
    for (uint64_t hours = 1; hours <= 3; hours++) {
        rs_net_flush(one->net, now_ns() + hours * 3600 * RINGSTAR_SECOND);
    }
    node_exchange(one, two);
    assert_int_equal(one->peers[2].downs, 0);
}

static size_t count_lines(FILE *text, const char *word)
{
    char line[1024];
    size_t count = 0;
    assert_non_null(text);
    while (fgets(line, sizeof line, text)) {
        count += strstr(line, word) != NULL;
    }
    return count;
}

/* Descriptors, threads, shared mappings, and what the kernel holds on RDMA devices. */
static size_t count_resources(void)
{
    size_t count = count_entries("/proc/self/fd") + count_entries("/proc/self/task");
    FILE *maps = fopen("/proc/self/maps", "re");
    count += count_lines(maps, " rw-s ");
    fclose(maps);
    if (test_transport != RINGSTAR_TRANSPORT_VERBS) {
        return count;
    }
    FILE *held = popen("for kind in qp mr cq pd cm_id; do rdma resource show $kind; done", "re");
    count += count_lines(held, " pid ");
    assert_int_equal(pclose(held), 0);
    return count;
}

/* A thousand, unless $RECONNECTS asks for another number. */
static void reconnects_leak_nothing(void **state)
{
    (void)state;
    struct node *one = node_create(1);
    struct node *two = node_create(2);
    one->options.ring_bytes = 4096;
    two->options.ring_bytes = 4096;
    node_open(one);
    size_t before = count_resources();
    const char *asked = getenv("RECONNECTS");
    unsigned long rounds = asked ? strtoul(asked, NULL, 10) : 1000;
    for (unsigned round = 1; round <= rounds; round++) {
        node_connect(node_open(two), one);
        node_exchange(one, two);
        node_close(two);
        RUN_UNTIL(one->peers[2].downs == round);
    }
    RUN_UNTIL(count_resources() <= before);
    node_connect(node_open(two), one);
    assert_true(count_resources() > before);
}

/* A hang is caught by the suite's time limit. */
static void closing_never_waits_for_a_peer(void **state)
{
    (void)state;
    struct node *one = node_open(node_create(1));
    struct node *stopped = node_create(2);
    peer_start(stopped, one);
    RUN_UNTIL(one->peers[2].up);
    peer_stop();
    assert_true(node_send(one, 2, MAX_MESSAGE));
    node_pass(one);
    node_close(one);

    /* On RoCE, a request's withdrawal may overtake it. The acceptor then has only its own limit on
     * a handshake to go by. */
    struct node *live = node_create(3);
    live->options.silence_ns = 2 * RINGSTAR_SECOND;
    node_open(live);
    struct node *absent = node_create(4);
    size_t descriptors = 0;
    for (uint64_t delay_ns = 0; delay_ns < 20 * RINGSTAR_MS; delay_ns += delay_ns / 4 + 20000) {
        node_dial(node_open(one), stopped);
        node_dial(one, live);
        node_dial(one, absent);
        run_for(delay_ns);
        node_close(one);
        if (descriptors == 0) {
            descriptors = count_entries("/proc/self/fd");
        }
    }
    RUN_UNTIL(!live->peers[1].up && count_entries("/proc/self/fd") <= descriptors);
}

int run_connection_tests(void)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(replicas_start_in_any_order),
        NODE_TEST(crossed_dials_settle_on_one_connection_that_stays),
        NODE_TEST(a_dial_can_be_redirected_and_stopped),
        NODE_TEST(a_peer_killed_while_writing_goes_down_and_can_return),
        NODE_TEST(a_restarted_peer_replaces_a_connection_that_still_looks_alive),
        NODE_TEST(a_stopped_peer_is_given_up_and_reconnects_when_it_resumes),
        NODE_TEST(an_idle_link_survives_ends_of_unequal_patience),
        NODE_TEST(an_end_that_was_itself_stopped_does_not_blame_its_peer),
        NODE_TEST(reconnects_leak_nothing),
        NODE_TEST(closing_never_waits_for_a_peer),
    };
    return cmocka_run_group_tests_name("connections", tests, NULL, NULL);
}
