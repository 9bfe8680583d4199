/* The checks on what is accepted and committed out of order. */
#include <inttypes.h>

#include "core/window.h"
#include "replica/records.h"
#include "tests/sim/checks.h"

/* A window is its ballot's log, with a hole for each entry that goes in order. */
static void check_contents(struct sim_node *node, const struct rs_lane *lane)
{
    struct sim_ballot *ballot = sim_find_ballot(sim_history_of(node, lane), rs_lane_ballot(lane));
    for (uint64_t index = lane->log.last + 1; index <= rs_lane_end(lane); index++) {
        if (ballot == NULL || index <= ballot->first || index > ballot->last ||
            lane->window.base != lane->log.last) {
            sim_fail(node->sim, "replica %u has a window that is not of its ballot", node->id);
        }
        const struct rs_entry *entry = rs_log_at(&lane->window, index);
        const struct sim_slot *slot = sim_slot_at(&ballot->slots, index - ballot->first);
        if (entry->term != ballot->term || slot->is_membership ||
            (slot->in_order ? !rs_entry_is_hole(entry) : sim_value_of(entry) != slot->value)) {
            sim_fail(node->sim, "replica %u has the wrong entry %" PRIu64 " in its window",
                     node->id, index);
        }
    }
}

/* What has run ahead is committed, and has passed no change of members. */
static void check_floor(struct sim_node *node, const struct rs_lane *lane)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    uint64_t floor = lane->applied.floor;
    if (!lane->context->rule.has_window || floor <= lane->applied.index ||
        node->replica->founding.recoveries != 0) {
        return;
    }
    if (floor > history->chosen_count && sim_slot_at(&history->chosen_ahead, floor)->term == 0) {
        sim_fail(node->sim, "replica %u has run entry %" PRIu64 ", which is not committed",
                 node->id, floor);
    }
    if (lane->applied.index < lane->membership_index && lane->membership_index < floor) {
        sim_fail(node->sim, "replica %u has run entry %" PRIu64 " before a change of members",
                 node->id, floor);
    }
}

void sim_check_window(struct sim_node *node, const struct rs_lane *lane,
                      const struct sim_shadow *before)
{
    struct sim_lane_history *history = sim_history_of(node, lane);
    check_contents(node, lane);
    uint64_t from = rs_max(lane->commit, before->term == lane->term ? before->commit_ahead : 0);
    for (uint64_t index = from + 1; lane->role == RS_LEADER && index <= lane->commit_ahead;
         index++) {
        const struct rs_entry *entry = rs_log_at(&lane->log, index);
        if (rs_entry_may_overtake(entry)) {
            sim_paxos_check_chosen(node, lane, index);
            *sim_slot_at(&history->chosen_ahead, index) =
                (struct sim_slot){.term = lane->term, .value = sim_value_of(entry)};
        }
    }
    check_floor(node, lane);
}

/* A restart need not come for a record to be wrong. */
void sim_check_record(struct sim_node *node, const struct sim_record *record)
{
    struct rs_record parsed;
    if (!node->replica->context.rule.has_window || node->sim->checks == NULL) {
        return;
    }
    const char *problem = rs_record_parse(node->replica, record->data, record->size, &parsed);
    if (problem != NULL) {
        sim_fail(node->sim, "replica %u writes a record that it cannot load: %s", node->id,
                 problem);
    }
    const struct rs_lane *lane = &node->replica->group.lanes[0];
    if (rs_log_term(&lane->log, parsed.lanes[0].last) != rs_lane_ballot(lane) ||
        parsed.lanes[0].last < lane->membership_index) {
        sim_fail(node->sim, "replica %u writes a record that stops short of its ballot or members",
                 node->id);
    }
}

/* Unless it is in doubt, a replica comes back with the log and the window that it had synced. */
void sim_check_window_kept(struct sim_node *node)
{
    const struct rs_lane *lane = &node->replica->group.lanes[0];
    const struct sim_acceptor *synced = &node->disk.landed;
    if (lane->context->rule.has_window && !lane->doubt && !node->replica->repair.active &&
        rs_lane_ballot(lane) == synced->ballot &&
        (lane->log.last < synced->last || rs_lane_end(lane) < synced->end)) {
        sim_fail(node->sim, "replica %u comes back with less than it had synced, and no doubt",
                 node->id);
    }
}

void sim_check_proposal_keeps_ahead(struct sim_node *node, const struct rs_lane *lane,
                                    uint64_t index)
{
    const struct sim_slot *chosen = sim_slot_at(&sim_history_of(node, lane)->chosen_ahead, index);
    if (chosen->term != 0 && chosen->term < lane->term && node->replica->founding.recoveries == 0 &&
        chosen->value != sim_value_of(rs_log_at(&lane->log, index))) {
        sim_fail(node->sim, "replica %u leads without entry %" PRIu64 ", committed out of order",
                 node->id, index);
    }
}
