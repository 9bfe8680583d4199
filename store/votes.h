/* The vote file: a second place for the identity and the votes, and the mark of where the log ends.
 *
 * It lies outside the log, so it shows a log that has lost its end, and tells damage from a tear.
 */
#ifndef RS_STORE_VOTES_H
#define RS_STORE_VOTES_H

#include "replica/replica.h"
#include "store/identity.h"

#define RS_VOTES_NAME "vote"
#define RS_CLOSED_NAME "closed"

struct rs_mark {
    uint64_t place;  /* where the last synced batch ends */
    uint32_t closed; /* nothing was written after that */
    uint32_t size;   /* of the replica's mark; 0 for none */
    _Alignas(8) uint8_t bytes[RS_MAX_MARK];
};

/* Creates the file anew with a binding mark. Whether or not it fails, the caller closes the file.
 */
ringstar_code rs_votes_create(struct rs_file *file, const struct rs_dir *dir,
                              const struct rs_identity_file *identity,
                              const struct rs_mark *binding);

/* Only a binding mark is synced. */
ringstar_code rs_votes_write(const struct rs_file *file, const struct rs_mark *mark, bool binding);

/* Reads the binding mark, and the latest of either kind. What is missing or damaged gets the size
 * 0. */
ringstar_code rs_votes_read(const struct rs_dir *dir, struct rs_mark *binding,
                            struct rs_mark *latest);

/* Release 0.1.0 has no marks, and notes the log's end at a clean close. Sets 0 if it has not. */
ringstar_code rs_votes_read_closed(const struct rs_dir *dir, uint64_t *place);

#endif
