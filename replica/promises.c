/* Outwaits the leases that a replica granted before it restarted.
 *
 * It has forgotten who holds them, and the membership that it granted under need not have reached
 * its disk. So it lists everyone as a holder, and counts toward no commit, until they have run out.
 * Its records say how long that is, since it may be back with shorter leases or none. */
#include "replica/state.h"

uint64_t rs_promises_longest(const struct rs_replica *replica)
{
    const struct rs_settings *settings = &replica->context.settings;
    uint64_t own_ns =
        replica->policy.row->timed ? settings->lease_ns + settings->lease_margin_ns : 0;
    return rs_max(own_ns, replica->promises.inherited_ns);
}

/* Records are not loaded in order, but within one boot the length only falls. */
void rs_promises_load(struct rs_promises *promises, uint32_t boots, uint64_t longest_ns)
{
    if (boots >= promises->boots_seen) {
        promises->boots_seen = (uint64_t)boots + 1;
        promises->inherited_ns = longest_ns;
    } else if (boots == promises->boots_seen - 1) {
        promises->inherited_ns = rs_min(promises->inherited_ns, longest_ns);
    }
}

void rs_promises_forget(struct rs_replica *replica)
{
    replica->promises.forgotten = rs_promises_longest(replica) != 0;
    replica->promises.until_ns = 0;
}

void rs_promises_bind(struct rs_replica *replica)
{
    struct rs_promises *promises = &replica->promises;
    if (promises->until_ns == 0) {
        promises->until_ns = replica->context.now_ns + rs_promises_longest(replica);
    }
    if (rs_is_due(&replica->context, promises->until_ns)) {
        *promises = (struct rs_promises){0};
    }
    for (uint32_t i = 0; i < replica->group.count; i++) {
        struct rs_lane *lane = &replica->group.lanes[i];
        uint64_t granted = replica->policy.row->bind != NULL ? lane->holders : 0;
        lane->holders = promises->forgotten ? ~rs_bit(0) : granted;
    }
}
