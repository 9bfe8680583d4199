/* Lets small entries pass a large one on the way to the disk. */
#include "replica/splits.h"

#include <string.h>

#include "core/window.h"

/* Bytes of large entries in one record, in chunks. A sync of this much takes little longer than one
 * of a single sector. */
#define RECORD_CHUNKS 2

struct rs_share rs_split_whole(const struct rs_lane *lane, uint64_t prev, bool anew)
{
    uint64_t last = lane->log.last;
    return (struct rs_share){.prev = prev,
                             .last = last,
                             .window_prev = rs_max(last, anew ? 0 : lane->stored.ahead_taken),
                             .end = rs_lane_end(lane)};
}

/* A record that replaces entries, or brings a ballot or a membership, has to do so in one step, and
 * a leader's opening says nothing of a log of another ballot. Pieces cost a large entry time, which
 * is only worth it while small ones come as well. */
static bool may_split(const struct rs_lane *lane)
{
    const struct rs_stored *stored = &lane->stored;
    if (!lane->context->rule.has_window || rs_lane_ballot(lane) != lane->term ||
        stored->taken < rs_window_start(lane) || stored->taken < stored->reached ||
        stored->taken == lane->log.last ||
        rs_lane_tail_bytes(lane, stored->taken) > lane->window.limit) {
        return false;
    }
    for (uint64_t index = rs_max(stored->taken, lane->log.base + 1); index <= rs_lane_end(lane);
         index++) {
        if (rs_entry_may_overtake(rs_lane_at(lane, index))) {
            return true;
        }
    }
    return false;
}

struct rs_share rs_split_next(const struct rs_lane *lane)
{
    const struct rs_stored *stored = &lane->stored;
    struct rs_share share = rs_split_whole(lane, stored->taken, false);
    if (!may_split(lane)) {
        return share;
    }
    size_t room = RECORD_CHUNKS * lane->context->settings.chunk_bytes;
    share.last = stored->taken;
    const struct rs_entry *first = rs_log_at(&lane->log, share.last + 1);
    size_t total = rs_entry_bytes(first);
    if (total > room) {
        size_t size = rs_min(total - stored->parted, room);
        share.piece = (struct rs_piece){first->term, share.last + 1, stored->parted, size, total};
        share.prev = share.last += stored->parted + size == total;
        room -= size;
    }
    while (share.last < lane->log.last) {
        const struct rs_entry *entry = rs_log_at(&lane->log, share.last + 1);
        size_t size = rs_entry_is_large(lane->context, entry) ? rs_entry_bytes(entry) : 0;
        if (size > room) {
            break;
        }
        room -= size;
        share.last++;
    }
    share.window_prev = rs_max(share.last, stored->ahead_taken);
    return share;
}

struct rs_share rs_split_mark(const struct rs_lane *lane)
{
    uint64_t last = lane->stored.stopped_short ? lane->stored.taken : lane->log.last;
    return (struct rs_share){
        .prev = last, .last = last, .window_prev = rs_lane_end(lane), .end = rs_lane_end(lane)};
}

void rs_split_note_taken(struct rs_lane *lane, const struct rs_share *share)
{
    struct rs_stored *stored = &lane->stored;
    stored->taken = stored->reached = share->last;
    stored->stopped_short = share->last < lane->log.last;
    stored->ahead_taken = share->end;
    stored->parted = share->piece.index > share->last ? share->piece.offset + share->piece.size : 0;
    lane->context->tallies[RS_TALLY_RECORD_SPLIT] += stored->stopped_short;
}

uint8_t *rs_split_encode(const struct rs_lane *lane, const struct rs_share *share, uint8_t *at)
{
    struct rs_window_record head = {.prev = share->window_prev, .piece = share->piece};
    head.size = rs_window_outline(lane, head.prev, share->end, at + sizeof head);
    memcpy(at, &head, sizeof head);
    at += sizeof head + head.size;
    if (head.piece.size != 0) {
        const uint8_t *entry = (const void *)rs_log_at(&lane->log, head.piece.index);
        memcpy(at, entry + head.piece.offset, head.piece.size);
    }
    return at + head.piece.size;
}

struct joined_record {
    struct rs_record_head head;
    struct rs_versions versions;
    struct rs_lane_record lane;
    struct rs_anchor anchor;
};
static_assert(sizeof(struct joined_record) <= RS_ASSEMBLY_HEADROOM, "it fits before its entry");

const void *rs_split_join(struct rs_lane *lane, const struct rs_record *record, size_t *size)
{
    const struct rs_piece *piece = &record->window->piece;
    if (!rs_assembly_add(&lane->assembly, piece, record->piece)) {
        return NULL;
    }
    struct joined_record *joined = (struct joined_record *)rs_assembly_entry(&lane->assembly) - 1;
    const struct rs_lane_part *part = &record->lanes[0];
    *joined = (struct joined_record){
        .head = {.flags = RS_HAS_ANCHORS, .boots = record->head.boots},
        .versions = *record->versions,
        .lane = {.term = part->head.term,
                 .voted_for = part->head.voted_for,
                 .prev = piece->index - 1,
                 .commit = rs_min(part->head.commit, piece->index),
                 .applied = rs_min(part->head.applied, piece->index),
                 .size = piece->total},
        .anchor = {piece->term, part->anchor.membership_version, part->anchor.doubt},
    };
    *size = sizeof *joined + piece->total;
    return joined;
}
