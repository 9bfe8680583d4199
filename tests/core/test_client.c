/* A client alone, with the replicas played by hand: its status, and what no simulated one sends. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client/client.h"
#include "core/membership.h"
#include "core/router_wire.h"

#include <cmocka.h>

#define TIMEOUT_NS RINGSTAR_SECOND

static struct fixture {
    struct rs_client *client;
    uint64_t now_ns;
    uint64_t last_sent[64];
    uint32_t last_peer;
    unsigned ended;
    ringstar_code code;
    char message[1024];
} seen;

static void *reserve(void *arg, uint32_t peer, size_t size)
{
    (void)arg;
    assert_true(size <= sizeof seen.last_sent);
    seen.last_peer = peer;
    return seen.last_sent;
}

static size_t backlog(void *arg, uint32_t peer)
{
    (void)arg, (void)peer;
    return 0;
}

static void dial(void *arg, uint32_t peer, const char *address, bool founding)
{
    (void)arg, (void)peer, (void)address, (void)founding;
}

static void event(void *arg, ringstar_event which)
{
    (void)arg, (void)which;
}

static void finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    (void)arg, (void)ticket;
    seen.ended++;
    seen.code = code;
    (void)snprintf(seen.message, sizeof seen.message, "%s", message);
}

static void step(uint64_t later_ns)
{
    seen.now_ns += later_ns;
    rs_client_step(seen.client, seen.now_ns);
}

static int set_up(void **state)
{
    (void)state;
    struct rs_client_options options = {.peers = {{.id = 2, .address = "two:1"}}, .peer_count = 1};
    rs_settings_from_config(&options.settings, &(ringstar_config){0});
    const struct rs_host host = {
        .reserve = reserve, .backlog = backlog, .dial = dial, .event = event, .finish = finish};
    seen = (struct fixture){.client = rs_client_create(&options, &host)};
    step(1);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    rs_client_destroy(seen.client);
    return 0;
}

/* Replicas 2 and 5 vote, 5 leads, and 7 learns. */
static void greet(uint32_t peer, unsigned flags, const char *problem)
{
    struct {
        struct rs_client_news news;
        struct rs_membership members;
    } message = {{{.type = RS_CLIENT_NEWS, .flags = (uint16_t)flags},
                  .cluster = 1,
                  .term = 3,
                  .leader = 5,
                  .versions = {.wire = RS_WIRE_CLIENTS, .machine = peer}},
                 {.version = 1, .voters = rs_bit(2) | rs_bit(5)}};
    rs_membership_add(&message.members, 2, "two:1");
    rs_membership_add(&message.members, 5, "five:1");
    rs_membership_add(&message.members, 7, "seven:1");
    (void)snprintf(message.news.problem, sizeof message.news.problem, "%s", problem);
    rs_client_peer_up(seen.client, peer, &(struct rs_greeting){.release = "9.9"});
    assert_null(rs_client_receive(seen.client, peer, &message,
                                  sizeof message.news + rs_membership_bytes(&message.members)));
    step(1);
}

static ringstar_status status_of_client(void)
{
    ringstar_status status = {.size = sizeof status};
    rs_client_status(seen.client, &status);
    return status;
}

static void start_read(void)
{
    assert_int_equal(rs_client_read(seen.client, "", 0, TIMEOUT_NS, &(struct rs_ticket){0}),
                     RINGSTAR_OK);
    step(1);
}

static void the_status_shows_what_the_replicas_have_said(void **state)
{
    (void)state;
    greet(2, RS_NEWS_READY | RS_NEWS_LEASE, "");
    greet(5, RS_NEWS_READY | RS_NEWS_LEADS, "");
    ringstar_status status = status_of_client();
    assert_true(status.role == RINGSTAR_ROLE_CLIENT && status.leader == 5 && status.term == 3);
    assert_true(status.members == 3 && status.machine_version == 5);
    assert_string_equal(status.problem, "");

    ringstar_member two = {0};
    ringstar_member five = {0};
    ringstar_member seven = {0};
    assert_true(rs_client_member(seen.client, 0, &two) && rs_client_member(seen.client, 1, &five) &&
                rs_client_member(seen.client, 2, &seven));
    assert_true(two.id == 2 && two.voter && two.connected && two.holds_lease && !two.leader);
    assert_true(five.id == 5 && five.leader && !five.holds_lease);
    assert_true(seven.id == 7 && !seven.voter && !seven.connected);
    assert_string_equal(two.release, "9.9");
    assert_string_equal(seven.address, "seven:1");
    assert_false(rs_client_member(seen.client, 3, &seven));
}

static void the_status_and_a_timeout_name_what_is_in_the_way(void **state)
{
    (void)state;
    assert_string_equal(status_of_client().problem, "no replica can be reached");
    greet(2, 0, "its disk is full");
    start_read();
    step(TIMEOUT_NS);
    assert_int_equal(seen.code, RINGSTAR_UNAVAILABLE);
    assert_string_equal(seen.message, "no replica is ready; replica 2 says: its disk is full");
    assert_string_equal(status_of_client().problem, seen.message);

    greet(5, RS_NEWS_READY, "");
    start_read();
    step(TIMEOUT_NS);
    assert_string_equal(seen.message, "replica 5 does not answer, and no other is ready");
}

static void a_read_of_a_machine_without_queries_is_invalid(void **state)
{
    (void)state;
    greet(2, RS_NEWS_READY, "");
    start_read();
    const struct rs_client_query *query = (const void *)seen.last_sent;
    const struct rs_client_answer answer = {
        {.type = RS_CLIENT_ANSWER, .flags = RS_VERDICT_NO_QUERIES, .stream = query->header.stream},
        .number = query->number};
    for (int copy = 0; copy < 2; copy++) {
        assert_null(rs_client_receive(seen.client, seen.last_peer, &answer, sizeof answer));
    }
    assert_true(seen.ended == 1 && seen.code == RINGSTAR_INVALID);
    assert_false(rs_client_has_requests(seen.client));
}

static void a_stopped_client_ends_its_requests_and_takes_no_more(void **state)
{
    (void)state;
    const struct rs_ticket ticket = {0};
    assert_int_equal(rs_client_propose(seen.client, "", 0, TIMEOUT_NS, &ticket), RINGSTAR_OK);
    assert_true(rs_client_has_requests(seen.client));
    rs_client_stop(seen.client, RINGSTAR_CLOSED, "closing");
    assert_true(seen.ended == 1 && seen.code == RINGSTAR_CLOSED);
    assert_int_equal(rs_client_propose(seen.client, "", 0, TIMEOUT_NS, &ticket), RINGSTAR_CLOSED);
}

static void expect(const char *problem, const char *words)
{
    assert_non_null(problem != NULL ? strstr(problem, words) : NULL);
}

static void a_malformed_request_is_named(void **state)
{
    (void)state;
    struct rs_client_query query = {.header.type = RS_CLIENT_QUERY, .size = 101};
    expect(rs_client_request_check(&query, 0, 100), "unknown type");
    expect(rs_client_request_check(&query, sizeof query.header, 100), "wrong size");
    expect(rs_client_request_check(&query, sizeof query, 100), "too large");
    expect(rs_client_request_check(&query, sizeof query, 200), "wrong size");
    query.header.type = RS_CLIENT_ANSWER;
    expect(rs_client_request_check(&query, sizeof query, 200), "unknown type");
}

static void a_malformed_answer_news_or_view_is_named(void **state)
{
    (void)state;
    struct rs_client_answer answer = {.header = {.type = RS_CLIENT_ANSWER, .flags = RS_VERDICTS}};
    expect(rs_client_receive(seen.client, 2, &answer, sizeof answer), "unknown verdict");
    answer.header.type = RS_CLIENT_COMMAND;
    expect(rs_client_receive(seen.client, 2, &answer, sizeof answer), "unknown type");

    const struct rs_client_news news = {.header.type = RS_CLIENT_NEWS, .leader = RS_IDS};
    expect(rs_client_receive(seen.client, 2, &news, sizeof news - 8), "wrong size");
    expect(rs_client_receive(seen.client, 2, &news, sizeof news), "bad leader");

    struct {
        struct rs_router_view view;
        uint16_t groups[4];
    } message = {{.header = {.type = RS_ROUTER_VIEW, .stream = 1}}, {RS_EVERY_GROUP + 1}};
    expect(rs_client_receive(seen.client, 2, &message, sizeof message.view), "wrong size");
    expect(rs_client_receive(seen.client, 2, &message, sizeof message), "bad period");
    message.view.renew_ns = RINGSTAR_MS;
    expect(rs_client_receive(seen.client, 2, &message, sizeof message), "out of range");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_status_shows_what_the_replicas_have_said),
        TEST(the_status_and_a_timeout_name_what_is_in_the_way),
        TEST(a_read_of_a_machine_without_queries_is_invalid),
        TEST(a_stopped_client_ends_its_requests_and_takes_no_more),
        TEST(a_malformed_request_is_named),
        TEST(a_malformed_answer_news_or_view_is_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
