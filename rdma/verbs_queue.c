/* Posts one-sided writes on a reliable connection, and keeps its queues and memory.
 *
 * The completion queue is always armed for solicited completions, which only doorbells, records
 * and errors are. So plain writes cost the receiver nothing, and going to sleep needs no call. */
#include "rdma/verbs.h"

#include "os/handles.h"
#include "rdma/ring.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum {
    DEFAULT_SLOTS = 128,
    RECEIVES = 64,
    MOST_INLINE = 256,
    PUMPS_PER_REAP = 64,
    REAP_BATCH = 16,
    RNR_DELAY = 12 /* 0.64 ms, in the encoding of InfiniBand; the default is 655 ms */
};

/* ---- Registered memory ---- */

int rs_verbs_numa_node(struct ibv_context *device)
{
    char path[IBV_SYSFS_PATH_MAX + 32];
    char text[16];
    snprintf(path, sizeof path, "%s/device/numa_node", device->device->ibdev_path);
    FILE *file = fopen(path, "re");
    if (!file)
        return -1;
    bool known = fgets(text, sizeof text, file) != NULL;
    fclose(file);
    return known ? (int)strtol(text, NULL, 10) : -1;
}

/* Sets errno on failure. */
static struct ibv_mr *lock_pages(struct ibv_pd *domain, size_t size, unsigned access)
{
    void *pages = rs_pages_map(size, rs_verbs_numa_node(domain->context));
    /* Before Linux 5.9, copy-on-write after a fork() could part the NIC's pages from ours. */
    bool ready = pages && madvise(pages, size, MADV_DONTFORK) == 0;
    struct ibv_mr *region = ready ? ibv_reg_mr(domain, pages, size, access) : NULL;
    if (!region) {
        int error = errno;
        rs_pages_unmap(pages, size);
        errno = error;
    }
    return region;
}

static void unlock_pages(struct ibv_mr *region)
{
    if (!region)
        return;
    void *pages = region->addr;
    size_t size = region->length;
    ibv_dereg_mr(region);
    rs_pages_unmap(pages, size);
}

static const char *explain_lock_failure(char *cause, size_t size)
{
    int error = errno;
    struct rlimit limit;
    if ((error != ENOMEM && error != EPERM) || getrlimit(RLIMIT_MEMLOCK, &limit) != 0 ||
        limit.rlim_cur == RLIM_INFINITY)
        return rs_cause(cause, "cannot register %zu KiB for rings: %s", size >> 10,
                        strerror(error));
    return rs_cause(cause,
                    "too little locked memory: cannot register %zu KiB for rings under a limit of "
                    "%zu KiB; raise it (ulimit -l, or LimitMEMLOCK= under systemd) or lower "
                    "ring-bytes",
                    size >> 10, (size_t)limit.rlim_cur >> 10);
}

const char *rs_verbs_check_memory(struct rs_site *site, struct ibv_context *device)
{
    size_t each = 2 * rs_ring_region_bytes(site->ring_bytes) + RS_VERBS_RECORDS_BYTES;
    size_t size = each * (site->expected_peers ? site->expected_peers : 1);
    struct ibv_pd *domain = ibv_alloc_pd(device);
    if (!domain)
        return rs_cause(site->cause, "cannot use the RDMA device %s: %s", device->device->name,
                        strerror(errno));
    struct ibv_mr *region = lock_pages(domain, size, IBV_ACCESS_LOCAL_WRITE);
    const char *cause = region ? NULL : explain_lock_failure(site->cause, size);
    unlock_pages(region);
    ibv_dealloc_pd(domain);
    return cause;
}

static const char *add_region(struct rs_verbs_link *verbs, struct ibv_mr **region, size_t size,
                              unsigned access)
{
    *region = lock_pages(verbs->domain, size, access);
    if (*region)
        return NULL;
    verbs->link.own_fault = true;
    return explain_lock_failure(verbs->link.cause, size);
}

/* The only memory that the peer can write to. Nothing here can be read from afar. */
const char *rs_verbs_expose(struct rs_link *link, struct rs_offer *offer)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    const char *cause = add_region(verbs, &verbs->ring, rs_ring_region_bytes(offer->ring_bytes),
                                   IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
    if (cause)
        return cause;
    link->incoming = verbs->ring->addr;
    offer->address = (uintptr_t)verbs->ring->addr;
    offer->key = verbs->ring->rkey;
    return NULL;
}

/* A frame's bytes in the mirror are reused only after the peer has given credit for them. */
const char *rs_verbs_attach(struct rs_link *link, const struct rs_offer *offer)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    verbs->remote = *offer;
    link->outgoing_bytes = rs_ring_region_bytes(offer->ring_bytes);
    const char *cause =
        add_region(verbs, &verbs->mirror, link->outgoing_bytes, IBV_ACCESS_LOCAL_WRITE);
    if (!cause)
        link->outgoing = verbs->mirror->addr;
    return cause;
}

/* ---- The queue pair ---- */

/* All receives share one buffer: records alternate, and doorbells put nothing in it. */
static bool post_receive(struct rs_verbs_link *verbs)
{
    struct ibv_sge buffer = {(uintptr_t)verbs->records->addr, RS_RECORD_BYTES,
                             verbs->records->lkey};
    struct ibv_recv_wr request = {.sg_list = &buffer, .num_sge = 1};
    struct ibv_recv_wr *bad;
    errno = ibv_post_recv(verbs->id->qp, &request, &bad);
    return errno == 0;
}

/* A device's limit on inline data cannot be queried, only tried. */
static bool create_queue_pair(struct rs_verbs_link *verbs)
{
    for (verbs->max_inline = MOST_INLINE;; verbs->max_inline /= 2) {
        struct ibv_qp_init_attr attributes = {.send_cq = verbs->queue,
                                              .recv_cq = verbs->queue,
                                              .cap = {.max_send_wr = verbs->slots,
                                                      .max_recv_wr = RECEIVES,
                                                      .max_send_sge = 1,
                                                      .max_recv_sge = 1,
                                                      .max_inline_data = verbs->max_inline},
                                              .qp_type = IBV_QPT_RC};
        if (rdma_create_qp(verbs->id, verbs->domain, &attributes) == 0)
            return true;
        if (verbs->max_inline == 0)
            return false;
    }
}

/* A request that its dialler has withdrawn fails here too, through no fault of this host. */
static const char *explain_queue_failure(struct rs_verbs_link *verbs)
{
    const char *cause = rs_link_fault(&verbs->link, "create a queue pair");
    struct ibv_qp_attr attributes = {.qp_state = IBV_QPS_INIT};
    int mask;
    verbs->link.own_fault = rdma_init_qp_attr(verbs->id, &attributes, &mask) == 0;
    return verbs->link.own_fault ? cause : RS_PEER_CLOSED;
}

const char *rs_verbs_build(struct rs_verbs_link *verbs)
{
    struct rs_link *link = &verbs->link;
    struct ibv_context *device = verbs->id->verbs;
    if (!device)
        return "no RDMA device leads there";
    verbs->slots = link->site->send_queue ? link->site->send_queue : DEFAULT_SLOTS;
    verbs->domain = ibv_alloc_pd(device);
    if (!verbs->domain)
        return rs_link_fault(link, "allocate a protection domain");
    verbs->completions = ibv_create_comp_channel(device);
    if (!verbs->completions || fcntl(verbs->completions->fd, F_SETFL, O_NONBLOCK) != 0)
        return rs_link_fault(link, "create a completion channel");
    link->doorbell_fd = verbs->completions->fd;
    link->watch[1].fd = link->doorbell_fd;
    /* An error completes every request, signalled or not. */
    verbs->queue = ibv_create_cq(device, (int)verbs->slots + RECEIVES, NULL, verbs->completions, 0);
    if (!verbs->queue || ibv_req_notify_cq(verbs->queue, true) != 0 || !create_queue_pair(verbs))
        return explain_queue_failure(verbs);
    const char *cause =
        add_region(verbs, &verbs->records, RS_VERBS_RECORDS_BYTES, IBV_ACCESS_LOCAL_WRITE);
    for (int i = 0; !cause && i < RECEIVES; i++)
        cause = post_receive(verbs) ? NULL : rs_link_fault(link, "post a receive");
    return cause;
}

const char *rs_verbs_start(struct rs_link *link)
{
    /* Only speeds up recovery from a burst of doorbells, so a device may decline. */
    struct ibv_qp_attr attributes = {.min_rnr_timer = RNR_DELAY};
    ibv_modify_qp(rs_verbs_of(link)->id->qp, &attributes, IBV_QP_MIN_RNR_TIMER);
    link->watch[1].fd = -1;
    return NULL;
}

void rs_verbs_dismantle(struct rs_verbs_link *verbs)
{
    if (verbs->id && verbs->id->qp) {
        rdma_disconnect(verbs->id);
        rdma_destroy_qp(verbs->id);
    }
    unlock_pages(verbs->ring);
    unlock_pages(verbs->mirror);
    unlock_pages(verbs->records);
    if (verbs->queue)
        ibv_destroy_cq(verbs->queue);
    if (verbs->completions)
        ibv_destroy_comp_channel(verbs->completions);
    if (verbs->domain)
        ibv_dealloc_pd(verbs->domain);
}

/* ---- Completions ---- */

static const char *explain_status(enum ibv_wc_status status)
{
    switch (status) {
    case IBV_WC_WR_FLUSH_ERR:
        return "its queue pair was shut down";
    case IBV_WC_RETRY_EXC_ERR:
        return "its NIC stopped acknowledging writes";
    default:
        return ibv_wc_status_str(status);
    }
}

static const char *complete(struct rs_verbs_link *verbs, const struct ibv_wc *completion)
{
    if (completion->status != IBV_WC_SUCCESS)
        return explain_status(completion->status);
    if (completion->opcode & IBV_WC_RECV)
        return post_receive(verbs) ? NULL : "the device refused a receive request";
    assert(completion->wr_id > verbs->retired && completion->wr_id <= verbs->posted);
    verbs->retired = completion->wr_id;
    return NULL;
}

static void reap(struct rs_verbs_link *verbs)
{
    struct ibv_wc completions[REAP_BATCH];
    int count = REAP_BATCH;
    for (int round = 0; count == REAP_BATCH && round <= RECEIVES / REAP_BATCH; round++) {
        count = ibv_poll_cq(verbs->queue, REAP_BATCH, completions);
        const char *cause = count < 0 ? "the device failed" : NULL;
        for (int i = 0; !cause && i < count; i++)
            cause = complete(verbs, &completions[i]);
        if (cause)
            rs_link_break(&verbs->link, cause);
    }
}

/* Each arming gives one event at most. Look at the queue after this, never only before. */
static const char *rearm(struct rs_verbs_link *verbs)
{
    struct ibv_cq *queue;
    void *context;
    if (ibv_get_cq_event(verbs->completions, &queue, &context) != 0)
        return errno == EAGAIN ? NULL : "the device failed";
    ibv_ack_cq_events(queue, 1);
    return ibv_req_notify_cq(queue, true) == 0 ? NULL : "the device failed";
}

void rs_verbs_answer(struct rs_link *link)
{
    const char *cause = rearm(rs_verbs_of(link));
    if (cause)
        rs_link_break(link, cause);
    reap(rs_verbs_of(link));
}

/* Data needs no completion, so a thread that spins looks only now and then. */
void rs_verbs_pump(struct rs_link *link)
{
    if (++rs_verbs_of(link)->pumps % PUMPS_PER_REAP == 0)
        reap(rs_verbs_of(link));
}

/* Stops at the record: whatever follows the last one is for the polling thread. */
const char *rs_verbs_receive(struct rs_verbs_link *verbs, void *record, bool *received)
{
    struct ibv_wc completion;
    const char *cause = rearm(verbs);
    while (!cause && !*received && ibv_poll_cq(verbs->queue, 1, &completion) == 1) {
        cause = complete(verbs, &completion);
        *received = !cause && (completion.opcode & IBV_WC_RECV);
    }
    if (*received)
        memcpy(record, verbs->records->addr, RS_RECORD_BYTES);
    return cause;
}

/* ---- Posting ---- */

static size_t free_slots(const struct rs_verbs_link *verbs)
{
    return verbs->slots - (size_t)(verbs->posted - verbs->retired);
}

size_t rs_verbs_room(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (free_slots(verbs) < RS_MAX_WRITES)
        reap(verbs);
    return free_slots(verbs);
}

/* Every request goes through here. Signalling once in half a queue means that a full queue always
 * has a completion coming. */
static const char *post_chain(struct rs_verbs_link *verbs, struct ibv_send_wr *requests,
                              size_t count)
{
    assert(count <= free_slots(verbs));
    verbs->posted += count;
    if (verbs->posted - verbs->signalled >= verbs->slots / 2) {
        verbs->signalled = verbs->posted;
        requests[count - 1].wr_id = verbs->posted;
        requests[count - 1].send_flags |= IBV_SEND_SIGNALED;
    }
    struct ibv_send_wr *bad;
    return ibv_post_send(verbs->id->qp, requests, &bad) == 0 ? NULL : "the device refused a write";
}

/* The peer has answered the last record, so its buffer is free. */
const char *rs_verbs_send(struct rs_link *link, const void *record)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    uint8_t *buffer = (uint8_t *)verbs->records->addr + RS_RECORD_BYTES;
    memcpy(buffer, record, RS_RECORD_BYTES);
    struct ibv_sge source = {(uintptr_t)buffer, RS_RECORD_BYTES, verbs->records->lkey};
    struct ibv_send_wr request = {
        .sg_list = &source, .num_sge = 1, .opcode = IBV_WR_SEND, .send_flags = IBV_SEND_SOLICITED};
    if (free_slots(verbs) == 0)
        return "the send queue is too short for a handshake";
    atomic_fetch_add(&link->site->sends, 1);
    return post_chain(verbs, &request, 1);
}

void rs_verbs_post(struct rs_link *link, const struct rs_write *writes, size_t count, bool doorbell)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    struct ibv_sge sources[RS_MAX_WRITES];
    struct ibv_send_wr requests[RS_MAX_WRITES];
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
    if (doorbell) {
        requests[count - 1].opcode = IBV_WR_RDMA_WRITE_WITH_IMM;
        requests[count - 1].send_flags |= IBV_SEND_SOLICITED;
    }
    const char *cause = post_chain(verbs, requests, count);
    if (cause)
        rs_link_break(link, cause);
}
