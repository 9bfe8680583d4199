/* The floor: a bare round trip between two processes, with nothing of Ringstar in it. It is timed
 * as a commit is, with a clock read at either end, on the CPUs of the measured replica and of one
 * other. Across hosts it runs between those of the leader and the next replica. */
#ifndef BENCH_FLOOR_H
#define BENCH_FLOOR_H

#include "bench/histogram.h"
#include "bench/pinning.h"

#include <stdatomic.h>
#include <sys/types.h>

#define FLOOR_BYTES 64

struct floor_result {
    struct histogram round_trips;
    double seconds;
    struct nic nics[2]; /* of the two sides */
};

void floor_measure(struct floor_result *result, const struct options *options,
                   const struct placement *placement, double seconds);

uint32_t floor_machine_count(const struct options *options, const struct placement *placement);

/* ---- The end that echoes, which may be on another host ---- */

struct floor_request {
    double seconds;
    uint64_t shares_cpu;
};

struct floor_offer {
    struct nic nic;
    uint16_t port;
};

struct floor_echo {
    pid_t pid; /* 0 while there is none */
    struct floor_meeting *meeting;
};

/* Returns once it listens. */
struct floor_offer floor_echo_start(struct floor_echo *echo, const struct options *options, int cpu,
                                    const struct floor_request *request);
void floor_echo_stop(struct floor_echo *echo);

/* ---- For the transports ---- */

struct floor_message {
    uint64_t padding[FLOOR_BYTES / sizeof(uint64_t) - 1];
    _Atomic uint64_t number;
};

/* Shared by the ends on one host. Side 0 sends first and keeps the time; side 1 echoes. */
struct floor_meeting {
    struct {
        _Alignas(128) struct floor_message message;
    } inboxes[2];
    _Alignas(128) _Atomic bool listening;
    uint16_t port;
    int socket;
    const char *hosts[2];
    struct floor_result result;
};

/* Each end opens one of these, in a process of its own, whose exit closes it. */
struct floor_link {
    void (*open)(struct floor_meeting *meeting, int side);
    void (*send)(uint64_t number);
    uint64_t (*peek)(void); /* the number that arrived last, without waiting */
};

extern const struct floor_link floor_verbs;

#endif
