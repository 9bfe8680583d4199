/* The checks of `ringstar doctor` that concern RDMA devices. */
#ifndef LOCKD_DOCTOR_DEVICES_H
#define LOCKD_DOCTOR_DEVICES_H

#include "lockd/doctor/findings.h"

#include <sched.h>

/* Reports on each device and port: state, addresses, MTU, and nearness to the allowed CPUs. */
void rs_doctor_check_devices(struct rs_report *report, const cpu_set_t *allowed);

#endif
