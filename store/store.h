/* A data directory: its identity, at most one snapshot, and the segments of the log after that.
 *
 * One thread at a time appends and rolls, and one at a time writes and publishes a snapshot. */
#ifndef RS_STORE_STORE_H
#define RS_STORE_STORE_H

#include "store/identity.h"
#include "store/snapshot.h"

#define RS_SEGMENT_BYTES (16U << 20) /* a segment that has reached this takes no more records */

struct rs_store {
    struct rs_dir dir;
    struct rs_segment segment; /* the last one */
    struct rs_snapshot_file snapshot;
    uint64_t first_segment;
};

/* Creates the directory if need be, locks it and checks whose it is. */
ringstar_code rs_store_open(const char *path, const struct rs_dir_identity *identity,
                            struct rs_store **store);
void rs_store_close(struct rs_store *store);

struct rs_recovery {
    struct rs_loader loader;
    /* Gets the loader's argument, and reads the state with rs_snapshot_read(). */
    ringstar_code (*restore)(void *arg, struct rs_snapshot_file *snapshot);

    /* What was found. */
    uint64_t snapshot_bytes;
    uint64_t log_bytes;
    uint64_t torn_bytes; /* dropped from `segment` at its `end` */
};

/* Restores the snapshot and loads the records after it. On damage it changes no file. */
ringstar_code rs_store_recover(struct rs_store *store, struct rs_recovery *recovery);

/* Writes and syncs the batch at rs_record_body(buffer). After a failure, only close the store. */
ringstar_code rs_store_append(struct rs_store *store, void *buffer, size_t size);

/* Sends later records to a new segment. */
ringstar_code rs_store_roll(struct rs_store *store);

/* Records a clean close, after which a shorter log cannot pass for a whole or torn one. */
ringstar_code rs_store_mark_closed(struct rs_store *store);

/* Publishes the snapshot being written as standing for all before `first_segment`, and removes
 * that. */
ringstar_code rs_store_publish(struct rs_store *store, const void *base, size_t base_size,
                               uint64_t first_segment);

#endif
