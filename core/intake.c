/* The leader's side of a proposal: an inbox for each origin, emptied into the log in turns. */
#include "core/intake.h"

#include "core/leader.h"
#include "core/sessions.h"

bool rs_intake_prepare(struct rs_intake *intake, uint32_t peer)
{
    const struct rs_settings *settings = &intake->context->settings;
    struct rs_log *values = &intake->inboxes[peer].values;
    size_t max_entry = rs_settings_max_entry(settings);
    return values->bytes != NULL ||
           rs_log_init(values, intake->context->host.pager,
                       rs_align8(settings->window_bytes * settings->window_scale) + max_entry,
                       max_entry);
}

void rs_intake_free(struct rs_intake *intake)
{
    for (uint32_t id = 0; id < RS_IDS; id++) {
        rs_log_free(&intake->inboxes[id].values);
    }
}

/* Origins send everything again in a new term. */
static void bind(struct rs_intake *intake, const struct rs_lane *lane)
{
    if (intake->lane == lane->number && intake->term == lane->term) {
        return;
    }
    intake->lane = lane->number;
    intake->term = lane->term;
    intake->waiting = 0;
    for (uint32_t id = 0; id < RS_IDS; id++) {
        rs_log_reset(&intake->inboxes[id].values, 0, 0);
        intake->inboxes[id].taken = (struct rs_session){0};
    }
}

const char *rs_intake_receive(struct rs_intake *intake, struct rs_lane *lane, uint32_t peer,
                              struct rs_entries values)
{
    struct rs_inbox *inbox = &intake->inboxes[peer];
    bind(intake, lane);
    for (const struct rs_entry *entry; (entry = rs_entries_next(&values)) != NULL;) {
        if (!rs_entry_is_value(entry) || entry->origin != peer ||
            entry->flags & RS_ENTRY_IN_ORDER) {
            return "it forwards an entry that is not its own proposal";
        }
        if (rs_session_admits(&inbox->taken, entry) &&
            rs_log_append(&inbox->values, entry, entry + 1) != NULL) {
            rs_session_advance(&inbox->taken, entry);
            intake->waiting |= rs_bit(peer);
        }
    }
    return NULL;
}

static bool append_value(struct rs_lane *lane, const struct rs_entry *header, const void *payload,
                         struct rs_rounds *rounds)
{
    if ((rounds != NULL && rounds->last >= rounds->limit) || !rs_leader_takes_values(lane)) {
        return false;
    }
    struct rs_entry *entry = rs_leader_append(lane, header, payload);
    if (entry != NULL && rounds != NULL) {
        entry->round = ++rounds->last;
    }
    return entry != NULL;
}

static bool drain_own(struct rs_lane *lane, struct rs_proposals *own, struct rs_rounds *rounds)
{
    assert(own != NULL);
    struct rs_entry header;
    for (const struct rs_entry *entry; (entry = rs_proposals_peek(own, &header)) != NULL;) {
        if (rs_leader_defers(lane, &header)) {
            return true;
        }
        if (!append_value(lane, &header, entry + 1, rounds)) {
            return false;
        }
        rs_proposals_mark_sent(own);
    }
    return true;
}

/* Returns false if the lane takes no more from anyone. */
static bool drain_inbox(struct rs_intake *intake, struct rs_lane *lane, uint32_t origin,
                        struct rs_rounds *rounds)
{
    struct rs_log *values = &intake->inboxes[origin].values;
    /* The snapshot that it is about to need would take the place of its replies. */
    if (lane->leader.progress[origin].match < lane->log.base) {
        lane->context->tallies[RS_TALLY_HELD_BACK]++;
        return true;
    }
    while (!rs_log_is_empty(values)) {
        const struct rs_entry *entry = rs_log_at(values, values->base + 1);
        if (rs_leader_defers(lane, entry)) {
            return true;
        }
        if (!append_value(lane, entry, entry + 1, rounds)) {
            return false;
        }
        lane->leader.progress[origin].awaits = lane->log.last;
        lane->leader.progress[origin].own = lane->log.last;
        lane->leader.awaiting |= rs_bit(origin);
        rs_log_forget(values, values->base + 1);
    }
    intake->waiting &= ~rs_bit(origin);
    return true;
}

RS_HOT void rs_intake_drain(struct rs_intake *intake, struct rs_lane *lane,
                            struct rs_proposals *own, struct rs_rounds *rounds)
{
    uint32_t self = intake->context->id;
    bind(intake, lane);
    uint64_t origins = intake->waiting | (own != NULL ? rs_bit(self) : 0);
    while (origins != 0) {
        /* Whoever was served last goes to the back, so that a full window starves no origin. */
        uint64_t later = origins & ~(2 * rs_bit(intake->turn) - 1);
        uint32_t origin = rs_lowest(later != 0 ? later : origins);
        uint64_t last = lane->log.last;
        bool emptied = origin == self ? drain_own(lane, own, rounds)
                                      : drain_inbox(intake, lane, origin, rounds);
        if (lane->log.last != last) {
            intake->turn = origin;
        }
        origins = emptied ? origins & ~rs_bit(origin) : 0;
    }
}
