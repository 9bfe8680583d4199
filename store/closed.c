/* Writes and checks the record of a clean close. */
#include "store/closed.h"

#include <inttypes.h>

#define MAGIC "RSTAREND"

struct closed_file {
    struct rs_file_head head; /* its number is the last segment's */
    uint64_t end;
    uint64_t checksum;
};

ringstar_code rs_closed_write(const struct rs_segment *last)
{
    const struct rs_dir *dir = last->file.dir;
    struct closed_file content = {rs_file_head(dir, MAGIC, last->number), last->end, 0};
    return rs_small_file_write(dir, RS_CLOSED_TEMP, RS_CLOSED_NAME, &content, sizeof content);
}

ringstar_code rs_closed_check(const struct rs_segment *last)
{
    const struct rs_dir *dir = last->file.dir;
    if (!rs_dir_has(dir, RS_CLOSED_NAME))
        return RINGSTAR_OK;
    struct closed_file content;
    RS_TRY(rs_small_file_read(dir, RS_CLOSED_NAME, MAGIC, &content, sizeof content));
    if (last->number > content.head.number ||
        (last->number == content.head.number && last->end >= content.end))
        return RINGSTAR_OK;
    return RS_DAMAGED(&last->file,
                      "is damaged or cut short at byte %" PRIu64
                      ": the log was longer when the replica last closed",
                      last->end);
}
