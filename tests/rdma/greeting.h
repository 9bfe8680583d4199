/* Both ends of a handshake in memory, with fixed challenges. */
#ifndef RS_TESTS_RDMA_GREETING_H
#define RS_TESTS_RDMA_GREETING_H

#include "rdma/handshake.h"

/* The dialler comes first, so a turn's parity picks its writer. */
struct greeting {
    struct rs_identity identities[2];
    struct rs_handshake ends[2];
};

static inline void greeting_init(struct greeting *greeting, uint8_t seed)
{
    static const struct rs_net_term term = {"cluster", "test"};
    for (uint8_t i = 0; i < 2; i++) {
        struct rs_net_options options = {.id = i + 1U,
                                         .incarnation = 11U * (i + 1U),
                                         .terms = &term,
                                         .term_count = 1,
                                         .secret = "sixteen or more bytes",
                                         .secret_size = 21};
        uint8_t challenge[RS_KEY_BYTES] = {seed, i};
        rs_identity_init(&greeting->identities[i], &options);
        rs_handshake_init(&greeting->ends[i], &greeting->identities[i], i == 0 ? 2 : 0, challenge);
    }
}

/* Plays the handshake with `noise` XORed onto its five records. Returns the first refusal. */
static inline const char *greeting_play(struct greeting *greeting, const uint8_t *noise)
{
    const char *cause = NULL;
    for (size_t turn = 0; !cause && turn < RS_TURN_DONE; turn++) {
        uint8_t record[RS_RECORD_BYTES];
        struct rs_offer offer = {4096U << turn, 0x1000 * turn, (uint32_t)turn};
        rs_handshake_write(&greeting->ends[turn % 2], &offer, record);
        for (size_t i = 0; noise && i < sizeof record; i++) {
            record[i] ^= noise[turn * RS_RECORD_BYTES + i];
        }
        cause = rs_handshake_read(&greeting->ends[1 - turn % 2], record);
    }
    return cause;
}

#endif
