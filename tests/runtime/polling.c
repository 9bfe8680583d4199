/* The polling thread: the caller's or the node's own, its sleep, its CPU and its signals. */
#include "runtime/node.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static bool is_readable(int fd, int timeout_ms)
{
    return poll(&(struct pollfd){fd, POLLIN, 0}, 1, timeout_ms) == 1;
}

/* Polls until the node lets its caller sleep and nothing is there to wake it. */
static void poll_until_quiet(ringstar_node *node)
{
    WAIT_UNTIL(ringstar_poll(node) > 0 && !is_readable(ringstar_fd(node), 0));
}

static struct member *open_polled(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    member->config.caller_polls = true;
    assert_ok(member_open(member));
    return member;
}

static void a_node_that_nobody_has_polled_has_a_status_and_serves_its_opener(void **state)
{
    struct member *member = open_polled(state);
    assert_int_equal(member_status(member).id, 1);
    assert_true(is_readable(ringstar_fd(member->node), 0));
    assert_int_equal(member_commit(member, 8), 1);
}

static void a_blocking_call_before_the_first_poll_leaves_the_descriptor_readable(void **state)
{
    struct member *member = &cluster_plan(state, 2, IN_MEMORY)->at[1];
    member->config.caller_polls = true;
    assert_ok(member_open(member));
    assert_fails(ringstar_propose_wait(member->node, "", 0, 20 * RINGSTAR_MS, NULL, NULL),
                 RINGSTAR_UNAVAILABLE, "");
    assert_true(is_readable(ringstar_fd(member->node), 0));
}

static void *look_once(void *node)
{
    ringstar_status status = {.size = sizeof status};
    bool fine = ringstar_get_status(node, &status) == RINGSTAR_OK && status.commands_applied == 1;
    return fine ? node : NULL;
}

static void *propose_once(void *node)
{
    return ringstar_propose(node, "", 0, PATIENCE_NS, NULL, NULL) == RINGSTAR_OK ? node : NULL;
}

static void expect_a_wake_up(ringstar_node *node, void *(*call)(void *))
{
    poll_until_quiet(node);
    pthread_t thread;
    void *fine;
    assert_int_equal(pthread_create(&thread, NULL, call, node), 0);
    pthread_join(thread, &fine);
    assert_true(fine && is_readable(ringstar_fd(node), 0));
}

static void any_request_makes_the_descriptor_readable(void **state)
{
    struct member *member = open_polled(state);
    ringstar_node *node = member->node;
    member_commit(member, 0);

    expect_a_wake_up(node, look_once);
    expect_a_wake_up(node, propose_once);

    poll_until_quiet(node);
    assert_ok(ringstar_propose(node, "", 0, PATIENCE_NS, NULL, NULL));
    assert_true(is_readable(ringstar_fd(node), 0));

    /* A blocking call may bring the next deadline forward. */
    poll_until_quiet(node);
    assert_int_equal(member_commit(member, 0), 4);
    assert_true(is_readable(ringstar_fd(node), 0));
}

static void proposals_from_before_the_first_poll_keep_their_place(void **state)
{
    struct member *member = open_polled(state);
    assert_ok(ringstar_propose(member->node, "a", 1, PATIENCE_NS, NULL, NULL));
    ringstar_poll(member->node);
    assert_ok(ringstar_propose_wait(member->node, "b", 1, PATIENCE_NS, NULL, NULL));
    assert_int_equal(member->tally.digest, ringstar_key("a", 1) * 31 + ringstar_key("b", 1));
}

#define ROUNDS 500

static void *commit_with_pauses(void *node)
{
    for (uint64_t i = 0; i < ROUNDS; i++) {
        /* Pauses of every length around the time that it takes the poller to fall asleep. */
        for (uint64_t until_ns = rs_boot_ns() + i % 100 * 200; rs_boot_ns() < until_ns;) {
            continue;
        }
        ringstar_propose_wait(node, "", 0, PATIENCE_NS, NULL, NULL);
    }
    return NULL;
}

/* The loop ignores deadlines, so only the doorbell can wake it. */
static void no_wake_up_is_lost(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    member->config.caller_polls = true;
    member->config.spin_ns = 1;
    assert_ok(member_open(member));
    member_commit(member, 0);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, commit_with_pauses, member->node), 0);
    while (member->tally.count <= ROUNDS) {
        if (ringstar_poll(member->node) > 0 && member->tally.count <= ROUNDS) {
            assert_true(is_readable(ringstar_fd(member->node), PATIENCE_NS / RINGSTAR_MS));
        }
    }
    pthread_join(thread, NULL);
}

static void a_lease_read_on_the_polling_thread_is_never_stale(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    struct member *reader = &cluster->at[3];
    reader->config.caller_polls = true;
    for (EACH_MEMBER(cluster, member)) {
        member->config.reads = RINGSTAR_READS_QUORUM_LEASE;
        assert_ok(member_open(member));
    }
    member_commit(reader, 0);
    ringstar_poll(reader->node);

    static struct outcomes outcomes;
    uint64_t give_up_ns = rs_boot_ns() + PATIENCE_NS;
    for (uint64_t sent = 0; sent < 20 || member_status(reader).reads_by_lease < 1000;) {
        uint64_t acknowledged = outcomes.by_code[RINGSTAR_OK];
        if (outcomes.total == sent) {
            assert_ok(ringstar_propose(cluster->at[1].node, "", 0, PATIENCE_NS, count_outcome,
                                       &outcomes));
            sent++;
        }
        struct tally_reply reply;
        size_t size = sizeof reply;
        const uint8_t *unaligned = filler() + sent % 8;
        assert_ok(ringstar_read_wait(reader->node, unaligned, sent % 3 * 400, PATIENCE_NS, &reply,
                                     &size));
        assert_true(size == sizeof reply && reply.count > acknowledged);
        assert_true(rs_boot_ns() < give_up_ns);
    }
}

static void an_idle_node_lets_its_caller_sleep(void **state)
{
    struct member *member = open_polled(state);
    member_commit(member, 0);
    WAIT_UNTIL(ringstar_poll(member->node) > member->config.heartbeat_ns / 2);
}

static void a_long_spin_is_spent_only_on_steady_work(void **state)
{
    struct member *member = plan_single(state, IN_MEMORY);
    member->config.caller_polls = true;
    member->config.spin_ns = 3600 * RINGSTAR_SECOND;
    assert_ok(member_open(member));
    member_commit(member, 0);
    const struct rs_spin *spin = &member->node->spin;
    /* It must not sleep only because a yield once lost it the core. */
    member->node->crowded_until_ns = 0;
    WAIT_UNTIL(ringstar_poll(member->node) > 0);
    assert_int_equal(member->node->crowded_until_ns, 0);

    for (int bout = 0; bout < RS_STEADY_BOUTS; bout++) {
        member_commit(member, 0);
        WAIT_UNTIL(ringstar_poll(member->node) > 0 || member->node->idle_since_ns != 0);
    }
    assert_true(rs_spin_is_steady(spin));
}

/* Returns whether the next turn would end at once. */
static bool take_turns(struct rs_sharing *sharing, int count, uint64_t yield_ns, uint64_t *now_ns)
{
    for (; count > 0; count--, *now_ns += yield_ns) {
        rs_turn_note_yield(sharing, *now_ns, *now_ns + yield_ns);
        assert_false(rs_turn_is_over(sharing, UINT64_MAX));
    }
    sharing->bytes = RS_TURN_BYTES;
    return rs_turn_is_over(sharing, *now_ns);
}

static void turns_pause_only_for_a_thread_that_keeps_the_core(void **state)
{
    (void)state;
    struct rs_sharing sharing = {0};
    uint64_t now_ns = RINGSTAR_SECOND;
    assert_true(take_turns(&sharing, 1, 4 * RINGSTAR_MS, &now_ns));
    assert_true(take_turns(&sharing, RS_QUICK_TURNS, RINGSTAR_US, &now_ns));
    assert_true(take_turns(&sharing, 1, 4 * RINGSTAR_MS, &now_ns));
    assert_true(take_turns(&sharing, 3, RINGSTAR_US, &now_ns));
    assert_false(take_turns(&sharing, 1, 4 * RINGSTAR_MS, &now_ns));
    assert_true(rs_turn_is_over(&sharing, now_ns + RINGSTAR_SECOND));
}

/* Replies with a struct placement. */
static void describe_thread(void *state, ringstar_call *call)
{
    (void)state;
    cpu_set_t cpus;
    sigset_t blocked;
    sched_getaffinity(0, sizeof cpus, &cpus);
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    int facts[] = {CPU_COUNT(&cpus), sched_getcpu(),
                   !sigismember(&blocked, SIGINT) + !sigismember(&blocked, SIGPIPE),
                   sigismember(&blocked, SIGSEGV) + sigismember(&blocked, SIGBUS)};
    ringstar_reply(call, facts, sizeof facts);
}

struct placement {
    int cpu_count;
    int cpu;
    int open_signals;
    int blocked_faults;
};

static struct placement placement_of(struct member *member)
{
    struct placement placement;
    size_t size = sizeof placement;
    assert_ok(ringstar_propose_wait(member->node, "", 0, PATIENCE_NS, &placement, &size));
    return placement;
}

static int allowed_cpus(void)
{
    cpu_set_t cpus;
    assert_int_equal(sched_getaffinity(0, sizeof cpus, &cpus), 0);
    return CPU_COUNT(&cpus);
}

static void polling_threads_are_pinned_apart_and_take_no_signals(void **state)
{
    int allowed = allowed_cpus();
    int own_cpu = sched_getcpu();
    struct cluster *cluster = cluster_plan(state, 3, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        member->config.cpu = member->config.id == 3 ? own_cpu : RINGSTAR_CPU_AUTO;
        member->machine.apply = describe_thread;
        assert_ok(member_open(member));
    }
    for (EACH_MEMBER(cluster, member)) {
        assert_int_equal(placement_of(member).cpu_count, 1);
        assert_int_equal(placement_of(member).open_signals, 0);
        assert_int_equal(placement_of(member).blocked_faults, 0);
    }
    assert_int_equal(placement_of(&cluster->at[1]).cpu != placement_of(&cluster->at[2]).cpu,
                     allowed > 1);
    assert_int_equal(placement_of(&cluster->at[3]).cpu, own_cpu);
    assert_int_equal(allowed_cpus(), allowed);
}

#define FORBID(call)                                                                               \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1),                                         \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM)

/* The filter binds this thread and those that it starts, and no other. */
static void *open_as_in_a_strict_container(void *member)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        FORBID(sched_setaffinity),
        FORBID(mbind),
        FORBID(get_mempolicy),
        FORBID(set_mempolicy),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    bool opened = prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
                  prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0 &&
                  member_open(member) == RINGSTAR_OK;
    return opened ? member : NULL;
}

static void a_node_runs_where_affinity_and_numa_calls_are_forbidden(void **state)
{
    struct cluster *cluster = cluster_plan(state, 2, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        member->config.cpu = RINGSTAR_CPU_AUTO;
        pthread_t thread;
        void *opened;
        assert_int_equal(pthread_create(&thread, NULL, open_as_in_a_strict_container, member), 0);
        pthread_join(thread, &opened);
        assert_non_null(opened);
        assert_true(member_logged(member, "polling unpinned"));
    }
    assert_int_equal(member_commit(&cluster->at[1], 8), 1);
}

int test_polling(void)
{
    const struct CMUnitTest polling[] = {
        CLUSTER_TEST(a_node_that_nobody_has_polled_has_a_status_and_serves_its_opener),
        CLUSTER_TEST(a_blocking_call_before_the_first_poll_leaves_the_descriptor_readable),
        CLUSTER_TEST(any_request_makes_the_descriptor_readable),
        CLUSTER_TEST(proposals_from_before_the_first_poll_keep_their_place),
        CLUSTER_TEST(no_wake_up_is_lost),
        CLUSTER_TEST(a_lease_read_on_the_polling_thread_is_never_stale),
        CLUSTER_TEST(an_idle_node_lets_its_caller_sleep),
        CLUSTER_TEST(a_long_spin_is_spent_only_on_steady_work),
        cmocka_unit_test(turns_pause_only_for_a_thread_that_keeps_the_core),
        CLUSTER_TEST(polling_threads_are_pinned_apart_and_take_no_signals),
        CLUSTER_TEST(a_node_runs_where_affinity_and_numa_calls_are_forbidden),
    };
    return cmocka_run_group_tests(polling, NULL, NULL);
}
