/* The records in which a replica's state goes to disk and comes back.
 *
 * A record is a struct record, then the founding and a struct rs_cut for each lane if its flags say
 * so, then for each lane a struct lane_record and its entries. This is part of the disk format. */
#include <string.h>

#include "replica/state.h"

#define HAS_FOUNDING 1U
#define HAS_CUTS 2U /* a base */

struct record {
    uint32_t flags;
    uint32_t boots;
};

/* The entries replace all that follows `prev`. */
struct lane_record {
    uint64_t term;
    uint64_t voted_for;
    uint64_t prev;
    uint64_t commit;
    uint64_t applied;
    uint64_t size;
};

/* Entries are forgotten only once a record says that they were applied, so when that is all that
 * has changed, a record is still due before the log fills up. */
static bool needs_record(const struct rs_replica *replica, const struct rs_lane *lane)
{
    uint64_t noted = rs_max(replica->journal.applied_taken[lane->number], lane->log.base);
    return lane->stored.vote_dirty || lane->stored.taken != lane->log.last ||
           rs_log_bytes(&lane->log, noted, lane->applied.index) > lane->log.limit / 8;
}

enum rs_record_kind rs_replica_next_record(const struct rs_replica *replica)
{
    const struct rs_journal_state *journal = &replica->journal;
    if (!replica->context.settings.durable || journal->in_flight ||
        !rs_replica_is_founded(replica)) {
        return RS_RECORD_NONE;
    }
    if (journal->install) {
        return RS_RECORD_INSTALL;
    }
    bool due = journal->identity_dirty;
    for (uint32_t i = 0; i < replica->group.count && !due; i++) {
        due = needs_record(replica, &replica->group.lanes[i]);
    }
    return due ? RS_RECORD_BATCH : RS_RECORD_NONE;
}

static size_t encode(const struct rs_replica *replica, uint32_t flags, uint8_t *buffer)
{
    uint8_t *at = buffer;
    *(struct record *)at = (struct record){.flags = flags, .boots = replica->journal.boots};
    at += sizeof(struct record);
    if (flags & HAS_FOUNDING) {
        memcpy(at, &replica->founding, sizeof replica->founding);
        at += sizeof replica->founding;
    }
    if (flags & HAS_CUTS) {
        rs_donor_cut(replica, (struct rs_cut *)at);
        at += replica->group.count * sizeof(struct rs_cut);
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        struct lane_record *header = (void *)at;
        uint64_t prev = flags & HAS_CUTS ? lane->applied.index : lane->stored.taken;
        *header = (struct lane_record){.term = lane->term,
                                       .voted_for = lane->voted_for,
                                       .prev = prev,
                                       .commit = lane->commit,
                                       .applied = lane->applied.index,
                                       .size = rs_log_bytes(&lane->log, prev, lane->log.last)};
        rs_log_copy(&lane->log, prev, lane->log.last, header + 1);
        at += sizeof *header + header->size;
    }
    return (size_t)(at - buffer);
}

static void mark_taken(struct rs_replica *replica)
{
    struct rs_journal_state *journal = &replica->journal;
    journal->identity_dirty = false;
    journal->install = false;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        lane->stored.taken = lane->log.last;
        lane->stored.vote_dirty = false;
        journal->applied_taken[i] = lane->applied.index;
    }
}

size_t rs_replica_take_record(struct rs_replica *replica, void *buffer)
{
    struct rs_journal_state *journal = &replica->journal;
    assert(rs_replica_next_record(replica) != RS_RECORD_NONE);
    uint32_t flags = journal->identity_dirty ? HAS_FOUNDING : 0;
    size_t size = encode(replica, journal->install ? HAS_FOUNDING | HAS_CUTS : flags, buffer);
    mark_taken(replica);
    journal->in_flight = true;
    return size;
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
        lane->stored.vote_synced = !lane->stored.vote_dirty;
        journal->applied_synced[i] = journal->applied_taken[i];
    }
}

size_t rs_replica_take_base(struct rs_replica *replica, void *buffer)
{
    if (replica->pull.phase != RS_PULL_IDLE || replica->pull.damaged) {
        return 0;
    }
    return encode(replica, HAS_FOUNDING | HAS_CUTS, buffer);
}

/* ---- Loading ---- */

struct reader {
    const uint8_t *at;
    size_t left;
};

static const char CUT_SHORT[] = "a record is cut short";

static const void *take(struct reader *reader, size_t size)
{
    if (size > reader->left || size % 8 != 0) {
        return NULL;
    }
    reader->at += size;
    reader->left -= size;
    return reader->at - size;
}

static const char *load_founding(struct rs_replica *replica, struct reader *reader)
{
    const struct rs_founding *founding = take(reader, sizeof *founding);
    const char *problem = founding == NULL ? CUT_SHORT : rs_founding_check(founding);
    if (problem != NULL) {
        return problem;
    }
    if (!rs_replica_has_owners(replica) && founding->lanes != 1) {
        return "it was written under a protocol with several lanes";
    }
    if (!rs_replica_is_founded(replica)) {
        return rs_founding_adopt(replica, founding) ? NULL : "there is no memory for its lanes";
    }
    if (founding->lanes != replica->founding.lanes) {
        return "a record has another number of lanes than the ones before it";
    }
    replica->founding = *founding;
    return NULL;
}

static const char *load_cuts(struct rs_replica *replica, struct reader *reader)
{
    const struct rs_cut *cuts = take(reader, replica->group.count * sizeof *cuts);
    if (cuts == NULL || replica->journal.recovered) {
        return cuts == NULL ? CUT_SHORT : "a base follows other records";
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const char *problem = rs_cut_check(&cuts[i]);
        if (problem != NULL) {
            return problem;
        }
    }
    rs_pull_install(replica, cuts);
    return NULL;
}

static const char *load_entries(struct rs_lane *lane, const struct lane_record *header,
                                struct rs_entries entries)
{
    const char *problem =
        rs_entries_check(entries, lane->context->settings.max_command, header->term);
    if (problem != NULL) {
        return problem;
    }
    if (header->prev < lane->commit || header->prev > lane->log.last) {
        return "a record does not follow on from the ones before it";
    }
    lane->log.keep = lane->applied.index;
    rs_lane_truncate(lane, header->prev);
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        if (rs_lane_append(lane, entry, entry + 1) == NULL) {
            return "its unapplied entries do not fit in memory: start with the log-bytes that it "
                   "was written with";
        }
    }
    return NULL;
}

static const char *load_lane(struct rs_lane *lane, struct reader *reader, uint64_t *applied)
{
    const struct lane_record *header = take(reader, sizeof *header);
    const void *entries = header == NULL ? NULL : take(reader, header->size);
    if (entries == NULL) {
        return CUT_SHORT;
    }
    const char *problem = load_entries(lane, header, rs_entries_at(entries, header->size));
    if (problem != NULL) {
        return problem;
    }
    if (header->term < lane->term || header->term >= RS_NUMBER_LIMIT ||
        header->voted_for >= RS_IDS || header->commit > lane->log.last ||
        header->applied > header->commit) {
        return "a record has a term, vote or index out of range";
    }
    lane->term = header->term;
    lane->voted_for = (uint32_t)header->voted_for;
    lane->commit = rs_max(lane->commit, header->commit);
    *applied = header->applied;
    return NULL;
}

const char *rs_replica_load(struct rs_replica *replica, const void *record, size_t size)
{
    struct reader reader = {.at = record, .left = size};
    const struct record *header = take(&reader, sizeof *header);
    if (header == NULL || (header->flags & ~(HAS_FOUNDING | HAS_CUTS)) != 0) {
        return header == NULL ? CUT_SHORT : "a record has unknown flags";
    }
    const char *problem = header->flags & HAS_FOUNDING ? load_founding(replica, &reader) : NULL;
    if (problem == NULL && !rs_replica_is_founded(replica)) {
        problem = "the first record has no founding";
    }
    if (problem == NULL && header->flags & HAS_CUTS) {
        problem = load_cuts(replica, &reader);
    }
    uint64_t applied[RS_MAX_LANES] = {0};
    for (uint32_t i = 0; i < replica->group.count && problem == NULL; i++) {
        problem = load_lane(&replica->group.lanes[i], &reader, &applied[i]);
    }
    if (problem != NULL || reader.left != 0) {
        return problem != NULL ? problem : "a record is longer than its contents";
    }
    rs_apply_replay(replica, applied);
    replica->journal.boots = header->boots;
    replica->journal.recovered = true;
    mark_taken(replica);
    rs_replica_synced(replica);
    return NULL;
}
