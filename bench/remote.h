/* The other hosts of a run with --peers. Each two have a TCP connection, which carries orders and
 * results, and nothing that is timed.
 *
 * The leader's host directs the run, and the others obey (agent.c). Every wait goes through here,
 * so that a host which fails, dies or falls silent ends the run on all, with its cause. Without
 * --peers there are no connections, and the waits are plain ones.
 *
 * Bodies are structs as they lie in memory: hosts meet only if their builds agree (rendezvous.c).
 */
#ifndef BENCH_REMOTE_H
#define BENCH_REMOTE_H

#include "bench/board.h"

#include <poll.h>

#define REMOTE_MAX_EXTRA_FDS 40

enum message_kind {
    MESSAGE_NONE,

    /* From the leader's host. An answer has the same kind. */
    MESSAGE_PLACE,       /* answered by a struct seat */
    MESSAGE_START,       /* a struct secret */
    MESSAGE_ORDER,       /* a struct remote_order; answered by the desk's results, when done */
    MESSAGE_STAGE,       /* a uint32_t */
    MESSAGE_SAMPLE,      /* answered by a struct sample */
    MESSAGE_FLOOR_OPEN,  /* a struct floor_request; answered by a struct floor_offer */
    MESSAGE_FLOOR_CLOSE, /* the floor has been timed */

    /* Between any two. */
    MESSAGE_BEAT,     /* it is alive */
    MESSAGE_VERSIONS, /* some of the board's */
    MESSAGE_FAILURE,  /* it is exiting, for this cause */
    MESSAGE_GOODBYE   /* it is exiting, and all is well */
};

struct remote_order {
    uint32_t order;
    struct load_plan plan;
};

/* From now on, this process tells the other hosts how it ended. */
void remote_open(const struct options *options);

/* Takes over the connection to the host of replica `id`. */
void remote_adopt(uint32_t id, int fd);

/* A failure to send is left to the next wait, which may yet read its cause. */
void remote_send(uint32_t id, enum message_kind kind, const void *body, size_t size);

/* Returns when one of `fds` is ready, when a host has sent something, or after `timeout_ns` at the
 * latest. Exits with 0 once the leader's host has said goodbye. */
void remote_wait_for(struct pollfd *fds, size_t count, uint64_t timeout_ns);
void remote_wait(int fd, uint64_t timeout_ns);

/* The message from `id` that waits to be taken. Nothing more is read from there until it is. */
enum message_kind remote_peek(uint32_t id);

/* Waits for the next message from `id`, which must be of that kind and size. */
void remote_take(uint32_t id, enum message_kind kind, void *body, size_t size);

/* Keeps the hosts' copies of the board's versions up with each other, until called with NULL. */
void remote_share_versions(_Atomic uint64_t *versions);

#endif
