/* Nodes whose files have rotted, or were put back from old copies. Each test runs under Raft* and
 * Mencius. */
#include "store/segment.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_SEGMENT "log-0000000000000001"
#define MARKED_SIZE 64

static ringstar_protocol protocol;

static struct cluster *plan(void **state, uint32_t count)
{
    struct cluster *cluster = cluster_plan(state, count, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = protocol;
        member->config.failure_timeout_ns = 300 * RINGSTAR_MS;
    }
    return cluster;
}

static const uint8_t *marked(size_t mark)
{
    return filler() + 8192 * (mark + 1);
}

static size_t find_marked(const struct member *member, size_t mark)
{
    struct content log = content_of(member->data_dir, FIRST_SEGMENT);
    const uint8_t *found = memmem(log.data, log.size, marked(mark), MARKED_SIZE);
    size_t offset = found ? (size_t)(found - log.data) : 0;
    free(log.data);
    return offset;
}

/* Commits a command that can be found again in a log, in a record of its own on each running
 * replica. */
static void commit_marked(struct cluster *cluster, struct member *member, size_t mark)
{
    assert_ok(
        ringstar_propose_wait(member->node, marked(mark), MARKED_SIZE, PATIENCE_NS, NULL, NULL));
    cluster_converge(cluster, member);
    for (EACH_MEMBER(cluster, each)) {
        WAIT_UNTIL(!each->node || find_marked(each, mark) != 0);
    }
}

static void damage_marked(const struct member *member, size_t mark)
{
    assert_true(find_marked(member, mark) != 0);
    flip_bits(member->data_dir, FIRST_SEGMENT, find_marked(member, mark), 1);
}

static struct tally_reply state_of(const struct member *member)
{
    return (struct tally_reply){member->tally.count, member->tally.digest};
}

/* All are opened, and go on from `before`. */
static void expect_whole(struct cluster *cluster, struct tally_reply before)
{
    for (EACH_MEMBER(cluster, member)) {
        assert_ok(member->node ? RINGSTAR_OK : member_open(member));
    }
    assert_int_equal(member_commit(&cluster->at[1], 8), before.count + 1);
    assert_int_equal(cluster->at[1].tally.digest, before.digest * 31 + ringstar_key(filler(), 8));
    cluster_converge(cluster, &cluster->at[1]);
}

static void expect_repaired(struct member *member)
{
    WAIT_UNTIL(member_status(member).repairs == 1);
    member_close(member);
    assert_ok(member_open(member));
    assert_false(member_logged(member, "damage"));
}

static void a_replica_that_has_lost_its_last_record_helps_no_other_to_forget_it(void **state)
{
    struct cluster *cluster = plan(state, 3);
    cluster_start(cluster);
    member_close(&cluster->at[3]);
    commit_marked(cluster, &cluster->at[1], 0);
    struct tally_reply before = state_of(&cluster->at[1]);
    cluster_close(cluster);
    damage_marked(&cluster->at[2], 0);

    assert_ok(member_open(&cluster->at[2]));
    assert_ok(member_open(&cluster->at[3]));
    assert_fails(ringstar_propose_wait(cluster->at[3].node, "", 0, RINGSTAR_SECOND, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "there is no leader");
    assert_true(member_says(&cluster->at[2], "waits for a peer that has what it lost"));
    expect_whole(cluster, before);
    expect_repaired(&cluster->at[2]);
}

static void damage_logs(void **state, uint32_t damaged)
{
    struct cluster *cluster = plan(state, 3);
    cluster_start(cluster);
    if (damaged < 3) {
        member_close(&cluster->at[3]);
    }
    for (size_t mark = 0; mark < 8; mark++) {
        commit_marked(cluster, &cluster->at[1 + mark % 2], mark);
    }
    struct tally_reply before = state_of(&cluster->at[1]);
    cluster_close(cluster);
    for (size_t id = 1; id <= damaged; id++) {
        damage_marked(&cluster->at[id], 2 * id);
    }
    expect_whole(cluster, before);
    for (uint32_t id = 1; id <= damaged; id++) {
        expect_repaired(&cluster->at[id]);
    }
}

static void two_damaged_logs_mend_each_other_while_the_third_is_behind(void **state)
{
    damage_logs(state, 2);
}

static void three_damaged_logs_mend_each_other(void **state)
{
    damage_logs(state, 3);
}

static void take_checkpoint(struct member *member)
{
    member_close(member);
    member->config.checkpoint_bytes = 1;
    assert_ok(member_open(member));
    WAIT_UNTIL(member_status(member).checkpoints > 0);
    member_close(member);
    member->config.checkpoint_bytes = 0;
}

static void a_damaged_snapshot_is_replaced_by_a_peers(void **state)
{
    struct cluster *cluster = plan(state, 3);
    struct member *leader = cluster_start(cluster);
    cluster_converge(cluster, leader);
    struct tally_reply before = state_of(leader);
    for (EACH_MEMBER(cluster, member)) {
        member->tally.ballast = 300000;
        take_checkpoint(member);
    }
    flip_bits(cluster->at[1].data_dir, "snapshot", 200000, 1);
    expect_whole(cluster, before);
    assert_true(member_logged(&cluster->at[1], "installed a snapshot"));
    expect_repaired(&cluster->at[1]);
}

static void rot_under_a_running_replica_is_found_and_repaired(void **state)
{
    struct cluster *cluster = plan(state, 1);
    struct member *member = &cluster->at[1];
    member->config.scrub_pause_ns = RINGSTAR_MS;
    assert_ok(member_open(member));
    commit_marked(cluster, member, 0);
    damage_marked(member, 0);
    WAIT_UNTIL(member_status(member).repairs == 1);
    assert_true(member_logged(member, FIRST_SEGMENT " is damaged"));
    static const char *const names[] = {"snapshot", "identity", "vote"};
    for (uint64_t i = 0; i < 3; i++) {
        flip_bits(member->data_dir, names[i], 70, 1);
        WAIT_UNTIL(member_status(member).repairs == 2 + i);
    }
    struct tally_reply before = state_of(member);
    assert_true(member_status(member).disk_bytes > 0 && member_status(member).disk_free_bytes > 0);
    member_close(member);
    expect_whole(cluster, before);
    assert_false(member_logged(member, "damage"));
}

static void a_lone_replica_refuses_damage_until_told_to_salvage(void **state)
{
    struct cluster *cluster = plan(state, 1);
    struct member *member = &cluster->at[1];
    assert_ok(member_open(member));
    commit_marked(cluster, member, 0);
    struct tally_reply before = state_of(member);
    commit_marked(cluster, member, 1);
    commit_marked(cluster, member, 2);
    member_close(member);
    damage_marked(member, 1);
    uint64_t digest = summarize(member->data_dir).digest;
    assert_fails(member_open(member), RINGSTAR_STORAGE,
                 "copy the directory, and start once with salvage");
    assert_null(strstr(ringstar_error(), "away"));
    assert_int_equal(summarize(member->data_dir).digest, digest);

    member->config.salvage = true;
    expect_whole(cluster, before);
    member->config.salvage = false;
    expect_repaired(member);

    member_close(member);
    flip_bits(member->data_dir, "snapshot", 70, 1);
    member->config.salvage = true;
    assert_fails(member_open(member), RINGSTAR_STORAGE, "put the directory back from a backup");
}

static void when_no_good_copy_is_left_recovery_can_be_forced(void **state)
{
    struct cluster *cluster = plan(state, 2);
    struct member *first = &cluster->at[1];
    cluster_start(cluster);
    commit_marked(cluster, first, 0);
    struct tally_reply before = state_of(first);
    commit_marked(cluster, first, 1);
    cluster_close(cluster);
    for (EACH_MEMBER(cluster, member)) {
        damage_marked(member, 1);
        assert_ok(member_open(member));
    }
    assert_fails(ringstar_propose_wait(first->node, "", 0, RINGSTAR_SECOND, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "no good copy");
    member_close(&cluster->at[2]);
    scratch_remove(cluster->at[2].data_dir);
    assert_ok(ringstar_force_recovery(first->node, PATIENCE_NS, NULL, NULL));
    expect_whole(cluster, before);
}

static void copy_or_put_back(struct cluster *cluster, struct member *member, bool back)
{
    char copy[PATH_SIZE];
    char name[] = {(char)('a' + member->config.id), '\0'};
    path_join(copy, cluster->dir, name);
    member_close(member);
    scratch_remove(back ? member->data_dir : copy);
    copy_files(back ? copy : member->data_dir, back ? member->data_dir : copy);
}

static void a_replica_with_another_history_than_the_majority_stops(void **state)
{
    struct cluster *cluster = plan(state, 3);
    struct member *third = &cluster->at[3];
    cluster_start(cluster);
    cluster_close(cluster);
    for (uint32_t id = 1; id <= 2; id++) {
        copy_or_put_back(cluster, &cluster->at[id], false);
    }
    cluster_start(cluster);
    commit_marked(cluster, third, 0);
    cluster_close(cluster);
    for (uint32_t id = 1; id <= 2; id++) {
        copy_or_put_back(cluster, &cluster->at[id], true);
        assert_ok(member_open(&cluster->at[id]));
    }
    member_commit(&cluster->at[1], 16);
    assert_ok(member_open(third));
    WAIT_UNTIL(member_status(third).role == RINGSTAR_ROLE_FAILED);
    assert_true(member_says(third, "its history differs from the majority's"));
    member_commit(&cluster->at[2], 16);
}

int test_damage(void)
{
    const struct CMUnitTest damage[] = {
        CLUSTER_TEST(a_replica_that_has_lost_its_last_record_helps_no_other_to_forget_it),
        CLUSTER_TEST(two_damaged_logs_mend_each_other_while_the_third_is_behind),
        CLUSTER_TEST(three_damaged_logs_mend_each_other),
        CLUSTER_TEST(a_damaged_snapshot_is_replaced_by_a_peers),
        CLUSTER_TEST(rot_under_a_running_replica_is_found_and_repaired),
        CLUSTER_TEST(a_lone_replica_refuses_damage_until_told_to_salvage),
        CLUSTER_TEST(when_no_good_copy_is_left_recovery_can_be_forced),
        CLUSTER_TEST(a_replica_with_another_history_than_the_majority_stops),
    };
    protocol = RINGSTAR_PROTOCOL_RAFT_STAR;
    int failed = cmocka_run_group_tests_name("damage under raft-star", damage, NULL, NULL);
    protocol = RINGSTAR_PROTOCOL_MENCIUS;
    return failed + cmocka_run_group_tests_name("damage under mencius", damage, NULL, NULL);
}
