/* `ringstar doctor`: is this host ready for the verbs transport? */
#ifndef LOCKD_DOCTOR_DOCTOR_H
#define LOCKD_DOCTOR_DOCTOR_H

#include "lockd/doctor/trial.h"

struct rs_doctor_request {
    struct rs_trial trial;
    struct rs_host address; /* these two are empty unless they were given */
    struct rs_host peer;
    unsigned barrier_trials;
};

/* Prints each finding with its remedy. Returns whether a replica would work. */
bool rs_doctor_examine(struct rs_doctor_request *request);

#endif
