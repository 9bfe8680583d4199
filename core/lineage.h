/* Tells two histories of a lane apart, at no cost for a command.
 *
 * Replicas that lose data unawares can reuse a term and an index, but each leader opens its term
 * with a no-op that holds a random number: a landmark. Histories part only where a term opens, so
 * two that have the same landmarks are the same. */
#ifndef RS_CORE_LINEAGE_H
#define RS_CORE_LINEAGE_H

#include "core/wire.h"

/* Notes the no-op at `index`, which has just been applied, if it is a landmark. */
void rs_lineage_note(struct rs_lineage *lineage, uint64_t index, const struct rs_entry *entry);

/* Whether the two differ in what both know, up to an index that both have applied. */
bool rs_lineage_differs(const struct rs_lineage *a, const struct rs_lineage *b, uint64_t through);

#endif
