/* Snapshots that stream from one replica's callback into another's. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#define BALLAST (3 * RINGSTAR_MAX_COMMAND + 12345) /* more than the pipes at both ends hold */

struct scene {
    struct cluster *cluster;
    struct member *leader;
    struct member *laggard; /* closed, and too far behind for any log to help */
    struct member *third;   /* the donor, since it does not lead */
};

static struct scene leave_one_behind(void **state, enum storage storage)
{
    struct scene scene = {.cluster = cluster_plan(state, 3, storage)};
    for (EACH_MEMBER(scene.cluster, member)) {
        member->tally.ballast = BALLAST;
    }
    scene.leader = cluster_start(scene.cluster);
    scene.laggard = cluster_follower(scene.cluster);
    scene.third = &scene.cluster->at[6 - scene.leader->config.id - scene.laggard->config.id];
    member_close(scene.laggard);
    member_pour(scene.leader, 16, RINGSTAR_MAX_COMMAND - 64);
    cluster_converge(scene.cluster, scene.leader);
    return scene;
}

static void expect_one_install(const struct scene *scene)
{
    WAIT_UNTIL(scene->laggard->tally.events[RINGSTAR_EVENT_RESTORE_END] > 0);
    member_commit(scene->laggard, 8);
    cluster_converge(scene->cluster, scene->laggard);
    assert_int_equal(member_status(scene->laggard).snapshots_installed, 1);
    assert_int_equal(scene->laggard->tally.events[RINGSTAR_EVENT_RESTORE_BEGIN], 1);
    assert_int_equal(scene->laggard->tally.events[RINGSTAR_EVENT_RESTORE_END], 1);
}

static void a_blank_replica_catches_up_with_no_election(void **state)
{
    struct scene scene = leave_one_behind(state, IN_MEMORY);
    uint64_t term = member_status(scene.leader).term;
    assert_ok(member_open(scene.laggard));
    expect_one_install(&scene);
    assert_int_equal(scene.laggard->tally.restores, 1);
    assert_int_equal(member_status(scene.leader).term, term);
}

static void a_failed_snapshot_is_tried_again(void **state)
{
    struct scene scene = leave_one_behind(state, ON_DISK);
    scene.third->tally.snapshots_to_fail = 1;
    scene.leader->tally.snapshots_to_fail = 1;
    assert_ok(member_open(scene.laggard));
    WAIT_UNTIL(member_logged(scene.third, "the snapshot callback failed") ||
               member_logged(scene.leader, "the snapshot callback failed"));
    expect_one_install(&scene);
}

static void a_failed_restore_is_tried_again(void **state)
{
    struct scene scene = leave_one_behind(state, ON_DISK);
    scene.laggard->tally.restores_to_fail = 1;
    assert_ok(member_open(scene.laggard));
    expect_one_install(&scene);
    assert_true(member_logged(scene.laggard, "the restore callback failed"));
}

/* The laggard asks the follower, unless it hears from the leader before its link to that is up. */
static struct member *hold_donor(const struct scene *scene, bool detaches)
{
    scene->third->tally.detaches = scene->leader->tally.detaches = detaches;
    scene->third->tally.hold = HOLD_SNAPSHOT;
    scene->leader->tally.hold = HOLD_SNAPSHOT;
    assert_ok(member_open(scene->laggard));
    WAIT_UNTIL(scene->third->tally.held || scene->leader->tally.held);
    struct member *donor = scene->third->tally.held ? scene->third : scene->leader;
    (donor == scene->third ? scene->leader : scene->third)->tally.hold = HOLD_NOTHING;
    return donor;
}

static void writes_go_on_beside_a_detached_snapshot(void **state)
{
    struct scene scene = leave_one_behind(state, IN_MEMORY);
    struct member *donor = hold_donor(&scene, true);
    member_pour(donor, 100, 64);
    donor->tally.hold = HOLD_NOTHING;
    expect_one_install(&scene);
}

static void commands_commit_but_wait_for_a_snapshot_that_is_not_detached(void **state)
{
    struct scene scene = leave_one_behind(state, IN_MEMORY);
    struct member *donor = hold_donor(&scene, false);
    uint64_t count = donor->tally.count;
    member_commit(donor == scene.third ? scene.leader : scene.third, 8);
    WAIT_UNTIL(member_says(donor, "they wait for a snapshot to end"));
    assert_int_equal(donor->tally.count, count);
    donor->tally.hold = HOLD_NOTHING;
    expect_one_install(&scene);
}

static void an_installed_snapshot_survives_a_restart(void **state)
{
    struct scene scene = leave_one_behind(state, ON_DISK);
    assert_ok(member_open(scene.laggard));
    expect_one_install(&scene);
    /* With the third replica gone, a commit shows that the laggard has synced all that it has. */
    member_close(scene.third);
    member_commit(scene.leader, 8);
    member_close(scene.laggard);
    assert_int_equal(summarize(scene.laggard->data_dir).files,
                     5); /* identity, vote, reserve, snapshot, log */

    assert_ok(member_open(scene.laggard));
    assert_int_equal(scene.laggard->tally.restores, 1);
    member_commit(scene.laggard, 8);
    cluster_converge(scene.cluster, scene.laggard);
    assert_int_equal(member_status(scene.laggard).snapshots_installed, 0);
}

static void a_crash_in_the_middle_of_an_install_costs_one_more(void **state)
{
    struct scene scene = leave_one_behind(state, ON_DISK);
    struct member *laggard = scene.laggard;
    laggard->tally.hold = HOLD_RESTORE;
    assert_ok(member_open(laggard));
    WAIT_UNTIL(laggard->tally.held);
    char crashed[PATH_SIZE];
    copy_files(laggard->data_dir, path_join(crashed, scene.cluster->dir, "crashed"));
    assert_int_equal(summarize(crashed).files, 5); /* with half a snapshot */
    laggard->tally.restores_to_fail = 1;
    laggard->tally.hold = HOLD_NOTHING;
    member_close(laggard);

    laggard->config.data_dir = crashed;
    assert_ok(member_open(laggard));
    expect_one_install(&scene);
}

static void closing_breaks_off_the_streams_at_both_ends(void **state)
{
    struct scene scene = leave_one_behind(state, IN_MEMORY);
    for (EACH_MEMBER(scene.cluster, member)) {
        member->tally.ballast = UINT64_C(1) << 50;
    }
    assert_ok(member_open(scene.laggard));
    WAIT_UNTIL(member_status(scene.laggard).bytes_received > BALLAST);
    assert_true(scene.laggard->tally.restores > 0);
    member_close(scene.laggard);
    member_commit(scene.leader, 8);

    assert_ok(member_open(scene.laggard));
    WAIT_UNTIL(scene.laggard->tally.restores > 0);
    member_close(scene.third);
    assert_false(member_logged(scene.third, "callback failed"));
}

int test_snapshots(void)
{
    const struct CMUnitTest snapshots[] = {
        CLUSTER_TEST(a_blank_replica_catches_up_with_no_election),
        CLUSTER_TEST(a_failed_snapshot_is_tried_again),
        CLUSTER_TEST(a_failed_restore_is_tried_again),
        CLUSTER_TEST(writes_go_on_beside_a_detached_snapshot),
        CLUSTER_TEST(commands_commit_but_wait_for_a_snapshot_that_is_not_detached),
        CLUSTER_TEST(an_installed_snapshot_survives_a_restart),
        CLUSTER_TEST(a_crash_in_the_middle_of_an_install_costs_one_more),
        CLUSTER_TEST(closing_breaks_off_the_streams_at_both_ends),
    };
    return cmocka_run_group_tests(snapshots, NULL, NULL);
}
