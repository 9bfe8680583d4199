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
        if (round == 2)
            break;
        run_command("netdev=$(cat /sys/class/infiniband/rxe0/parent) && rdma link delete rxe0 && "
                    "sleep 0.3 && rdma link add rxe0 type rxe netdev $netdev && "
                    "chmod 666 /dev/infiniband/*");
    }
    assert_true(node_logged(all[0], "again"));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        NODE_TEST(shm_refuses_another_user),
        NODE_TEST(links_return_after_the_device_is_deleted_and_added_under_load),
    };
    take_arguments(argc, argv);
    return cmocka_run_group_tests_name("privileged", tests, NULL, NULL);
}
