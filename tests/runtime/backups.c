/* Backups, restores, checkpoints on request, and checks of files at rest. */
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

static ringstar_code back_up(struct member *member, const char *path, uint64_t timeout_ns)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    assert_true(fd >= 0);
    ringstar_code code = ringstar_backup(member->node, fd, timeout_ns, NULL, NULL);
    close(fd);
    return code;
}

static ringstar_contents contents_of(const char *path)
{
    ringstar_contents contents = {.size = sizeof contents};
    assert_ok(ringstar_verify(path, NULL, NULL, &contents));
    return contents;
}

/* A lone replica's backup, in the file `backup`. */
static struct member *back_up_single(void **state, uint64_t ballast, char path[PATH_SIZE])
{
    struct member *member = plan_single(state, ON_DISK);
    member->tally.ballast = ballast;
    assert_ok(member_open(member));
    member_commit(member, 8);
    assert_ok(
        back_up(member, path_join(path, ((struct cluster *)*state)->dir, "backup"), PATIENCE_NS));
    return member;
}

static void restore_under(void **state, ringstar_protocol from, ringstar_protocol to)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = from;
        member->tally.ballast = 300000;
    }
    member_pour(cluster_start(cluster), 500, 16);
    char path[PATH_SIZE];
    assert_ok(back_up(&cluster->at[3], path_join(path, cluster->dir, "backup"), PATIENCE_NS));
    uint64_t position = cluster->at[3].tally.position;
    member_commit(&cluster->at[1], 8);
    cluster_close(cluster);
    ringstar_contents backup = contents_of(path);
    assert_true(backup.position >= position && backup.taken_at_ns > backup.founded_at_ns);

    struct member *founder = &cluster->at[2];
    cluster->peers[0] = '\0';
    cluster_plan(state, 3, ON_DISK);
    scratch_remove(founder->data_dir);
    scratch_remove(cluster->at[1].data_dir);
    assert_ok(ringstar_restore(path, founder->data_dir, NULL, NULL, NULL));
    assert_int_equal(contents_of(founder->data_dir).taken_at_ns, backup.taken_at_ns);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = member->config.id == 3 ? from : to;
        assert_ok(member_open(member));
    }
    WAIT_UNTIL(member_logged(founder, from == to ? "it has a state of its own" : "its protocol"));
    assert_true(member_says(founder, "from a backup"));
    cluster_close(cluster);

    scratch_remove(cluster->at[3].data_dir);
    scratch_remove(cluster->at[1].data_dir);
    cluster->at[3].config.protocol = to;
    cluster_start(cluster);
    assert_int_equal(member_commit(founder, 8), 503 + 3 + 1);
    assert_true(founder->tally.position > backup.position);
    WAIT_UNTIL(member_status(&cluster->at[1]).role >= RINGSTAR_ROLE_FOLLOWER &&
               member_status(&cluster->at[3]).role >= RINGSTAR_ROLE_FOLLOWER);
    cluster_converge(cluster, founder);
    cluster_close(cluster);
    ringstar_contents restored = contents_of(founder->data_dir);
    assert_true(restored.founded_at_ns > backup.taken_at_ns && restored.taken_at_ns == 0);
    assert_int_equal(restored.voters, 0xe);
    assert_int_equal(member_commit(cluster_start(cluster), 8), 507 + 3 + 1);
}

static void a_backup_founds_a_cluster_that_old_replicas_cannot_join(void **state)
{
    restore_under(state, RINGSTAR_PROTOCOL_RAFT_STAR, RINGSTAR_PROTOCOL_RAFT_STAR);
}

static void a_backup_from_mencius_is_restored_under_raft(void **state)
{
    restore_under(state, RINGSTAR_PROTOCOL_MENCIUS, RINGSTAR_PROTOCOL_RAFT);
}

static void a_backup_is_restored_under_mencius(void **state)
{
    restore_under(state, RINGSTAR_PROTOCOL_RAFT_STAR, RINGSTAR_PROTOCOL_MENCIUS);
}

static void a_backup_restored_twice_founds_no_two_clusters(void **state)
{
    char path[PATH_SIZE];
    member_close(back_up_single(state, 0, path));
    ((struct cluster *)*state)->peers[0] = '\0';
    struct cluster *cluster = cluster_plan(state, 2, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        scratch_remove(member->data_dir);
        assert_ok(ringstar_restore(path, member->data_dir, NULL, NULL, NULL));
        member->config.join_only = true;
        assert_fails(member_open(member), RINGSTAR_STORAGE, "join-only forbids");
        member->config.join_only = false;
        assert_ok(member_open(member));
    }
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL(member_logged(member, "restore at one replica only"));
        assert_int_equal(member_status(member).role, RINGSTAR_ROLE_JOINING);
    }
}

static void expect_refused(const struct cluster *cluster, const void *bytes, size_t size,
                           const char *cause)
{
    char path[PATH_SIZE];
    char target[PATH_SIZE];
    content_write(cluster->dir, "bad", bytes, size);
    path_join(path, cluster->dir, "bad");
    path_join(target, cluster->dir, "new");
    assert_fails(ringstar_verify(path, NULL, NULL, NULL), RINGSTAR_STORAGE, cause);
    assert_fails(ringstar_restore(path, target, NULL, NULL, NULL), RINGSTAR_STORAGE, cause);
    assert_int_equal(access(target, F_OK), -1);
}

static void a_backup_with_any_byte_changed_missing_or_added_is_refused(void **state)
{
    struct cluster *cluster = *state;
    char path[PATH_SIZE];
    back_up_single(state, 0, path);
    struct content good = content_of(cluster->dir, "backup");
    for (size_t at = 0; at < good.size; at++) {
        expect_refused(cluster, good.data, at, "cut off");
        good.data[at] ^= (uint8_t)(1U << at % 8);
        expect_refused(cluster, good.data, good.size, "damaged");
        good.data[at] ^= (uint8_t)(1U << at % 8);
    }
    uint8_t longer[1024] = {0};
    assert_true(good.size < sizeof longer);
    memcpy(longer, good.data, good.size);
    expect_refused(cluster, longer, good.size + 1, "after its end");
    free(good.data);
}

static void note_progress(void *arg, uint64_t done, uint64_t total)
{
    uint64_t *last = arg;
    assert_true(done > *last && done <= total);
    *last = done;
}

static void a_restore_replaces_nothing_and_a_start_checks_it_again(void **state)
{
    char path[PATH_SIZE];
    struct member *member = back_up_single(state, 9 << 20, path);
    assert_fails(ringstar_restore(path, member->data_dir, NULL, NULL, NULL), RINGSTAR_STORAGE,
                 "in use");
    member_close(member);
    uint64_t digest = summarize(member->data_dir).digest;
    assert_fails(ringstar_restore(path, member->data_dir, NULL, NULL, NULL), RINGSTAR_STORAGE,
                 "not empty");
    assert_int_equal(summarize(member->data_dir).digest, digest);

    scratch_remove(member->data_dir);
    assert_int_equal(mkdir(member->data_dir, 0700), 0);
    content_write(member->data_dir, "founding-backup.tmp", "x", 1);
    assert_fails(member_open(member), RINGSTAR_STORAGE, "was broken off");
    uint64_t done = 0;
    assert_ok(ringstar_restore(path, member->data_dir, note_progress, &done, NULL));
    assert_true(done >= 8 << 20);
    flip_bits(member->data_dir, "founding-backup", 5 << 20, 1);
    assert_fails(member_open(member), RINGSTAR_STORAGE, "founding-backup is damaged");
    flip_bits(member->data_dir, "founding-backup", 5 << 20, 1);
    assert_ok(member_open(member));
    assert_int_equal(member_commit(member, 8), 2);
}

static void a_backup_that_fails_says_why_and_harms_nothing(void **state)
{
    char path[PATH_SIZE];
    struct member *member = back_up_single(state, 1 << 20, path);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    assert_fails(ringstar_backup(member->node, fd, PATIENCE_NS, NULL, NULL), RINGSTAR_INVALID,
                 "empty regular file");
    close(fd);
    member->tally.snapshots_to_fail = 1;
    assert_fails(back_up(member, path, PATIENCE_NS), RINGSTAR_ABORTED, "snapshot failed");
    assert_fails(ringstar_verify(path, NULL, NULL, NULL), RINGSTAR_STORAGE, "cut off");

    struct rlimit limit;
    getrlimit(RLIMIT_FSIZE, &limit);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){1 << 19, limit.rlim_max});
    ringstar_code code = back_up(member, path, PATIENCE_NS);
    setrlimit(RLIMIT_FSIZE, &limit);
    assert_fails(code, RINGSTAR_STORAGE, "cannot write the backup: File too large");
    assert_int_equal(member_commit(member, 8), 2);
}

static void a_backup_needs_a_majority_and_ends_with_its_node(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    struct member *member = cluster_start(cluster);
    char path[PATH_SIZE];
    int fd = open(path_join(path, cluster->dir, "backup"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    static struct outcomes outcomes;
    member->tally.hold = HOLD_SNAPSHOT;
    assert_ok(ringstar_backup(member->node, fd, PATIENCE_NS, count_outcome, &outcomes));
    WAIT_UNTIL(member->tally.held);
    char other[PATH_SIZE];
    assert_fails(back_up(member, path_join(other, cluster->dir, "other"), PATIENCE_NS),
                 RINGSTAR_BUSY, "under way");
    ringstar_stop(member->node);
    WAIT_UNTIL(outcomes.by_code[RINGSTAR_CLOSED] == 1);
    close(fd);
    member->tally.hold = HOLD_NOTHING;
    assert_fails(back_up(&cluster->at[3 - member->config.id], other, 100 * RINGSTAR_MS),
                 RINGSTAR_UNAVAILABLE, "");
    assert_fails(ringstar_checkpoint(member->node, 0, NULL, NULL), RINGSTAR_INVALID, "data_dir");
}

static void a_directory_is_checked_without_being_changed(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->tally.ballast = 200000;
    assert_ok(member_open(member));
    member_pour(member, 100, 64);
    assert_ok(ringstar_checkpoint(member->node, PATIENCE_NS, NULL, NULL));
    WAIT_UNTIL(member_status(member).checkpoints == 1);
    member_commit(member, 8);
    assert_fails(ringstar_verify(member->data_dir, NULL, NULL, NULL), RINGSTAR_STORAGE, "in use");
    uint64_t last = member_status(member).last_index;
    member_close(member);

    uint64_t digest = summarize(member->data_dir).digest;
    ringstar_contents contents = contents_of(member->data_dir);
    assert_int_equal(summarize(member->data_dir).digest, digest);
    assert_string_equal(contents.cluster, "ringstar");
    assert_true(contents.id == 1 && contents.voters == 2 && contents.state_bytes > 200000);
    assert_int_equal(contents.last_index, last);
    flip_bits(member->data_dir, "snapshot", 100000, 4);
    assert_fails(ringstar_verify(member->data_dir, NULL, NULL, NULL), RINGSTAR_STORAGE,
                 "snapshot is damaged");
    assert_fails(ringstar_verify(((struct cluster *)*state)->dir, NULL, NULL, NULL),
                 RINGSTAR_STORAGE, "not a Ringstar data directory");
}

int test_backups(void)
{
    const struct CMUnitTest backups[] = {
        CLUSTER_TEST(a_backup_founds_a_cluster_that_old_replicas_cannot_join),
        CLUSTER_TEST(a_backup_from_mencius_is_restored_under_raft),
        CLUSTER_TEST(a_backup_is_restored_under_mencius),
        CLUSTER_TEST(a_backup_restored_twice_founds_no_two_clusters),
        CLUSTER_TEST(a_backup_with_any_byte_changed_missing_or_added_is_refused),
        CLUSTER_TEST(a_restore_replaces_nothing_and_a_start_checks_it_again),
        CLUSTER_TEST(a_backup_that_fails_says_why_and_harms_nothing),
        CLUSTER_TEST(a_backup_needs_a_majority_and_ends_with_its_node),
        CLUSTER_TEST(a_directory_is_checked_without_being_changed),
    };
    return cmocka_run_group_tests(backups, NULL, NULL);
}
