/* The verbs link under the habits of other drivers. The device is a real one, and the linker routes
 * a few calls through here, where they are held to those drivers' limits. */
#include "rdma/verbs.h"
#include "tests/rdma/node.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define WRAP(name) __typeof__(name) __real_##name, __wrap_##name

WRAP(rdma_create_qp);
WRAP(rdma_connect);
WRAP(rdma_accept);
WRAP(ibv_destroy_cq);
WRAP(ibv_is_fork_initialized);
WRAP(ibv_fork_init);

/* Set before any node opens. */
static struct habits {
    uint32_t grants_inline; /* at most, whatever is asked */
    bool hides_grant;
    uint32_t refuses_inline_above;
    bool is_old; /* as release 0.1.0: no private data, and room for bare records only */
    int accept_error;
    bool is_disassociated;
} habits;

static atomic_uint inline_asked; /* for the last queue pair that was made */
static atomic_int fork_init_result = -1;
static int (*real_post_receive)(struct ibv_qp *, struct ibv_recv_wr *, struct ibv_recv_wr **);

static int post_receive(struct ibv_qp *pair, struct ibv_recv_wr *request, struct ibv_recv_wr **bad)
{
    if (habits.is_old) {
        request->sg_list->length = RS_RECORD_BYTES;
    }
    return real_post_receive(pair, request, bad);
}

int __wrap_rdma_create_qp(struct rdma_cm_id *id, struct ibv_pd *pd, struct ibv_qp_init_attr *attr)
{
    uint32_t asked = attr->cap.max_inline_data;
    if (habits.refuses_inline_above && asked > habits.refuses_inline_above) {
        errno = EINVAL;
        return -1;
    }
    if (habits.grants_inline && asked > habits.grants_inline) {
        attr->cap.max_inline_data = habits.grants_inline;
    }
    if (habits.is_old && id->verbs->ops.post_recv != post_receive) {
        real_post_receive = id->verbs->ops.post_recv;
        id->verbs->ops.post_recv = post_receive;
    }
    int result = __real_rdma_create_qp(id, pd, attr);
    if (habits.hides_grant) {
        attr->cap.max_inline_data = asked;
    }
    inline_asked = asked;
    return result;
}

static struct rdma_conn_param *as_sent(struct rdma_conn_param *parameters)
{
    if (habits.is_old) {
        parameters->private_data = NULL;
        parameters->private_data_len = 0;
    }
    return parameters;
}

int __wrap_rdma_connect(struct rdma_cm_id *id, struct rdma_conn_param *conn_param)
{
    return __real_rdma_connect(id, as_sent(conn_param));
}

int __wrap_rdma_accept(struct rdma_cm_id *id, struct rdma_conn_param *conn_param)
{
    errno = habits.accept_error;
    return errno ? -1 : __real_rdma_accept(id, as_sent(conn_param));
}

int __wrap_ibv_destroy_cq(struct ibv_cq *cq)
{
    return habits.is_disassociated ? EIO : __real_ibv_destroy_cq(cq);
}

enum ibv_fork_status __wrap_ibv_is_fork_initialized(void)
{
    return IBV_FORK_DISABLED;
}

int __wrap_ibv_fork_init(void)
{
    int result = __real_ibv_fork_init();
    fork_init_result = result;
    return result;
}

static struct node *one;
static struct node *two;

static void open_both(struct habits chosen)
{
    habits = chosen;
    one = node_open(node_create(1));
    two = node_open(node_create(2));
}

static void send_every_small_size(void)
{
    node_connect(one, two);
    for (size_t size = 0; size <= 320; size += 8) {
        assert_true(node_send(one, 2, size));
        RUN_UNTIL(two->peers[1].received == one->peers[2].sent || one->peers[2].downs);
        assert_int_equal(one->peers[2].downs, 0);
    }
}

/* As hns. */
static void less_inline_data_than_was_asked_for_is_enough(void **state)
{
    (void)state;
    open_both((struct habits){.grants_inline = 32});
    send_every_small_size();
}

/* As irdma. */
static void an_odd_limit_on_inline_data_is_used_in_full(void **state)
{
    (void)state;
    open_both((struct habits){.refuses_inline_above = 101});
    send_every_small_size();
    assert_int_equal(inline_asked, 96);
}

static void a_refused_write_is_logged_with_its_errno(void **state)
{
    (void)state;
    open_both((struct habits){.grants_inline = 32, .hides_grant = true});
    one->flood_size = 128;
    node_dial(one, two);
    RUN_UNTIL(node_logged(one, "the device refused to post a request: Invalid argument"));
}

static void a_failure_to_accept_is_logged_at_both_ends_with_its_status(void **state)
{
    (void)state;
    open_both((struct habits){.accept_error = ENOSPC});
    node_dial(one, two);
    RUN_UNTIL(node_logged(two, "error: cannot accept a peer: cannot answer a request: No space"));
    RUN_UNTIL(node_logged(one, "it declined (status 28)"));
}

static void a_peer_of_release_0_1_0_gets_bare_records(void **state)
{
    (void)state;
    open_both((struct habits){.is_old = true});
    send_every_small_size();
}

/* The call succeeds only before the first region is registered. */
static void queues_are_kept_from_children_in_time_and_links_outlive_a_fork(void **state)
{
    (void)state;
    open_both((struct habits){0});
    node_connect(one, two);
    assert_int_equal(fork_init_result, 0);
    pid_t child = fork();
    if (child == 0) {
        pause();
    }
    node_exchange(one, two);
    assert_int_equal(kill(child, SIGKILL), 0);
    assert_int_equal(waitpid(child, NULL, 0), child);
    node_exchange(one, two);
    assert_int_equal(one->peers[2].downs, 0);
}

static void a_device_that_was_taken_away_costs_no_descriptor(void **state)
{
    open_both((struct habits){.is_disassociated = true});
    remove_nodes(state);
    size_t before = count_entries("/proc/self/fd");
    open_both(habits);
    node_connect(one, two);
    remove_nodes(state);
    assert_int_equal(count_entries("/proc/self/fd"), before);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(queues_are_kept_from_children_in_time_and_links_outlive_a_fork),
        NODE_TEST(less_inline_data_than_was_asked_for_is_enough),
        NODE_TEST(an_odd_limit_on_inline_data_is_used_in_full),
        NODE_TEST(a_refused_write_is_logged_with_its_errno),
        NODE_TEST(a_failure_to_accept_is_logged_at_both_ends_with_its_status),
        NODE_TEST(a_peer_of_release_0_1_0_gets_bare_records),
        NODE_TEST(a_device_that_was_taken_away_costs_no_descriptor),
    };
    take_arguments(argc, argv);
    return cmocka_run_group_tests_name("drivers", tests, NULL, NULL);
}
