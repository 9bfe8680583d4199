/* Posts one-sided writes on a reliable connection, and keeps its queues.
 *
 * The completion queue is always armed for solicited completions, which only doorbells, records
 * and errors are. So plain writes cost the receiver nothing, and going to sleep needs no call.
 *
 * iWARP differs. It has no immediate data, so a doorbell is an empty send. siw raises no solicited
 * event, so the queue is armed for all completions. And a send that finds no receive request ends
 * the connection, so each end tells the other how many doorbells it has taken. */
#include "rdma/verbs.h"

#include "os/system.h"
#include "rdma/ring.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define FIRST_NUDGE_NS (10 * RINGSTAR_MS)

enum {
    DEFAULT_SLOTS = 128,
    RECEIVES = 64,
    MOST_UNTAKEN = RECEIVES - 1, /* doorbells; the handshake's last record may hold a request too */
    TAKEN_PER_REPORT = RECEIVES / 4,
    MOST_INLINE = 256,
    INLINE_STEP = 8, /* frames and notes are multiples of this */
    PUMPS_PER_REAP = 64,
    REAP_BATCH = 16,
    MOST_NUDGES = 12, /* each after twice as long as the last */
    RNR_DELAY = 12    /* 0.64 ms, in the encoding of InfiniBand; the default is 655 ms */
};

/* ---- The queue pair ---- */

/* All receives share one buffer: records alternate, and doorbells put nothing in it. */
static uint8_t *receive_buffer(const struct rs_verbs_link *verbs)
{
    return (uint8_t *)verbs->records->addr + RS_RECORD_BYTES;
}

static const char *post_receive(struct rs_verbs_link *verbs)
{
    struct ibv_sge buffer = {(uintptr_t)receive_buffer(verbs), RS_VERBS_PADDED_BYTES,
                             verbs->records->lkey};
    struct ibv_recv_wr request = {.sg_list = &buffer, .num_sge = 1};
    struct ibv_recv_wr *bad;
    int error = ibv_post_recv(verbs->id->qp, &request, &bad);
    return error ? rs_verbs_explain_call(verbs, "post a receive", error) : NULL;
}

static const char *arm(struct rs_verbs_link *verbs)
{
    int error = ibv_req_notify_cq(verbs->queue, !verbs->iwarp);
    return error ? rs_verbs_explain_call(verbs, "arm a completion queue", error) : NULL;
}

/* The connection manager has no attributes for a request that its dialler has withdrawn. */
static bool is_withdrawn(struct rs_verbs_link *verbs)
{
    struct ibv_qp_attr attributes = {.qp_state = IBV_QPS_INIT};
    int mask;
    int error = errno;
    bool withdrawn = rdma_init_qp_attr(verbs->id, &attributes, &mask) != 0;
    errno = error;
    return withdrawn;
}

const char *rs_verbs_fault(struct rs_verbs_link *verbs, const char *action)
{
    bool gone = errno == ECONNRESET || errno == EPIPE || is_withdrawn(verbs);
    return gone ? RS_PEER_CLOSED : rs_link_fault(&verbs->link, action);
}

/* A device's limit on inline data cannot be queried. Asked for too much, some drivers fail, and
 * others grant less. */
static bool create_queue_pair(struct rs_verbs_link *verbs)
{
    for (uint32_t asked = MOST_INLINE;; asked -= INLINE_STEP) {
        struct ibv_qp_init_attr attributes = {.send_cq = verbs->queue,
                                              .recv_cq = verbs->queue,
                                              .cap = {.max_send_wr = verbs->slots,
                                                      .max_recv_wr = RECEIVES,
                                                      .max_send_sge = 1,
                                                      .max_recv_sge = 1,
                                                      .max_inline_data = asked},
                                              .qp_type = IBV_QPT_RC};
        if (rdma_create_qp(verbs->id, verbs->domain, &attributes) == 0) {
            uint32_t granted = attributes.cap.max_inline_data;
            verbs->max_inline = granted < MOST_INLINE ? granted : MOST_INLINE;
            return true;
        }
        if (asked == 0 || is_withdrawn(verbs)) {
            return false;
        }
    }
}

const char *rs_verbs_build(struct rs_verbs_link *verbs)
{
    struct rs_link *link = &verbs->link;
    struct ibv_context *device = verbs->id->verbs;
    if (!device) {
        return "no RDMA device leads there";
    }
    verbs->iwarp = device->device->transport_type == IBV_TRANSPORT_IWARP;
    link->has_door = link->site->delivers && !verbs->iwarp;
    verbs->slots = link->site->send_queue ? link->site->send_queue : DEFAULT_SLOTS;
    verbs->domain = ibv_alloc_pd(device);
    if (!verbs->domain) {
        return rs_link_fault(link, "allocate a protection domain");
    }
    verbs->completions = ibv_create_comp_channel(device);
    if (!verbs->completions || fcntl(verbs->completions->fd, F_SETFL, O_NONBLOCK) != 0) {
        return rs_link_fault(link, "create a completion channel");
    }
    link->doorbell_fd = verbs->completions->fd;
    link->watch[1].fd = link->doorbell_fd;
    /* An error completes every request, signalled or not. */
    verbs->queue = ibv_create_cq(device, (int)verbs->slots + RECEIVES, NULL, verbs->completions, 0);
    if (!verbs->queue) {
        return rs_link_fault(link, "create a completion queue");
    }
    if (!create_queue_pair(verbs)) {
        return rs_verbs_fault(verbs, "create a queue pair");
    }
    const char *cause = rs_verbs_lock_records(verbs);
    for (int i = 0; !cause && i < RECEIVES; i++) {
        cause = post_receive(verbs);
    }
    cause = cause ? cause : arm(verbs);
    link->own_fault = cause != NULL;
    return cause;
}

void rs_verbs_dismantle(struct rs_verbs_link *verbs)
{
    if (verbs->id && verbs->id->qp) {
        rdma_disconnect(verbs->id);
        rdma_destroy_qp(verbs->id);
    }
    rs_verbs_unlock_all(verbs);
    if (verbs->queue) {
        ibv_destroy_cq(verbs->queue);
    }
    /* Once the kernel has taken a device away, destroying its queue fails with EIO, and libibverbs
     * then keeps the channel for that queue's sake. */
    if (verbs->completions && ibv_destroy_comp_channel(verbs->completions) == EBUSY) {
        close(verbs->completions->fd);
    }
    if (verbs->domain) {
        ibv_dealloc_pd(verbs->domain);
    }
}

/* ---- Posting ---- */

static size_t free_slots(const struct rs_verbs_link *verbs)
{
    return verbs->slots - (size_t)(verbs->posted - verbs->retired);
}

/* Every request goes through here. Signalling once in half a queue means that a full queue always
 * has a completion coming. */
static const char *post_chain(struct rs_verbs_link *verbs, struct ibv_send_wr *requests,
                              size_t count)
{
    struct ibv_send_wr *last = &requests[count - 1];
    assert(count <= free_slots(verbs));
    verbs->posted += count;
    if (verbs->posted - verbs->signalled >= verbs->slots / 2 || verbs->link.watched) {
        last->send_flags |= IBV_SEND_SIGNALED;
    }
    if (last->send_flags & IBV_SEND_SIGNALED) {
        verbs->signalled = verbs->posted;
        /* Neither grows by 2^32 between two completions. */
        last->wr_id = (uint32_t)verbs->posted | verbs->link.position << 32;
    }
    struct ibv_send_wr *bad;
    int error = ibv_post_send(verbs->id->qp, requests, &bad);
    return error ? rs_verbs_explain_call(verbs, "post a request", error) : NULL;
}

/* The peer has answered the last record, so its buffer is free. The padding is the empty receive
 * buffer, which follows it. */
const char *rs_verbs_send(struct rs_link *link, const void *record)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    memcpy(verbs->records->addr, record, RS_RECORD_BYTES);
    struct ibv_sge source = {(uintptr_t)verbs->records->addr,
                             verbs->padded ? RS_VERBS_PADDED_BYTES : RS_RECORD_BYTES,
                             verbs->records->lkey};
    struct ibv_send_wr request = {.sg_list = &source,
                                  .num_sge = 1,
                                  .opcode = IBV_WR_SEND,
                                  .send_flags = IBV_SEND_SOLICITED | IBV_SEND_SIGNALED};
    if (free_slots(verbs) == 0) {
        return "the send queue is too short for a handshake";
    }
    verbs->sent_at_ns = rs_boot_ns();
    link->restless = verbs->iwarp && !verbs->heard;
    atomic_fetch_add(&link->site->sends, 1);
    return post_chain(verbs, &request, 1);
}

/* siw leaves a first record unread if it arrives while the acceptor is still taking the socket
 * over, until more bytes follow. A write of no bytes needs no key and shows nowhere. */
static const char *nudge(struct rs_verbs_link *verbs)
{
    verbs->link.restless = !verbs->heard && verbs->nudges < MOST_NUDGES;
    if (!verbs->link.restless || free_slots(verbs) <= verbs->slots / 2 ||
        rs_boot_ns() - verbs->sent_at_ns < FIRST_NUDGE_NS << verbs->nudges) {
        return NULL;
    }
    verbs->nudges++;
    struct ibv_send_wr request = {
        .opcode = IBV_WR_RDMA_WRITE, .send_flags = IBV_SEND_SIGNALED, .wr.rdma.rkey = 1};
    return post_chain(verbs, &request, 1);
}

void rs_verbs_post(struct rs_link *link, const struct rs_write *writes, size_t count, bool doorbell)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    struct ibv_sge sources[RS_MAX_WRITES];
    struct ibv_send_wr requests[RS_MAX_WRITES + 1];
    assert(count >= 1 && count <= RS_MAX_WRITES);
    for (size_t i = 0; i < count; i++) {
        sources[i] = (struct ibv_sge){(uintptr_t)link->outgoing + writes[i].offset, writes[i].size,
                                      verbs->mirror->lkey};
        requests[i] = (struct ibv_send_wr){
            .next = i + 1 < count ? &requests[i + 1] : NULL,
            .sg_list = &sources[i],
            .num_sge = 1,
            .opcode = IBV_WR_RDMA_WRITE,
            .send_flags = writes[i].size <= verbs->max_inline ? IBV_SEND_INLINE : 0,
            .wr.rdma = {verbs->remote.address + writes[i].offset, verbs->remote.key}};
    }
    if (doorbell && verbs->iwarp) {
        requests[count - 1].next = &requests[count];
        requests[count++] =
            (struct ibv_send_wr){.opcode = IBV_WR_SEND, .send_flags = IBV_SEND_SOLICITED};
        verbs->rung++;
        atomic_fetch_add(&link->site->sends, 1);
    } else if (doorbell) {
        requests[count - 1].opcode = IBV_WR_RDMA_WRITE_WITH_IMM;
        requests[count - 1].send_flags |= IBV_SEND_SOLICITED;
    }
    const char *cause = post_chain(verbs, requests, count);
    if (cause) {
        rs_link_break(link, cause);
    }
}

/* ---- Completions ---- */

static const char *complete(struct rs_verbs_link *verbs, const struct ibv_wc *completion)
{
    if (completion->status != IBV_WC_SUCCESS) {
        return rs_verbs_explain_completion(verbs, completion);
    }
    if (completion->opcode & IBV_WC_RECV) {
        return post_receive(verbs);
    }
    verbs->retired += (uint32_t)(completion->wr_id - verbs->retired);
    verbs->link.landed += (uint32_t)((completion->wr_id >> 32) - verbs->link.landed);
    assert(verbs->retired <= verbs->posted);
    return NULL;
}

/* The count is one byte, so it cannot land in part. If the send queue is full, a completion is on
 * its way, and brings this thread back here. */
static void report_taken(struct rs_verbs_link *verbs)
{
    uint8_t *reported = &verbs->link.outgoing[RS_RING_PRIVATE];
    if ((uint8_t)(verbs->taken - *reported) >= TAKEN_PER_REPORT && free_slots(verbs) > 0) {
        *reported = verbs->taken;
        rs_verbs_post(&verbs->link, &(struct rs_write){RS_RING_PRIVATE, 1}, 1, false);
    }
}

static void reap(struct rs_verbs_link *verbs)
{
    struct ibv_wc completions[REAP_BATCH];
    int count = REAP_BATCH;
    for (int round = 0; count == REAP_BATCH && round <= RECEIVES / REAP_BATCH; round++) {
        count = ibv_poll_cq(verbs->queue, REAP_BATCH, completions);
        const char *cause = count < 0 ? "the device's completion queue failed" : NULL;
        for (int i = 0; !cause && i < count; i++) {
            cause = complete(verbs, &completions[i]);
            if (!cause && (completions[i].opcode & IBV_WC_RECV)) {
                verbs->taken++;
            }
        }
        if (cause) {
            rs_link_break(&verbs->link, cause);
        }
    }
    if (verbs->iwarp) {
        report_taken(verbs);
    }
}

/* On iWARP any post may end in a doorbell, which needs a slot here and a receive request there. */
size_t rs_verbs_room(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (free_slots(verbs) < RS_MAX_WRITES) {
        reap(verbs);
    }
    size_t room = free_slots(verbs);
    if (!verbs->iwarp || room == 0) {
        return room;
    }
    uint8_t taken = __atomic_load_n(&link->incoming[RS_RING_PRIVATE], __ATOMIC_ACQUIRE);
    return (uint8_t)(verbs->rung - taken) < MOST_UNTAKEN ? room - 1 : 0;
}

/* Each arming gives one event at most. Look at the queue after this, never only before. */
static const char *rearm(struct rs_verbs_link *verbs)
{
    struct ibv_cq *queue;
    void *context;
    if (ibv_get_cq_event(verbs->completions, &queue, &context) != 0) {
        return errno == EAGAIN ? NULL : rs_verbs_explain_call(verbs, "report an event", errno);
    }
    ibv_ack_cq_events(queue, 1);
    return arm(verbs);
}

void rs_verbs_answer(struct rs_link *link)
{
    const char *cause = rearm(rs_verbs_of(link));
    if (cause) {
        rs_link_break(link, cause);
    }
    reap(rs_verbs_of(link));
}

/* Data needs no completion, so a thread that spins looks only now and then. */
void rs_verbs_pump(struct rs_link *link)
{
    if (++rs_verbs_of(link)->pumps % PUMPS_PER_REAP == 0) {
        reap(rs_verbs_of(link));
    }
}

void rs_verbs_confirm(struct rs_link *link)
{
    reap(rs_verbs_of(link));
}

/* Changing the queue pair's access flags is no barrier: under load a write can still complete after
 * it. If either call fails, the device is gone, and takes no more writes. */
void rs_verbs_seal(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    struct ibv_qp_attr attributes = {.qp_state = IBV_QPS_ERR};
    ibv_modify_qp(verbs->id->qp, &attributes, IBV_QP_STATE);
    ibv_dereg_mr(verbs->ring);
    verbs->ring = NULL;
}

/* Stops at the record: whatever follows the last one is a doorbell. */
const char *rs_verbs_receive(struct rs_verbs_link *verbs, void *record, bool *received)
{
    struct ibv_wc completion;
    const char *cause = rearm(verbs);
    while (!cause && !*received && ibv_poll_cq(verbs->queue, 1, &completion) == 1) {
        cause = complete(verbs, &completion);
        *received = !cause && (completion.opcode & IBV_WC_RECV);
    }
    if (*received) {
        verbs->heard = true;
        memcpy(record, receive_buffer(verbs), RS_RECORD_BYTES);
        memset(receive_buffer(verbs), 0, RS_RECORD_BYTES);
    }
    return !cause && verbs->link.restless ? nudge(verbs) : cause;
}

const char *rs_verbs_start(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (verbs->iwarp) {
        /* The event for the first doorbells may have gone with that for the last record. */
        reap(verbs);
    } else {
        /* Only speeds up recovery from a burst of doorbells, so a device may decline. */
        struct ibv_qp_attr attributes = {.min_rnr_timer = RNR_DELAY};
        ibv_modify_qp(verbs->id->qp, &attributes, IBV_QP_MIN_RNR_TIMER);
    }
    link->watch[1].fd = -1;
    return NULL;
}
