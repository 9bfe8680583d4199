/* Replays runs of the simulator as steps of the Raft* model.
 *
 * The linker hands it the calls from replica/ into a lane and into the journal. The model counts a
 * vote at once or never, so each run is made twice: first to see which votes arrive in time.
 * The model's voters are fixed and it has no repair, so a replay ends where a run changes its
 * members, wipes one, or damages what a disk has synced. */
#include <inttypes.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#include "tests/replay/steps.h"

#define MOST_VOTES 4096
#define MOST_SEEDS_FOR_ONE 20

static const char USAGE[] =
    "usage: ringstar-replay [--plant DIFFERENCE] RUNS [SCENARIO...]\n"
    "Replays the scenarios, and then seeds until RUNS have fitted the model from start to end.\n"
    "DIFFERENCE is `raft` or `paxos`, which the seeds then run, or a RULE_ to take from the "
    "model.\n";

struct counted_vote {
    uint32_t voter;
    uint32_t candidate;
    uint64_t term;
    uint64_t ballot;
};

static struct {
    uint64_t seed;
    const char *scenario;
    bool is_rehearsal;
    bool has_begun;
    bool has_ended;
    struct counted_vote votes[MOST_VOTES];
    size_t vote_count;
} run;

/* Under Mencius, the seed picks one lane. */
static struct rs_lane *lane_of(struct rs_replica *replica)
{
    return &replica->group.lanes[run.seed / 4 % replica->group.count];
}

static bool is_followed(const struct rs_lane *lane)
{
    const struct sim_node *node = lane->context->host.arg;
    if (!run.has_begun || node->id > node->sim->plan.founders || lane != lane_of(node->replica)) {
        return false;
    }
    run.has_ended |= lane->membership.version > 1 || !steps_have_room(lane);
    return !run.has_ended;
}

static bool catch_up(const struct rs_lane *lane)
{
    if (!is_followed(lane) || run.is_rehearsal) {
        return false;
    }
    steps_catch_up(lane);
    return true;
}

static bool is_baseline(const struct sim *sim)
{
    ringstar_protocol protocol = sim->plan.settings.protocol;
    return protocol != RINGSTAR_PROTOCOL_RAFT_STAR && protocol != RINGSTAR_PROTOCOL_MENCIUS;
}

static void observe(struct sim_node *node, bool started)
{
    if (!run.has_begun && !run.is_rehearsal) {
        steps_begin(node->sim);
    }
    run.has_begun = true;
    run.has_ended |= node->disk.harmed || (run.scenario != NULL && is_baseline(node->sim));
    const struct rs_lane *lane = lane_of(node->replica);
    if (!started) {
        catch_up(lane);
    } else if (node->boot > 1 && is_followed(lane)) {
        run.has_ended = !rs_replica_is_founded(node->replica);
        if (!run.has_ended && !run.is_rehearsal) {
            steps_restart(lane);
        }
    }
}

static void note_vote(const struct rs_lane *lane, uint32_t voter, const struct rs_vote *vote)
{
    if ((vote->header.flags & (RS_VOTE_PRE | RS_VOTE_GRANTED)) == RS_VOTE_GRANTED &&
        lane->role == RS_CANDIDATE && vote->term == lane->term &&
        !rs_has(lane->election.granted, voter)) {
        assert(run.vote_count < MOST_VOTES);
        run.votes[run.vote_count++] =
            (struct counted_vote){voter, lane->context->id, vote->term, vote->ballot};
    }
}

static void cast_counted_votes(const struct rs_lane *lane, uint64_t answered)
{
    for (size_t i = 0; i < run.vote_count && answered != 0; i++) {
        struct counted_vote *vote = &run.votes[i];
        if (vote->voter == lane->context->id && vote->term == lane->term &&
            rs_has(answered, vote->candidate) && vote->ballot == rs_lane_ballot(lane)) {
            steps_vote(lane, vote->candidate);
            vote->voter = 0;
        }
    }
}

/* ---- The calls that the linker hands over ---- */

#define WRAPPED(name)                                                                              \
    __typeof__(name) real_##name __asm__("__real_" #name);                                         \
    __typeof__(name) wrap_##name __asm__("__wrap_" #name)

WRAPPED(rs_lane_receive);
WRAPPED(rs_lane_tick);
WRAPPED(rs_lane_send);
WRAPPED(rs_replica_take_record);
WRAPPED(rs_replica_synced);

const char *wrap_rs_lane_receive(struct rs_lane *lane, uint32_t peer,
                                 const struct rs_header *message, size_t size)
{
    catch_up(lane);
    if (run.is_rehearsal && is_followed(lane) && message->type == RS_MSG_VOTE) {
        note_vote(lane, peer, (const void *)message);
    }
    const char *problem = real_rs_lane_receive(lane, peer, message, size);
    if (!run.is_rehearsal && is_followed(lane)) {
        if (message->type == RS_MSG_APPEND) {
            steps_append(lane, (const void *)message, size);
        } else if (message->type == RS_MSG_ACK) {
            steps_check_ack(peer, (const void *)message);
        }
    }
    return problem;
}

void wrap_rs_lane_tick(struct rs_lane *lane)
{
    catch_up(lane);
    real_rs_lane_tick(lane);
    catch_up(lane);
}

void wrap_rs_lane_send(struct rs_lane *lane)
{
    uint64_t owed = lane->election.owed;
    bool is_replayed = catch_up(lane);
    real_rs_lane_send(lane);
    if (is_replayed) {
        cast_counted_votes(lane, owed & ~lane->election.owed & rs_bit(lane->voted_for));
    }
}

size_t wrap_rs_replica_take_record(struct rs_replica *replica, void *buffer)
{
    if (catch_up(lane_of(replica))) {
        steps_write(lane_of(replica));
    }
    return real_rs_replica_take_record(replica, buffer);
}

void wrap_rs_replica_synced(struct rs_replica *replica)
{
    if (catch_up(lane_of(replica))) {
        steps_sync(lane_of(replica));
    }
    real_rs_replica_synced(replica);
}

/* ---- Runs ---- */

/* Returns whether the replay reached the end of the run. */
static bool replay(const struct sim_options *options, const char *scenario)
{
    run.seed = options->seed;
    run.scenario = scenario;
    run.vote_count = 0;
    for (int round = 0; round < 2; round++) {
        run.is_rehearsal = round == 0;
        run.has_begun = run.has_ended = false;
        if (scenario != NULL) {
            sim_run_scenario(options, scenario, NULL);
        } else {
            sim_run_seed(options, NULL);
        }
    }
    return !run.has_ended;
}

static bool replay_seed(uint64_t seed, int planted_protocol)
{
    struct sim_options options = {
        .seed = seed,
        .protocol = seed % 4 == 0 ? RINGSTAR_PROTOCOL_MENCIUS : RINGSTAR_PROTOCOL_RAFT_STAR,
        .reads = seed % 3 == 0 ? RINGSTAR_READS_QUORUM_LEASE : RINGSTAR_READS_INDEX,
        .commit = RINGSTAR_COMMIT_ACK, /* delivery has a model of its own */
        .honest_disks = true,
        .observe = observe};
    if (planted_protocol >= 0) {
        options.protocol = (ringstar_protocol)planted_protocol;
    }
    printf("run: seed %" PRIu64 ", %s, %s\n", seed, sim_protocol_names[options.protocol],
           sim_reads_names[options.reads]);
    return replay(&options, NULL);
}

int main(int argc, char **argv)
{
    bool plants = argc > 2 && strcmp(argv[1], "--plant") == 0;
    int at = plants ? 3 : 1;
    uint64_t wanted = at < argc ? strtoull(argv[at++], NULL, 10) : 0;
    int protocol = plants ? sim_find_name(sim_protocol_names, SIM_PROTOCOLS, argv[2]) : -1;
    if (wanted == 0 || (plants && protocol < 0 && !steps_remove_rule(argv[2]))) {
        (void)fputs(USAGE, stderr);
        return 2;
    }
    /* Every run allocates the same few megabytes: keep them instead of mapping them again. */
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 256 << 20);
    for (; at < argc; at++) {
        printf("run: %s\n", argv[at]);
        replay(&(struct sim_options){.seed = 1, .observe = observe}, argv[at]);
    }
    uint64_t whole = 0;
    uint64_t seeds = 0;
    while (whole < wanted && seeds < MOST_SEEDS_FOR_ONE * wanted) {
        whole += replay_seed(++seeds, protocol);
    }
    uint64_t steps = steps_report();
    printf("replayed %" PRIu64 " seeds whole and %" PRIu64 " in part, as %" PRIu64 " steps\n",
           whole, seeds - whole, steps);
    return whole < wanted;
}
