/* The checks of `ringstar doctor` that make connections: to this host, and to another doctor. */
#ifndef LOCKD_DOCTOR_PATHS_H
#define LOCKD_DOCTOR_PATHS_H

#include "lockd/doctor/devices.h"

/* Returns NULL, or why `name` stands for no address that replicas could share. */
const char *rs_doctor_look_up(const char *name, struct rs_host *host);

/* Tries each of `hosts`, or only `chosen` unless that is empty, and keeps those that work. */
void rs_doctor_check_self(struct rs_report *report, struct rs_trial *trial, struct rs_hosts *hosts,
                          const struct rs_host *chosen);

/* Tries the way to the doctor at `peer`, from one of `hosts`. */
void rs_doctor_check_peer(struct rs_report *report, struct rs_trial *trial,
                          const struct rs_hosts *hosts, const struct rs_host *peer);

#endif
