/* Tests that need root and an RDMA device to spare, and so run only in a guest. */
#include "rdma/sockets.h"
#include "tests/rdma/node.h"

#include <sys/wait.h>
#include <unistd.h>

enum { NOBODY = 65534 };

static void shm_refuses_another_user(void **state)
{
    (void)state;
    test_transport = RINGSTAR_TRANSPORT_SHM;
    struct node *one = node_open(node_create(1));
    test_transport = RINGSTAR_TRANSPORT_VERBS;
    struct sockaddr_un name;
    socklen_t size = rs_shm_socket_name(one->address, &name);
    pid_t child = fork();
    if (child == 0) {
        char byte;
        int fd = setuid(NOBODY) == 0 ? socket(AF_UNIX, SOCK_SEQPACKET, 0) : -1;
        _exit(connect(fd, (struct sockaddr *)&name, size) != 0 || read(fd, &byte, 1) != 0);
    }
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    RUN_UNTIL(node_logged(one, "it runs as another user"));
}

/* The nodes keep running, since the kernel may wait for them to let go of the device. */
static void run_command(const char *command)
{
    int status = -1;
    pid_t child = fork();
    if (child == 0) {
        execl("/bin/sh", "sh", "-c", command, NULL);
        _exit(127);
    }
    RUN_UNTIL(waitpid(child, &status, WNOHANG) == child);
    assert_int_equal(status, 0);
}

static void links_return_after_the_device_is_deleted_and_added_under_load(void **state)
{
    (void)state;
    struct node *all[] = {node_create(1), node_create(2), node_create(3)};
    for (size_t i = 0; i < 3; i++) {
        node_open(all[i])->flood_size = 1024;
        node_dial(all[i], all[(i + 1) % 3]);
    }
    for (unsigned round = 0;; round++) {
        for (size_t i = 0; i < 3; i++) {
            const struct link_state *next = &all[i]->peers[(i + 1) % 3 + 1];
            RUN_UNTIL(next->downs >= round && next->up && next->received > 20);
        }
        if (round == 2) {
            break;
        }
        run_command("type=$RINGSTAR_DRIVER && rdma link delete ${type}0 && sleep 0.3 && "
                    "rdma link add ${type}0 type $type netdev dummy0 && "
                    "chmod 666 /dev/infiniband/*");
    }
    assert_true(node_logged(all[0], "again"));
}

static void open_two_at(const char *host, struct node *nodes[2])
{
    for (uint32_t i = 0; i < 2; i++) {
        nodes[i] = node_create(i + 1);
        node_move(nodes[i], host);
        node_open(nodes[i]);
    }
    node_connect(nodes[0], nodes[1]);
    node_exchange(nodes[0], nodes[1]);
}

static void a_link_local_address_works_with_its_zone(void **state)
{
    (void)state;
    struct node *nodes[2];
    run_command("ip address add fe80::7/64 dev dummy0 nodad && sleep 0.2");
    open_two_at("[fe80::7%dummy0]", nodes);
}

static void a_bond_that_fails_over_is_not_taken_for_a_lost_device(void **state)
{
    (void)state;
    struct node *nodes[2];
    run_command("ip link add pair type bond mode active-backup fail_over_mac active && "
                "ip link add left master pair type dummy && "
                "ip link add right master pair type dummy && "
                "ip address add 198.51.100.1/24 dev pair && ip link set pair up && "
                "rdma link add bonded type $RINGSTAR_DRIVER netdev pair");
    open_two_at("198.51.100.1", nodes);
    run_command("ip link set pair type bond active_slave right");
    if (access("/sys/module/siw", F_OK) == 0) {
        RUN_UNTIL(node_logged(nodes[0], "has not followed"));
        run_command("ip link set pair type bond active_slave left");
    }
    RUN_UNTIL(node_logged(nodes[0], "again") && node_logged(nodes[1], "again"));
    RUN_UNTIL(nodes[0]->peers[2].downs && nodes[1]->peers[1].downs);
    node_exchange(nodes[0], nodes[1]);
    RUN_UNTIL(node_logged(nodes[0], "bond fails over") || node_logged(nodes[1], "bond fails over"));
    assert_int_equal(node_logged(nodes[0], "has gone") + node_logged(nodes[1], "has gone"), 0);
}

/* As on hosts that are cabled in pairs: the way to the peer is not from the listening address. */
static void a_peer_behind_another_interface_is_reached(void **state)
{
    (void)state;
    run_command("ip link add second up type dummy && ip address add 203.0.113.1/24 dev second && "
                "rdma link add second type $RINGSTAR_DRIVER netdev second && "
                "ip link set dummy0 arp on && "
                "ip rule add pref 10 lookup local && ip rule delete pref 0 && "
                "ip rule add pref 5 from $RINGSTAR_ADDR to 203.0.113.1 unreachable");
    struct node *one = node_open(node_create(1));
    struct node *two = node_create(2);
    node_move(two, "203.0.113.1");
    node_connect(one, node_open(two));
    node_exchange(one, two);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(shm_refuses_another_user),
        NODE_TEST(links_return_after_the_device_is_deleted_and_added_under_load),
        NODE_TEST(a_link_local_address_works_with_its_zone),
        NODE_TEST(a_bond_that_fails_over_is_not_taken_for_a_lost_device),
        NODE_TEST(a_peer_behind_another_interface_is_reached),
    };
    take_arguments(argc, argv);
    return cmocka_run_group_tests_name("privileged", tests, NULL, NULL);
}
