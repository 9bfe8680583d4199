/* Links that tell what has landed: all that they report is handed over before the link is down. */
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

#include <poll.h>
#include <string.h>
#include <unistd.h>

static struct node *writer;
static struct node *reader;
static uint64_t positions[64]; /* of each message */
static uint64_t landed;

static void note_landed(void *arg, uint32_t peer, uint64_t position)
{
    (void)arg;
    (void)peer;
    landed = position;
}

static void connect_with_doors(void)
{
    writer = node_create(1);
    reader = node_create(2);
    writer->options.delivers = reader->options.delivers = true;
    node_connect(node_open(writer), node_open(reader));
    landed = 0;
}

/* Returns whether it has landed. Only the writer runs, and it does not look whether its link is up.
 */
static bool write_one(uint64_t patience_ns)
{
    uint64_t *position = &positions[writer->peers[2].sent];
    assert_true(node_send(writer, 2, 64));
    *position = rs_net_watch(writer->net, 2, true);
    rs_net_flush(writer->net, now_ns());
    for (uint64_t end_ns = now_ns() + patience_ns; landed < *position && now_ns() < end_ns;) {
        rs_net_confirm(writer->net, &(struct rs_net_handlers){.landed = note_landed});
    }
    return landed >= *position;
}

static void a_message_lands_while_its_reader_does_not_run(void **state)
{
    (void)state;
    connect_with_doors();
    assert_true(rs_net_has_door(writer->net, 2));
    for (int i = 0; i < 10; i++) {
        assert_true(write_one(PATIENCE_NS));
    }
    assert_int_equal(reader->peers[1].received, 0);
    rs_net_hang_up(reader->net, 1, "the test says so");
    node_pass(reader);
    assert_int_equal(reader->peers[1].downs, 1);
    assert_int_equal(reader->peers[1].received, 10);
}

static bool landed_during_drain;

static void write_during_drain(void)
{
    reader->on_message = NULL;
    landed_during_drain = write_one(200 * RINGSTAR_MS);
}

static void nothing_lands_once_the_drain_has_begun(void **state)
{
    (void)state;
    connect_with_doors();
    assert_true(write_one(PATIENCE_NS));
    landed_during_drain = true;
    reader->on_message = write_during_drain;
    rs_net_hang_up(reader->net, 1, "the test says so");
    node_pass(reader);
    assert_false(landed_during_drain);
}

static bool is_woken(const struct node *node, int timeout_ms)
{
    return poll(&(struct pollfd){rs_net_fd(node->net), POLLIN, 0}, 1, timeout_ms) == 1;
}

static void a_quiet_message_wakes_its_reader_only_when_the_writer_rests(void **state)
{
    (void)state;
    connect_with_doors();
    node_exchange(writer, reader);
    run_for(20 * RINGSTAR_MS);
    RUN_UNTIL(rs_net_arm(reader->net, now_ns()) != 0 && !is_woken(reader, 20));
    node_pass(writer);
    assert_true(write_one(PATIENCE_NS));
    node_pass(writer);
    assert_false(is_woken(reader, 20));
    assert_true(rs_net_arm(writer->net, now_ns()) != 0);
    assert_true(is_woken(reader, PATIENCE_NS / RINGSTAR_MS));
}

static void iwarp_is_refused_with_the_reason(void **state)
{
    (void)state;
    struct node *node = node_create(1);
    node->options.delivers = true;
    assert_int_equal(node_try_open(node), RINGSTAR_TRANSPORT);
    assert_non_null(strstr(node->error, "on iWARP a write completes before it has arrived"));
}

int run_door_tests(void)
{
    const struct CMUnitTest on_iwarp[] = {NODE_TEST(iwarp_is_refused_with_the_reason)};
    if (test_transport == RINGSTAR_TRANSPORT_VERBS && access("/sys/module/siw", F_OK) == 0) {
        return cmocka_run_group_tests_name("doors", on_iwarp, NULL, NULL);
    }
    const struct CMUnitTest tests[] = {
        NODE_TEST(a_message_lands_while_its_reader_does_not_run),
        NODE_TEST(nothing_lands_once_the_drain_has_begun),
        NODE_TEST(a_quiet_message_wakes_its_reader_only_when_the_writer_rests),
    };
    return cmocka_run_group_tests_name("doors", tests, NULL, NULL);
}
