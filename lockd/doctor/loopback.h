/* A reliable connection from one address of this host to itself, made with the verbs alone. */
#ifndef LOCKD_DOCTOR_LOOPBACK_H
#define LOCKD_DOCTOR_LOOPBACK_H

#include "lockd/doctor/trial.h"

#include <rdma/rdma_cma.h>

enum { RS_LOOPBACK_DEPTH = 8 }; /* writes in flight */

struct rs_loopback {
    struct rdma_event_channel *events;
    struct rdma_cm_id *listener;
    struct ibv_pd *domain;
    struct ibv_cq *queue; /* these three last for one connection */
    struct rdma_cm_id *writer;
    struct rdma_cm_id *reader;
    char cause[200];
};

/* Both set `cause` when they fail, and the call that follows each undoes any part of it. */
bool rs_loopback_open(struct rs_loopback *loopback, const struct rs_host *host);
void rs_loopback_close(struct rs_loopback *loopback);
bool rs_loopback_connect(struct rs_loopback *loopback);
void rs_loopback_disconnect(struct rs_loopback *loopback);

/* Sets `cause` to "cannot `action`: `why`", and returns false. */
bool rs_loopback_fail(struct rs_loopback *loopback, const char *action, const char *why);

#endif
