/* A queue of bytes in a file without a name, for the part of a snapshot that a peer is not ready
 * for while the state machine stands still. */
#ifndef RS_RUNTIME_SPOOL_H
#define RS_RUNTIME_SPOOL_H

#include "ringstar.h"

#define RS_SPOOL_CHUNK (128U << 10)

/* Zeroed, it is empty. The bytes in the file come before those in `tail`. */
struct rs_spool {
    bool has_file;
    bool full; /* the file takes no more */
    int fd;
    uint64_t read;
    uint64_t written;
    size_t tail_read;
    size_t tail_size;
    uint8_t tail[RS_SPOOL_CHUNK];
};

static inline bool rs_spool_is_empty(const struct rs_spool *spool)
{
    return spool->read == spool->written && spool->tail_read == spool->tail_size;
}

/* Takes as much as it can without touching the disk. */
size_t rs_spool_put(struct rs_spool *spool, const void *data, size_t size);

/* Makes room for more, in a file under `dir` whose disk is to keep `spare_bytes` free. If it
 * cannot, the spool is full from then on. */
ringstar_code rs_spool_flush(struct rs_spool *spool, const char *dir, uint64_t spare_bytes);

/* Gives the next bytes: at most `*size`, which it sets to how many. */
ringstar_code rs_spool_take(struct rs_spool *spool, void *data, size_t *size);

void rs_spool_clear(struct rs_spool *spool);

#endif
