/* A link in memory that is as unhelpful as a NIC may be. */
#include "tests/rdma/wire.h"

#include "tests/rdma/traffic.h"

#include <assert.h>
#include <stdlib.h>

static size_t wire_room(struct rs_link *link)
{
    return WIRE_SLOTS - ((struct end *)link)->flight_count;
}

static void take_off(struct end *end, struct rs_write write, bool doorbell)
{
    assert(end->flight_count < WIRE_SLOTS && write.size <= WIRE_RING / 4);
    struct flight *flight = &end->flights[end->flight_count++];
    flight->write = write;
    flight->doorbell = doorbell;
    flight->landed = 0;
    memcpy(flight->bytes, end->link.outgoing + write.offset, write.size);
    for (uint32_t i = 0; i < write.size; i++) {
        size_t other = traffic_random(&end->random, i + 1);
        flight->order[i] = flight->order[other];
        flight->order[other] = (uint16_t)i;
    }
}

static void wire_post(struct rs_link *link, const struct rs_write *writes, size_t count,
                      bool doorbell)
{
    struct end *end = (struct end *)link;
    end->doorbells_sent += doorbell;
    for (size_t i = 0; i < count; i++) {
        take_off(end, writes[i], doorbell && i == count - 1);
    }
}

void wire_land(struct end *from, size_t count)
{
    for (; count > 0 && from->flight_count > 0; count--) {
        struct flight *flight = from->flights;
        size_t at = flight->order[flight->landed++];
        from->far->link.incoming[flight->write.offset + at] = flight->bytes[at];
        if (flight->landed < flight->write.size) {
            continue;
        }
        from->far->rung |= flight->doorbell;
        memmove(flight, flight + 1, --from->flight_count * sizeof *flight);
    }
}

struct end *wire_open(uint64_t nonce)
{
    static const struct rs_transport transport = {.room = wire_room, .post = wire_post};
    struct end *ends = calloc(2, sizeof *ends);
    assert(ends);
    for (size_t i = 0; i < 2; i++) {
        struct end *end = &ends[i];
        end->far = &ends[1 - i];
        end->random = nonce + i;
        end->site.alarm.fd = -1;
        end->link = (struct rs_link){.transport = &transport,
                                     .site = &end->site,
                                     .silence_ns = WIRE_SILENT_TICKS,
                                     .incoming = calloc(1, rs_ring_region_bytes(WIRE_RING)),
                                     .outgoing = calloc(1, rs_ring_region_bytes(WIRE_RING))};
        struct rs_channel_options options = {.link = &end->link,
                                             .counters = &end->counters,
                                             .in_bytes = WIRE_RING,
                                             .out_bytes = WIRE_RING,
                                             .in_nonce = nonce + i,
                                             .out_nonce = nonce + 1 - i,
                                             .max_message = WIRE_MAX_MESSAGE,
                                             .max_backlog = WIRE_MAX_MESSAGE + WIRE_RING};
        if (!rs_channel_open(&end->channel, &options)) {
            abort();
        }
    }
    return ends;
}

void wire_close(struct end *end)
{
    for (size_t i = 0; i < 2; i++) {
        rs_channel_close(&end[i].channel);
        free(end[i].link.incoming);
        free(end[i].link.outgoing);
    }
    free(end);
}

bool end_send(struct end *end, size_t size)
{
    void *message = rs_channel_reserve(&end->channel, size);
    if (message) {
        traffic_fill(message, size, end->sent++);
    }
    return message != NULL;
}

static const char *check_message(void *arg, uint32_t peer, const void *data, size_t size)
{
    (void)peer;
    struct end *end = arg;
    if (!traffic_matches(data, size, end->received++)) {
        abort();
    }
    return NULL;
}

static void count_part(void *arg, uint32_t peer)
{
    (void)peer;
    ((struct end *)arg)->parts++;
}

bool end_poll(struct end *end)
{
    const struct rs_net_handlers handlers = {
        .arg = end, .message = check_message, .partial = count_part};
    return rs_channel_poll(&end->channel, &handlers);
}
