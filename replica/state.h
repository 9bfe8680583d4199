/* The state of a replica, shared by the files of this folder, and what each offers the others. */
#ifndef RS_REPLICA_STATE_H
#define RS_REPLICA_STATE_H

#include "core/carrier.h"
#include "lease/reads.h"
#include "replica/ledger.h"
#include "replica/lobby.h"
#include "replica/reception.h"
#include "replica/replica.h"

struct rs_peers {
    uint64_t linked;     /* have a link, whatever their cluster */
    uint64_t heard;      /* have sent a beacon on it */
    uint64_t told;       /* have been sent this replica's latest beacon */
    uint64_t complained; /* have been logged as not belonging */
    uint64_t retired;    /* want no lane; may include this replica */
    uint64_t beacon_ns;
    uint64_t version;         /* of the last membership known to be committed in lane 0 */
    uint64_t members;         /* ... and who is in that */
    uint64_t outside_version; /* a committed membership that is known to leave this replica out */
    bool settled;             /* every lane has committed `version` */
    bool outside_settled;     /* ... and `outside_version` */
    uint64_t echo;            /* while blank: what its beacons repeat; see founding.c */
    uint64_t landmarks;       /* a sum that changes with any lane's lineage */
    uint64_t found_ns;        /* when it has waited long enough to found a cluster */
    struct rs_greeting greetings[RS_IDS];
    uint64_t lags[RS_IDS];
    struct rs_beacon beacons[RS_IDS];
};

struct rs_admin {
    enum rs_admin_op op; /* 0 if no request of this replica is open */
    struct rs_admin_request request;
    struct rs_ticket ticket;
    uint64_t deadline_ns; /* a timeout, until `round` is set */
    uint64_t round; /* of read-index: the request is judged against an up-to-date membership */
    uint64_t resend_ns;
    bool current;
    bool sent;
    uint64_t move_ns;    /* when it may next ask to have its address changed */
    uint64_t leaving_ns; /* if not 0, it has retired in order to be removed, and waits until then */

    struct rs_admin_request
        offered; /* at a leader: the last one received; its op is 0 once tried */
};

enum rs_pull_phase {
    RS_PULL_IDLE,
    RS_PULL_ASKED,
    RS_PULL_STARTING,
    RS_PULL_STREAMING,
    RS_PULL_ENDING
};

/* This replica's side of a snapshot that it needs. */
struct rs_pull {
    enum rs_pull_phase phase;
    bool damaged;  /* a restore has begun and none has succeeded */
    bool complete; /* the whole stream has arrived */
    uint32_t donor;
    uint32_t stream;
    uint64_t received;
    uint64_t credit;
    uint64_t deadline_ns; /* idle: the next try; later: when a silent donor is given up */
    uint64_t repeat_ns;
    bool heard;
    uint64_t least[RS_MAX_LANES];
    struct rs_cut cuts[RS_MAX_LANES];
    bool has_lineages;
    struct rs_lineage lineages[RS_MAX_LANES];
    struct rs_ledger ledger;
};

/* This replica's side of the snapshots that others need, which it serves one at a time. */
struct rs_donor {
    uint64_t askers;
    struct rs_snapshot_request requests[RS_IDS];
    uint32_t peer; /* being served, or 0 */
    uint32_t stream;
    uint64_t sent;
    uint64_t credit;
    uint64_t silence_ns; /* when a silent peer is given up */
    uint64_t stall_ns;   /* ... and a stream that does not move */
    uint64_t repeat_ns;
    bool heard;
};

struct rs_journal_state {
    uint32_t boots;
    bool recovered;       /* a record was loaded */
    bool identity_dirty;  /* the founding or the number of boots is in no record yet */
    bool identity_synced; /* ... or is on disk; until then the replica talks to no one */
    bool versions_dirty;
    bool wanted; /* a record is due whatever has changed */
    bool install;
    bool in_flight;
    uint32_t memberships_taken[RS_MAX_LANES];
    uint64_t applied_taken[RS_MAX_LANES];
    uint64_t applied_synced[RS_MAX_LANES]; /* a restart applies this far before it needs room */
};

/* A replica's way back from records that it cannot read. Sets of lanes are bit masks. */
struct rs_repair {
    bool bound;   /* loading began with a binding mark */
    bool damaged; /* ... has met a gap */
    bool active;  /* it lacks entries, and until it has them takes no part and writes nothing */
    struct rs_stranded *first; /* records that wait for what leads up to them */
    struct rs_stranded *last;
    const struct rs_stranded *next[RS_MAX_LANES]; /* the first that each lane has not taken */
    bool after_gap;                               /* of the next record to be loaded */
    uint64_t follows;            /* lanes whose log ends as the last record taken in says */
    uint64_t given_up;           /* lanes whose stranded entries are dropped */
    uint64_t doubts;             /* lanes that the binding mark has in doubt */
    uint64_t ends[RS_MAX_LANES]; /* the last index that each log had */
    uint64_t window_end;         /* ... and the window, or 0 */

    struct rs_fetch fetch; /* what is being asked for */
    uint64_t asked;
    uint64_t spurned; /* peers that have none of it */
    uint64_t ask_ns;
    bool needs_snapshot; /* for the lane of `fetch` */
    uint32_t donor;      /* one that has a newer state, or 0 */
};

struct rs_promises {
    bool forgotten;
    uint64_t inherited_ns; /* the longest lease that an earlier boot may have left running */
    uint64_t boots_seen;   /* while loading: one more than the boot that said so */
    uint64_t until_ns;     /* 0 until the wait has begun */
};

struct rs_preference {
    bool yields; /* it was asked to hand over, and has not led since */
    uint64_t yielded_term;
    uint64_t hand_over_ns; /* at a leader; 0 while no other replica asks to lead */
};

#define RS_HELD_LOST RS_NEVER

struct rs_health {
    uint64_t applied[RS_MAX_LANES];
    uint64_t moved_ns[RS_MAX_LANES]; /* when that last rose, or nothing was left to apply */
};

/* What the host has been told. */
struct rs_announced {
    uint32_t leaders[RS_MAX_LANES];
    uint32_t applied_version;
    uint64_t machine_version;
    struct rs_membership dialled;
};

struct rs_replica {
    struct rs_context context;
    struct rs_group group;
    struct rs_order order;
    struct rs_policy policy;
    bool started;
    bool failed; /* it has asked its host to stop it */
    bool stopped;
    uint64_t chores_ns;
    uint64_t release_ns;
    uint32_t home;         /* the lane for this replica's proposals */
    uint64_t held;         /* the state machine started with the commands through this position */
    uint64_t move_ns;      /* when those in the lane before it are given up */
    uint64_t cleared_term; /* the last in which it knew what earlier leaders made of them */

    struct rs_proposals proposals;
    struct rs_reads reads;
    struct rs_journal_state journal;
    struct rs_read_index read_index;
    struct rs_intake intake;
    struct rs_reception reception;
    struct rs_ledger ledger;
    struct rs_pull pull;
    struct rs_donor donor;
    struct rs_admin admin;
    struct rs_peers peers;
    struct rs_repair repair;
    struct rs_health health;
    struct rs_promises promises;
    struct rs_preference preference;
    struct rs_backup backup; /* to found a cluster on, or zeros */
    struct rs_relay relay;
    struct rs_lobby lobby;
    struct rs_announced announced;
    struct rs_founding founding;
    struct rs_replica_options options;
    char cause[256];
};

static inline bool rs_replica_is_founded(const struct rs_replica *replica)
{
    return replica->founding.cluster != 0;
}

static inline bool rs_replica_has_backup(const struct rs_replica *replica)
{
    return replica->backup.founded_at_ns != 0;
}

static inline bool rs_replica_has_owners(const struct rs_replica *replica)
{
    return replica->order.row->has_owners;
}

/* The replicas that want no lane. */
static inline uint64_t rs_replica_retired(const struct rs_replica *replica)
{
    bool unfit = replica->context.disk_overdue || replica->repair.active;
    return replica->peers.retired | (unfit ? rs_bit(replica->context.id) : 0);
}

static inline bool rs_peer_reads(const struct rs_replica *replica, uint32_t peer, uint64_t wire)
{
    return rs_min(replica->peers.greetings[peer].reads.wire,
                  replica->context.settings.wire_version) >= wire;
}

/* replica.c */
bool rs_replica_takes_part(const struct rs_replica *replica);

/* apply.c */
bool rs_apply_may_use_state(struct rs_replica *replica);
/* ... and it is no further than the lanes say. */
bool rs_apply_may_show_state(struct rs_replica *replica);
void rs_apply_step(struct rs_replica *replica);
/* Applies as far as `indexes` says, which some replica once had. */
void rs_apply_replay(struct rs_replica *replica, const uint64_t *indexes);

/* founding.c */
void rs_founding_step(struct rs_replica *replica);
bool rs_founding_may_adopt(const struct rs_replica *replica, const struct rs_founding *founding);
bool rs_founding_adopt(struct rs_replica *replica, const struct rs_founding *founding);
uint64_t rs_founding_listed_peers(const struct rs_replica *replica);
void rs_founding_recover(struct rs_replica *replica);
bool rs_founding_is_member(const struct rs_replica *replica);

/* peers.c */
void rs_peers_init(struct rs_replica *replica);
void rs_peers_connect(struct rs_replica *replica, uint32_t peer);
void rs_peers_disconnect(struct rs_replica *replica, uint32_t peer);

/* beacons.c */
const char *rs_beacons_receive(struct rs_replica *replica, uint32_t peer,
                               const struct rs_beacon *beacon, size_t size);
void rs_beacons_step(struct rs_replica *replica);
/* The connected peers whose last beacon had this flag. */
uint64_t rs_beacons_flagged(const struct rs_replica *replica, unsigned flag);

/* reports.c */
bool rs_reports_send(struct rs_replica *replica, uint32_t peer);
const char *rs_reports_receive(struct rs_replica *replica, uint32_t peer,
                               const struct rs_report *report, size_t size);
void rs_reports_review(struct rs_replica *replica);

/* versions.c */
bool rs_versions_suit(const struct rs_replica *replica, uint32_t peer);
/* Takes up what all of `members` read, if each has a link. */
void rs_versions_agree(struct rs_replica *replica, uint64_t members);
void rs_versions_review_window(struct rs_replica *replica);
/* Takes up what the cluster has. Returns false if this replica cannot read that. */
bool rs_versions_take_up(struct rs_replica *replica, const struct rs_versions *versions);

/* recovery.c */
/* Takes in the stranded records that can be. Returns false once none is left, and otherwise what
 * the first lacks: entries, or room for them. */
bool rs_recovery_resume(struct rs_replica *replica, struct rs_fetch *lacks, bool *lacks_room);
/* Drops what is still stranded. A lane that is then short of what it had is in doubt. */
void rs_recovery_conclude(struct rs_replica *replica);
void rs_recovery_free(struct rs_repair *repair);

/* repair.c */
void rs_repair_step(struct rs_replica *replica);
void rs_repair_serve(struct rs_replica *replica, uint32_t peer, const struct rs_fetch *fetch);
void rs_repair_receive(struct rs_replica *replica, uint32_t peer, const struct rs_fill *fill,
                       size_t size);
void rs_repair_note_leader(struct rs_replica *replica, uint32_t peer,
                           const struct rs_append *append);

/* submit.c */
/* Takes a proposal of this replica's. False if there is no room. */
bool rs_submit_add(struct rs_replica *replica, enum rs_entry_kind kind, const void *data,
                   size_t size, uint64_t timeout_ns, const struct rs_ticket *ticket);
void rs_submit_review(struct rs_replica *replica);
const char *rs_submit_receive(struct rs_replica *replica, struct rs_lane *lane, uint32_t peer,
                              const struct rs_header *header, size_t size);
void rs_submit_step(struct rs_replica *replica);
bool rs_submit_has_taker(const struct rs_replica *replica);
/* Whether it keeps its commands, because it is too far behind to be sure of their replies. */
bool rs_submit_holds_back(const struct rs_replica *replica);

/* admin.c */
void rs_admin_review(struct rs_replica *replica);
void rs_admin_step(struct rs_replica *replica);
void rs_admin_end(struct rs_replica *replica, ringstar_code code, const char *message);
/* Passes a request to the leader of lane 0, which must be known. */
void rs_admin_offer(struct rs_replica *replica, const struct rs_admin_request *request);
void rs_admin_set_retired(struct rs_replica *replica, bool retired);
/* Returns NULL, or why the change cannot be made to this membership. */
const char *rs_admin_check(const struct rs_membership *membership,
                           const struct rs_admin_request *request);

/* reconfigure.c */
void rs_reconfigure_step(struct rs_replica *replica);

/* pull.c */
const char *rs_pull_receive(struct rs_replica *replica, uint32_t peer,
                            const struct rs_snapshot_chunk *chunk);
void rs_pull_step(struct rs_replica *replica);
void rs_pull_abort(struct rs_replica *replica);
/* The state is not to be used until a snapshot has replaced it. */
void rs_pull_void_state(struct rs_replica *replica);
/* `lineages` may be NULL. */
void rs_pull_install(struct rs_replica *replica, const struct rs_cut *cuts,
                     const struct rs_lineage *lineages);

/* donor.c */
void rs_donor_receive(struct rs_replica *replica, uint32_t peer, const struct rs_header *message);
void rs_donor_step(struct rs_replica *replica);
void rs_donor_drop(struct rs_replica *replica, uint32_t peer);
/* Writes each lane's cut, and then perhaps each one's lineage: rs_donor_cut_bytes() in all. */
void rs_donor_cut(const struct rs_replica *replica, bool with_lineages, void *out);
size_t rs_donor_cut_bytes(const struct rs_replica *replica, bool with_lineages);

/* promises.c */
uint64_t rs_promises_longest(const struct rs_replica *replica);
void rs_promises_load(struct rs_promises *promises, uint32_t boots, uint64_t longest_ns);
void rs_promises_forget(struct rs_replica *replica);
/* While they are forgotten: after the read policy has set each lane's holders. */
void rs_promises_bind(struct rs_replica *replica);

/* preference.c */
bool rs_preference_claims(const struct rs_replica *replica);
void rs_preference_yield(struct rs_replica *replica, bool yields);
void rs_preference_review(struct rs_replica *replica);

/* memory.c */
void rs_memory_prefault(struct rs_replica *replica);
void rs_memory_review(struct rs_replica *replica);

/* moves.c */
uint32_t rs_moves_digest(const char *address);
const char *rs_moves_own_address(const struct rs_replica *replica);
/* Before a member is admitted. */
void rs_moves_note_first_name(const struct rs_replica *replica, struct rs_membership *membership,
                              uint32_t id);
void rs_moves_record(struct rs_membership *membership, uint32_t id, const char *address);
void rs_moves_review(struct rs_replica *replica);

/* held.c */
const char *rs_held_load_end(struct rs_replica *replica, bool alone);
/* Stops the replica: what its state machine started with cannot have been committed. */
void rs_held_refute(struct rs_replica *replica);
void rs_held_review(struct rs_replica *replica);

/* backups.c */
/* Straight after the founding. */
void rs_backups_install(struct rs_replica *replica);

/* status.c */
void rs_status_announce(struct rs_replica *replica);
uint64_t rs_status_commit(const struct rs_replica *replica);

/* health.c */
void rs_health_review(struct rs_replica *replica);
/* Leaves `out` empty if the replica can commit now. */
void rs_health_explain(const struct rs_replica *replica, char *out, size_t size);
/* Why a request has not ended by its deadline. Valid until the next call. */
const char *rs_health_cause(void *replica);

#endif
