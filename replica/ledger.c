/* The clients' sessions, and the replies that are kept for them. */
#include "replica/ledger.h"

#include <stdlib.h>
#include <string.h>

#define PLACE_BITS 16
#define PLACE_MASK ((UINT64_C(1) << PLACE_BITS) - 1)

/* These two are part of the formats. A ledger is its accounts in order, each followed by `size`
 * bytes of replies; and a reply is followed by `size` bytes, padded. */
struct stored_account {
    uint64_t session;
    uint64_t sequence;
    uint64_t position;
    uint64_t size;
};
static_assert(sizeof(struct stored_account) == RS_ACCOUNT_BYTES, "account layout");

struct reply {
    uint64_t sequence;
    uint64_t size;
};

static size_t reply_bytes(size_t size)
{
    return sizeof(struct reply) + rs_align8(size);
}

static struct reply *reply_at(const struct rs_account *account, size_t offset)
{
    return (void *)(account->replies + offset);
}

bool rs_ledger_init(struct rs_ledger *ledger, const struct rs_settings *settings)
{
    assert(settings->client_sessions != 0 && settings->client_sessions <= PLACE_MASK + 1);
    *ledger = (struct rs_ledger){.settings = settings};
    ledger->accounts = calloc(settings->client_sessions, sizeof *ledger->accounts);
    return ledger->accounts != NULL;
}

static void drop_replies(struct rs_ledger *ledger, struct rs_account *account)
{
    free(account->replies);
    ledger->capacity -= account->capacity;
    account->replies = NULL;
    account->start = account->end = account->capacity = 0;
}

static void clear(struct rs_ledger *ledger)
{
    while (ledger->count != 0) {
        drop_replies(ledger, &ledger->accounts[--ledger->count]);
    }
}

void rs_ledger_free(struct rs_ledger *ledger)
{
    clear(ledger);
    free(ledger->accounts);
}

/* ---- What counts ---- */

static uint32_t find_idlest(const struct rs_ledger *ledger)
{
    uint32_t idlest = 0;
    for (uint32_t i = 1; i < ledger->count; i++) {
        idlest = ledger->accounts[i].position < ledger->accounts[idlest].position ? i : idlest;
    }
    return idlest;
}

/* The position keeps a session that has expired from being opened again by a copy of its request.
 * The nonce sets it apart from those of a cluster that has been founded anew. */
uint64_t rs_ledger_open(struct rs_ledger *ledger, uint64_t nonce, uint64_t position)
{
    bool full = ledger->count == ledger->settings->client_sessions;
    uint32_t place = full ? find_idlest(ledger) : ledger->count++;
    uint64_t session = UINT64_C(1) << 63 | (nonce + position) << PLACE_BITS | place;
    drop_replies(ledger, &ledger->accounts[place]);
    ledger->accounts[place] = (struct rs_account){.session = session, .position = position};
    return session;
}

struct rs_account *rs_ledger_find(const struct rs_ledger *ledger, uint64_t session)
{
    uint64_t place = session & PLACE_MASK;
    bool found = place < ledger->count && ledger->accounts[place].session == session;
    return found ? &ledger->accounts[place] : NULL;
}

/* No command overtakes one that its client still waits for. So if a client waits for a command at
 * or below `sequence`, that command has been applied. */
bool rs_ledger_admit(struct rs_account *account, const struct rs_stamp *stamp, uint64_t position)
{
    if (stamp->sequence <= account->sequence ||
        (stamp->previous != 0 && stamp->sequence - stamp->previous > account->sequence)) {
        return false;
    }
    account->sequence = stamp->sequence;
    account->position = position;
    while (account->start != account->end &&
           reply_at(account, account->start)->sequence < stamp->sequence - stamp->oldest) {
        account->start += (uint32_t)reply_bytes(reply_at(account, account->start)->size);
    }
    return true;
}

/* ---- Replies ---- */

/* The replies that are the least worth keeping: large, and of a session that has long been idle. */
static struct rs_account *find_victim(const struct rs_ledger *ledger,
                                      const struct rs_account *spared)
{
    struct rs_account *victim = NULL;
    uint64_t worst = 0;
    for (uint32_t i = 0; i < ledger->count; i++) {
        struct rs_account *account = &ledger->accounts[i];
        uint64_t idle = spared->position - rs_min(spared->position, account->position);
        uint64_t waste = account->capacity * (rs_min(idle, UINT32_MAX) + 1);
        if (account != spared && waste > worst) {
            victim = account;
            worst = waste;
        }
    }
    return victim;
}

static bool resize(struct rs_ledger *ledger, struct rs_account *account, size_t capacity)
{
    while (ledger->capacity - account->capacity + capacity > ledger->settings->saved_bytes) {
        drop_replies(ledger, find_victim(ledger, account));
    }
    uint8_t *replies = realloc(account->replies, capacity);
    if (replies == NULL) {
        return false;
    }
    ledger->capacity += capacity - account->capacity;
    account->replies = replies;
    account->capacity = (uint32_t)capacity;
    return true;
}

/* A session has half of the room at most, and beyond that loses its own oldest replies. */
static bool make_room(struct rs_ledger *ledger, struct rs_account *account, size_t bytes)
{
    size_t most = reply_bytes(ledger->settings->saved_bytes / 2);
    if (bytes > most) {
        return false;
    }
    while (account->end - account->start + bytes > most) {
        account->start += (uint32_t)reply_bytes(reply_at(account, account->start)->size);
    }
    account->end -= account->start;
    if (account->end != 0) {
        memmove(account->replies, account->replies + account->start, account->end);
    }
    account->start = 0;
    /* With a third to spare, the replies move only now and then. */
    size_t wanted = rs_min(most, rs_align8((account->end + bytes) * 3 / 2));
    return wanted <= account->capacity || resize(ledger, account, wanted);
}

void rs_ledger_save(struct rs_ledger *ledger, struct rs_account *account, uint64_t sequence,
                    const void *reply, size_t size)
{
    size_t bytes = reply_bytes(size);
    if (account->end + bytes > account->capacity && !make_room(ledger, account, bytes)) {
        return;
    }
    struct reply *saved = reply_at(account, account->end);
    account->end += (uint32_t)bytes;
    memset(account->replies + account->end - 8, 0, 8);
    *saved = (struct reply){sequence, size};
    if (size != 0) {
        memcpy(saved + 1, reply, size);
    }
}

const void *rs_ledger_recall(const struct rs_account *account, uint64_t sequence, size_t *size)
{
    for (size_t at = account->start; at != account->end;) {
        const struct reply *saved = reply_at(account, at);
        if (saved->sequence == sequence) {
            *size = saved->size;
            return saved + 1;
        }
        at += reply_bytes(saved->size);
    }
    return NULL;
}

/* ---- In a snapshot ---- */

size_t rs_ledger_bytes(const struct rs_ledger *ledger)
{
    size_t size = ledger->count * sizeof(struct stored_account);
    for (uint32_t i = 0; i < ledger->count; i++) {
        size += ledger->accounts[i].end - ledger->accounts[i].start;
    }
    return size;
}

void rs_ledger_encode(const struct rs_ledger *ledger, void *out)
{
    uint8_t *at = out;
    for (uint32_t i = 0; i < ledger->count; i++) {
        const struct rs_account *account = &ledger->accounts[i];
        struct stored_account stored = {account->session, account->sequence, account->position,
                                        account->end - account->start};
        memcpy(at, &stored, sizeof stored);
        if (stored.size != 0) {
            memcpy(at + sizeof stored, account->replies + account->start, stored.size);
        }
        at += sizeof stored + stored.size;
    }
}

static bool are_replies(const uint8_t *at, size_t left)
{
    while (left != 0) {
        const struct reply *reply = (const void *)at;
        if (left < sizeof *reply || reply->size > RINGSTAR_MAX_REPLY ||
            left < reply_bytes(reply->size)) {
            return false;
        }
        at += reply_bytes(reply->size);
        left -= reply_bytes(reply->size);
    }
    return true;
}

const char *rs_ledger_check(const struct rs_settings *settings, const void *data, size_t size)
{
    const uint8_t *at = data;
    size_t saved = 0;
    for (uint32_t place = 0; size != 0; place++) {
        const struct stored_account *stored = (const void *)at;
        if (size < sizeof *stored || stored->size > size - sizeof *stored ||
            !are_replies(at + sizeof *stored, stored->size)) {
            return "a client's session is cut short";
        }
        saved += stored->size;
        if (place == settings->client_sessions || (stored->session & PLACE_MASK) != place ||
            saved > settings->saved_bytes) {
            return "the clients' sessions are too many, too large or out of order";
        }
        at += sizeof *stored + stored->size;
        size -= sizeof *stored + stored->size;
    }
    return NULL;
}

void rs_ledger_decode(struct rs_ledger *ledger, const void *data, size_t size)
{
    clear(ledger);
    for (size_t at = 0; at != size;) {
        const struct stored_account *stored = (const void *)((const uint8_t *)data + at);
        struct rs_account *account = &ledger->accounts[ledger->count++];
        *account = (struct rs_account){
            .session = stored->session, .sequence = stored->sequence, .position = stored->position};
        if (stored->size != 0 && resize(ledger, account, stored->size)) {
            memcpy(account->replies, stored + 1, stored->size);
            account->end = account->capacity;
        }
        at += sizeof *stored + stored->size;
    }
}

void rs_ledger_move(struct rs_ledger *ledger, struct rs_ledger *from)
{
    clear(ledger);
    struct rs_ledger empty = *ledger;
    *ledger = *from;
    *from = empty;
}
