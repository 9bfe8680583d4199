/* Reads a segment back, record by record, and finds the good ones that lie beyond damage. */
#ifndef RS_STORE_SCAN_H
#define RS_STORE_SCAN_H

#include "store/segment.h"

/* Called after each read. A code other than RINGSTAR_OK ends the reading. */
struct rs_pace {
    ringstar_code (*rest)(void *arg, size_t bytes_read);
    void *arg;
};

struct rs_scan {
    struct rs_file file;
    uint64_t number;
    uint64_t size;              /* may be lowered, to leave the rest unread */
    const struct rs_pace *pace; /* or NULL */

    uint64_t end;       /* of the last good record */
    uint64_t dirty_end; /* of the last sector after that which is not all zeros; 0 if none is */
    bool skipped;       /* what lies before the record just found, or at `end`, was synced */

    uint8_t *window;
    size_t window_room;
    uint64_t window_at;
    size_t window_size;
};

/* Damage here is to the first sector or the whole file, and the scan can still go on. Whatever the
 * outcome, the caller closes it. */
ringstar_code rs_scan_open(struct rs_scan *scan, const struct rs_dir *dir, uint64_t number,
                           const struct rs_pace *pace);
void rs_scan_close(struct rs_scan *scan);

/* Finds the next good record, whose body follows the head until the next call. NULL at the end. */
ringstar_code rs_scan_next(struct rs_scan *scan, const struct rs_block_head **head);

#endif
