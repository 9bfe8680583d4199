/* The backup file: a head, the state in checksummed chunks, and an end. It belongs to no directory.
 */
#ifndef RS_STORE_BACKUP_H
#define RS_STORE_BACKUP_H

#include "replica/replica.h"
#include "store/scan.h"

/* In a data directory, from a restore until the cluster has been founded on it. */
#define RS_BACKUP_NAME "founding-backup"
#define RS_BACKUP_TEMP "founding-backup.tmp"

#define RS_BACKUP_CHUNK (128U << 10)

struct rs_backup_head {
    struct rs_file_head file; /* its number is random, and is in every block's checksum */
    struct rs_backup backup;
    uint64_t taken_at_ns;
    char cluster[RS_MAX_CLUSTER];
    uint64_t checksum;
};

/* A backup being written or read. The descriptor and the name are the caller's. */
struct rs_backup_file {
    int fd;
    const char *name;
    struct rs_backup_head head;
    uint64_t offset;
    uint64_t synced;
    bool ended;
    size_t filled;
    size_t consumed;
    struct rs_block_head block; /* straight before the chunk, as in the file */
    uint8_t chunk[RS_BACKUP_CHUNK];
};

/* The caller has filled in the head's `backup`, `taken_at_ns` and `cluster`. */
ringstar_code rs_backup_create(struct rs_backup_file *file, int fd, const char *name);
ringstar_code rs_backup_write(struct rs_backup_file *file, const void *data, size_t size);
/* Writes the end, and syncs. */
ringstar_code rs_backup_end(struct rs_backup_file *file);

ringstar_code rs_backup_open(struct rs_backup_file *file, int fd, const char *name);
/* Gives only bytes whose checksum matched. `*count` is below `size` only at the end of a file that
 * is whole. */
ringstar_code rs_backup_read(struct rs_backup_file *file, void *data, size_t size, size_t *count);

/* Reads the rest of a file that was just opened, and copies it all unless `copy` is NULL. */
ringstar_code rs_backup_check(struct rs_backup_file *file, const struct rs_file *copy,
                              const struct rs_pace *pace);

#endif
