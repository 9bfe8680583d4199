/* Runs a scenario: a script of faults, requests and expectations, under all the usual checks.
 * docs/testing.md lists the lines that a script may have. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/election.h"
#include "core/window.h"
#include "tests/sim/sim.h"

#define MAX_WORDS 16
#define MAX_NAMES 64

struct script {
    struct sim *sim;
    const char *path;
    unsigned line;
    char *words[MAX_WORDS];
    size_t count;
    bool begun;
    bool ended; /* with nothing left to promise */
    struct sim_disk copies[SIM_IDS];
    uint32_t lane;
    uint32_t name_count;
    char names[MAX_NAMES][16];
    struct sim_request *requests[MAX_NAMES];
};

#define FAIL(script, format, ...)                                                                  \
    sim_fail((script)->sim, "%s:%u: " format, (script)->path, (script)->line, __VA_ARGS__)

static const char *word(const struct script *script, size_t at)
{
    if (at >= script->count) {
        FAIL(script, "'%s' needs more words", script->words[0]);
    }
    return script->words[at];
}

static bool says(const struct script *script, size_t at, const char *text)
{
    return at < script->count && strcmp(script->words[at], text) == 0;
}

/* A number, or with a unit a time in nanoseconds. */
static uint64_t number(const struct script *script, size_t at)
{
    static const char *const units[] = {"", "us", "ms", "s"};
    static const uint64_t scales[] = {1, RINGSTAR_US, RINGSTAR_MS, RINGSTAR_SECOND};
    char *end = NULL;
    uint64_t value = strtoull(word(script, at), &end, 10);
    int unit = sim_find_name(units, 4, end);
    if (end == word(script, at) || unit < 0) {
        FAIL(script, "'%s' is no number or time", word(script, at));
    }
    return value * scales[unit];
}

static unsigned choice(const struct script *script, size_t at, const char *const *names,
                       size_t count)
{
    int found = sim_find_name(names, count, word(script, at));
    if (found < 0) {
        FAIL(script, "'%s' is not known here", word(script, at));
    }
    return (unsigned)found;
}

static uint64_t option(const struct script *script, const char *name, uint64_t otherwise)
{
    for (size_t at = 1; at < script->count; at++) {
        if (says(script, at, name)) {
            return number(script, at + 1);
        }
    }
    return otherwise;
}

/* A set such as 1,2,5. */
static uint64_t ids(const struct script *script, size_t at)
{
    uint64_t set = 0;
    for (const char *digit = word(script, at); *digit != 0; digit += digit[1] == ',' ? 2 : 1) {
        if (*digit < '1' || *digit > (char)('0' + script->sim->plan.ids)) {
            FAIL(script, "'%s' names no replica", word(script, at));
        }
        set |= rs_bit((uint32_t)(*digit - '0'));
    }
    return set;
}

static struct sim_node *running(const struct script *script, size_t at)
{
    struct sim_node *node = &script->sim->nodes[rs_lowest(ids(script, at))];
    if (node->replica == NULL) {
        FAIL(script, "replica %u is not running", node->id);
    }
    return node;
}

/* A client such as c0. */
static struct sim_remote *remote_at(const struct script *script, size_t at)
{
    const char *name = word(script, at);
    if (name[0] != 'c' || name[1] < '0' || name[1] >= (char)('0' + script->sim->plan.remotes)) {
        FAIL(script, "'%s' names no client", name);
    }
    return &script->sim->remotes[name[1] - '0'];
}

static struct rs_lane *lane_at(const struct script *script, size_t at)
{
    return &running(script, at)->replica->group.lanes[script->lane];
}

/* ---- Settings ---- */

static bool set_up(struct script *script)
{
    struct sim *sim = script->sim;
    struct sim_plan *plan = &sim->plan;
    if (says(script, 0, "replicas")) {
        sim_plan_scripted(sim, (uint32_t)rs_min(number(script, 1), SIM_IDS - 1),
                          says(script, 2, "disk"));
    } else if (says(script, 0, "spares")) {
        plan->ids = (uint32_t)rs_min(plan->founders + number(script, 1), SIM_IDS - 1);
    } else if (says(script, 0, "protocol")) {
        plan->settings.protocol = sim->options.protocol =
            choice(script, 1, sim_protocol_names, SIM_PROTOCOLS);
    } else if (says(script, 0, "reads")) {
        plan->settings.reads = sim->options.reads = choice(script, 1, sim_reads_names, SIM_READS);
    } else if (says(script, 0, "clients")) {
        plan->remotes = (uint32_t)rs_min(number(script, 1), SIM_REMOTES);
        plan->routers = (uint32_t)rs_min(option(script, "routers", 0), plan->remotes);
        plan->settings.client_sessions = (uint32_t)rs_max(1, option(script, "sessions", 64));
        plan->settings.saved_bytes = rs_align8(rs_max(64, option(script, "saved-bytes", 32 << 10)));
    } else if (says(script, 0, "delivery")) {
        sim->options.commit = RINGSTAR_COMMIT_DELIVERY;
    } else if (says(script, 0, "lossy")) {
        plan->lossy = true;
    } else if (says(script, 0, "old")) {
        plan->old_ids = ids(script, 1);
    } else if (says(script, 0, "preferred")) {
        plan->preferred_ids = ids(script, 1);
    } else if (says(script, 0, "persists")) {
        plan->settings.persists = true;
    } else if (says(script, 0, "founding-wait")) {
        plan->settings.founding_wait_ns = number(script, 1);
    } else if (says(script, 0, "snapshot-bytes")) {
        plan->filler = rs_min(number(script, 1), SIM_MAX_FILLER);
    } else if (says(script, 0, "ring-bytes")) {
        plan->ring_bytes = number(script, 1);
    } else if (says(script, 0, "chunk-bytes")) {
        plan->settings.chunk_bytes = number(script, 1);
    } else if (says(script, 0, "window-scale")) {
        plan->settings.window_scale =
            (uint32_t)rs_max(1, rs_min(number(script, 1), RS_MAX_WINDOW_SCALE));
        for (uint32_t id = 1; id < SIM_IDS; id++) {
            sim->nodes[id].window_scale = plan->settings.window_scale;
        }
    } else if (says(script, 0, "step-calls")) {
        plan->settings.step_calls = rs_max(1, number(script, 1));
    } else if (says(script, 0, "failure-timeout")) {
        plan->settings.failure_timeout_ns = number(script, 1);
    } else {
        return false;
    }
    return true;
}

/* ---- Actions ---- */

static void act_run(struct script *script)
{
    sim_run_until(script->sim, script->sim->now_ns + number(script, 1));
}

static void act_lane(struct script *script)
{
    script->lane = (uint32_t)(number(script, 1) % script->sim->plan.founders);
}

static void act_elections(struct script *script)
{
    script->sim->plan.manual_elections = says(script, 1, "manual");
}

static void act_stand(struct script *script)
{
    rs_election_stand(lane_at(script, 1));
    sim_node_poke(running(script, 1));
}

/* cut A B: both ways, and noticed. drop/pass A B [TYPE...]: one way, and unnoticed. */
static void act_links(struct script *script)
{
    uint32_t types = script->count == 3 || says(script, 3, "after") ? UINT32_MAX : 0;
    for (size_t at = 3; at < script->count && !says(script, at, "after"); at++) {
        types |= 1U << choice(script, at, sim_message_names, RS_MSG_TYPES);
    }
    for (uint64_t senders = ids(script, 1); senders != 0;) {
        uint32_t from = rs_pop(&senders);
        for (uint64_t receivers = ids(script, 2); receivers != 0;) {
            uint32_t to = rs_pop(&receivers);
            struct sim_link *link = &script->sim->links[from][to];
            if (says(script, 0, "cut") || says(script, 0, "mend")) {
                sim_net_hold(script->sim, from, to, says(script, 0, "cut"));
                sim_net_hold(script->sim, to, from, says(script, 0, "cut"));
            } else if (says(script, 0, "drop")) {
                link->dropped_types |= types;
                link->reprieves = (uint32_t)option(script, "after", 0);
            } else {
                link->dropped_types &= ~types;
            }
        }
    }
}

static void act_delay(struct script *script)
{
    for (uint64_t senders = ids(script, 1); senders != 0;) {
        uint32_t from = rs_pop(&senders);
        for (uint64_t receivers = ids(script, 2); receivers != 0;) {
            struct sim_link *link = &script->sim->links[from][rs_pop(&receivers)];
            *(says(script, 0, "slow") ? &link->ns_a_byte : &link->latency_ns) = number(script, 3);
        }
    }
}

/* garble FROM TO: the receiver gives its link up, with all that has landed unread. */
static void act_garble(struct script *script)
{
    struct sim_node *node = running(script, 2);
    uint32_t from = rs_lowest(ids(script, 1));
    for (struct sim_packet *packet = script->sim->links[from][node->id].head; packet != NULL;
         packet = packet->next) {
        packet->landed = false;
    }
    script->sim->links[from][node->id].leaky = true;
    script->sim->plan.lossy = true;
    rs_replica_peer_garbled(node->replica, from);
    sim_net_break(script->sim, from, node->id, 0);
}

static void act_end(struct script *script)
{
    script->ended = true;
}

static void act_heal(struct script *script)
{
    sim_net_heal(script->sim);
}

static void act_process(struct script *script)
{
    for (uint64_t rest = ids(script, 1); rest != 0;) {
        struct sim_node *node = &script->sim->nodes[rs_pop(&rest)];
        if (says(script, 0, "start")) {
            sim_node_start(node);
        } else if (says(script, 0, "pause") || says(script, 0, "resume")) {
            sim_node_resume(node);
            node->paused = says(script, 0, "pause");
            node->next_ns = 0;
        } else {
            sim_node_stop(node, says(script, 0, "power-off") ? SIM_POWER_OFF : SIM_KILL,
                          says(script, 0, "wipe"));
        }
    }
}

static void act_disk(struct script *script)
{
    enum { DAMAGE, TEAR, HANG, ANSWER, SCRUB, COPY, PUT_BACK, NO_CHECKPOINTS, FAULTS };
    static const char *const faults[] = {"damage", "tear", "hang",     "answer",
                                         "scrub",  "copy", "put-back", "fail-checkpoints"};
    unsigned fault = choice(script, 2, faults, FAULTS);
    for (uint64_t rest = ids(script, 1); rest != 0;) {
        struct sim_node *node = &script->sim->nodes[rs_pop(&rest)];
        if (fault == DAMAGE &&
            !sim_disk_damage(node,
                             says(script, 3, "snapshot") ? RS_NUMBER_LIMIT : number(script, 3))) {
            FAIL(script, "replica %u has no such record", node->id);
        }
        if (fault == COPY) {
            sim_disk_copy(&script->copies[node->id], &node->disk);
        } else if (fault == PUT_BACK) {
            sim_disk_copy(&node->disk, &script->copies[node->id]);
            sim_checks_destroy(script->sim->checks);
            script->sim->checks = NULL;
        }
        node->disk.fails_checkpoints =
            fault == NO_CHECKPOINTS || (node->disk.fails_checkpoints && fault != ANSWER);
        node->disk.torn |= fault == TEAR;
        node->disk.hung = fault == HANG || (node->disk.hung && fault != ANSWER);
        node->disk.scrubbed |= fault == SCRUB;
        sim_node_poke(node);
    }
}

static void act_release(struct script *script)
{
    for (uint64_t rest = ids(script, 1); rest != 0;) {
        struct sim_node *node = &script->sim->nodes[rs_pop(&rest)];
        node->old = says(script, 0, "downgrade");
        sim_node_restart(node);
    }
}

static void act_operator(struct script *script)
{
    struct sim_node *node = running(script, 1);
    if (says(script, 0, "change")) {
        sim_operator_change_reads(node, choice(script, 2, sim_reads_names, SIM_READS),
                                  option(script, "lease", script->sim->plan.settings.lease_ns));
    } else if (says(script, 0, "rescale")) {
        uint64_t scale = rs_min(number(script, 2), script->sim->plan.settings.window_scale);
        sim_operator_change_window(node, (uint32_t)rs_max(1, scale));
    } else if (says(script, 0, "move")) {
        sim_operator_move(node);
    } else if (says(script, 0, "lose-files")) {
        sim_operator_lose_state(node);
    } else {
        sim_operator_restore(node, &script->sim->nodes[rs_lowest(ids(script, 2))]);
    }
}

static void name_request(struct script *script, size_t at, struct sim_request *request)
{
    if (script->name_count == MAX_NAMES) {
        FAIL(script, "more than %d requests have names", MAX_NAMES);
    }
    (void)snprintf(script->names[script->name_count], sizeof *script->names, "%s",
                   word(script, at));
    script->requests[script->name_count++] = request;
}

static struct sim_request *named(const struct script *script, size_t at)
{
    for (uint32_t i = 0; i < script->name_count; i++) {
        if (says(script, at, script->names[i])) {
            return script->requests[i];
        }
    }
    FAIL(script, "no request is called %s", word(script, at));
}

/* At the replica or client that the line's second word names, unless `node` is given. */
static struct sim_request *submit(struct script *script, struct sim_node *node, bool is_read)
{
    uint8_t key = (uint8_t)(option(script, "key", 0) % SIM_KEYS);
    struct sim_call call = {.key = key,
                            .other_key = (uint8_t)(option(script, "and", key) % SIM_KEYS)};
    size_t padding = option(script, "bytes", 0);
    uint64_t timeout_ns = option(script, "within", 10 * RINGSTAR_SECOND);
    if (node == NULL && word(script, 1)[0] == 'c') {
        return sim_remote_request(remote_at(script, 1), is_read, call, padding, timeout_ns);
    }
    return sim_client_request(node != NULL ? node : running(script, 1), is_read, call, padding,
                              timeout_ns);
}

static void act_client(struct script *script)
{
    uint64_t named_ids = script->count > 3 ? ids(script, 3) : 0;
    if (!sim_remote_act(remote_at(script, 1), word(script, 2), named_ids)) {
        FAIL(script, "a client cannot %s", word(script, 2));
    }
}

static void act_request(struct script *script)
{
    name_request(script, 2, submit(script, NULL, says(script, 0, "read")));
}

/* One write at a time, or with "open" one every period whatever happens; and a read each period. */
static void act_load(struct script *script)
{
    struct sim *sim = script->sim;
    const struct sim_request *last = NULL;
    uint64_t reader = option(script, "reader", 0) % SIM_IDS;
    sim->clients.slow_writes = sim->clients.failed = sim->clients.writes_done = 0;
    sim->clients.longest_ns[0] = sim->clients.longest_ns[1] = 0;
    for (uint64_t end_ns = sim->now_ns + option(script, "for", 0); sim->now_ns < end_ns;) {
        if (last == NULL || !last->open || says(script, script->count - 1, "open")) {
            last = submit(script, NULL, false);
        }
        if (sim->nodes[reader].replica != NULL) {
            submit(script, &sim->nodes[reader], true);
        }
        sim_run_until(sim, sim->now_ns + option(script, "every", RINGSTAR_MS));
    }
}

static void act_admin(struct script *script)
{
    static const char *const ops[] = {"", "add", "promote", "remove", "transfer", "recover"};
    name_request(script, 2,
                 sim_client_admin(running(script, 1), choice(script, 3, ops, 6),
                                  (uint32_t)(number(script, 4) % RS_IDS),
                                  option(script, "within", 10 * RINGSTAR_SECOND)));
}

/* ---- Expectations ---- */

static const char *outcome_of(const struct sim *sim, const struct sim_request *request)
{
    static const char *const names[] = {"unknown", "done", "refused"};
    return request->open ? "waiting" : names[sim->clients.ops[request->call.op].outcome];
}

static void describe_terms(const struct rs_lane *lane, char *text, size_t size)
{
    size_t length = 0;
    for (uint64_t index = lane->log.base + 1; index <= lane->log.last && length < size; index++) {
        length += (size_t)snprintf(text + length, size - length, "%s%" PRIu64, length ? "," : "",
                                   rs_log_term(&lane->log, index));
    }
}

static uint64_t measure(const struct script *script, size_t *at)
{
    const struct sim *sim = script->sim;
    const char *const totals[] = {"slow-writes", "failures", "longest-read", "longest-write",
                                  "writes"};
    const uint64_t total_values[] = {sim->clients.slow_writes, sim->clients.failed,
                                     sim->clients.longest_ns[0], sim->clients.longest_ns[1],
                                     sim->clients.writes_done};
    int total = sim_find_name(totals, 5, word(script, 1));
    int tally = sim_find_name(sim_tally_names, SIM_TALLIES, word(script, 1));
    *at = 2;
    if (total >= 0 || tally >= 0) {
        return total >= 0 ? total_values[total] : sim_tally(sim, (uint32_t)tally);
    }
    *at = 3;
    if (says(script, 1, "running")) {
        return sim->nodes[rs_lowest(ids(script, 2))].replica != NULL;
    }
    const char *const fields[] = {"leader",  "term",           "commit", "last",
                                  "voters",  "members",        "lease",  "wire",
                                  "healthy", "snapshots-sent", "end",    "window"};
    const struct rs_lane *lane = lane_at(script, 2);
    ringstar_status status;
    ringstar_member member;
    rs_replica_status(running(script, 2)->replica, &status);
    uint32_t voters = 0;
    for (uint32_t nth = 0; rs_replica_member(running(script, 2)->replica, nth, &member); nth++) {
        voters += member.voter;
    }
    const uint64_t values[] = {lane->leader_id,
                               lane->term,
                               lane->commit,
                               lane->log.last,
                               voters,
                               status.members,
                               status.holds_lease,
                               status.wire_version,
                               status.problem[0] == 0,
                               status.snapshots_sent,
                               rs_lane_end(lane),
                               rs_window_entries(lane->context)};
    return values[choice(script, 1, fields, sizeof fields / sizeof *fields)];
}

static void expect_number(const struct script *script)
{
    static const char *const relations[] = {"=", "<=", ">="};
    size_t at = 0;
    uint64_t actual = measure(script, &at);
    uint64_t expected = number(script, at + 1);
    const bool holds[] = {actual == expected, actual <= expected, actual >= expected};
    if (!holds[choice(script, at, relations, 3)]) {
        FAIL(script, "%s is %" PRIu64, word(script, 1), actual);
    }
}

static void act_expect(struct script *script)
{
    char text[256] = "";
    if (says(script, 1, "request")) {
        if (!says(script, 3, outcome_of(script->sim, named(script, 2)))) {
            FAIL(script, "the request is %s", outcome_of(script->sim, named(script, 2)));
        }
    } else if (says(script, 1, "applied") || says(script, 1, "unapplied")) {
        if ((named(script, 2)->position != 0) != says(script, 1, "applied")) {
            FAIL(script, "%s is not %s", word(script, 2), word(script, 1));
        }
    } else if (says(script, 1, "terms")) {
        describe_terms(lane_at(script, 2), text, sizeof text);
        if (!says(script, 3, text)) {
            FAIL(script, "the terms are %s", text);
        }
    } else if (says(script, 1, "problem")) {
        ringstar_status status;
        rs_replica_status(running(script, 2)->replica, &status);
        if (strstr(status.problem, word(script, 3)) == NULL) {
            FAIL(script, "the problem is '%s'", status.problem);
        }
    } else {
        expect_number(script);
    }
}

static void act(struct script *script)
{
    static const struct {
        const char *name;
        void (*act)(struct script *script);
    } actions[] = {
        {"run", act_run},
        {"lane", act_lane},
        {"elections", act_elections},
        {"stand", act_stand},
        {"cut", act_links},
        {"mend", act_links},
        {"drop", act_links},
        {"pass", act_links},
        {"delay", act_delay},
        {"heal", act_heal},
        {"kill", act_process},
        {"power-off", act_process},
        {"wipe", act_process},
        {"start", act_process},
        {"pause", act_process},
        {"resume", act_process},
        {"propose", act_request},
        {"read", act_request},
        {"load", act_load},
        {"admin", act_admin},
        {"expect", act_expect},
        {"slow", act_delay},
        {"disk", act_disk},
        {"upgrade", act_release},
        {"downgrade", act_release},
        {"change", act_operator},
        {"rescale", act_operator},
        {"move", act_operator},
        {"lose-files", act_operator},
        {"restore", act_operator},
        {"client", act_client},
        {"end", act_end},
        {"garble", act_garble},
    };
    if (!script->begun) {
        script->begun = true;
        sim_begin(script->sim);
    }
    for (size_t i = 0; i < sizeof actions / sizeof *actions; i++) {
        if (says(script, 0, actions[i].name)) {
            actions[i].act(script);
            return;
        }
    }
    FAIL(script, "'%s' is no action, or a setting that comes too late", script->words[0]);
}

static void run_line(struct script *script, char *line)
{
    line[strcspn(line, "#\n")] = 0;
    if (line[0] != 0) {
        SIM_TRACE(script->sim, "-- %s", line);
    }
    script->count = 0;
    for (char *text; script->count < MAX_WORDS && (text = strsep(&line, " ")) != NULL;) {
        script->words[script->count] = text;
        script->count += text[0] != 0;
    }
    if (script->count != 0 && (script->begun || !set_up(script))) {
        act(script);
    }
}

void sim_run_scenario(const struct sim_options *options, const char *path, uint64_t *tallies)
{
    struct script script = {.sim = sim_create(options), .path = path};
    FILE *file = fopen(path, "re");
    if (file == NULL) {
        sim_fail(script.sim, "cannot open %s", path);
    }
    sim_plan_scripted(script.sim, 3, false);
    for (char line[256]; fgets(line, sizeof line, file) != NULL;) {
        script.line++;
        run_line(&script, line);
    }
    (void)fclose(file);
    if (!script.begun) {
        sim_fail(script.sim, "%s has no action", path);
    }
    if (!script.ended) {
        sim_check_liveness(script.sim);
        sim_clients_check_history(script.sim);
    }
    for (uint32_t id = 0; id < SIM_IDS; id++) {
        sim_disk_wipe(&script.copies[id]);
    }
    sim_destroy(script.sim, tallies);
}
