/* The layout of a ring, and the frames and notes that are written into it. No system call, and no
 * assumption about the order in which the bytes of a write land. docs/rings.md has the formats. */
#ifndef RS_RDMA_RING_H
#define RS_RDMA_RING_H

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RS_RING_LINE = 64,     /* frames start on a cache line */
    RS_RING_HEADER = 16,   /* a frame's checksum and label */
    RS_RING_NOTE = 0,      /* offsets in the region: the note, */
    RS_RING_PRIVATE = 256, /* bytes for the link's own use, */
    RS_RING_DOOR = 320,    /* shm's door, on a line of its own, */
    RS_RING_FRAMES = 4096, /* and the first frame */
    RS_RING_NOTE_BYTES = 40,
    RS_RING_MIN_BYTES = 1 << 12,
    RS_RING_MAX_BYTES = 1 << 30,
    RS_RING_MAX_FRAME = 1 << 18
};

/* One end of a ring. The writer's region is the ring itself or a mirror that a link copies from. */
struct rs_ring {
    uint8_t *region;
    uint64_t bytes;
    uint64_t nonce;
    uint64_t position; /* bytes written, or consumed, since the connection began */
};

struct rs_frame {
    const uint8_t *payload;
    size_t size;
    uint32_t credit; /* the low bits of how many lines its writer has consumed */
};

/* What a writer says beside its frames. Each note replaces the last, so it needs no credit. */
struct rs_note {
    uint64_t consumed;
    uint64_t written;
    uint64_t serial;   /* counts notes, from 1 */
    uint32_t sleeps;   /* counts requests for a doorbell */
    uint32_t answered; /* the last of the reader's requests that got one */
};

static inline bool rs_ring_size_is_valid(uint64_t bytes)
{
    return bytes >= RS_RING_MIN_BYTES && bytes <= RS_RING_MAX_BYTES && !(bytes & (bytes - 1));
}

/* The most that a frame takes, header included. */
static inline size_t rs_ring_max_frame(uint64_t bytes)
{
    return bytes / 4 < RS_RING_MAX_FRAME ? bytes / 4 : RS_RING_MAX_FRAME;
}

/* A frame never wraps: it runs on into slack behind the ring. */
static inline size_t rs_ring_region_bytes(uint64_t bytes)
{
    return RS_RING_FRAMES + bytes + rs_ring_max_frame(bytes);
}

/* Where in the region the next frame starts. */
static inline size_t rs_ring_offset(const struct rs_ring *ring)
{
    return RS_RING_FRAMES + (ring->position & (ring->bytes - 1));
}

static inline void rs_ring_advance(struct rs_ring *ring, size_t payload_size)
{
    uint64_t lines = (RS_RING_HEADER + payload_size + RS_RING_LINE - 1) / RS_RING_LINE;
    ring->position += lines * RS_RING_LINE;
}

/* Pairs with the writer's release, or with the NIC's write. */
static inline uint64_t rs_ring_load(const struct rs_ring *ring, size_t offset)
{
    return le64toh(__atomic_load_n((const uint64_t *)(ring->region + offset), __ATOMIC_ACQUIRE));
}

/* Differs from lap to lap, which spares the reader from hashing what an earlier lap left. */
static inline uint16_t rs_ring_tag(const struct rs_ring *ring)
{
    return (uint16_t)(((ring->position + ring->nonce) >> __builtin_ctzll(ring->bytes)) | 0x8000);
}

/* The test that an idle reader repeats: false means that there is no frame. */
static inline bool rs_ring_may_have_frame(const struct rs_ring *ring)
{
    size_t offset = rs_ring_offset(ring);
    /* A short frame's other lines then miss the cache beside its first, not after it. */
    __builtin_prefetch(ring->region + offset + RS_RING_LINE);
    __builtin_prefetch(ring->region + offset + 2 * RS_RING_LINE);
    __builtin_prefetch(ring->region + offset + 3 * RS_RING_LINE);
    return (uint16_t)rs_ring_load(ring, offset + 8) == rs_ring_tag(ring);
}

/* Writes a frame and advances. `size` is a multiple of 8, not 0, and fits the largest frame. */
void rs_ring_put(struct rs_ring *ring, const void *payload, size_t size, uint32_t credit);

/* Whether the next frame has landed in full. It stays in place until rs_ring_advance(). */
bool rs_ring_peek(const struct rs_ring *ring, struct rs_frame *frame);

void rs_ring_put_note(struct rs_ring *ring, const struct rs_note *note);

/* Whether the note is whole. `*checksum` is then its first word. */
bool rs_ring_peek_note(const struct rs_ring *ring, struct rs_note *note, uint64_t *checksum);

#endif
