/* The clients' sessions, and the replies that are kept for them.
 *
 * Which commands count is replicated state, changed only by entries of the log. The entries of one
 * session conflict with each other, and one that opens a session with everything, so every replica
 * decides alike under every ordering. The replies are a cache: losing one costs its client the
 * outcome, and never a second apply. */
#ifndef RS_REPLICA_LEDGER_H
#define RS_REPLICA_LEDGER_H

#include "core/settings.h"
#include "core/wire.h"

struct rs_account {
    uint64_t session;  /* its low 16 bits are the account's place in the ledger */
    uint64_t sequence; /* of the last command that counted */
    uint64_t position; /* ... and its place in the cluster's order, or else that of the opening */

    uint32_t running; /* commands whose replies are yet to come */
    /* Replies end to end, from `start` to `end`, in the order in which they came. */
    uint32_t start;
    uint32_t end;
    uint32_t capacity;
    uint8_t *replies;
};

struct rs_ledger {
    const struct rs_settings *settings;
    struct rs_account *accounts;
    uint32_t count;
    size_t capacity; /* of all their replies */
};

bool rs_ledger_init(struct rs_ledger *ledger, const struct rs_settings *settings);
void rs_ledger_free(struct rs_ledger *ledger);

/* Returns a new session. If the ledger is full, the one that has been idle longest makes way. */
uint64_t rs_ledger_open(struct rs_ledger *ledger, uint64_t nonce, uint64_t position);

/* NULL if the session has expired. */
struct rs_account *rs_ledger_find(const struct rs_ledger *ledger, uint64_t session);

/* Whether a command comes next in its session. If so, it is entered. */
bool rs_ledger_admit(struct rs_account *account, const struct rs_stamp *stamp, uint64_t position);

/* Keeps a reply if it can, at the cost of others if it must. */
void rs_ledger_save(struct rs_ledger *ledger, struct rs_account *account, uint64_t sequence,
                    const void *reply, size_t size);

/* A reply that was saved, or NULL. */
const void *rs_ledger_recall(const struct rs_account *account, uint64_t sequence, size_t *size);

/* The ledger in a snapshot. An empty one takes no bytes, as before there were clients. */
size_t rs_ledger_bytes(const struct rs_ledger *ledger);
void rs_ledger_encode(const struct rs_ledger *ledger, void *out);
/* Returns NULL, or what is wrong. */
const char *rs_ledger_check(const struct rs_settings *settings, const void *data, size_t size);
/* Replaces the ledger with one that has passed that. */
void rs_ledger_decode(struct rs_ledger *ledger, const void *data, size_t size);
/* ... or with another, which is left empty. */
void rs_ledger_move(struct rs_ledger *ledger, struct rs_ledger *from);

#endif
