/* Tells two histories of a lane apart, at no cost for a command.
 *
 * Replicas that lose data unawares can reuse a term and an index, but each leader opens its term
 * with a no-op that holds a random number: a landmark. Histories part only where a term opens, so
 * a running hash of the landmarks stands for all of a history. */
#ifndef RS_CORE_LINEAGE_H
#define RS_CORE_LINEAGE_H

#include "core/wire.h"

/* Notes the no-op at `index`, which has just been applied, if it is a landmark. */
void rs_lineage_note(struct rs_lineage *lineage, uint64_t index, const struct rs_entry *entry);

/* Whether a peer has another history, given its newest landmark and how far it has applied, which
 * is no further than this lane has. False also if that lies before all that is remembered. */
bool rs_lineage_differs(const struct rs_lineage *lineage, const struct rs_landmark *newest,
                        uint64_t applied);

#endif
