/* Rebuilds a replica from its records.
 *
 * After a gap, a record counts only once the log has the entry that it follows on from. Until then
 * it is stranded in memory, and repair.c fetches what is missing. Terms and votes count at once. */
#include <stdlib.h>
#include <string.h>

#include "core/window.h"
#include "replica/splits.h"
#include "replica/state.h"

struct rs_stranded {
    struct rs_stranded *next;
    bool after_gap;
    struct rs_record record;
    _Alignas(8) uint8_t bytes[];
};

static const char NO_ROOM[] =
    "its unapplied entries do not fit in memory: start with the log-bytes and "
    "window-entries that it was written with";

/* ---- What counts whether or not the entries do ---- */

/* The binding mark is read first and may be the newer, so nothing here goes back. */
static const char *take_votes(struct rs_replica *replica, const struct rs_record *record)
{
    const struct rs_founding *founding = record->founding;
    if (!rs_replica_is_founded(replica) && !rs_founding_adopt(replica, founding)) {
        return "there is no memory for its lanes";
    }
    if (founding != NULL && founding->recoveries > replica->founding.recoveries) {
        replica->founding = *founding;
    }
    if (record->versions != NULL && !rs_versions_take_up(replica, record->versions)) {
        return "its cluster has taken up formats that this program cannot read: run the release "
               "that wrote it";
    }
    if (record->versions != NULL) {
        rs_promises_load(&replica->promises, record->head.boots,
                         record->promise_ns != NULL ? *record->promise_ns : 0);
    }
    replica->journal.boots = (uint32_t)rs_max(replica->journal.boots, record->head.boots);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        const struct rs_lane_part *part = &record->lanes[i];
        if (part->head.term > lane->term ||
            (part->head.term == lane->term && lane->voted_for == 0)) {
            lane->term = part->head.term;
            lane->voted_for = (uint32_t)part->head.voted_for;
        }
    }
    return NULL;
}

const char *rs_replica_load_binding(struct rs_replica *replica, const void *mark, size_t size)
{
    struct rs_record record;
    const char *problem = rs_record_parse(replica, mark, size, &record);
    problem = problem != NULL ? problem : take_votes(replica, &record);
    replica->repair.bound = true;
    for (uint32_t i = 0; i < replica->group.count && problem == NULL; i++) {
        replica->repair.doubts |= record.lanes[i].anchor.doubt != 0 ? rs_bit(i) : 0;
        replica->group.lanes[i].doubt_version = record.lanes[i].anchor.membership_version;
    }
    return problem;
}

/* ---- Entries ---- */

/* Whether it can be told what the part means for the log: that it goes on from it, or is outdated.
 */
static bool connects(const struct rs_replica *replica, const struct rs_lane *lane,
                     const struct rs_lane_part *part)
{
    uint64_t prev = part->head.prev;
    return prev <= lane->commit || rs_has(replica->repair.given_up, lane->number) ||
           (prev <= lane->log.last && rs_log_term(&lane->log, prev) == part->anchor.prev_term);
}

/* Leaves out the entries that are committed already. Returns whether the rest go on from the log.
 */
static bool trim(const struct rs_replica *replica, const struct rs_lane *lane,
                 struct rs_lane_part *part)
{
    const struct rs_repair *repair = &replica->repair;
    bool follows = rs_has(repair->follows, lane->number) && part->head.prev >= lane->commit;
    if (rs_has(repair->given_up, lane->number) || part->last < lane->commit) {
        return false;
    }
    for (; part->head.prev < lane->commit; part->head.prev++) {
        part->anchor.prev_term = rs_entries_next(&part->entries)->term;
    }
    return follows || part->head.prev <= rs_min(lane->commit, part->head.commit) ||
           rs_log_term(&lane->log, part->head.prev) == part->anchor.prev_term;
}

/* Returns false if there is no room, and then changes nothing. */
static bool take_part(struct rs_replica *replica, struct rs_lane *lane, struct rs_lane_part part)
{
    struct rs_repair *repair = &replica->repair;
    lane->log.keep = lane->applied.index;
    bool goes_on = trim(replica, lane, &part);
    if (goes_on) {
        if (!rs_log_fits(&lane->log, part.head.prev,
                         (size_t)(part.entries.end - part.entries.at))) {
            return false;
        }
        rs_lane_truncate(lane, part.head.prev);
        for (const struct rs_entry *entry; (entry = rs_entries_next(&part.entries)) != NULL;) {
            rs_lane_append(lane, entry, entry + 1);
        }
        lane->commit = rs_max(lane->commit, part.head.commit);
    }
    /* If it does not go on from what is here, the lane ends up short of it, and so in doubt. */
    if (part.window_end != 0 && !rs_has(repair->given_up, lane->number)) {
        rs_window_take(lane, part.window_prev, part.window);
    }
    repair->follows &= ~rs_bit(lane->number);
    repair->follows |= goes_on ? rs_bit(lane->number) : 0;
    return true;
}

/* Runs again what had run when the record was made, if all of that is there. */
static void replay(struct rs_replica *replica, const struct rs_record *record)
{
    uint64_t applied[RS_MAX_LANES] = {0};
    for (uint32_t i = 0; i < replica->group.count; i++) {
        applied[i] = record->lanes[i].head.applied;
        if (applied[i] > replica->group.lanes[i].commit) {
            return;
        }
    }
    rs_apply_replay(replica, applied);
}

/* The entries of a base may start before its cut. */
static const char *take_cuts(struct rs_replica *replica, const struct rs_record *record)
{
    if (replica->journal.recovered || replica->repair.damaged) {
        return "a base follows other records";
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        struct rs_lane_part part = record->lanes[i];
        const struct rs_cut *cut = &record->cuts[i];
        if (part.head.prev > cut->applied.index || part.head.commit < cut->applied.index) {
            return "a base does not follow on from its snapshot";
        }
        bool retains = part.head.prev < cut->applied.index;
        rs_log_reset(&lane->log, part.head.prev, retains ? part.anchor.prev_term : cut->entry_term);
        while (lane->log.last < cut->applied.index) {
            const struct rs_entry *entry = rs_entries_next(&part.entries);
            if (rs_log_append(&lane->log, entry, entry + 1) == NULL) {
                return NO_ROOM;
            }
        }
        lane->commit = cut->applied.index;
    }
    rs_pull_install(replica, record->cuts, record->lineages);
    rs_ledger_decode(&replica->ledger, record->ledger, record->ledger_bytes);
    return NULL;
}

static const char *take_in_order(struct rs_replica *replica, const struct rs_record *record)
{
    for (uint32_t i = 0; i < replica->group.count && record->cuts == NULL; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        if (record->lanes[i].head.prev < lane->commit ||
            record->lanes[i].head.prev > lane->log.last) {
            return "a record does not follow on from the ones before it";
        }
    }
    replica->repair.follows = UINT64_MAX;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        if (!take_part(replica, &replica->group.lanes[i], record->lanes[i])) {
            return NO_ROOM;
        }
    }
    replay(replica, record);
    return NULL;
}

/* ---- Stranded records ---- */

static const char *strand(struct rs_replica *replica, const void *data, size_t size)
{
    struct rs_repair *repair = &replica->repair;
    struct rs_stranded *stranded = malloc(sizeof *stranded + size);
    if (stranded == NULL) {
        return "there is no memory for the records after the damage";
    }
    stranded->next = NULL;
    stranded->after_gap = repair->after_gap;
    memcpy(stranded->bytes, data, size);
    rs_record_parse(replica, stranded->bytes, size, &stranded->record);
    *(repair->first == NULL ? &repair->first : &repair->last->next) = stranded;
    repair->last = stranded;
    for (uint32_t i = 0; i < RS_MAX_LANES && repair->first == stranded; i++) {
        repair->next[i] = stranded;
    }
    repair->after_gap = false;
    return NULL;
}

static void drop_before(struct rs_repair *repair, const struct rs_stranded *kept)
{
    while (repair->first != kept) {
        struct rs_stranded *gone = repair->first;
        repair->first = gone->next;
        free(gone);
    }
}

void rs_recovery_free(struct rs_repair *repair)
{
    drop_before(repair, NULL);
}

enum advance { ADVANCED, LACKS_ENTRIES, LACKS_ROOM };

/* Takes a lane's part of its next record. Each lane goes on by itself, because what one holds just
 * after a gap may be what a peer needs to fill that gap. */
static enum advance advance(struct rs_replica *replica, struct rs_lane *lane)
{
    struct rs_repair *repair = &replica->repair;
    uint32_t number = lane->number;
    const struct rs_stranded *next = repair->next[number];
    if (next->after_gap || next->record.lanes[number].head.prev > lane->log.last) {
        repair->follows &= ~rs_bit(number);
    }
    /* A later record that connects has replaced whatever this one lacks. */
    while (next != NULL && !rs_has(repair->follows, number) &&
           !connects(replica, lane, &next->record.lanes[number])) {
        next = next->next;
    }
    if (next == NULL) {
        return LACKS_ENTRIES;
    }
    bool taken = take_part(replica, lane, next->record.lanes[number]);
    repair->next[number] = taken ? next->next : next;
    /* The log may change before the next try. */
    repair->follows &= taken ? UINT64_MAX : ~rs_bit(number);
    return taken ? ADVANCED : LACKS_ROOM;
}

static bool is_passed(const struct rs_replica *replica, const struct rs_stranded *stranded)
{
    for (uint32_t i = 0; i < replica->group.count; i++) {
        if (replica->repair.next[i] == stranded) {
            return false;
        }
    }
    return true;
}

/* Moves each lane on by a record, and returns whether any could. */
static bool advance_all(struct rs_replica *replica, uint64_t *lacking)
{
    struct rs_repair *repair = &replica->repair;
    bool moved = false;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        if (repair->next[i] != NULL && !rs_has(*lacking, i)) {
            enum advance result = advance(replica, &replica->group.lanes[i]);
            moved |= result == ADVANCED;
            *lacking |= result == LACKS_ENTRIES ? rs_bit(i) : 0;
        }
    }
    while (repair->first != NULL && is_passed(replica, repair->first)) {
        replay(replica, &repair->first->record);
        drop_before(repair, repair->first->next);
        moved = true;
    }
    return moved;
}

bool rs_recovery_resume(struct rs_replica *replica, struct rs_fetch *lacks, bool *lacks_room)
{
    struct rs_repair *repair = &replica->repair;
    uint64_t lacking = 0;
    while (advance_all(replica, &lacking)) {
    }
    if (repair->first == NULL) {
        return false;
    }
    *lacks_room = lacking == 0;
    uint32_t number = *lacks_room ? 0 : rs_lowest(lacking);
    while (*lacks_room && repair->next[number] != repair->first) {
        number++;
    }
    const struct rs_lane_part *part = &repair->next[number]->record.lanes[number];
    const struct rs_lane *lane = &replica->group.lanes[number];
    /* A record that counted as much committed was written over the same values, whatever terms
     * Paxos has given them elsewhere. */
    bool shares_prefix = lane->commit <= part->head.commit;
    *lacks =
        (struct rs_fetch){.header = {.type = RS_MSG_FETCH, .lane = (uint8_t)number},
                          .after = lane->commit,
                          .after_term = shares_prefix ? 0 : rs_log_term(&lane->log, lane->commit),
                          .through = part->head.prev,
                          .term = part->anchor.prev_term};
    return true;
}

/* Fetched entries are on this disk only once there is a checkpoint. Until then a restart meets the
 * same gap, so it is enough that the next record holds those that are not committed. */
void rs_recovery_conclude(struct rs_replica *replica)
{
    struct rs_repair *repair = &replica->repair;
    uint64_t whole = repair->first == NULL ? repair->follows : 0;
    rs_recovery_free(repair);
    rs_records_note_stored(replica);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        lane->doubt |= !rs_has(whole, i) && lane->commit < repair->ends[i];
        lane->doubt |= rs_lane_end(lane) < repair->window_end;
        lane->stored.taken = lane->commit;
        lane->stored.synced = lane->commit;
        rs_window_rebase(lane);
    }
    *repair = (struct rs_repair){0};
    replica->context.tallies[RS_TALLY_MENDED]++;
    replica->context.changed = true;
    replica->peers.told = 0;
}

/* ---- Loading ---- */

static const char *load(struct rs_replica *replica, const struct rs_record *record,
                        const void *data, size_t size)
{
    struct rs_repair *repair = &replica->repair;
    const char *problem = take_votes(replica, record);
    if (problem == NULL && record->cuts != NULL) {
        problem = take_cuts(replica, record);
    }
    if (problem != NULL) {
        return problem;
    }
    replica->journal.recovered = true;
    repair->window_end = record->lanes[0].window_end;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        repair->ends[i] = record->lanes[i].last;
        lane->doubt = record->lanes[i].anchor.doubt != 0;
        if (record->versions != NULL) {
            lane->doubt_version = record->lanes[i].anchor.membership_version;
        }
    }
    return repair->damaged ? strand(replica, data, size) : take_in_order(replica, record);
}

/* A large entry whose last piece this record has comes first, as a record of its own. If another
 * piece was in a gap, then so was the entry. */
static const char *load_joined(struct rs_replica *replica, const struct rs_record *record)
{
    const struct rs_piece *piece = &record->window->piece;
    size_t size = 0;
    const void *data = rs_split_join(&replica->group.lanes[0], record, &size);
    if (data == NULL) {
        replica->repair.after_gap |=
            replica->repair.damaged && piece->offset + piece->size == piece->total;
        return NULL;
    }
    struct rs_record joined;
    const char *problem = rs_record_parse(replica, data, size, &joined);
    return problem != NULL ? problem : load(replica, &joined, data, size);
}

const char *rs_replica_load(struct rs_replica *replica, const void *data, size_t size)
{
    struct rs_record record;
    const char *problem = rs_record_parse(replica, data, size, &record);
    if (problem != NULL) {
        /* Without the founding, which each start writes again, a record is part of the gap. */
        return replica->repair.damaged && !rs_replica_is_founded(replica) ? NULL : problem;
    }
    if (record.window != NULL && record.window->piece.size != 0) {
        problem = load_joined(replica, &record);
    }
    return problem != NULL ? problem : load(replica, &record, data, size);
}

void rs_replica_load_gap(struct rs_replica *replica)
{
    replica->repair.damaged = true;
    replica->repair.after_gap = true;
}

static bool is_alone(const struct rs_replica *replica)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    return lane->membership.all == rs_bit(replica->context.id) &&
           lane->membership.version >= lane->doubt_version;
}

static const char *salvage(struct rs_replica *replica)
{
    if (!rs_group_has_entries(&replica->group)) {
        return "no other replica has a copy, and nothing before the damage is left: put the "
               "directory back from a backup";
    }
    if (!replica->context.settings.salvage) {
        return "no other replica has a copy: copy the directory, and start once with salvage, "
               "which keeps every command before the damage and drops the rest, acknowledged or "
               "not";
    }
    rs_say(&replica->context, RINGSTAR_LOG_WARNING,
           "salvage: the log is kept through entry %llu, and the rest is dropped",
           (unsigned long long)replica->group.lanes[0].log.last);
    return NULL;
}

const char *rs_replica_load_end(struct rs_replica *replica, bool dropped)
{
    struct rs_repair *repair = &replica->repair;
    if (!rs_replica_is_founded(replica)) {
        return repair->damaged
                   ? "nothing is left that says which cluster it belongs to: " RS_REJOIN_ADVICE
                   : NULL;
    }
    replica->journal.recovered = true;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        replica->group.lanes[i].doubt |= dropped || repair->after_gap || rs_has(repair->doubts, i);
    }
    rs_records_note_stored(replica);
    struct rs_fetch lacks;
    bool lacks_room = false;
    repair->active = rs_recovery_resume(replica, &lacks, &lacks_room);
    /* Only release 0.1.0 leaves a torn record and no second copy of the vote. */
    bool cut_short = repair->after_gap || (dropped && rs_replica_disk_format(replica) >= 2);
    const char *problem = rs_held_load_end(replica, is_alone(replica));
    if (problem != NULL) {
        return problem;
    }
    if (is_alone(replica)) {
        problem = repair->active || repair->after_gap ? salvage(replica) : NULL;
    } else if (cut_short && !repair->bound) {
        problem = "its last vote may be lost: " RS_REJOIN_ADVICE;
    } else if (repair->active) {
        return NULL;
    }
    if (problem == NULL && repair->damaged) {
        rs_recovery_conclude(replica);
    }
    return problem;
}
