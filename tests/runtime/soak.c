/* Long runs: what a node uses over ten million commands, beside a large state, and at rest. */
#include "tests/runtime/harness.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define MIB (UINT64_C(1) << 20)
#define MILLION 1000000
#define CHECKPOINT_BYTES (16 * MIB)

/* Of this process, with all its replicas. */
static uint64_t resident_bytes(void)
{
    char line[256] = "";
    FILE *file = fopen("/proc/self/statm", "r");
    assert_true(file && fgets(line, sizeof line, file) && fclose(file) == 0);
    char *after_size;
    strtoul(line, &after_size, 10);
    return strtoul(after_size, NULL, 10) * (uint64_t)getpagesize();
}

struct usage {
    uint64_t resident_bytes;
    uint64_t disk_bytes;
    uint64_t replayed;
};

static struct usage measure(struct cluster *cluster, struct member *leader)
{
    cluster_converge(cluster, leader);
    struct usage usage = {.resident_bytes = resident_bytes()};
    struct member *follower = cluster_follower(cluster);
    member_close(follower);
    usage.disk_bytes = summarize(follower->data_dir).bytes;
    uint64_t start_ns = rs_boot_ns();
    assert_ok(member_open(follower));
    uint64_t restart_ns = rs_boot_ns() - start_ns;
    usage.replayed = member_status(follower).commands_applied;
    print_message("%9ju commands: %ju MiB resident, %ju MiB on disk, restart in %ju ms\n",
                  (uintmax_t)leader->tally.count, (uintmax_t)(usage.resident_bytes / MIB),
                  (uintmax_t)(usage.disk_bytes / MIB), (uintmax_t)(restart_ns / RINGSTAR_MS));
    return usage;
}

static void memory_disk_and_replay_stay_flat_to_ten_million_commands(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.checkpoint_bytes = CHECKPOINT_BYTES;
        member->config.failure_timeout_ns = 20 * RINGSTAR_SECOND;
        member->tally.ballast = MIB;
    }
    struct member *leader = cluster_start(cluster);
    uint64_t first_resident = 0;
    for (int millions = 1; millions <= 10; millions++) {
        member_pour(leader, MILLION, 64);
        struct usage usage = measure(cluster, leader);
        if (millions == 1)
            first_resident = usage.resident_bytes;
        /* Less than four bytes for each further command, among three replicas. */
        assert_true(usage.resident_bytes < first_resident + 32 * MIB);
        assert_true(usage.disk_bytes < 2 * CHECKPOINT_BYTES);
        assert_true(usage.replayed < 2 * CHECKPOINT_BYTES / 64);
    }
}

static void a_gibibyte_streams_to_a_replica_in_little_memory_as_writes_go_on(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.failure_timeout_ns = 20 * RINGSTAR_SECOND;
        member->config.checkpoint_bytes = UINT64_MAX;
        member->tally.ballast = 1024 * MIB;
        member->tally.detaches = true;
    }
    struct member *leader = cluster_start(cluster);
    struct member *laggard = cluster_follower(cluster);
    member_close(laggard);
    member_pour(leader, 32, RINGSTAR_MAX_COMMAND - 64);

    uint64_t term = member_status(leader).term;
    uint64_t before = resident_bytes();
    uint64_t peak = before;
    uint64_t writes = 0;
    assert_ok(member_open(laggard));
    for (; laggard->tally.events[RINGSTAR_EVENT_RESTORE_END] == 0; usleep(1000)) {
        member_commit(leader, 64);
        writes += (uint64_t)laggard->tally.restores;
        uint64_t resident = resident_bytes();
        peak = resident > peak ? resident : peak;
        assert_true(writes < MILLION);
    }
    member_commit(laggard, 64);
    cluster_converge(cluster, laggard);
    print_message("%ju writes during the transfer; %ju MiB more resident, the new node included\n",
                  (uintmax_t)writes, (uintmax_t)((peak - before) / MIB));
    assert_true(writes > 10 && peak - before < 64 * MIB);
    assert_int_equal(laggard->tally.restores, 1);
    assert_int_equal(member_status(leader).term, term);
}

static void an_idle_replica_uses_under_two_percent_of_a_core(void **state)
{
    static const char *const modes[][2] = {{"raft-star", "index"},
                                           {"raft-star", "quorum-lease"},
                                           {"mencius", "index"},
                                           {"mencius", "quorum-lease"}};
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    for (size_t mode = 0; mode < sizeof modes / sizeof *modes; mode++) {
        for (EACH_MEMBER(cluster, member)) {
            member_close(member);
            member->config.heartbeat_ns = 0;
            member->config.failure_timeout_ns = 0;
            assert_ok(ringstar_config_set(&member->config, "protocol", modes[mode][0]));
            assert_ok(ringstar_config_set(&member->config, "reads", modes[mode][1]));
        }
        cluster_start(cluster);
        uint64_t cpu_ns = rs_clock_ns(CLOCK_PROCESS_CPUTIME_ID);
        sleep(3);
        cpu_ns = rs_clock_ns(CLOCK_PROCESS_CPUTIME_ID) - cpu_ns;
        double percent = 100.0 * (double)cpu_ns / (3 * 3 * RINGSTAR_SECOND);
        print_message("%s, %s: %.2f%% each\n", modes[mode][0], modes[mode][1], percent);
        assert_true(percent < 2);
    }
}

int main(int argc, char **argv)
{
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    const struct CMUnitTest soak[] = {
        CLUSTER_TEST(an_idle_replica_uses_under_two_percent_of_a_core),
        CLUSTER_TEST(memory_disk_and_replay_stay_flat_to_ten_million_commands),
        CLUSTER_TEST(a_gibibyte_streams_to_a_replica_in_little_memory_as_writes_go_on),
    };
    return cmocka_run_group_tests(soak, NULL, NULL) > 0;
}
