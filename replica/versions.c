/* Takes up a new wire version, or a new format of the embedder's, once every member reads it. Until
 * then nothing is sent or stored that the release before cannot read, so an upgrade can be undone.
 * A wider window waits for every member too, but is given up again for any that has no room. */
#include "replica/state.h"

static bool reads(const struct rs_versions *newest, const struct rs_versions *versions)
{
    return newest->wire >= versions->wire && newest->machine >= versions->machine;
}

bool rs_versions_suit(const struct rs_replica *replica, uint32_t peer)
{
    return reads(&replica->peers.greetings[peer].reads, &replica->context.versions);
}

bool rs_versions_take_up(struct rs_replica *replica, const struct rs_versions *versions)
{
    struct rs_context *context = &replica->context;
    if (reads(&context->versions, versions)) {
        return true;
    }
    if (!reads(&replica->relay.greeting.reads, versions)) {
        return false;
    }
    context->versions.wire = rs_max(context->versions.wire, versions->wire);
    context->versions.machine = rs_max(context->versions.machine, versions->machine);
    context->changed = true;
    replica->journal.versions_dirty = true;
    replica->peers.told = 0;
    if (context->host.take_up != NULL) {
        context->host.take_up(context->host.arg, &context->versions);
    }
    return true;
}

void rs_versions_agree(struct rs_replica *replica, uint64_t members)
{
    struct rs_context *context = &replica->context;
    struct rs_versions common = replica->relay.greeting.reads;
    if ((members & ~replica->peers.heard & ~rs_bit(context->id)) != 0) {
        return;
    }
    while (members != 0) {
        const struct rs_versions *newest = &replica->peers.greetings[rs_pop(&members)].reads;
        common.wire = rs_min(common.wire, newest->wire);
        common.machine = rs_min(common.machine, newest->machine);
    }
    if (reads(&context->versions, &common)) {
        return;
    }
    rs_versions_take_up(replica, &common);
    if (replica->group.lanes[0].term != 0) {
        context->tallies[RS_TALLY_UPGRADED]++;
        rs_say(context, RINGSTAR_LOG_INFO,
               "every member is upgraded: the cluster takes up wire version %llu and machine "
               "version %llu",
               (unsigned long long)context->versions.wire,
               (unsigned long long)context->versions.machine);
    }
}

/* Any member may have to stage all that a leader left uncommitted, so one that is down counts. */
void rs_versions_review_window(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    uint64_t members = 0;
    for (uint32_t i = 0; i < replica->group.count; i++) {
        members |= replica->group.lanes[i].membership.all;
    }
    uint32_t scale = context->versions.wire >= RS_WIRE_REPORTS ? context->settings.window_scale : 1;
    for (members &= ~rs_bit(context->id); members != 0;) {
        scale = (uint32_t)rs_min(scale, rs_scale_with(context, rs_pop(&members)));
    }
    if (scale != context->window_scale) {
        context->tallies[RS_TALLY_WINDOW_WIDENED] += scale > context->window_scale;
        context->window_scale = scale;
        rs_say(context, RINGSTAR_LOG_INFO,
               "the window is %zu entries, the most that every member is known to have room for",
               rs_window_entries(context));
    }
}
