/* Data directories that earlier releases wrote, which this one must open; and how they are made. */
#include "store/files.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <stdio.h>
#include <sys/stat.h>

#define COMMANDS 8
#define BEFORE_SNAPSHOT 5

static const ringstar_protocol protocols[] = {RINGSTAR_PROTOCOL_RAFT_STAR,
                                              RINGSTAR_PROTOCOL_MENCIUS};
static const char *const protocol_names[] = {"raft-star", "mencius"};

static char *fixture_path(char path[PATH_SIZE], int format, size_t protocol)
{
    snprintf(path, PATH_SIZE, "tests/fixtures/format-%d-%s", format, protocol_names[protocol]);
    return path;
}

static size_t size_of_command(uint64_t number)
{
    return number * 13;
}

static void open_fixture(struct member *member, int format, size_t protocol)
{
    char path[PATH_SIZE];
    scratch_remove(member->data_dir);
    copy_files(fixture_path(path, format, protocol), member->data_dir);
    member->config.protocol = protocols[protocol];
    assert_ok(member_open(member));
    assert_int_equal(member->tally.restores, 1);
    assert_int_equal(member_commit(member, size_of_command(COMMANDS)), COMMANDS + 1);

    uint64_t digest = 0;
    for (uint64_t i = 0; i <= COMMANDS; i++) {
        digest = digest * 31 + ringstar_key(filler(), size_of_command(i));
    }
    assert_int_equal(member->tally.digest, digest);
    member_close(member);
}

static void every_format_so_far_opens(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    for (int format = 1; format <= RS_DISK_FORMAT; format++) {
        for (size_t protocol = 0; protocol < 2; protocol++) {
            open_fixture(member, format, protocol);
        }
    }
}

int test_fixtures(void)
{
    const struct CMUnitTest fixtures[] = {CLUSTER_TEST(every_format_so_far_opens)};
    return cmocka_run_group_tests(fixtures, NULL, NULL);
}

/* Each holds a snapshot, and commands after it that only the log has. */
static void write_fixture(struct member *member, size_t protocol)
{
    char path[PATH_SIZE];
    member->config.protocol = protocols[protocol];
    member->config.data_dir = fixture_path(path, RS_DISK_FORMAT, protocol);
    assert_int_equal(mkdir(path, 0755), 0);
    for (uint64_t i = 0; i < COMMANDS; i++) {
        bool checkpoints = i == BEFORE_SNAPSHOT;
        member->config.checkpoint_bytes = checkpoints ? 1 : 0;
        if (i == 0 || checkpoints || i == BEFORE_SNAPSHOT + 1) {
            member_close(member);
            assert_ok(member_open(member));
        }
        member_commit(member, size_of_command(i));
        WAIT_UNTIL(!checkpoints || member_status(member).checkpoints > 0);
    }
    member_close(member);
    char reserve[PATH_SIZE];
    assert_int_equal(remove(path_join(reserve, path, RS_RESERVE_NAME)), 0);
}

static void the_current_format_is_written(void **state)
{
    struct member *member = plan_single(state, ON_DISK);
    member->config.peers = "1=fixture:1";
    member->tally.ballast = 100;
    for (size_t protocol = 0; protocol < 2; protocol++) {
        write_fixture(member, protocol);
    }
}

int write_fixtures(void)
{
    const struct CMUnitTest writing[] = {CLUSTER_TEST(the_current_format_is_written)};
    return cmocka_run_group_tests(writing, NULL, NULL);
}
