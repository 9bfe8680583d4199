/* State machines that keep their own files, and those that fail. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

/* A tally that is not blanked at a start stands for the files. */
static ringstar_code reopen(struct member *member)
{
    member_close(member);
    member->tally.restores = 0;
    member->log[0] = '\0';
    return ringstar_open(&member->config, &member->machine, &member->node);
}

static struct cluster *plan_persisting(void **state, uint32_t count)
{
    struct cluster *cluster = cluster_plan(state, count, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->machine = tally_persisting_machine(&member->tally);
        member->tally.ballast = 2 << 20;
    }
    return cluster;
}

static ringstar_contents expect_no_copy(struct member *member)
{
    member_close(member);
    ringstar_contents contents = {.size = sizeof contents};
    assert_ok(ringstar_verify(member->data_dir, NULL, NULL, &contents));
    assert_true(contents.persisted && contents.state_bytes < 1 << 20);
    return contents;
}

static void a_restart_replays_only_what_the_machine_lacks(void **state)
{
    struct member *member = cluster_start(plan_persisting(state, 1));
    member_pour(member, 99, 8);
    assert_ok(ringstar_checkpoint(member->node, PATIENCE_NS, NULL, NULL));
    member_pour(member, 50, 8);
    uint64_t kept[] = {member->tally.count, member->tally.digest, member->tally.position};
    member_pour(member, 50, 8);
    uint64_t digest = member->tally.digest;
    expect_no_copy(member);

    member->tally.count = kept[0];
    member->tally.digest = kept[1];
    member->tally.position = kept[2];
    assert_ok(reopen(member));
    assert_ok(ringstar_read_wait(member->node, "", 0, PATIENCE_NS, NULL, NULL));
    assert_true(member->tally.count == 200 && member->tally.digest == digest);
    assert_int_equal(member->tally.restores, 0);
    WAIT_UNTIL(member_status(member).commands_applied == 50);
}

static void lost_files_are_fetched_from_a_peer(void **state)
{
    struct cluster *cluster = plan_persisting(state, 3);
    struct member *leader = cluster_start(cluster);
    struct member *follower = cluster_follower(cluster);
    assert_ok(ringstar_checkpoint(follower->node, PATIENCE_NS, NULL, NULL));
    member_close(follower);
    assert_ok(member_open(follower));
    assert_true(member_logged(follower, "less than it had made durable"));
    member_commit(leader, 8);
    assert_int_equal(member_commit(follower, 8), 5);
    assert_int_equal(follower->tally.restores, 1);
    expect_no_copy(follower);
    assert_ok(reopen(follower));
    assert_int_equal(member_commit(follower, 8), 6);
    assert_int_equal(follower->tally.restores, 0);
    cluster_converge(cluster, follower);
}

static void files_that_do_not_go_with_the_directory_are_refused(void **state)
{
    struct member *member = cluster_start(plan_persisting(state, 1));
    assert_ok(ringstar_checkpoint(member->node, PATIENCE_NS, NULL, NULL));
    member_close(member);
    member->tally.position--;
    assert_fails(reopen(member), RINGSTAR_STORAGE, "put its files back");
    member->tally.position += 1000;
    assert_ok(reopen(member));
    WAIT_UNTIL(member_says(member, "holds commands that the cluster's log lacks"));
    member->machine.persist = NULL;
    assert_fails(reopen(member), RINGSTAR_STORAGE, "has no `persist`");

    member->machine = tally_persisting_machine(&member->tally);
    scratch_remove(member->data_dir);
    assert_fails(reopen(member), RINGSTAR_STORAGE, "has no log");
    member->config.protocol = RINGSTAR_PROTOCOL_MENCIUS;
    assert_fails(reopen(member), RINGSTAR_INVALID, "other than mencius");
    member->config.protocol = RINGSTAR_PROTOCOL_RAFT_STAR;
    member->config.data_dir = NULL;
    assert_fails(reopen(member), RINGSTAR_INVALID, "needs a data_dir");
}

static void a_machine_that_persists_too_little_stops_its_node(void **state)
{
    struct member *member = cluster_start(plan_persisting(state, 1));
    member->tally.position--;
    assert_true(ringstar_checkpoint(member->node, PATIENCE_NS, NULL, NULL) != RINGSTAR_OK);
    WAIT_UNTIL(member_says(member, "store the position of every command"));
    member_close(member);
    member->tally.position++;
    member->tally.persists_to_fail = 1;
    assert_fails(reopen(member), RINGSTAR_STORAGE, "the persist callback failed");
    assert_ok(reopen(member));
    assert_int_equal(member_commit(member, 8), 2);
}

static void a_backup_is_restored_into_the_machines_own_files(void **state)
{
    struct cluster *cluster = plan_persisting(state, 1);
    struct member *member = cluster_start(cluster);
    char path[PATH_SIZE];
    int fd = open(path_join(path, cluster->dir, "backup"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    assert_ok(ringstar_backup(member->node, fd, PATIENCE_NS, NULL, NULL));
    close(fd);
    member_close(member);
    scratch_remove(member->data_dir);
    assert_ok(ringstar_restore(path, member->data_dir, NULL, NULL, NULL));
    assert_ok(member_open(member));
    assert_int_equal(member_commit(member, 8), 2);
    expect_no_copy(member);
    assert_ok(reopen(member));
    assert_int_equal(member_commit(member, 8), 3);
}

/* ---- Failing from `apply` ---- */

static struct member *failing;
static _Atomic uint64_t fail_at;

static void apply_or_fail(void *tally, ringstar_call *command)
{
    if (failing->tally.count + 1 == fail_at) {
        fail_at = 0;
        ringstar_fail(failing->node, "the table is on fire");
    } else {
        tally_machine(tally).apply(tally, command);
    }
}

static void a_machine_that_fails_gets_no_later_command(void **state)
{
    failing = plan_single(state, ON_DISK);
    failing->machine.apply = apply_or_fail;
    assert_ok(member_open(failing));
    member_commit(failing, 8);
    static struct outcomes outcomes;
    fail_at = 4;
    failing->tally.hold = HOLD_APPLY;
    for (int i = 0; i < 10; i++) {
        assert_ok(ringstar_propose(failing->node, "", 0, PATIENCE_NS, count_outcome, &outcomes));
    }
    failing->tally.hold = HOLD_NOTHING;
    WAIT_UNTIL(outcomes.total == 10 && failing->tally.events[RINGSTAR_EVENT_FAILED] == 1);
    assert_int_equal(outcomes.by_code[RINGSTAR_OK], 2);
    assert_true(outcomes.by_code[RINGSTAR_UNKNOWN] >= 1);
    assert_int_equal(failing->tally.count, 3);
    assert_true(member_says(failing, "the table is on fire"));
    member_close(failing);

    fail_at = 1;
    assert_fails(member_open(failing), RINGSTAR_STORAGE, "the table is on fire");
    assert_ok(member_open(failing));
    assert_true(member_commit(failing, 8) >= 5);
}

int test_own_files(void)
{
    const struct CMUnitTest own_files[] = {
        CLUSTER_TEST(a_restart_replays_only_what_the_machine_lacks),
        CLUSTER_TEST(lost_files_are_fetched_from_a_peer),
        CLUSTER_TEST(files_that_do_not_go_with_the_directory_are_refused),
        CLUSTER_TEST(a_machine_that_persists_too_little_stops_its_node),
        CLUSTER_TEST(a_backup_is_restored_into_the_machines_own_files),
        CLUSTER_TEST(a_machine_that_fails_gets_no_later_command),
    };
    return cmocka_run_group_tests(own_files, NULL, NULL);
}
