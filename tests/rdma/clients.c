/* Clients' links: seats, parking, refusals, and what a bad or stopped client costs the others. */
#include "rdma/client_links.h"
#include "rdma/seats.h"
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

#include <string.h>
#include <sys/resource.h>

static struct node *replica;

static struct node *replica_create(uint32_t seats)
{
    replica = node_create(1);
    replica->echoes = true;
    replica->options.release.wire = 2;
    replica->options.clients =
        (struct rs_client_limits){seats, MAX_MESSAGE / 2, MAX_MESSAGE, MAX_BACKLOG};
    return replica;
}

static struct node *client_create(void)
{
    struct node *client = node_create(0);
    client->options.release.wire = 2;
    client->options.term_count = 1;
    client->options.ring_bytes = RS_CLIENT_RING_BYTES;
    return client;
}

static struct rs_clients *clients(void)
{
    return rs_net_clients(replica->net);
}

static struct node *join(struct node *client)
{
    uint32_t before = clients()->count;
    node_dial(node_open(client), replica);
    RUN_UNTIL(client->peers[1].up && clients()->count > before);
    return client;
}

static void echo(struct node *client, size_t size)
{
    assert_true(node_send(client, 1, size));
    RUN_UNTIL(client->peers[1].received == client->peers[1].sent);
}

static void expect_refusal(struct node *client, const char *text)
{
    char cause[512];
    bool refused = false;
    node_dial(node_open(client), replica);
    RUN_UNTIL(rs_net_why_down(client->net, 1, cause, sizeof cause, &refused) && refused);
    if (!strstr(cause, text)) {
        fail_msg("\"%s\" does not say \"%s\"", cause, text);
    }
    assert_false(client->peers[1].up);
}

static void clients_exchange_messages_of_all_sizes_beside_a_peer(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *first = join(client_create());
    struct node *second = join(client_create());
    struct node *peer = node_open(node_create(2));
    node_connect(peer, replica);
    for (size_t size = 8; size <= MAX_MESSAGE / 2; size *= 2) {
        echo(first, size);
        echo(second, size);
        echo(peer, size);
    }
}

/* The replica sleeps for as long as it is allowed to, which is far beyond the test's patience. */
static void an_idle_client_is_parked_and_its_next_message_wakes_the_replica(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *client = join(client_create());
    for (int round = 0; round < 20; round++) {
        RUN_UNTIL(clients()->awake_count == 0);
        uint64_t before = replica->peers[FIRST_SEAT].received;
        uint64_t deadline_ns = now_ns() + PATIENCE_NS;
        assert_true(node_send(client, 1, 64));
        node_pass(client);
        node_rest(client, 0);
        while (node_pass(replica), replica->peers[FIRST_SEAT].received == before) {
            node_rest(replica, PATIENCE_NS);
            assert_true(now_ns() < deadline_ns);
        }
    }
}

static void a_replica_that_never_sleeps_hears_a_parked_client(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *client = join(client_create());
    RUN_UNTIL(clients()->awake_count == 0);
    assert_true(node_send(client, 1, 64));
    for (uint64_t deadline_ns = now_ns() + PATIENCE_NS; client->peers[1].received == 0;) {
        node_pass(client);
        node_pass(replica);
        assert_true(now_ns() < deadline_ns);
    }
}

static void one_client_too_many_is_told_so_and_gets_the_next_seat(void **state)
{
    (void)state;
    node_open(replica_create(2));
    struct node *first = join(client_create());
    struct node *second = join(client_create());
    struct node *third = client_create();
    expect_refusal(third, "too many clients: the replica takes 2; raise its max-client-links");
    assert_int_equal(node_logged(replica, "refused a client: too many clients"), 1);
    echo(first, 64);
    node_close(first);
    RUN_UNTIL(third->peers[1].up);
    echo(third, 64);
    echo(second, 64);
    assert_int_equal(replica->peers[FIRST_SEAT].downs, 1);
}

static void clients_leave_descriptors_for_the_replica(void **state)
{
    (void)state;
    struct rlimit before;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &before), 0);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){1024, before.rlim_max}), 0);
    struct rs_site site = {.transport = &rs_transport_shm};
    struct rs_seats seats;
    assert_true(rs_seats_open(&seats, &(struct rs_client_limits){.count = 512}, &site));
    const char *cause;
    for (uint32_t seat; !(cause = rs_seats_take(&seats, &site, &seat));) {
        assert_int_equal(seat + 1, seats.taken);
    }
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &before), 0);
    assert_non_null(strstr(cause, "takes 256; raise its limit on descriptors"));
    rs_seats_close(&seats);
}

static void a_client_needs_the_secret_and_the_name(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *guesser = client_create();
    guesser->options.secret_size--;
    expect_refusal(guesser, "authentication failed");
    struct node *lost = client_create();
    lost->terms[0].value[0] = 'b';
    expect_refusal(lost, "its cluster is \"test\", but this client's is \"best\"");
    assert_int_equal(node_logged(replica, "refused a client: authentication failed"), 1);
    assert_int_equal(clients()->count, 0);
}

static void a_replica_of_the_first_wire_version_is_named(void **state)
{
    (void)state;
    replica_create(4)->options.release = (struct rs_net_release){1, 0, "0.1.0"};
    node_open(replica);
    expect_refusal(client_create(), "it runs release 0.1.0, which knows no clients");
}

static void a_bad_message_closes_only_its_own_link(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *good = join(client_create());
    struct node *bad = join(client_create());
    assert_true(node_send(bad, 1, MAX_MESSAGE / 2 + 8));
    RUN_UNTIL(node_logged(replica, "closed the link to a client: garbage in its ring") == 1);
    RUN_UNTIL(bad->peers[1].downs == 1);
    echo(good, 64);
    assert_int_equal(good->peers[1].downs, 0);
}

static void a_client_that_does_not_read_fills_only_its_own_backlog(void **state)
{
    (void)state;
    node_open(replica_create(4));
    struct node *good = join(client_create());
    struct node *slow = join(client_create());
    slow->frozen = true;
    while (node_send(replica, FIRST_SEAT + 1, 64 << 10)) {
        node_pass(replica);
    }
    assert_in_range(rs_clients_backlog(clients(), 1), MAX_BACKLOG / 2, MAX_BACKLOG + 8);
    RUN_UNTIL(clients()->awake_count == 0);
    echo(good, 64);
    slow->frozen = false;
    RUN_UNTIL(slow->peers[1].received == replica->peers[FIRST_SEAT + 1].sent);
}

/* The one that stays has far less patience than the replica has keep-alives for. */
static void a_stopped_client_loses_its_seat_and_an_idle_one_keeps_it(void **state)
{
    (void)state;
    replica_create(4)->options.silence_ns = RINGSTAR_SECOND;
    node_open(replica);
    struct node *idle = client_create();
    idle->options.silence_ns = 20 * RINGSTAR_MS;
    join(idle);
    struct node *stopped = join(client_create());
    stopped->frozen = true;
    RUN_UNTIL(replica->peers[FIRST_SEAT + 1].downs == 1);
    echo(idle, 64);
    assert_int_equal(idle->peers[1].downs, 0);
    stopped->frozen = false;
    RUN_UNTIL(stopped->peers[1].downs == 1 && stopped->peers[1].up);
    echo(stopped, 64);
}

int run_client_tests(void)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(clients_exchange_messages_of_all_sizes_beside_a_peer),
        NODE_TEST(an_idle_client_is_parked_and_its_next_message_wakes_the_replica),
        NODE_TEST(a_replica_that_never_sleeps_hears_a_parked_client),
        NODE_TEST(one_client_too_many_is_told_so_and_gets_the_next_seat),
        NODE_TEST(clients_leave_descriptors_for_the_replica),
        NODE_TEST(a_client_needs_the_secret_and_the_name),
        NODE_TEST(a_replica_of_the_first_wire_version_is_named),
        NODE_TEST(a_bad_message_closes_only_its_own_link),
        NODE_TEST(a_client_that_does_not_read_fills_only_its_own_backlog),
        NODE_TEST(a_stopped_client_loses_its_seat_and_an_idle_one_keeps_it),
    };
    return cmocka_run_group_tests_name("clients", tests, NULL, NULL);
}
