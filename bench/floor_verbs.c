/* The floor on verbs: inline RDMA writes on a reliable connection, found by polling memory. The
 * connection manager only sets the connection up. */
#include "bench/floor.h"

#include "bench/processes.h"

#include <errno.h>
#include <rdma/rdma_cma.h>
#include <stdio.h>
#include <string.h>

#define SEND_QUEUE 128
#define SIGNAL_EVERY (SEND_QUEUE / 4)

struct target {
    uint64_t address;
    uint32_t rkey;
};

static struct rdma_cm_id *connection;
static struct target remote;
static _Alignas(4096) struct floor_message inbox;

static void require(bool succeeded, const char *call)
{
    if (!succeeded) {
        die("%s failed: %s. Is $RINGSTAR_ADDR the address of an RDMA device? Without one, run "
            "under soft-roce/run, or use --transport shm or tcp",
            call, strerror(errno));
    }
}

static struct rdma_cm_id *create_endpoint(const struct floor_meeting *meeting, int flags)
{
    char port[8];
    snprintf(port, sizeof port, "%u", meeting->port);
    struct rdma_addrinfo hints = {.ai_flags = flags, .ai_port_space = RDMA_PS_TCP};
    struct rdma_addrinfo *address = NULL;
    require(rdma_getaddrinfo(meeting->host, port, &hints, &address) == 0, "rdma_getaddrinfo");
    struct ibv_qp_init_attr queues = {.qp_type = IBV_QPT_RC,
                                      .cap = {.max_send_wr = SEND_QUEUE,
                                              .max_recv_wr = 1,
                                              .max_send_sge = 1,
                                              .max_recv_sge = 1,
                                              .max_inline_data = FLOOR_BYTES}};
    struct rdma_cm_id *id = NULL;
    require(rdma_create_ep(&id, address, NULL, &queues) == 0, "rdma_create_ep");
    rdma_freeaddrinfo(address);
    return id;
}

static void learn_remote(void)
{
    const struct rdma_conn_param *theirs = &connection->event->param.conn;
    require(theirs->private_data_len >= sizeof remote, "the exchange of keys");
    memcpy(&remote, theirs->private_data, sizeof remote);
}

static void verbs_open(struct floor_meeting *meeting, int side)
{
    connection = create_endpoint(meeting, side == 1 ? RAI_PASSIVE : 0);
    if (side == 1) {
        require(rdma_listen(connection, 1) == 0, "rdma_listen");
        meeting->listening = true;
        require(rdma_get_request(connection, &connection) == 0, "rdma_get_request");
        learn_remote();
    }
    struct ibv_mr *region = ibv_reg_mr(connection->pd, &inbox, sizeof inbox,
                                       IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
    require(region != NULL, "ibv_reg_mr");
    struct target local = {(uintptr_t)&inbox, region->rkey};
    struct rdma_conn_param mine = {
        .private_data = &local, .private_data_len = sizeof local, .retry_count = 6};
    if (side == 1) {
        require(rdma_accept(connection, &mine) == 0, "rdma_accept");
    } else {
        require(rdma_connect(connection, &mine) == 0, "rdma_connect");
        learn_remote();
    }
}

static void await_completion(void)
{
    struct ibv_wc completion;
    int polled;
    while ((polled = ibv_poll_cq(connection->send_cq, 1, &completion)) == 0) {
    }
    if (polled < 0 || completion.status != IBV_WC_SUCCESS) {
        die("an RDMA write failed: %s",
            polled < 0 ? "cannot poll" : ibv_wc_status_str(completion.status));
    }
}

static void verbs_send(uint64_t number)
{
    struct floor_message message = {.number = number};
    bool signalled = number % SIGNAL_EVERY == 0;
    struct ibv_sge source = {.addr = (uintptr_t)&message, .length = sizeof message};
    struct ibv_send_wr write = {.sg_list = &source,
                                .num_sge = 1,
                                .opcode = IBV_WR_RDMA_WRITE,
                                .send_flags = IBV_SEND_INLINE | (signalled ? IBV_SEND_SIGNALED : 0),
                                .wr.rdma = {.remote_addr = remote.address, .rkey = remote.rkey}};
    struct ibv_send_wr *bad = NULL;
    errno = ibv_post_send(connection->qp, &write, &bad);
    require(errno == 0, "ibv_post_send");
    if (signalled && number > SIGNAL_EVERY) {
        await_completion(); /* of the signalled write before this one, which is long done */
    }
}

static uint64_t verbs_peek(void)
{
    return atomic_load_explicit(&inbox.number, memory_order_acquire);
}

const struct floor_link floor_verbs = {verbs_open, verbs_send, verbs_peek};
