/* What the parts of the verbs link share. verbs.c joins them into a transport. */
#ifndef RS_RDMA_VERBS_H
#define RS_RDMA_VERBS_H

#include "rdma/errand.h"
#include "rdma/link.h"

#include <rdma/rdma_cma.h>

enum {
    /* Records are padded to more than a jumbo frame, so that a path which loses packets of full
     * size fails the handshake. RoCE has no path MTU discovery. */
    RS_VERBS_PADDED_BYTES = 9216,
    RS_VERBS_RECORDS_BYTES = 3 * 4096 /* a record to send, then a padded one to receive */
};

struct rs_verbs_link {
    struct rs_link link; /* `doorbell_fd` is that of `completions` */

    /* Send slots are counted by hardware's rule, which rxe does not enforce: a slot is free only
     * once a completion for it or for a later request has been polled. */
    uint64_t posted;
    uint64_t signalled; /* `posted` as of the last request that asked for a completion */
    uint64_t retired;
    uint32_t slots;
    uint32_t max_inline;
    uint32_t pumps;
    bool iwarp;
    uint8_t rung; /* on iWARP: doorbells sent, and received */
    uint8_t taken;
    struct rs_offer remote;

    struct rdma_event_channel *events;
    struct rdma_cm_id *id;
    struct rs_device *device;
    struct ibv_pd *domain; /* its own, so that no other connection's key works here */
    struct ibv_comp_channel *completions;
    struct ibv_cq *queue;
    struct ibv_mr *records;
    struct ibv_mr *ring;
    struct ibv_mr *mirror;

    /* While it connects. */
    union rs_endpoint target;
    struct rs_errand connecting;
    bool from_own_address;
    bool awaits_answer; /* to a request on iWARP */
    bool padded;        /* the peer takes padded records, as release 0.1.0 does not */
    bool rejected;      /* these three say how far it got */
    bool heard;
    bool gave_up;
    uint32_t nudges;
    uint64_t sent_at_ns;

    char failure[RS_CAUSE_BYTES]; /* of the queue pair, on whichever thread has it */
};

static inline struct rs_verbs_link *rs_verbs_of(struct rs_link *link)
{
    return (struct rs_verbs_link *)link;
}

/* ---- verbs_device.c ---- */

/* Counts an id as a user of its device. NULL, which the next two accept, if it has none. */
struct rs_device *rs_device_hold(struct ibv_context *context);
void rs_device_mark_removed(struct rs_device *device);

/* Accepts NULL. */
bool rs_device_is_soft_roce(struct ibv_context *context);

/* Destroys the id, after all else that was made on its device. */
void rs_device_release(struct rs_device *device, struct rdma_cm_id *id);

/* ---- verbs_memory.c ---- */

/* Before the first queue or region is made. */
void rs_verbs_prepare_for_fork(void);

/* Checks that rings for the site's expected peers can be registered on `device`. */
const char *rs_verbs_check_memory(struct rs_site *site, struct ibv_context *device);

/* -1 if it is not known. */
int rs_verbs_numa_node(struct ibv_context *device);

const char *rs_verbs_lock_records(struct rs_verbs_link *verbs);
void rs_verbs_unlock_all(struct rs_verbs_link *verbs);

/* ---- verbs_causes.c ---- */

/* What to do when no device has this host's address. */
const char *rs_verbs_device_remedy(void);

const char *rs_verbs_explain_event(struct rs_verbs_link *verbs, enum rdma_cm_event_type type,
                                   int status);
const char *rs_verbs_explain_mtus(struct rs_verbs_link *verbs, enum ibv_mtu ours,
                                  enum ibv_mtu theirs);
const char *rs_verbs_explain_call(struct rs_verbs_link *verbs, const char *action, int error);
const char *rs_verbs_explain_completion(struct rs_verbs_link *verbs,
                                        const struct ibv_wc *completion);

/* ---- verbs_queue.c ---- */

/* Makes the queue pair, once `id` has a device. rs_verbs_dismantle() undoes any part of it. */
const char *rs_verbs_build(struct rs_verbs_link *verbs);
void rs_verbs_dismantle(struct rs_verbs_link *verbs);

/* As rs_link_fault(), unless the call failed because the peer has given up. */
const char *rs_verbs_fault(struct rs_verbs_link *verbs, const char *action);

/* Takes a record of the handshake, if one has come. */
const char *rs_verbs_receive(struct rs_verbs_link *verbs, void *record, bool *received);

/* ---- Operations of struct rs_transport ---- */

uint64_t rs_verbs_client_room(const struct rs_site *site);
const char *rs_verbs_diagnose(struct rs_link *link);
const char *rs_verbs_send(struct rs_link *link, const void *record);
const char *rs_verbs_expose(struct rs_link *link, struct rs_offer *offer);
const char *rs_verbs_attach(struct rs_link *link, const struct rs_offer *offer);
const char *rs_verbs_start(struct rs_link *link);
size_t rs_verbs_room(struct rs_link *link);
void rs_verbs_post(struct rs_link *link, const struct rs_write *writes, size_t count,
                   bool doorbell);
void rs_verbs_pump(struct rs_link *link);
void rs_verbs_answer(struct rs_link *link);
void rs_verbs_confirm(struct rs_link *link);
void rs_verbs_seal(struct rs_link *link);

#endif
