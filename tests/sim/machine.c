/* The embedder: a few registers, and snapshots and restores that take time and sometimes fail. */
#include <string.h>

#include "tests/sim/sim.h"

size_t sim_machine_keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *keys)
{
    const struct sim_call *call = data;
    (void)arg;
    (void)is_query;
    if (size < sizeof *call || call->other_key == SIM_KEYS) {
        return 0;
    }
    keys[0] = call->key;
    keys[1] = call->other_key;
    return call->key == call->other_key ? 1 : 2;
}

static bool is_busy(void *node_arg)
{
    const struct sim_node *node = node_arg;
    const struct sim_job *job = &node->job;
    return (job->kind == SIM_JOB_SNAPSHOT || job->kind == SIM_JOB_CHECKPOINT) &&
           node->sim->now_ns < job->detach_ns;
}

static bool is_overdue(void *node_arg)
{
    return sim_chance(((struct sim_node *)node_arg)->sim, 500);
}

static void require_state(const struct sim_node *node)
{
    if (!node->has_state || is_busy((void *)node)) {
        sim_fail(node->sim, "replica %u uses its state during a snapshot or restore", node->id);
    }
}

uint64_t sim_machine_query(const struct sim_node *node, const struct sim_call *call)
{
    require_state(node);
    return node->state.values[call->key];
}

/* Every replica has to run the commands of a key in the order in which the first one did. */
static void apply(struct sim_node *node, const struct sim_call *call)
{
    struct sim_clients *clients = &node->sim->clients;
    for (uint32_t key = 0; key < SIM_KEYS; key++) {
        if (!sim_touches(call, key)) {
            continue;
        }
        uint32_t place = node->state.counts[key]++;
        if (place == clients->order_counts[key]) {
            if (clients->requests[call->op].position != 0) {
                sim_fail(node->sim, "replica %u applies command %u a second time or out of order",
                         node->id, call->op);
            }
            clients->orders[key][clients->order_counts[key]++] = call->op;
        } else if (clients->orders[key][place] != call->op) {
            sim_fail(node->sim, "replica %u applies command %u to key %u where another applied %u",
                     node->id, call->op, key, clients->orders[key][place]);
        }
    }
    node->state.values[call->key] = call->op + 1;
}

static void execute(void *node_arg, const ringstar_call *call, bool is_query,
                    const struct rs_ticket *ticket)
{
    struct sim_node *node = node_arg;
    const struct sim_call *own = call->data;
    uint64_t observed = 0;
    if (node->sim->checks != NULL) {
        sim_client_check_bytes(node, call);
        observed = sim_machine_query(node, own);
    }
    if (node->sim->checks != NULL && !is_query) {
        apply(node, own);
        sim_client_applied(node, own, call->position);
    }
    node->state.position = is_query ? node->state.position : call->position;
    if (node->sim->plan.settings.persists &&
        (node->sim->plan.scripted || sim_chance(node->sim, 500))) {
        node->disk.kept = node->state;
    }
    if (ticket != NULL && ticket->done != NULL) {
        sim_remote_reply(node, call, observed, ticket);
        return;
    }
    if (ticket != NULL && node->sim->checks != NULL) {
        sim_client_saw(node->sim, node->state.counts, own, is_query);
    }
    if (ticket != NULL) {
        struct sim_request *request = ticket->arg;
        if (node->sim->checks != NULL && request->call.op != own->op) {
            sim_fail(node->sim, "request %u gets the reply to %u", request->call.op, own->op);
        }
        sim_client_end(request, RINGSTAR_OK, observed, NULL);
    }
}

static void finish(void *node, const struct rs_ticket *ticket, ringstar_code code,
                   const char *message)
{
    (void)node;
    if (ticket->done != NULL) {
        ticket->done(ticket->arg, &(ringstar_result){.code = code, .message = message});
    } else {
        sim_client_end(ticket->arg, code, 0, message);
    }
}

/* ---- Jobs ---- */

static uint64_t job_time(struct sim *sim)
{
    uint64_t longest_ns =
        sim->faulty ? sim->plan.settings.failure_timeout_ns : sim->plan.latency_ns;
    return sim->now_ns + sim_between(sim, 1, longest_ns);
}

void sim_job_start(struct sim_node *node, enum sim_job_kind kind)
{
    struct sim *sim = node->sim;
    struct sim_job *job = &node->job;
    job->kind = kind;
    job->state = RS_STREAM_OPEN;
    job->fails = sim->faulty && sim_chance(sim, 100);
    job->ended = false;
    job->ready_ns = job_time(sim);
    job->detach_ns = sim_chance(sim, 500) ? sim->now_ns : job->ready_ns;
    job->at = 0;
    job->size = sizeof node->state + sim->plan.filler;
    job->room = sim_between(sim, 64, 4096);
    if (kind == SIM_JOB_SNAPSHOT) {
        memcpy(job->bytes, &node->state, sizeof node->state);
        for (size_t at = sizeof node->state; at < job->size; at++) {
            job->bytes[at] = (uint8_t)(at * 7);
        }
    }
}

uint64_t sim_job_next(const struct sim_node *node)
{
    const struct sim_job *job = &node->job;
    return job->kind != SIM_JOB_NONE && job->ready_ns != 0 ? job->ready_ns : RS_NEVER;
}

static bool snapshot_begin(void *node_arg)
{
    struct sim_node *node = node_arg;
    if (node->job.kind != SIM_JOB_NONE) {
        return false;
    }
    require_state(node);
    sim_job_start(node, SIM_JOB_SNAPSHOT);
    return true;
}

static enum rs_stream_state snapshot_peek(void *node_arg, const void **data, size_t *size)
{
    const struct sim_job *job = &((struct sim_node *)node_arg)->job;
    assert(job->kind == SIM_JOB_SNAPSHOT);
    *data = job->bytes + job->at;
    *size = job->ready_ns == 0 ? job->size - job->at : 0;
    if (job->fails && job->at > job->size / 2) {
        return RS_STREAM_FAILED;
    }
    return job->at == job->size ? RS_STREAM_DONE : RS_STREAM_OPEN;
}

static void snapshot_consume(void *node_arg, size_t size)
{
    ((struct sim_node *)node_arg)->job.at += size;
}

static void snapshot_end(void *node_arg)
{
    struct sim_job *job = &((struct sim_node *)node_arg)->job;
    assert(job->kind == SIM_JOB_SNAPSHOT);
    job->kind = SIM_JOB_NONE;
}

static bool restore_begin(void *node_arg, bool installs)
{
    (void)installs;
    struct sim_node *node = node_arg;
    if (node->job.kind != SIM_JOB_NONE) {
        return false;
    }
    if (node->has_state) {
        sim_fail(node->sim, "replica %u restores without telling its embedder", node->id);
    }
    sim_job_start(node, SIM_JOB_RESTORE);
    memset(&node->state, 0xee, sizeof node->state);
    return true;
}

static size_t restore_room(void *node_arg)
{
    return ((struct sim_node *)node_arg)->job.room;
}

static void restore_write(void *node_arg, const void *data, size_t size)
{
    struct sim_job *job = &((struct sim_node *)node_arg)->job;
    assert(job->kind == SIM_JOB_RESTORE && !job->ended);
    if (size > job->size - job->at) {
        job->fails = true;
        return;
    }
    memcpy(job->bytes + job->at, data, size);
    job->at += size;
}

static void restore_end(void *node_arg, bool complete)
{
    struct sim_node *node = node_arg;
    struct sim_job *job = &node->job;
    assert(job->kind == SIM_JOB_RESTORE && !job->ended);
    for (size_t at = sizeof node->state; at < job->size && complete && node->sim->checks; at++) {
        if (at >= job->at || job->bytes[at] != (uint8_t)(at * 7)) {
            sim_fail(node->sim, "replica %u got a damaged snapshot", node->id);
        }
    }
    job->ended = true;
    job->fails |= !complete || job->at != job->size;
    job->ready_ns = job_time(node->sim);
}

static enum rs_stream_state restore_state(void *node_arg)
{
    struct sim_node *node = node_arg;
    struct sim_job *job = &node->job;
    assert(job->kind == SIM_JOB_RESTORE);
    if (job->ready_ns != 0 || (!job->ended && !job->fails)) {
        return RS_STREAM_OPEN;
    }
    if (job->ended) {
        job->kind = SIM_JOB_NONE;
    }
    if (job->fails) {
        return RS_STREAM_FAILED;
    }
    memcpy(&node->state, job->bytes, sizeof node->state);
    node->disk.installed = node->disk.kept = node->state;
    return RS_STREAM_DONE;
}

static void event(void *node_arg, ringstar_event event)
{
    struct sim_node *node = node_arg;
    if (event == RINGSTAR_EVENT_RESTORE_BEGIN || event == RINGSTAR_EVENT_RESTORE_END) {
        node->has_state = event == RINGSTAR_EVENT_RESTORE_END;
        /* An older snapshot has just opened rounds again, and the next step may close them. */
        sim_check_closed_rounds(node);
    }
}

void sim_machine_connect(struct rs_host *host, bool has_keys)
{
    host->execute = execute;
    host->finish = finish;
    host->keys = has_keys ? sim_machine_keys : NULL;
    host->event = event;
    host->overdue = is_overdue;
    host->machine_busy = is_busy;
    host->snapshot_begin = snapshot_begin;
    host->snapshot_peek = snapshot_peek;
    host->snapshot_consume = snapshot_consume;
    host->snapshot_end = snapshot_end;
    host->restore_begin = restore_begin;
    host->restore_room = restore_room;
    host->restore_write = restore_write;
    host->restore_end = restore_end;
    host->restore_state = restore_state;
}
