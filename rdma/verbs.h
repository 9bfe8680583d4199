/* The verbs link's queue pair and registered memory. verbs.c connects them. */
#ifndef RS_RDMA_VERBS_H
#define RS_RDMA_VERBS_H

#include "rdma/link.h"

#include <rdma/rdma_cma.h>

enum { RS_VERBS_RECORDS_BYTES = 4096 }; /* the page for the handshake's records */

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
    struct rs_offer remote;

    struct rdma_event_channel *events;
    struct rdma_cm_id *id;
    struct rs_device *device;
    struct ibv_pd *domain; /* its own, so that no other connection's key works here */
    struct ibv_comp_channel *completions;
    struct ibv_cq *queue;
    struct ibv_mr *records; /* one to receive, then one to send */
    struct ibv_mr *ring;
    struct ibv_mr *mirror;
};

static inline struct rs_verbs_link *rs_verbs_of(struct rs_link *link)
{
    return (struct rs_verbs_link *)link;
}

/* Counts an id as a user of its device. NULL, which the next two accept, if it has none. */
struct rs_device *rs_device_hold(struct ibv_context *context);
void rs_device_mark_removed(struct rs_device *device);

/* Destroys the id, after all else that was made on its device. */
void rs_device_release(struct rs_device *device, struct rdma_cm_id *id);

/* Makes the queue pair, once `id` has a device. rs_verbs_dismantle() undoes any part of it. */
const char *rs_verbs_build(struct rs_verbs_link *verbs);
void rs_verbs_dismantle(struct rs_verbs_link *verbs);

/* Checks that rings for the site's expected peers can be registered on `device`. */
const char *rs_verbs_check_memory(struct rs_site *site, struct ibv_context *device);

/* -1 if it is not known. */
int rs_verbs_numa_node(struct ibv_context *device);

/* Takes a record of the handshake, if one has come. */
const char *rs_verbs_receive(struct rs_verbs_link *verbs, void *record, bool *received);

/* Operations of struct rs_transport. */
const char *rs_verbs_send(struct rs_link *link, const void *record);
const char *rs_verbs_expose(struct rs_link *link, struct rs_offer *offer);
const char *rs_verbs_attach(struct rs_link *link, const struct rs_offer *offer);
const char *rs_verbs_start(struct rs_link *link);
size_t rs_verbs_room(struct rs_link *link);
void rs_verbs_post(struct rs_link *link, const struct rs_write *writes, size_t count,
                   bool doorbell);
void rs_verbs_pump(struct rs_link *link);
void rs_verbs_answer(struct rs_link *link);

#endif
