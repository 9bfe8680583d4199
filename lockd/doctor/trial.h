/* Proves that replicas work at an address, by running two that commit a large command each. */
#ifndef LOCKD_DOCTOR_TRIAL_H
#define LOCKD_DOCTOR_TRIAL_H

#include "ringstar.h"

#include <netinet/in.h>

enum { RS_TRIAL_COMMAND_KIB = 64 };

struct rs_host {
    char text[INET6_ADDRSTRLEN]; /* an IP address */
};

struct rs_trial {
    ringstar_config config; /* the settings that the user chose */
    uint64_t timeout_ms;
    unsigned port;    /* of both doctors */
    char cause[1024]; /* why the last try failed; else empty, or a complaint that it outlived */
};

/* With both replicas in this process. */
bool rs_trial_alone(struct rs_trial *trial, const struct rs_host *own);

/* With one here, and the other in the doctor at `peer`. */
bool rs_trial_with_peer(struct rs_trial *trial, const struct rs_host *own,
                        const struct rs_host *peer);

#endif
