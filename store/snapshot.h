/* The snapshot file: a head, the state in checksummed chunks, the base record, and an end. For
 * a state machine with files of its own, a position stands in for the state. */
#ifndef RS_STORE_SNAPSHOT_H
#define RS_STORE_SNAPSHOT_H

#include "store/scan.h"

#define RS_SNAPSHOT_NAME "snapshot"
#define RS_SNAPSHOT_TEMP "snapshot.tmp"
#define RS_SNAPSHOT_CHUNK (128U << 10)

/* A snapshot being written or read. Its owner sets `file.fd` to -1 before the first use. */
struct rs_snapshot_file {
    struct rs_file file;
    uint64_t nonce;  /* keeps a chunk of an earlier snapshot from passing as one of this */
    uint64_t offset; /* of the next block */
    uint64_t synced;
    struct rs_block_head head; /* reading: of the block at `offset` */
    bool has_position;         /* reading */
    uint64_t position;
    size_t filled;
    size_t consumed;
    uint8_t chunk[RS_SNAPSHOT_CHUNK];
};

/* Starts a snapshot under a temporary name. */
ringstar_code rs_snapshot_create(struct rs_snapshot_file *snapshot, const struct rs_dir *dir);
ringstar_code rs_snapshot_write(struct rs_snapshot_file *snapshot, const void *data, size_t size);

/* In place of any state, from disk format 2: the machine has made this position durable. */
ringstar_code rs_snapshot_write_position(struct rs_snapshot_file *snapshot, uint64_t position);

/* Whether writing this much would not touch the disk. */
static inline bool rs_snapshot_has_room(const struct rs_snapshot_file *snapshot, size_t size)
{
    return size <= RS_SNAPSHOT_CHUNK - snapshot->filled;
}

/* Ends the snapshot, puts it in the place of the former one in one durable step, and closes it. */
ringstar_code rs_snapshot_publish(struct rs_snapshot_file *snapshot, const void *base,
                                  size_t base_size, uint64_t first_segment);

/* Closes and removes a snapshot that was not published, if there is one. */
void rs_snapshot_discard(struct rs_snapshot_file *snapshot);

/* Opens the published snapshot. Whether or not it fails, the caller closes the file. */
ringstar_code rs_snapshot_open(struct rs_snapshot_file *snapshot, const struct rs_dir *dir);

/* Gives only bytes whose checksum matched. `*count` is below `size` only at the state's end. */
ringstar_code rs_snapshot_read(struct rs_snapshot_file *snapshot, void *data, size_t size,
                               size_t *count);

/* Checks the rest of the file, and gives its base record, which the caller frees. `pace` may be
 * NULL. */
ringstar_code rs_snapshot_finish(struct rs_snapshot_file *snapshot, const struct rs_pace *pace,
                                 void **base, size_t *base_size, uint64_t *first_segment);

/* Reads the whole published snapshot, only to check it. */
ringstar_code rs_snapshot_verify(struct rs_snapshot_file *snapshot, const struct rs_dir *dir,
                                 const struct rs_pace *pace);

#endif
