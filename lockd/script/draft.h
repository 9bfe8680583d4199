/* A private copy of some keys, with what was read to make it and what was written to it. */
#ifndef LOCKD_SCRIPT_DRAFT_H
#define LOCKD_SCRIPT_DRAFT_H

#include "lockd/state/keyspace.h"

/* Leaves room in a command for its header and the expiries that ride along. */
#define LD_MAX_DRAFT_OPS (RINGSTAR_MAX_COMMAND - 4096)

typedef struct ld_draft {
    ld_store store; /* only its first shard is used */
    ld_table touched[LD_DATABASES];
    ld_buf guards;
    ld_buf writes;
    uint64_t date_us;
    bool read_date;
    /* Gives what ld_draft_copy() made of an operation's key. */
    ld_bytes (*fetch)(const ld_op *op);
} ld_draft;

/* In the server: encodes a key for a draft. That takes no bytes if it is absent. Fails if it
 * would take much more than `most_bytes`. */
bool ld_draft_copy(ld_store *store, uint8_t db, ld_bytes name, size_t most_bytes, ld_buf *copy);

void ld_draft_init(ld_draft *draft);

/* Runs operations on the draft. Returns NULL, or the limit that they went over. */
const char *ld_draft_run(ld_draft *draft, ld_bytes ops, ld_out out);
void ld_draft_clear(ld_draft *draft);

#endif
