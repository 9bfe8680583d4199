/* Queues messages behind a link of limited bandwidth, and delays them. */
#include "tests/sim/model/wire.h"

#include "bench/processes.h"

#include <stdlib.h>

void *wire_reserve(struct wire *wire, size_t size)
{
    struct message *message = allocate(sizeof *message + size);
    message->leaves_ns = UINT64_MAX;
    message->size = size;
    *(wire->first == NULL ? &wire->first : &wire->last->next) = message;
    wire->last = message;
    wire->waiting = wire->waiting != NULL ? wire->waiting : message;
    wire->fresh = wire->fresh != NULL ? wire->fresh : message;
    wire->backlog += size;
    wire->fresh_bytes += size;
    return message->words;
}

uint64_t wire_flush(struct wire *wire, uint64_t start_ns, double ns_per_byte)
{
    for (; wire->fresh != NULL; wire->fresh = wire->fresh->next) {
        start_ns += (uint64_t)((double)wire->fresh->size * ns_per_byte);
        wire->fresh->leaves_ns = start_ns;
    }
    wire->fresh_bytes = 0;
    return start_ns;
}

void wire_advance(struct wire *wire, uint64_t time_ns)
{
    while (wire->waiting != NULL && wire->waiting->leaves_ns <= time_ns) {
        wire->backlog -= wire->waiting->size;
        wire->waiting = wire->waiting->next;
    }
}

uint64_t wire_next_departure(const struct wire *wire)
{
    return wire->waiting != NULL ? wire->waiting->leaves_ns : UINT64_MAX;
}

uint64_t wire_next_arrival(const struct wire *wire)
{
    return wire->first != NULL ? wire->first->leaves_ns + wire->delay_ns : UINT64_MAX;
}

struct message *wire_take(struct wire *wire, uint64_t time_ns)
{
    if (wire_next_arrival(wire) > time_ns) {
        return NULL;
    }
    struct message *message = wire->first;
    wire_advance(wire, message->leaves_ns);
    wire->first = message->next;
    return message;
}

void wire_empty(struct wire *wire)
{
    while (wire->first != NULL) {
        free(wire_take(wire, UINT64_MAX));
    }
}
