/* A random run: the seed picks the cluster, its limits, the load, and a mix of faults. */
#include "core/election.h"
#include "tests/sim/sim.h"

#define TIMEOUT_NS (10 * RINGSTAR_MS)

enum fault {
    BREAK_LINK,
    ISOLATE,
    SPLIT,
    CUT_ONE_WAY,
    CUT_PAIR,
    HEAL,
    PAUSE,
    CRASH,
    CRASH_ALL,
    WIPE,
    REVIVE,
    TRANSFER,
    RECONFIGURE,
    SUSPECT,
    DUEL,
    SLOW_LINK,
    DAMAGE_DISK,
    HANG_DISK,
    CROWD_DISK,
    CHANGE_RELEASE,
    CHANGE_READS,
    MOVE,
    LOSE_OWN_FILES,
    FAULTS
};

struct mix {
    uint32_t weights[FAULTS];
    uint32_t total;
    uint64_t fault_gap_ns;
    uint64_t request_gap_ns;
    uint32_t read_permille;
    uint32_t max_burst;
    uint32_t hole_permille; /* of the faults, come right after a hole has opened */
};

#define PICK(sim, ...)                                                                             \
    ((const uint64_t[]){__VA_ARGS__})[sim_random(sim) %                                            \
                                      (sizeof(const uint64_t[]){__VA_ARGS__} / sizeof(uint64_t))]

static void draw_settings(struct sim *sim)
{
    struct rs_settings *settings = &sim->plan.settings;
    ringstar_config config = {.protocol = sim->options.protocol,
                              .reads = sim->options.reads,
                              .heartbeat_ns = TIMEOUT_NS / 4,
                              .failure_timeout_ns = TIMEOUT_NS,
                              .lease_ns = PICK(sim, TIMEOUT_NS / 2, TIMEOUT_NS, 3 * TIMEOUT_NS)};
    config.lease_lag_ns = PICK(sim, TIMEOUT_NS / 2, TIMEOUT_NS);
    config.lease_holders = sim_chance(sim, 200) ? sim_random(sim) : 0;
    rs_settings_from_config(settings, &config);
    settings->durable = sim_chance(sim, 650) && sim->options.commit != RINGSTAR_COMMIT_DELIVERY;
    settings->delivers = sim->options.commit != RINGSTAR_COMMIT_ACK &&
                         rs_tables_check_delivery(settings) == NULL &&
                         (sim->options.commit == RINGSTAR_COMMIT_DELIVERY || sim_chance(sim, 600));
    settings->window_entries = PICK(sim, 1, 2, 4, 16);
    settings->window_bytes = PICK(sim, 128, 512, 2048);
    settings->chunk_bytes = PICK(sim, 48, 200, 4096);
    settings->circuit_bytes = PICK(sim, 256, 65536);
    settings->step_calls = sim_chance(sim, 250) ? 1 : settings->step_calls;
    settings->queue_requests = PICK(sim, 4, 16, 64);
    settings->queue_bytes = PICK(sim, SIM_MAX_COMMAND, 65536);
    settings->reserve_rounds = PICK(sim, 4, 32, 1024, 1 << 22);
    settings->idle_rounds = settings->reserve_rounds / PICK(sim, 4, 16, 4096);
}

/* Most runs mix large commands with small, on narrow links, with room for many to be in play. */
static void draw_overtaking(struct sim *sim)
{
    struct sim_plan *plan = &sim->plan;
    plan->old_ids = 0;
    if (sim_chance(sim, 850)) {
        plan->settings.window_entries = PICK(sim, 4, 16, 16);
        plan->settings.window_bytes = PICK(sim, 2048, 8192);
        plan->settings.chunk_bytes = PICK(sim, 120, 200, 400);
        plan->settings.queue_bytes = 65536;
        plan->keys = (uint32_t)PICK(sim, 2, SIM_KEYS, SIM_KEYS);
        plan->ring_bytes = PICK(sim, 64, 256, 512);
        plan->max_padding = SIM_MAX_COMMAND;
        plan->small_permille = (uint32_t)PICK(sim, 500, 750, 900);
    }
}

/* The windows are small, and the commands large, so that what is uncommitted outgrows a stage. */
static void draw_windows(struct sim *sim)
{
    struct rs_settings *settings = &sim->plan.settings;
    uint32_t narrow_permille = (uint32_t)PICK(sim, 0, 0, 300);
    settings->window_scale = (uint32_t)PICK(sim, 2, 16, RS_MAX_WINDOW_SCALE);
    settings->low_memory = sim_chance(sim, 400);
    settings->queue_requests = 64;
    settings->queue_bytes = 65536;
    sim->plan.max_padding = SIM_MAX_COMMAND;
    /* Or the links could not carry the backlog in the time that the checks allow. */
    sim->plan.ring_bytes = rs_max(sim->plan.ring_bytes, 512);
    settings->chunk_bytes = rs_max(settings->chunk_bytes, 400);
    for (uint32_t id = 1; id < SIM_IDS; id++) {
        sim->nodes[id].window_scale =
            sim_chance(sim, narrow_permille) ? (uint32_t)PICK(sim, 1, 2) : settings->window_scale;
    }
}

static void draw_plan(struct sim *sim)
{
    struct sim_plan *plan = &sim->plan;
    draw_settings(sim);
    plan->founders = (uint32_t)PICK(sim, 1, 2, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7);
    plan->founders = sim->options.replicas != 0 ? sim->options.replicas : plan->founders;
    plan->ids = plan->founders;
    plan->settings.founding_wait_ns = plan->founders < 3 ? TIMEOUT_NS / 2 : 0;
    /* These also keep the protocols tried without circuits. */
    plan->old_ids = plan->settings.durable && sim_chance(sim, 200)
                        ? sim_random(sim) % rs_bit(plan->founders + 1)
                        : 0;
    const struct rs_protocol_row *row = rs_protocol_row(sim->options.protocol);
    if (!row->ordering->has_owners) {
        plan->settings.persists =
            plan->settings.durable && !row->ordering->reorders && sim_chance(sim, 250);
        plan->preferred_ids = sim_chance(sim, 150) ? sim_random(sim) : 0;
    }
    plan->disk_bytes = sim_chance(sim, 200) ? 48 << 10 : 0;
    plan->keys = (uint32_t)PICK(sim, 1, 2, SIM_KEYS);
    plan->has_keys = sim_chance(sim, 800);
    plan->ring_bytes = PICK(sim, 64, 512, 65536);
    plan->max_padding = PICK(sim, 0, 100, SIM_MAX_COMMAND, SIM_MAX_COMMAND);
    plan->filler = sim_between(sim, 0, 3000);
    plan->checkpoint_bytes = PICK(sim, 2000, 20000, 1 << 30);
    plan->latency_ns = PICK(sim, 5000, 50000, 250000);
    plan->sync_ns = PICK(sim, 10000, 100000, 500000);
    plan->slow_ns = TIMEOUT_NS;
    plan->duplicate_permille = (uint32_t)PICK(sim, 0, 0, 5, 50);
    plan->spike_permille = (uint32_t)PICK(sim, 0, 0, 2, 20);
    /* The margin is a twentieth of the lease, and two clocks can be off in opposite directions. */
    plan->drift_ppm = (uint32_t)PICK(sim, 0, 24000);
    if (sim->options.drift_percent != 0) {
        plan->drift_ppm = sim->options.drift_percent * 10000;
    }
    if (row->rule->has_window) {
        draw_overtaking(sim);
    }
    if (sim->options.windows) {
        draw_windows(sim);
    }
}

size_t sim_draw_padding(struct sim *sim)
{
    bool small = sim->plan.small_permille != 0 && sim_chance(sim, sim->plan.small_permille);
    return small ? 0 : sim_between(sim, 0, sim->plan.max_padding);
}

static struct mix draw_mix(struct sim *sim)
{
    struct mix mix = {0};
    mix.fault_gap_ns = PICK(sim, TIMEOUT_NS / 8, TIMEOUT_NS / 2, 2 * TIMEOUT_NS);
    mix.request_gap_ns = PICK(sim, TIMEOUT_NS / 20, TIMEOUT_NS / 8, TIMEOUT_NS);
    mix.read_permille = (uint32_t)PICK(sim, 100, 400, 700);
    mix.max_burst = (uint32_t)PICK(sim, 1, 2, 8) * (sim->options.windows ? 4 : 1);
    for (int fault = 0; fault < FAULTS; fault++) {
        mix.weights[fault] = (uint32_t)PICK(sim, 0, 1, 4);
    }
    mix.weights[CRASH_ALL] = sim_chance(sim, 200);
    mix.weights[HEAL] = (uint32_t)PICK(sim, 3, 8);
    mix.weights[REVIVE] = (uint32_t)PICK(sim, 4, 10);
    mix.weights[DAMAGE_DISK] *= sim->plan.settings.durable && !sim->options.honest_disks;
    mix.weights[HANG_DISK] = sim->plan.settings.durable && sim_chance(sim, 300);
    mix.weights[CROWD_DISK] = sim->plan.settings.durable && sim_chance(sim, 200);
    mix.weights[SLOW_LINK] = sim_chance(sim, 400) ? 2 : 0;
    mix.weights[CHANGE_RELEASE] = sim->plan.old_ids != 0 && sim_chance(sim, 600) ? 3 : 0;
    mix.weights[CHANGE_READS] = sim->plan.old_ids == 0 && sim_chance(sim, 200) ? 4 : 0;
    mix.weights[LOSE_OWN_FILES] = sim->plan.settings.persists && !sim->options.honest_disks;
    /* Half of the runs keep their members, and so get further with the other faults. */
    if (sim_chance(sim, 500)) {
        mix.weights[WIPE] = 0;
        mix.weights[RECONFIGURE] = 0;
        mix.weights[CRASH] *= sim->plan.settings.durable;
    }
    mix.weights[MOVE] = mix.weights[RECONFIGURE] == 0 && sim_chance(sim, 200) ? 2 : 0;
    if (mix.weights[RECONFIGURE] != 0) {
        sim->plan.ids = (uint32_t)rs_min(sim->plan.founders + 2, SIM_IDS - 1);
    }
    if (sim->plan.small_permille != 0) {
        mix.hole_permille = (uint32_t)PICK(sim, 0, 100, 400);
    }
    for (int fault = 0; fault < FAULTS; fault++) {
        mix.total += mix.weights[fault];
    }
    return mix;
}

static struct sim_node *any_node(struct sim *sim)
{
    return &sim->nodes[sim_between(sim, 1, sim->plan.ids)];
}

/* Faults do most to a leader, and to a candidate that is about to be one. */
static struct sim_node *victim(struct sim *sim)
{
    struct sim_node *node = any_node(sim);
    for (int tries = sim_chance(sim, 600) ? 8 : 0; tries > 0; tries--) {
        if (node->replica != NULL && node->replica->group.lanes[0].role >= RS_CANDIDATE) {
            break;
        }
        node = any_node(sim);
    }
    return node;
}

static void split(struct sim *sim, uint64_t side)
{
    SIM_TRACE(sim, "the network splits off %#llx", (unsigned long long)side);
    for (uint32_t from = 1; from <= sim->plan.ids; from++) {
        for (uint32_t to = 1; to <= sim->plan.ids; to++) {
            sim_net_hold(sim, from, to, rs_has(side, from) != rs_has(side, to));
        }
    }
}

static void crash(struct sim *sim, struct sim_node *node, bool wipe)
{
    bool loses_state = wipe || !sim->plan.settings.durable;
    if (node->replica == NULL || (loses_state && !sim_survives(sim, node->id))) {
        return;
    }
    sim_node_stop(node, (enum sim_death)sim_between(sim, SIM_KILL, SIM_CLOSE), wipe);
    if (sim_chance(sim, 400)) {
        sim_node_start(node);
    }
}

static void revive(struct sim *sim)
{
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        if (sim_chance(sim, 700)) {
            sim_node_resume(&sim->nodes[id]);
            sim->nodes[id].next_ns = 0;
            sim->nodes[id].disk.hung = sim->nodes[id].disk.crowded = false;
            sim->nodes[id].disk.scrubbed = true;
            sim_node_start(&sim->nodes[id]);
        }
    }
}

/* Most damage is to what was written last. A power cut may then take the mark with it. */
static void damage_disk(struct sim *sim, struct sim_node *node)
{
    if (node->replica == NULL || node->old || node->disk.binding == NULL ||
        !sim_survives(sim, node->id)) {
        return;
    }
    uint64_t back = PICK(sim, 0, 0, 0, 1, 3, sim_between(sim, 0, 40), RS_NUMBER_LIMIT);
    for (uint64_t count = PICK(sim, 1, 1, 2, 4); count > 0; count--) {
        sim_disk_damage(node, back + count - 1);
    }
    /* Those that have the other copies are best out of the way. */
    for (uint32_t id = 1; id <= sim->plan.ids; id++) {
        if (sim_chance(sim, id == node->id ? 800 : 300)) {
            crash(sim, &sim->nodes[id], false);
        }
    }
}

/* An upgrade; or the way back, which is open for as long as another member has yet to upgrade. */
static void change_release(struct sim *sim, struct sim_node *node)
{
    bool may_go_back = false;
    for (uint32_t id = 1; id <= sim->plan.founders; id++) {
        may_go_back |= id != node->id && sim->nodes[id].old && sim->plan.ids == sim->plan.founders;
    }
    may_go_back &= sim_tally(sim, RS_TALLY_UPGRADED) == 0;
    if (node->old || (may_go_back && !node->disk.harmed && sim_chance(sim, 300))) {
        SIM_TRACE(sim, "%u goes %s", node->id,
                  node->old ? "on to the new release" : "back to the old release");
        node->old = !node->old;
        sim_node_restart(node);
    }
}

static void reconfigure(struct sim *sim, struct sim_node *node)
{
    const struct rs_membership *membership = &node->replica->group.lanes[0].membership;
    uint32_t id = any_node(sim)->id;
    enum rs_admin_op op = RS_ADMIN_REMOVE;
    if (!rs_has(membership->voters, id) && sim_chance(sim, 900)) {
        op = rs_has(membership->all, id) ? RS_ADMIN_PROMOTE : RS_ADMIN_ADD;
    }
    sim_client_admin(node, op, id, sim_between(sim, TIMEOUT_NS, 4 * TIMEOUT_NS));
}

static void make_request(struct sim *sim, struct sim_node *node, bool is_read)
{
    struct sim_call call = {.key = (uint8_t)(sim_random(sim) % sim->plan.keys)};
    /* A stale read is likeliest of what was just written. */
    if (is_read && sim_chance(sim, 600)) {
        call.key = (uint8_t)sim->clients.last_written_key;
    }
    call.other_key =
        sim_chance(sim, is_read ? 250 : 100) ? (uint8_t)sim_between(sim, 0, SIM_KEYS) : call.key;
    struct sim_remote *remote = sim->plan.remotes != 0 && sim_chance(sim, 600)
                                    ? &sim->remotes[node->id % sim->plan.remotes]
                                    : NULL;
    if ((remote != NULL ? remote->client == NULL : node->replica == NULL) ||
        sim->clients.count >= SIM_MAX_OPS / 2) {
        return;
    }
    size_t padding = sim_draw_padding(sim);
    uint64_t timeout_ns = PICK(sim, TIMEOUT_NS / 4, 3 * TIMEOUT_NS, 8 * TIMEOUT_NS);
    if (remote != NULL) {
        sim_remote_request(remote, is_read, call, padding, timeout_ns);
    } else {
        sim_client_request(node, is_read, call, padding, timeout_ns);
    }
}

static bool is_awake(const struct sim_node *node)
{
    return node->replica != NULL && !node->paused && rs_replica_is_founded(node->replica) &&
           node->replica->started;
}

/* A false suspicion that has got past the pre-vote. */
static void suspect(struct sim_node *node, uint64_t lane)
{
    if (is_awake(node)) {
        SIM_TRACE(node->sim, "%u stands for election", node->id);
        rs_election_stand(&node->replica->group.lanes[lane % node->replica->group.count]);
        sim_node_poke(node);
    }
}

/* Leaders follow each other quickly, and each reaches only some: that is how logs diverge. */
static void duel(struct sim *sim)
{
    uint64_t lane = sim_between(sim, 0, sim->plan.founders - 1);
    uint64_t trip_ns =
        2 * sim->plan.latency_ns + (sim->plan.settings.durable ? sim->plan.sync_ns : 0);
    for (uint64_t rounds = sim_between(sim, 2, 8); rounds > 0; rounds--) {
        struct sim_node *node = sim_chance(sim, 300) ? &sim->nodes[lane + 1] : any_node(sim);
        for (uint32_t to = 1; to <= sim->plan.ids; to++) {
            uint32_t types =
                1U << RS_MSG_APPEND | (sim_chance(sim, 200) ? 1U << RS_MSG_VOTE_REQUEST : 0);
            sim->links[node->id][to].dropped_types = sim_chance(sim, 700) ? types : 0;
            sim->links[node->id][to].reprieves = (uint32_t)PICK(sim, 0, 0, 1, 3);
        }
        suspect(node, lane);
        for (uint64_t count = sim_between(sim, 1, 4); count > 0; count--) {
            sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 2 * trip_ns));
            make_request(sim, sim_chance(sim, 700) ? node : any_node(sim), false);
        }
        sim_run_until(sim, sim->now_ns + sim_between(sim, 0, trip_ns));
    }
}

/* A large command gets no further than some followers, while small ones pass it. Such a hole would
 * otherwise close within microseconds, and seldom meet another fault. */
static void open_hole(struct sim *sim)
{
    struct sim_node *node = victim(sim);
    if (!is_awake(node) || sim->clients.count >= SIM_MAX_OPS / 2) {
        return;
    }
    SIM_TRACE(sim, "parts from %u get lost", node->id);
    for (uint32_t to = 1; to <= sim->plan.ids; to++) {
        struct sim_link *link = &sim->links[node->id][to];
        link->dropped_types |= sim_chance(sim, 800) ? 1U << RS_MSG_PART : 0;
        link->dropped_types |= sim_chance(sim, 200) ? 1U << RS_MSG_AHEAD : 0;
        link->reprieves = (uint32_t)PICK(sim, 0, 0, 1, 3);
    }
    uint8_t key = (uint8_t)(sim_random(sim) % sim->plan.keys);
    sim_client_request(node, false, (struct sim_call){.key = key, .other_key = key},
                       sim_between(sim, 400, SIM_MAX_COMMAND), 8 * TIMEOUT_NS);
    for (uint64_t count = sim_between(sim, 2, 6); count > 0; count--) {
        sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 2 * sim->plan.latency_ns));
        make_request(sim, sim_chance(sim, 600) ? node : any_node(sim), sim_chance(sim, 200));
    }
    sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 4 * sim->plan.latency_ns));
}

static void inject(struct sim *sim, enum fault fault)
{
    struct sim_node *node = victim(sim);
    struct sim_node *other = any_node(sim);
    switch (fault) {
    case BREAK_LINK:
        sim_net_break(sim, node->id, other->id, PICK(sim, 0, TIMEOUT_NS / 4));
        break;
    case ISOLATE:
        split(sim, rs_bit(node->id) | (sim_chance(sim, 300) ? rs_bit(other->id) : 0));
        break;
    case SPLIT:
        split(sim, sim_random(sim) & 0x3fe);
        break;
    case CUT_PAIR:
    case CUT_ONE_WAY:
        SIM_TRACE(sim, "the link between %u and %u is cut", node->id, other->id);
        sim_net_hold(sim, node->id, other->id, fault == CUT_PAIR || sim_chance(sim, 500));
        sim_net_hold(sim, other->id, node->id,
                     fault == CUT_PAIR || !sim->links[node->id][other->id].held);
        break;
    case HEAL:
        SIM_TRACE(sim, "the network heals");
        sim_net_heal(sim);
        break;
    case PAUSE:
        SIM_TRACE(sim, "%u is paused", node->id);
        node->paused = node->replica != NULL;
        break;
    case CRASH:
    case WIPE:
        crash(sim, node, fault == WIPE);
        break;
    case CRASH_ALL:
        for (uint32_t id = 1; id <= sim->plan.ids && sim->plan.settings.durable; id++) {
            crash(sim, &sim->nodes[id], false);
        }
        break;
    case TRANSFER:
        if (node->replica != NULL) {
            sim_client_admin(node, RS_ADMIN_TRANSFER, sim_chance(sim, 300) ? 0 : other->id,
                             TIMEOUT_NS);
        }
        break;
    case RECONFIGURE:
        if (node->replica != NULL) {
            reconfigure(sim, node);
        }
        break;
    case SUSPECT:
        suspect(other, sim_random(sim));
        break;
    case DUEL:
        duel(sim);
        break;
    case SLOW_LINK:
        sim->links[node->id][other->id].ns_a_byte = PICK(sim, 100, 1000, 5000);
        break;
    case DAMAGE_DISK:
        damage_disk(sim, sim_chance(sim, 300) ? node : other);
        break;
    case HANG_DISK:
        SIM_TRACE(sim, "the disk of %u hangs", node->id);
        node->disk.hung = true;
        break;
    case CROWD_DISK:
        node->disk.crowded = true;
        break;
    case CHANGE_RELEASE:
        change_release(sim, other);
        break;
    case CHANGE_READS:
        sim_operator_change_reads(other,
                                  (ringstar_reads)(sim->plan.routers != 0
                                                       ? PICK(sim, 0, 1, 4, 4, 4)
                                                       : PICK(sim, 0, 1, 1, 1, 2, 3)),
                                  PICK(sim, TIMEOUT_NS / 4, TIMEOUT_NS, 3 * TIMEOUT_NS));
        break;
    case MOVE:
        sim_operator_move(other);
        break;
    case LOSE_OWN_FILES:
        if (other->replica != NULL && sim_survives(sim, other->id)) {
            sim_operator_lose_state(other);
        }
        break;
    default:
        revive(sim);
    }
}

static void change_window(struct sim *sim, struct sim_node *node)
{
    if (node->replica != NULL && (sim->plan.settings.durable || sim_survives(sim, node->id))) {
        sim_operator_change_window(node, (uint32_t)PICK(sim, 1, sim->plan.settings.window_scale));
    }
}

static void inject_any(struct sim *sim, const struct mix *mix)
{
    if (sim->options.windows && sim_chance(sim, 100)) {
        change_window(sim, any_node(sim));
    }
    if (sim->plan.remotes != 0 && sim_chance(sim, 500)) {
        sim_remotes_inject(sim);
    }
    if (sim_chance(sim, mix->hole_permille)) {
        open_hole(sim);
    }
    uint64_t draw = sim_random(sim) % mix->total;
    int fault = 0;
    for (; draw >= mix->weights[fault]; fault++) {
        draw -= mix->weights[fault];
    }
    inject(sim, (enum fault)fault);
}

/* After a write, reads elsewhere follow at about the time that it commits. */
static void make_requests(struct sim *sim, const struct mix *mix)
{
    struct sim_node *node = any_node(sim);
    for (uint64_t count = sim_between(sim, 1, mix->max_burst); count > 0; count--) {
        make_request(sim, node, sim_chance(sim, mix->read_permille));
    }
    for (int i = 0; i < 3 && sim_chance(sim, mix->read_permille); i++) {
        sim_run_until(sim, sim->now_ns + sim_between(sim, 0, 2 * sim->plan.latency_ns));
        make_request(sim, any_node(sim), true);
    }
    sim_routers_make_requests(sim);
}

void sim_run_seed(const struct sim_options *options, uint64_t *tallies)
{
    struct sim *sim = sim_create(options);
    draw_plan(sim);
    sim_remotes_draw(sim);
    struct mix mix = draw_mix(sim);
    sim_begin(sim);
    sim_run_until(sim, sim->plan.settings.founding_wait_ns +
                           PICK(sim, 0, TIMEOUT_NS / 2, TIMEOUT_NS / 2));

    sim->faulty = true;
    uint64_t end_ns = sim_between(sim, 8, 24) * TIMEOUT_NS;
    uint64_t fault_ns = sim->now_ns;
    uint64_t request_ns = sim->now_ns;
    while (sim->now_ns < end_ns) {
        sim_run_until(sim, rs_min(fault_ns, request_ns));
        if (fault_ns <= request_ns) {
            inject_any(sim, &mix);
            fault_ns = sim->now_ns + sim_between(sim, 0, 2 * mix.fault_gap_ns);
        } else {
            make_requests(sim, &mix);
            request_ns = sim->now_ns + sim_between(sim, 0, 2 * mix.request_gap_ns);
        }
    }
    uint64_t members = sim_check_liveness(sim);
    if (members != 0) {
        sim_run_finale(sim, members);
    } else {
        sim_clients_check_history(sim);
    }
    sim_destroy(sim, tallies);
}
