/* The leader's side of a proposal: an inbox for each origin, emptied into the log in turns. */
#ifndef RS_CORE_INTAKE_H
#define RS_CORE_INTAKE_H

#include "core/proposals.h"

struct rs_inbox {
    struct rs_log values;    /* has room for the window that an origin keeps in flight */
    struct rs_session taken; /* the last value taken in this term */
};

struct rs_intake {
    struct rs_context *context;
    uint32_t lane; /* the inboxes hold values for this lane and term */
    uint64_t term;
    uint64_t waiting; /* origins whose inbox is not empty */
    uint32_t turn;
    struct rs_inbox inboxes[RS_IDS];
};

/* The rounds that Mencius gives to values: those after `last`, through `limit`. */
struct rs_rounds {
    uint64_t last;
    uint64_t limit;
};

/* Makes sure that a peer has an inbox. False if memory ran out. */
bool rs_intake_prepare(struct rs_intake *intake, uint32_t peer);
void rs_intake_free(struct rs_intake *intake);

/* Takes forwarded values for a lane that this replica leads. */
const char *rs_intake_receive(struct rs_intake *intake, struct rs_lane *lane, uint32_t peer,
                              struct rs_entries values);

/* Appends what the window has room for. `own` is NULL if this replica's proposals go elsewhere, and
 * `rounds` is NULL outside Mencius. */
void rs_intake_drain(struct rs_intake *intake, struct rs_lane *lane, struct rs_proposals *own,
                     struct rs_rounds *rounds);

#endif
