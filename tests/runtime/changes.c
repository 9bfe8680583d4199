/* What changes while a cluster serves: secrets, read modes, addresses and the leader; and what must
 * not hold a replica up: a slow receiver, or a forked child. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static struct cluster *plan_brisk(void **state, uint32_t count, enum storage storage)
{
    struct cluster *cluster = cluster_plan(state, count, storage);
    for (EACH_MEMBER(cluster, member)) {
        member->config.failure_timeout_ns = 300 * RINGSTAR_MS;
    }
    return cluster;
}

static void restart(struct member *member)
{
    member_close(member);
    assert_ok(member_open(member));
    member_commit(member, 8);
}

static ringstar_member seen_by(struct member *member, uint32_t id)
{
    ringstar_member seen = {.size = sizeof seen};
    assert_ok(ringstar_get_member(member->node, id - 1, &seen));
    return seen;
}

static const char *secret(struct cluster *cluster, char path[PATH_SIZE], const char *name,
                          const char *text)
{
    content_write(cluster->dir, name, text, strlen(text));
    return path_join(path, cluster->dir, name);
}

static void two_replicas_connect_if_they_share_either_secret(void **state)
{
    struct cluster *cluster = plan_brisk(state, 2, ON_DISK);
    char paths[3][PATH_SIZE];
    const char *a = secret(cluster, paths[0], "a", "aaaaaaaaaaaaaaaa\n");
    const char *b = secret(cluster, paths[1], "b", "bbbbbbbbbbbbbbbb\n");
    const char *c = secret(cluster, paths[2], "c", "cccccccccccccccc\n");
    struct member *one = &cluster->at[1];
    struct member *two = &cluster->at[2];
    one->config.secret_file = two->config.secret_file = a;
    one->config.other_secret_file = b;
    cluster_start(cluster);
    const char *const pairs[][2] = {{b, NULL}, {b, a}, {c, b}, {c, a}};
    for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++) {
        two->config.secret_file = pairs[i][0];
        two->config.other_secret_file = pairs[i][1];
        restart(two);
        restart(one);
    }
    member_close(two);
    two->config.other_secret_file = NULL;
    assert_ok(member_open(two));
    WAIT_UNTIL(member_logged(one, "its secret differs") &&
               member_logged(two, "its secret differs"));
    assert_false(seen_by(two, 1).connected);
    two->config.secret_file = NULL;
    two->config.other_secret_file = a;
    assert_fails(ringstar_config_check(&two->config), RINGSTAR_INVALID, "needs secret-file");
}

static void what_an_editor_adds_to_a_secret_is_named_and_works(void **state)
{
    struct cluster *cluster = plan_brisk(state, 3, IN_MEMORY);
    char paths[3][PATH_SIZE];
    cluster->at[1].config.secret_file = secret(cluster, paths[0], "a", "0123456789abcdef\r\n");
    cluster->at[2].config.secret_file = secret(cluster, paths[1], "b", "0123456789abcdef \n");
    cluster->at[3].config.secret_file = secret(cluster, paths[2], "c",
                                               "\xef\xbb\xbf"
                                               "0123456789abcdef");
    cluster_start(cluster);
    assert_false(member_logged(&cluster->at[1], "part of the secret"));
    assert_true(member_logged(&cluster->at[2], "ends with white space"));
    assert_true(member_logged(&cluster->at[3], "byte-order mark"));
}

static void the_read_mode_changes_one_replica_at_a_time(void **state)
{
    struct cluster *cluster = plan_brisk(state, 3, ON_DISK);
    cluster->at[2].config.reads = RINGSTAR_READS_LOG;
    assert_ok(member_open(&cluster->at[1]));
    assert_ok(member_open(&cluster->at[2]));
    WAIT_UNTIL(
        member_logged(&cluster->at[1], "refused replica 2: its reads")); /* not yet founded */
    cluster_close(cluster);
    cluster->at[2].config.reads = RINGSTAR_READS_INDEX;
    cluster_start(cluster);
    for (EACH_MEMBER(cluster, member)) {
        member->config.reads = RINGSTAR_READS_QUORUM_LEASE;
        member->config.lease_ns = 100 * RINGSTAR_MS * (member->config.id + 1);
        restart(member);
        WAIT_UNTIL(member_logged(member, "differs: its"));
    }
    WAIT_UNTIL(member_status(&cluster->at[3]).holds_lease);
    cluster_converge(cluster, &cluster->at[3]);
}

static void the_membership_follows_a_replica_that_moves(void **state)
{
    struct cluster *cluster = plan_brisk(state, 3, ON_DISK);
    cluster_start(cluster);
    char moved[sizeof cluster->peers];
    memcpy(moved, cluster->peers, sizeof moved);
    char *port = strrchr(moved, ':') + 1;
    snprintf(port, 6, "%u", (uint16_t)(strtoul(port, NULL, 10) + 1));
    cluster->at[3].config.peers = moved;
    restart(&cluster->at[3]);
    restart(&cluster->at[1]);
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL(strcmp(seen_by(member, 3).address, strrchr(moved, '=') + 1) == 0);
    }
}

static void the_preferred_replica_leads(void **state)
{
    struct cluster *cluster = plan_brisk(state, 3, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        assert_ok(ringstar_config_set(&member->config, "preferred-leader", "3"));
    }
    cluster_start(cluster);
    WAIT_UNTIL(member_status(&cluster->at[3]).role == RINGSTAR_ROLE_LEADER);
    cluster->at[3].config.protocol = RINGSTAR_PROTOCOL_MENCIUS;
    assert_fails(ringstar_config_check(&cluster->at[3].config), RINGSTAR_INVALID, "single leader");
}

/* The learner's restore stands still after its first bytes, and the leader's snapshot never
 * detaches. */
static void a_slow_receiver_does_not_hold_up_its_donor(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    struct member *leader = &cluster->at[1];
    struct member *learner = &cluster->at[2];
    char list[sizeof cluster->peers];
    memcpy(list, cluster->peers, sizeof list);
    char *second = list;
    leader->config.peers = strsep(&second, ",");
    leader->config.failure_timeout_ns = learner->config.failure_timeout_ns = PATIENCE_NS;
    leader->tally.ballast = 8 << 20;
    assert_ok(member_open(leader));
    member_pour(leader, 40, RINGSTAR_MAX_COMMAND - 64);
    learner->tally.hold = HOLD_RESTORE;
    assert_ok(member_open(learner));
    assert_ok(ringstar_add(leader->node, 2, second + 2, PATIENCE_NS, NULL, NULL));
    WAIT_UNTIL(learner->tally.held);
    assert_int_equal(member_commit(leader, 8), 41);
    assert_int_equal(member_status(leader).snapshots_sent, 0);
    learner->tally.hold = HOLD_NOTHING;
    cluster_converge(cluster, leader);
    assert_int_equal(learner->tally.restores, 1);
}

static void a_forked_child_keeps_neither_the_directory_nor_the_port(void **state)
{
    struct member *member = cluster_start(cluster_plan(state, 1, ON_DISK));
    int running[2];
    assert_int_equal(pipe(running), 0);
    pid_t child = fork();
    if (child == 0) {
        close(running[1]);
        alarm(PATIENCE_NS / RINGSTAR_SECOND);
        pause();
        _exit(0);
    }
    close(running[1]);
    char none;
    assert_int_equal(read(running[0], &none, 1), 0);
    close(running[0]);
    ringstar_code locked = ringstar_verify(member->data_dir, NULL, NULL, NULL);
    member_close(member);
    ringstar_code code = member_open(member);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    assert_int_equal(locked, RINGSTAR_STORAGE);
    assert_ok(code);
}

int test_changes(void)
{
    const struct CMUnitTest changes[] = {
        CLUSTER_TEST(two_replicas_connect_if_they_share_either_secret),
        CLUSTER_TEST(what_an_editor_adds_to_a_secret_is_named_and_works),
        CLUSTER_TEST(the_read_mode_changes_one_replica_at_a_time),
        CLUSTER_TEST(the_membership_follows_a_replica_that_moves),
        CLUSTER_TEST(the_preferred_replica_leads),
        CLUSTER_TEST(a_slow_receiver_does_not_hold_up_its_donor),
        CLUSTER_TEST(a_forked_child_keeps_neither_the_directory_nor_the_port),
    };
    return cmocka_run_group_tests(changes, NULL, NULL);
}
