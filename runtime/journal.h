/* Writes the replica's records, and times checkpoints.
 *
 * The journal thread writes them. With io_uring, the polling thread itself submits each for which
 * one write is enough, and the journal thread only adds its mark. */
#ifndef RS_RUNTIME_JOURNAL_H
#define RS_RUNTIME_JOURNAL_H

#include "runtime/wake.h"
#include "runtime/watch.h"
#include "store/store.h"

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): threads keep to their own lines */
struct rs_journal {
    struct rs_thread thread;
    struct rs_watch watch;
    atomic_bool quit;

    /* The polling thread's. */
    bool in_flight;
    bool awaits_calls;  /* a checkpoint is due, once the apply threads have finished */
    bool install_due;   /* the snapshot file is taken, by a restore that has had all its bytes */
    uint64_t log_bytes; /* on disk, since the last snapshot was begun */
    uint64_t no_checkpoint_until_ns;
    uint64_t allowance_bytes; /* of log, while the checkpoint in progress lasts */
    uint64_t syncs;
    struct rs_uring *uring; /* or NULL */
    uint64_t submitted_ns;  /* when io_uring got the record in flight; 0 if it does not have it */
    bool write_failed;
    bool call_due; /* the journal thread has work that it has not been woken for */

    /* The record in flight: the journal thread's from when `start` opens until `synced` is set. */
    enum rs_record_kind kind;
    struct rs_buffer record;
    size_t record_size;
    uint32_t format;
    bool has_backup; /* the directory holds the one that the first install record comes from */
    bool appended;   /* it is synced, and only its mark is left to write */
    bool ends_segment;
    bool binds;
    bool repairs; /* it begins a checkpoint that replaces damaged files */
    struct rs_mark mark;
    _Alignas(RS_CACHE_LINE) struct rs_gate start;
    atomic_bool handed_over;
    atomic_bool synced;

    /* The mark of a record that has been collected: the journal thread's while it is owed. */
    atomic_bool owes_mark;
    struct rs_mark late_mark;
    size_t late_record_size;
    uint64_t unmeasured_bytes; /* the journal thread's */

    /* The checkpoint in progress: the job thread's. */
    struct rs_buffer base;
    size_t base_size;
    uint64_t budget_bytes;               /* for the snapshot of the checkpoint that is under way */
    _Atomic uint64_t segment_after_base; /* 0 until the journal thread has created it */
    _Atomic uint64_t snapshot_bytes;
    _Atomic uint64_t checkpoints;
    uint64_t base_mends; /* `damages` when it began */

    /* Any thread's. */
    _Atomic uint64_t damages; /* found so far */
    _Atomic uint64_t repaired;
    _Atomic uint64_t sync_ns;
    _Atomic uint64_t used_bytes;
    _Atomic uint64_t free_bytes;
    _Atomic uint64_t reserve_bytes;
};

/* Rebuilds the state and the replica from the disk, and starts the thread. */
ringstar_code rs_journal_start(ringstar_node *node);

/* False if the thread hangs on the disk. */
bool rs_journal_stop(ringstar_node *node, uint64_t patience_ns);

/* After a step: takes the replica's next record, if one can go. Then call rs_journal_write(). */
bool rs_journal_take(ringstar_node *node);
void rs_journal_write(ringstar_node *node);

/* Before a pass, while `submitted_ns` is set: sees whether io_uring has finished. */
void rs_journal_reap(ringstar_node *node);

/* After a pass, if `call_due`: wakes the journal thread, which may take this core. */
void rs_journal_call(ringstar_node *node);

/* Readable when rs_journal_reap() has work; -1 if it never has. */
int rs_journal_fd(const ringstar_node *node);

/* For how long this replica has been waiting for its disk, as far as that counts against it. */
uint64_t rs_journal_disk_wait_ns(ringstar_node *node);

/* Tells the replica if its record has been synced. */
void rs_journal_collect(ringstar_node *node);

/* Breaks off a checkpoint. Returns false while the last restored snapshot is being installed. */
bool rs_journal_make_way_for_restore(ringstar_node *node);

/* On the job thread, once a checkpoint has written the state. */
bool rs_journal_publish_checkpoint(ringstar_node *node);

/* From any thread: the files are damaged, and memory is not. A checkpoint will replace them. */
void rs_journal_ask_repair(ringstar_node *node);
bool rs_journal_owes_repair(ringstar_node *node);

/* From a thread that may wait for the disk: looks how much is free and, if `thorough`, used. */
void rs_journal_measure(ringstar_node *node, bool thorough);

#endif
