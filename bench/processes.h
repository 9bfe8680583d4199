/* What the benchmark needs of the operating system: a clock, child processes, shared memory and
 * ports. Every function here ends the program, with the cause, if it fails. */
#ifndef BENCH_PROCESSES_H
#define BENCH_PROCESSES_H

#include <netinet/in.h>
#include <poll.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#define NS_PER_SECOND UINT64_C(1000000000)
#define MAX_CAUSE 1024

static inline uint64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

static inline uint64_t now_ns(void)
{
    return clock_ns(CLOCK_MONOTONIC);
}

static inline struct timespec to_timespec(uint64_t ns)
{
    return (struct timespec){(time_t)(ns / NS_PER_SECOND), (long)(ns % NS_PER_SECOND)};
}

/* Both print the cause of a failure; the first goes on. */
void complain(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void die(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The first such cause, or signal, in this process or a child since catch_signals(). */
const char *first_failure(void);

/* Makes text from another host fit to print, and ends it. */
void make_printable(char *text, size_t size);

/* Makes SIGINT, SIGTERM, SIGHUP and SIGPIPE end the program at its next wait, so that it tidies. */
void catch_signals(void);

void sleep_ns(uint64_t duration_ns);

/* As poll(): whether one of them became ready in time. */
bool wait_ready(struct pollfd *fds, size_t count, uint64_t timeout_ns);

/* Whether `fd` or `other_fd` became readable in time. A negative descriptor is ignored. */
bool wait_readable(int fd, int other_fd, uint64_t timeout_ns);

/* Pins the calling thread; a negative CPU leaves it alone. */
void pin_to(int cpu);

/* Zeroed memory. The shared kind is seen by children that are started later. */
void *allocate(size_t size);
void *allocate_shared(size_t size);
void free_shared(void *memory, size_t size);

/* Runs `run(arg)` in a process that the kernel kills when this one ends, however it ends. */
pid_t spawn(void (*run)(void *arg), void *arg);

/* Waits for a child, and returns whether it exited with 0. */
bool reap(pid_t pid);
void kill_and_reap(pid_t pid);
bool has_ended(pid_t pid);

union endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

/* The first address that `host` stands for. */
union endpoint resolve(const char *host, uint16_t port);
socklen_t endpoint_size(const union endpoint *endpoint);
bool endpoint_is_loopback(const union endpoint *endpoint);

/* TCP sockets that do not block, and leave their ports free to be listened on; or -1 and errno. */
int bind_shared(const union endpoint *endpoint);
int start_connecting(union endpoint from, const union endpoint *to);

/* A TCP socket bound to a free port. While it is open the kernel gives that port to no one who does
 * not ask for it by number, which also makes the port a unique name on the other transports. */
int reserve_port(const char *host, uint16_t *port);

/* A listening socket on a free port of loopback, and a connection to one; -1 if none listens. */
int listen_on_loopback(uint16_t *port);
int connect_to_loopback(uint16_t port);
int accept_connection(int listener);

/* A new directory inside `parent`, which is made if need be, and its removal with all it holds. */
char *make_scratch_directory(const char *parent);
void remove_scratch_directory(char *path);

#endif
