/* A lane's window: entries of its ballot that it has accepted past the end of its log. */
#include "core/window.h"

#include <string.h>

size_t rs_lane_tail_bytes(const struct rs_lane *lane, uint64_t after)
{
    return rs_log_bytes(&lane->log, after, lane->log.last) +
           rs_log_bytes(&lane->window, rs_max(after, lane->log.last), lane->window.last);
}

void rs_lane_copy_tail(const struct rs_lane *lane, uint64_t after, void *out)
{
    rs_log_copy(&lane->log, after, lane->log.last, out);
    rs_log_copy(&lane->window, rs_max(after, lane->log.last), lane->window.last,
                (uint8_t *)out + rs_log_bytes(&lane->log, after, lane->log.last));
}

size_t rs_window_outline(const struct rs_lane *lane, uint64_t after, uint64_t through, void *out)
{
    size_t size = 0;
    for (uint64_t index = after + 1; index <= through; index++) {
        const struct rs_entry *entry = rs_lane_at(lane, index);
        struct rs_entry hole = rs_hole(entry->term);
        entry = entry->flags & RS_ENTRY_IN_ORDER ? &hole : entry;
        if (out != NULL) {
            memcpy((uint8_t *)out + size, entry, rs_entry_bytes(entry));
        }
        size += rs_entry_bytes(entry);
    }
    return size;
}

const char *rs_window_check(struct rs_entries entries, uint64_t term)
{
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        if (entry->term != term ||
            (entry->kind != RS_ENTRY_NOOP && !rs_entry_may_overtake(entry))) {
            return "an entry comes out of order, and may not";
        }
    }
    return NULL;
}

bool rs_window_take(struct rs_lane *lane, uint64_t prev, struct rs_entries entries)
{
    struct rs_log *window = &lane->window;
    if (prev > rs_lane_end(lane)) {
        return false;
    }
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        if (++prev <= rs_lane_end(lane)) {
            continue;
        }
        if (entry->term != rs_lane_ballot(lane)) {
            return false;
        }
        if (rs_log_is_empty(window)) {
            rs_log_reset(window, lane->log.last, 0);
        }
        if (rs_log_append(window, entry, entry + 1) == NULL) {
            return false;
        }
        lane->context->tallies[RS_TALLY_OVERTOOK] += rs_entry_is_value(entry);
    }
    return true;
}

void rs_window_trim(struct rs_lane *lane)
{
    struct rs_log *window = &lane->window;
    if (rs_log_is_empty(window)) {
        return;
    }
    if (window->base > lane->log.last ||
        rs_log_term(window, window->last) != rs_lane_ballot(lane)) {
        rs_window_drop(lane);
    } else if (window->last > lane->log.last) {
        rs_log_forget(window, lane->log.last);
    } else {
        rs_log_reset(window, 0, 0);
    }
}

static void unstore(struct rs_lane *lane)
{
    lane->stored.ahead_taken = 0;
    lane->stored.ahead_synced = 0;
    lane->stored.parted = 0;
}

void rs_window_rebase(struct rs_lane *lane)
{
    rs_window_trim(lane);
    unstore(lane);
}

void rs_window_drop(struct rs_lane *lane)
{
    rs_log_reset(&lane->window, 0, 0);
    unstore(lane);
}
