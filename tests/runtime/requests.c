/* Proposals, reads and status, from other threads and from callbacks. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <sched.h>
#include <string.h>

static struct tally_reply read_tally(struct member *member)
{
    struct tally_reply reply;
    size_t size = sizeof reply;
    assert_ok(ringstar_read_wait(member->node, NULL, 0, PATIENCE_NS, &reply, &size));
    return reply;
}

/* Of two founders only one runs, so its requests wait. */
static struct member *open_without_majority(void **state, uint64_t queue_requests)
{
    struct member *member = &cluster_plan(state, 2, IN_MEMORY)->at[1];
    member->config.queue_requests = queue_requests;
    assert_ok(member_open(member));
    return member;
}

static void commands_of_every_size_apply_everywhere_and_are_read_back(void **state)
{
    static const size_t sizes[] = {0, 1, 63, 4097, RINGSTAR_MAX_COMMAND, RINGSTAR_MAX_COMMAND - 9};
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    struct member *leader = cluster_start(cluster);
    struct member *follower = cluster_follower(cluster);
    struct tally_reply expected = read_tally(leader);
    for (size_t i = 0; i < 3 * sizeof sizes / sizeof *sizes; i++) {
        size_t size = sizes[i % (sizeof sizes / sizeof *sizes)];
        expected.digest = expected.digest * 31 + ringstar_key(filler(), size);
        assert_int_equal(member_commit(follower, size), ++expected.count);
        assert_int_equal(read_tally(&cluster->at[i % 3 + 1]).digest, expected.digest);
    }
    cluster_converge(cluster, follower);
}

static void bad_requests_are_refused_with_the_cause(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    member->machine.query = NULL;
    assert_ok(member_open(member));
    ringstar_node *node = member->node;
    assert_fails(ringstar_propose(node, filler(), RINGSTAR_MAX_COMMAND + 1, 1, NULL, NULL),
                 RINGSTAR_TOO_LARGE, "1048577 bytes is over the limit of 1048576; split it");
    assert_fails(ringstar_propose(node, NULL, 1, 1, NULL, NULL), RINGSTAR_INVALID, "NULL");
    assert_fails(ringstar_propose(NULL, "", 0, 1, NULL, NULL), RINGSTAR_INVALID, "NULL");
    assert_fails(ringstar_read_wait(node, "", 0, 1, NULL, NULL), RINGSTAR_INVALID, "no query");
    assert_fails(ringstar_add(node, 2, "nowhere", 1, NULL, NULL), RINGSTAR_INVALID, "HOST:PORT");
    assert_fails(ringstar_add(node, 2, NULL, 1, NULL, NULL), RINGSTAR_INVALID, "HOST:PORT");
    assert_fails(ringstar_remove(node, 0, 1, NULL, NULL), RINGSTAR_INVALID, "1 to 63");
    assert_fails(ringstar_transfer(node, 64, 1, NULL, NULL), RINGSTAR_INVALID, "1 to 63");
    assert_int_equal(ringstar_fd(node), -1);
    assert_int_equal(member_status(member).requests_refused, 1);
    assert_int_equal(member_commit(member, 0), 1);
}

static void reply_to_the_limit(void *state, ringstar_call *call)
{
    struct tally *tally = state;
    for (size_t size = 0; size < RINGSTAR_MAX_REPLY; size += RINGSTAR_MAX_COMMAND) {
        ringstar_reply(call, filler(), RINGSTAR_MAX_COMMAND);
    }
    tally->count += ringstar_reply(call, "x", 1) == RINGSTAR_TOO_LARGE;
}

static void a_reply_is_bounded_on_every_replica_and_cut_to_the_room_given(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        member->machine.apply = reply_to_the_limit;
        assert_ok(member_open(member));
    }
    uint8_t reply[20];
    size_t size = sizeof reply;
    assert_ok(ringstar_propose_wait(cluster->at[1].node, "", 0, PATIENCE_NS, reply, &size));
    assert_int_equal(size, RINGSTAR_MAX_REPLY);
    assert_memory_equal(reply, filler(), sizeof reply);
    WAIT_UNTIL(cluster->at[1].tally.count == 1 && cluster->at[2].tally.count == 1);
}

#define THREADS 4
#define EACH_PROPOSES 3000

struct proposer {
    ringstar_node *node;
    uint64_t number;
    struct outcomes *outcomes;
};

/* The digest holds each thread's next number, 16 bits apiece; the count, those that
 * were in turn. */
static void count_if_in_turn(void *state, ringstar_call *call)
{
    struct tally *tally = state;
    const uint64_t *command = call->data;
    tally->count += (uint16_t)(tally->digest >> 16 * command[0]) == command[1];
    tally->digest += UINT64_C(1) << 16 * command[0];
}

static void *propose_in_order(void *arg)
{
    struct proposer *proposer = arg;
    for (uint64_t i = 0; i < EACH_PROPOSES; i++) {
        uint64_t command[100] = {proposer->number, i};
        while (ringstar_propose(proposer->node, command, 16 + i % 777, PATIENCE_NS, count_outcome,
                                proposer->outcomes) == RINGSTAR_BUSY) {
            sched_yield();
        }
    }
    return NULL;
}

static void accepted_proposals_apply_in_each_threads_order_through_a_small_queue(void **state)
{
    static struct outcomes outcomes;
    struct member *member = plan_single(state, IN_MEMORY);
    member->config.queue_requests = 200;
    member->machine.apply = count_if_in_turn;
    assert_ok(member_open(member));
    pthread_t threads[THREADS];
    struct proposer proposers[THREADS];
    for (size_t i = 0; i < THREADS; i++) {
        proposers[i] = (struct proposer){member->node, i, &outcomes};
        assert_int_equal(pthread_create(&threads[i], NULL, propose_in_order, &proposers[i]), 0);
    }
    for (size_t i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }
    WAIT_UNTIL(outcomes.total == THREADS * EACH_PROPOSES);
    assert_int_equal(outcomes.by_code[RINGSTAR_OK], THREADS * EACH_PROPOSES);
    assert_int_equal(member->tally.count, THREADS * EACH_PROPOSES);
}

static void a_full_queue_says_so_and_closing_ends_what_waits(void **state)
{
    static struct outcomes outcomes;
    struct member *member = open_without_majority(state, 8);
    uint64_t accepted = 0;
    ringstar_code code;
    while ((code = ringstar_propose(member->node, "x", 1, PATIENCE_NS, count_outcome, &outcomes)) ==
           RINGSTAR_OK) {
        assert_in_range(++accepted, 1, 16);
    }
    assert_fails(code, RINGSTAR_BUSY, "full; retry when some have ended, or raise queue_requests");
    assert_in_range(accepted, 8, 16);
    assert_int_equal(outcomes.total, 0);
    member_close(member);
    assert_int_equal(outcomes.total, accepted);
    assert_int_equal(outcomes.by_code[RINGSTAR_CLOSED], accepted);
}

static void a_request_times_out_even_behind_others_that_fill_the_queue(void **state)
{
    struct member *member = open_without_majority(state, 2);
    assert_fails(ringstar_propose_wait(member->node, "", 0, RINGSTAR_MS, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "found");
    for (int i = 0; i < 3; i++) {
        WAIT_UNTIL(ringstar_propose(member->node, "", 0, UINT64_MAX, NULL, NULL) == RINGSTAR_OK);
    }
    uint64_t start_ns;
    ringstar_code code;
    /* Until there is room to wait in, the call is refused at once. */
    WAIT_UNTIL((start_ns = rs_boot_ns(),
                code = ringstar_propose_wait(member->node, "", 0, 30 * RINGSTAR_MS, NULL, NULL),
                rs_boot_ns() - start_ns >= 30 * RINGSTAR_MS));
    assert_fails(code, RINGSTAR_BUSY, "full");
    assert_fails(ringstar_read_wait(member->node, "", 0, RINGSTAR_MS, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "found");
}

struct chain {
    struct member *member;
    bool proposing;
    atomic_int links;
    atomic_int faults;
};

static void extend_chain(void *arg, const ringstar_result *result)
{
    struct chain *chain = arg;
    ringstar_node *node = chain->member->node;
    ringstar_status status = {.size = sizeof status};
    bool sound = !chain->proposing && result->code == RINGSTAR_OK &&
                 ringstar_get_status(node, &status) == RINGSTAR_OK && status.id == 1 &&
                 ringstar_propose_wait(node, "", 0, 1, NULL, NULL) == RINGSTAR_INVALID;
    ringstar_close(node);
    chain->proposing = true;
    if (chain->links < 99) {
        sound &= ringstar_propose(node, "", 0, PATIENCE_NS, extend_chain, chain) == RINGSTAR_OK;
    }
    chain->proposing = false;
    chain->faults += !sound;
    chain->links++;
}

static void a_callback_may_make_requests_but_not_block_or_close(void **state)
{
    static struct chain chain;
    chain.member = plan_single(state, IN_MEMORY);
    assert_ok(member_open(chain.member));
    assert_ok(ringstar_propose(chain.member->node, "", 0, PATIENCE_NS, extend_chain, &chain));
    WAIT_UNTIL(chain.links == 100);
    assert_int_equal(chain.faults, 0);
    assert_int_equal(chain.member->tally.count, 100);
    assert_true(member_logged(chain.member, "ringstar_close() from a callback is ignored"));
}

static void *wait_for_a_proposal(void *arg)
{
    static ringstar_code code;
    code = ringstar_propose_wait(arg, "", 0, UINT64_MAX, NULL, NULL);
    return &code;
}

static void stopping_wakes_a_thread_that_waits(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    struct member *leader = cluster_start(cluster);
    struct member *follower = cluster_follower(cluster);
    uint64_t last_index = member_status(leader).last_index;
    member_close(follower);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, wait_for_a_proposal, leader->node), 0);
    WAIT_UNTIL(member_status(leader).last_index > last_index);
    ringstar_stop(leader->node);
    void *code;
    pthread_join(thread, &code);
    assert_int_equal(*(ringstar_code *)code, RINGSTAR_UNKNOWN);
    assert_fails(ringstar_propose_wait(leader->node, "", 0, UINT64_MAX, NULL, NULL),
                 RINGSTAR_CLOSED, "closing");
}

static void *poll_then_wait(void *node)
{
    ringstar_poll(node);
    return wait_for_a_proposal(node);
}

static void stopping_wakes_the_polling_thread_in_a_blocking_call(void **state)
{
    struct member *member = &cluster_plan(state, 2, IN_MEMORY)->at[1];
    member->config.caller_polls = true;
    assert_ok(member_open(member));
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, poll_then_wait, member->node), 0);
    struct outcomes outcomes = {0};
    assert_ok(ringstar_propose(member->node, "", 0, 20 * RINGSTAR_MS, count_outcome, &outcomes));
    WAIT_UNTIL(outcomes.total == 1);
    ringstar_stop(member->node);
    void *code;
    pthread_join(thread, &code);
    assert_int_equal(*(ringstar_code *)code, RINGSTAR_CLOSED);
}

static void status_and_members_follow_the_cluster(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    cluster_start(cluster);
    struct member *heir = cluster_follower(cluster);
    assert_ok(ringstar_transfer(heir->node, heir->config.id, PATIENCE_NS, NULL, NULL));
    uint64_t count = member_commit(heir, 64);
    WAIT_UNTIL(member_status(heir).commands_applied == count);
    WAIT_UNTIL(member_status(heir).connections >= 2);
    ringstar_status status = member_status(heir);
    assert_int_equal(status.role, RINGSTAR_ROLE_LEADER);
    assert_true(status.members == 3 && status.bytes_sent > 64);
    assert_true(heir->tally.events[RINGSTAR_EVENT_LEADER] >= 2);

    ringstar_member member = {.size = sizeof member};
    for (uint32_t nth = 0; nth < 3; nth++) {
        assert_ok(ringstar_get_member(heir->node, nth, &member));
        assert_true(member.id == nth + 1 && member.voter);
        assert_int_equal(member.leader, member.id == heir->config.id);
        assert_non_null(strstr(cluster->peers, member.address));
    }
    assert_fails(ringstar_get_member(heir->node, 3, &member), RINGSTAR_INVALID, "there are 3");
}

static void status_is_there_while_a_callback_is_stuck(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    assert_ok(member_open(member));
    member_commit(member, 0);
    WAIT_UNTIL(member_status(member).commands_applied == 1);
    member->tally.hold = HOLD_APPLY;
    assert_ok(ringstar_propose(member->node, "", 0, PATIENCE_NS, NULL, NULL));
    WAIT_UNTIL(member->tally.held);
    assert_int_equal(member_status(member).commands_applied, 1);
    member->tally.hold = HOLD_NOTHING;
    WAIT_UNTIL(member_status(member).commands_applied == 2);
}

int test_requests(void)
{
    const struct CMUnitTest requests[] = {
        CLUSTER_TEST(commands_of_every_size_apply_everywhere_and_are_read_back),
        CLUSTER_TEST(bad_requests_are_refused_with_the_cause),
        CLUSTER_TEST(a_reply_is_bounded_on_every_replica_and_cut_to_the_room_given),
        CLUSTER_TEST(accepted_proposals_apply_in_each_threads_order_through_a_small_queue),
        CLUSTER_TEST(a_full_queue_says_so_and_closing_ends_what_waits),
        CLUSTER_TEST(a_request_times_out_even_behind_others_that_fill_the_queue),
        CLUSTER_TEST(a_callback_may_make_requests_but_not_block_or_close),
        CLUSTER_TEST(stopping_wakes_a_thread_that_waits),
        CLUSTER_TEST(stopping_wakes_the_polling_thread_in_a_blocking_call),
        CLUSTER_TEST(status_and_members_follow_the_cluster),
        CLUSTER_TEST(status_is_there_while_a_callback_is_stuck),
    };
    return cmocka_run_group_tests(requests, NULL, NULL);
}
