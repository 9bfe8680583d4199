/* The five records by which two ends compare settings, prove the secret and offer their rings.
 * Pure: randomness and records go in, records and verdicts come out. */
#ifndef RS_RDMA_HANDSHAKE_H
#define RS_RDMA_HANDSHAKE_H

#include "rdma/link.h"
#include "rdma/net.h"

enum { RS_MAX_TERMS = 8, RS_KEY_BYTES = 32 };

/* Whose turn it is, and for what. The dialler has the even turns. */
enum rs_turn {
    RS_TURN_DIALLER_HELLO,
    RS_TURN_ACCEPTOR_HELLO,
    RS_TURN_DIALLER_PROOF,
    RS_TURN_ACCEPTOR_OFFER,
    RS_TURN_DIALLER_OFFER,
    RS_TURN_DONE
};

struct rs_wire_term {
    char name[32];
    char value[64];
};

/* What a node says of itself in every handshake. */
struct rs_identity {
    uint32_t id; /* 0 for a client */
    uint64_t incarnation;
    uint64_t silence_ns;
    bool has_secret;
    size_t key_count;
    uint8_t keys[2][RS_KEY_BYTES];
    size_t fixed_terms;
    struct rs_wire_term terms[RS_MAX_TERMS];
    struct rs_net_release release;
    const struct rs_net_floor *floor;
};

struct rs_handshake {
    const struct rs_identity *self;
    bool dialler;
    enum rs_turn turn;
    uint8_t challenge[RS_KEY_BYTES];
    uint8_t transcript[RS_KEY_BYTES];
    size_t key;          /* which of this end's is in use */
    uint64_t least_wire; /* this end's floor, as it was at the start */
    uint64_t least_machine;

    uint32_t peer;   /* 0 until known; only a claim until the peer's proof or offer has passed */
    bool for_client; /* this end is a client, or the peer claims to be one and has no id */
    uint64_t incarnation;
    uint64_t silence_ns;
    struct rs_net_release release;
    struct rs_offer offer; /* the peer's, like the three above */
    bool differs;          /* in a term that may, which `cause` names */
    char cause[RS_CAUSE_BYTES];
};

/* The options hold at most RS_MAX_TERMS terms. */
void rs_identity_init(struct rs_identity *identity, const struct rs_net_options *options);

/* `peer` is who was dialled, or 0 at the end that accepts. `challenge` is fresh and random. */
void rs_handshake_init(struct rs_handshake *handshake, const struct rs_identity *self,
                       uint32_t peer, const uint8_t challenge[RS_KEY_BYTES]);

/* On this end's turn: makes its record. `offer` is read only on the turn for an offer. */
void rs_handshake_write(struct rs_handshake *handshake, const struct rs_offer *offer, void *record);

/* Takes the peer's record. Returns NULL, or why the peer is refused. */
const char *rs_handshake_read(struct rs_handshake *handshake, const void *record);

/* After a refusal: makes a last record from which the dialler can tell the cause, if one is due. */
bool rs_handshake_farewell(struct rs_handshake *handshake, void *record);

/* In place of the acceptor's offer to a client: makes a last record, which tells it `cause`. */
void rs_handshake_decline(struct rs_handshake *handshake, const char *cause, void *record);

/* Once done: the nonce of the ring that this end reads, or of the one it writes. */
uint64_t rs_handshake_nonce(const struct rs_handshake *handshake, bool incoming);

#endif
