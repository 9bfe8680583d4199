/* Encodes and verifies frames and notes. */
#include "rdma/ring.h"

#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

enum { NOTE_WORDS = RS_RING_NOTE_BYTES / 8 - 1, PREFETCH_BYTES = 2048 };

/* The most that XXH3 hashes without vector instructions. Those gain about 3% on a real CPU, and
 * under emulation cost a fifth of the throughput. XXH64 would not do: it has collisions that hold
 * for every seed, with which a client could make the bytes of an earlier lap pass for its own. */
enum { PIECE_BYTES = 240 };

/* The label goes into the seed, so the one copy of it that the reader uses is the one verified. */
static uint64_t frame_checksum(const struct rs_ring *ring, uint64_t label, const uint8_t *payload,
                               size_t size)
{
    uint64_t seed = ((ring->nonce + ring->position) * UINT64_C(0x9e3779b97f4a7c15)) ^ label;
    for (; size > PIECE_BYTES; size -= PIECE_BYTES, payload += PIECE_BYTES) {
        seed = XXH3_64bits_withSeed(payload, PIECE_BYTES, seed);
    }
    return XXH3_64bits_withSeed(payload, size, seed);
}

static void store(struct rs_ring *ring, size_t offset, uint64_t value)
{
    __atomic_store_n((uint64_t *)(ring->region + offset), htole64(value), __ATOMIC_RELEASE);
}

static void acquire_fence(void)
{
#ifndef __SANITIZE_THREAD__ /* which models neither fences nor a writer in another process */
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
#endif
}

/* Takes lines from a reader's cache all at once and during the hash, rather than store by store.
 * It would only take back those that it polls. */
static void claim_lines(const uint8_t *frame, size_t size)
{
    for (size_t at = 4 * RS_RING_LINE; at < size && at < PREFETCH_BYTES; at += RS_RING_LINE) {
#ifdef __x86_64__ /* where the builtin prefetches for reading unless the build names a CPU */
        __asm__ volatile("prefetchw %0" : : "m"(frame[at]));
#else
        __builtin_prefetch(frame + at, 1);
#endif
    }
}

void rs_ring_put(struct rs_ring *ring, const void *payload, size_t size, uint32_t credit)
{
    size_t offset = rs_ring_offset(ring);
    claim_lines(ring->region + offset, RS_RING_HEADER + size);
    uint64_t label = rs_ring_tag(ring) | (uint64_t)(size / 8) << 16 | (uint64_t)credit << 32;
    uint64_t checksum = frame_checksum(ring, label, payload, size);
    /* The label goes last only for speed: a reader that shares the memory then hashes once. */
    memcpy(ring->region + offset + RS_RING_HEADER, payload, size);
    store(ring, offset, checksum);
    store(ring, offset + 8, label);
    rs_ring_advance(ring, size);
}

bool rs_ring_peek(const struct rs_ring *ring, struct rs_frame *frame)
{
    size_t offset = rs_ring_offset(ring);
    uint64_t label = rs_ring_load(ring, offset + 8);
    size_t size = (size_t)(uint16_t)(label >> 16) * 8;
    if ((uint16_t)label != rs_ring_tag(ring) || size == 0 ||
        size > rs_ring_max_frame(ring->bytes) - RS_RING_HEADER) {
        return false;
    }
    const uint8_t *payload = ring->region + offset + RS_RING_HEADER;
    for (size_t at = RS_RING_LINE; at < size && at < PREFETCH_BYTES; at += RS_RING_LINE) {
        __builtin_prefetch(payload + at);
    }
    if (frame_checksum(ring, label, payload, size) != rs_ring_load(ring, offset)) {
        return false;
    }
    /* Later reads of the payload must not see older bytes than the hash did. */
    acquire_fence();
    *frame = (struct rs_frame){payload, size, (uint32_t)(label >> 32)};
    return true;
}

void rs_ring_put_note(struct rs_ring *ring, const struct rs_note *note)
{
    uint64_t words[NOTE_WORDS] = {htole64(note->consumed), htole64(note->written),
                                  htole64(note->serial),
                                  htole64(note->sleeps | (uint64_t)note->answered << 32)};
    uint64_t checksum = XXH3_64bits_withSeed(words, sizeof words, ring->nonce);
    memcpy(ring->region + RS_RING_NOTE + 8, words, sizeof words);
    store(ring, RS_RING_NOTE, checksum);
}

bool rs_ring_peek_note(const struct rs_ring *ring, struct rs_note *note, uint64_t *checksum)
{
    uint64_t words[NOTE_WORDS];
    uint64_t claimed = rs_ring_load(ring, RS_RING_NOTE);
    memcpy(words, ring->region + RS_RING_NOTE + 8, sizeof words);
    /* Keeps the compiler from reading the ring again in place of the copy. */
    __asm__ volatile("" : : "r"(words) : "memory");
    if (XXH3_64bits_withSeed(words, sizeof words, ring->nonce) != claimed) {
        return false;
    }
    uint64_t doorbell = le64toh(words[3]);
    *note = (struct rs_note){le64toh(words[0]), le64toh(words[1]), le64toh(words[2]),
                             (uint32_t)doorbell, (uint32_t)(doorbell >> 32)};
    *checksum = claimed;
    return true;
}
