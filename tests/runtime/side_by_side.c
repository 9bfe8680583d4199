/* apply_threads through the public API. A command that waits at a gate stands for a slow one. */
#include "runtime/node.h"
#include "tests/runtime/cells.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/suites.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

enum { THREADS = 4, GATED = 1 << 0, FREE = 1 << 1 }; /* two cells */

static struct cells machines[MAX_NODES + 1];
static struct outcomes held; /* of the requests that a test leaves waiting */

static struct cells *cells_of(const struct member *member)
{
    return &machines[member->config.id];
}

static struct cluster *plan(void **state, uint32_t count, enum storage storage)
{
    struct cluster *cluster = cluster_plan(state, count, storage);
    memset(machines, 0, sizeof machines);
    memset(&held, 0, sizeof held);
    for (EACH_MEMBER(cluster, member)) {
        member->machine = cells_machine(cells_of(member));
        member->config.apply_threads = THREADS;
        member->config.max_client_links = 1;
    }
    return cluster;
}

static int tear_down(void **state)
{
    for (size_t id = 1; id <= MAX_NODES; id++) {
        machines[id].gate_open = true;
    }
    return cluster_teardown(state);
}

static uint64_t call(ringstar_node *node, uint64_t cells, bool is_query)
{
    struct cell_call head = {.cells = cells, .reply_words = 1};
    uint64_t digest = 0;
    size_t size = sizeof digest;
    assert_ok((is_query ? ringstar_read_wait : ringstar_propose_wait)(node, &head, sizeof head,
                                                                      PATIENCE_NS, &digest, &size));
    assert_int_equal(size, sizeof digest);
    return digest;
}

static struct member *start(struct cluster *cluster)
{
    for (EACH_MEMBER(cluster, member)) {
        assert_ok(member_open(member));
    }
    call(cluster->at[1].node, FREE, false);
    return cluster->count == 1 ? &cluster->at[1] : cluster_leader(cluster);
}

static void leave(struct member *member, struct cell_call head, bool is_query)
{
    ringstar_code code;
    WAIT_UNTIL((code = (is_query ? ringstar_read : ringstar_propose)(
                    member->node, &head, sizeof head, PATIENCE_NS, count_outcome, &held)) !=
               RINGSTAR_BUSY);
    assert_ok(code);
}

static void block_a_cell(struct member *member)
{
    leave(member, (struct cell_call){.cells = GATED, .waits = true}, false);
    WAIT_UNTIL(cells_of(member)->waiting == 1);
}

/* Applies `count` commands of `size` bytes to a cell, many at a time. */
static void pour(struct member *member, uint64_t cells, uint64_t count, size_t size)
{
    static struct outcomes outcomes;
    static struct cell_call command[RINGSTAR_MAX_COMMAND / sizeof(struct cell_call)];
    memset(&outcomes, 0, sizeof outcomes);
    command[0].cells = cells;
    for (uint64_t sent = 0; sent < count; sent++) {
        WAIT_UNTIL(ringstar_propose(member->node, command, size, PATIENCE_NS, count_outcome,
                                    &outcomes) == RINGSTAR_OK);
    }
    WAIT_UNTIL(outcomes.total == count);
    assert_int_equal(outcomes.by_code[RINGSTAR_OK], count);
}

static void assert_same_state(struct cluster *cluster)
{
    uint64_t digest = call(cluster->at[1].node, EVERY_CELL, true);
    for (EACH_MEMBER(cluster, member)) {
        assert_int_equal(call(member->node, EVERY_CELL, true), digest);
    }
}

/* ---- Who waits for whom ---- */

static void threads_are_bounded_and_one_is_the_polling_thread(void **state)
{
    struct member *member = &plan(state, 1, ON_DISK)->at[1];
    assert_ok(ringstar_config_set(&member->config, "apply-threads", "65"));
    assert_fails(member_open(member), RINGSTAR_INVALID, "apply-threads is 65");
    member->config.apply_threads = 1;
    assert_ok(member_open(member));
    assert_null(member->node->handover);
}

static void threads_run_only_queries_side_by_side_without_keys(void **state)
{
    struct cluster *cluster = plan(state, 1, IN_MEMORY);
    cluster->at[1].machine.keys = NULL;
    struct member *member = start(cluster);
    leave(member, (struct cell_call){.cells = GATED, .waits = true}, true);
    leave(member, (struct cell_call){.cells = GATED, .waits = true}, true);
    WAIT_UNTIL(cells_of(member)->waiting == 2);
    uint64_t last = member_status(member).applied_index;
    leave(member, (struct cell_call){.cells = FREE}, false);
    WAIT_UNTIL(member_status(member).applied_index > last);
    assert_int_equal(held.total, 0);
    cells_of(member)->gate_open = true;
    WAIT_UNTIL(held.by_code[RINGSTAR_OK] == 3);
}

static size_t key_of_its_own(void *state, const void *data, size_t size, bool is_query,
                             uint64_t keys[RINGSTAR_MAX_KEYS])
{
    (void)state;
    (void)data;
    keys[0] = size;
    return is_query ? 0 : 1;
}

/* The tally's digest depends on the order of all commands, whatever their keys say. */
static void threads_keep_the_order_of_all_commands_for_a_state_on_disk(void **state)
{
    struct cluster *cluster = cluster_plan(state, 3, ON_DISK);
    memset(&held, 0, sizeof held);
    for (EACH_MEMBER(cluster, member)) {
        member->machine = tally_persisting_machine(&member->tally);
        member->machine.keys = key_of_its_own;
        member->config.apply_threads = member->config.id == 1 ? 1 : THREADS;
    }
    cluster_start(cluster);
    struct member *member = &cluster->at[2];
    for (size_t size = 1; size <= 2000; size++) {
        assert_ok(
            ringstar_propose(member->node, filler(), size, PATIENCE_NS, count_outcome, &held));
        if (size == 1000) {
            assert_ok(ringstar_checkpoint(member->node, PATIENCE_NS, count_outcome, &held));
        }
    }
    WAIT_UNTIL(held.by_code[RINGSTAR_OK] == 2001);
    member_close(member);
    assert_ok(ringstar_open(&member->config, &member->machine, &member->node));
    member_commit(member, 8);
    cluster_converge(cluster, &cluster->at[1]);
}

static void threads_let_any_number_of_calls_pass_a_slow_one(void **state)
{
    struct member *member = start(plan(state, 1, IN_MEMORY));
    block_a_cell(member);
    leave(member, (struct cell_call){.cells = GATED | 4}, false);
    leave(member, (struct cell_call){.cells = 4}, true);
    pour(member, FREE, 2 * RS_MAX_HANDED_CALLS, sizeof(struct cell_call));
    pour(member, FREE, 40, RINGSTAR_MAX_COMMAND);
    call(member->node, FREE, true);
    assert_int_equal(held.total, 0);
    assert_int_equal(member_status(member).commands_applied, cells_of(member)->applied);
    cells_of(member)->gate_open = true;
    WAIT_UNTIL(held.by_code[RINGSTAR_OK] == 3);
}

static void threads_all_run_at_once_on_commands_and_on_queries_of_one_key(void **state)
{
    struct member *member = start(plan(state, 1, IN_MEMORY));
    for (uint64_t i = 0; i < THREADS; i++) {
        bool is_query = i % 2 == 0;
        leave(member, (struct cell_call){.cells = is_query ? 1 : 1U << i, .waits = true}, is_query);
    }
    WAIT_UNTIL(cells_of(member)->waiting == THREADS);
}

static void fill_the_queue_under(void **state, ringstar_protocol protocol)
{
    struct cluster *cluster = plan(state, 3, IN_MEMORY);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = protocol;
    }
    struct member *leader = start(cluster);
    struct member *follower = cluster_follower(cluster);
    for (EACH_MEMBER(cluster, member)) {
        cells_of(member)->gate_open = member != leader;
    }
    block_a_cell(leader);
    pour(follower, GATED, RS_MAX_HANDED_CALLS + 100, sizeof(struct cell_call));
    leave(leader, (struct cell_call){.cells = FREE}, true);
    pour(follower, GATED, 2, RINGSTAR_MAX_COMMAND);
    call(follower->node, FREE, false);
    ringstar_status status = member_status(leader);
    assert_int_equal(status.role, RINGSTAR_ROLE_LEADER);
    assert_true(status.applied_index + 100 <= status.commit_index);
    cells_of(leader)->gate_open = true;
    WAIT_UNTIL(held.by_code[RINGSTAR_OK] == 2);
    assert_same_state(cluster);
}

static void threads_with_a_full_queue_leave_the_polling_thread_at_work(void **state)
{
    fill_the_queue_under(state, RINGSTAR_PROTOCOL_RAFT_STAR);
    assert_int_equal(tear_down(state) + cluster_setup(state), 0);
    fill_the_queue_under(state, RINGSTAR_PROTOCOL_PARALLEL_RAFT);
}

static void threads_with_a_full_queue_of_commands_still_take_reads(void **state)
{
    struct member *member = start(plan(state, 1, IN_MEMORY));
    block_a_cell(member);
    uint64_t first = member_status(member).applied_index;
    for (int i = 1; i < RS_MAX_HANDED_CALLS; i++) {
        leave(member, (struct cell_call){.cells = GATED}, false);
    }
    WAIT_UNTIL(member_status(member).applied_index == first + RS_MAX_HANDED_CALLS - 1);
    call(member->node, FREE, true);
    assert_int_equal(held.total, 0);
}

static void keep_digest(void *digest, const ringstar_result *result)
{
    atomic_store((_Atomic uint64_t *)digest,
                 result->size == 8 ? *(const uint64_t *)result->data : 1);
}

static void threads_give_a_client_each_reply_though_they_end_out_of_order(void **state)
{
    static _Atomic uint64_t slow_digest;
    struct cluster *cluster = plan(state, 3, IN_MEMORY);
    struct member *leader = start(cluster);
    ringstar_config config = leader->config;
    ringstar_node *client;
    config.log = NULL;
    assert_ok(ringstar_connect(&config, NULL, &client));
    struct cell_call slow = {.cells = GATED, .reply_words = 1, .waits = true};
    assert_ok(ringstar_propose(client, &slow, sizeof slow, PATIENCE_NS, keep_digest, &slow_digest));
    uint64_t digest = call(client, FREE, false);
    assert_int_equal(call(client, FREE, true), digest);
    assert_int_equal(slow_digest, 0);

    /* Whoever leads next has to give the reply that it saved after a later one. */
    ringstar_stop(leader->node);
    for (EACH_MEMBER(cluster, member)) {
        cells_of(member)->gate_open = true;
    }
    WAIT_UNTIL(slow_digest != 0);
    assert_int_equal(call(client, GATED, true), slow_digest);
    ringstar_close(client);
    WAIT_UNTIL(machines[leader->config.id % 3 + 1].applied == 3);
}

static void check_long_reply(void *outcomes, const ringstar_result *result)
{
    const uint64_t *words = result->data;
    if (result->size == RINGSTAR_MAX_REPLY && memcmp(words, words + 1, result->size - 8) == 0) {
        count_outcome(outcomes, result);
    }
}

static void threads_keep_the_largest_replies_until_the_caller_polls(void **state)
{
    struct cluster *cluster = plan(state, 1, IN_MEMORY);
    cluster->at[1].config.caller_polls = true;
    struct member *member = start(cluster);
    for (uint64_t i = 0; i < 5 * THREADS; i++) {
        struct cell_call head = {.cells = 1U << i, .reply_words = RINGSTAR_MAX_REPLY / 8};
        assert_ok(ringstar_propose(member->node, &head, sizeof head, PATIENCE_NS, check_long_reply,
                                   &held));
    }
    WAIT_UNTIL((ringstar_poll(member->node), held.by_code[RINGSTAR_OK] == 5 * THREADS));
}

static void *open_the_gate_soon(void *cells)
{
    usleep(20000);
    ((struct cells *)cells)->gate_open = true;
    return NULL;
}

static void threads_keep_a_lease_read_on_the_spot_behind_a_running_command(void **state)
{
    struct cluster *cluster = plan(state, 1, IN_MEMORY);
    cluster->at[1].config.caller_polls = true;
    cluster->at[1].config.reads = RINGSTAR_READS_LEADER_LEASE;
    struct member *member = start(cluster);
    WAIT_UNTIL((ringstar_poll(member->node), member_status(member).holds_lease));
    uint64_t before = call(member->node, GATED, true);
    leave(member, (struct cell_call){.cells = GATED, .waits = true}, false);
    WAIT_UNTIL((ringstar_poll(member->node), cells_of(member)->waiting == 1));
    pthread_t opener;
    assert_int_equal(pthread_create(&opener, NULL, open_the_gate_soon, cells_of(member)), 0);
    uint64_t after = call(member->node, GATED, true);
    pthread_join(opener, NULL);
    assert_int_not_equal(after, before);
}

/* ---- The whole state ---- */

static void threads_finish_before_a_backup_or_checkpoint_and_a_restart_replays(void **state)
{
    struct cluster *cluster = plan(state, 1, ON_DISK);
    struct member *member = start(cluster);
    struct cells *cells = cells_of(member);
    char path[PATH_SIZE];
    path_join(path, cluster->dir, "backup");
    int fd = open(path, O_CREAT | O_WRONLY, 0600);
    for (int saves = 0; saves < 2; saves++) {
        cells->gate_open = false;
        block_a_cell(member);
        assert_ok(saves == 0
                      ? ringstar_backup(member->node, fd, PATIENCE_NS, count_outcome, &held)
                      : ringstar_checkpoint(member->node, PATIENCE_NS, count_outcome, &held));
        uint64_t last = member_status(member).last_index;
        leave(member, (struct cell_call){.cells = FREE}, false);
        WAIT_UNTIL(member_status(member).commit_index > last);
        assert_int_equal(cells->snapshots, saves);
        cells->gate_open = true;
        WAIT_UNTIL(held.by_code[RINGSTAR_OK] == 3 * (uint64_t)(saves + 1));
    }
    close(fd);
    pour(member, GATED, RS_MAX_HANDED_CALLS + 1, sizeof(struct cell_call));
    uint64_t digest = call(member->node, EVERY_CELL, true);
    member_close(member);
    memset(cells, 0, sizeof *cells);
    cells->gate_open = true;
    assert_ok(member_open(member));
    assert_int_equal(call(member->node, EVERY_CELL, true), digest);
}

static void threads_finish_before_a_restore_is_announced(void **state)
{
    struct cluster *cluster = plan(state, 3, IN_MEMORY);
    struct member *leader = start(cluster);
    struct member *slow = cluster_follower(cluster);
    for (EACH_MEMBER(cluster, member)) {
        cells_of(member)->gate_open = member != slow;
    }
    /* Unpolled, it falls off the leader's log with a command half done. */
    member_close(slow);
    slow->config.caller_polls = true;
    assert_ok(member_open(slow));
    call(slow->node, FREE, false);
    int announced = cells_of(slow)->restores_announced;
    uint64_t installed = member_status(slow).snapshots_installed;
    leave(leader, (struct cell_call){.cells = GATED, .waits = true}, false);
    WAIT_UNTIL((ringstar_poll(slow->node), cells_of(slow)->waiting == 1));
    int snapshots = machines[1].snapshots + machines[2].snapshots + machines[3].snapshots;
    pour(leader, FREE, 40, RINGSTAR_MAX_COMMAND);
    WAIT_UNTIL((ringstar_poll(slow->node),
                machines[1].snapshots + machines[2].snapshots + machines[3].snapshots > snapshots));
    for (int polls = 0; polls < 100; polls++) {
        ringstar_poll(slow->node);
        usleep(500);
    }
    assert_int_equal(cells_of(slow)->restores_announced, announced);
    cells_of(slow)->gate_open = true;
    WAIT_UNTIL((ringstar_poll(slow->node), member_status(slow).snapshots_installed > installed));
    assert_true(cells_of(slow)->restores_announced > announced);
    assert_int_equal(call(slow->node, EVERY_CELL, true), call(leader->node, EVERY_CELL, true));
}

struct caller {
    pthread_t thread;
    ringstar_node *node;
    uint64_t random;
    atomic_bool *stop;
    struct outcomes outcomes;
};

/* Always has calls running, so that a snapshot has to make its own pause. */
static void *call_at_random(void *arg)
{
    struct caller *caller = arg;
    for (uint64_t sent = 0; !*caller->stop;) {
        uint64_t draw = caller->random = ringstar_key(&caller->random, sizeof caller->random);
        struct cell_call head[64] = {{.cells = 1U << draw % 8 | 1U << (draw >> 8) % 16,
                                      .sleep_us = (draw >> 16) % 4 == 0 ? 200 : 0,
                                      .reply_words = (uint32_t)(draw >> 20) % 3}};
        head->cells = (draw >> 24) % 50 == 0 ? EVERY_CELL : head->cells;
        bool is_query = (draw >> 32) % 3 == 0;
        if (sent - caller->outcomes.total >= 16) {
            (void)ringstar_propose_wait(caller->node, head, sizeof head, PATIENCE_NS, NULL, NULL);
        } else if ((is_query ? ringstar_read : ringstar_propose)(caller->node, head, sizeof head,
                                                                 PATIENCE_NS, count_outcome,
                                                                 &caller->outcomes) == 0) {
            sent++;
        }
    }
    return NULL;
}

static void mix_under(void **state, ringstar_protocol protocol)
{
    static struct caller callers[2];
    static atomic_bool stop;
    stop = false;
    struct cluster *cluster = plan(state, 3, ON_DISK);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = protocol;
        member->config.checkpoint_bytes = 256 << 10;
        member->config.callers_assist = member->config.id == 1;
    }
    start(cluster);
    for (size_t i = 0; i < 2; i++) {
        callers[i] = (struct caller){.node = cluster->at[1 + i].node, .random = i, .stop = &stop};
        assert_int_equal(pthread_create(&callers[i].thread, NULL, call_at_random, &callers[i]), 0);
    }
    struct member *third = &cluster->at[3];
    WAIT_UNTIL(member_status(third).checkpoints >= 2);
    member_close(third);
    pour(&cluster->at[1], FREE, 20, RINGSTAR_MAX_COMMAND);
    memset(cells_of(third), 0, sizeof(struct cells));
    assert_ok(member_open(third));
    WAIT_UNTIL(member_status(third).snapshots_installed >= 1);
    stop = true;
    for (size_t i = 0; i < 2; i++) {
        pthread_join(callers[i].thread, NULL);
        call(callers[i].node, EVERY_CELL, false);
        assert_true(callers[i].outcomes.by_code[RINGSTAR_OK] > 0);
    }
    assert_same_state(cluster);
}

static void threads_agree_through_checkpoints_and_snapshots_under_every_protocol(void **state)
{
    for (unsigned protocol = 0; rs_protocol_name(protocol); protocol++) {
        if (protocol != RINGSTAR_PROTOCOL_RAFT && protocol != RINGSTAR_PROTOCOL_PAXOS) {
            mix_under(state, protocol);
            assert_int_equal(tear_down(state) + cluster_setup(state), 0);
        }
    }
}

/* ---- Calls into the library, and the end ---- */

static struct {
    ringstar_code blocking;
    ringstar_code proposed;
    uint64_t rest_ns;
    uint32_t id;
} seen;

static void call_everything(void *arg)
{
    struct member *member = arg;
    struct cell_call head = {.cells = FREE};
    ringstar_status status = {.size = sizeof status};
    seen.blocking = ringstar_read_wait(member->node, &head, sizeof head, PATIENCE_NS, NULL, NULL);
    seen.proposed =
        ringstar_propose(member->node, &head, sizeof head, PATIENCE_NS, count_outcome, &held);
    seen.rest_ns = ringstar_poll(member->node);
    seen.id = ringstar_get_status(member->node, &status) == RINGSTAR_OK ? status.id : 0;
    ringstar_close(member->node);
}

static void threads_may_call_the_library_but_not_block(void **state)
{
    struct member *member = &plan(state, 1, IN_MEMORY)->at[1];
    member->config.caller_polls = true;
    cells_of(member)->hook = call_everything;
    cells_of(member)->hook_arg = member;
    assert_ok(member_open(member));
    leave(member, (struct cell_call){.cells = GATED, .hooked = true}, false);
    WAIT_UNTIL((ringstar_poll(member->node), held.by_code[RINGSTAR_OK] == 2));
    assert_int_equal(seen.blocking, RINGSTAR_INVALID);
    assert_true(seen.proposed == RINGSTAR_OK && seen.rest_ns == 0 && seen.id == 1);
    assert_true(member_logged(member, "from a callback is ignored"));
}

static void fail_the_node(void *member)
{
    ringstar_fail(((struct member *)member)->node, "the disk is on fire");
}

/* One command runs at the gate, and a command and a query wait behind it. */
static struct member *start_with_three_calls(void **state, bool hooked)
{
    struct member *member = start(plan(state, 1, IN_MEMORY));
    cells_of(member)->hook = fail_the_node;
    cells_of(member)->hook_arg = member;
    leave(member, (struct cell_call){.cells = GATED, .waits = true, .hooked = hooked}, false);
    WAIT_UNTIL(cells_of(member)->waiting == 1);
    leave(member, (struct cell_call){.cells = GATED}, false);
    leave(member, (struct cell_call){.cells = GATED}, true);
    call(member->node, FREE, false);
    return member;
}

static void threads_start_nothing_after_one_fails_the_node(void **state)
{
    struct member *member = start_with_three_calls(state, true);
    cells_of(member)->gate_open = true;
    WAIT_UNTIL(held.total == 3);
    assert_int_equal(held.by_code[RINGSTAR_UNKNOWN], 2);
    assert_int_equal(held.by_code[RINGSTAR_STORAGE], 1);
    WAIT_UNTIL(member_says(member, "on fire"));
    member_close(member);
    assert_int_equal(cells_of(member)->applied, 3);
}

static void threads_do_not_hold_up_a_stop_and_are_awaited_by_a_close(void **state)
{
    struct member *member = start_with_three_calls(state, false);
    ringstar_stop(member->node);
    WAIT_UNTIL(held.total == 3);
    assert_int_equal(held.by_code[RINGSTAR_UNKNOWN], 2);
    assert_int_equal(held.by_code[RINGSTAR_CLOSED], 1);
    pthread_t opener;
    assert_int_equal(pthread_create(&opener, NULL, open_the_gate_soon, cells_of(member)), 0);
    member_close(member);
    assert_int_equal(cells_of(member)->applied, 3);
    pthread_join(opener, NULL);
    assert_int_equal(held.total, 3);
}

#define TEST(test) cmocka_unit_test_setup_teardown(test, cluster_setup, tear_down)

int test_side_by_side(void)
{
    const struct CMUnitTest tests[] = {
        TEST(threads_are_bounded_and_one_is_the_polling_thread),
        TEST(threads_run_only_queries_side_by_side_without_keys),
        TEST(threads_keep_the_order_of_all_commands_for_a_state_on_disk),
        TEST(threads_with_a_full_queue_of_commands_still_take_reads),
        TEST(threads_give_a_client_each_reply_though_they_end_out_of_order),
        TEST(threads_let_any_number_of_calls_pass_a_slow_one),
        TEST(threads_all_run_at_once_on_commands_and_on_queries_of_one_key),
        TEST(threads_with_a_full_queue_leave_the_polling_thread_at_work),
        TEST(threads_keep_the_largest_replies_until_the_caller_polls),
        TEST(threads_keep_a_lease_read_on_the_spot_behind_a_running_command),
        TEST(threads_finish_before_a_backup_or_checkpoint_and_a_restart_replays),
        TEST(threads_finish_before_a_restore_is_announced),
        TEST(threads_agree_through_checkpoints_and_snapshots_under_every_protocol),
        TEST(threads_may_call_the_library_but_not_block),
        TEST(threads_start_nothing_after_one_fails_the_node),
        TEST(threads_do_not_hold_up_a_stop_and_are_awaited_by_a_close),
    };
    return cmocka_run_group_tests_name("side by side", tests, NULL, NULL);
}
