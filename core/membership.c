/* Who is in a cluster, the single-member changes to that, and quorum arithmetic. */
#include "core/membership.h"

#include <string.h>

static uint32_t place_of(const struct rs_membership *membership, uint32_t id)
{
    return rs_count(membership->all & (rs_bit(id) - 1));
}

const struct rs_member *rs_membership_find(const struct rs_membership *membership, uint32_t id)
{
    return rs_has(membership->all, id) ? &membership->members[place_of(membership, id)] : NULL;
}

struct rs_member *rs_membership_edit(struct rs_membership *membership, uint32_t id)
{
    assert(rs_has(membership->all, id));
    return &membership->members[place_of(membership, id)];
}

size_t rs_membership_bytes(const struct rs_membership *membership)
{
    return offsetof(struct rs_membership, members) +
           rs_count(membership->all) * sizeof(struct rs_member);
}

const char *rs_membership_check(const struct rs_membership *membership, size_t size)
{
    if (size < offsetof(struct rs_membership, members) || size > sizeof *membership ||
        size != rs_membership_bytes(membership)) {
        return "a membership has the wrong size";
    }
    uint64_t voters = membership->voters;
    uint64_t seated = voters | membership->returning;
    if (voters == 0 || rs_count(seated) > RINGSTAR_MAX_VOTERS || rs_has(membership->all, 0) ||
        (seated & ~membership->all) != 0 || (voters & membership->returning) != 0) {
        return "a membership has a bad set of voters";
    }
    for (size_t lane = 0; lane < sizeof membership->owners; lane++) {
        if (membership->owners[lane] >= RS_IDS) {
            return "a membership has a bad owner";
        }
    }
    for (uint32_t i = 0; i < rs_count(membership->all); i++) {
        if (membership->members[i].address[RINGSTAR_MAX_ADDRESS - 1] != 0) {
            return "a membership has a bad address";
        }
    }
    return NULL;
}

void rs_membership_decode(struct rs_membership *membership, const struct rs_entry *entry)
{
    assert(entry->kind == RS_ENTRY_MEMBERSHIP && entry->size <= sizeof *membership);
    memset(membership, 0, sizeof *membership);
    memcpy(membership, entry + 1, entry->size);
}

int32_t rs_membership_lane(const struct rs_membership *membership, uint32_t id)
{
    for (int32_t lane = 0; lane < RS_MAX_LANES; lane++) {
        if (membership->owners[lane] == id) {
            return lane;
        }
    }
    return -1;
}

void rs_membership_add(struct rs_membership *membership, uint32_t id, const char *address)
{
    uint32_t count = rs_count(membership->all);
    uint32_t place = place_of(membership, id);
    assert(!rs_has(membership->all, id) && count < RINGSTAR_MAX_MEMBERS);
    struct rs_member *member = &membership->members[place];
    memmove(member + 1, member, (count - place) * sizeof *member);
    *member = (struct rs_member){.joined = membership->version};
    memcpy(member->address, address, strnlen(address, RINGSTAR_MAX_ADDRESS - 1));
    membership->all |= rs_bit(id);
}

/* Gives each lane without an owner to a voter without a lane, while there are both. */
static void assign_lanes(struct rs_membership *membership, uint32_t lanes)
{
    uint64_t spare = membership->voters;
    for (uint32_t lane = 0; lane < lanes; lane++) {
        spare &= ~rs_bit(membership->owners[lane]);
    }
    for (uint32_t lane = 0; lane < lanes && spare != 0; lane++) {
        if (membership->owners[lane] == 0) {
            membership->owners[lane] = (uint8_t)rs_pop(&spare);
        }
    }
}

void rs_membership_promote(struct rs_membership *membership, uint32_t id, uint32_t lanes)
{
    assert(rs_has(membership->all, id));
    membership->voters |= rs_bit(id);
    membership->returning &= ~rs_bit(id);
    assign_lanes(membership, lanes);
}

void rs_membership_remove(struct rs_membership *membership, uint32_t id, uint32_t lanes)
{
    assert(rs_has(membership->all, id) && membership->voters != rs_bit(id));
    uint32_t count = rs_count(membership->all) - 1;
    uint32_t place = place_of(membership, id);
    struct rs_member *member = &membership->members[place];
    memmove(member, member + 1, (count - place) * sizeof *member);
    memset(&membership->members[count], 0, sizeof *member);
    membership->all &= ~rs_bit(id);
    membership->voters &= ~rs_bit(id);
    membership->returning &= ~rs_bit(id);
    int32_t lane = rs_membership_lane(membership, id);
    if (lane >= 0) {
        membership->owners[lane] = 0;
    }
    assign_lanes(membership, lanes);
}

void rs_membership_readmit(struct rs_membership *membership, uint32_t id, uint64_t incarnation)
{
    assert(rs_has(membership->all, id) && membership->voters != rs_bit(id));
    struct rs_member *member = &membership->members[place_of(membership, id)];
    member->incarnation = incarnation;
    member->joined = membership->version;
    membership->returning |= membership->voters & rs_bit(id);
    membership->voters &= ~rs_bit(id);
}

uint64_t rs_majority_value(uint64_t voters, const uint64_t *values)
{
    uint64_t descending[RINGSTAR_MAX_VOTERS] = {0};
    uint32_t count = 0;
    while (voters != 0) {
        uint64_t value = values[rs_pop(&voters)];
        uint32_t place = count++;
        for (; place > 0 && descending[place - 1] < value; place--) {
            descending[place] = descending[place - 1];
        }
        descending[place] = value;
    }
    return descending[count / 2];
}
