/* Who is in a cluster, the single-member changes to that, and quorum arithmetic. */
#ifndef RS_CORE_MEMBERSHIP_H
#define RS_CORE_MEMBERSHIP_H

#include "core/wire.h"

/* NULL if `id` is no member. */
const struct rs_member *rs_membership_find(const struct rs_membership *membership, uint32_t id);

/* The same for a member that is to be changed. */
struct rs_member *rs_membership_edit(struct rs_membership *membership, uint32_t id);

/* The size of its encoding in an entry. */
size_t rs_membership_bytes(const struct rs_membership *membership);
const char *rs_membership_check(const struct rs_membership *membership, size_t size);
void rs_membership_decode(struct rs_membership *membership, const struct rs_entry *entry);

/* The lane that `id` owns, or -1. */
int32_t rs_membership_lane(const struct rs_membership *membership, uint32_t id);

/* Each of these edits a membership whose version the caller has already raised. */
void rs_membership_add(struct rs_membership *membership, uint32_t id, const char *address);
void rs_membership_promote(struct rs_membership *membership, uint32_t id, uint32_t lanes);
void rs_membership_remove(struct rs_membership *membership, uint32_t id, uint32_t lanes);
/* Makes `id` a learner with a new incarnation. If it voted, it will again. */
void rs_membership_readmit(struct rs_membership *membership, uint32_t id, uint64_t incarnation);

static inline bool rs_is_majority(uint64_t voters, uint64_t set)
{
    return 2 * rs_count(voters & set) > rs_count(voters);
}

/* The highest value that a majority of `voters` has reached; `values` is indexed by id. */
uint64_t rs_majority_value(uint64_t voters, const uint64_t *values);

#endif
