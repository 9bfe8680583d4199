/* Where a large proposal waits at its origin, so that small ones need not queue behind it.
 *
 * The queue of proposals reaches the leader in order. A large one joins it only when it will hold
 * up nothing: its bytes have gone to the leader in parts, and there is room for it. Until then
 * those that conflict with it wait here too, and the rest pass. Nothing in the lobby has a sequence
 * number or can apply, so the protocol sees only an origin that proposed in another order. */
#ifndef RS_REPLICA_LOBBY_H
#define RS_REPLICA_LOBBY_H

#include "core/assembly.h"
#include "core/conflicts.h"
#include "core/proposals.h"

#define RS_LOBBY_SLOTS 256

struct rs_lobby {
    struct rs_proposals waiting;
    uint64_t sorted;           /* through this one, those that could pass have done so */
    struct rs_key_table stays; /* the keys of those that could not */
    struct rs_key_slot slots[RS_LOBBY_SLOTS];
    uint64_t last_large; /* its sequence number in the queue */

    /* The upload of proposal `of` to the leader of `term`. Each attempt has a random token. */
    uint64_t of;
    uint64_t term;
    uint64_t token;
    size_t uploaded;

    struct rs_assembly uploads[RS_IDS]; /* at a leader, by origin */
};

struct rs_replica;

/* These two return false if memory ran out. */
bool rs_lobby_init(struct rs_replica *replica);
bool rs_lobby_prepare(struct rs_replica *replica, uint32_t peer);
void rs_lobby_free(struct rs_lobby *lobby);

static inline bool rs_lobby_is_empty(const struct rs_lobby *lobby)
{
    return rs_log_is_empty(&lobby->waiting.queue);
}

/* Whether a new proposal of `size` bytes must go through the lobby. */
bool rs_lobby_takes(const struct rs_replica *replica, size_t size);

/* Moves into the queue whatever waits for no large proposal. */
void rs_lobby_sort(struct rs_replica *replica);

/* Brings on the large proposal at the head. The queue must be following `lane`'s leader. */
void rs_lobby_advance(struct rs_replica *replica, struct rs_lane *lane);

/* The link to the leader is new, so parts may have been lost. */
static inline void rs_lobby_restart(struct rs_lobby *lobby)
{
    lobby->of = 0;
}

const char *rs_lobby_receive(struct rs_replica *replica, uint32_t peer,
                             const struct rs_upload *upload, size_t size);

#endif
