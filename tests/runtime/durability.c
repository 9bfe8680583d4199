/* Nodes with a data directory: restarts, checkpoints, and disks that are slow, full or broken. */
#include "runtime/node.h"
#include "tests/runtime/disk.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define FIRST_SEGMENT "log-0000000000000001"

static struct {
    char prefix[PATH_SIZE]; /* of the files that it strikes */
    enum disk_call call;
    atomic_int error; /* or 0 to keep the call waiting */
    atomic_bool active;
    atomic_int struck;
    ringstar_node *node;
} fault;

static int strike(enum disk_call call, int fd)
{
    if (!fault.active || call != fault.call || !disk_path_starts(fd, fault.prefix)) {
        return 0;
    }
    fault.struck++;
    while (fault.active && fault.error == 0) {
        usleep(500);
    }
    return fault.error;
}

static void inject(struct member *member, const char *name, enum disk_call call, int error)
{
    char *dir = realpath(member->data_dir, NULL);
    assert_non_null(dir);
    path_join(fault.prefix, dir, name);
    free(dir);
    fault.call = call;
    fault.error = error;
    fault.struck = 0;
    fault.active = true;
    disk_set_hook(strike);
}

static int teardown(void **state)
{
    fault.active = false;
    int failed = cluster_teardown(state);
    disk_set_hook(NULL);
    disk_refuse_uring(0, 0);
    return failed;
}

static int setup_with_uring(void **state)
{
    int failed = cluster_setup(state);
    if (!failed) {
        ((struct cluster *)*state)->disk_writes = RINGSTAR_DISK_WRITES_IO_URING;
    }
    return failed;
}

static void restart(struct member *member)
{
    member_close(member);
    assert_ok(member_open(member));
}

static void a_whole_cluster_restarts_from_snapshot_and_log(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.checkpoint_bytes = 256 << 10;
        member->tally.ballast = 200000;
    }
    struct member *leader = cluster_start(cluster);
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL((member_pour(leader, 200, 500), member_status(member).checkpoints > 0));
    }
    struct tally_reply before = {leader->tally.count, leader->tally.digest};
    for (EACH_MEMBER(cluster, member)) {
        member_close(member);
    }

    for (EACH_MEMBER(cluster, member)) {
        assert_ok(member_open(member));
        assert_true(member->tally.restores > 0);
    }
    leader = cluster_leader(cluster);
    assert_int_equal(member_commit(leader, 8), before.count + 1);
    assert_int_equal(leader->tally.digest, before.digest * 31 + ringstar_key(filler(), 8));
    cluster_converge(cluster, leader);
}

static void checkpoints_keep_the_directory_small(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.checkpoint_bytes = 128 << 10;
    member->tally.snapshots_to_fail = 1;
    assert_ok(member_open(member));
    WAIT_UNTIL((member_commit(member, 50000), member_status(member).checkpoints >= 20));
    assert_true(member_logged(member, "the snapshot callback failed"));
    uint64_t count = member->tally.count;
    member_close(member);
    assert_in_range(summarize(member->data_dir).files, 5, 6);
    assert_ok(member_open(member));
    assert_int_equal(member_commit(member, 0), count + 1);
}

static void nothing_applies_before_its_sync_and_one_sync_serves_many(void **state)
{
    static struct outcomes outcomes;
    memset(&outcomes, 0, sizeof outcomes);
    struct member *member = plan_single(state, ON_DISK);
    assert_ok(member_open(member));
    member_commit(member, 8);
    ringstar_status before = member_status(member);

    inject(member, "log-", DISK_SYNC, 0);
    for (int i = 0; i < 256; i++) {
        assert_ok(ringstar_propose(member->node, "x", 1, PATIENCE_NS, count_outcome, &outcomes));
    }
    WAIT_UNTIL(fault.struck > 0 && member_status(member).last_index == before.last_index + 256);
    assert_true(outcomes.total == 0 && member->tally.count == 1);
    fault.active = false;
    WAIT_UNTIL(outcomes.by_code[RINGSTAR_OK] == 256);
    assert_in_range(member_status(member).log_syncs - before.log_syncs, 1, 3);
}

static void expect_stopped(struct member *member, const char *cause)
{
    WAIT_UNTIL(member->tally.events[RINGSTAR_EVENT_FAILED] == 1);
    ringstar_status status = member_status(member);
    assert_int_equal(status.role, RINGSTAR_ROLE_FAILED);
    assert_non_null(strstr(status.problem, cause));
    assert_true(member_logged(member, cause));
    assert_fails(ringstar_propose(member->node, "", 0, 1, NULL, NULL), RINGSTAR_STORAGE, cause);
    assert_fails(ringstar_read_wait(member->node, "", 0, 1, NULL, NULL), RINGSTAR_STORAGE, cause);
}

static void a_replica_whose_sync_fails_does_not_ack(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, ON_DISK);
    struct member *leader = cluster_start(cluster);
    struct member *follower = cluster_follower(cluster);
    inject(follower, "log-", DISK_SYNC, EIO);
    assert_ok(ringstar_propose(leader->node, "", 0, PATIENCE_NS, NULL, NULL));
    expect_stopped(follower, FIRST_SEGMENT ": Input/output error; check the disk");
    assert_int_equal(fault.struck, 1);

    ringstar_member seen = {.size = sizeof seen};
    WAIT_UNTIL(
        (ringstar_get_member(leader->node, follower->config.id - 1, &seen), !seen.connected));
    assert_int_equal(leader->tally.count, 2);

    fault.active = false;
    restart(follower);
    WAIT_UNTIL(ringstar_propose_wait(leader->node, "", 0, PATIENCE_NS, NULL, NULL) == RINGSTAR_OK);
    cluster_converge(cluster, leader);
}

static void a_leader_whose_disk_is_full_makes_way(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    struct member *leader = cluster_start(cluster);
    inject(leader, "log-", DISK_WRITE, ENOSPC);
    /* Refused if an earlier write, which the commit did not need, has failed already. */
    ringstar_propose(leader->node, "", 0, PATIENCE_NS, NULL, NULL);
    expect_stopped(leader, "No space left on device; free some space");
    assert_in_range(member_commit(cluster_leader(cluster), 8), 4, 5);
}

static void a_checkpoint_that_cannot_be_written_stops_the_node_and_loses_nothing(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.checkpoint_bytes = 16 << 10;
    assert_ok(member_open(member));
    inject(member, "snapshot", DISK_SYNC, EIO);
    uint64_t acknowledged = 0;
    while (ringstar_propose_wait(member->node, "", 0, PATIENCE_NS, NULL, NULL) == RINGSTAR_OK) {
        assert_true(++acknowledged < 100000);
    }
    expect_stopped(member, "snapshot.tmp: Input/output error");
    fault.active = false;
    restart(member);
    assert_in_range(member_commit(member, 0), acknowledged + 1, acknowledged + 2);
}

static void a_checkpoint_that_finds_no_room_is_dropped_and_the_log_goes_on(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.checkpoint_bytes = 16 << 10;
    assert_ok(member_open(member));
    inject(member, "snapshot", DISK_SYNC, ENOSPC);
    WAIT_UNTIL(member_commit(member, 0) != 0 && member_logged(member, "does not fit"));
    fault.active = false;
    WAIT_UNTIL(member_commit(member, 0) != 0 && member_status(member).checkpoints != 0);
    uint64_t count = member_commit(member, 0);
    restart(member);
    assert_int_equal(member_commit(member, 0), count + 1);
}

static void a_real_limit_on_file_size_stops_the_node_and_loses_nothing(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    assert_ok(member_open(member));
    struct rlimit before;
    assert_int_equal(getrlimit(RLIMIT_FSIZE, &before), 0);
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &(struct rlimit){300000, before.rlim_max}), 0);
    uint64_t acknowledged = 0;
    while (acknowledged < 100 && ringstar_propose_wait(member->node, filler(), 10000, PATIENCE_NS,
                                                       NULL, NULL) == RINGSTAR_OK) {
        acknowledged++;
    }
    setrlimit(RLIMIT_FSIZE, &before);

    expect_stopped(member, "File too large; raise `ulimit -f`");
    assert_in_range(acknowledged, 20, 29);
    restart(member);
    assert_in_range(member_commit(member, 0), acknowledged + 1, acknowledged + 2);
}

static void a_snapshot_that_is_refused_stops_the_start(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.checkpoint_bytes = 1;
    assert_ok(member_open(member));
    WAIT_UNTIL((member_commit(member, 8), member_status(member).checkpoints > 0));
    member_close(member);
    member->tally.restores_to_fail = 1;
    assert_fails(member_open(member), RINGSTAR_STORAGE, "the restore callback refused");
}

static void hang_the_leader(void **state, ringstar_protocol protocol)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = protocol;
        member->config.failure_timeout_ns = 300 * RINGSTAR_MS;
    }
    struct member *leader = cluster_start(cluster);
    struct member *other = &cluster->at[leader->config.id % 3 + 1];
    uint64_t sync_ns = member_status(leader).sync_ns;
    inject(leader, "log-", DISK_SYNC, 0);
    member_commit(other, 8);
    WAIT_UNTIL(member_says(leader, "the disk does not answer") &&
               member_status(leader).lanes_led == 0);
    assert_true(member_logged(leader, "the disk has not answered for"));
    member_pour(other, 300, 100000);

    fault.active = false;
    WAIT_UNTIL(member_status(leader).problem[0] == '\0');
    cluster_converge(cluster, other);
    assert_true(member_status(leader).sync_ns > sync_ns + 600 * RINGSTAR_MS);
}

static void a_leader_whose_disk_hangs_hands_over_and_says_so(void **state)
{
    hang_the_leader(state, RINGSTAR_PROTOCOL_RAFT_STAR);
}

static void an_owner_whose_disk_hangs_hands_over_and_says_so(void **state)
{
    hang_the_leader(state, RINGSTAR_PROTOCOL_MENCIUS);
}

static void a_directory_serves_one_replica_at_a_time_and_for_life(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, ON_DISK);
    struct member *owner = &cluster->at[1];
    struct member *other = &cluster->at[2];
    assert_ok(member_open(owner));
    other->config.data_dir = owner->data_dir;
    assert_fails(member_open(other), RINGSTAR_STORAGE, "is in use; stop the replica");
    member_close(owner);
    assert_fails(member_open(other), RINGSTAR_STORAGE,
                 "identity belongs to replica 1 of cluster \"ringstar\", not replica 2");
    owner->config.protocol = RINGSTAR_PROTOCOL_MENCIUS;
    assert_fails(member_open(owner), RINGSTAR_STORAGE, "protocol raft-star, not mencius");
    owner->config.cluster = "other";
    assert_fails(member_open(owner), RINGSTAR_STORAGE, "not replica 1 of \"other\"");
    owner->config.data_dir = "/dev/null/data";
    assert_fails(member_open(owner), RINGSTAR_STORAGE, "cannot create data directory /dev/null");
}

static int count_reads(enum disk_call call, int fd)
{
    fault.struck += call == DISK_READ && disk_path_starts(fd, fault.prefix);
    return 0;
}

/* As when a vote is written while the scrub rests. */
static void a_close_ends_a_scrub_whose_files_have_changed(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.scrub_pause_ns = RINGSTAR_MS;
    assert_ok(member_open(member));
    member_pour(member, 4, RINGSTAR_MAX_COMMAND - 64);
    inject(member, "log-", DISK_TRUNCATE, EIO);
    disk_set_hook(count_reads);
    ringstar_node *node = member->node;
    WAIT_UNTIL(fault.struck >= 4 && node->scrub.watch.since_ns == 0);
    node->store->changes_begun++;
    member_close(member);
    assert_ok(member_open(member));
    assert_int_equal(member_commit(member, 0), 5);
}

/* ---- io_uring ---- */

static unsigned uring_writes_of_commits(struct member *member, int count)
{
    unsigned before = disk_uring_writes();
    for (int i = 0; i < count; i++) {
        member_commit(member, 8);
    }
    return disk_uring_writes() - before;
}

/* Its next few records go over zeros, and so through io_uring. */
static struct member *start_with_uring(void **state)
{
    struct rs_uring *uring;
    if (rs_uring_open(&uring) != RINGSTAR_OK) {
        print_message("%s\n", ringstar_error());
        skip();
    }
    rs_uring_close(uring);
    struct member *member = plan_single(state, ON_DISK);
    assert_ok(ringstar_config_set(&member->config, "disk-writes", "io-uring"));
    assert_ok(member_open(member));
    assert_in_range(uring_writes_of_commits(member, 40), 30, 43);
    return member;
}

static uint64_t marked_place(struct member *member)
{
    char path[PATH_SIZE];
    uint64_t place = 0;
    path_join(path, member->data_dir, RS_VOTES_NAME);
    int fd = open(path, O_RDONLY);
    off_t at = 3 * RS_SECTOR + sizeof(struct rs_block_head);
    assert_int_equal(pread(fd, &place, sizeof place, at), sizeof place);
    close(fd);
    return place;
}

static bool last_sync_is_marked(struct member *member)
{
    return marked_place(member) == member->node->store->settled;
}

static void what_io_uring_syncs_is_marked_and_kept(void **state)
{
    struct member *member = start_with_uring(state);
    WAIT_UNTIL(last_sync_is_marked(member));
    restart(member);
    assert_int_equal(member_commit(member, 0), 41);
}

static void commits_are_at_most_one_record_ahead_of_the_marks(void **state)
{
    static struct outcomes outcomes;
    struct member *member = start_with_uring(state);
    member->config.failure_timeout_ns = 100 * RINGSTAR_MS;
    restart(member);
    member_commit(member, 8);
    inject(member, RS_VOTES_NAME, DISK_WRITE, 0);
    while (!member_says(member, "the disk does not answer")) {
        uint64_t proposed = outcomes.total + 1;
        assert_ok(ringstar_propose(member->node, "x", 1, PATIENCE_NS, count_outcome, &outcomes));
        WAIT_UNTIL(outcomes.total == proposed || member_says(member, "the disk does not answer"));
        assert_true(outcomes.by_code[RINGSTAR_OK] <= 1);
    }
    fault.active = false;
    WAIT_UNTIL(member_status(member).problem[0] == '\0');
    member_commit(member, 8);
}

static void a_mark_that_cannot_be_written_stops_the_node(void **state)
{
    struct member *member = start_with_uring(state);
    inject(member, RS_VOTES_NAME, DISK_WRITE, EIO);
    ringstar_propose(member->node, "", 0, PATIENCE_NS, NULL, NULL);
    expect_stopped(member, "vote: Input/output error");
}

static int cancel_once(enum disk_call call, int fd)
{
    bool strikes = call == DISK_WRITE && disk_path_starts(fd, fault.prefix);
    return strikes && fault.struck++ == 0 ? ECANCELED : 0;
}

static void a_write_that_io_uring_gives_back_is_made_by_the_journal_thread(void **state)
{
    struct member *member = start_with_uring(state);
    inject(member, "log-", DISK_WRITE, 0);
    fault.active = false;
    disk_set_hook(cancel_once);
    assert_int_equal(uring_writes_of_commits(member, 1), 1);
    assert_int_equal(fault.struck, 2);

    disk_refuse_uring(0, ENOMEM);
    member_commit(member, 8);
    disk_refuse_uring(0, 0);
    assert_int_equal(uring_writes_of_commits(member, 3), 0);
    restart(member);
    assert_int_equal(member_commit(member, 0), 46);
}

static int answer_once_closing(enum disk_call call, int fd)
{
    if (call == DISK_SYNC && disk_path_starts(fd, fault.prefix)) {
        fault.struck++;
        while (fault.active && !fault.node->journal.quit) {
            usleep(500);
        }
    }
    return 0;
}

static void a_close_waits_for_the_write_in_flight_and_marks_it(void **state)
{
    struct member *member = start_with_uring(state);
    WAIT_UNTIL(last_sync_is_marked(member));
    uint64_t place = marked_place(member);
    fault.node = member->node;
    inject(member, "log-", DISK_SYNC, 0);
    disk_set_hook(answer_once_closing);
    assert_ok(ringstar_propose(member->node, "", 0, PATIENCE_NS, NULL, NULL));
    WAIT_UNTIL(fault.struck == 1);
    member_close(member);
    assert_int_equal(marked_place(member), place + 1);
    fault.active = false;
    assert_ok(member_open(member));
    assert_int_equal(member_commit(member, 0), 42);
}

static void io_uring_is_left_alone_where_it_is_forbidden_or_unwanted(void **state)
{
    struct member *member = start_with_uring(state);
    disk_refuse_uring(EPERM, 0);
    restart(member);
    assert_true(member_logged(member, "cannot set up io_uring: Operation not permitted"));
    assert_int_equal(uring_writes_of_commits(member, 5), 0);
    disk_refuse_uring(0, 0);

    member->config.callers_assist = true;
    restart(member);
    assert_true(member_logged(member, "io_uring is not used with callers-assist"));
    assert_int_equal(uring_writes_of_commits(member, 5), 0);
    member->config.callers_assist = false;

    assert_ok(ringstar_config_set(&member->config, "disk-writes", "thread"));
    restart(member);
    assert_int_equal(uring_writes_of_commits(member, 5), 0);
    assert_int_equal(member->tally.count, 55);
}

#define DISK_TEST(test) cmocka_unit_test_setup_teardown(test, cluster_setup, teardown)
#define BOTH_WAYS(test)                                                                            \
    DISK_TEST(test),                                                                               \
    {                                                                                              \
#test "_with_io_uring", test, setup_with_uring, teardown, NULL                             \
    }

int test_durability(void)
{
    const struct CMUnitTest durability[] = {
        BOTH_WAYS(a_whole_cluster_restarts_from_snapshot_and_log),
        DISK_TEST(checkpoints_keep_the_directory_small),
        BOTH_WAYS(nothing_applies_before_its_sync_and_one_sync_serves_many),
        BOTH_WAYS(a_replica_whose_sync_fails_does_not_ack),
        BOTH_WAYS(a_leader_whose_disk_is_full_makes_way),
        DISK_TEST(a_checkpoint_that_cannot_be_written_stops_the_node_and_loses_nothing),
        DISK_TEST(a_checkpoint_that_finds_no_room_is_dropped_and_the_log_goes_on),
        DISK_TEST(a_real_limit_on_file_size_stops_the_node_and_loses_nothing),
        DISK_TEST(a_snapshot_that_is_refused_stops_the_start),
        BOTH_WAYS(a_leader_whose_disk_hangs_hands_over_and_says_so),
        DISK_TEST(an_owner_whose_disk_hangs_hands_over_and_says_so),
        DISK_TEST(a_directory_serves_one_replica_at_a_time_and_for_life),
        DISK_TEST(a_close_ends_a_scrub_whose_files_have_changed),
        DISK_TEST(what_io_uring_syncs_is_marked_and_kept),
        DISK_TEST(commits_are_at_most_one_record_ahead_of_the_marks),
        DISK_TEST(a_mark_that_cannot_be_written_stops_the_node),
        DISK_TEST(a_write_that_io_uring_gives_back_is_made_by_the_journal_thread),
        DISK_TEST(a_close_waits_for_the_write_in_flight_and_marks_it),
        DISK_TEST(io_uring_is_left_alone_where_it_is_forbidden_or_unwanted),
    };
    return cmocka_run_group_tests(durability, NULL, NULL);
}
