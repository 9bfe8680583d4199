/* The model's network: messages on their way from one host to another, in order. */
#ifndef MODEL_WIRE_H
#define MODEL_WIRE_H

#include <stddef.h>
#include <stdint.h>

struct message {
    struct message *next;
    uint64_t leaves_ns; /* when its last byte is on the link; UINT64_MAX until it is flushed */
    size_t size;
    uint64_t words[];
};

/* One list, oldest first: the messages in flight, then those that wait for the link from `waiting`,
 * then those of the pass in progress from `fresh`. */
struct wire {
    struct message *first;
    struct message *waiting;
    struct message *fresh;
    struct message *last;
    size_t backlog; /* bytes from `waiting` on */
    size_t fresh_bytes;
    uint64_t delay_ns;
};

void *wire_reserve(struct wire *wire, size_t size);

/* Puts the fresh messages on a link that is free from `start_ns`. Returns when it is free again. */
uint64_t wire_flush(struct wire *wire, uint64_t start_ns, double ns_per_byte);

/* Takes what has left by `time_ns` out of the backlog. */
void wire_advance(struct wire *wire, uint64_t time_ns);

/* When the backlog next shrinks, and when the next message arrives; UINT64_MAX for never. */
uint64_t wire_next_departure(const struct wire *wire);
uint64_t wire_next_arrival(const struct wire *wire);

/* The next message, if it has arrived by `time_ns`. The caller frees it. */
struct message *wire_take(struct wire *wire, uint64_t time_ns);

void wire_empty(struct wire *wire);

#endif
