/* Pre-votes, votes, and the winner's adoption of extra entries. */
#ifndef RS_CORE_ELECTION_H
#define RS_CORE_ELECTION_H

#include "core/lane.h"

void rs_election_receive_request(struct rs_lane *lane, uint32_t peer,
                                 const struct rs_vote_request *request);
/* Keeps a request until the promise to the leader has ended. */
void rs_election_postpone(struct rs_lane *lane, uint32_t peer,
                          const struct rs_vote_request *request);
void rs_election_receive_vote(struct rs_lane *lane, uint32_t peer, const struct rs_vote *vote,
                              size_t size);
void rs_election_tick(struct rs_lane *lane);
void rs_election_send(struct rs_lane *lane);

/* There is reason to think that the lane has no leader: try soon, instead of after a timeout. */
void rs_election_hurry(struct rs_lane *lane);

/* Stands in a new term, without a pre-vote. */
void rs_election_stand(struct rs_lane *lane);

#endif
