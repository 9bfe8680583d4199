/* FLAIR at a replica: a read policy under which followers answer the reads that a router sends
 * them. The leader tells the router of others' writes, and the voters fence a router that has been
 * deposed. All other reads are index reads. */
#ifndef RS_FLAIR_FLAIR_H
#define RS_FLAIR_FLAIR_H

#include "flair/key_groups.h"
#include "lease/policy.h"

extern const struct rs_read_policy rs_policy_flair;

#define RS_NO_ROUTER UINT32_MAX

/* A voter's record of the session to which it has granted a lease. */
struct rs_fence {
    struct rs_reign reign;
    uint32_t client;
    uint64_t readers;
    uint64_t until_ns; /* 0 while the session lasts */
};

/* A leader's record of the session that it has opened. */
struct rs_herald {
    struct rs_reign reign;
    uint32_t client;
    bool is_over; /* and its end has yet to be appended */
    uint64_t own_session;
    uint64_t own_sequence;

    /* Indexes through which entries have been looked at, others' writes have been reported, the
     * router has acknowledged that, and it thus knows of every write. */
    uint64_t scanned;
    uint64_t reported;
    uint64_t acknowledged;
    uint64_t cleared;
    uint64_t shown; /* a sum of what the last view said of the matches */

    bool heard;
    uint64_t silent_ns;
    uint64_t late_ns; /* 0 unless a commit waits for a receipt */

    uint32_t bidder;
    uint32_t shunned; /* it has held up writes, and is offered no session until `pardon_ns` */
    uint64_t pardon_ns;
};

struct rs_flair {
    struct rs_group *group;
    struct rs_fence fence;
    struct rs_herald herald;
};

/* flair.c */
/* The session that this replica's log is in, if its last landmark opened one. */
struct rs_reign rs_flair_reign(const struct rs_flair *flair);
bool rs_flair_has_ended(const struct rs_flair *flair, const struct rs_reign *reign);
/* Room for a message to a router, or NULL, which counts as a loss on the way. */
void *rs_flair_reserve(const struct rs_flair *flair, uint32_t client, size_t size);
void rs_flair_say_ended(const struct rs_flair *flair, uint32_t client,
                        const struct rs_reign *reign);

/* fence.c */
void rs_fence_grant(struct rs_flair *flair, uint32_t client, const struct rs_router_lease *ask);
void rs_fence_bind(struct rs_flair *flair);

/* herald.c */
void rs_herald_take_bid(struct rs_flair *flair, uint32_t client, const struct rs_router_word *bid);
void rs_herald_take_receipt(struct rs_flair *flair, uint32_t client,
                            const struct rs_router_receipt *receipt);
void rs_herald_client_down(struct rs_flair *flair, uint32_t client);
void rs_herald_bind(struct rs_flair *flair);
void rs_herald_send(struct rs_flair *flair);

#endif
