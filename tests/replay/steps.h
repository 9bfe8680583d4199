/* The Raft* model, kept in step with one lane of every replica. Each call takes the model's steps
 * that stand for what the code has just done. It fails the run if the model allows none, or if the
 * two states then differ. */
#ifndef REPLAY_STEPS_H
#define REPLAY_STEPS_H

#include "tests/sim/sim.h"

/* Turns one of the model's rules off. False if it has none of that name. */
bool steps_remove_rule(const char *name);

void steps_begin(const struct sim *sim);

/* False once a lane has outgrown the model's arrays. */
bool steps_have_room(const struct rs_lane *lane);

/* Steps that need no message: standing, taking office, proposing, committing, snapshots. */
void steps_catch_up(const struct rs_lane *lane);

void steps_append(const struct rs_lane *lane, const struct rs_append *append, size_t size);
void steps_check_ack(uint32_t peer, const struct rs_ack *ack);
void steps_vote(const struct rs_lane *lane, uint32_t candidate);

void steps_write(const struct rs_lane *lane);
void steps_sync(const struct rs_lane *lane);
void steps_restart(const struct rs_lane *lane);

/* Prints how often each of the model's `cover` statements was reached. Returns the steps taken. */
uint64_t steps_report(void);

#endif
