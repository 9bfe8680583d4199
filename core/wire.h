/* The format of log entries and of every message between replicas.
 *
 * Each struct is its own encoding: fixed-width, little-endian, with no hidden padding and a size
 * that is a multiple of 8. Entries look the same in memory, on the wire and in the journal. What
 * is new waits for a wire version of its own, which a cluster takes up once every member reads it.
 * Only a flag that older replicas may ignore does not. */
#ifndef RS_CORE_WIRE_H
#define RS_CORE_WIRE_H

#include "core/base.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the formats are little-endian");

/* No term, index or round comes near this, so sums of them cannot wrap. */
#define RS_NUMBER_LIMIT (UINT64_C(1) << 60)

/* ---- Versions ---- */

#define RS_WIRE_FIRST 1
#define RS_WIRE_REPORTS 2 /* reports, circuits and fetches; with it comes disk format 2 */
#define RS_WIRE_CLIENTS 2
#define RS_WIRE_NEWEST 2

struct rs_versions {
    uint64_t wire;
    uint64_t machine; /* the embedder's */
};

/* What a connection tells of its other end. */
struct rs_greeting {
    uint64_t incarnation;
    struct rs_versions reads; /* the newest */
    char release[RINGSTAR_MAX_RELEASE];
};

/* ---- Entries ---- */

enum rs_entry_kind {
    RS_ENTRY_NOOP = 1,       /* a landmark, such as opens a term, has a random `session` */
    RS_ENTRY_MEMBERSHIP = 2, /* payload: a membership */
    RS_ENTRY_MARK = 3,       /* Mencius: closes `round`; payload: the round reserved up to */
    /* The kinds from here on are values: each stands for a request at its origin. */
    RS_ENTRY_COMMAND = 4,
    RS_ENTRY_QUERY = 5,
    RS_ENTRY_WITHDRAWN = 6, /* keeps the place of a request whose deadline has passed */
    RS_ENTRY_CLIENT = 7     /* payload: a stamp, then a command; needs RS_WIRE_CLIENTS */
};

/* The origin waits for no earlier request, so this one may apply after a gap in the sequence. */
#define RS_ENTRY_FIRST 1U
/* ParallelRaft: this value overtakes nothing. A no-op with this flag is the hole in its place. */
#define RS_ENTRY_IN_ORDER 2U

/* Followed by `size` bytes of payload, padded with zeros to a multiple of 8. */
struct rs_entry {
    uint64_t term;
    /* Mencius: slot = round * lanes + lane. ParallelRaft: it may run once this index has. */
    uint64_t round;
    uint64_t session;
    uint64_t sequence;
    uint32_t size;
    uint8_t kind;
    uint8_t origin;
    uint16_t flags;
};
static_assert(sizeof(struct rs_entry) == 40, "entry layout");

/* What makes a client's command count once, through whichever replicas it enters the log. With a
 * `sequence` of 0 it asks for a session: `session` is then a nonce, and no command follows. */
struct rs_stamp {
    uint64_t session;
    uint64_t sequence;
    /* How far back lie the last command and the first that its client still waits for, or 0. */
    uint32_t previous;
    uint32_t oldest;
};

static inline size_t rs_entry_bytes(const struct rs_entry *entry)
{
    return sizeof *entry + rs_align8(entry->size);
}

static inline bool rs_entry_is_value(const struct rs_entry *entry)
{
    return entry->kind >= RS_ENTRY_COMMAND;
}

/* Whether it may call the state machine, or change the clients' sessions. */
static inline bool rs_entry_is_call(const struct rs_entry *entry)
{
    return rs_entry_is_value(entry) && entry->kind != RS_ENTRY_WITHDRAWN;
}

/* Returns NULL, or what is wrong with a stamp that `size` bytes of command follow. */
const char *rs_stamp_check(const struct rs_stamp *stamp, size_t size);

/* Entries laid end to end. */
struct rs_entries {
    const uint8_t *at;
    const uint8_t *end;
};

static inline struct rs_entries rs_entries_at(const void *data, size_t size)
{
    return (struct rs_entries){.at = data, .end = (const uint8_t *)data + size};
}

/* NULL at the end. The entries must have passed rs_entries_check(). */
static inline const struct rs_entry *rs_entries_next(struct rs_entries *entries)
{
    if (entries->at == entries->end) {
        return NULL;
    }
    const struct rs_entry *entry = (const void *)entries->at;
    entries->at += rs_entry_bytes(entry);
    return entry;
}

/* Returns NULL, or what is wrong. No entry may be of a later term than `term`. */
const char *rs_entries_check(struct rs_entries entries, size_t max_command, uint64_t term);

/* ---- Membership ---- */

struct rs_member {
    uint64_t incarnation; /* 0 until it has been seen */
    uint32_t joined;      /* the version of the membership that admitted this incarnation */
    uint32_t own_name;    /* a digest of the address that it has for itself; 0 if unknown */
    char address[RINGSTAR_MAX_ADDRESS];
};

/* In an entry, the unused tail of `members` is left off. */
struct rs_membership {
    uint64_t all;
    uint64_t voters;
    uint64_t returning; /* learners that were voters, and will be again once they have caught up */
    uint32_t version;
    uint8_t owners[12];                             /* by lane; 0 for none */
    struct rs_member members[RINGSTAR_MAX_MEMBERS]; /* in order of id */
};
static_assert(sizeof(struct rs_membership) == 40 + 16 * 272, "membership layout");

/* What makes a cluster the one it is. */
struct rs_founding {
    uint64_t cluster; /* random; 0 while a replica is blank */
    uint64_t founded_at_ns;
    uint32_t recoveries; /* forced recoveries, each of which draws a new `cluster` */
    uint32_t lanes;
    struct rs_membership founders;
};

/* The last request of one origin that was applied. */
struct rs_session {
    uint64_t session;
    uint64_t sequence;
};

/* All that a lane's applied entries amount to, apart from the embedder's state. */
struct rs_applied {
    uint64_t index;
    uint64_t called;      /* the last entry that called the state machine */
    uint64_t called_term; /* ... and its term */
    uint64_t digest;      /* Paxos: of the values so far, since terms do not identify them */
    uint64_t floor;    /* Mencius: the highest round used or closed; see also parallel/cursor.c */
    uint64_t reserved; /* Mencius: the highest round reserved */
    struct rs_session sessions[RS_IDS];
    struct rs_membership membership;
};

/* One lane of a snapshot. */
struct rs_cut {
    uint64_t lane_term;  /* that of the replica which took it */
    uint64_t entry_term; /* that of the last applied entry */
    /* Mencius: the highest round in use in any lane. Otherwise 0, or a position beyond the cut
     * through which the state has the commands already. */
    uint64_t horizon;
    struct rs_applied applied;
};

#define RS_LANDMARKS 256

struct rs_landmark {
    uint64_t index;
    uint64_t hash; /* of its number, and those of all before it */
};

/* The last landmarks that a lane has applied, newest first, and then zeros. */
struct rs_lineage {
    struct rs_landmark landmarks[RS_LANDMARKS];
};

/* ---- Messages ---- */

enum rs_message_type {
    RS_MSG_APPEND = 1,
    RS_MSG_ACK,
    RS_MSG_VOTE_REQUEST,
    RS_MSG_VOTE,
    RS_MSG_FORWARD, /* a header whose `stream` is the low half of the term, then values */
    RS_MSG_READ_REQUEST,
    RS_MSG_READ_INDEX,
    RS_MSG_LEASE_REQUEST,
    RS_MSG_LEASE_GRANT,
    RS_MSG_LAGGING,
    RS_MSG_SKIP,
    RS_MSG_BEACON,
    RS_MSG_ADMIN,
    RS_MSG_SNAPSHOT_REQUEST, /* a replica that is mending its log heeds this and those below */
    RS_MSG_SNAPSHOT_CHUNK,
    RS_MSG_SNAPSHOT_CREDIT,
    RS_MSG_REPORT, /* this and those below need RS_WIRE_REPORTS */
    RS_MSG_FETCH,
    RS_MSG_FILL,
    RS_MSG_REACH,
    RS_MSG_RELAYED,
    RS_MSG_PART,
    RS_MSG_AHEAD,
    RS_MSG_AHEAD_ACK,
    RS_MSG_UPLOAD,
    RS_MSG_TYPES
};

struct rs_header {
    uint8_t type;
    uint8_t lane;
    uint16_t flags;
    uint32_t stream; /* tells a run of appends, or a snapshot, from the ones before it */
};

#define RS_APPEND_COMPACTED 1U /* the leader's log starts after `prev` */
#define RS_APPEND_TAKE_OVER 2U /* stand for election now */
#define RS_APPEND_LAGGING 4U   /* the follower is far behind: it should keep its own commands */
#define RS_APPEND_INVITES 8U   /* the follower may promise to accept the rest of this stream */

/* Followed by entries. */
struct rs_append {
    struct rs_header header;
    uint64_t term;
    uint64_t prev;
    uint64_t prev_term;
    uint64_t commit;
    uint64_t opening; /* the index of the no-op with which the leader began its term */
    uint64_t probe;   /* echoed in acks, to show that the leader still led after it chose this */
};

#define RS_ACK_RESEND 1U    /* send again from after `index` */
#define RS_ACK_TOO_SHORT 2U /* the append would shorten a log that ends at `index` */
#define RS_ACK_RESTORING 4U /* a snapshot is on its way: keep the entries that follow it */
#define RS_ACK_PROMISES                                                                            \
    8U /* the stream is accepted up to `index` bytes of entries after `match`                      \
        */

/* With RS_ACK_RESTORING, followed by a word that rises as the snapshot arrives. */
struct rs_ack {
    struct rs_header header;
    uint64_t term;
    uint64_t match; /* matched and synced */
    uint64_t index;
    uint64_t probe;
    uint64_t holders; /* those to whom the sender has granted a lease */
};

/* Followed by bytes of the one entry of an append, from `offset` of `total`. */
struct rs_part {
    struct rs_append append;
    uint64_t offset;
    uint64_t total;
};

#define RS_UPLOAD_SEAL 1U /* the bytes are the value's header: take it as forwarded */

/* Followed by bytes of a value that its origin will forward, from `offset` of `total`.
 * `header.stream` is as in a forward. */
struct rs_upload {
    struct rs_header header;
    uint64_t token;
    uint64_t offset;
    uint64_t total;
};

#define RS_AHEAD_REFUSED 1U

/* Followed by the entries after `prev`, for a window. In an ack, nothing follows, and `prev` is how
 * far the sender has all that may overtake, synced. */
struct rs_ahead {
    struct rs_header header;
    uint64_t term;
    uint64_t prev;
    uint64_t commit; /* all that may overtake is committed through here */
};

#define RS_VOTE_PRE 1U
#define RS_VOTE_GRANTED 2U
#define RS_VOTE_ANY_LOG 4U /* the candidate takes every entry past its commit from the votes */
#define RS_VOTE_IN_DOUBT                                                                           \
    8U /* the voter may have lost entries that it acked; `stream` is a membership among them */

/* `header.stream` is the version of the candidate's membership, or 0. */
struct rs_vote_request {
    struct rs_header header;
    uint64_t term;
    uint64_t last;
    uint64_t ballot; /* the term of the last entry */
    uint64_t commit;
};

/* Followed by the extra entries. */
struct rs_vote {
    struct rs_header header;
    uint64_t term;
    uint64_t ballot;
};

/* RS_MSG_READ_REQUEST and RS_MSG_READ_INDEX. */
struct rs_read_message {
    struct rs_header header;
    uint64_t round;
    uint64_t index;
};

struct rs_lease_request {
    struct rs_header header;
    uint64_t asked_ns; /* on the holder's clock */
};

/* Unless it is 0, `header.stream` is the length of the grantor's leases in microseconds. */
struct rs_lease_grant {
    struct rs_header header;
    uint64_t asked_ns;
    uint64_t since[RS_MAX_LANES]; /* the grantor's last indexes when this unbroken lease began */
};

/* From a leader: renew none of these. */
struct rs_lagging {
    struct rs_header header;
    uint64_t term;
    uint64_t members;
};

#define RS_SKIP_IDLE 1U /* the owner has nothing of its own waiting on other lanes */

/* From an owner: no value up to `round` will follow its entry at `index`, which is of `term`. */
struct rs_skip {
    struct rs_header header;
    uint64_t term;
    uint64_t index;
    uint64_t round;
    uint64_t horizon;
};

#define RS_BEACON_RETIRED 1U    /* hand this replica no lane */
#define RS_BEACON_SETTLED 2U    /* every lane has committed that membership */
#define RS_BEACON_DIFFERS 4U    /* the receiver has shown another history */
#define RS_BEACON_MENDING 8U    /* the sender waits for what its disk has lost */
#define RS_BEACON_LEASELESS 16U /* as a leader it would not watch for lease holders that lag */
#define RS_BEACON_PREFERRED 32U /* it asks to lead */

/* Among a beacon's `peers`, in place of an id: the sender will found a cluster from a backup. */
#define RS_PEERS_BACKUP UINT64_C(1)

/* The first message on a connection, and a heartbeat among all replicas. Followed by the founding,
 * unless the receiver is known to have it. `header.stream` is the sender's `own_name`. */
struct rs_beacon {
    struct rs_header header;
    uint64_t cluster;
    uint64_t peers;   /* the ids in the sender's list of peers */
    uint64_t version; /* of the last membership that it knows to be committed in lane 0 */
    uint64_t members; /* ... and who is in that */
    uint64_t held;    /* entries that it knows to match a leader's, summed over the lanes */
};

struct rs_lane_report {
    uint64_t applied;
    uint64_t acked_term; /* if the sender leads: its term, and how far the receiver has acked */
    uint64_t acked;
    struct rs_landmark newest;
};

/* Follows each beacon, and is followed by a struct rs_lane_report for each lane.
 * `header.stream` is the scale of the sender's window. */
struct rs_report {
    struct rs_header header;
    struct rs_versions versions; /* that the cluster has taken up */
};

/* From a replica that has lost entries: asks for those after `after`, through `through`. Any that
 * are not committed must follow on from its committed entry at `after`, and lead to one of `term`.
 */
struct rs_fetch {
    struct rs_header header;
    uint64_t after;
    uint64_t through;
    uint64_t term;
    uint64_t after_term; /* or 0, if all that leads there is known to follow on */
};

#define RS_FILL_COMPACTED 1U /* the sender has forgotten them */
#define RS_FILL_LOST 2U      /* it may have had them, and is in search of them itself */

/* Answers a fetch. Followed by some of the entries, or none. */
struct rs_fill {
    struct rs_header header;
    uint64_t term;
    uint64_t after;
    uint64_t commit;
};

#define RS_MAX_CARRIERS 7

/* `over[n]` is the replicas whose shortest way from the sender has n + 1 links. */
struct rs_reach {
    struct rs_header header;
    uint64_t over[RS_MAX_CARRIERS + 1];
};

#define RS_RELAY_OPEN 1U /* this and the next are followed by a greeting */
#define RS_RELAY_ACCEPT 2U
#define RS_RELAY_CLOSE 4U

/* Part of a circuit, which `header.stream` and `answer` name. Without a flag it may be followed by
 * a message. */
struct rs_envelope {
    struct rs_header header;
    uint32_t answer;
    uint8_t from;
    uint8_t to;
    uint8_t carriers[10]; /* in order, and then zeros */
    uint64_t sent;        /* bytes of messages so far, with this one */
    uint64_t received;    /* the other end's `sent`, as last seen */
};

struct rs_admin_request {
    struct rs_header header;
    uint64_t version; /* void against any other membership */
    uint32_t op;
    uint32_t id;
    char address[RINGSTAR_MAX_ADDRESS];
};

struct rs_snapshot_request {
    struct rs_header header;
    uint64_t least[RS_MAX_LANES]; /* the snapshot must have applied this much */
    /* What the asker has applied. A donor of release 0.1.0 may need to run it first. */
    uint64_t called[RS_MAX_LANES];
    uint64_t called_terms[RS_MAX_LANES];
    uint64_t lane_terms[RS_MAX_LANES];
};

#define RS_SNAPSHOT_BEGIN                                                                          \
    1U /* each lane's cut; with RS_WIRE_REPORTS, then each's lineage and the ledger */
#define RS_SNAPSHOT_END 2U
#define RS_SNAPSHOT_ABORT 4U /* in a chunk or a credit */

/* Followed by `size` bytes, padded. */
struct rs_snapshot_chunk {
    struct rs_header header;
    uint64_t offset;
    uint64_t size;
};

struct rs_snapshot_credit {
    struct rs_header header;
    uint64_t limit; /* send nothing past this offset */
};

/* The part of a replica that takes a message. */
enum rs_addressee { RS_FOR_REPLICA, RS_FOR_LANE, RS_FOR_ORDERING, RS_FOR_POLICY, RS_FOR_RELAY };

/* The message must have passed rs_message_check(). */
enum rs_addressee rs_message_addressee(const struct rs_header *message);

/* Checks all that can be checked without a replica's state. Returns NULL, or what is wrong. */
const char *rs_message_check(const void *data, size_t size, size_t max_command);

const char *rs_founding_check(const struct rs_founding *founding);
const char *rs_cut_check(const struct rs_cut *cut);

#endif
