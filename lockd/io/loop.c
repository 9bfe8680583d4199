/* An event loop: descriptors to watch and alarms to ring, on one thread. */
#include "lockd/io/loop.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "lockd/base/messages.h"

/* Both bound one turn, and with it how long the replica's protocol waits for its own. */
#define EVENTS_A_TURN 128
#define ALARMS_A_TURN 1024

void ld_loop_open(ld_loop *loop)
{
    *loop = (ld_loop){.fd = epoll_create1(EPOLL_CLOEXEC)};
    if (loop->fd < 0) {
        ld_fatal("epoll_create1: %s", strerror(errno));
    }
}

void ld_loop_close(ld_loop *loop)
{
    close(loop->fd);
    ld_timers_free(&loop->alarms);
}

static int wait_for_events(const ld_loop *loop, struct epoll_event *events, uint64_t timeout_ns)
{
    if (timeout_ns > 0 && timeout_ns < RINGSTAR_MS) {
        struct timespec timeout = {.tv_nsec = (long)timeout_ns};
        int count = epoll_pwait2(loop->fd, events, EVENTS_A_TURN, &timeout, NULL);
        if (count >= 0 || errno == EINTR) {
            return count;
        }
        timeout_ns = RINGSTAR_MS; /* a kernel before 5.11 */
    }
    return epoll_wait(loop->fd, events, EVENTS_A_TURN, (int)(timeout_ns / RINGSTAR_MS));
}

void ld_loop_turn(ld_loop *loop, uint64_t timeout_ns)
{
    uint64_t now_ms = ld_now_ms();
    uint64_t next_ms = ld_timers_next_ms(&loop->alarms);
    uint64_t gap_ms = next_ms > now_ms ? next_ms - now_ms : 0;
    uint64_t gap_ns = (gap_ms < 1000 ? gap_ms : 1000) * RINGSTAR_MS;

    struct epoll_event events[EVENTS_A_TURN];
    int count = wait_for_events(loop, events, gap_ns < timeout_ns ? gap_ns : timeout_ns);
    for (int i = 0; i < count; i++) {
        ld_watch *watch = events[i].data.ptr;
        if (watch->events) {
            watch->ready(watch, events[i].events);
        }
    }

    now_ms = ld_now_ms();
    ld_timer *timer = NULL;
    for (int i = 0; i < ALARMS_A_TURN && (timer = ld_timers_due(&loop->alarms, now_ms)); i++) {
        ld_alarm *alarm = LD_CONTAINER(timer, ld_alarm, timer);
        ld_alarm_cancel(loop, alarm);
        alarm->ring(alarm);
    }
}

void ld_watch_for(ld_loop *loop, ld_watch *watch, uint32_t events)
{
    if (events == watch->events) {
        return;
    }
    int change = !events ? EPOLL_CTL_DEL : watch->events ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (epoll_ctl(loop->fd, change, watch->fd, &event) != 0) {
        ld_fatal("epoll_ctl: %s", strerror(errno));
    }
    watch->events = events;
}

void ld_watch_close(ld_loop *loop, ld_watch *watch)
{
    if (watch->fd < 0) {
        return;
    }
    ld_watch_for(loop, watch, 0);
    close(watch->fd);
    watch->fd = -1;
}

void ld_alarm_in(ld_loop *loop, ld_alarm *alarm, uint64_t span_ms, void (*ring)(ld_alarm *))
{
    alarm->ring = ring;
    ld_timer_set(&loop->alarms, &alarm->timer, ld_now_ms() + span_ms);
}

void ld_alarm_cancel(ld_loop *loop, ld_alarm *alarm)
{
    ld_timer_cancel(&loop->alarms, &alarm->timer);
}
