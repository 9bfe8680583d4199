/* Has the membership follow a replica that is back at another address.
 *
 * Others may rightly know a replica by another name than its own, so the two differing is no sign
 * of a move. The membership keeps a digest of the name that the replica had for itself. */
#include <string.h>

#include "replica/state.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

uint32_t rs_moves_digest(const char *address)
{
    return (uint32_t)XXH3_64bits(address, strlen(address)) | 1;
}

const char *rs_moves_own_address(const struct rs_replica *replica)
{
    const struct rs_replica_options *options = &replica->options;
    for (uint32_t i = 0; i < options->founder_count; i++) {
        if (options->founders[i].id == replica->context.id) {
            return options->founders[i].address;
        }
    }
    return "";
}

void rs_moves_note_first_name(const struct rs_replica *replica, struct rs_membership *membership,
                              uint32_t id)
{
    struct rs_member *member = rs_membership_edit(membership, id);
    if (member->incarnation == 0 && member->own_name == 0) {
        member->own_name = id == replica->context.id
                               ? rs_moves_digest(rs_moves_own_address(replica))
                               : replica->peers.beacons[id].header.stream;
    }
}

void rs_moves_record(struct rs_membership *membership, uint32_t id, const char *address)
{
    struct rs_member *member = rs_membership_edit(membership, id);
    memset(member->address, 0, sizeof member->address);
    memcpy(member->address, address, strnlen(address, sizeof member->address - 1));
    member->own_name = rs_moves_digest(address);
}

static bool can_be_dialled(const char *address)
{
    return address[0] != 0 && strncmp(address, "0.0.0.0:", 8) != 0 &&
           strncmp(address, "[::]:", 5) != 0;
}

void rs_moves_review(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    const struct rs_lane *lane = &replica->group.lanes[0];
    const char *address = rs_moves_own_address(replica);
    if (context->versions.wire < RS_WIRE_REPORTS || !rs_founding_is_member(replica) ||
        lane->leader_id == 0 || !rs_lane_is_settled(lane) || !can_be_dialled(address)) {
        return;
    }
    const struct rs_member *member = rs_membership_find(&lane->membership, context->id);
    uint32_t known = member->own_name != 0 ? member->own_name : rs_moves_digest(member->address);
    if (known == rs_moves_digest(address) ||
        !rs_every(context, &replica->admin.move_ns, 2 * context->settings.heartbeat_ns)) {
        return;
    }
    struct rs_admin_request request = {.header = {.type = RS_MSG_ADMIN},
                                       .version = lane->membership.version,
                                       .op = RS_ADMIN_MOVE,
                                       .id = context->id};
    memcpy(request.address, address, strnlen(address, sizeof request.address - 1));
    rs_admin_offer(replica, &request);
}
