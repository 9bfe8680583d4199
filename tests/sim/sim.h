/* The simulator: replicas, their links, disks and clients in virtual time, all drawn
 * from one seed. */
#ifndef SIM_SIM_H
#define SIM_SIM_H

#include "replica/state.h"
#include "tests/history/history.h"

#define SIM_IDS 10 /* replica ids run from 1 to 9 */
#define SIM_KEYS 6
#ifndef SIM_MAX_OPS
#define SIM_MAX_OPS 8192
#endif
#define SIM_MAX_COMMAND 1500
#define SIM_MAX_FILLER (64 << 20)

struct sim_node;

/* What a run is asked to be. If `replicas` is 0, the seed chooses. */
struct sim_options {
    uint64_t seed;
    ringstar_protocol protocol;
    ringstar_reads reads;
    ringstar_commit commit; /* left to each seed, and in a scenario acks, unless it is set */
    uint32_t replicas;
    uint32_t drift_percent; /* how far a clock's rate may be off, if beyond the margin */
    bool trace;
    bool clients; /* every seed has remote clients, and not only each third */
    bool windows;
    bool honest_disks; /* none loses or damages what it has synced */
    const char *history_path;
    /* Optional. Sees a replica after its start, and after each of its messages and steps. */
    void (*observe)(struct sim_node *node, bool started);
};

/* ---- network.c ---- */

enum sim_packet_kind { SIM_MESSAGE, SIM_UP, SIM_DOWN };

struct sim_packet {
    struct sim_packet *next;
    uint64_t due_ns;
    uint64_t epoch;              /* the connection */
    struct rs_greeting greeting; /* SIM_UP: who the sender is */
    uint64_t position;           /* of a message among those of its link; 0 for a duplicate */
    bool landed;                 /* it is in the ring, and will be read unless its receiver dies */
    size_t size;
    enum sim_packet_kind kind;
    _Alignas(8) uint8_t data[];
};

/* One direction between two replicas. */
struct sim_link {
    struct sim_packet *head;
    struct sim_packet *tail;
    size_t bytes;
    uint64_t epoch;        /* of the connection, or 0 if there is none */
    uint64_t sender_epoch; /* the connection that the sender believes in */
    uint64_t change_ns;    /* when to connect, or to give up on a silent connection */
    uint64_t latency_ns;
    uint64_t ns_a_byte;     /* on a slow link */
    uint64_t busy_ns;       /* ... until when it is taken by what was sent */
    uint32_t dropped_types; /* scenarios: messages of these types vanish */
    uint32_t reprieves;     /* ... but for this many more */
    uint64_t sent;          /* positions: of the last message, */
    uint64_t landed;        /* ... of the last that has landed, */
    uint64_t watched;       /* ... and of the last that the sender waits to hear that of */
    uint64_t confirm_ns;    /* when it may hear */
    bool leaky; /* a message of this connection has vanished, which none can in a ring */
    bool held;  /* a partition: nothing gets through */
};

/* ---- machine.c ---- */

struct sim_state {
    uint64_t values[SIM_KEYS];
    uint32_t counts[SIM_KEYS]; /* commands that have touched each key */
    uint64_t position;         /* of the last command */
};

enum sim_job_kind { SIM_JOB_NONE, SIM_JOB_SNAPSHOT, SIM_JOB_CHECKPOINT, SIM_JOB_RESTORE };

/* What the runtime does on a background thread. */
struct sim_job {
    enum sim_job_kind kind;
    enum rs_stream_state state;
    bool fails;
    bool ended; /* a restore has had its last byte */
    uint64_t detach_ns;
    uint64_t ready_ns;
    size_t at;
    size_t size;
    size_t room;
    uint8_t *bytes;
};

/* ---- disk.c ---- */

struct sim_record {
    struct sim_record *next;
    size_t size;
    bool damaged;
    _Alignas(8) uint8_t data[];
};

struct sim_snapshot {
    struct sim_record *base;
    struct sim_state state;
    uint64_t first; /* the number of the first record after it */
};

/* What a record says of one lane as a Paxos acceptor. */
struct sim_acceptor {
    uint64_t promise;
    uint64_t ballot;
    uint64_t last;
    uint64_t end; /* of its window */
    uint32_t voted_for;
};

struct sim_disk {
    struct sim_snapshot snapshot;
    struct sim_snapshot checkpoint; /* being written */
    struct sim_record *records;
    struct sim_record *last_record;
    uint64_t first; /* the number of `records` */
    uint64_t next;
    size_t since_checkpoint;
    struct sim_record *binding;
    struct sim_record *mark; /* a later one than that, or NULL */
    uint64_t binding_next;   /* the number of the record after each */
    uint64_t mark_next;

    struct sim_state kept;   /* with settings.persists: the state machine's own files */
    struct rs_backup backup; /* to found a cluster on, or zeros */
    struct sim_state backup_state;

    bool torn;     /* something that is no record follows the last */
    bool harmed;   /* it has been damaged, and the replica is not yet whole again */
    bool scrubbed; /* the replica knows of the damage */
    bool hung;
    bool fails_checkpoints;
    bool crowded;    /* something else has taken all of its room */
    bool excused;    /* a checkpoint was due, and could not be taken */
    size_t capacity; /* beyond the plan's */
    size_t allowance;

    struct sim_record *unsynced;
    struct sim_record *unsynced_mark;
    uint64_t began_ns;
    bool binds;
    bool installs;
    struct sim_state installed;
    struct sim_acceptor acceptors[RS_MAX_LANES];
    struct sim_acceptor landed; /* lane 0, in the last record that was synced */
    uint64_t sync_ns;
};

/* ---- node.c ---- */

struct sim_node {
    struct sim *sim;
    uint32_t id;
    struct rs_replica *replica; /* NULL while it is down */
    uint64_t incarnation;       /* 0 if it never ran, or lost its state */
    uint64_t boot;
    bool paused;
    bool has_state;
    bool old; /* it runs a release that reads only the first wire version */
    uint32_t moves;
    uint32_t window_scale; /* in place of the plan's, which is the largest, unless it is 0 */
    uint32_t widest_scale; /* that it had before, with this disk */
    ringstar_reads reads;  /* in place of the plan's, if `lease_ns` is not 0 */
    uint64_t lease_ns;
    bool mending;      /* when it was last checked */
    bool full;         /* a write has found no room */
    char failure[256]; /* why it last stopped itself */
    bool failing;
    uint64_t hanging_up; /* links that it has asked to end */
    uint64_t resumed_ns; /* from its last pause */
    uint64_t wake_ns;
    uint64_t next_ns; /* of anything that it has to do; 0 if that must be worked out again */
    uint64_t clock_offset_ns;
    uint64_t clock_ppm;
    uint32_t last_applied_ops[SIM_KEYS];
    struct sim_state state;
    struct sim_job job;
    struct sim_disk disk;
};

/* ---- clients.c ---- */

/* The start of a command or query; padding follows. */
struct sim_call {
    uint32_t op;
    uint8_t key;
    uint8_t other_key; /* also touched; SIM_KEYS for all keys */
    uint16_t zero;
};

static inline bool sim_touches(const struct sim_call *call, uint32_t key)
{
    return key == call->key || key == call->other_key || call->other_key == SIM_KEYS;
}

struct sim_request {
    struct sim *sim;
    struct sim_call call;
    uint32_t node; /* a replica's id, or SIM_IDS plus the number of a remote client */
    size_t size;
    uint64_t started_ns;
    uint64_t timeout_ns;
    uint32_t counts[SIM_KEYS]; /* a query: the least that it must see, and later what it saw */
    bool saw_several;
    uint64_t position; /* 0 until it has been applied somewhere */
    bool open;
    bool must_succeed;
};

struct sim_clients {
    struct sim_request requests[SIM_MAX_OPS];
    rs_op ops[SIM_MAX_OPS];
    uint32_t count;
    uint32_t open;
    uint64_t ticks;                         /* the history's clock */
    uint32_t orders[SIM_KEYS][SIM_MAX_OPS]; /* the commands of each key, as first applied */
    uint32_t order_counts[SIM_KEYS];
    uint32_t answered_counts[SIM_KEYS]; /* the most that any reply has shown */
    uint32_t writes_done;
    uint32_t last_written_key;
    uint32_t failed;
    uint32_t slow_writes;
    uint64_t longest_ns[2]; /* of reads, and of writes */
};

#include "tests/sim/remotes.h"

/* The mix of one run. */
struct sim_plan {
    struct rs_settings settings;
    uint32_t founders;
    uint32_t ids; /* the founders, and spare ids for new members */
    uint32_t keys;
    uint32_t remotes;
    uint32_t routers; /* the first of those */
    size_t client_backlog;
    bool has_keys;
    bool scripted; /* a scenario: no jitter, and nothing fails by chance */
    bool manual_elections;
    bool lossy;       /* a forced recovery will lose committed entries, so logs are not checked */
    uint64_t old_ids; /* start on the release before */
    uint64_t preferred_ids;
    size_t disk_bytes; /* for each lane; 0 for no end */
    size_t ring_bytes;
    size_t max_padding;
    uint32_t small_permille; /* of requests, that have none */
    size_t filler;
    size_t checkpoint_bytes;
    uint64_t latency_ns;
    uint64_t sync_ns;
    uint64_t slow_ns; /* a write that takes longer counts as slow */
    uint32_t drift_ppm;
    uint32_t duplicate_permille;
    uint32_t spike_permille;
};

struct sim_checks;

/* Things that only the simulator sees, counted after the replicas' own tallies. */
enum sim_tally {
    SIM_TALLY_TORN = RS_TALLIES,
    SIM_TALLY_CHECKPOINT,
    SIM_TALLY_PHASE_ONE,
    SIM_TALLY_REFUSED,
    SIM_TALLY_UNKNOWN,
    SIM_TALLY_MAJORITY_LOST,
    SIM_TALLY_DAMAGE,
    SIM_TALLY_DISK_FULL,
    SIM_TALLY_EARLY_CHECKPOINT,
    SIM_TALLY_PHASE_ONE_CHANGED,
    SIM_TALLY_SEVERAL_KEYS,
    SIM_TALLY_UNREAD,
    SIM_TALLY_READS_CHANGED,
    SIM_TALLY_STATE_LOST,
    SIM_TALLY_RESTORED,
    SIM_TALLY_CLIENT_SERVED,
    SIM_TALLIES
};

struct sim {
    struct sim_options options;
    struct sim_plan plan;
    uint64_t random;
    uint64_t now_ns;
    uint64_t epochs;
    uint64_t links_change_ns;
    uint64_t fingerprint; /* of everything that was delivered, and when */
    bool faulty;
    uint64_t tallies[SIM_TALLIES];
    uint64_t bytes_sent[RS_MSG_TYPES];
    struct sim_node nodes[SIM_IDS];
    struct sim_link links[SIM_IDS][SIM_IDS];
    struct sim_checks *checks; /* NULL while nothing is checked */
    uint8_t *record_buffer;
    struct sim_clients clients;
    struct sim_remote remotes[SIM_REMOTES];
};

/* world.c */
struct sim *sim_create(const struct sim_options *options);
/* Fills the plan for a run whose every event is scripted, with the runtime's defaults. */
void sim_plan_scripted(struct sim *sim, uint32_t founders, bool durable);
void sim_begin(struct sim *sim);
void sim_run_until(struct sim *sim, uint64_t time_ns);
void sim_destroy(struct sim *sim, uint64_t *tallies);
uint64_t sim_random(struct sim *sim);
uint64_t sim_between(struct sim *sim, uint64_t low, uint64_t high);
bool sim_chance(struct sim *sim, uint32_t permille);
void *sim_alloc(size_t size);
uint64_t sim_tally(const struct sim *sim, uint32_t tally);
__attribute__((format(printf, 2, 3))) void sim_print(const struct sim *sim, const char *format,
                                                     ...);
__attribute__((format(printf, 2, 3), noreturn)) void sim_fail(const struct sim *sim,
                                                              const char *format, ...);
#define SIM_TRACE(sim, ...) ((sim)->options.trace ? sim_print(sim, __VA_ARGS__) : (void)0)

/* network.c */
void *sim_net_reserve(void *node, uint32_t peer, size_t size);
size_t sim_net_backlog(void *node, uint32_t peer);
bool sim_net_has_door(void *node, uint32_t peer);
uint64_t sim_net_watch(void *node, uint32_t peer, bool quiet);
void sim_net_hang_up(void *node, uint32_t peer);
/* Tells a leader which of its messages have landed. */
void sim_net_confirm(struct sim_node *node);
void sim_net_deliver(struct sim_node *node);
uint64_t sim_net_next(const struct sim_node *node);
void sim_net_maintain(struct sim *sim);
void sim_net_break(struct sim *sim, uint32_t a, uint32_t b, uint64_t notice_ns);
void sim_net_hold(struct sim *sim, uint32_t from, uint32_t to, bool held);
void sim_net_heal(struct sim *sim);
/* The message itself, or the one that it carries from `*from` to `*to`; NULL if it carries none. */
const struct rs_header *sim_net_unwrap(const struct sim_packet *packet, uint32_t *from,
                                       uint32_t *to);
void sim_net_detach(struct sim_node *node, bool silently);

/* machine.c */
size_t sim_machine_keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *keys);
void sim_machine_connect(struct rs_host *host, bool has_keys);
uint64_t sim_machine_query(const struct sim_node *node, const struct sim_call *call);
void sim_job_start(struct sim_node *node, enum sim_job_kind kind);
uint64_t sim_job_next(const struct sim_node *node);

/* disk.c */
void sim_disk_complete(struct sim_node *node);
void sim_disk_write(struct sim_node *node);
void sim_disk_crash(struct sim_node *node, bool power_cut);
uint64_t sim_disk_wait_ns(void *node);
void sim_disk_wipe(struct sim_disk *disk);
struct sim_record *sim_record_copy(const void *data, size_t size);

/* damage.c */
/* Damages the record that is `back` before the last, or failing that the snapshot. False if neither
 * is there. */
bool sim_disk_damage(struct sim_node *node, uint64_t back);
/* The mark was not synced, and is lost. */
void sim_disk_lose_mark(struct sim_disk *disk);
bool sim_disk_is_damaged(const struct sim_disk *disk);
void sim_disk_recover(struct sim_node *node);
void sim_disk_copy(struct sim_disk *to, const struct sim_disk *from);

/* node.c */
enum sim_death { SIM_KILL, SIM_POWER_OFF, SIM_CLOSE };
void sim_node_start(struct sim_node *node);
void sim_node_stop(struct sim_node *node, enum sim_death death, bool wipe);
/* Stops it if it runs, and starts it again with the same disk. */
void sim_node_restart(struct sim_node *node);
void sim_node_pass(struct sim_node *node);
uint64_t sim_node_next(struct sim_node *node);
uint64_t sim_node_clock(const struct sim_node *node);
void sim_node_poke(struct sim_node *node);
void sim_node_resume(struct sim_node *node);

/* operator.c */
void sim_operator_address(const struct sim_node *node, char address[RINGSTAR_MAX_ADDRESS]);
void sim_operator_configure(const struct sim_node *node, struct rs_settings *settings);
/* These two restart it, if the cluster can take that. */
void sim_operator_change_reads(struct sim_node *node, ringstar_reads reads, uint64_t lease_ns);
void sim_operator_change_window(struct sim_node *node, uint32_t scale);
void sim_operator_move(struct sim_node *node);
void sim_operator_lose_state(struct sim_node *node);
/* Whether the cluster knows a member's address, and lets it lead if it should. */
bool sim_operator_is_content(const struct sim_node *node, const struct sim_node *leader);
/* Takes a backup, wipes every replica, and leaves the backup with `founder`. */
void sim_operator_restore(struct sim_node *source, struct sim_node *founder);
void sim_operator_load_backup(struct sim_node *node);
void sim_operator_start_anew(struct sim *sim, uint32_t source);

/* clients.c */
/* Enters a request in the history, and writes its bytes to `data`. */
struct sim_request *sim_client_open(struct sim *sim, uint32_t origin, bool is_read,
                                    struct sim_call call, size_t padding, uint64_t timeout_ns,
                                    uint8_t data[SIM_MAX_COMMAND]);
struct sim_request *sim_client_request(struct sim_node *node, bool is_read, struct sim_call call,
                                       size_t padding, uint64_t timeout_ns);
struct sim_request *sim_client_admin(struct sim_node *node, enum rs_admin_op op, uint32_t id,
                                     uint64_t timeout_ns);
void sim_client_end(struct sim_request *request, ringstar_code code, uint64_t observed,
                    const char *message);
void sim_client_check_bytes(const struct sim_node *node, const ringstar_call *call);
void sim_client_applied(struct sim_node *node, const struct sim_call *call, uint64_t position);
void sim_client_saw(struct sim *sim, const uint32_t *counts, const struct sim_call *call,
                    bool is_query);
void sim_clients_orphan(struct sim *sim, uint32_t origin);
void sim_clients_check_history(struct sim *sim);

/* checks.c */
struct sim_checks *sim_checks_create(void);
void sim_checks_destroy(struct sim_checks *checks);
void sim_check_node(struct sim_node *node);
void sim_check_closed_rounds(const struct sim_node *node);
void sim_check_started(struct sim_node *node);
void sim_check_record(struct sim_node *node, const struct sim_record *record);
void sim_check_lease_holder(const struct sim_node *node, bool holds);
void sim_check_sent(struct sim_node *node, uint32_t peer, const struct rs_header *message);

/* leases.c */
void sim_check_leases(const struct sim_node *node);

/* paxos.c */
void sim_note_durable(struct sim_node *node, const struct sim_acceptor *acceptors);
void sim_note_counted(struct sim_node *leader, uint32_t peer);
void sim_acceptors_of(const struct sim_node *node, struct sim_acceptor *acceptors);

/* liveness.c */
/* The first replica that is an established leader of lane 0, or NULL. */
struct sim_node *sim_leader(struct sim *sim);
bool sim_survives(const struct sim *sim, uint32_t wiped);
/* Returns the members, or 0 if the run has rightly lost its majority. */
uint64_t sim_check_liveness(struct sim *sim);
/* Once more, after other faults: the replicas must converge, and then each must serve. */
uint64_t sim_demand_recovery(struct sim *sim);
void sim_demand_service(struct sim *sim, uint64_t ids);

/* finales.c: one more trial, drawn from the seed, for a cluster that has converged; and the
 * check of the history. */
void sim_run_finale(struct sim *sim, uint64_t members);

/* The three kinds of run, in faults.c, scenario.c and elections.c. Each exits if a check fails. */
void sim_run_seed(const struct sim_options *options, uint64_t *tallies);
void sim_run_scenario(const struct sim_options *options, const char *path, uint64_t *tallies);
void sim_compare_elections(uint64_t first_seed, uint64_t last_seed, uint32_t replicas);

/* faults.c: the bytes that a random request has beyond its call. */
size_t sim_draw_padding(struct sim *sim);

/* names.c */
#define SIM_PROTOCOLS 6
extern const char *const sim_protocol_names[SIM_PROTOCOLS];
#define SIM_READS 5
extern const char *const sim_reads_names[SIM_READS];
extern const char *const sim_tally_names[SIM_TALLIES];
extern const char *const sim_message_names[RS_MSG_TYPES];
/* The place of `name` among `count` names, or -1. */
int sim_find_name(const char *const *names, size_t count, const char *name);

#endif
