/* An embedder's formats, which a cluster takes up once all read them; and who may found a cluster.
 */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <string.h>

static void reopen_with(struct member *member, uint64_t machine_version)
{
    member_close(member);
    member->config.machine_version = machine_version;
    assert_ok(member_open(member));
    member_commit(member, 8);
}

static void a_format_is_taken_up_when_the_last_member_reads_it(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.machine_version = 1;
        member->config.failure_timeout_ns = 300 * RINGSTAR_MS;
    }
    cluster_start(cluster);
    reopen_with(&cluster->at[1], 2);
    reopen_with(&cluster->at[2], 3);
    reopen_with(&cluster->at[1], 1);
    reopen_with(&cluster->at[1], 2);
    for (EACH_MEMBER(cluster, member)) {
        assert_int_equal(member_status(member).machine_version, 1);
        assert_int_equal(member_status(member).wire_version, 2);
    }
    int events = cluster->at[1].tally.events[RINGSTAR_EVENT_VERSION];
    reopen_with(&cluster->at[3], 2);
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL(member_status(member).machine_version == 2);
    }
    WAIT_UNTIL(cluster->at[1].tally.events[RINGSTAR_EVENT_VERSION] == events + 1);
    ringstar_member seen = {.size = sizeof seen};
    assert_ok(ringstar_get_member(cluster->at[1].node, 2, &seen));
    assert_string_equal(seen.release, RINGSTAR_VERSION);

    struct member *last = &cluster->at[3];
    member_commit(last, 8);
    member_close(last);
    last->config.machine_version = 1;
    assert_fails(member_open(last), RINGSTAR_STORAGE, "run the release that wrote it");
    scratch_remove(last->data_dir);
    assert_ok(member_open(last));
    WAIT_UNTIL(member_logged(last, "has taken up machine version 2, but this program reads 1"));
    WAIT_UNTIL(member_logged(&cluster->at[1], "but the cluster has taken up 2 and 2; upgrade it"));
}

static void a_replica_that_may_only_join_founds_nothing(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.join_only = true;
    assert_ok(member_open(member));
    assert_fails(ringstar_propose_wait(member->node, "", 0, 300 * RINGSTAR_MS, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "check its data directory");
    member->config.join_only = false;
    reopen_with(member, 0);
    member->config.join_only = true;
    reopen_with(member, 0);
    assert_int_equal(member->tally.count, 2);
}

static void a_lone_founder_that_has_lost_its_state_rejoins_the_cluster_that_it_grew(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    struct member *founder = &cluster->at[1];
    char list[sizeof cluster->peers];
    memcpy(list, cluster->peers, sizeof list);
    char *rest = list;
    founder->config.peers = strsep(&rest, ",");
    assert_ok(member_open(founder));
    member_commit(founder, 8);
    for (uint32_t id = 2; id <= 3; id++) {
        assert_ok(member_open(&cluster->at[id]));
        assert_ok(ringstar_add(founder->node, id, strsep(&rest, ",") + 2, PATIENCE_NS, NULL, NULL));
        assert_ok(ringstar_promote(founder->node, id, PATIENCE_NS, NULL, NULL));
    }
    member_commit(&cluster->at[2], 8);
    member_commit(&cluster->at[3], 8);
    member_close(founder);
    founder->config.founding_wait_ns = PATIENCE_NS;
    assert_ok(member_open(founder));
    assert_int_equal(member_commit(founder, 8), 4);
    assert_false(member_logged(founder, "founded a new cluster"));
}

int test_versions(void)
{
    const struct CMUnitTest versions[] = {
        CLUSTER_TEST(a_format_is_taken_up_when_the_last_member_reads_it),
        CLUSTER_TEST(a_replica_that_may_only_join_founds_nothing),
        CLUSTER_TEST(a_lone_founder_that_has_lost_its_state_rejoins_the_cluster_that_it_grew),
    };
    return cmocka_run_group_tests(versions, NULL, NULL);
}
