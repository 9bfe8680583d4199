/* Requests and their history, with the checks on how each one ends. */
#include <string.h>

#include "tests/sim/sim.h"

static rs_op *op_of(const struct sim_request *request)
{
    return &request->sim->clients.ops[request->call.op];
}

static uint8_t padding_at(const struct sim_request *request, size_t at)
{
    return (uint8_t)(request->call.op + at);
}

static struct sim_request *open_request(struct sim *sim, uint32_t origin, struct sim_call call,
                                        rs_op_kind kind, uint64_t timeout_ns)
{
    struct sim_clients *clients = &sim->clients;
    if (clients->count == SIM_MAX_OPS) {
        sim_fail(sim, "the run has more requests than the simulator holds");
    }
    call.op = clients->count++;
    clients->open++;
    clients->ops[call.op] = (rs_op){.kind = kind,
                                    .outcome = RS_OP_UNKNOWN,
                                    .client = origin,
                                    .key = call.key,
                                    .written = call.op + 1,
                                    .invoked = ++clients->ticks};
    clients->requests[call.op] = (struct sim_request){.sim = sim,
                                                      .call = call,
                                                      .node = origin,
                                                      .started_ns = sim->now_ns,
                                                      .timeout_ns = timeout_ns,
                                                      .open = true};
    memcpy(clients->requests[call.op].counts, clients->answered_counts,
           sizeof clients->answered_counts);
    return &clients->requests[call.op];
}

struct sim_request *sim_client_open(struct sim *sim, uint32_t origin, bool is_read,
                                    struct sim_call call, size_t padding, uint64_t timeout_ns,
                                    uint8_t data[SIM_MAX_COMMAND])
{
    struct sim_request *request =
        open_request(sim, origin, call, is_read ? RS_OP_READ : RS_OP_SWAP, timeout_ns);
    SIM_TRACE(sim, "%u gets %s %u of key %u", origin, is_read ? "read" : "command",
              request->call.op, call.key);
    size_t size = rs_min(sizeof call + padding, SIM_MAX_COMMAND);
    request->size = size;
    for (size_t at = sizeof call; at < size; at++) {
        data[at] = padding_at(request, at);
    }
    memcpy(data, &request->call, sizeof call);
    return request;
}

struct sim_request *sim_client_request(struct sim_node *node, bool is_read, struct sim_call call,
                                       size_t padding, uint64_t timeout_ns)
{
    struct sim *sim = node->sim;
    _Alignas(8) uint8_t data[SIM_MAX_COMMAND];
    struct sim_request *request =
        sim_client_open(sim, node->id, is_read, call, padding, timeout_ns, data);
    size_t size = request->size;
    sim_node_poke(node);
    struct rs_ticket ticket = {.arg = request};
    if (is_read && sim_chance(sim, 500) &&
        rs_replica_may_read_now(node->replica, data, size, sim_node_clock(node))) {
        sim_client_saw(sim, node->state.counts, &request->call, true);
        sim_client_end(request, RINGSTAR_OK, sim_machine_query(node, &call), NULL);
        return request;
    }
    ringstar_code code = is_read
                             ? rs_replica_read(node->replica, data, size, timeout_ns, &ticket)
                             : rs_replica_propose(node->replica, data, size, timeout_ns, &ticket);
    if (code != RINGSTAR_OK) {
        sim_client_end(request, code, 0, "the queue is full");
    }
    return request;
}

/* In the history it stands as a read of a key that nobody writes. */
struct sim_request *sim_client_admin(struct sim_node *node, enum rs_admin_op op, uint32_t id,
                                     uint64_t timeout_ns)
{
    struct sim_request *request = open_request(
        node->sim, node->id, (struct sim_call){.key = SIM_KEYS}, RS_OP_READ, timeout_ns);
    sim_node_poke(node);
    char address[32];
    (void)snprintf(address, sizeof address, "host:%u", id);
    SIM_TRACE(node->sim, "%u gets request %u: admin operation %d on %u", node->id, request->call.op,
              op, id);
    ringstar_code code = rs_replica_admin(node->replica, op, id, address, timeout_ns,
                                          &(struct rs_ticket){.arg = request});
    if (code != RINGSTAR_OK) {
        sim_client_end(request, code, 0, "another change is in progress");
    }
    return request;
}

static void note_latency(struct sim_request *request, bool is_write)
{
    struct sim_clients *clients = &request->sim->clients;
    uint64_t took_ns = request->sim->now_ns - request->started_ns;
    clients->longest_ns[is_write] = rs_max(clients->longest_ns[is_write], took_ns);
    if (is_write) {
        clients->last_written_key = request->call.key;
        clients->writes_done++;
        clients->slow_writes += took_ns > request->sim->plan.slow_ns;
    }
}

/* A timeout runs on the replica's clock, and a pause may put off both its start and its end. */
static void check_deadline(const struct sim_request *request)
{
    const struct sim *sim = request->sim;
    const struct sim_node *node = request->node < SIM_IDS ? &sim->nodes[request->node] : NULL;
    const struct sim_remote *remote = node == NULL ? &sim->remotes[request->node - SIM_IDS] : NULL;
    uint64_t resumed_ns = node != NULL ? node->resumed_ns : remote->resumed_ns;
    uint64_t took_ns = sim->now_ns - rs_max(request->started_ns, resumed_ns);
    double on_its_clock_ns = (double)took_ns * (node != NULL ? (double)node->clock_ppm / 1e6 : 1);
    if (!(node != NULL ? node->paused : remote->paused) &&
        on_its_clock_ns > (double)request->timeout_ns + RINGSTAR_US) {
        sim_fail(sim, "request %u ends after its deadline", request->call.op);
    }
}

void sim_client_end(struct sim_request *request, ringstar_code code, uint64_t observed,
                    const char *message)
{
    struct sim *sim = request->sim;
    rs_op *op = op_of(request);
    SIM_TRACE(sim, "%u ends request %u with code %d: %s", request->node, request->call.op, code,
              code == RINGSTAR_OK ? "done" : message);
    if (!request->open) {
        sim_fail(sim, "request %u ends a second time", request->call.op);
    }
    check_deadline(request);
    request->open = false;
    sim->clients.open--;
    op->returned = ++sim->clients.ticks;
    op->observed = observed;
    if (code == RINGSTAR_OK) {
        op->outcome = RS_OP_OK;
        note_latency(request, op->kind == RS_OP_SWAP);
        return;
    }
    op->outcome = code == RINGSTAR_UNKNOWN ? RS_OP_UNKNOWN : RS_OP_REFUSED;
    sim->tallies[code == RINGSTAR_UNKNOWN ? SIM_TALLY_UNKNOWN : SIM_TALLY_REFUSED]++;
    sim->clients.failed++;
    if (request->must_succeed) {
        sim_fail(sim, "request %u at replica %u fails after the faults: %s", request->call.op,
                 request->node, message);
    }
    if (op->outcome == RS_OP_REFUSED && request->position != 0) {
        sim_fail(sim, "command %u is refused, but was applied", request->call.op);
    }
    if (message == NULL || message[0] == 0) {
        sim_fail(sim, "request %u fails without a cause", request->call.op);
    }
}

void sim_client_check_bytes(const struct sim_node *node, const ringstar_call *call)
{
    const struct sim_clients *clients = &node->sim->clients;
    const struct sim_call *own = call->data;
    const uint8_t *bytes = call->data;
    bool known = call->size >= sizeof *own && own->op < clients->count;
    const struct sim_request *request = known ? &clients->requests[own->op] : NULL;
    bool same =
        known && call->size == request->size && memcmp(own, &request->call, sizeof *own) == 0;
    for (size_t at = sizeof *own; same && at < call->size; at++) {
        same = bytes[at] == padding_at(request, at);
    }
    if (!same) {
        sim_fail(node->sim, "replica %u runs bytes that no client sent", node->id);
    }
}

/* Positions rise along the commands of a key. */
static void check_position(struct sim *sim, const struct sim_request *request)
{
    const struct sim_clients *clients = &sim->clients;
    uint32_t key = request->call.key;
    uint32_t count = clients->order_counts[key];
    if (count >= 2 &&
        clients->requests[clients->orders[key][count - 2]].position >= request->position) {
        sim_fail(sim, "command %u has no later position than the one before it", request->call.op);
    }
}

/* Where commands overtake, only those that conflict keep their origin's order. */
static void check_origin_order(struct sim_node *node, const struct sim_call *call)
{
    bool by_key = node->replica->order.row->logs_once && node->sim->plan.has_keys;
    for (uint32_t key = 0; key < SIM_KEYS; key++) {
        if (by_key && !sim_touches(call, key)) {
            continue;
        }
        if (call->op < node->last_applied_ops[key]) {
            sim_fail(node->sim, "command %u is applied after a later one of its origin", call->op);
        }
        node->last_applied_ops[key] = call->op;
    }
}

void sim_client_applied(struct sim_node *node, const struct sim_call *call, uint64_t position)
{
    struct sim *sim = node->sim;
    struct sim_request *request = &sim->clients.requests[call->op];
    if (op_of(request)->outcome == RS_OP_REFUSED) {
        sim_fail(sim, "replica %u applies command %u, which was refused", node->id, call->op);
    }
    if (request->position == 0) {
        request->position = position;
        check_position(sim, request);
        sim_routers_check_applied(sim, call, position);
        if (request->node >= SIM_IDS) {
            sim_remote_note_applied(&sim->remotes[request->node - SIM_IDS], call->op, position);
        }
    } else if (request->position != position) {
        sim_fail(sim, "replica %u applies command %u in another slot", node->id, call->op);
    }
    if (request->open && request->node == node->id) {
        check_origin_order(node, call);
    }
}

/* In one order of all commands, of two queries one has seen all that the other has. */
static void check_comparable(const struct sim *sim, const struct sim_request *a,
                             const struct sim_request *b)
{
    bool ahead = false;
    bool behind = false;
    for (uint32_t key = 0; key < SIM_KEYS; key++) {
        bool shared = sim_touches(&a->call, key) && sim_touches(&b->call, key);
        ahead |= shared && a->counts[key] > b->counts[key];
        behind |= shared && a->counts[key] < b->counts[key];
    }
    if (ahead && behind) {
        sim_fail(sim, "queries %u and %u see two commands in opposite orders", a->call.op,
                 b->call.op);
    }
}

/* The history has one key of each request. This checks the others, as the request is answered. */
void sim_client_saw(struct sim *sim, const uint32_t *counts, const struct sim_call *call,
                    bool is_query)
{
    struct sim_clients *clients = &sim->clients;
    struct sim_request *request = &clients->requests[call->op];
    for (uint32_t key = 0; key < SIM_KEYS && sim->checks != NULL; key++) {
        if (!sim_touches(call, key)) {
            continue;
        }
        if (counts[key] < request->counts[key]) {
            sim_fail(sim, "the history is not linearizable: request %u misses a command on key %u",
                     call->op, key);
        }
        request->counts[key] = counts[key];
        clients->answered_counts[key] =
            (uint32_t)rs_max(clients->answered_counts[key], request->counts[key]);
    }
    request->saw_several = is_query && call->key != call->other_key;
    sim->tallies[SIM_TALLY_SEVERAL_KEYS] += request->saw_several;
    for (uint32_t op = 0; op < clients->count && request->saw_several; op++) {
        if (clients->requests[op].saw_several) {
            check_comparable(sim, request, &clients->requests[op]);
        }
    }
}

/* The requests of a process that dies are never answered. */
void sim_clients_orphan(struct sim *sim, uint32_t origin)
{
    struct sim_clients *clients = &sim->clients;
    for (uint32_t i = 0; i < clients->count; i++) {
        if (clients->requests[i].open && clients->requests[i].node == origin) {
            clients->requests[i].open = false;
            clients->open--;
        }
    }
}

void sim_clients_check_history(struct sim *sim)
{
    const struct sim_clients *clients = &sim->clients;
    const char *path = sim->options.history_path;
    FILE *out = path != NULL ? fopen(path, "we") : NULL;
    if (path != NULL &&
        (out == NULL || !rs_history_write(clients->ops, clients->count, out) || fclose(out) != 0)) {
        sim_fail(sim, "cannot write the history to %s", path);
    }
    rs_explanation why;
    if (rs_history_check(clients->ops, clients->count, &why) != RS_HISTORY_LINEARIZABLE) {
        sim_fail(sim, "the history is not linearizable: %s", why.text);
    }
}
