/* The records in which a replica's state goes to disk. This is part of the disk format.
 *
 * A record is these parts, the ones in brackets if its flags say so:
 *   head, [versions], [promise], [founding], [each lane's cut, [each lane's lineage]], [ledger],
 *   and for each lane: a struct rs_lane_record, [anchor], entries;
 *   and then [a struct rs_window_record, its entries, its piece]. */
#ifndef RS_REPLICA_RECORDS_H
#define RS_REPLICA_RECORDS_H

#include "core/assembly.h"

#define RS_HAS_FOUNDING 1U
#define RS_HAS_CUTS 2U    /* a base */
#define RS_HAS_ANCHORS 4U /* with the versions and lineages; disk format 2, and every mark */

#define RS_HAS_PROMISE 8U /* with anchors: for how long a lease that it granted may still run */
#define RS_HAS_WINDOW 16U /* with anchors, and one lane */
#define RS_HAS_LEDGER                                                                              \
    32U /* in a base, once there are clients: a word with its size comes first                     \
         */

struct rs_record_head {
    uint32_t flags;
    uint32_t boots;
};

/* The entries replace all that follows `prev`. */
struct rs_lane_record {
    uint64_t term;
    uint64_t voted_for;
    uint64_t prev;
    uint64_t commit;
    uint64_t applied;
    uint64_t size;
};

/* What lets a record be used when the one before it is lost. */
struct rs_anchor {
    uint64_t prev_term;
    uint32_t membership_version;
    uint32_t doubt;
};

/* The entries add to the window, or start one. In a mark there are none, and `prev` is its end. */
struct rs_window_record {
    uint64_t prev;
    uint64_t size;
    struct rs_piece piece; /* zeros for none */
};

struct rs_lane_part {
    struct rs_lane_record head;
    struct rs_anchor anchor; /* zeros if it has none */
    struct rs_entries entries;
    uint64_t last;
    uint64_t window_prev;
    struct rs_entries window;
    uint64_t window_end; /* 0 if the window is empty */
};

/* A record taken apart. The pointers lead into it, and are NULL for what it lacks. */
struct rs_record {
    struct rs_record_head head;
    const struct rs_versions *versions;
    const uint64_t *promise_ns;
    const struct rs_founding *founding;
    const struct rs_cut *cuts;
    const struct rs_lineage *lineages;
    const void *ledger;
    size_t ledger_bytes;
    const struct rs_window_record *window;
    const void *piece;
    struct rs_lane_part lanes[RS_MAX_LANES];
};

struct rs_replica;

/* Checks all that the record says of itself. Returns NULL, or what is wrong. */
const char *rs_record_parse(const struct rs_replica *replica, const void *data, size_t size,
                            struct rs_record *record);

/* The journal holds the lanes as they are now. */
void rs_records_note_stored(struct rs_replica *replica);

#endif
