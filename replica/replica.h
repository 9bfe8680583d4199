/* One replica as a pure state machine: the lanes of core/, an ordering and a read policy, driven
 * alike by the runtime and the simulator. In the steady state it allocates nothing.
 *
 * One pass of the driver: hand over messages and requests, THEN read the clock, then call
 * rs_replica_step(), then write the journal and flush the links. Leases rest on that order: a
 * step's time is never earlier than the arrival of anything that was handed over before it. */
#ifndef RS_REPLICA_REPLICA_H
#define RS_REPLICA_REPLICA_H

#include "core/host.h"
#include "core/wire.h"
#include "replica/tables.h"

struct rs_replica;

struct rs_replica_options {
    struct rs_settings settings;
    uint64_t incarnation; /* random and not 0; a data directory keeps its first one for life */
    uint64_t seed;
    uint64_t wall_time_ns; /* becomes the founding time if this replica founds the cluster */
    struct rs_founder founders[RINGSTAR_MAX_MEMBERS]; /* the list of peers, this replica included */
    uint32_t founder_count;
};

/* The settings must have passed rs_tables_check(). NULL if memory ran out. */
struct rs_replica *rs_replica_create(const struct rs_replica_options *options,
                                     const struct rs_host *host);
void rs_replica_destroy(struct rs_replica *replica);

/* Ends every waiting request: as unknown if it was sent, else with `code`. Any open snapshot or
 * restore stream is ended too. Afterwards only the status may be read. */
void rs_replica_stop(struct rs_replica *replica, ringstar_code code, const char *message);

/* ---- Time and peers ---- */

/* Does all that is due and returns when the next step is needed at the latest, which is `now_ns` if
 * work is left. A step is also needed after any other call, and when a backlog has drained or a
 * stream has moved. `now_ns` is never 0, never goes back and counts through suspend. */
uint64_t rs_replica_step(struct rs_replica *replica, uint64_t now_ns);

void rs_replica_peer_up(struct rs_replica *replica, uint32_t peer,
                        const struct rs_greeting *greeting);
void rs_replica_peer_down(struct rs_replica *replica, uint32_t peer);

/* Before a link goes down: not all that had landed on it was handed over. */
void rs_replica_peer_garbled(struct rs_replica *replica, uint32_t peer);

/* All up to a position that the host's `watch` returned has landed, on the present connection. */
void rs_replica_landed(struct rs_replica *replica, uint32_t peer, uint64_t position);

bool rs_replica_has_requests(const struct rs_replica *replica);

/* Whether no commit waits for this replica, nor does any request of its own. */
bool rs_replica_may_nap(const struct rs_replica *replica);

/* Part of a large message has arrived. Heartbeats wait behind it, so it stands in for them. */
void rs_replica_peer_active(struct rs_replica *replica, uint32_t peer);

/* `data` is aligned to 8. Returns NULL, or why the message is bad and the link should be closed. */
const char *rs_replica_receive(struct rs_replica *replica, uint32_t peer, const void *data,
                               size_t size);

/* ---- Requests ----
 * Each copies its bytes and only queues: the ticket ends in a later step, or later in the step that
 * is running. The timeout runs from the next step. RINGSTAR_BUSY means that the queue is full. */

ringstar_code rs_replica_propose(struct rs_replica *replica, const void *data, size_t size,
                                 uint64_t timeout_ns, const struct rs_ticket *ticket);
ringstar_code rs_replica_read(struct rs_replica *replica, const void *data, size_t size,
                              uint64_t timeout_ns, const struct rs_ticket *ticket);

/* Between steps: whether a lease lets the host run this query on the state right now. `now_ns` was
 * read after the read was made. */
bool rs_replica_may_read_now(struct rs_replica *replica, const void *data, size_t size,
                             uint64_t now_ns);

enum rs_admin_op {
    RS_ADMIN_ADD = 1,
    RS_ADMIN_PROMOTE,
    RS_ADMIN_REMOVE,
    RS_ADMIN_TRANSFER,
    RS_ADMIN_RECOVER,
    RS_ADMIN_BARRIER, /* ends once this replica has applied all that was applied anywhere before */
    RS_ADMIN_MOVE     /* not for the host: a replica asks for it by itself */
};

/* The host has checked that `id` is in range and that `address` (for ADD) is well formed. */
ringstar_code rs_replica_admin(struct rs_replica *replica, enum rs_admin_op op, uint32_t id,
                               const char *address, uint64_t timeout_ns,
                               const struct rs_ticket *ticket);

/* ---- Clients ----
 * A client's connection is a number below settings.max_clients, which is used again only after it
 * has gone down. core/client_wire.h has the sizes that its link must allow. */

/* Whether a ticket is one that the replica made for a client, and not one of the host's. */
bool rs_replica_made_ticket(const struct rs_ticket *ticket);

void rs_replica_client_up(struct rs_replica *replica, uint32_t client);
void rs_replica_client_down(struct rs_replica *replica, uint32_t client);

/* `data` is aligned to 8. Returns NULL, or why the message is bad and the link should be closed. */
const char *rs_replica_client_receive(struct rs_replica *replica, uint32_t client, const void *data,
                                      size_t size);

/* ---- Backups ---- */

/* What goes with a snapshot of the state machine to make a backup. */
struct rs_backup {
    uint64_t position; /* no command in it has a higher one */
    uint64_t founded_at_ns;
    uint64_t machine_version;
};

/* Between steps. False if the state cannot be saved now; else start the snapshot before the next.
 */
bool rs_replica_describe_state(struct rs_replica *replica, struct rs_backup *backup);

/* ---- The journal, with settings.durable ----
 * The replica hands out opaque records, one at a time: that is the group commit. The host stores
 * each whole or not at all, and calls rs_replica_synced() before it takes the next.
 *
 * A base record and a snapshot of the state machine stand for all records before them. On a restart
 * the host restores the latest snapshot, if any, loads its base, and loads every later batch.
 *
 * A mark is a record without entries, which says where the log ended. The host keeps the latest
 * apart from the log, and so can tell a damaged last record from a torn one. */

enum rs_record_kind {
    RS_RECORD_NONE,
    RS_RECORD_BATCH,
    /* A base that goes with the snapshot just restored from a peer. It is synced once the two have
     * replaced everything older, in one atomic step. */
    RS_RECORD_INSTALL
};

/* What waits to be written, if no record is in flight. */
enum rs_record_kind rs_replica_next_record(const struct rs_replica *replica);

/* Whether that record changes a vote, or something else that may never be in doubt. Its mark is
 * then a binding one, which is synced after it and before rs_replica_synced(). */
bool rs_replica_next_binds(const struct rs_replica *replica);

/* The disk format that records are now written in. */
uint32_t rs_replica_disk_format(const struct rs_replica *replica);

/* Writes that record into `buffer`, aligned to 8, of rs_tables_max_record() bytes. */
size_t rs_replica_take_record(struct rs_replica *replica, void *buffer);
void rs_replica_synced(struct rs_replica *replica);

#define RS_MAX_MARK 6144

/* Straight after taking a record, or after loading: writes the mark. 0 while the replica is blank.
 */
size_t rs_replica_take_mark(const struct rs_replica *replica, bool binding, void *buffer);

/* For a checkpoint: writes a base for the state as it is now, which stands for every record taken
 * so far. Call it straight after taking a batch, and start the snapshot before the next step.
 * Returns 0 if the state cannot be saved now. */
size_t rs_replica_take_base(struct rs_replica *replica, void *buffer);

/* If the state can be saved now: has a batch written, changes or none, so that a base can follow.
 */
void rs_replica_want_base(struct rs_replica *replica);

/* ---- Loading, before the first step. Those that return a text say why the data cannot be used.
 * ---- */

#define RS_REJOIN_ADVICE                                                                           \
    "if other replicas are serving, move the directory away and restart with join-only, to "       \
    "rejoin from them; otherwise keep it"

/* First, the last binding mark, if there is one. */
const char *rs_replica_load_binding(struct rs_replica *replica, const void *mark, size_t size);

/* With settings.persists, before any record: the state has the commands through `position`. `least`
 * is what the machine called durable when the base was stored. */
void rs_replica_load_held(struct rs_replica *replica, uint64_t position, uint64_t least);

/* Then, in order: a base, batches, and a mark that lies beyond them. Applies commands as it goes.
 */
const char *rs_replica_load(struct rs_replica *replica, const void *record, size_t size);

/* Among those: something that was synced cannot be read. The replica will fetch it from its peers,
 * and hands out no record until it has. The host then owes it a checkpoint, and until that is
 * published must report the same gap at each start. */
void rs_replica_load_gap(struct rs_replica *replica);

/* Last. `dropped` says that something follows which cannot be read, and may or may not have been
 * synced. Before the host removes that, it stores a binding mark. */
const char *rs_replica_load_end(struct rs_replica *replica, bool dropped);

/* After that, if no record was loaded: the host restores the state from a backup, as from a peer.
 * Once all listed peers are blank the replica founds a cluster on it, with an install record. */
const char *rs_replica_load_backup(struct rs_replica *replica, const struct rs_backup *backup);

/* ---- Status ---- */

/* Fills all but `size` and the counts that the host keeps: requests_, checkpoints, log_syncs and
 * those of the links. */
void rs_replica_status(const struct rs_replica *replica, ringstar_status *status);
bool rs_replica_member(const struct rs_replica *replica, uint32_t nth, ringstar_member *member);

/* Fills in what the records that were loaded say. */
void rs_replica_contents(const struct rs_replica *replica, ringstar_contents *contents);

/* Whether a request waits here, or an entry is yet to be applied. */
bool rs_replica_is_busy(const struct rs_replica *replica);

#endif
