/* Decides when a record is due, makes it up, and takes one apart again. */
#include "replica/records.h"

#include <string.h>

#include "core/window.h"
#include "replica/splits.h"
#include "replica/state.h"

static_assert(sizeof(struct rs_record_head) + sizeof(struct rs_versions) + sizeof(uint64_t) +
                      sizeof(struct rs_founding) + sizeof(struct rs_window_record) +
                      RS_MAX_LANES * (sizeof(struct rs_lane_record) + sizeof(struct rs_anchor)) <=
                  RS_MAX_MARK,
              "a mark fits");

/* Entries are forgotten only once a record says that they were applied, so when that is all that
 * has changed, a record is still due before the log fills up. One is due as well once a membership
 * is committed, or after a power cut an election might wait for a voter that has been removed. */
static bool needs_record(const struct rs_replica *replica, const struct rs_lane *lane)
{
    uint64_t noted = rs_max(replica->journal.applied_taken[lane->number], lane->log.base);
    return lane->stored.vote_dirty || lane->stored.doubt_dirty ||
           lane->stored.taken != lane->log.last || lane->stored.ahead_taken < lane->window.last ||
           (noted < lane->membership_index && lane->membership_index <= lane->applied.index) ||
           rs_log_bytes(&lane->log, noted, lane->applied.index) > lane->log.limit / 8;
}

enum rs_record_kind rs_replica_next_record(const struct rs_replica *replica)
{
    const struct rs_journal_state *journal = &replica->journal;
    if (!replica->context.settings.durable || journal->in_flight || !replica->started ||
        !rs_replica_is_founded(replica)) {
        return RS_RECORD_NONE;
    }
    if (journal->install) {
        return RS_RECORD_INSTALL;
    }
    bool due = journal->identity_dirty || journal->versions_dirty || journal->wanted;
    for (uint32_t i = 0; i < replica->group.count && !due; i++) {
        due = needs_record(replica, &replica->group.lanes[i]);
    }
    return due ? RS_RECORD_BATCH : RS_RECORD_NONE;
}

static bool may_take_base(const struct rs_replica *replica)
{
    return replica->pull.phase == RS_PULL_IDLE && !replica->pull.damaged;
}

void rs_replica_want_base(struct rs_replica *replica)
{
    replica->journal.wanted = may_take_base(replica);
}

/* Doubt about a membership could leave a replica believing that it is the only voter. */
bool rs_replica_next_binds(const struct rs_replica *replica)
{
    const struct rs_journal_state *journal = &replica->journal;
    bool binds = journal->identity_dirty || journal->versions_dirty;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        binds |= lane->stored.vote_dirty || lane->stored.doubt_dirty ||
                 lane->membership.version != journal->memberships_taken[i];
    }
    return binds;
}

/* A landmark, which format 1 would lose, shows that the cluster has taken up the next. */
uint32_t rs_replica_disk_format(const struct rs_replica *replica)
{
    bool upgraded =
        replica->context.versions.wire >= RS_WIRE_REPORTS || replica->context.rule.has_window;
    for (uint32_t i = 0; i < replica->group.count && !upgraded; i++) {
        upgraded = replica->group.lanes[i].lineage.landmarks[0].index != 0;
    }
    return upgraded ? 2 : 1;
}

static uint8_t *put(uint8_t *at, const void *data, size_t size)
{
    memcpy(at, data, size);
    return at + size;
}

static uint8_t *encode_lane(const struct rs_lane *lane, uint32_t flags,
                            const struct rs_share *share, uint8_t *at)
{
    uint64_t prev = share->prev;
    struct rs_lane_record head = {.term = lane->term,
                                  .voted_for = lane->voted_for,
                                  .prev = prev,
                                  .commit = rs_min(lane->commit, share->last),
                                  .applied = rs_min(lane->applied.index, share->last),
                                  .size = rs_log_bytes(&lane->log, prev, share->last)};
    at = put(at, &head, sizeof head);
    if (flags & RS_HAS_ANCHORS) {
        struct rs_anchor anchor = {
            .prev_term = rs_log_term(&lane->log, prev),
            .membership_version =
                (uint32_t)rs_max(lane->membership.version, lane->doubt ? lane->doubt_version : 0),
            .doubt = lane->doubt};
        at = put(at, &anchor, sizeof anchor);
    }
    rs_log_copy(&lane->log, prev, share->last, at);
    return at + head.size;
}

/* A base starts with the entries that its ordering retains, if it can say what they follow. */
static struct rs_share share_of(const struct rs_replica *replica, const struct rs_lane *lane,
                                uint32_t flags, bool is_mark)
{
    if (is_mark) {
        return rs_split_mark(lane);
    }
    if (flags & RS_HAS_CUTS) {
        uint64_t retain = flags & RS_HAS_ANCHORS ? rs_max(lane->retain, lane->log.base) : RS_NEVER;
        return rs_split_whole(lane, rs_min(lane->applied.index, retain), true);
    }
    return replica->journal.wanted ? rs_split_whole(lane, lane->stored.taken, false)
                                   : rs_split_next(lane);
}

/* Leaves what it has taken of each lane in `shares`. */
static size_t encode(const struct rs_replica *replica, uint32_t flags, bool is_mark,
                     struct rs_share *shares, uint8_t *buffer)
{
    flags |= is_mark || rs_replica_disk_format(replica) >= 2 ? RS_HAS_ANCHORS : 0;
    uint64_t promise_ns = flags & RS_HAS_ANCHORS ? rs_promises_longest(replica) : 0;
    flags |= promise_ns != 0 ? RS_HAS_PROMISE : 0;
    uint64_t ledger_bytes = flags & RS_HAS_CUTS ? rs_ledger_bytes(&replica->ledger) : 0;
    flags |= ledger_bytes != 0 ? RS_HAS_LEDGER : 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        shares[i] = share_of(replica, &replica->group.lanes[i], flags, is_mark);
        flags |= rs_share_has_window(&shares[i]) ? RS_HAS_WINDOW : 0;
    }
    struct rs_record_head head = {.flags = flags, .boots = replica->journal.boots};
    uint8_t *at = put(buffer, &head, sizeof head);
    if (flags & RS_HAS_ANCHORS) {
        at = put(at, &replica->context.versions, sizeof replica->context.versions);
    }
    if (flags & RS_HAS_PROMISE) {
        at = put(at, &promise_ns, sizeof promise_ns);
    }
    if (flags & RS_HAS_FOUNDING) {
        at = put(at, &replica->founding, sizeof replica->founding);
    }
    if (flags & RS_HAS_CUTS) {
        rs_donor_cut(replica, flags & RS_HAS_ANCHORS, at);
        at += rs_donor_cut_bytes(replica, flags & RS_HAS_ANCHORS);
    }
    if (flags & RS_HAS_LEDGER) {
        at = put(at, &ledger_bytes, sizeof ledger_bytes);
        rs_ledger_encode(&replica->ledger, at);
        at += ledger_bytes;
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        at = encode_lane(&replica->group.lanes[i], flags, &shares[i], at);
    }
    if (flags & RS_HAS_WINDOW) {
        at = rs_split_encode(&replica->group.lanes[0], &shares[0], at);
    }
    return (size_t)(at - buffer);
}

static void note_taken(struct rs_replica *replica, const struct rs_share *shares)
{
    struct rs_journal_state *journal = &replica->journal;
    journal->identity_dirty = false;
    journal->versions_dirty = false;
    journal->wanted = false;
    journal->install = false;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        rs_split_note_taken(lane, &shares[i]);
        lane->stored.vote_dirty = false;
        lane->stored.doubt_dirty = false;
        journal->memberships_taken[i] = lane->membership.version;
        journal->applied_taken[i] = rs_min(lane->applied.index, shares[i].last);
    }
}

size_t rs_replica_take_record(struct rs_replica *replica, void *buffer)
{
    struct rs_journal_state *journal = &replica->journal;
    assert(rs_replica_next_record(replica) != RS_RECORD_NONE);
    uint32_t flags = journal->identity_dirty ? RS_HAS_FOUNDING : 0;
    struct rs_share shares[RS_MAX_LANES] = {0};
    size_t size = encode(replica, journal->install ? RS_HAS_FOUNDING | RS_HAS_CUTS : flags, false,
                         shares, buffer);
    note_taken(replica, shares);
    journal->in_flight = true;
    return size;
}

size_t rs_replica_take_mark(const struct rs_replica *replica, bool binding, void *buffer)
{
    struct rs_share shares[RS_MAX_LANES] = {0};
    return rs_replica_is_founded(replica)
               ? encode(replica, binding ? RS_HAS_FOUNDING : 0, true, shares, buffer)
               : 0;
}

/* Whatever has changed since the record was taken has lowered `taken` or set a dirty flag. */
void rs_replica_synced(struct rs_replica *replica)
{
    struct rs_journal_state *journal = &replica->journal;
    journal->in_flight = false;
    replica->context.changed |= !journal->identity_synced;
    journal->identity_synced = !journal->identity_dirty;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        lane->stored.synced = lane->stored.taken;
        lane->stored.ahead_synced = lane->stored.ahead_taken;
        lane->stored.vote_synced = !lane->stored.vote_dirty;
        journal->applied_synced[i] = journal->applied_taken[i];
    }
}

void rs_records_note_stored(struct rs_replica *replica)
{
    struct rs_share shares[RS_MAX_LANES] = {0};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        shares[i] = rs_split_whole(lane, lane->log.last, false);
    }
    note_taken(replica, shares);
    rs_replica_synced(replica);
}

size_t rs_replica_take_base(struct rs_replica *replica, void *buffer)
{
    if (!may_take_base(replica)) {
        return 0;
    }
    /* The records after a base go on from the end of its log, so the one before must reach that. */
    if (replica->group.lanes[0].stored.stopped_short) {
        replica->journal.wanted = true;
        return 0;
    }
    struct rs_share shares[RS_MAX_LANES] = {0};
    return encode(replica, RS_HAS_FOUNDING | RS_HAS_CUTS, false, shares, buffer);
}

/* ---- Taking one apart ---- */

struct reader {
    const uint8_t *at;
    size_t left;
    bool cut_short;
};

static const char CUT_SHORT[] = "a record is cut short";

static const void *take(struct reader *reader, bool present, size_t size)
{
    reader->cut_short |= present && (size > reader->left || size % 8 != 0);
    if (!present || reader->cut_short) {
        return NULL;
    }
    reader->at += size;
    reader->left -= size;
    return reader->at - size;
}

static const char *parse_lane(struct reader *reader, uint32_t flags, size_t max_command,
                              struct rs_lane_part *part)
{
    const struct rs_lane_record *head = take(reader, true, sizeof *head);
    const struct rs_anchor *anchor = take(reader, flags & RS_HAS_ANCHORS, sizeof *anchor);
    const void *bytes = head == NULL ? NULL : take(reader, true, head->size);
    if (bytes == NULL) {
        return CUT_SHORT;
    }
    *part = (struct rs_lane_part){.head = *head,
                                  .anchor = anchor != NULL ? *anchor : (struct rs_anchor){0},
                                  .entries = rs_entries_at(bytes, head->size),
                                  .last = head->prev};
    const char *problem = rs_entries_check(part->entries, max_command, head->term);
    if (problem != NULL) {
        return problem;
    }
    for (struct rs_entries rest = part->entries; rs_entries_next(&rest) != NULL;) {
        part->last++;
    }
    if ((head->term | head->prev) >= RS_NUMBER_LIMIT || head->voted_for >= RS_IDS ||
        head->commit > part->last || head->applied > head->commit ||
        part->anchor.prev_term > head->term) {
        return "a record has a term, vote or index out of range";
    }
    return NULL;
}

static const char *parse_window(const struct rs_context *context, struct reader *reader,
                                struct rs_record *record)
{
    struct rs_lane_part *part = &record->lanes[0];
    const struct rs_window_record *head = take(reader, true, sizeof *head);
    const void *bytes = head == NULL ? NULL : take(reader, true, head->size);
    record->piece = bytes == NULL ? NULL : take(reader, true, head->piece.size);
    if (record->piece == NULL) {
        return CUT_SHORT;
    }
    if (!context->rule.has_window || record->versions == NULL) {
        return "it was written under a protocol that accepts entries out of order";
    }
    if (head->prev >= RS_NUMBER_LIMIT ||
        (head->piece.size != 0 && !rs_piece_is_sound(&head->piece, &context->settings))) {
        return "a record has a window or a piece out of range";
    }
    record->window = head;
    part->window = rs_entries_at(bytes, head->size);
    part->window_prev = part->window_end = head->prev;
    const char *problem =
        rs_entries_check(part->window, context->settings.max_command, part->head.term);
    if (problem != NULL || head->size == 0) {
        return problem;
    }
    for (struct rs_entries rest = part->window; rs_entries_next(&rest) != NULL;) {
        part->window_end++;
    }
    return rs_window_check(part->window, ((const struct rs_entry *)bytes)->term);
}

static const char *check_founding(const struct rs_replica *replica,
                                  const struct rs_founding *founding)
{
    if (founding == NULL) {
        return rs_replica_is_founded(replica) ? NULL : "the first record has no founding";
    }
    if (!rs_replica_has_owners(replica) && founding->lanes != 1) {
        return "it was written under a protocol with several lanes";
    }
    if (rs_replica_is_founded(replica) && founding->lanes != replica->founding.lanes) {
        return "a record has another number of lanes than the ones before it";
    }
    return rs_founding_check(founding);
}

const char *rs_record_parse(const struct rs_replica *replica, const void *data, size_t size,
                            struct rs_record *record)
{
    struct reader reader = {.at = data, .left = size};
    const struct rs_record_head *head = take(&reader, true, sizeof *head);
    if (head == NULL || (head->flags & ~(RS_HAS_FOUNDING | RS_HAS_CUTS | RS_HAS_ANCHORS |
                                         RS_HAS_PROMISE | RS_HAS_WINDOW | RS_HAS_LEDGER)) != 0) {
        return head == NULL ? CUT_SHORT : "a record has unknown flags";
    }
    record->head = *head;
    record->versions = take(&reader, head->flags & RS_HAS_ANCHORS, sizeof *record->versions);
    record->promise_ns = take(&reader, head->flags & RS_HAS_PROMISE, sizeof *record->promise_ns);
    if (record->promise_ns != NULL && *record->promise_ns >= RS_NUMBER_LIMIT) {
        return "a record has a lease out of range";
    }
    record->founding = take(&reader, head->flags & RS_HAS_FOUNDING, sizeof *record->founding);
    const char *problem = reader.cut_short ? CUT_SHORT : check_founding(replica, record->founding);
    if (problem != NULL) {
        return problem;
    }
    uint32_t lanes = (record->founding != NULL ? record->founding : &replica->founding)->lanes;
    record->cuts = take(&reader, head->flags & RS_HAS_CUTS, lanes * sizeof *record->cuts);
    record->lineages = take(&reader, record->cuts != NULL && record->versions != NULL,
                            lanes * sizeof *record->lineages);
    const uint64_t *ledger_bytes = take(&reader, head->flags & RS_HAS_LEDGER, sizeof *ledger_bytes);
    record->ledger_bytes = ledger_bytes != NULL ? *ledger_bytes : 0;
    record->ledger = take(&reader, true, record->ledger_bytes);
    problem = reader.cut_short ? CUT_SHORT
                               : rs_ledger_check(&replica->context.settings, record->ledger,
                                                 record->ledger_bytes);
    for (uint32_t i = 0; i < lanes && problem == NULL; i++) {
        problem = parse_lane(&reader, head->flags, replica->context.settings.max_command,
                             &record->lanes[i]);
        if (problem == NULL && record->cuts != NULL) {
            problem = rs_cut_check(&record->cuts[i]);
        }
    }
    record->window = NULL;
    if (problem == NULL && head->flags & RS_HAS_WINDOW) {
        problem = parse_window(&replica->context, &reader, record);
    }
    return problem == NULL && reader.left != 0 ? "a record is longer than its contents" : problem;
}
