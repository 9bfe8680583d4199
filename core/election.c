/* Pre-votes, votes, and the winner's adoption of extra entries. core/rules.h has what differs
 * between the protocols. */
#include "core/election.h"

#include "core/delivery.h"
#include "core/leader.h"
#include "core/window.h"

static uint64_t extras_after(const struct rs_vote_request *request)
{
    return request->header.flags & RS_VOTE_ANY_LOG ? request->commit : request->last;
}

/* ---- The voter ---- */

static bool log_is_as_new(const struct rs_lane *lane, const struct rs_vote_request *request)
{
    uint64_t ballot = rs_lane_ballot(lane);
    return request->ballot > ballot ||
           (request->ballot == ballot && request->last >= lane->log.last);
}

/* A learner with a newer log than a candidate that has promoted it could neither stand nor grant.
 * But no commit has counted on that log, and the rest of the candidate's majority meets every one
 * of the membership before. So it grants, and carries nothing. */
static bool waives_its_log(const struct rs_lane *lane, const struct rs_vote_request *request)
{
    return !rs_has(lane->membership.voters, lane->context->id) && !lane->doubt &&
           request->header.stream == lane->membership.version + 1 && !log_is_as_new(lane, request);
}

static bool may_lead(const struct rs_lane *lane, uint32_t peer,
                     const struct rs_vote_request *request)
{
    if (waives_its_log(lane, request)) {
        return true;
    }
    uint64_t after = extras_after(request);
    /* Paxos's rule would let a candidate win under a membership that it does not know is over, so
     * around a membership change Raft*'s applies. */
    bool any_log = request->header.flags & RS_VOTE_ANY_LOG && lane->membership_index <= after;
    if (!any_log && !log_is_as_new(lane, request)) {
        return false;
    }
    /* A candidate that lacks more than a vote can carry leaves the term to one that lacks less. */
    return !lane->context->rule.carries_entries ||
           (after >= lane->log.base &&
            rs_lane_tail_bytes(lane, after) <= rs_stage_bytes_with(lane->context, peer));
}

static bool has_live_leader(const struct rs_lane *lane)
{
    const struct rs_context *context = lane->context;
    return lane->role == RS_LEADER ||
           (lane->leader_id != 0 && context->now_ns < lane->election.leader_heard_ns +
                                                          context->settings.failure_timeout_ns);
}

void rs_election_receive_request(struct rs_lane *lane, uint32_t peer,
                                 const struct rs_vote_request *request)
{
    lane->election.requests[peer] = *request;
    lane->election.put_off &= ~rs_bit(peer);
    lane->election.owed |= rs_bit(peer);
    if (request->header.flags & RS_VOTE_PRE) {
        /* Its large messages may keep it looking alive, but a leader that asks has stepped down. */
        if (peer == lane->leader_id && request->term > lane->term) {
            rs_lane_step_down(lane, lane->term);
        }
        return;
    }
    if (request->term > lane->term) {
        rs_lane_step_down(lane, request->term);
    }
    if (request->term == lane->term && lane->voted_for == 0 && lane->leader_id == 0 &&
        may_lead(lane, peer, request)) {
        rs_lane_step_down(lane, lane->term);
        rs_lane_vote_for(lane, peer);
        lane->election.deadline_ns = 0;
        lane->election.hurry_ns = 0;
    }
}

void rs_election_postpone(struct rs_lane *lane, uint32_t peer,
                          const struct rs_vote_request *request)
{
    lane->election.requests[peer] = *request;
    lane->election.put_off &= ~rs_bit(peer);
    lane->election.owed &= ~rs_bit(peer);
    lane->election.postponed |= rs_bit(peer);
    lane->context->tallies[RS_TALLY_VOTE_POSTPONED]++;
}

static bool grants_pre_vote(struct rs_lane *lane, uint32_t peer,
                            const struct rs_vote_request *request)
{
    if (request->term <= lane->term || has_live_leader(lane) || !may_lead(lane, peer, request)) {
        return false;
    }
    /* Of two that try at once, one gives way, so that they do not split the vote. */
    bool same_log = request->ballot == rs_lane_ballot(lane) && request->last == lane->log.last;
    if (lane->role == RS_PRE_CANDIDATE && log_is_as_new(lane, request) &&
        (!same_log || peer < lane->context->id)) {
        lane->role = RS_FOLLOWER;
    }
    return true;
}

/* Whether it has lost a membership that it had. One that it still has is judged with its log. */
static bool has_fallen_back(const struct rs_lane *lane)
{
    return lane->doubt && lane->membership.version < lane->doubt_version;
}

static void answer(struct rs_lane *lane, uint32_t peer)
{
    const struct rs_vote_request *request = &lane->election.requests[peer];
    struct rs_header header = {.type = RS_MSG_VOTE, .lane = lane->number};
    uint64_t term = lane->term;
    uint64_t after = rs_lane_end(lane);
    if (request->header.flags & RS_VOTE_PRE) {
        header.flags = RS_VOTE_PRE;
        if (grants_pre_vote(lane, peer, request)) {
            header.flags |= RS_VOTE_GRANTED;
            term = request->term;
        } else {
            lane->election.put_off |= rs_bit(peer);
        }
    } else if (request->term == term && lane->voted_for == peer && may_lead(lane, peer, request)) {
        header.flags = RS_VOTE_GRANTED;
        bool carries = lane->context->rule.carries_entries && !waives_its_log(lane, request);
        after = carries ? extras_after(request) : after;
    }
    if (header.flags & RS_VOTE_GRANTED && lane->doubt) {
        /* The release before would take it for a sure vote. */
        if (rs_has(lane->context->older, peer)) {
            return;
        }
        header.flags |= RS_VOTE_IN_DOUBT;
        header.stream = has_fallen_back(lane) ? lane->doubt_version : 0;
    }
    size_t size = sizeof(struct rs_vote) + rs_lane_tail_bytes(lane, after);
    struct rs_vote *vote = rs_send(lane->context, peer, header, size);
    if (vote != NULL) {
        vote->term = term;
        vote->ballot = rs_lane_ballot(lane);
        rs_lane_copy_tail(lane, after, vote + 1);
    }
}

/* ---- The candidate ---- */

static uint64_t next_term(const struct rs_lane *lane)
{
    if (!lane->context->rule.owned_terms) {
        return lane->term + 1;
    }
    uint64_t term = lane->term - lane->term % RS_IDS + lane->context->id;
    return term > lane->term ? term : term + RS_IDS;
}

/* Under a membership that it has only fallen back to, it might be every voter there is. */
static bool may_stand(const struct rs_lane *lane)
{
    return !lane->frozen && !has_fallen_back(lane) && !lane->context->disk_overdue &&
           rs_has(rs_lane_voters(lane), lane->context->id);
}

/* While the removal of one voter of three is open, it may have committed entries with just one of
 * the two that are left. Of more voters, two that hold such an entry would remain. */
static void find_former_voter(struct rs_lane *lane)
{
    struct rs_election *election = &lane->election;
    election->former = 0;
    if (rs_count(lane->membership.voters) == 2 && !rs_lane_is_settled(lane)) {
        struct rs_membership before;
        rs_lane_membership_at(lane, lane->membership_index - 1, &before);
        election->former = before.voters & ~lane->membership.voters;
        if (election->former != 0) {
            election->former_incarnation =
                rs_membership_find(&before, rs_lowest(election->former))->incarnation;
        }
    }
}

static uint64_t electorate(const struct rs_lane *lane)
{
    const struct rs_election *election = &lane->election;
    bool is_itself =
        election->former != 0 &&
        lane->context->incarnations[rs_lowest(election->former)] == election->former_incarnation;
    return rs_lane_voters(lane) | (is_itself ? election->former : 0);
}

static void canvass(struct rs_lane *lane, enum rs_role role)
{
    struct rs_election *election = &lane->election;
    /* Hurried tries can come faster than their answers, which therefore add up. */
    if (role != lane->role || role == RS_CANDIDATE || election->hurry_ns == 0) {
        election->granted = rs_bit(lane->context->id);
        election->doubtful = lane->doubt ? election->granted : 0;
    }
    election->asked = 0;
    election->refused = 0;
    find_former_voter(lane);
    election->any_log = lane->context->rule.any_candidate && rs_lane_is_settled(lane);
    lane->role = role;
    lane->leader_id = 0;
    lane->context->changed = true;
}

static bool collect(struct rs_log *into, const struct rs_entry *entry, uint64_t ballot)
{
    struct rs_entry *copy = rs_log_append(into, entry, entry + 1);
    if (copy != NULL) {
        copy->term = ballot;
    }
    return copy != NULL;
}

void rs_election_stand(struct rs_lane *lane)
{
    if (!may_stand(lane) || !rs_delivery_may_leave(lane, 0)) {
        return;
    }
    rs_lane_step_down(lane, next_term(lane));
    rs_lane_vote_for(lane, lane->context->id);
    canvass(lane, RS_CANDIDATE);
    lane->election.deadline_ns = 0;
    lane->context->tallies[RS_TALLY_ELECTION]++;

    rs_log_reset(&lane->stage, lane->election.any_log ? lane->commit : lane->log.last, 0);
    for (uint64_t index = lane->stage.base + 1; index <= rs_lane_end(lane); index++) {
        if (!collect(&lane->stage, rs_lane_at(lane, index), rs_lane_ballot(lane))) {
            rs_lane_step_down(lane, lane->term);
            return;
        }
    }
}

/* A hole is no vote, and gives way to any entry. */
static bool outranks(const struct rs_entry *offered, uint64_t ballot, const struct rs_entry *held)
{
    return held == NULL ||
           (!rs_entry_is_hole(offered) && (rs_entry_is_hole(held) || ballot > held->term));
}

/* Puts the entry with the highest ballot at each index into the spare log, and a hole for any whose
 * ballot is below `least`. Returns whether all fit. */
static bool merge(struct rs_lane *lane, uint64_t ballot, struct rs_entries extras, uint64_t least)
{
    struct rs_log *merged = &lane->spare;
    const struct rs_entry hole = rs_hole(0);
    rs_log_reset(merged, lane->stage.base, 0);
    for (;;) {
        const struct rs_entry *offered = rs_entries_next(&extras);
        uint64_t index = merged->last + 1;
        const struct rs_entry *best =
            index <= lane->stage.last ? rs_log_at(&lane->stage, index) : NULL;
        uint64_t rank = best != NULL ? best->term : 0;
        if (offered != NULL && outranks(offered, ballot, best)) {
            best = offered;
            rank = ballot;
        }
        if (best == NULL) {
            return true;
        }
        lane->context->tallies[RS_TALLY_GHOST_DROPPED] += rank < least && rs_entry_is_value(best);
        if (!collect(merged, rank < least ? &hole : best, rank)) {
            return false;
        }
    }
}

/* The newest log of a majority holds all that may be committed, comes first and fits, so what
 * overflows can be left out. So do the windows of its ballot, unless their holes are filled. */
static void merge_extras(struct rs_lane *lane, uint64_t ballot, struct rs_entries extras)
{
    const struct rs_election_rule *rule = &lane->context->rule;
    if (rule->drops_ghosts || (!merge(lane, ballot, extras, 0) && rule->has_window)) {
        merge(lane, ballot, extras, rs_lane_ballot(lane));
    }
    struct rs_log merged = lane->spare;
    lane->spare = lane->stage;
    lane->stage = merged;
}

static void note_grant(struct rs_election *election, uint32_t peer, const struct rs_vote *vote)
{
    election->granted |= rs_bit(peer);
    election->doubtful |= vote->header.flags & RS_VOTE_IN_DOUBT ? rs_bit(peer) : 0;
}

void rs_election_receive_vote(struct rs_lane *lane, uint32_t peer, const struct rs_vote *vote,
                              size_t size)
{
    bool pre = vote->header.flags & RS_VOTE_PRE;
    bool granted = vote->header.flags & RS_VOTE_GRANTED;
    /* A voter that has lost a later membership knows that the voters of this one may not be all. */
    if (vote->header.stream > lane->membership.version) {
        return;
    }
    if (pre && granted) {
        if (lane->role == RS_PRE_CANDIDATE && vote->term == next_term(lane)) {
            note_grant(&lane->election, peer, vote);
        }
        return;
    }
    if (vote->term > lane->term) {
        rs_lane_step_down(lane, vote->term);
    }
    if (pre || lane->role != RS_CANDIDATE || vote->term != lane->term ||
        !rs_has(electorate(lane), peer)) {
        return;
    }
    if (!granted) {
        lane->election.refused |= rs_bit(peer);
        return;
    }
    note_grant(&lane->election, peer, vote);
    if (size > sizeof *vote && !rs_has(lane->election.former, peer)) {
        merge_extras(lane, vote->ballot, rs_entries_at(vote + 1, size - sizeof *vote));
    }
}

static bool has_sure_majority(const struct rs_lane *lane)
{
    return rs_lane_is_majority(lane, lane->election.granted & ~lane->election.doubtful);
}

/* A voter in doubt may have lost a committed entry, so it vouches for nothing. But if every voter
 * grants, then so does any that still has the entry. */
static bool has_won(const struct rs_lane *lane)
{
    uint64_t all = lane->membership.voters | lane->election.former;
    return has_sure_majority(lane) || (all & ~(lane->election.granted & electorate(lane))) == 0;
}

/* Proposes the collected entries again in the new term. An adopted membership change was not
 * committed, and returns without the entries that led up to it, so it is void. */
static void take_office(struct rs_lane *lane)
{
    const struct rs_log *stage = &lane->stage;
    const struct rs_entry noop = {.term = lane->term, .kind = RS_ENTRY_NOOP};
    size_t size = rs_log_bytes(stage, stage->base, stage->last) + sizeof noop;
    if (!rs_log_fits(&lane->log, stage->base, size)) {
        return;
    }
    lane->context->tallies[RS_TALLY_ADOPTED] += stage->last > lane->log.last;
    rs_lane_truncate(lane, stage->base);
    for (uint64_t index = stage->base + 1; index <= stage->last; index++) {
        const struct rs_entry *entry = rs_log_at(stage, index);
        lane->context->tallies[RS_TALLY_HOLE_VOIDED] += rs_entry_is_hole(entry);
        entry = entry->kind == RS_ENTRY_MEMBERSHIP || rs_entry_is_hole(entry) ? &noop : entry;
        rs_lane_append(lane, entry, entry + 1)->term = lane->term;
    }
    lane->context->tallies[RS_TALLY_UNANIMOUS] += !has_sure_majority(lane);
    rs_leader_begin(lane, stage->base);
}

/* ---- Timers ---- */

static uint64_t least_pause_ns(const struct rs_lane *lane)
{
    return lane->context->settings.heartbeat_ns / 50;
}

void rs_election_hurry(struct rs_lane *lane)
{
    /* They take turns by id, which mostly avoids a split vote. */
    const struct rs_context *context = lane->context;
    uint64_t ahead = rs_lane_voters(lane) & context->connected & (rs_bit(context->id) - 1);
    lane->election.hurry_ns = least_pause_ns(lane);
    lane->election.deadline_ns = context->now_ns + 1 + rs_count(ahead) * least_pause_ns(lane);
    lane->election.leader_heard = false;
    /* One that saw the leader go a moment sooner need not wait for its next try. */
    lane->election.owed |= lane->election.put_off & context->connected;
    lane->election.put_off = 0;
}

static void draw_deadline(struct rs_lane *lane)
{
    struct rs_context *context = lane->context;
    struct rs_election *election = &lane->election;
    uint64_t wait_ns = context->settings.failure_timeout_ns;
    if (election->hurry_ns != 0 && lane->role != RS_CANDIDATE) {
        wait_ns = election->hurry_ns;
        election->hurry_ns = 2 * wait_ns < context->settings.failure_timeout_ns ? 2 * wait_ns : 0;
    }
    election->deadline_ns = context->now_ns + wait_ns + rs_random(context) % (wait_ns / 2 + 1);
}

static void note_leader(struct rs_lane *lane)
{
    struct rs_election *election = &lane->election;
    uint64_t now_ns = lane->context->now_ns;
    bool drawn = election->deadline_ns != 0 && election->hurry_ns == 0 &&
                 now_ns - election->leader_heard_ns < lane->context->settings.heartbeat_ns;
    /* Moving the deadline along is cheaper than drawing one for every append. */
    election->deadline_ns = drawn ? election->deadline_ns + now_ns - election->leader_heard_ns : 0;
    election->leader_heard_ns = now_ns;
    election->leader_heard = false;
    election->hurry_ns = 0;
    election->put_off = 0;
}

static void count_votes(struct rs_lane *lane)
{
    struct rs_election *election = &lane->election;
    if (lane->role == RS_PRE_CANDIDATE && has_won(lane)) {
        rs_election_stand(lane);
    }
    if (lane->role != RS_CANDIDATE || !lane->stored.vote_synced) {
        return;
    }
    uint64_t possible = (election->granted | lane->context->connected) & ~election->refused;
    if (has_won(lane)) {
        take_office(lane);
    } else if (election->refused != 0 && !rs_lane_is_majority(lane, possible)) {
        rs_lane_step_down(lane, lane->term);
        election->deadline_ns = 0;
    }
}

void rs_election_tick(struct rs_lane *lane)
{
    struct rs_election *election = &lane->election;
    while (election->postponed != 0 && rs_delivery_may_leave(lane, 0)) {
        uint32_t peer = rs_pop(&election->postponed);
        struct rs_vote_request request = election->requests[peer];
        rs_election_receive_request(lane, peer, &request);
    }
    if (election->leader_heard) {
        note_leader(lane);
    }
    if (election->deadline_ns != 0 && lane->context->now_ns >= election->deadline_ns) {
        election->deadline_ns = 0;
        if (may_stand(lane)) {
            canvass(lane, RS_PRE_CANDIDATE);
        } else {
            rs_lane_step_down(lane, lane->term);
        }
    }
    if (lane->role != RS_FOLLOWER) {
        count_votes(lane);
    }
    if (election->deadline_ns == 0) {
        draw_deadline(lane);
    }
    rs_wake_at(lane->context, election->deadline_ns);
}

static void ask(struct rs_lane *lane, uint32_t peer)
{
    bool pre = lane->role == RS_PRE_CANDIDATE;
    unsigned flags = (pre ? RS_VOTE_PRE : 0) | (lane->election.any_log ? RS_VOTE_ANY_LOG : 0);
    struct rs_header header = {.type = RS_MSG_VOTE_REQUEST,
                               .lane = lane->number,
                               .flags = (uint16_t)flags,
                               .stream = lane->membership.version};
    struct rs_vote_request *request = rs_send(lane->context, peer, header, sizeof *request);
    if (request != NULL) {
        request->term = pre ? next_term(lane) : lane->term;
        request->last = lane->log.last;
        request->ballot = rs_lane_ballot(lane);
        request->commit = lane->commit;
    }
}

void rs_election_send(struct rs_lane *lane)
{
    struct rs_election *election = &lane->election;
    while (election->owed != 0) {
        answer(lane, rs_pop(&election->owed));
    }
    if (lane->role == RS_PRE_CANDIDATE || lane->role == RS_CANDIDATE) {
        /* A learner that still takes this replica for its leader may be a voter to the others. */
        uint64_t learners = lane->role == RS_PRE_CANDIDATE ? lane->trusted : 0;
        uint64_t unasked =
            (electorate(lane) | learners) & lane->context->connected & ~election->asked;
        election->asked |= unasked;
        while (unasked != 0) {
            ask(lane, rs_pop(&unasked));
        }
    }
}
