/* What all parts of one replica share: settings, the host, the time, randomness and the peers. */
#ifndef RS_CORE_CONTEXT_H
#define RS_CORE_CONTEXT_H

#include "core/host.h"
#include "core/rules.h"
#include "core/settings.h"
#include "core/wire.h"

/* Things worth counting: for the status, and so that the simulator can show it reached them. */
enum rs_tally {
    RS_TALLY_COMMAND,
    RS_TALLY_ELECTION,
    RS_TALLY_READ_BY_LEASE,
    RS_TALLY_READ_BY_INDEX,
    RS_TALLY_READ_BY_LOG,
    RS_TALLY_SNAPSHOT_SENT,
    RS_TALLY_SNAPSHOT_INSTALLED,
    RS_TALLY_SNAPSHOT_BROKEN,
    RS_TALLY_ADOPTED,
    RS_TALLY_TOO_SHORT,
    RS_TALLY_PADDED,
    RS_TALLY_STAGED,
    RS_TALLY_SUFFIX_DROPPED,
    RS_TALLY_DUPLICATE,
    RS_TALLY_LOG_FULL,
    RS_TALLY_WINDOW_FULL,
    RS_TALLY_WINDOW_WIDENED,
    RS_TALLY_SHORTENED,
    RS_TALLY_PACED,
    RS_TALLY_STEP_SPLIT,
    RS_TALLY_READMITTED,
    RS_TALLY_RECONFIGURED,
    RS_TALLY_TRANSFER,
    RS_TALLY_READ_WAITED,
    RS_TALLY_LEASE_DENIED,
    RS_TALLY_EARLY,
    RS_TALLY_REVOKED,
    RS_TALLY_LANE_FILLED,
    RS_TALLY_SPILLED,
    RS_TALLY_HELD_BACK,
    RS_TALLY_RELAYED,
    RS_TALLY_DOUBT_SETTLED,
    RS_TALLY_UNANIMOUS,
    RS_TALLY_FETCHED,
    RS_TALLY_MENDED,
    RS_TALLY_DISK_OVERDUE,
    RS_TALLY_DIFFERED,
    RS_TALLY_UPGRADED,
    RS_TALLY_PASSED_OVER,
    RS_TALLY_MOVED,
    RS_TALLY_BY_ACK,
    RS_TALLY_BY_DELIVERY,
    RS_TALLY_DOOR_CLOSED,
    RS_TALLY_VOTE_POSTPONED,
    RS_TALLY_REPLY_RECALLED,
    RS_TALLY_REPLY_LOST,
    RS_TALLY_SESSION_EXPIRED,
    RS_TALLY_CLIENT_CHOKED,
    RS_TALLY_PARTED,
    RS_TALLY_UPLOADED,
    RS_TALLY_PASSED_AT_ORIGIN,
    RS_TALLY_OVERTOOK,
    RS_TALLY_COMMITTED_AHEAD,
    RS_TALLY_HOLE_VOIDED,
    RS_TALLY_GHOST_DROPPED,
    RS_TALLY_RECORD_SPLIT,
    RS_TALLY_READ_ROUTED,
    RS_TALLY_READ_OVERTAKEN,
    RS_TALLY_ROUTER_SESSION,
    RS_TALLY_ROUTER_TOLD,
    RS_TALLY_ROUTER_LATE,
    RS_TALLY_ROUTER_BARRIER,
    RS_TALLY_ROUTER_FENCED,
    RS_TALLY_ROUTER_OUTWAITED,
    RS_TALLY_ROUTER_RETIRED,
    RS_TALLIES
};

struct rs_context {
    struct rs_settings settings;
    struct rs_election_rule rule;
    struct rs_host host;
    uint32_t id;

    uint64_t now_ns;  /* of the current or last step */
    uint64_t wake_ns; /* when the next step is needed, as far as the current one has found */
    uint64_t random;
    bool changed; /* a link, leader or membership has changed since the last chores */

    bool disk_overdue;
    struct rs_versions versions; /* that the cluster has taken up */

    /* The scale of the window: the one in force, which every member has room for, and that of each
     * peer, as reported on its last connection, or 0. */
    uint32_t window_scale;
    uint32_t window_scales[RS_IDS];

    const struct rs_founding *founding;
    struct rs_relay *relay;
    uint64_t relayed;              /* peers whose connection is a circuit */
    uint64_t doors;                /* peers on whose link it commits on delivery */
    uint64_t older;                /* peers that read only the first wire version */
    uint64_t differing;            /* peers that have shown another history on their connection */
    uint64_t leaseless;            /* peers whose read mode has no leases */
    uint64_t connected;            /* peers that have a link and belong to this cluster */
    uint64_t incarnations[RS_IDS]; /* this replica's, and that of each peer when last connected */
    uint64_t tallies[RS_TALLIES];
};

static inline void rs_wake_at(struct rs_context *context, uint64_t time_ns)
{
    context->wake_ns = rs_min(context->wake_ns, time_ns);
}

/* Whether `time_ns` has come. If not, a step is asked for when it does. */
static inline bool rs_is_due(struct rs_context *context, uint64_t time_ns)
{
    if (context->now_ns >= time_ns) {
        return true;
    }
    rs_wake_at(context, time_ns);
    return false;
}

/* Whether a periodic timer has fired, which starts it again. */
static inline bool rs_every(struct rs_context *context, uint64_t *timer_ns, uint64_t period_ns)
{
    bool fired = context->now_ns >= *timer_ns;
    if (fired) {
        *timer_ns = context->now_ns + period_ns;
    }
    rs_wake_at(context, *timer_ns);
    return fired;
}

/* A leader takes no proposal with this many entries uncommitted, or this many bytes. */
static inline size_t rs_window_entries(const struct rs_context *context)
{
    return context->settings.window_entries * context->window_scale;
}

static inline size_t rs_window_bytes(const struct rs_context *context)
{
    return context->settings.window_bytes * context->window_scale;
}

/* The scale that both this replica and `peer` are known to have room for. */
static inline uint32_t rs_scale_with(const struct rs_context *context, uint32_t peer)
{
    return (uint32_t)rs_min(context->settings.window_scale,
                            rs_max(1, context->window_scales[peer]));
}

/* The most bytes of entries that a vote or a fill may bring `peer` at once. */
static inline size_t rs_stage_bytes_with(const struct rs_context *context, uint32_t peer)
{
    return rs_settings_stage_bytes_at(&context->settings, rs_scale_with(context, peer));
}

/* As the host's `reserve` and `backlog`, for a circuit. */
void *rs_relay_reserve(struct rs_relay *relay, uint32_t peer, size_t size);
size_t rs_relay_backlog(const struct rs_relay *relay, uint32_t peer);

/* Room for a message with its header filled in, or NULL, which counts as a loss on the way. */
static inline void *rs_send(struct rs_context *context, uint32_t peer, struct rs_header header,
                            size_t size)
{
    /* What is owed to a peer's last connection must not reach its next, which may be
     * a new process. */
    if (!rs_has(context->connected, peer) && header.type != RS_MSG_BEACON &&
        header.type != RS_MSG_REPORT) {
        return NULL;
    }
    struct rs_header *message = rs_has(context->relayed, peer)
                                    ? rs_relay_reserve(context->relay, peer, size)
                                    : context->host.reserve(context->host.arg, peer, size);
    if (message != NULL) {
        *message = header;
    }
    return message;
}

static inline size_t rs_backlog(struct rs_context *context, uint32_t peer)
{
    return rs_has(context->relayed, peer) ? rs_relay_backlog(context->relay, peer)
                                          : context->host.backlog(context->host.arg, peer);
}

/* Bulk data waits while a chunk of it is queued, so that heartbeats and leases never wait long. */
static inline bool rs_may_send_bulk(struct rs_context *context, uint32_t peer)
{
    return rs_backlog(context, peer) < context->settings.chunk_bytes;
}

/* The most calls on the state machine in one step, so that a backlog does not hold up heartbeats.
 */
#define RS_STEP_CALLS 1024

/* Whether a step that has made this many calls, of a budget of `most`, has to leave the rest. */
static inline bool rs_is_spent(const struct rs_context *context, size_t calls, size_t most)
{
    return calls >= most || (calls % 32 == 0 && context->host.overdue != NULL &&
                             context->host.overdue(context->host.arg));
}

static inline bool rs_machine_is_full(const struct rs_context *context, enum rs_call_source source)
{
    return context->host.machine_full != NULL &&
           context->host.machine_full(context->host.arg, source);
}

uint64_t rs_random(struct rs_context *context);

__attribute__((format(printf, 3, 4))) void
rs_say(struct rs_context *context, ringstar_log_level level, const char *format, ...);

#endif
