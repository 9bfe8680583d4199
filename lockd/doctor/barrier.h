/* The doctor's trial of the barrier that `commit = delivery` rests on. */
#ifndef LOCKD_DOCTOR_BARRIER_H
#define LOCKD_DOCTOR_BARRIER_H

#include "lockd/doctor/devices.h"

/* Tries it up to `trials` times within `timeout_ms`, on each device that one of `hosts` leads to.
 */
void rs_doctor_check_barrier(struct rs_report *report, const struct rs_hosts *hosts,
                             unsigned trials, uint64_t timeout_ms);

#endif
