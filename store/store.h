/* A data directory: its identity, the votes, at most one snapshot, and the segments of the log
 * after that.
 *
 * One thread at a time appends, rolls and marks, and one at a time writes and publishes a snapshot.
 * Another may verify. Only a late mark may be written beside an append through io_uring. */
#ifndef RS_STORE_STORE_H
#define RS_STORE_STORE_H

#include "store/snapshot.h"
#include "store/uring.h"
#include "store/votes.h"

#include <stdatomic.h>

#define RS_SEGMENT_BYTES (16U << 20) /* a segment that has reached this takes no more records */

struct rs_store {
    struct rs_dir dir;
    pthread_mutex_t reserve_lock;
    struct rs_identity_file identity;
    bool identity_in_order;    /* its file is known to hold that */
    struct rs_file votes;      /* closed until this process has written it anew */
    struct rs_segment segment; /* the last one; after a gap, closed until the next is begun */
    struct rs_snapshot_file snapshot;

    _Atomic uint64_t first_segment;
    _Atomic uint64_t settled; /* the place where the last synced batch ends */
    /* Changes to what rs_store_verify() reads, other than appends. */
    _Atomic uint64_t changes_begun;
    _Atomic uint64_t changes_ended;
};

/* Creates the directory if need be, locks it and checks whose it is. */
ringstar_code rs_store_open(const char *path, const struct rs_dir_identity *identity,
                            struct rs_store **store);
/* Locks a directory that exists, only to read it. Its `identity` is all zeros if it has none. */
ringstar_code rs_store_inspect(const char *path, struct rs_store **store);
/* Creates a directory or takes an empty one, and locks it. It gets no identity. */
ringstar_code rs_store_open_empty(const char *path, struct rs_store **store);
void rs_store_close(struct rs_store *store);

/* Writes and syncs the batch at rs_record_body(buffer). After a failure, only close the store. */
ringstar_code rs_store_append(struct rs_store *store, void *buffer, size_t size);

/* Begins to do the same through io_uring, if all it takes is one write. Never waits. */
bool rs_store_begin_append(struct rs_store *store, struct rs_uring *uring, void *buffer,
                           size_t size);

/* Takes the result of that write. Returns RINGSTAR_BUSY if the batch is still to be appended, by
 * rs_store_append(). */
ringstar_code rs_store_end_append(struct rs_store *store, size_t size, int result);

/* After a batch or an install: stores its mark, of which the caller fills in all but the place. */
ringstar_code rs_store_mark(struct rs_store *store, struct rs_mark *mark, bool binding);

/* The same for one that does not bind, and whose place is filled in: the log may have gone on. */
ringstar_code rs_store_mark_late(const struct rs_store *store, const struct rs_mark *mark);

/* Before a record in this format: a release that cannot read it will no longer open the directory.
 */
ringstar_code rs_store_raise_format(struct rs_store *store, uint32_t format);

/* Has the next binding mark write the identity and the vote file anew. */
void rs_store_distrust(struct rs_store *store);

/* Sends later records to a new segment. */
ringstar_code rs_store_roll(struct rs_store *store);

/* Publishes the snapshot being written as standing for all before `first_segment`, and removes
 * that. */
ringstar_code rs_store_publish(struct rs_store *store, const void *base, size_t base_size,
                               uint64_t first_segment);

/* The same, for a snapshot that stands for every record so far. */
ringstar_code rs_store_install(struct rs_store *store, const void *base, size_t base_size);

/* ---- reload.c ---- */

/* Takes what the directory holds, as replica/replica.h describes. Records are aligned to 8. */
struct rs_loader {
    void *arg;
    const char *(*binding)(void *arg, const void *mark, size_t size);
    /* Reads the state with rs_snapshot_read(), or takes note of its position. */
    ringstar_code (*restore)(void *arg, struct rs_snapshot_file *snapshot);
    const char *(*record)(void *arg, const void *record, size_t size);
    void (*gap)(void *arg);
    const char *(*end)(void *arg, bool dropped);
    /* Writes a binding mark for all that was loaded, and returns its size. */
    size_t (*mark)(void *arg, void *buffer); /* NULL to change no file */
    const struct rs_pace *pace;              /* or NULL */
};

struct rs_findings {
    uint64_t snapshot_bytes;
    uint64_t log_bytes;
    bool dropped;               /* a record that may be torn, from `segment` at its `end` */
    char damage[RS_ERROR_SIZE]; /* the first, if any: a checkpoint after rs_store_distrust() mends
                                   all */
};

/* Restores the snapshot and loads the records after it. If it fails or meets a gap, no file
 * changes. */
ringstar_code rs_store_reload(struct rs_store *store, const struct rs_loader *loader,
                              struct rs_findings *findings);

/* ---- audit.c ---- */

/* Reads all that a restart would. Returns RINGSTAR_BUSY if files were replaced meanwhile. */
ringstar_code rs_store_verify(struct rs_store *store, struct rs_snapshot_file *scratch,
                              const struct rs_pace *pace);

/* ---- space.c ---- */

/* Holds room for the checkpoint after a snapshot of this size, as far as the disk has it to spare.
 */
void rs_store_reserve(const struct rs_store *store, uint64_t snapshot_bytes);

/* Bytes left on the file system; those held in reserve; and those that the directory takes. */
uint64_t rs_store_free_bytes(const struct rs_store *store);
uint64_t rs_store_reserve_bytes(const struct rs_store *store);
uint64_t rs_store_used_bytes(const struct rs_store *store);

#endif
