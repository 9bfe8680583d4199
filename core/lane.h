/* One instance of Raft*: a log, its elections and its replication. Mencius runs several.
 *
 * A message only changes state. Replies are made up from that state in the next step, which batches
 * them and holds them back until the term and vote are synced. */
#ifndef RS_CORE_LANE_H
#define RS_CORE_LANE_H

#include "core/assembly.h"
#include "core/context.h"
#include "core/membership.h"
#include "core/spill.h"

enum rs_role { RS_FOLLOWER, RS_PRE_CANDIDATE, RS_CANDIDATE, RS_LEADER };

struct rs_election {
    uint64_t deadline_ns; /* 0 until the next step draws it */
    uint64_t hurry_ns; /* if not 0, the pause between tries while there is known to be no leader */
    uint64_t leader_heard_ns;
    bool leader_heard; /* since the last step */

    uint64_t asked;
    uint64_t granted;
    uint64_t refused;
    uint64_t doubtful; /* those among the granted that may have lost entries */
    uint64_t former;   /* a voter until a change that may not be committed, if it has to be asked */
    uint64_t former_incarnation;
    bool any_log; /* this candidacy follows RS_VOTE_ANY_LOG */

    uint64_t postponed; /* candidates whose request waits for a promise to end */
    uint64_t owed;      /* candidates whose request is yet to be answered */
    uint64_t put_off;   /* those refused a pre-vote since the leader was last heard */
    struct rs_vote_request requests[RS_IDS];
};

/* core/delivery.h explains this and the next. */
struct rs_promise {
    uint32_t to;     /* the leader, while a promise is open */
    uint32_t stream; /* the newest that it has read from */
    bool invited;
    bool closing;
    uint64_t brought; /* the last index in that stream, or RS_NEVER once any was not taken */
    uint64_t opening;
};

#define RS_WATCHES 4

/* An append counts once its connection has delivered up to `position`. */
struct rs_landing {
    uint64_t position;
    uint64_t index;
    uint64_t probe;
};

struct rs_promised {
    bool invited;
    uint32_t count;
    uint64_t after;
    uint64_t room;      /* bytes of entries after that; 0 without a promise */
    uint64_t watched;   /* the last index that was sent */
    uint64_t quiet_ns;  /* since when the follower has been sent entries and left asleep, or 0 */
    uint64_t spared_ns; /* since when its entries have been held back, or 0 */
    struct rs_landing watches[RS_WATCHES];
};

struct rs_follower {
    struct rs_promise promise;
    uint64_t match;   /* the log is the leader's this far */
    uint64_t opening; /* the leader's; 0 until it has heard */
    uint64_t probe;
    uint32_t stream;
    struct rs_ack sent;    /* the last ack */
    bool resend;           /* the next ack asks for the entries after `match` */
    bool too_short;        /* the staged entries would shorten the log */
    bool behind;           /* the leader no longer has what comes next */
    bool lagging;          /* the leader says that it is far behind */
    uint64_t needs;        /* while behind: the index that a snapshot has to reach */
    uint64_t settles_at;   /* in doubt: how far it has to match this leader; 0 until it has heard */
    uint64_t stalled_ns;   /* if not 0, there was no room, and no resend is asked for until then */
    uint64_t stalled_keep; /* ... or until more than this may be forgotten */
    uint64_t deposed;      /* replicas in earlier terms that have to be told */
};

/* What a leader knows of one follower. */
struct rs_progress {
    uint64_t match;
    uint64_t matched_ns; /* when that last rose */
    uint64_t next;
    uint64_t holders; /* as listed in the ack that brought `match` */
    uint64_t probe;
    uint64_t awaits; /* it waits to hear that this index is committed */
    uint64_t own;    /* the index of its own last command */
    uint64_t sent_commit;
    uint64_t sent_probe;
    uint64_t sent_ns;
    uint32_t stream;
    struct rs_promised promised;

    uint64_t pin;         /* while it catches up from a snapshot, the entries after this are kept */
    uint64_t restored;    /* as it last said; 0 once it has caught up */
    uint64_t restored_ns; /* when that last changed */
};

struct rs_leader {
    uint64_t opening;
    uint64_t pad_to;
    uint64_t last_large; /* the last entry of this term that goes in parts */
    /* Set from outside: the commit index stays below the first until it can reach the second. */
    uint64_t held_from;
    uint64_t held_until;
    uint64_t probe;
    uint64_t heartbeat_ns;
    uint64_t check_ns; /* when a majority must have been heard from */
    uint64_t heard;
    uint64_t pinned;
    uint64_t awaiting; /* followers that have yet to get their own last command */
    uint64_t restoring;
    uint32_t successor; /* the target of a transfer, or 0 */
    bool successor_told;
    bool delivered; /* a landing has raised a match since the commit index was last worked out */
    uint64_t transfer_deadline_ns;
    struct rs_progress progress[RS_IDS];
};

/* How much of a lane has gone to the journal. */
struct rs_stored {
    uint64_t taken;   /* entries through this one are in a record */
    uint64_t synced;  /* ... and through this one, on disk */
    bool vote_dirty;  /* the term or vote is in no record yet */
    bool doubt_dirty; /* the same of `doubt`, for which no message waits */
    bool vote_synced; /* the term and vote are on disk */

    /* With a window; see replica/splits.h. */
    bool stopped_short;    /* the last record ended before the log did */
    uint64_t reached;      /* where it ended */
    uint64_t parted;       /* bytes of the entry after `taken` that are in records */
    uint64_t ahead_taken;  /* entries that may overtake are in records through this one */
    uint64_t ahead_synced; /* ... and through this one, on disk */
};

struct rs_lane {
    struct rs_context *context;
    uint8_t number;
    enum rs_role role;
    uint32_t leader_id;
    uint32_t voted_for;
    uint64_t term;
    uint64_t commit;
    uint64_t commit_ahead; /* in this term: what may overtake is committed through here */
    struct rs_log log;
    struct rs_log window; /* core/window.h */
    struct rs_assembly assembly;
    struct rs_stored stored;
    bool doubt; /* its disk may have lost entries that it acked, and no leader has settled that */
    uint32_t doubt_version; /* ... and the membership that it is known to have had */
    uint64_t rewritten; /* the lowest index that was dropped; whoever caches entries resets it */

    /* Set from outside. */
    uint64_t holders;  /* this replica's grants: it counts toward a commit only as far as they do */
    uint64_t eager;    /* followers whose own requests or lease reads wait for this log */
    uint64_t retain;   /* entries after this one stay, though applied: others may need them */
    uint64_t restored; /* 0, or while a snapshot is on its way, one more than the bytes received */
    bool frozen;       /* takes no entries and does not stand for election */

    uint64_t trusted; /* members whose incarnation is the one in `membership`; only they count */
    uint64_t membership_index;
    uint64_t landmark_index;         /* of the last in the log, unless that has been applied */
    struct rs_membership membership; /* the last in the log, committed or not */
    struct rs_applied applied;
    struct rs_lineage lineage;

    /* A follower stages entries here until they can replace its suffix. A candidate collects the
     * extra entries of its votes, each with its ballot for a term. */
    struct rs_log stage;
    struct rs_log spare;
    struct rs_spill spill;

    struct rs_follower follower;
    struct rs_election election;
    struct rs_leader leader;
};

bool rs_lane_init(struct rs_lane *lane, struct rs_context *context, uint32_t number,
                  uint32_t lanes);
void rs_lane_free(struct rs_lane *lane);

/* Sets the membership that an empty log starts from. */
void rs_lane_found(struct rs_lane *lane, const struct rs_membership *founders);

/* Finds the membership in force at an index that is not before the applied one. Returns the index
 * of its entry, or the applied index. */
uint64_t rs_lane_membership_at(const struct rs_lane *lane, uint64_t index,
                               struct rs_membership *membership);

/* For appends, acks, vote requests and votes. Returns NULL, or what is wrong with the message. */
const char *rs_lane_receive(struct rs_lane *lane, uint32_t peer, const struct rs_header *message,
                            size_t size);
void rs_lane_peer_up(struct rs_lane *lane, uint32_t peer, bool new_incarnation);
void rs_lane_peer_active(struct rs_lane *lane, uint32_t peer);
void rs_lane_peer_down(struct rs_lane *lane, uint32_t peer);

/* The two halves of a step: timers, elections and the commit index; then messages. */
void rs_lane_tick(struct rs_lane *lane);
void rs_lane_send(struct rs_lane *lane);

/* Becomes a follower without a known leader, in `term` if that is later. */
void rs_lane_step_down(struct rs_lane *lane, uint64_t term);
void rs_lane_vote_for(struct rs_lane *lane, uint32_t id);

/* Ends its doubt. The journal keeps that with the vote. */
void rs_lane_settle(struct rs_lane *lane);

/* What is rare in an append, and in moving past an entry. */
void rs_lane_note_append(struct rs_lane *lane, const struct rs_entry *entry);
void rs_lane_note_advance(struct rs_lane *lane, const struct rs_entry *entry);

/* The only ways in which the log's end changes. An append returns NULL if there is no room. */
static inline struct rs_entry *rs_lane_append(struct rs_lane *lane, const struct rs_entry *header,
                                              const void *payload)
{
    struct rs_entry *entry = rs_log_append(&lane->log, header, payload);
    if (entry == NULL || !rs_entry_is_value(header) || lane->window.last != 0) {
        rs_lane_note_append(lane, entry);
    }
    return entry;
}

void rs_lane_truncate(struct rs_lane *lane, uint64_t last);

/* Moves past the next committed entry. */
static inline void rs_lane_advance(struct rs_lane *lane, const struct rs_entry *entry)
{
    assert(lane->applied.index < lane->commit);
    lane->applied.index++;
    if (!rs_entry_is_value(entry) || lane->context->rule.any_candidate) {
        rs_lane_note_advance(lane, entry);
    }
}

/* A replica in `term` says that the log is committed through `index`. */
void rs_lane_learn(struct rs_lane *lane, uint64_t index, uint64_t term);

void rs_lane_cut(const struct rs_lane *lane, struct rs_cut *cut);
/* The log must reach back to the cut, unless no entry since has called the state machine.
 * `lineage` is NULL for a snapshot from before the first landmark. */
void rs_lane_install(struct rs_lane *lane, const struct rs_cut *cut,
                     const struct rs_lineage *lineage);

/* An index a little before the applied one, which a snapshot taken anywhere now
 * has likely passed. */
uint64_t rs_lane_recent(const struct rs_lane *lane);

static inline uint64_t rs_lane_synced(const struct rs_lane *lane)
{
    return lane->context->settings.durable ? lane->stored.synced : lane->log.last;
}

/* Raft* raises the ballot of every entry with each append, so a log has one. */
static inline uint64_t rs_lane_ballot(const struct rs_lane *lane)
{
    return rs_log_term(&lane->log, lane->log.last);
}

/* The index of the last landmark, committed or not. */
static inline uint64_t rs_lane_landmark(const struct rs_lane *lane)
{
    return rs_max(lane->landmark_index, lane->lineage.landmarks[0].index);
}

static inline uint64_t rs_lane_voters(const struct rs_lane *lane)
{
    return lane->membership.voters & lane->trusted;
}

static inline bool rs_lane_is_majority(const struct rs_lane *lane, uint64_t set)
{
    return rs_is_majority(lane->membership.voters, set & lane->trusted);
}

static inline bool rs_lane_is_settled(const struct rs_lane *lane)
{
    return lane->membership_index <= lane->commit;
}

/* Whether this is a leader that knows the commit index of all terms before its own. */
static inline bool rs_lane_is_established(const struct rs_lane *lane)
{
    return lane->role == RS_LEADER && lane->commit >= lane->leader.opening;
}

/* The members that a leader replicates to. */
static inline uint64_t rs_lane_audience(const struct rs_lane *lane)
{
    return lane->trusted & lane->context->connected;
}

#endif
