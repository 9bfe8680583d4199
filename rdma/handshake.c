/* Encodes and checks the handshake. Each record's MAC covers all records so far, and with them both
 * ends' challenges, so none can be replayed, reflected or altered. */
#include "rdma/handshake.h"

#include "rdma/ring.h"

#include <inttypes.h>
#include <sodium.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#define MAGIC "RINGSTAR"

/* In place of a turn: the acceptor did not accept the dialler's proof, or has no seat for it. */
enum { KIND_REFUSAL = 255, KIND_DECLINE = 254 };

enum { CLIENT_WIRE = 2, CLIENT_TERMS = 1 };

struct record {
    char magic[8];    /* these two fields stay where they are in every version */
    uint32_t version; /* the oldest wire version that this end takes */
    uint32_t kind;

    uint32_t id; /* in a hello; 0 from a client */
    uint32_t target;
    uint64_t incarnation;
    uint64_t has_secret;
    uint64_t silence_ns;
    uint8_t challenge[RS_KEY_BYTES];
    union {
        struct rs_wire_term terms[RS_MAX_TERMS];
        char cause[RS_CAUSE_BYTES]; /* in a decline */
    };

    uint64_t ring_bytes; /* in an offer */
    uint64_t address;
    uint32_t key;

    uint32_t newest_wire; /* in a hello; release 0.1.0 leaves this and the next three zero */
    uint64_t least_machine;
    uint64_t newest_machine;
    char release[RINGSTAR_MAX_RELEASE];

    uint8_t other_mac[crypto_auth_BYTES]; /* in a proof: of the hellos, under a second secret */
    uint8_t reserved[104 - RINGSTAR_MAX_RELEASE - crypto_auth_BYTES];
    uint8_t mac[crypto_auth_BYTES];
};

_Static_assert(sizeof(struct record) == RS_RECORD_BYTES, "a record has no padding");
_Static_assert(crypto_auth_KEYBYTES == RS_KEY_BYTES && crypto_auth_BYTES == RS_KEY_BYTES, "sizes");

void rs_identity_init(struct rs_identity *identity, const struct rs_net_options *options)
{
    memset(identity, 0, sizeof *identity);
    identity->id = options->id;
    identity->incarnation = options->incarnation;
    identity->silence_ns = options->silence_ns;
    identity->release = options->release;
    identity->release.wire += options->release.wire == 0;
    identity->floor = options->floor;
    identity->has_secret = options->secret != NULL;
    identity->key_count = options->secret && options->other_secret ? 2 : 1;
    if (options->secret) {
        crypto_generichash(identity->keys[0], RS_KEY_BYTES, options->secret, options->secret_size,
                           NULL, 0);
    }
    if (identity->key_count == 2) {
        crypto_generichash(identity->keys[1], RS_KEY_BYTES, options->other_secret,
                           options->other_secret_size, NULL, 0);
    }
    identity->fixed_terms = options->fixed_terms != 0 ? options->fixed_terms : RS_MAX_TERMS;
    for (size_t i = 0; i < options->term_count; i++) {
        struct rs_wire_term *term = &identity->terms[i];
        snprintf(term->name, sizeof term->name, "%s", options->terms[i].name);
        snprintf(term->value, sizeof term->value, "%.63s", options->terms[i].value);
    }
}

void rs_handshake_init(struct rs_handshake *handshake, const struct rs_identity *self,
                       uint32_t peer, const uint8_t challenge[RS_KEY_BYTES])
{
    *handshake = (struct rs_handshake){.self = self, .dialler = peer != 0, .peer = peer};
    memcpy(handshake->challenge, challenge, RS_KEY_BYTES);
    if (self->floor) {
        handshake->least_wire = atomic_load(&self->floor->wire);
        handshake->least_machine = atomic_load(&self->floor->machine);
    }
    handshake->least_wire += handshake->least_wire == 0;
    if (self->id == 0) {
        handshake->for_client = true;
        handshake->least_wire = CLIENT_WIRE;
    }
}

static const char *own_name(const struct rs_handshake *handshake)
{
    return handshake->self->id == 0 ? "this client" : "this replica";
}

static const uint8_t *key_of(const struct rs_handshake *handshake)
{
    return handshake->self->keys[handshake->key];
}

static void absorb(struct rs_handshake *handshake, const struct record *record)
{
    uint8_t before[RS_KEY_BYTES];
    memcpy(before, handshake->transcript, sizeof before);
    crypto_generichash(handshake->transcript, RS_KEY_BYTES, (const uint8_t *)record,
                       offsetof(struct record, mac), before, sizeof before);
}

static struct record blank_record(const struct rs_handshake *handshake, uint32_t kind)
{
    struct record record = {.version = htole32((uint32_t)handshake->least_wire),
                            .kind = htole32(kind)};
    memcpy(record.magic, MAGIC, sizeof record.magic);
    return record;
}

static void write_hello(const struct rs_handshake *handshake, struct record *record)
{
    record->id = htole32(handshake->self->id);
    record->target = htole32(handshake->peer);
    record->incarnation = htole64(handshake->self->incarnation);
    record->silence_ns = htole64(handshake->self->silence_ns);
    record->has_secret = htole64(handshake->self->has_secret);
    memcpy(record->challenge, handshake->challenge, sizeof record->challenge);
    record->newest_wire = htole32((uint32_t)handshake->self->release.wire);
    record->least_machine = htole64(handshake->least_machine);
    record->newest_machine = htole64(handshake->self->release.machine);
    memcpy(record->release, handshake->self->release.name, sizeof record->release);
    memcpy(record->terms, handshake->self->terms, sizeof record->terms);
}

void rs_handshake_write(struct rs_handshake *handshake, const struct rs_offer *offer, void *record)
{
    struct record out = blank_record(handshake, handshake->turn);
    bool hello = handshake->turn <= RS_TURN_ACCEPTOR_HELLO;
    if (hello) {
        write_hello(handshake, &out);
    }
    if (handshake->turn >= RS_TURN_ACCEPTOR_OFFER) {
        out.ring_bytes = htole64(offer->ring_bytes);
        out.address = htole64(offer->address);
        out.key = htole32(offer->key);
    }
    if (handshake->turn == RS_TURN_DIALLER_PROOF && handshake->self->key_count == 2) {
        crypto_auth(out.other_mac, handshake->transcript, RS_KEY_BYTES, handshake->self->keys[1]);
    }
    absorb(handshake, &out);
    /* A hello has no MAC: anyone who connects gets one, and could guess the secret against it. */
    if (!hello) {
        crypto_auth(out.mac, handshake->transcript, RS_KEY_BYTES, key_of(handshake));
    }
    handshake->turn++;
    memcpy(record, &out, sizeof out);
}

/* Makes a stranger's text fit for a log line. */
static void make_printable(char *text, size_t size)
{
    text[size - 1] = '\0';
    for (; *text; text++) {
        if (*text < ' ' || *text > '~') {
            *text = '?';
        }
    }
}

static const char *compare_term(struct rs_handshake *handshake, const struct rs_wire_term *ours,
                                struct rs_wire_term theirs)
{
    if (memcmp(ours, &theirs, sizeof theirs) == 0) {
        return NULL;
    }
    make_printable(theirs.name, sizeof theirs.name);
    make_printable(theirs.value, sizeof theirs.value);
    if (strcmp(ours->name, theirs.name) != 0) {
        return rs_cause(handshake->cause, "it has the setting \"%s\" where %s has \"%s\"",
                        theirs.name, own_name(handshake), ours->name);
    }
    return rs_cause(handshake->cause, "its %s is \"%s\", but %s's is \"%s\"", ours->name,
                    theirs.value, own_name(handshake), ours->value);
}

static const char *check_ids(struct rs_handshake *handshake, uint32_t id, uint32_t target)
{
    handshake->for_client |= id == 0 && !handshake->dialler;
    if ((id == 0 && handshake->dialler) || id > RINGSTAR_MAX_ID) {
        return "its id is out of range";
    }
    if (handshake->dialler && id != handshake->peer) {
        return rs_cause(handshake->cause,
                        "replica %" PRIu32 " answers at its address; check the list of peers", id);
    }
    if (id == handshake->self->id) {
        return "it has this replica's id; give each replica its own";
    }
    handshake->peer = id;
    if (target != handshake->self->id) {
        return rs_cause(handshake->cause,
                        "it takes this address for replica %" PRIu32 "; check its list of peers",
                        target);
    }
    return NULL;
}

static const char *read_release(struct rs_handshake *handshake, const struct record *record)
{
    struct rs_net_release *release = &handshake->release;
    *release = (struct rs_net_release){1, le64toh(record->newest_machine), "0.1.0"};
    if (record->newest_wire != 0) {
        release->wire = le32toh(record->newest_wire);
        memcpy(release->name, record->release, sizeof release->name);
        make_printable(release->name, sizeof release->name);
    }
    if (handshake->for_client && release->wire < CLIENT_WIRE) {
        return rs_cause(handshake->cause, "it runs release %s, which knows no clients; upgrade it",
                        release->name);
    }
    /* A client keeps no state, so the machine's formats are its program's business. */
    if (handshake->for_client) {
        return NULL;
    }
    if (release->wire < handshake->least_wire || release->machine < handshake->least_machine) {
        return rs_cause(handshake->cause,
                        "it runs release %s with wire version %" PRIu64
                        " and machine version %" PRIu64 ", but the cluster has taken up %" PRIu64
                        " and %" PRIu64 "; upgrade it",
                        release->name, release->wire, release->machine, handshake->least_wire,
                        handshake->least_machine);
    }
    if (le64toh(record->least_machine) > handshake->self->release.machine) {
        return rs_cause(handshake->cause,
                        "its cluster has taken up machine version %" PRIu64
                        ", but this program reads %" PRIu64 "; upgrade this replica",
                        le64toh(record->least_machine), handshake->self->release.machine);
    }
    return NULL;
}

static const char *read_hello(struct rs_handshake *handshake, const struct record *record)
{
    const struct rs_identity *self = handshake->self;
    if (!sodium_is_zero(record->mac, sizeof record->mac)) {
        return "its hello is malformed";
    }
    const char *cause = check_ids(handshake, le32toh(record->id), le32toh(record->target));
    bool may_change = handshake->least_wire > 1 || le32toh(record->version) > 1;
    size_t term_count = handshake->for_client ? CLIENT_TERMS : RS_MAX_TERMS;
    for (size_t i = 0; !cause && !handshake->differs && i < term_count; i++) {
        cause = compare_term(handshake, &self->terms[i], record->terms[i]);
        handshake->differs = cause && may_change && i >= self->fixed_terms;
        cause = handshake->differs ? NULL : cause;
    }
    if (cause) {
        return cause;
    }
    if (self->has_secret != (record->has_secret != 0)) {
        return rs_cause(handshake->cause, "it has %s secret, but %s has %s",
                        self->has_secret ? "no" : "a", own_name(handshake),
                        self->has_secret ? "one" : "none");
    }
    handshake->silence_ns = le64toh(record->silence_ns);
    handshake->incarnation = le64toh(record->incarnation);
    return read_release(handshake, record);
}

/* The dialler proves each secret that it has, and the acceptor answers under one that they share.
 * `before` is the transcript without this record. */
static bool is_authentic(struct rs_handshake *handshake, const struct record *record,
                         const uint8_t *before)
{
    bool chosen = handshake->turn == RS_TURN_DIALLER_OFFER;
    size_t end = chosen ? handshake->key + 1 : handshake->self->key_count;
    for (size_t i = chosen ? handshake->key : 0; i < end; i++) {
        const uint8_t *key = handshake->self->keys[i];
        if (crypto_auth_verify(record->mac, handshake->transcript, RS_KEY_BYTES, key) == 0 ||
            (handshake->turn == RS_TURN_DIALLER_PROOF &&
             crypto_auth_verify(record->other_mac, before, RS_KEY_BYTES, key) == 0)) {
            handshake->key = i;
            return true;
        }
    }
    return false;
}

static const char *read_signed(struct rs_handshake *handshake, const struct record *record,
                               const uint8_t *before)
{
    if (le32toh(record->kind) == KIND_REFUSAL || !is_authentic(handshake, record, before)) {
        return "authentication failed: its secret differs, or the handshake was replayed";
    }
    if (handshake->turn == RS_TURN_DIALLER_PROOF) {
        return NULL;
    }
    if (le32toh(record->kind) == KIND_DECLINE) {
        memcpy(handshake->cause, record->cause, sizeof handshake->cause);
        make_printable(handshake->cause, sizeof handshake->cause);
        return handshake->cause;
    }
    handshake->offer = (struct rs_offer){le64toh(record->ring_bytes), le64toh(record->address),
                                         le32toh(record->key)};
    uint64_t bytes = handshake->offer.ring_bytes;
    bool valid =
        handshake->for_client ? bytes == RS_CLIENT_RING_BYTES : rs_ring_size_is_valid(bytes);
    return valid ? NULL : "its ring has a bad size";
}

const char *rs_handshake_read(struct rs_handshake *handshake, const void *record)
{
    struct record in;
    memcpy(&in, record, sizeof in);
    if (memcmp(in.magic, MAGIC, sizeof in.magic) != 0) {
        return "it does not speak Ringstar's peer protocol";
    }
    if (in.version == 0 || le32toh(in.version) > handshake->self->release.wire) {
        return rs_cause(handshake->cause,
                        "its wire version is %" PRIu32 ", but %s's is %" PRIu64 "; upgrade %s",
                        le32toh(in.version), own_name(handshake), handshake->self->release.wire,
                        own_name(handshake));
    }
    uint32_t kind = le32toh(in.kind);
    bool refusal =
        (kind == KIND_REFUSAL || kind == KIND_DECLINE) && handshake->turn == RS_TURN_ACCEPTOR_OFFER;
    if (kind != handshake->turn && !refusal) {
        return "its handshake is out of order";
    }
    uint8_t before[RS_KEY_BYTES];
    memcpy(before, handshake->transcript, sizeof before);
    absorb(handshake, &in);
    const char *cause = handshake->turn <= RS_TURN_ACCEPTOR_HELLO
                            ? read_hello(handshake, &in)
                            : read_signed(handshake, &in, before);
    if (!cause) {
        handshake->turn++;
    }
    return cause;
}

bool rs_handshake_farewell(struct rs_handshake *handshake, void *record)
{
    bool hello = handshake->turn == RS_TURN_DIALLER_HELLO;
    if (!hello && handshake->turn != RS_TURN_DIALLER_PROOF) {
        return false;
    }
    struct record out = blank_record(handshake, hello ? RS_TURN_ACCEPTOR_HELLO : KIND_REFUSAL);
    if (hello) {
        write_hello(handshake, &out);
    }
    memcpy(record, &out, sizeof out);
    return true;
}

void rs_handshake_decline(struct rs_handshake *handshake, const char *cause, void *record)
{
    struct record out = blank_record(handshake, KIND_DECLINE);
    snprintf(out.cause, sizeof out.cause, "%s", cause);
    absorb(handshake, &out);
    crypto_auth(out.mac, handshake->transcript, RS_KEY_BYTES, key_of(handshake));
    memcpy(record, &out, sizeof out);
}

/* Derived, not sent: with a secret, an eavesdropper on the handshake does not learn it. */
uint64_t rs_handshake_nonce(const struct rs_handshake *handshake, bool incoming)
{
    uint8_t input[RS_KEY_BYTES + 1];
    uint8_t mac[crypto_auth_BYTES];
    uint64_t nonce;
    memcpy(input, handshake->transcript, RS_KEY_BYTES);
    input[RS_KEY_BYTES] = handshake->dialler == incoming;
    crypto_auth(mac, input, sizeof input, key_of(handshake));
    memcpy(&nonce, mac, sizeof nonce);
    return le64toh(nonce);
}
