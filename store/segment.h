/* One segment of the write-ahead log: a head, then records, then zeros.
 *
 * Each record takes whole sectors, so writing one cannot harm another, and is synced before the
 * next is begun, so only the last can be torn. */
#ifndef RS_STORE_SEGMENT_H
#define RS_STORE_SEGMENT_H

#include "store/files.h"

#define RS_SEGMENT_MAGIC "RSTARLOG"
#define RS_SEGMENT_TEMP "log.tmp"

enum rs_segment_record {
    RS_SEGMENT_BATCH = 1,
    RS_SEGMENT_NEXT = 2 /* the log goes on in the next segment, which exists */
};

struct rs_segment {
    struct rs_file file;
    uint64_t number;
    uint64_t end;       /* where the next record goes */
    uint64_t file_size; /* all zeros from `end` */
};

/* The bytes that a record takes on disk. */
static inline size_t rs_record_span(size_t size)
{
    return (sizeof(struct rs_block_head) + size + RS_SECTOR - 1) & ~(size_t)(RS_SECTOR - 1);
}

/* A record is built in place: in a buffer aligned to a sector, of its span, it goes here. */
static inline void *rs_record_body(void *buffer)
{
    return (struct rs_block_head *)buffer + 1;
}

/* A place in the log, as one number that rises along it. */
#define RS_PLACE_BITS 24

static inline uint64_t rs_place(uint64_t segment, uint64_t offset)
{
    return segment << RS_PLACE_BITS | offset / RS_SECTOR;
}

void rs_segment_name(char name[RS_NAME_SIZE], uint64_t number);

/* The number of the segment with this name, or 0 if it is not a segment's. */
uint64_t rs_segment_number(const char *name);

/* Creates an empty segment, durably. Whether or not it fails, the caller closes the file. */
ringstar_code rs_segment_create(struct rs_segment *segment, const struct rs_dir *dir,
                                uint64_t number);

/* Writes and syncs the record whose body is in `buffer`. */
ringstar_code rs_segment_append(struct rs_segment *segment, enum rs_segment_record kind,
                                void *buffer, size_t size);

/* Whether a batch of this size is small, and goes over zeros with more of them left after it. */
bool rs_segment_has_zeros_for(const struct rs_segment *segment, size_t size);

/* Gives the record whose body is in `buffer` its head and padding, for the segment's `end`. */
void rs_segment_seal(const struct rs_segment *segment, enum rs_segment_record kind, void *buffer,
                     size_t size);

/* Opens a segment to add to it at `end`, and cuts off what lies beyond if it is `dirty`. */
ringstar_code rs_segment_resume(struct rs_segment *segment, const struct rs_dir *dir,
                                uint64_t number, uint64_t end, bool dirty);

bool rs_segment_is_empty(const struct rs_dir *dir, uint64_t number);
ringstar_code rs_segment_remove_before(const struct rs_dir *dir, uint64_t first);

/* The numbers of the directory's segments, rising. The caller frees them. */
ringstar_code rs_segment_list(const struct rs_dir *dir, uint64_t **numbers, size_t *count);

#endif
