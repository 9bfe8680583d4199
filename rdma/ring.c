/* Encodes and verifies frames and notes. */
#include "rdma/ring.h"

#include <string.h>

#define XXH_INLINE_ALL
#define XXH_NO_INLINE_HINTS 1 /* or it forbids inlining for a piece's size */
#include <xxhash.h>

enum { NOTE_WORDS = RS_RING_NOTE_BYTES / 8 - 1, PREFETCH_BYTES = 2048 };

/* The most that XXH3 hashes without vector instructions. Those gain about 3% on a real CPU, and
 * under emulation cost a fifth of the throughput. XXH64 would not do: it has collisions that hold
 * for every seed, with which a client could make the bytes of an earlier lap pass for its own. */
enum { PIECE_BYTES = 240 };

/* The label goes into the seed, so the one copy of it that the reader uses is the one verified. */
static uint64_t first_seed(const struct rs_ring *ring, uint64_t label)
{
    return ((ring->nonce + ring->position) * UINT64_C(0x9e3779b97f4a7c15)) ^ label;
}

__attribute__((flatten)) static uint64_t frame_checksum(uint64_t seed, const uint8_t *payload,
                                                        size_t size)
{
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

/* Takes lines from a reader's cache ahead of time, rather than store by store. */
static void claim_lines(const uint8_t *frame, size_t from, size_t to)
{
    for (size_t at = from; at < to; at += RS_RING_LINE) {
#ifdef __x86_64__ /* where the builtin prefetches for reading unless the build names a CPU */
        __asm__ volatile("prefetchw %0" : : "m"(frame[at]));
#else
        __builtin_prefetch(frame + at, 1);
#endif
    }
}

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* Copies piece by piece, so that the hash runs while lines are on their way from the reader. The
 * first piece goes last, since the reader polls those lines and would only take them back.
 * gcc would turn a memcpy of a short, unknown size into a slow string instruction. */
static uint64_t hash_and_copy(uint8_t *to, const uint8_t *from, size_t size, uint64_t seed)
{
    size_t first = smaller(size, PIECE_BYTES);
    claim_lines(to, first, smaller(size, PREFETCH_BYTES));
    seed = XXH3_64bits_withSeed(from, first, seed);
    size_t at = first;
    for (; size - at >= PIECE_BYTES; at += PIECE_BYTES) {
        claim_lines(to, at + PREFETCH_BYTES - PIECE_BYTES, smaller(size, at + PREFETCH_BYTES));
        seed = XXH3_64bits_withSeed(from + at, PIECE_BYTES, seed);
        memcpy(to + at, from + at, PIECE_BYTES);
    }
    if (at < size) {
        seed = XXH3_64bits_withSeed(from + at, size - at, seed);
        memmove(to + at, from + at, size - at);
    }
    memmove(to, from, first);
    return seed;
}

__attribute__((flatten)) void rs_ring_put(struct rs_ring *ring, const void *payload, size_t size,
                                          uint32_t credit)
{
    size_t offset = rs_ring_offset(ring);
    uint64_t label = rs_ring_tag(ring) | (uint64_t)(size / 8) << 16 | (uint64_t)credit << 32;
    uint64_t checksum = hash_and_copy(ring->region + offset + RS_RING_HEADER, payload, size,
                                      first_seed(ring, label));
    /* The label goes last only for speed: a reader that shares the memory then hashes once. */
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
    if (frame_checksum(first_seed(ring, label), payload, size) != rs_ring_load(ring, offset)) {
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
