/* Asks for leases, and knows until when a majority of them holds. */
#ifndef RS_LEASE_HOLDER_H
#define RS_LEASE_HOLDER_H

#include "core/group.h"

struct rs_holder {
    struct rs_group *group;
    bool leader_only;
    uint64_t renew_ns;
    uint64_t asked_ns;
    uint64_t held_until_ns;
    uint64_t expires_ns[RS_IDS]; /* of each grantor's lease that counts */
    uint64_t waiting;            /* grantors whose latest grant does not count yet */
    struct rs_lease_grant grants[RS_IDS];
};

const char *rs_holder_receive(struct rs_holder *holder, uint32_t peer,
                              const struct rs_lease_grant *grant);

/* The grantor is another incarnation now. */
void rs_holder_forget(struct rs_holder *holder, uint32_t peer);

/* Forgets every lease, as when a snapshot may have taken the state back. */
void rs_holder_reset(struct rs_holder *holder);

/* Counts again after a change of leader, link or membership. */
void rs_holder_recount(struct rs_holder *holder);
void rs_holder_step(struct rs_holder *holder);

/* Whether every write that was committed by `now_ns` is in this replica's log or state. */
bool rs_holder_holds(const struct rs_holder *holder, uint64_t now_ns);

#endif
