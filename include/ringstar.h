/* Ringstar: linearizable, fault-tolerant replication of a deterministic state machine over RDMA.
 *
 * Errors. A function that can fail returns a ringstar_code, and ringstar_error() then names the
 * cause. The library never prints, exits or installs a signal handler.
 *
 * Threads. A node has one polling thread: its own, or the one that calls ringstar_poll(). Every
 * callback runs there, one at a time, unless its comment or `apply_threads` says otherwise. Every
 * function may be called from any thread and from callbacks, unless its comment says otherwise.
 *
 * Ownership. The library copies what it is given before the call returns. What it passes to a
 * callback is valid until the callback returns.
 *
 * Growth. Structs only grow at the end. Those that the caller allocates start with
 * their own size. */
#ifndef RINGSTAR_H
#define RINGSTAR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define RINGSTAR_API __attribute__((visibility("default")))

#define RINGSTAR_VERSION "0.2.0"

#define RINGSTAR_MAX_ID 63              /* replica ids run from 1 to this */
#define RINGSTAR_MAX_VOTERS 9           /* members that vote */
#define RINGSTAR_MAX_MEMBERS 16         /* voters and learners together */
#define RINGSTAR_MAX_ADDRESS 256        /* bytes of HOST:PORT, with the closing NUL */
#define RINGSTAR_MAX_RELEASE 32         /* bytes of a RINGSTAR_VERSION, with the closing NUL */
#define RINGSTAR_MAX_COMMAND (1U << 20) /* bytes of a command or query */
#define RINGSTAR_MAX_REPLY (2U << 20)   /* bytes of a reply */
#define RINGSTAR_MAX_KEYS 16            /* conflict keys of a command or query */

#define RINGSTAR_US UINT64_C(1000) /* all times are in nanoseconds */
#define RINGSTAR_MS UINT64_C(1000000)
#define RINGSTAR_SECOND UINT64_C(1000000000)

/* How a call or request ended. For a proposal, RINGSTAR_OK means applied, RINGSTAR_UNKNOWN that it
 * may or may not apply (once at most), and every other code refused: it never will. */
typedef enum ringstar_code {
    RINGSTAR_OK = 0,
    RINGSTAR_UNKNOWN = 1,     /* sent, but its outcome was not learned in time */
    RINGSTAR_INVALID = 2,     /* a bad argument or setting */
    RINGSTAR_TOO_LARGE = 3,   /* over one of the RINGSTAR_MAX_ limits */
    RINGSTAR_BUSY = 4,        /* a queue is full; try again when some requests have ended */
    RINGSTAR_UNAVAILABLE = 5, /* no leader or no majority before the deadline */
    RINGSTAR_CLOSED = 6,      /* the node is closing */
    RINGSTAR_TRANSPORT = 7,   /* no device, too little locked memory, a port in use, ... */
    RINGSTAR_STORAGE = 8,     /* the data directory is damaged, foreign, in use or full */
    RINGSTAR_SYSTEM = 9,      /* out of memory, threads or descriptors */
    RINGSTAR_ABORTED = 10     /* a snapshot stream was broken off */
} ringstar_code;

/* The cause of this thread's last failed call. Valid until its next failed call. */
RINGSTAR_API const char *ringstar_error(void);

/* The version of the library in use, in the form of RINGSTAR_VERSION. */
RINGSTAR_API const char *ringstar_version(void);

/* ---- The state machine ---- */

/* A command to apply, or a query to answer. */
typedef struct ringstar_call {
    const void *data; /* aligned to 8 bytes */
    size_t size;
    /* Commands only: the place in the cluster's order, the same on every replica. It rises, with
     * gaps, from any command to each later one that conflicts with it. */
    uint64_t position;
    /* When the cluster was founded, in nanoseconds since 1970; the same on every replica. */
    uint64_t founded_at_ns;
    /* The request was made at this replica and still waits, or it is a client's: only then is a
     * reply delivered. A client's command is local on every replica. */
    bool local;
} ringstar_call;

/* Adds bytes to the reply of the call in progress, which holds RINGSTAR_MAX_REPLY at most. `call`
 * is the pointer that the callback got, not a copy. */
RINGSTAR_API ringstar_code ringstar_reply(ringstar_call *call, const void *data, size_t size);

/* A snapshot on its way to or from a disk or a peer. Only a bounded part is ever in memory. */
typedef struct ringstar_stream ringstar_stream;

/* In `snapshot`: writes the next bytes, waiting for room. On failure, give up and return false. */
RINGSTAR_API ringstar_code ringstar_stream_write(ringstar_stream *stream, const void *data,
                                                 size_t size);

/* In `snapshot`: says that the rest comes from a view that `apply` does not change (a copy, or
 * copy-on-write pages), so that `apply` and `query` go on while it is written. */
RINGSTAR_API void ringstar_stream_detach(ringstar_stream *stream);

/* In `restore`: reads exactly `size` bytes, waiting for them. Fails if the stream ends first. */
RINGSTAR_API ringstar_code ringstar_stream_read(ringstar_stream *stream, void *data, size_t size);

/* The same for a decoder that reads ahead: `*count` is below `size` only at the stream's end. */
RINGSTAR_API ringstar_code ringstar_stream_read_some(ringstar_stream *stream, void *data,
                                                     size_t size, size_t *count);

typedef enum ringstar_event {
    RINGSTAR_EVENT_LEADER = 1,        /* a leader was found, changed or lost */
    RINGSTAR_EVENT_MEMBERS = 2,       /* the membership changed */
    RINGSTAR_EVENT_RESTORE_BEGIN = 3, /* `restore` will run: keep off the state */
    RINGSTAR_EVENT_RESTORE_END = 4,   /* a `restore` succeeded: the state is whole again */
    RINGSTAR_EVENT_FAILED = 5,        /* the node stopped for good; its status says why */
    RINGSTAR_EVENT_VERSION = 6        /* the status's `machine_version` has risen */
} ringstar_event;

/* What is replicated. Each callback gets `state` first. Those that rebuild the state from a data
 * directory run inside ringstar_open(), on its caller's thread. */
typedef struct ringstar_machine {
    size_t size; /* sizeof(ringstar_machine) */
    void *state;

    /* Changes the state, as a function of the state and the call's data, position and founding time
     * alone. */
    void (*apply)(void *state, ringstar_call *command);

    /* Answers from the state without changing it. Without it, reads are refused. */
    void (*query)(void *state, ringstar_call *query);

    /* Required. Writes the whole state, and returns whether it could. Runs on a background thread;
     * `apply` and `query` wait until it returns or detaches. Other callbacks do not, so only
     * `apply` and `restore` may change what it reads. */
    bool (*snapshot)(void *state, ringstar_stream *out);

    /* Required. Replaces the whole state, and returns whether it could. Runs on a background
     * thread, never beside `apply`, `query` or `snapshot`. After a failure they wait for a restore
     * that succeeds. */
    bool (*restore)(void *state, ringstar_stream *in);

    /* Optional. Stores the conflict keys of a command or query and returns how many there are; 0
     * means that it conflicts with everything. Calls that share no key must commute. A function of
     * the bytes alone: it must not touch the state. */
    size_t (*keys)(void *state, const void *data, size_t size, bool is_query,
                   uint64_t keys[RINGSTAR_MAX_KEYS]);

    /* Optional. Ignore events that you do not know. */
    void (*event)(void *state, ringstar_event event);

    /* Optional, for a machine that keeps its state on disk, and with it the position of its last
     * command, changed in one atomic step by `apply` and by `restore`. Makes all that it holds
     * durable, stores that position (0 for none) and returns whether it could. The data directory
     * then keeps no snapshot, and after a restart `apply` gets only later commands. Runs in
     * ringstar_open(), at each checkpoint and after each `restore`, never beside `apply`, `query`,
     * `snapshot` or `restore`. Needs `data_dir`; not under Mencius or parallel-raft. */
    bool (*persist)(void *state, uint64_t *position);
} ringstar_machine;

/* A conflict key for a name of any length, the same on every machine and in every release. */
RINGSTAR_API uint64_t ringstar_key(const void *name, size_t size);

/* ---- Settings ---- */

typedef enum ringstar_transport {
    RINGSTAR_TRANSPORT_VERBS = 0,
    RINGSTAR_TRANSPORT_SHM = 1,
    RINGSTAR_TRANSPORT_TCP = 2
} ringstar_transport;

typedef enum ringstar_protocol {
    RINGSTAR_PROTOCOL_RAFT_STAR = 0,
    RINGSTAR_PROTOCOL_MENCIUS = 1,
    RINGSTAR_PROTOCOL_RAFT = 2,
    RINGSTAR_PROTOCOL_PAXOS = 3,
    RINGSTAR_PROTOCOL_PARALLEL_RAFT = 4,   /* small commands overtake large ones on other keys */
    RINGSTAR_PROTOCOL_PARALLEL_RAFT_SE = 5 /* ... as far as the commit; they run in order */
} ringstar_protocol;

typedef enum ringstar_reads {
    RINGSTAR_READS_INDEX = 0,
    RINGSTAR_READS_QUORUM_LEASE = 1,
    RINGSTAR_READS_LEADER_LEASE = 2,
    RINGSTAR_READS_LOG = 3,
    RINGSTAR_READS_FLAIR = 4 /* followers answer the reads of a client that is the `router` */
} ringstar_reads;

typedef enum ringstar_commit {
    RINGSTAR_COMMIT_AUTO = 0,    /* delivery on shm, where the other settings allow it; else ack */
    RINGSTAR_COMMIT_ACK = 1,     /* a follower counts once it has read an entry and said so */
    RINGSTAR_COMMIT_DELIVERY = 2 /* ... or once the entry has landed in its ring */
} ringstar_commit;

typedef enum ringstar_disk_writes {
    RINGSTAR_DISK_WRITES_AUTO = 0,    /* the library's choice, which is the thread */
    RINGSTAR_DISK_WRITES_THREAD = 1,  /* a thread of the node's writes and syncs each record */
    RINGSTAR_DISK_WRITES_IO_URING = 2 /* the polling thread submits small ones, and does not wait */
} ringstar_disk_writes;

typedef enum ringstar_log_level {
    RINGSTAR_LOG_ERROR = 0,
    RINGSTAR_LOG_WARNING = 1,
    RINGSTAR_LOG_INFO = 2
} ringstar_log_level;

#define RINGSTAR_CPU_AUTO (-1) /* pin to an allowed CPU near the NIC */
#define RINGSTAR_CPU_ANY (-2)  /* do not pin */

/* Start from RINGSTAR_CONFIG_INIT. A number left at 0 takes the default given here. Replicas that
 * differ in a setting marked "shared" refuse each other and say why. */
typedef struct ringstar_config {
    size_t size; /* sizeof(ringstar_config) */
    int32_t cpu; /* for the node's own thread: a CPU number or a RINGSTAR_CPU_ value */
    uint32_t id; /* this replica */

    /* "1=HOST:PORT,2=[V6]:PORT,...", this replica included. A cluster is founded when all of these
     * are blank and agree on the list. Later it tells a replica where to find the cluster: keep it
     * current, so that replicas which lose their state do not found a second one. A replica whose
     * own entry has changed has the membership follow it. */
    const char *peers;
    const char *bind;     /* HOST:PORT to accept peers on, if not this replica's entry in `peers` */
    const char *cluster;  /* shared: a name of up to 63 bytes; "ringstar" */
    const char *data_dir; /* synced before every ack; NULL keeps everything in memory */

    ringstar_transport transport; /* never falls back to another */
    ringstar_protocol protocol;   /* shared */
    ringstar_reads reads;         /* this and the lease times may change one replica at a time */

    bool caller_polls;          /* start no polling thread: the caller runs ringstar_poll() */
    bool allow_unauthenticated; /* accept peers beyond loopback without a secret */
    const char *secret_file;    /* holds a secret of at least 16 bytes that peers must prove */

    uint64_t heartbeat_ns;       /* 50 ms */
    uint64_t failure_timeout_ns; /* silence after which a leader or peer counts as dead; 500 ms */
    uint64_t spin_ns;            /* how long to poll without work before sleeping; 200 us */

    uint64_t lease_ns;        /* how long a lease lasts; 200 ms */
    uint64_t lease_margin_ns; /* how far clocks may drift apart in one lease; 10 ms */
    uint64_t lease_renew_ns;  /* how often a holder renews; a quarter of the lease */
    uint64_t lease_lag_ns;    /* how long a holder may lag and be renewed; a quarter of the lease */
    uint64_t lease_holders;   /* bit N lets replica N hold a quorum lease; every voter */

    uint64_t ring_bytes;       /* each ring, a power of two; 256 KiB */
    uint64_t log_bytes;        /* recent entries kept in memory for replicas that lag; 32 MiB */
    uint64_t queue_requests;   /* proposals, and reads, waiting at this replica; 16384 each */
    uint64_t queue_bytes;      /* their bytes; 16 MiB each */
    uint64_t checkpoint_bytes; /* log on disk that calls for a snapshot; 64 MiB */

    /* Optional. Gets one line without a newline, on any of the node's threads. */
    void (*log)(void *log_arg, ringstar_log_level level, const char *message);
    void *log_arg;

    bool join_only; /* never found a cluster: a blank replica waits to be admitted to one */
    bool salvage; /* a lone replica whose log is damaged keeps all before the damage, and goes on */
    uint32_t tos; /* verbs: the type-of-service byte of its packets, 1 to 255; the system's */

    /* How long blank founders wait for the members of a cluster that they may have belonged to:
     * 600 ms with fewer than three peers, and otherwise not at all. */
    uint64_t founding_wait_ns;
    uint64_t scrub_pause_ns; /* the least pause between two checks of the data directory; 10 s */

    /* The newest format of commands and snapshots that this program reads; it must read all older
     * ones too. Write a format only once the status's `machine_version` has reached it, and the
     * program can be upgraded one replica at a time. Not for ringstar_config_set(). */
    uint64_t machine_version;

    /* The replica that leads whenever it is healthy and has caught up; none. Not under Mencius. */
    uint64_t preferred_leader;

    /* While the secret is being changed: a second one. Two replicas connect if they share either.
     */
    const char *other_secret_file;

    /* Delivery is for replicas in memory, on shm or on RoCE or InfiniBand, and not for Mencius,
     * ParallelRaft or leases. On verbs, have `ringstar doctor` try the device first. */
    ringstar_commit commit;

    /* A thread that would block on a request does the polling thread's work while that rests. The
     * polling thread's callbacks then run on it, still one at a time. Not with `caller_polls`. */
    bool callers_assist;

    /* A client whose reads go to followers, under `reads = flair`; it stands by while another's do.
     * If its `keys` differs from the replicas', it logs an error and is an ordinary client. */
    bool router;

    /* How many clients this replica takes at once; none. Whatever a client sends goes straight to
     * `apply` and `query`, past any checks that the program makes before it proposes. */
    uint64_t max_client_links;

    /* The most uncommitted entries that a leader may have, with 512 bytes for each: a multiple of
     * 4096, the default. For long round trips. The least among the members is in force. */
    uint64_t window_entries;

    /* Take memory for the log and the queues only as it is used, and give it back soon after. */
    bool low_memory;

    /* Threads that run `apply` and `query`, up to 64; 1, the polling thread. With more, calls run
     * side by side, and beside the polling thread's callbacks, unless they conflict by `keys` and
     * one is a command; only those keep their order. With `persist`, each command runs alone. A
     * request that waits only for these threads no longer times out. */
    uint64_t apply_threads;

    /* With io_uring, the end of a write can make epoll_wait() on the polling thread return EINTR.
     * Where it is forbidden, and with `callers_assist`, the node warns and uses the thread. */
    ringstar_disk_writes disk_writes;
} ringstar_config;

#ifdef __cplusplus
#define RINGSTAR_CONFIG_INIT ringstar_config_defaults_()
static inline ringstar_config ringstar_config_defaults_(void)
{
    ringstar_config config = ringstar_config();
    config.size = sizeof config;
    config.cpu = RINGSTAR_CPU_AUTO;
    return config;
}
#else
#define RINGSTAR_CONFIG_INIT                                                                       \
    {                                                                                              \
        .size = sizeof(ringstar_config), .cpu = RINGSTAR_CPU_AUTO                                  \
    }
#endif

/* Sets one field from text, for flags and files. `name` is the field's, with - or _ and without a
 * closing _ns: ("transport", "shm"), ("failure-timeout", "250ms"), ("log-bytes", "64MiB"),
 * ("lease-holders", "1,3"), ("cpu", "auto"). A string is not copied until ringstar_open(). */
RINGSTAR_API ringstar_code ringstar_config_set(ringstar_config *config, const char *name,
                                               const char *value);

/* Checks the settings and reads the secrets as ringstar_open() would, with the same warnings to
 * `log`, but opens no port and no data directory. */
RINGSTAR_API ringstar_code ringstar_config_check(const ringstar_config *config);

/* ---- A node: one replica, or one client ---- */

typedef struct ringstar_node ringstar_node;

/* Recovers from the data directory, if any, and starts. It does not wait for peers. `*node` is set
 * before any callback runs. */
RINGSTAR_API ringstar_code ringstar_open(const ringstar_config *config,
                                         const ringstar_machine *machine, ringstar_node **node);

/* Starts a client: a node with no state and no vote, which sends its requests to the replicas in
 * `peers`, and to those that it learns of. It does not wait for them. It needs their `cluster`,
 * `transport` and secret, and no `id`; settings of the log, the disk and leases are ignored.
 * `machine` may be NULL: only its `state`, `event` and, in a router, `keys` are used. Every call on
 * a node works on a client, but for those on membership, checkpoints and backups. */
RINGSTAR_API ringstar_code ringstar_connect(const ringstar_config *config,
                                            const ringstar_machine *machine, ringstar_node **node);

/* Has the polling thread leave the cluster for good, end every waiting request and refuse new ones.
 * It does not wait. Use it to get other threads out of their calls before ringstar_close(). */
RINGSTAR_API void ringstar_stop(ringstar_node *node);

/* For a state machine that cannot go on, as when its disk fails in `apply`: stops the node with
 * `cause` and RINGSTAR_STORAGE. Commands in progress end as RINGSTAR_UNKNOWN, no other one is
 * begun, and the state is not saved or sent again. Inside ringstar_open(), that call fails. */
RINGSTAR_API void ringstar_fail(ringstar_node *node, const char *cause);

/* Stops the node, ends every waiting request and frees it. Not from a callback, and no other thread
 * may be in a call on the node. To spare the others an election, call ringstar_transfer() first. */
RINGSTAR_API void ringstar_close(ringstar_node *node);

/* With `caller_polls`: does the work that is waiting, without blocking, from one thread and not
 * from a callback. Returns how many nanoseconds the caller may sleep unless ringstar_fd() becomes
 * readable; 0 means "call again at once". The last thread to call it is the polling thread, and
 * requests and their timeouts advance only while it polls or is in a blocking call. */
RINGSTAR_API uint64_t ringstar_poll(ringstar_node *node);

/* With `caller_polls`: a descriptor to wait on. Do not read or close it. */
RINGSTAR_API int ringstar_fd(const ringstar_node *node);

/* ---- Requests ----
 * A timeout runs from about when the request is made. UINT64_MAX never runs out, and 0 at once. */

typedef struct ringstar_result {
    ringstar_code code;
    const char *message; /* the cause, unless the code is RINGSTAR_OK */
    const void *data;    /* the reply */
    size_t size;
} ringstar_result;

/* Called exactly once for each accepted request, never from inside the call that made it. */
typedef void (*ringstar_done)(void *arg, const ringstar_result *result);

/* Proposes a command, at any replica. If this fails, the command is refused and `done` (which may
 * be NULL) is not called. Those of a thread's proposals that apply do so in the order it made them,
 * except that under Mencius one that has ended as RINGSTAR_UNKNOWN may apply after later ones, and
 * that under parallel-raft or with `apply_threads` only those that conflict keep their order. */
RINGSTAR_API ringstar_code ringstar_propose(ringstar_node *node, const void *command, size_t size,
                                            uint64_t timeout_ns, ringstar_done done, void *arg);

/* Runs a query on a state that holds every command that was applied anywhere before this call. */
RINGSTAR_API ringstar_code ringstar_read(ringstar_node *node, const void *query, size_t size,
                                         uint64_t timeout_ns, ringstar_done done, void *arg);

/* ringstar_propose(), blocking; not from a callback. On the thread that polls, it polls while it
 * waits. `*reply_size` goes in as the room at `reply` and comes out as the reply's full size, of
 * which as much as fits was copied. Both may be NULL. */
RINGSTAR_API ringstar_code ringstar_propose_wait(ringstar_node *node, const void *command,
                                                 size_t size, uint64_t timeout_ns, void *reply,
                                                 size_t *reply_size);

/* ringstar_read(), blocking in the same way. */
RINGSTAR_API ringstar_code ringstar_read_wait(ringstar_node *node, const void *query, size_t size,
                                              uint64_t timeout_ns, void *reply, size_t *reply_size);

/* ---- Membership ----
 * Each works at any replica, one at a time. With a NULL `done` it blocks, as
 * ringstar_propose_wait() does, and returns the outcome. */

/* Adds a learner, which gets the log and serves requests but does not vote. */
RINGSTAR_API ringstar_code ringstar_add(ringstar_node *node, uint32_t id, const char *address,
                                        uint64_t timeout_ns, ringstar_done done, void *arg);

/* Makes a learner a voter, once it has caught up. */
RINGSTAR_API ringstar_code ringstar_promote(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                                            ringstar_done done, void *arg);

/* Removes a member. A leader hands over first. */
RINGSTAR_API ringstar_code ringstar_remove(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                                           ringstar_done done, void *arg);

/* Makes voter `id` the leader. With 0, this replica hands whatever it leads to others and, under
 * Mencius, takes no lane back until it restarts or is named here: the step before a shutdown. */
RINGSTAR_API ringstar_code ringstar_transfer(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                                             ringstar_done done, void *arg);

/* For when a majority has lost its state for good: makes this replica's state the cluster's. Blank
 * replicas then rejoin it; other survivors are refused until they are wiped. Commands that this
 * replica never received are lost, acknowledged or not. Refused while a leader is known. */
RINGSTAR_API ringstar_code ringstar_force_recovery(ringstar_node *node, uint64_t timeout_ns,
                                                   ringstar_done done, void *arg);

/* ---- Checkpoints and backups ----
 * The first two run one at a time, and block with a NULL `done`. Their timeout is for the wait
 * until they begin. */

/* Has this replica save its state and drop its log up to here, which shortens its next start. */
RINGSTAR_API ringstar_code ringstar_checkpoint(ringstar_node *node, uint64_t timeout_ns,
                                               ringstar_done done, void *arg);

/* Writes to `fd`, an empty regular file that stays open until the end, a checksummed state that
 * holds every command that was applied anywhere before this call; and syncs it. */
RINGSTAR_API ringstar_code ringstar_backup(ringstar_node *node, int fd, uint64_t timeout_ns,
                                           ringstar_done done, void *arg);

/* What a backup or a data directory holds. */
typedef struct ringstar_contents {
    size_t size; /* sizeof(ringstar_contents) */
    char cluster[64];
    uint64_t founded_at_ns; /* 0 for a replica that has joined no cluster */
    uint64_t machine_version;
    uint64_t state_bytes; /* of the backup, or of the directory's snapshot */

    /* A backup, or a directory that was restored from one and has yet to found its cluster. */
    uint64_t taken_at_ns; /* since 1970; 0 for any other directory */
    uint64_t position;    /* no command in it has a higher one */

    /* Any other directory. Under Mencius, indexes are summed over the lanes. */
    uint32_t id;
    ringstar_protocol protocol;
    uint64_t members; /* bit N is replica N */
    uint64_t voters;
    uint64_t term;
    uint64_t last_index;
    uint64_t commit_index;
    uint64_t log_bytes;
    uint32_t format;
    bool torn;      /* its last record is unfinished, as after a crash; a start drops it */
    bool persisted; /* the state is in the machine's own files, which were not checked */
} ringstar_contents;

/* Called now and then on the caller's thread, with the bytes read so far and in all. */
typedef void (*ringstar_progress)(void *arg, uint64_t done, uint64_t total);

/* Checks every byte of a backup, or of the data directory of a stopped replica, and changes
 * nothing. Damage is RINGSTAR_STORAGE. `progress` and `contents` may be NULL. */
RINGSTAR_API ringstar_code ringstar_verify(const char *path, ringstar_progress progress, void *arg,
                                           ringstar_contents *contents);

/* Checks a backup and puts it into `data_dir`, which is new or empty and stays so on failure. The
 * replica that opens it, under any id and `peers`, founds a new cluster once the others in that
 * list are there, blank. Its founding time and positions are above the old cluster's at the backup,
 * and that cluster's replicas are refused. */
RINGSTAR_API ringstar_code ringstar_restore(const char *path, const char *data_dir,
                                            ringstar_progress progress, void *arg,
                                            ringstar_contents *contents);

/* ---- Status ---- */

typedef enum ringstar_role {
    RINGSTAR_ROLE_JOINING = 0, /* not a member: not yet founded, added or readmitted, or removed */
    RINGSTAR_ROLE_LEARNER = 1,
    RINGSTAR_ROLE_FOLLOWER = 2,
    RINGSTAR_ROLE_CANDIDATE = 3,
    RINGSTAR_ROLE_LEADER = 4, /* under Mencius, of any lane */
    RINGSTAR_ROLE_FAILED = 5,
    RINGSTAR_ROLE_CLIENT = 6, /* a router that stands by is one too */
    RINGSTAR_ROLE_ROUTER = 7
} ringstar_role;

/* One replica's view. Under Mencius, `leader` and `term` are those of the lane that this replica
 * proposes in, and indexes are summed over the lanes. */
typedef struct ringstar_status {
    size_t size; /* sizeof(ringstar_status) */
    uint32_t id;
    uint32_t leader; /* 0 if none is known */
    ringstar_role role;
    uint32_t members;   /* how many ringstar_get_member() has */
    uint32_t lanes_led; /* 0 or 1, except under Mencius */
    bool holds_lease;
    uint64_t term;
    uint64_t last_index;
    uint64_t commit_index;
    uint64_t applied_index;
    char problem[768]; /* why this replica cannot serve now; empty if it can */

    /* Counts since ringstar_open(). */
    uint64_t commands_applied;
    uint64_t requests_refused;
    uint64_t requests_unknown;
    uint64_t reads_by_lease;
    uint64_t reads_by_index;
    uint64_t reads_by_log;
    uint64_t elections; /* terms that this replica stood for */
    uint64_t snapshots_sent;
    uint64_t snapshots_installed;
    uint64_t checkpoints;
    uint64_t log_syncs;
    uint64_t messages_sent;
    uint64_t bytes_sent;
    uint64_t bytes_received;
    uint64_t ring_writes;      /* on verbs: one-sided RDMA writes */
    uint64_t two_sided_sends;  /* on verbs: sends, which carry no log entry */
    uint64_t connections;      /* links that came up */
    uint64_t sync_ns;          /* time spent in the `log_syncs` */
    uint64_t repairs;          /* times that damage in the data directory was mended */
    uint64_t messages_relayed; /* carried for peers that cannot reach each other */

    uint64_t disk_bytes;      /* in the data directory */
    uint64_t disk_free_bytes; /* left on its file system */

    /* What every member reads, and so the cluster has taken up. Neither ever falls, and a program
     * that reads less can no longer join. */
    uint64_t wire_version;
    uint64_t machine_version;

    /* Entries that this replica committed as a leader, by what completed their majority. */
    uint64_t commits_by_ack;
    uint64_t commits_by_delivery;

    uint64_t clients;      /* connected to this replica now */
    uint64_t reads_routed; /* that a follower answered for a router; each of the two counts them */
} ringstar_status;

typedef struct ringstar_member {
    size_t size; /* sizeof(ringstar_member) */
    uint32_t id;
    int32_t lane; /* the lane that it owns under Mencius, or -1 */
    bool voter;
    bool leader;
    bool connected;
    bool holds_lease; /* one that this replica granted */
    uint64_t lag;     /* committed entries that it lacked when this replica last heard */
    char address[RINGSTAR_MAX_ADDRESS];
    char release[RINGSTAR_MAX_RELEASE]; /* of its library when last connected; empty if never */
    uint64_t via; /* the replica that carries its messages while the direct link is down, or 0 */
} ringstar_member;

/* Fills `status`, whose `size` the caller sets. */
RINGSTAR_API ringstar_code ringstar_get_status(ringstar_node *node, ringstar_status *status);

/* Fills `member`, whose `size` the caller sets, with the nth member by id, counting from 0. */
RINGSTAR_API ringstar_code ringstar_get_member(ringstar_node *node, uint32_t nth,
                                               ringstar_member *member);

#ifdef __cplusplus
}
#endif

#endif
