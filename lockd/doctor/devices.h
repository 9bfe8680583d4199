/* The checks of `ringstar doctor` that concern RDMA devices. */
#ifndef LOCKD_DOCTOR_DEVICES_H
#define LOCKD_DOCTOR_DEVICES_H

#include "lockd/doctor/findings.h"
#include "lockd/doctor/trial.h"

#include <sched.h>

/* Addresses that lead to an active port. Those beyond the first sixteen are left out. */
struct rs_hosts {
    struct rs_host at[16];
    size_t count;
};

/* False for what is no IP address, or needs a zone, which hosts cannot share in a list of peers. */
bool rs_doctor_host_of(const struct sockaddr *address, struct rs_host *host);

/* Reports on each device and port: state, addresses, MTU, and nearness to the allowed CPUs. */
void rs_doctor_check_devices(struct rs_report *report, const cpu_set_t *allowed,
                             struct rs_hosts *hosts);

#endif
