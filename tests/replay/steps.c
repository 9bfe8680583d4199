/* Takes the steps of the Raft* model that explain a lane's, and compares the two states. */
#include "tests/replay/steps.h"

#include <inttypes.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

/* Made from models/ by translate.py. A rule's parameters are in the order inner ruleset first. */
#include <raft_star_model.h>

#include "core/follower.h"

#define TAKE(rule, ...) (allow(guard_##rule(__VA_ARGS__), #rule), rule_##rule(__VA_ARGS__))
#define MOST_COVERS 32

struct journal {
    Store in_flight;
    bool is_writing;
    Index compared; /* the entries through this one are committed, and were found equal */
};

static const struct sim *world;
static struct journal journals[SIM_IDS];
static uint64_t steps;
static struct {
    const char *name;
    uint64_t count;
} covers[MOST_COVERS];

static void allow(bool is_enabled, const char *rule)
{
    if (!is_enabled) {
        sim_fail(world, "replay: the model does not allow this \"%s\"", rule);
    }
    steps++;
}

static void expect(Id s, const char *what, uint64_t in_code, int in_model)
{
    if (in_code != (uint64_t)in_model) {
        sim_fail(world, "replay: %s of replica %d is %" PRIu64 ", but %d in the model", what, s + 1,
                 in_code, in_model);
    }
}

static void on_violation(const char *message)
{
    sim_fail(world, "replay: the model's assertion fails: %s", message);
}

static void on_cover(const char *name)
{
    size_t at = 0;
    while (covers[at].name != NULL && covers[at].name != name) {
        at++;
        assert(at < MOST_COVERS);
    }
    covers[at].name = name;
    covers[at].count++;
}

uint64_t steps_report(void)
{
    for (size_t at = 0; covers[at].name != NULL; at++) {
        printf("%10" PRIu64 "  %s\n", covers[at].count, covers[at].name);
    }
    return steps;
}

bool steps_remove_rule(const char *name)
{
    for (size_t i = 0; i < sizeof model_switches / sizeof *model_switches; i++) {
        if (strcmp(model_switches[i].name, name) == 0) {
            *model_switches[i].value = false;
            return true;
        }
    }
    return false;
}

void steps_begin(const struct sim *sim)
{
    world = sim;
    failed_assertion = failed_assumption = on_violation;
    cover = on_cover;
    REPLICAS = (int)sim->plan.founders;
    ALL_LAG = sim->plan.settings.durable;
    CRASHES = TEARS = SNAPSHOTS = true;
    MAPPED = TIDY = false;
    memset(journals, 0, sizeof journals);
    startstate_empty();
}

bool steps_have_room(const struct rs_lane *lane)
{
    return lane->term <= (uint64_t)TERMS && lane->log.last < (uint64_t)SLOTS;
}

/* ---- The code's state, in the model's terms ---- */

static Id id_of(const struct rs_lane *lane)
{
    return (Id)lane->context->id - 1;
}

static Value value_of(const struct rs_entry *entry)
{
    uint64_t hash = XXH3_64bits(&entry->round, rs_entry_bytes(entry) - sizeof entry->term);
    return 1 + (Value)(hash % (uint64_t)VALUES);
}

static Value value_at(const struct rs_lane *lane, Index index)
{
    return value_of(rs_log_at(&lane->log, (uint64_t)index));
}

static Role role_of(const struct rs_lane *lane)
{
    if (lane->role == RS_LEADER) {
        return Leader;
    }
    return lane->role == RS_CANDIDATE ? Candidate : Follower;
}

static bool has_leader(const struct rs_lane *lane)
{
    return lane->role == RS_FOLLOWER && lane->leader_id != 0;
}

static uint64_t staged_of(const struct rs_lane *lane)
{
    return has_leader(lane) && !rs_log_is_empty(&lane->stage) ? lane->stage.last : 0;
}

static void compare_entry(Id s, const struct rs_entry *entry, const Store *log, uint64_t index)
{
    expect(s, "an entry's term", entry->term, log->terms.data[index - 1]);
    expect(s, "an entry's hash", (uint64_t)value_of(entry), log->values.data[index - 1]);
}

static void compare(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    const Store *log = &memory.data[s];
    expect(s, "the term", lane->term, log->term);
    expect(s, "the role", role_of(lane), (int)role.data[s]);
    expect(s, "the last index", lane->log.last, log->last);
    expect(s, "the commit index", lane->commit, log->commit);
    expect(s, "the doubt", lane->doubt, log->doubt);
    expect(s, "the last staged index", staged_of(lane), staged.data[s]);
    if (has_leader(lane)) {
        expect(s, "the matched index", rs_follower_match(lane), match.data[s]);
    }
    for (uint64_t index = rs_max(lane->log.base, (uint64_t)journals[s].compared) + 1;
         index <= lane->log.last; index++) {
        compare_entry(s, rs_log_at(&lane->log, index), log, index);
    }
    journals[s].compared = log->commit;
}

/* ---- Steps ---- */

/* A candidate's own vote counts once it is on disk. */
static void vote_for_itself(Id s)
{
    if (guard_vote(s, s)) {
        TAKE(vote, s, s);
    }
}

static void follow_candidacy(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    if (role_of(lane) != Follower && (Term)lane->term > memory.data[s].term) {
        TAKE(stand, (Term)lane->term, s);
    }
}

static void follow_doubt(const struct rs_lane *lane)
{
    if (memory.data[id_of(lane)].doubt && !lane->doubt) {
        TAKE(settle, id_of(lane));
    }
}

static void follow_leader(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    const Store *log = &memory.data[s];
    if (role.data[s] != Leader) {
        TAKE(take_office, value_at(lane, (Index)lane->leader.opening), s);
    }
    while (log->last < (Index)lane->log.last) {
        TAKE(propose, value_at(lane, log->last + 1), s);
    }
    if (log->commit < (Index)lane->commit) {
        TAKE(commit, (Index)lane->commit, s);
    }
}

void steps_catch_up(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    const Store *log = &memory.data[s];
    if (role_of(lane) == Follower && ((Term)lane->term > log->term || role.data[s] != Follower ||
                                      (staged_of(lane) == 0 && staged.data[s] != 0))) {
        TAKE(step_down, (Term)lane->term, s);
    }
    if (role_of(lane) != Leader && log->commit < (Index)lane->commit) {
        TAKE(install, (Index)lane->commit, s);
    }
    follow_candidacy(lane);
    if (role_of(lane) == Leader) {
        follow_leader(lane);
    }
    compare(lane);
}

void steps_append(const struct rs_lane *lane, const struct rs_append *append, size_t size)
{
    Id s = id_of(lane);
    Store *source = &sent.data[append->term - 1];
    Index prev = (Index)append->prev;
    Index last = prev;
    struct rs_entries entries = rs_entries_at(append + 1, size - sizeof *append);
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        compare_entry(s, entry, source, (uint64_t)++last);
    }
    expect(s, "an append's opening", append->opening, opening.data[append->term - 1]);
    expect(s, "an append's previous term", append->prev_term, term_at(source, prev));
    if ((Term)append->term < memory.data[s].term) {
        compare(lane);
        return;
    }
    /* While it restores a snapshot, it takes nothing from an append but the term. */
    if (lane->frozen) {
        TAKE(any_append, (Index)staged_of(lane), 0, (Term)append->term, 0, s);
        follow_doubt(lane);
        compare(lane);
        return;
    }
    /* Without room it takes only a part, and drops what it has staged. */
    bool stalls = lane->follower.stalled_ns != 0 && staged_of(lane) == 0;
    if (stalls && (Index)rs_follower_match(lane) < last) {
        last = (Index)rs_max(append->prev, rs_follower_match(lane));
    }
    TAKE(any_append, prev, last - prev, (Term)append->term, (Index)append->commit, s);
    if (stalls) {
        TAKE(step_down, (Term)append->term, s);
    }
    follow_doubt(lane);
    follow_candidacy(lane);
    compare(lane);
}

void steps_check_ack(uint32_t peer, const struct rs_ack *ack)
{
    allow(ack->match == 0 || (Index)ack->match <= acked.data[peer - 1].data[ack->term - 1], "ack");
}

void steps_vote(const struct rs_lane *lane, uint32_t candidate)
{
    TAKE(vote, (Id)candidate - 1, id_of(lane));
}

/* ---- The disk ---- */

void steps_write(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    journals[s].in_flight = memory.data[s];
    journals[s].is_writing = true;
}

/* The rule "sync", with the record as it was when it was written. */
void steps_sync(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    allow(journals[s].is_writing, "sync");
    journals[s].is_writing = false;
    land(s, &journals[s].in_flight);
    finish(s);
    vote_for_itself(s);
}

static bool is_recovered_from(const struct rs_lane *lane, Store *written)
{
    return written->term == (Term)lane->term && written->last == (Index)lane->log.last &&
           written->commit == (Index)lane->commit && ballot(written) == (Term)rs_lane_ballot(lane);
}

void steps_restart(const struct rs_lane *lane)
{
    Id s = id_of(lane);
    struct journal *journal = &journals[s];
    if (journal->is_writing && is_recovered_from(lane, &journal->in_flight)) {
        land(s, &journal->in_flight);
    }
    journal->is_writing = false;
    journal->compared = 0;
    TAKE(crash, lane->doubt && !disk.data[s].doubt ? Torn : None, s);
    compare(lane);
}
