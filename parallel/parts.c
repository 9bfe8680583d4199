/* Sends the append of a large entry in parts, between which other messages go, and joins them. */
#include <string.h>

#include "core/leader.h"
#include "parallel/parallel.h"

bool rs_parts_are_due(struct rs_lane *lane, uint32_t peer, struct rs_side_road *road)
{
    const struct rs_progress *progress = &lane->leader.progress[peer];
    if (progress->next <= lane->log.base || progress->next > lane->log.last ||
        !rs_entry_is_large(lane->context, rs_log_at(&lane->log, progress->next))) {
        return false;
    }
    if (road->parting != progress->next || road->stream != progress->stream) {
        road->sent = road->refused || road->stream != progress->stream ? 0 : road->sent;
        road->refused = false;
        road->parting = progress->next;
        road->stream = progress->stream;
        road->parted = 0;
    }
    return true;
}

/* Whether the others have gone on to commit more than a chunk beyond what it is being sent. */
static bool is_catching_up(const struct rs_lane *lane, const struct rs_side_road *road)
{
    return road->parting < lane->commit && rs_log_bytes(&lane->log, road->parting, lane->commit) >
                                               lane->context->settings.chunk_bytes;
}

/* One part a step. At that pace a follower that is behind would never gain on the rest, so it gets
 * each entry in one, as under Raft*. */
void rs_parts_send(struct rs_lane *lane, uint32_t peer, struct rs_side_road *road)
{
    struct rs_context *context = lane->context;
    const struct rs_entry *entry = rs_log_at(&lane->log, road->parting);
    size_t total = rs_entry_bytes(entry);
    size_t left = total - road->parted;
    bool whole = is_catching_up(lane, road) && rs_may_send_bulk(context, peer);
    size_t size = whole ? left : rs_part_size(context, peer, left);
    if (size == 0) {
        return;
    }
    struct rs_part *part =
        rs_send(context, peer, (struct rs_header){.type = RS_MSG_PART}, sizeof *part + size);
    if (part == NULL) {
        return;
    }
    part->append =
        rs_leader_head(lane, peer, road->parting - 1, rs_log_term(&lane->log, road->parting - 1));
    part->append.header.type = RS_MSG_PART;
    part->offset = road->parted;
    part->total = total;
    memcpy(part + 1, (const uint8_t *)entry + road->parted, size);
    road->parted += size;
    if (road->parted == total) {
        lane->leader.progress[peer].next++;
        road->parting = 0;
    }
    rs_wake_at(context, context->now_ns);
}

/* An entry whose parts do not all come is a lost append, which the next one shows. */
const char *rs_parts_receive(struct rs_lane *lane, uint32_t peer, const struct rs_part *part,
                             size_t size)
{
    const struct rs_settings *settings = &lane->context->settings;
    struct rs_piece piece = {.term = part->append.term,
                             .index = part->append.prev + 1,
                             .offset = part->offset,
                             .size = size - sizeof *part,
                             .total = part->total};
    if (!rs_piece_is_sound(&piece, settings)) {
        return "a part lies outside its entry";
    }
    if (piece.term < lane->term || !rs_assembly_add(&lane->assembly, &piece, part + 1)) {
        return NULL;
    }
    struct rs_append *append = (struct rs_append *)rs_assembly_entry(&lane->assembly) - 1;
    *append = part->append;
    append->header.type = RS_MSG_APPEND;
    size = sizeof *append + piece.total;
    const char *problem = rs_message_check(append, size, settings->max_command);
    lane->context->tallies[RS_TALLY_PARTED]++;
    return problem != NULL ? problem : rs_lane_receive(lane, peer, &append->header, size);
}
