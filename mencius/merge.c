/* Merges the lanes into one order, and runs a command early when it commutes with all before it. */
#include "mencius/mencius.h"

#include <string.h>

/* A skip outlives its sender's term: it holds whoever leads later. */
static void fold_skip(struct rs_mencius *mencius, uint32_t number)
{
    const struct rs_skip *skip = &mencius->skips[number];
    if (mencius->group->lanes[number].applied.index >= skip->index) {
        mencius->closed[number] = rs_max(mencius->closed[number], skip->round);
    }
}

bool rs_mencius_receive(void *state, const struct rs_header *message)
{
    struct rs_mencius *mencius = state;
    const struct rs_skip *skip = (const void *)message;
    struct rs_skip *known = &mencius->skips[skip->header.lane];
    mencius->horizon = rs_max(mencius->horizon, skip->horizon);
    fold_skip(mencius, skip->header.lane);
    if (skip->term >= known->term && skip->round >= known->round) {
        *known = *skip;
        return true;
    }
    return false;
}

void rs_mencius_forget_skips(void *state)
{
    struct rs_mencius *mencius = state;
    memset(mencius->skips, 0, sizeof mencius->skips);
    memset(mencius->closed, 0, sizeof mencius->closed);
}

void rs_mencius_cut(const void *state, struct rs_cut *cut)
{
    cut->horizon = ((const struct rs_mencius *)state)->horizon;
}

void rs_mencius_install(void *state, const struct rs_cut *cut)
{
    struct rs_mencius *mencius = state;
    mencius->horizon = rs_max(mencius->horizon, cut->horizon);
    memset(mencius->gapless, 0, sizeof mencius->gapless);
    memset(mencius->closed, 0, sizeof mencius->closed);
}

bool rs_mencius_is_revoked(const struct rs_lane *lane, const struct rs_entry *entry)
{
    return entry->round <= lane->applied.floor;
}

bool rs_mencius_consume(void *state, struct rs_lane *lane, const struct rs_entry *entry)
{
    struct rs_mencius *mencius = state;
    struct rs_applied *applied = &lane->applied;
    if (entry->kind == RS_ENTRY_MARK) {
        applied->reserved = rs_max(applied->reserved, *(const uint64_t *)(entry + 1));
    } else if (rs_entry_is_value(entry)) {
        if (rs_mencius_is_revoked(lane, entry)) {
            lane->context->tallies[RS_TALLY_REVOKED]++;
            return false;
        }
        mencius->horizon = rs_max(mencius->horizon, entry->round);
    }
    applied->floor = rs_max(applied->floor, entry->round);
    return true;
}

/* Whether the log holds every value up to `round` that can still count in a lane. An uncommitted
 * entry alone never shows that: it may have been adopted without the values before it. */
static bool is_seen(const struct rs_mencius *mencius, uint32_t number, uint64_t round)
{
    const struct rs_log *log = &mencius->group->lanes[number].log;
    const struct rs_skip *skip = &mencius->skips[number];
    return skip->round >= round && skip->index >= log->base && skip->index <= log->last &&
           rs_log_term(log, skip->index) == skip->term;
}

/* Whether no value up to `round` is left to run in a lane. */
static bool is_passed(struct rs_mencius *mencius, uint32_t number, uint64_t round,
                      const struct rs_entry *head)
{
    const struct rs_lane *lane = &mencius->group->lanes[number];
    fold_skip(mencius, number);
    if (rs_max(lane->applied.floor, mencius->closed[number]) >= round) {
        return true;
    }
    if (head == NULL && lane->applied.index < lane->log.last && is_seen(mencius, number, round)) {
        head = rs_log_at(&lane->log, lane->applied.index + 1);
    }
    return head != NULL && rs_entry_is_value(head) && head->round > round;
}

/* The last round of lane `other` that comes before an entry of lane `number`. */
static uint64_t round_before(const struct rs_entry *entry, uint32_t number, uint32_t other)
{
    return other < number ? entry->round : entry->round - 1;
}

static bool follows_gap(struct rs_mencius *mencius, uint32_t number, const struct rs_entry *entry)
{
    for (uint32_t other = 0; other < mencius->group->count && rs_entry_is_value(entry); other++) {
        if (other != number &&
            !is_passed(mencius, other, round_before(entry, number, other), NULL)) {
            return true;
        }
    }
    return false;
}

static size_t bytes_past_gap(const struct rs_mencius *mencius, const struct rs_lane *lane)
{
    uint64_t gapless = rs_max(mencius->gapless[lane->number], lane->log.base);
    return rs_log_bytes(&lane->log, gapless, lane->applied.index);
}

/* A lane runs early only within an eighth of its log, so a quarter holds all that did. */
uint64_t rs_mencius_retain(void *state, const struct rs_lane *lane)
{
    struct rs_mencius *mencius = state;
    uint64_t *gapless = &mencius->gapless[lane->number];
    *gapless = rs_max(*gapless, lane->log.base);
    while (*gapless < lane->applied.called &&
           (bytes_past_gap(mencius, lane) > lane->log.limit / 4 ||
            !follows_gap(mencius, lane->number, rs_log_at(&lane->log, *gapless + 1)))) {
        ++*gapless;
    }
    if (*gapless >= lane->applied.called) {
        *gapless = lane->applied.index;
    }
    return *gapless;
}

static bool may_run(struct rs_mencius *mencius, const struct rs_entry *const *heads,
                    uint32_t number)
{
    struct rs_group *group = mencius->group;
    const struct rs_entry *entry = heads[number];
    struct rs_keys keys;
    bool early = false;
    for (uint32_t other = 0; other < group->count; other++) {
        uint64_t round = round_before(entry, number, other);
        if (other == number || is_passed(mencius, other, round, heads[other])) {
            continue;
        }
        if (group->context->host.keys == NULL || !is_seen(mencius, other, round)) {
            return false;
        }
        if (!early) {
            if (bytes_past_gap(mencius, &group->lanes[number]) >
                group->lanes[number].log.limit / 8) {
                return false;
            }
            rs_keys_of_entry(group->context, entry, &keys);
            early = true;
        }
        if (rs_conflicts_last(&group->conflicts[other], &keys) >
            group->lanes[other].applied.index) {
            return false;
        }
    }
    group->context->tallies[RS_TALLY_EARLY] += early;
    if (!early) {
        mencius->gapless[number] = group->lanes[number].applied.index + 1;
    }
    return true;
}

static int32_t first_slot(const struct rs_group *group, const struct rs_entry *const *heads)
{
    int32_t first = -1;
    for (uint32_t i = 0; i < group->count; i++) {
        if (heads[i] != NULL && (first < 0 || heads[i]->round < heads[first]->round)) {
            first = (int32_t)i;
        }
    }
    return first;
}

int32_t rs_mencius_pick(void *state, const struct rs_entry *const *heads, bool vouched)
{
    struct rs_mencius *mencius = state;
    int32_t first = first_slot(mencius->group, heads);
    if (first < 0 || vouched || may_run(mencius, heads, (uint32_t)first)) {
        return first;
    }
    for (uint32_t i = 0; i < mencius->group->count; i++) {
        if (heads[i] == NULL) {
            continue;
        }
        /* Its owner may have died before it could say how far the others have to skip. */
        mencius->horizon = rs_max(mencius->horizon, heads[i]->round);
        if (i != (uint32_t)first && may_run(mencius, heads, i)) {
            return (int32_t)i;
        }
    }
    return -1;
}
