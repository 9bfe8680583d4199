/* The ways to commit sooner: on delivery, and with callers that do the polling thread's work. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <stdlib.h>

static void expect_refused(ringstar_config config, const char *reason)
{
    config.commit = RINGSTAR_COMMIT_DELIVERY;
    assert_fails(ringstar_config_check(&config), RINGSTAR_INVALID, reason);
    config.commit = RINGSTAR_COMMIT_AUTO;
    assert_ok(ringstar_config_check(&config));
}

static void settings_that_cannot_be_honoured_are_refused_with_the_reason(void **state)
{
    const ringstar_config plain = plan_single(state, IN_MEMORY)->config;
    ringstar_config config = plain;
    config.data_dir = "somewhere";
    expect_refused(config, "a ring is not a disk");
    config = plain;
    config.protocol = RINGSTAR_PROTOCOL_MENCIUS;
    expect_refused(config, "mencius");
    config = plain;
    config.reads = RINGSTAR_READS_QUORUM_LEASE;
    expect_refused(config, "leases");
    config = plain;
    config.transport = RINGSTAR_TRANSPORT_TCP;
    config.peers = "1=127.0.0.1:1";
    expect_refused(config, "tcp");
    config = plain;
    config.caller_polls = config.callers_assist = true;
    assert_fails(ringstar_config_check(&config), RINGSTAR_INVALID, "own polling thread");
    assert_fails(ringstar_config_set(&config, "commit", "soon"), RINGSTAR_INVALID, "delivery");
}

static uint64_t commits_by_delivery(struct cluster *cluster)
{
    struct member *leader = cluster_start(cluster);
    for (int i = 0; i < 200; i++) {
        member_commit(leader, 8);
    }
    ringstar_status status = member_status(leader);
    assert_true(status.commits_by_ack + status.commits_by_delivery >= 200);
    return status.commits_by_delivery;
}

static void delivery_is_the_default_on_shm_alone(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    assert_int_equal(commits_by_delivery(cluster) != 0,
                     cluster->at[1].config.transport == RINGSTAR_TRANSPORT_SHM);
}

static void followers_that_are_set_to_ack_make_no_promise(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    cluster->at[1].config.commit = RINGSTAR_COMMIT_DELIVERY;
    cluster->at[2].config.commit = cluster->at[3].config.commit = RINGSTAR_COMMIT_ACK;
    assert_int_equal(commits_by_delivery(cluster), 0);
}

static struct cluster *plan_assisted(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        member->config.commit = RINGSTAR_COMMIT_DELIVERY;
        member->config.callers_assist = true;
    }
    return cluster;
}

static _Thread_local bool applied_here;
static void (*tally_apply)(void *state, ringstar_call *call);

static void note_thread(void *state, ringstar_call *call)
{
    applied_here = true;
    tally_apply(state, call);
}

static void callbacks_run_on_a_caller_only_if_it_assists(void **state)
{
    struct cluster *cluster = plan_assisted(state);
    cluster->at[3].config.callers_assist = false;
    for (EACH_MEMBER(cluster, member)) {
        tally_apply = member->machine.apply;
        member->machine.apply = note_thread;
    }
    cluster_start(cluster);
    applied_here = false;
    for (int i = 0; i < 200; i++) {
        member_commit(&cluster->at[3], 8);
    }
    assert_false(applied_here);
    WAIT_UNTIL(member_commit(&cluster->at[1], 8) != 0 && applied_here);
    cluster_converge(cluster, &cluster->at[1]);
}

enum { CALLERS = 6, CALLS = 300 };

static void *call_until_refused(void *member_arg)
{
    struct member *member = member_arg;
    struct tally_reply reply;
    uintptr_t done = 0;
    for (size_t size = sizeof reply; done < CALLS; done++) {
        if (ringstar_propose_wait(member->node, "", 0, PATIENCE_NS, &reply, &size) != RINGSTAR_OK ||
            ringstar_read_wait(member->node, "", 0, PATIENCE_NS, &reply, &size) != RINGSTAR_OK) {
            break;
        }
    }
    return done == CALLS ? member : NULL;
}

/* The tally has no lock, so under ThreadSanitizer this also shows that callbacks take turns. */
static void callers_take_turns_with_each_other_and_with_the_polling_thread(void **state)
{
    struct cluster *cluster = plan_assisted(state);
    struct member *leader = cluster_start(cluster);
    uint64_t before = member_commit(leader, 8);
    pthread_t threads[CALLERS];
    for (int i = 0; i < CALLERS; i++) {
        assert_int_equal(
            pthread_create(&threads[i], NULL, call_until_refused, &cluster->at[1 + i % 3]), 0);
    }
    member_pour(leader, CALLS, 8);
    for (int i = 0; i < CALLERS; i++) {
        void *finished;
        pthread_join(threads[i], &finished);
        assert_non_null(finished);
    }
    assert_int_equal(member_commit(leader, 8), before + (CALLERS + 1) * CALLS + 1);
    cluster_converge(cluster, leader);
}

static void a_caller_that_is_assisting_is_let_go_when_the_node_stops(void **state)
{
    struct member *member = &plan_assisted(state)->at[1];
    assert_ok(member_open(member));
    pthread_t thread;
    void *finished;
    assert_fails(ringstar_propose_wait(member->node, "", 0, 50 * RINGSTAR_MS, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "not founded");
    assert_int_equal(pthread_create(&thread, NULL, call_until_refused, member), 0);
    assert_true(member_says(member, "not founded"));
    ringstar_stop(member->node);
    pthread_join(thread, &finished);
    assert_null(finished);
}

int test_sooner(void)
{
    const struct CMUnitTest sooner[] = {
        CLUSTER_TEST(settings_that_cannot_be_honoured_are_refused_with_the_reason),
        CLUSTER_TEST(delivery_is_the_default_on_shm_alone),
        CLUSTER_TEST(followers_that_are_set_to_ack_make_no_promise),
        CLUSTER_TEST(callbacks_run_on_a_caller_only_if_it_assists),
        CLUSTER_TEST(callers_take_turns_with_each_other_and_with_the_polling_thread),
        CLUSTER_TEST(a_caller_that_is_assisting_is_let_go_when_the_node_stops),
    };
    return cmocka_run_group_tests(sooner, NULL, NULL);
}
