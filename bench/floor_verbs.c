/* The floor on verbs: RDMA writes on a reliable connection, inline if the device allows, found by
 * polling memory. The connection manager only sets the connection up. */
#include "bench/floor.h"

#include "bench/processes.h"

#include <errno.h>
#include <rdma/rdma_cma.h>
#include <string.h>

#define RESOLVE_MS 2000
#define SEND_QUEUE 128
#define SIGNAL_EVERY (SEND_QUEUE / 4)

struct target {
    uint64_t address;
    uint32_t rkey;
};

static const struct floor_meeting *place;
static struct rdma_cm_id *connection;
static struct target remote;
static bool sends_inline;
static uint32_t outbox_key;
static _Alignas(4096) struct floor_message inbox;
static _Alignas(4096) struct floor_message outbox;

static void require(bool succeeded, const char *call)
{
    if (!succeeded) {
        die("the floor at %s: %s failed: %s. Do its ends have the addresses of RDMA devices? See "
            "`ringstar doctor`. Without a device, run under soft-roce/run, or use --transport tcp",
            place->hosts[1], call, strerror(errno));
    }
}

/* The side that dials names its own address too, as routing by source needs. */
static struct rdma_cm_id *create_endpoint(int side)
{
    union endpoint own = resolve(place->hosts[side], side == 1 ? place->port : 0);
    union endpoint far = resolve(place->hosts[1], place->port);
    struct rdma_cm_id *id = NULL;
    require(rdma_create_id(NULL, &id, NULL, RDMA_PS_TCP) == 0, "rdma_create_id");
    if (side == 1) {
        require(rdma_bind_addr(id, &own.any) == 0, "rdma_bind_addr");
        return id;
    }
    require(rdma_resolve_addr(id, &own.any, &far.any, RESOLVE_MS) == 0, "rdma_resolve_addr");
    require(rdma_resolve_route(id, RESOLVE_MS) == 0, "rdma_resolve_route");
    return id;
}

/* A device may refuse so much inline data, or grant less than it was asked for. */
static void create_queues(void)
{
    for (uint32_t wanted = FLOOR_BYTES;; wanted = 0) {
        struct ibv_qp_init_attr queues = {.qp_type = IBV_QPT_RC,
                                          .cap = {.max_send_wr = SEND_QUEUE,
                                                  .max_recv_wr = 1,
                                                  .max_send_sge = 1,
                                                  .max_recv_sge = 1,
                                                  .max_inline_data = wanted}};
        if (rdma_create_qp(connection, NULL, &queues) == 0) {
            sends_inline = queues.cap.max_inline_data >= FLOOR_BYTES;
            return;
        }
        require(wanted > 0, "rdma_create_qp");
    }
}

static struct ibv_mr *register_message(struct floor_message *message, unsigned access)
{
    struct ibv_mr *region = ibv_reg_mr(connection->pd, message, sizeof *message, access);
    require(region != NULL, "ibv_reg_mr");
    return region;
}

static void learn_remote(void)
{
    const struct rdma_conn_param *theirs = &connection->event->param.conn;
    require(theirs->private_data_len >= sizeof remote, "the exchange of keys");
    memcpy(&remote, theirs->private_data, sizeof remote);
}

static void verbs_open(struct floor_meeting *meeting, int side)
{
    place = meeting;
    connection = create_endpoint(side);
    if (side == 1) {
        require(rdma_listen(connection, 1) == 0, "rdma_listen");
        meeting->listening = true;
        require(rdma_get_request(connection, &connection) == 0, "rdma_get_request");
        learn_remote();
    }
    create_queues();
    outbox_key = register_message(&outbox, 0)->lkey;
    const struct ibv_mr *region =
        register_message(&inbox, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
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

/* The outbox is free again: the other side has answered what it last held. */
static void verbs_send(uint64_t number)
{
    atomic_store_explicit(&outbox.number, number, memory_order_release);
    bool signalled = number % SIGNAL_EVERY == 0;
    struct ibv_sge source = {(uintptr_t)&outbox, sizeof outbox, outbox_key};
    struct ibv_send_wr write = {.sg_list = &source,
                                .num_sge = 1,
                                .opcode = IBV_WR_RDMA_WRITE,
                                .send_flags = (sends_inline ? IBV_SEND_INLINE : 0) |
                                              (signalled ? IBV_SEND_SIGNALED : 0),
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
