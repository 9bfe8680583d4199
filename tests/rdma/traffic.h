/* Numbered messages whose every byte can be checked. */
#ifndef RS_TESTS_RDMA_TRAFFIC_H
#define RS_TESTS_RDMA_TRAFFIC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Each word depends on the message's number, its size and the word's place. */
static inline uint64_t traffic_word(uint64_t number, size_t size, size_t at)
{
    return (number + 1) * UINT64_C(0x9e3779b97f4a7c15) + size * UINT64_C(0x100000001) + at;
}

static inline void traffic_fill(void *message, size_t size, uint64_t number)
{
    for (size_t at = 0; at < size / 8; at++) {
        ((uint64_t *)message)[at] = traffic_word(number, size, at);
    }
}

static inline bool traffic_matches(const void *message, size_t size, uint64_t number)
{
    for (size_t at = 0; at < size / 8; at++) {
        if (((const uint64_t *)message)[at] != traffic_word(number, size, at)) {
            return false;
        }
    }
    return true;
}

/* From 0 to `limit` - 1, repeatably. */
static inline size_t traffic_random(uint64_t *state, size_t limit)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (*state >> 33) % limit;
}

#endif
