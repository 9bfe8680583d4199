/* Reports, in which replicas check what should be impossible: that one has another history, or less
 * than it has acked. Either means that a disk has lost data unnoticed, or was put back from a copy.
 */
#include <stdio.h>

#include "core/leader.h"
#include "core/lineage.h"
#include "replica/state.h"

static size_t report_bytes(const struct rs_replica *replica)
{
    return sizeof(struct rs_report) + replica->group.count * sizeof(struct rs_lane_report);
}

/* Returns false if one is due and was lost. */
bool rs_reports_send(struct rs_replica *replica, uint32_t peer)
{
    struct rs_context *context = &replica->context;
    if (!rs_replica_is_founded(replica) || !rs_peer_reads(replica, peer, RS_WIRE_REPORTS)) {
        return true;
    }
    struct rs_header header = {.type = RS_MSG_REPORT, .stream = context->settings.window_scale};
    struct rs_report *report = rs_send(context, peer, header, report_bytes(replica));
    if (report == NULL) {
        return false;
    }
    report->versions = context->versions;
    /* What an earlier incarnation acked is known to be gone. */
    bool same = context->incarnations[peer] == replica->peers.greetings[peer].incarnation;
    struct rs_lane_report *parts = (void *)(report + 1);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        parts[i] = (struct rs_lane_report){.applied = lane->applied.index,
                                           .newest = lane->lineage.landmarks[0]};
        if (lane->role == RS_LEADER && same) {
            parts[i].acked_term = lane->term;
            parts[i].acked = lane->leader.progress[peer].match;
        }
    }
    return true;
}

static void fail(struct rs_replica *replica, const char *message)
{
    struct rs_context *context = &replica->context;
    context->tallies[RS_TALLY_DIFFERED]++;
    replica->failed = true;
    context->host.fail(context->host.arg, message);
}

static bool has_forgotten(const struct rs_lane *lane, const struct rs_lane_report *part)
{
    return part->acked != 0 &&
           (lane->term < part->acked_term ||
            (lane->term == part->acked_term && lane->log.last < part->acked && !lane->doubt));
}

const char *rs_reports_receive(struct rs_replica *replica, uint32_t peer,
                               const struct rs_report *report, size_t size)
{
    struct rs_context *context = &replica->context;
    if (size != report_bytes(replica)) {
        return "its report has the wrong number of lanes";
    }
    if (!rs_versions_take_up(replica, &report->versions)) {
        return "the cluster has taken up formats that this release cannot read: upgrade this "
               "replica";
    }
    uint32_t scale = rs_scale_with(context, peer);
    context->window_scales[peer] = report->header.stream;
    context->changed |= scale != rs_scale_with(context, peer);
    const struct rs_lane_report *parts = (const void *)(report + 1);
    for (uint32_t i = 0; i < replica->group.count; i++) {
        const struct rs_lane *lane = &replica->group.lanes[i];
        /* The one that is ahead can tell, and its beacon tells the other. */
        if (parts[i].applied <= lane->applied.index &&
            rs_lineage_differs(&lane->lineage, &parts[i].newest, parts[i].applied)) {
            replica->peers.told &= ~rs_bit(peer);
            context->differing |= rs_bit(peer);
            context->changed = true;
        } else if (!replica->repair.active && has_forgotten(lane, &parts[i])) {
            fail(replica, "its data directory has less than it has acknowledged, so it is an "
                          "older copy or has lost "
                          "writes; move the directory away and restart with join-only, to "
                          "rejoin from the others");
            break;
        }
    }
    return NULL;
}

/* A minority of those that differ is refused, and stops by this same rule. */
static void stop_if_outvoted(struct rs_replica *replica)
{
    struct rs_context *context = &replica->context;
    if (!rs_is_majority(replica->group.lanes[0].membership.voters, context->differing)) {
        return;
    }
    fail(
        replica,
        "its history differs from the majority's, so replicas have lost data or were put back from "
        "old copies; keep its data directory, which may hold commands that the others lack");
}

void rs_reports_review(struct rs_replica *replica)
{
    const struct rs_group *group = &replica->group;
    uint64_t landmarks = 0;
    for (uint32_t i = 0; i < group->count; i++) {
        landmarks += group->lanes[i].lineage.landmarks[0].hash;
    }
    if (landmarks != replica->peers.landmarks) {
        replica->peers.landmarks = landmarks;
        replica->peers.told = 0;
    }
    if (replica->context.differing != 0) {
        stop_if_outvoted(replica);
    }
    /* A leader may need the new version before it can commit, to send a state that is ahead. */
    if (group->lanes[0].role == RS_LEADER && rs_group_is_settled(group)) {
        rs_versions_agree(replica, group->lanes[0].membership.all);
    }
}
