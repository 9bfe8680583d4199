/* Writes and reads the vote file. Each slot has sectors of its own, so that a tear harms no other.
 */
#include "store/votes.h"

#include "store/segment.h"

#include <fcntl.h>
#include <string.h>

#define CLOSED_MAGIC "RSTAREND"

enum {
    BINDING_AT = RS_SECTOR,
    MARK_AT = 3 * RS_SECTOR,
    FILE_BYTES = 5 * RS_SECTOR,
    BLOCK_MARK = 1
};

struct slot {
    struct rs_block_head head;
    struct rs_mark mark;
};

_Static_assert(sizeof(struct slot) <= MARK_AT - BINDING_AT, "a slot fits");

/* Returns the bytes that matter. */
static size_t fill_slot(struct slot *slot, const struct rs_dir *dir, uint64_t offset,
                        const struct rs_mark *mark)
{
    size_t size = offsetof(struct rs_mark, bytes) + mark->size;
    memcpy(&slot->mark, mark, size);
    slot->head = rs_block_head(rs_block_seed(dir, 0, offset), BLOCK_MARK, mark, size, size);
    return sizeof slot->head + size;
}

ringstar_code rs_votes_create(struct rs_file *file, const struct rs_dir *dir,
                              const struct rs_identity_file *identity,
                              const struct rs_mark *binding)
{
    _Alignas(8) uint8_t content[FILE_BYTES] = {0};
    memcpy(content, identity, sizeof *identity);
    fill_slot((struct slot *)(content + BINDING_AT), dir, BINDING_AT, binding);
    RS_TRY(rs_file_replace(file, dir, RS_VOTES_NAME, content, sizeof content));
    return rs_dir_remove(dir, RS_CLOSED_NAME);
}

ringstar_code rs_votes_write(const struct rs_file *file, const struct rs_mark *mark, bool binding)
{
    struct slot slot;
    uint64_t offset = binding ? BINDING_AT : MARK_AT;
    RS_TRY(rs_file_write(file, &slot, fill_slot(&slot, file->dir, offset, mark), offset));
    return binding ? rs_file_sync(file) : RINGSTAR_OK;
}

static ringstar_code read_slot(const struct rs_file *file, uint64_t offset, struct rs_mark *mark)
{
    struct slot slot;
    uint64_t seed = rs_block_seed(file->dir, 0, offset);
    RS_TRY(rs_file_read(file, &slot, sizeof slot, offset));
    if (!rs_block_head_is_valid(&slot.head, seed) || slot.head.size > sizeof slot.mark ||
        slot.head.size != offsetof(struct rs_mark, bytes) + slot.mark.size ||
        rs_disk_checksum(&slot.mark, slot.head.size, seed) != slot.head.body_checksum) {
        return RS_DAMAGED(file, "is damaged at byte %d", (int)offset);
    }
    *mark = slot.mark;
    return RINGSTAR_OK;
}

ringstar_code rs_votes_read(const struct rs_dir *dir, struct rs_mark *binding,
                            struct rs_mark *latest)
{
    memset(binding, 0, sizeof *binding);
    memset(latest, 0, sizeof *latest);
    struct rs_file file;
    RS_TRY(rs_file_open(&file, dir, RS_VOTES_NAME, O_RDONLY));
    /* No promise rests on the other slot, which is empty at first and may be torn. */
    read_slot(&file, MARK_AT, latest);
    ringstar_code code = read_slot(&file, BINDING_AT, binding);
    rs_file_close(&file);
    if (latest->size == 0 || binding->place > latest->place) {
        *latest = *binding;
    }
    return code;
}

ringstar_code rs_votes_read_closed(const struct rs_dir *dir, uint64_t *place)
{
    struct {
        struct rs_file_head head; /* its number is the last segment's */
        uint64_t end;
        uint64_t checksum;
    } content;
    *place = 0;
    if (rs_dir_has(dir, RS_CLOSED_NAME)) {
        RS_TRY(rs_small_file_read(dir, RS_CLOSED_NAME, CLOSED_MAGIC, &content, sizeof content));
        *place = rs_place(content.head.number, content.end);
    }
    return RINGSTAR_OK;
}
