/* With apply_threads: takes the replica's calls to the apply threads, and their outcomes back.
 *
 * The replica regards a call as applied once it is here. That holds for all that it can see: later
 * calls wait for those that they conflict with, and whatever takes the whole state waits for
 * rs_handover_settle(). All of this is the polling thread's. */
#ifndef RS_RUNTIME_HANDOVER_H
#define RS_RUNTIME_HANDOVER_H

#include "core/host.h"

#define RS_MAX_HANDED_CALLS 4096 /* from each source */

/* Sets node->handover, if the settings ask for threads. Until then calls run where they are made.
 */
ringstar_code rs_handover_open(ringstar_node *node);

/* Waits for the calls that are running. */
void rs_handover_close(ringstar_node *node);

/* ---- With or without threads ---- */

/* Whether every call has ended, `done` included. */
bool rs_handover_is_idle(const ringstar_node *node);

/* The same; and if not, holds new calls back through the next step, which should ask again. */
bool rs_handover_settle(ringstar_node *node);

/* Whether a request that was made here is among the calls. */
bool rs_handover_has_requests(const ringstar_node *node);

/* The host's `machine_full`. */
bool rs_handover_is_full(void *arg, enum rs_call_source source);

/* ---- Only with threads ---- */

/* Queues a call. If a replay leaves no room, waits for some. */
void rs_handover_add(ringstar_node *node, const ringstar_call *call, bool is_query,
                     const struct rs_ticket *ticket);

/* Around each step: the first ends the calls that have run, the second starts the new ones. */
void rs_handover_collect(ringstar_node *node);
void rs_handover_release(ringstar_node *node);

/* Holds new calls back through the next step, even if none is left. */
void rs_handover_hold(ringstar_node *node);

/* Has RINGSTAR_EVENT_RESTORE_BEGIN reported once the last call has ended. */
void rs_handover_defer_restore(ringstar_node *node);

/* How many of the commands that were handed over have yet to run. */
uint64_t rs_handover_commands_left(const ringstar_node *node);

/* Ends every request, and drops the calls that have not started. */
void rs_handover_stop(ringstar_node *node);

#endif
