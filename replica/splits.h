/* Lets small entries pass a large one on the way to the disk.
 *
 * A record may stop short of a large entry, and carry what follows that as a window. The entry
 * itself goes in pieces, one a record, and joins the log with its last. */
#ifndef RS_REPLICA_SPLITS_H
#define RS_REPLICA_SPLITS_H

#include "core/lane.h"
#include "replica/records.h"

/* What one record takes of a lane. */
struct rs_share {
    uint64_t prev; /* the entries after this one, through `last` */
    uint64_t last;
    uint64_t window_prev; /* the window's after this one, through `end` */
    uint64_t end;
    struct rs_piece piece; /* of the entry at `prev` if it is the last piece, else of the next */
};

/* Everything after `prev`, and the window unless the journal has that already. */
struct rs_share rs_split_whole(const struct rs_lane *lane, uint64_t prev, bool anew);
/* What the next record should take. */
struct rs_share rs_split_next(const struct rs_lane *lane);
/* What a mark says: nothing more, and how far the records reach. */
struct rs_share rs_split_mark(const struct rs_lane *lane);
void rs_split_note_taken(struct rs_lane *lane, const struct rs_share *share);

static inline bool rs_share_has_window(const struct rs_share *share)
{
    return share->end > share->last || share->piece.size != 0;
}

uint8_t *rs_split_encode(const struct rs_lane *lane, const struct rs_share *share, uint8_t *at);

/* Takes a record's piece. If that completes its entry, returns a record of the entry alone, which
 * comes before this one, and its size. */
const void *rs_split_join(struct rs_lane *lane, const struct rs_record *record, size_t *size);

#endif
