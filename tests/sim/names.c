/* The words for protocols, read modes, messages and rare paths, in flags, scenarios and reports. */
#include <string.h>

#include "tests/sim/sim.h"

const char *const sim_protocol_names[SIM_PROTOCOLS] = {
    "raft-star", "mencius", "raft", "paxos", "parallel-raft", "parallel-raft-se"};
const char *const sim_reads_names[4] = {"index", "quorum-lease", "leader-lease", "log"};

const char *const sim_message_names[RS_MSG_TYPES] = {
    [0] = "none",
    [RS_MSG_APPEND] = "append",
    [RS_MSG_ACK] = "ack",
    [RS_MSG_VOTE_REQUEST] = "vote-request",
    [RS_MSG_VOTE] = "vote",
    [RS_MSG_FORWARD] = "forward",
    [RS_MSG_READ_REQUEST] = "read-request",
    [RS_MSG_READ_INDEX] = "read-index",
    [RS_MSG_LEASE_REQUEST] = "lease-request",
    [RS_MSG_LEASE_GRANT] = "lease-grant",
    [RS_MSG_LAGGING] = "lagging",
    [RS_MSG_SKIP] = "skip",
    [RS_MSG_BEACON] = "beacon",
    [RS_MSG_ADMIN] = "admin",
    [RS_MSG_SNAPSHOT_REQUEST] = "snapshot-request",
    [RS_MSG_SNAPSHOT_CHUNK] = "snapshot-chunk",
    [RS_MSG_SNAPSHOT_CREDIT] = "snapshot-credit",
    [RS_MSG_REPORT] = "report",
    [RS_MSG_FETCH] = "fetch",
    [RS_MSG_FILL] = "fill",
    [RS_MSG_REACH] = "reach",
    [RS_MSG_RELAYED] = "relayed",
    [RS_MSG_PART] = "part",
    [RS_MSG_AHEAD] = "ahead",
    [RS_MSG_AHEAD_ACK] = "ahead-ack",
    [RS_MSG_UPLOAD] = "upload",
};

const char *const sim_tally_names[SIM_TALLIES] = {
    [RS_TALLY_COMMAND] = "command-applied",
    [RS_TALLY_ELECTION] = "election",
    [RS_TALLY_READ_BY_LEASE] = "read-by-lease",
    [RS_TALLY_READ_BY_INDEX] = "read-by-index",
    [RS_TALLY_READ_BY_LOG] = "read-by-log",
    [RS_TALLY_SNAPSHOT_SENT] = "snapshot-sent",
    [RS_TALLY_SNAPSHOT_INSTALLED] = "snapshot-installed",
    [RS_TALLY_SNAPSHOT_BROKEN] = "snapshot-broken-off",
    [RS_TALLY_ADOPTED] = "extra-entries-adopted",
    [RS_TALLY_TOO_SHORT] = "append-too-short",
    [RS_TALLY_PADDED] = "padding",
    [RS_TALLY_STAGED] = "staged-append",
    [RS_TALLY_SUFFIX_DROPPED] = "suffix-dropped",
    [RS_TALLY_DUPLICATE] = "duplicate-dropped",
    [RS_TALLY_LOG_FULL] = "log-full",
    [RS_TALLY_WINDOW_FULL] = "window-full",
    [RS_TALLY_WINDOW_WIDENED] = "window-widened",
    [RS_TALLY_SHORTENED] = "log-shortened",
    [RS_TALLY_PACED] = "paced",
    [RS_TALLY_STEP_SPLIT] = "step-split",
    [RS_TALLY_READMITTED] = "readmitted",
    [RS_TALLY_RECONFIGURED] = "membership-change",
    [RS_TALLY_TRANSFER] = "transfer",
    [RS_TALLY_READ_WAITED] = "lease-read-waited",
    [RS_TALLY_LEASE_DENIED] = "lease-denied",
    [RS_TALLY_EARLY] = "early-execution",
    [RS_TALLY_REVOKED] = "revoked-value-voided",
    [RS_TALLY_LANE_FILLED] = "lane-filled",
    [RS_TALLY_SPILLED] = "spilled",
    [RS_TALLY_HELD_BACK] = "commands-held-back",
    [RS_TALLY_RELAYED] = "relayed",
    [RS_TALLY_DOUBT_SETTLED] = "doubt-settled",
    [RS_TALLY_UNANIMOUS] = "elected-by-all",
    [RS_TALLY_FETCHED] = "entries-fetched",
    [RS_TALLY_MENDED] = "mended",
    [RS_TALLY_DISK_OVERDUE] = "disk-overdue",
    [RS_TALLY_DIFFERED] = "stopped-itself",
    [RS_TALLY_UPGRADED] = "version-taken-up",
    [RS_TALLY_PASSED_OVER] = "held-command-passed-over",
    [RS_TALLY_MOVED] = "address-changed",
    [SIM_TALLY_READS_CHANGED] = "reads-changed",
    [SIM_TALLY_STATE_LOST] = "own-files-lost",
    [SIM_TALLY_RESTORED] = "backup-restored",
    [RS_TALLY_BY_ACK] = "committed-by-ack",
    [RS_TALLY_BY_DELIVERY] = "committed-by-delivery",
    [RS_TALLY_DOOR_CLOSED] = "door-closed",
    [RS_TALLY_VOTE_POSTPONED] = "vote-postponed",
    [RS_TALLY_REPLY_RECALLED] = "saved-reply-sent",
    [RS_TALLY_REPLY_LOST] = "saved-reply-gone",
    [RS_TALLY_SESSION_EXPIRED] = "session-expired",
    [RS_TALLY_CLIENT_CHOKED] = "client-choked",
    [SIM_TALLY_CLIENT_SERVED] = "client-served",
    [RS_TALLY_PARTED] = "joined-from-parts",
    [RS_TALLY_UPLOADED] = "uploaded",
    [RS_TALLY_PASSED_AT_ORIGIN] = "passed-at-origin",
    [RS_TALLY_OVERTOOK] = "accepted-out-of-order",
    [RS_TALLY_COMMITTED_AHEAD] = "committed-out-of-order",
    [RS_TALLY_HOLE_VOIDED] = "hole-voided",
    [RS_TALLY_GHOST_DROPPED] = "ghost-dropped",
    [RS_TALLY_RECORD_SPLIT] = "record-split",
    [SIM_TALLY_UNREAD] = "counted-while-unread",
    [SIM_TALLY_TORN] = "unsynced-record-lost",
    [SIM_TALLY_CHECKPOINT] = "checkpoint",
    [SIM_TALLY_PHASE_ONE] = "paxos-phase-one-checked",
    [SIM_TALLY_REFUSED] = "request-refused",
    [SIM_TALLY_UNKNOWN] = "request-unknown",
    [SIM_TALLY_MAJORITY_LOST] = "majority-lost",
    [SIM_TALLY_DAMAGE] = "disk-damaged",
    [SIM_TALLY_DISK_FULL] = "disk-full",
    [SIM_TALLY_EARLY_CHECKPOINT] = "checkpoint-for-room",
    [SIM_TALLY_PHASE_ONE_CHANGED] = "paxos-checked-after-change",
    [SIM_TALLY_SEVERAL_KEYS] = "query-on-several-keys",
};

int sim_find_name(const char *const *names, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (strcmp(names[i], name) == 0) {
            return (int)i;
        }
    }
    return -1;
}
