/* Plays a peer that writes anything into a ring: noise, and frames and notes with sound checksums
 * around any contents. */
#include "tests/rdma/wire.h"

#include <assert.h>

struct input {
    const uint8_t *data;
    size_t size;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Zeros once the input has run out. */
static void take(struct input *input, void *into, size_t size)
{
    size_t there = size < input->size ? size : input->size;
    memset(into, 0, size);
    memcpy(into, input->data, there);
    input->data += there;
    input->size -= there;
}

static uint16_t take_number(struct input *input)
{
    uint16_t number;
    take(input, &number, sizeof number);
    return number;
}

static bool lies_in(const void *data, size_t size, const uint8_t *area, size_t area_size)
{
    uintptr_t offset = (uintptr_t)data - (uintptr_t)area;
    return offset <= area_size && size <= area_size - offset;
}

static const char *check_bounds(void *arg, uint32_t peer, const void *data, size_t size)
{
    (void)peer;
    const struct end *end = arg;
    assert((uintptr_t)data % 8 == 0 && size % 8 == 0);
    assert(lies_in(data, size, end->link.incoming, rs_ring_region_bytes(WIRE_RING)) ||
           lies_in(data, size, end->channel.assembly, WIRE_MAX_MESSAGE));
    return NULL;
}

static void write_frame(struct input *input, struct rs_ring *ring)
{
    uint8_t payload[WIRE_RING / 4 - RS_RING_HEADER];
    size_t size = (take_number(input) % (sizeof payload / 8) + 1) * 8;
    uint32_t credit = (uint32_t)(int16_t)take_number(input);
    take(input, payload, size);
    rs_ring_put(ring, payload, size, credit);
}

/* Near the reader's position, or over the note. */
static void write_noise(struct input *input, const struct rs_channel *channel)
{
    uint16_t choice = take_number(input);
    size_t offset = choice & 0x8000 ? RS_RING_NOTE : rs_ring_offset(&channel->in);
    take(input, channel->in.region + offset + choice % 64, choice / 64 % 64);
}

static void step(struct input *input, struct end *end, struct rs_ring *ring)
{
    const struct rs_net_handlers handlers = {.arg = end, .message = check_bounds};
    struct rs_note note;
    switch (take_number(input) % 8) {
    case 0:
        write_frame(input, ring);
        break;
    case 1:
        take(input, &note, sizeof note);
        rs_ring_put_note(ring, &note);
        break;
    case 2:
        write_noise(input, &end->channel);
        break;
    case 3:
        end_send(end, take_number(input) / 8 * 8);
        break;
    case 4:
        rs_channel_tick(&end->channel, 1);
        break;
    case 5:
        rs_channel_arm(&end->channel);
        break;
    case 6:
        rs_channel_flush(&end->channel);
        end->flight_count = 0;
        break;
    default:
        rs_channel_poll(&end->channel, &handlers);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    struct end *end = wire_open(1);
    struct rs_ring ring = end->channel.in;
    while (input.size > 0) {
        step(&input, end, &ring);
        assert(end->channel.out.position - end->channel.credit <= WIRE_RING);
    }
    wire_close(end);
    return 0;
}
