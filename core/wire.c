/* Checks entries and messages that come from a peer or a disk before anything relies on them. */
#include "core/wire.h"

#include <string.h>

#include "core/membership.h"

const char *rs_stamp_check(const struct rs_stamp *stamp, size_t size)
{
    if (stamp->session == 0 || stamp->sequence >= RS_NUMBER_LIMIT ||
        stamp->previous > stamp->oldest || stamp->oldest >= rs_max(1, stamp->sequence) ||
        (stamp->sequence == 0 && size != 0)) {
        return "a client's command has a bad session or sequence number";
    }
    return NULL;
}

static const char *check_payload(const struct rs_entry *entry, size_t max_command)
{
    switch (entry->kind) {
    case RS_ENTRY_NOOP:
    case RS_ENTRY_WITHDRAWN:
        return entry->size == 0 ? NULL : "an empty entry has a payload";
    case RS_ENTRY_MEMBERSHIP:
        return rs_membership_check((const void *)(entry + 1), entry->size);
    case RS_ENTRY_MARK:
        if (entry->size != sizeof(uint64_t) || *(const uint64_t *)(entry + 1) >= RS_NUMBER_LIMIT) {
            return "a mark has a bad reservation";
        }
        return NULL;
    case RS_ENTRY_COMMAND:
    case RS_ENTRY_QUERY:
        return entry->size <= max_command ? NULL : "a command is too large";
    case RS_ENTRY_CLIENT:
        if (entry->size < sizeof(struct rs_stamp) ||
            entry->size - sizeof(struct rs_stamp) > max_command) {
            return "a client's command is too small or too large";
        }
        return rs_stamp_check((const void *)(entry + 1), entry->size - sizeof(struct rs_stamp));
    default:
        return "an entry is of an unknown kind";
    }
}

const char *rs_entries_check(struct rs_entries entries, size_t max_command, uint64_t term)
{
    while (entries.at != entries.end) {
        const struct rs_entry *entry = (const void *)entries.at;
        size_t left = (size_t)(entries.end - entries.at);
        if (left < sizeof *entry || left < rs_entry_bytes(entry)) {
            return "an entry is cut short";
        }
        if (entry->term > term || entry->round >= RS_NUMBER_LIMIT || entry->origin >= RS_IDS) {
            return "an entry has a term, round or origin out of range";
        }
        const char *problem = check_payload(entry, max_command);
        if (problem != NULL) {
            return problem;
        }
        entries.at += rs_entry_bytes(entry);
    }
    return NULL;
}

const char *rs_founding_check(const struct rs_founding *founding)
{
    if (founding->cluster == 0 || founding->lanes == 0 || founding->lanes > RS_MAX_LANES) {
        return "a founding has no cluster or a bad number of lanes";
    }
    return rs_membership_check(&founding->founders, rs_membership_bytes(&founding->founders));
}

const char *rs_cut_check(const struct rs_cut *cut)
{
    const struct rs_applied *applied = &cut->applied;
    uint64_t numbers =
        cut->lane_term | cut->horizon | applied->index | applied->floor | applied->reserved;
    if (numbers >= RS_NUMBER_LIMIT || cut->entry_term > cut->lane_term ||
        applied->called > applied->index || applied->called_term > cut->lane_term) {
        return "a snapshot has a term, index or round out of range";
    }
    return rs_membership_check(&applied->membership, rs_membership_bytes(&applied->membership));
}

/* For each type: the size of its fixed part, how many of the words after the header are terms,
 * indexes or rounds, whether more may follow, and whom it is for. */
static const struct {
    uint16_t size;
    uint8_t numbers;
    bool has_tail;
    uint8_t addressee;
} layouts[RS_MSG_TYPES] = {
    [RS_MSG_APPEND] = {sizeof(struct rs_append), 6, true, RS_FOR_LANE},
    [RS_MSG_ACK] = {sizeof(struct rs_ack), 4, true, RS_FOR_LANE},
    [RS_MSG_VOTE_REQUEST] = {sizeof(struct rs_vote_request), 4, false, RS_FOR_LANE},
    [RS_MSG_VOTE] = {sizeof(struct rs_vote), 2, true, RS_FOR_LANE},
    [RS_MSG_FORWARD] = {sizeof(struct rs_header), 0, true, RS_FOR_REPLICA},
    [RS_MSG_READ_REQUEST] = {sizeof(struct rs_read_message), 2, false, RS_FOR_REPLICA},
    [RS_MSG_READ_INDEX] = {sizeof(struct rs_read_message), 2, false, RS_FOR_REPLICA},
    [RS_MSG_LEASE_REQUEST] = {sizeof(struct rs_lease_request), 0, false, RS_FOR_POLICY},
    [RS_MSG_LEASE_GRANT] = {sizeof(struct rs_lease_grant), 0, false, RS_FOR_POLICY},
    [RS_MSG_LAGGING] = {sizeof(struct rs_lagging), 1, false, RS_FOR_POLICY},
    [RS_MSG_SKIP] = {sizeof(struct rs_skip), 4, false, RS_FOR_ORDERING},
    [RS_MSG_BEACON] = {sizeof(struct rs_beacon), 0, true, RS_FOR_REPLICA},
    [RS_MSG_ADMIN] = {sizeof(struct rs_admin_request), 1, false, RS_FOR_REPLICA},
    [RS_MSG_SNAPSHOT_REQUEST] = {sizeof(struct rs_snapshot_request), 4 * RS_MAX_LANES, false,
                                 RS_FOR_REPLICA},
    [RS_MSG_SNAPSHOT_CHUNK] = {sizeof(struct rs_snapshot_chunk), 2, true, RS_FOR_REPLICA},
    [RS_MSG_SNAPSHOT_CREDIT] = {sizeof(struct rs_snapshot_credit), 1, false, RS_FOR_REPLICA},
    [RS_MSG_REPORT] = {sizeof(struct rs_report), 1, true, RS_FOR_REPLICA},
    [RS_MSG_FETCH] = {sizeof(struct rs_fetch), 4, false, RS_FOR_REPLICA},
    [RS_MSG_FILL] = {sizeof(struct rs_fill), 3, true, RS_FOR_REPLICA},
    [RS_MSG_REACH] = {sizeof(struct rs_reach), 0, false, RS_FOR_RELAY},
    [RS_MSG_RELAYED] = {sizeof(struct rs_envelope), 0, true, RS_FOR_RELAY},
    [RS_MSG_PART] = {sizeof(struct rs_part), 8, true, RS_FOR_ORDERING},
    [RS_MSG_AHEAD] = {sizeof(struct rs_ahead), 3, true, RS_FOR_ORDERING},
    [RS_MSG_AHEAD_ACK] = {sizeof(struct rs_ahead), 3, false, RS_FOR_ORDERING},
    [RS_MSG_UPLOAD] = {sizeof(struct rs_upload), 3, true, RS_FOR_REPLICA},
};

enum rs_addressee rs_message_addressee(const struct rs_header *message)
{
    return layouts[message->type].addressee;
}

static const char *check_admin(const struct rs_admin_request *request)
{
    if (request->id == 0 || request->id >= RS_IDS ||
        memchr(request->address, 0, sizeof request->address) == NULL) {
        return "a membership request has a bad id or address";
    }
    return NULL;
}

static const char *check_envelope(const struct rs_envelope *envelope, size_t size)
{
    uint8_t ids = envelope->from | envelope->to;
    for (size_t i = 0; i < sizeof envelope->carriers; i++) {
        ids |= envelope->carriers[i];
    }
    if (ids >= RS_IDS || envelope->from == 0 || envelope->to == 0 ||
        envelope->from == envelope->to) {
        return "a relayed message has a bad id";
    }
    const struct rs_greeting *greeting = (const void *)(envelope + 1);
    if (envelope->header.flags & (RS_RELAY_OPEN | RS_RELAY_ACCEPT) &&
        (size != sizeof *greeting || greeting->release[RINGSTAR_MAX_RELEASE - 1] != 0)) {
        return "a circuit has a bad greeting";
    }
    return NULL;
}

static const char *check_rest(const struct rs_header *header, const void *tail, size_t size,
                              size_t max_command)
{
    const void *message = header;
    struct rs_entries entries = rs_entries_at(tail, size);
    switch (header->type) {
    case RS_MSG_APPEND:
        return rs_entries_check(entries, max_command, ((const struct rs_append *)message)->term);
    case RS_MSG_VOTE:
        return rs_entries_check(entries, max_command, ((const struct rs_vote *)message)->term);
    case RS_MSG_FILL:
        return rs_entries_check(entries, max_command, ((const struct rs_fill *)message)->term);
    case RS_MSG_AHEAD:
        return rs_entries_check(entries, max_command, ((const struct rs_ahead *)message)->term);
    case RS_MSG_RELAYED:
        return check_envelope(message, size);
    case RS_MSG_ACK:
        return size == (header->flags & RS_ACK_RESTORING ? sizeof(uint64_t) : 0)
                   ? NULL
                   : "an ack has the wrong size";
    case RS_MSG_FORWARD:
        return rs_entries_check(entries, max_command, 0);
    case RS_MSG_BEACON:
        if (size == 0) {
            return NULL;
        }
        return size == sizeof(struct rs_founding) ? rs_founding_check(tail) : "a bad beacon";
    case RS_MSG_ADMIN:
        return check_admin(message);
    case RS_MSG_SNAPSHOT_CHUNK:
        if (rs_align8(((const struct rs_snapshot_chunk *)message)->size) != size) {
            return "a snapshot chunk has the wrong size";
        }
        return NULL;
    default:
        return NULL;
    }
}

const char *rs_message_check(const void *data, size_t size, size_t max_command)
{
    const struct rs_header *header = data;
    if (size < sizeof *header || header->type == 0 || header->type >= RS_MSG_TYPES) {
        return "a message is of an unknown type";
    }
    size_t fixed = layouts[header->type].size;
    if (size < fixed || (size > fixed && !layouts[header->type].has_tail)) {
        return "a message has the wrong size for its type";
    }
    const uint64_t *words = (const void *)(header + 1);
    uint64_t numbers = 0;
    for (size_t i = 0; i < layouts[header->type].numbers; i++) {
        numbers |= words[i];
    }
    if (numbers >= RS_NUMBER_LIMIT) {
        return "a message has a term, index or round out of range";
    }
    return check_rest(header, (const uint8_t *)data + fixed, size - fixed, max_command);
}
