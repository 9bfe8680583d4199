/* What the pure protocol code asks of whoever drives it: the runtime, or the simulator. */
#ifndef RS_CORE_HOST_H
#define RS_CORE_HOST_H

#include "core/pager.h"
#include "ringstar.h"

struct rs_versions;

/* Stands for a request while the replica has it. The replica never looks inside, but makes tickets
 * of its own for clients: the host ends those by calling `done`, on the thread that steps. */
struct rs_ticket {
    ringstar_done done;
    void *arg;
};

enum rs_call_source { RS_FROM_LOG, RS_FROM_READS, RS_CALL_SOURCES };

enum rs_stream_state { RS_STREAM_OPEN, RS_STREAM_DONE, RS_STREAM_FAILED };

/* None of these blocks. From `execute`, `finish` and `event` the host may make new requests and
 * read the status; otherwise it does not call the replica. */
struct rs_host {
    void *arg;

    const struct rs_pager *pager; /* optional */
    /* Optional. This memory is about to be touched, and will be in constant use. */
    void (*advise)(void *memory, size_t size);
    /* With `low_memory`. This memory holds nothing, and may hold anything when it is next used. */
    void (*release)(void *memory, size_t size);

    /* Room for one message, to be filled at once; NULL drops it. */
    void *(*reserve)(void *arg, uint32_t peer, size_t size);
    /* Bytes queued for a peer and not yet on their way. */
    size_t (*backlog)(void *arg, uint32_t peer);
    /* These three only with commit on delivery. Whether the link to a peer can tell what has
     * landed. */
    bool (*has_door)(void *arg, uint32_t peer);
    /* Returns a position just past the last message, and has rs_replica_landed() called once that
     * is in the peer's ring and the door still open. A `quiet` message need not wake the peer. */
    uint64_t (*watch)(void *arg, uint32_t peer, bool quiet);
    /* Soon ends the link: closes its door, then hands over all that has landed, then reports it
     * down. */
    void (*hang_up)(void *arg, uint32_t peer);

    /* A member's address is known, or (NULL) it has left. `founding` says that the address is the
     * one the cluster was founded with, which the replica's own list of peers overrides. */
    void (*dial)(void *arg, uint32_t peer, const char *address, bool founding);

    /* As `reserve`, `backlog` and `hang_up`, for a client's connection. `cause` lasts. */
    void *(*client_reserve)(void *arg, uint32_t client, size_t size);
    size_t (*client_backlog)(void *arg, uint32_t client);
    void (*client_hang_up)(void *arg, uint32_t client, const char *cause);

    /* At a client: ends a request with its reply. */
    void (*answer)(void *arg, const struct rs_ticket *ticket, const void *data, size_t size);

    /* Applies a command or answers a query; with a ticket, also ends that request
     * with the reply. */
    void (*execute)(void *arg, const ringstar_call *call, bool is_query,
                    const struct rs_ticket *ticket);
    /* Ends a request that has no reply. */
    void (*finish)(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message);
    /* NULL if everything conflicts. Returns at most RINGSTAR_MAX_KEYS. */
    size_t (*keys)(void *arg, const void *data, size_t size, bool is_query, uint64_t *keys);
    /* All events but RINGSTAR_EVENT_FAILED. */
    void (*event)(void *arg, ringstar_event event);
    void (*log)(void *arg, ringstar_log_level level, const char *message);

    /* The replica must stop for good, and its files stay as they are. */
    void (*fail)(void *arg, const char *message);
    /* Optional. The cluster has taken up these: a peer that reads less is to be refused. */
    void (*take_up)(void *arg, const struct rs_versions *versions);
    /* With a disk: for how long the oldest call on it has been waiting. */
    uint64_t (*disk_wait_ns)(void *arg);

    /* Optional. Whether this step has run so long that further calls should wait for the next. */
    bool (*overdue)(void *arg);

    /* True while a snapshot (for a peer or a checkpoint) holds the state machine still. */
    bool (*machine_busy)(void *arg);
    /* Optional, for a host that queues calls and ends their tickets later. True while it wants no
     * more from that source; it then owes the replica a step. It begins no snapshot or restore
     * until all have ended. */
    bool (*machine_full)(void *arg, enum rs_call_source source);

    /* Starts a snapshot of the state as it is now, for a peer. False if another job still runs. */
    bool (*snapshot_begin)(void *arg);
    /* The bytes that are ready, perhaps none. DONE only once all have been consumed. */
    enum rs_stream_state (*snapshot_peek)(void *arg, const void **data, size_t *size);
    void (*snapshot_consume)(void *arg, size_t size);
    /* Pairs with a successful snapshot_begin, whether the stream is done or not. */
    void (*snapshot_end)(void *arg);

    /* Starts to replace the state from a peer's snapshot. False if another job still runs.
     * `installs` says that an install record will follow it to the disk. */
    bool (*restore_begin)(void *arg, bool installs);
    /* Bytes that restore_write takes now. Only writing makes it smaller. */
    size_t (*restore_room)(void *arg);
    void (*restore_write)(void *arg, const void *data, size_t size);
    /* No more bytes follow: the stream is complete, or broken off. Pairs with restore_begin. */
    void (*restore_end)(void *arg, bool complete);
    /* DONE once a complete stream has been restored (and, if it installs, written aside). FAILED,
     * which may come before restore_end, once the attempt is over and the state is not
     * to be used. */
    enum rs_stream_state (*restore_state)(void *arg);
};

#endif
