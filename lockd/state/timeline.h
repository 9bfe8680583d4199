/* The timeline: a clock that the replicas share through the log, without comparing their own.
 *
 * One process keeps it, and proposes ticks that give its time. Another may take over, from a time
 * that it knows to have been reached, and so starts a generation. The timeline therefore never runs
 * faster than real time, though it loses any for which no replica ran.
 *
 * The others know it between two bounds. A tick is old when it arrives, and gives a low one. A tick
 * counts only if its keeper had applied every earlier tick and ask, so the first after a replica's
 * own ask was made later than that ask, and gives a high one. */
#ifndef LOCKD_STATE_TIMELINE_H
#define LOCKD_STATE_TIMELINE_H

#include "lockd/state/batch.h"

/* A time on the timeline, at a time on this replica's clock. */
typedef struct ld_reading {
    uint64_t line_ms;
    uint64_t own_ms;
} ld_reading;

typedef struct ld_timeline {
    /* Replicated. */
    uint64_t sequence; /* ticks and asks so far */
    uint64_t generation;
    uint64_t ticked_ms; /* the last tick's time */
    bool asked;         /* since then */

    /* This replica's own. */
    uint64_t process; /* its name: a random number, with the replica's id in the lowest byte */
    uint64_t keeper;  /* the process that made the last tick */
    bool keeper_gone; /* a later process of its replica has asked */
    uint64_t ticks;   /* applied here */
    uint64_t tick_applied_ms;
    uint64_t own_ask_ms; /* when it made the ask that is applied and unanswered, or 0 */
    ld_reading low;
    ld_reading high;
    uint64_t answered_generation; /* the last whose keeper answered it */
    uint64_t answered_ms;
    bool keeps;
    bool known; /* it has a high bound */
} ld_timeline;

/* `now_ms` is on this replica's clock throughout. */
uint64_t ld_timeline_low(const ld_timeline *line, uint64_t now_ms);
/* UINT64_MAX until it is known. */
uint64_t ld_timeline_high(const ld_timeline *line, uint64_t now_ms);

/* These word the operations. A tick by any but the keeper takes over. */
void ld_timeline_add_tick(const ld_timeline *line, uint64_t now_ms, ld_buf *ops);
void ld_timeline_add_ask(const ld_timeline *line, uint64_t now_ms, ld_buf *ops);

/* Applies a tick. If it counts, `*seen_ms` is a time by which the one before was committed. */
bool ld_timeline_tick(ld_timeline *line, const ld_op *op, uint64_t now_ms, uint64_t *seen_ms);
void ld_timeline_ask(ld_timeline *line, const ld_op *op);

/* Learns from a batch's stamp. Returns a time that had come before the batch was committed, the
 * same on every replica, or 0 before the first tick. */
uint64_t ld_timeline_stamp(ld_timeline *line, uint64_t stamp_ms, uint64_t now_ms);

void ld_timeline_save(const ld_timeline *line, uint64_t now_ms, ld_buf *buf);
void ld_timeline_load(ld_timeline *line, uint64_t now_ms, ld_reader *reader);

#endif
