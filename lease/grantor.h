/* Grants leases, and lists their holders in every lane's acks until they have run out. */
#ifndef RS_LEASE_GRANTOR_H
#define RS_LEASE_GRANTOR_H

#include "core/group.h"

struct rs_grant {
    uint64_t asked_ns;
    uint64_t expires_ns;
    uint64_t since[RS_MAX_LANES];
};

struct rs_grantor {
    struct rs_group *group;
    bool leader_only;
    uint64_t asking;
    uint64_t holders;
    uint64_t unbroken;  /* holders that have been listed ever since their `since` */
    uint64_t expiry_ns; /* no grant runs out earlier */
    struct rs_grant grants[RS_IDS];
    struct rs_lagging lagging[RS_MAX_LANES]; /* the latest word from each lane's leader */
};

void rs_grantor_receive(struct rs_grantor *grantor, uint32_t peer,
                        const struct rs_lease_request *request);
void rs_grantor_note_lagging(struct rs_grantor *grantor, const struct rs_lagging *lagging);
void rs_grantor_peer_up(struct rs_grantor *grantor, uint32_t peer, bool new_incarnation);
void rs_grantor_step(struct rs_grantor *grantor);

#endif
