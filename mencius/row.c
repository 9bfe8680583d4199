/* Mencius as an ordering. */
#include "mencius/mencius.h"

static void init(void *state, struct rs_group *group)
{
    ((struct rs_mencius *)state)->group = group;
}

static uint64_t slot_of(const struct rs_group *group, uint32_t lane, const struct rs_entry *entry)
{
    return entry->round * group->count + lane;
}

static const char *receive(void *state, uint32_t peer, const struct rs_header *message, size_t size)
{
    (void)peer;
    (void)size;
    if (message->type == RS_MSG_SKIP) {
        rs_mencius_receive(state, message);
    }
    return NULL;
}

const struct rs_ordering rs_ordering_mencius = {
    .has_owners = true,
    .reorders = true,
    .state_bytes = sizeof(struct rs_mencius),
    .init = init,
    .admit = rs_mencius_admit,
    .is_void = rs_mencius_is_revoked,
    .consume = rs_mencius_consume,
    .pick = rs_mencius_pick,
    .position = slot_of,
    .retain = rs_mencius_retain,
    .cut = rs_mencius_cut,
    .install = rs_mencius_install,
    .forget = rs_mencius_forget_skips,
    .lead = rs_mencius_lead,
    .advance = rs_mencius_skip,
    .eager = rs_mencius_busy_owners,
    .send = rs_mencius_send,
    .receive = receive,
    .peer_up = rs_mencius_peer_up,
};
