/* An event loop: descriptors to watch and alarms to ring, on one thread. */
#ifndef LOCKD_IO_LOOP_H
#define LOCKD_IO_LOOP_H

#include <stdbool.h>
#include <sys/epoll.h>

#include "lockd/base/timers.h"

typedef struct ld_loop {
    int fd;
    ld_timers alarms;
} ld_loop;

/* A watch may get one more call after it is closed, so free it only outside ld_loop_turn(). */
typedef struct ld_watch {
    int fd;
    uint32_t events;
    void (*ready)(struct ld_watch *watch, uint32_t events);
} ld_watch;

typedef struct ld_alarm {
    ld_timer timer;
    void (*ring)(struct ld_alarm *alarm);
} ld_alarm;

void ld_loop_open(ld_loop *loop);
void ld_loop_close(ld_loop *loop);

/* Waits up to `timeout_ns` or until the next alarm, then serves what is ready. */
void ld_loop_turn(ld_loop *loop, uint64_t timeout_ns);

/* With no events, a descriptor leaves the loop, so that not even its errors wake it. */
void ld_watch_for(ld_loop *loop, ld_watch *watch, uint32_t events);
void ld_watch_close(ld_loop *loop, ld_watch *watch);

void ld_alarm_in(ld_loop *loop, ld_alarm *alarm, uint64_t span_ms, void (*ring)(ld_alarm *));
void ld_alarm_cancel(ld_loop *loop, ld_alarm *alarm);

#endif
