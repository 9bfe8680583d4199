/* The links between clients and replicas: ordered and reliable within a connection, with delays,
 * partitions either way, and connections that break and lose what was in flight. */
#include <stdlib.h>
#include <string.h>

#include "tests/sim/sim.h"

static uint64_t draw_delay(struct sim *sim)
{
    if (sim->plan.scripted) {
        return sim->plan.latency_ns;
    }
    bool spikes = sim->faulty && sim_chance(sim, sim->plan.spike_permille);
    return sim_between(sim, 1000,
                       spikes ? sim->plan.settings.failure_timeout_ns : sim->plan.latency_ns);
}

static void *push(struct sim *sim, struct sim_pipe *pipe, enum sim_packet_kind kind, size_t size,
                  uint64_t delay_ns)
{
    struct sim_packet *packet = sim_alloc(sizeof *packet + size);
    *packet = (struct sim_packet){.kind = kind, .size = size, .due_ns = sim->now_ns + delay_ns};
    *(pipe->head == NULL ? &pipe->head : &pipe->tail->next) = packet;
    pipe->tail = packet;
    pipe->bytes += size;
    return packet->data;
}

static struct sim_packet *pop(struct sim_pipe *pipe)
{
    struct sim_packet *packet = pipe->head;
    pipe->head = packet->next;
    pipe->bytes -= packet->size;
    return packet;
}

static void empty(struct sim_pipe *pipe)
{
    while (pipe->head != NULL) {
        free(pop(pipe));
    }
}

/* ---- For the hosts ---- */

static size_t backlog_of(const struct sim *sim, const struct sim_pipe *pipe)
{
    return pipe->bytes - rs_min(pipe->bytes, sim->plan.ring_bytes);
}

static void *reserve_in(struct sim *sim, struct sim_line *line, struct sim_pipe *pipe, size_t size)
{
    if (size % 8 != 0 ||
        size > (pipe == &line->in ? RS_CLIENT_MAX_ANSWER : RS_CLIENT_MAX_REQUEST)) {
        sim_fail(sim, "a message of %zu bytes is sent between a client and a replica", size);
    }
    if (!line->connected || backlog_of(sim, pipe) + size > sim->plan.client_backlog) {
        return NULL;
    }
    return push(sim, pipe, SIM_MESSAGE, size, draw_delay(sim));
}

static struct sim_line *line_at(const struct sim_node *node, uint32_t client)
{
    struct sim_line *line = &node->sim->remotes[client].lines[node->id];
    if (!line->out.up) {
        sim_fail(node->sim, "replica %u uses the connection of client %u, which is down", node->id,
                 client);
    }
    return line;
}

static void *client_reserve(void *node_arg, uint32_t client, size_t size)
{
    struct sim_node *node = node_arg;
    struct sim_line *line = line_at(node, client);
    return reserve_in(node->sim, line, &line->in, size);
}

static size_t client_backlog(void *node_arg, uint32_t client)
{
    const struct sim_node *node = node_arg;
    return backlog_of(node->sim, &line_at(node, client)->in);
}

static void client_hang_up(void *node_arg, uint32_t client, const char *cause)
{
    struct sim_node *node = node_arg;
    SIM_TRACE(node->sim, "%u hangs up on client %u: %s", node->id, client, cause);
    sim_line_break(&node->sim->remotes[client], node->id, 0);
}

void sim_lines_serve(struct rs_host *replica_host)
{
    replica_host->client_reserve = client_reserve;
    replica_host->client_backlog = client_backlog;
    replica_host->client_hang_up = client_hang_up;
}

static void *reserve(void *remote_arg, uint32_t peer, size_t size)
{
    struct sim_remote *remote = remote_arg;
    struct sim_line *line = &remote->lines[peer < SIM_IDS ? peer : 0];
    return line->in.up ? reserve_in(remote->sim, line, &line->out, size) : NULL;
}

static size_t backlog(void *remote_arg, uint32_t peer)
{
    const struct sim_remote *remote = remote_arg;
    return backlog_of(remote->sim, &remote->lines[peer < SIM_IDS ? peer : 0].out);
}

static void dial(void *remote_arg, uint32_t peer, const char *address, bool founding)
{
    struct sim_remote *remote = remote_arg;
    (void)founding;
    SIM_TRACE(remote->sim, "client %u dials %u at %s", remote->number, peer,
              address != NULL ? address : "nothing");
    if (peer < SIM_IDS) {
        (void)snprintf(remote->lines[peer].address, RINGSTAR_MAX_ADDRESS, "%s",
                       address != NULL ? address : "");
        sim_line_break(remote, peer, 0);
    }
}

void sim_lines_use(struct rs_host *client_host)
{
    client_host->reserve = reserve;
    client_host->backlog = backlog;
    client_host->dial = dial;
}

/* ---- Connections ---- */

void sim_line_hold(struct sim_remote *remote, uint32_t id, bool out, bool in)
{
    struct sim_line *line = &remote->lines[id];
    line->out.held = out;
    line->in.held = in;
    line->change_ns =
        remote->sim->now_ns + (out || in ? 2 * remote->sim->plan.settings.failure_timeout_ns : 0);
}

void sim_line_break(struct sim_remote *remote, uint32_t id, uint64_t notice_ns)
{
    struct sim *sim = remote->sim;
    struct sim_line *line = &remote->lines[id];
    if (!line->connected) {
        return;
    }
    line->connected = false;
    line->change_ns = sim->now_ns + sim->plan.latency_ns;
    struct sim_pipe *pipes[] = {&line->out, &line->in};
    for (size_t i = 0; i < 2; i++) {
        empty(pipes[i]);
        if (pipes[i]->up) {
            push(sim, pipes[i], SIM_DOWN, 0, notice_ns);
        }
    }
}

void sim_line_break_at_replica(struct sim_remote *remote, uint32_t id)
{
    struct sim_line *line = &remote->lines[id];
    bool was_connected = line->connected;
    sim_line_break(remote, id, 2 * remote->sim->plan.settings.failure_timeout_ns);
    if (was_connected && line->out.head != NULL) {
        line->out.head->due_ns = remote->sim->now_ns;
    }
}

void sim_line_detach(struct sim_remote *remote, uint32_t id, bool replica, bool silently)
{
    struct sim_pipe *pipe = replica ? &remote->lines[id].out : &remote->lines[id].in;
    sim_line_break(remote, id, silently ? 2 * remote->sim->plan.settings.failure_timeout_ns : 0);
    empty(pipe);
    pipe->up = false;
}

static bool may_connect(const struct sim_remote *remote, uint32_t id)
{
    const struct sim_line *line = &remote->lines[id];
    const struct sim_node *node = &remote->sim->nodes[id];
    return remote->client != NULL && node->replica != NULL && !node->old && !line->out.up &&
           !line->in.up && !line->out.held && !line->in.held && line->address[0] != 0;
}

static uint64_t due_ns(const struct sim_line *line, const struct sim_pipe *pipe, bool paused)
{
    return pipe->head == NULL || paused || (pipe->held && line->connected) ? RS_NEVER
                                                                           : pipe->head->due_ns;
}

static uint64_t change_ns(const struct sim_remote *remote, uint32_t id)
{
    const struct sim_line *line = &remote->lines[id];
    bool changes = line->connected ? line->out.held || line->in.held : may_connect(remote, id);
    return changes ? line->change_ns : RS_NEVER;
}

uint64_t sim_line_next(const struct sim_remote *remote, uint32_t id)
{
    const struct sim_line *line = &remote->lines[id];
    return rs_min(change_ns(remote, id),
                  rs_min(due_ns(line, &line->out, remote->sim->nodes[id].paused),
                         due_ns(line, &line->in, remote->paused)));
}

static void change(struct sim_remote *remote, uint32_t id)
{
    struct sim *sim = remote->sim;
    struct sim_line *line = &remote->lines[id];
    char address[RINGSTAR_MAX_ADDRESS];
    sim_operator_address(&sim->nodes[id], address);
    if (line->connected) {
        sim_line_break(remote, id, 0);
    } else if (strcmp(address, line->address) != 0) {
        line->change_ns = sim->now_ns + sim->plan.settings.heartbeat_ns;
    } else {
        line->connected = true;
        push(sim, &line->out, SIM_UP, 0, draw_delay(sim));
        push(sim, &line->in, SIM_UP, 0, draw_delay(sim));
    }
}

static const char *deliver_to_replica(struct sim_remote *remote, struct sim_node *node,
                                      const struct sim_packet *packet)
{
    sim_node_poke(node);
    if (packet->kind == SIM_MESSAGE) {
        return rs_replica_client_receive(node->replica, remote->number, packet->data, packet->size);
    }
    remote->lines[node->id].out.up = packet->kind == SIM_UP;
    (packet->kind == SIM_UP ? rs_replica_client_up : rs_replica_client_down)(node->replica,
                                                                             remote->number);
    return NULL;
}

static const char *deliver_to_client(struct sim_remote *remote, uint32_t id,
                                     const struct sim_packet *packet)
{
    if (packet->kind == SIM_MESSAGE) {
        return rs_client_receive(remote->client, id, packet->data, packet->size);
    }
    remote->lines[id].in.up = packet->kind == SIM_UP;
    if (packet->kind == SIM_UP) {
        rs_client_peer_up(remote->client, id, NULL);
    } else {
        rs_client_peer_down(remote->client, id);
    }
    return NULL;
}

static void deliver(struct sim_remote *remote, uint32_t id, bool out)
{
    struct sim *sim = remote->sim;
    struct sim_packet *packet = pop(out ? &remote->lines[id].out : &remote->lines[id].in);
    const struct rs_header *header = (const void *)packet->data;
    bool is_message = packet->kind == SIM_MESSAGE;
    SIM_TRACE(sim, "client %u %s %u: %s %u, flags %u", remote->number, out ? "->" : "<-", id,
              is_message ? "type" : "link up", is_message ? header->type : packet->kind == SIM_UP,
              is_message ? header->flags : 0);
    sim->fingerprint = rs_fold(sim->fingerprint, sim->now_ns + packet->size);
    const char *problem = out ? deliver_to_replica(remote, &sim->nodes[id], packet)
                              : deliver_to_client(remote, id, packet);
    free(packet);
    if (problem != NULL) {
        sim_fail(sim, "client %u and replica %u disagree: %s", remote->number, id, problem);
    }
    /* Something has arrived, or a backlog may have drained. */
    remote->wake_ns = sim->now_ns;
}

void sim_line_pass(struct sim_remote *remote, uint32_t id)
{
    const struct sim *sim = remote->sim;
    const struct sim_line *line = &remote->lines[id];
    if (change_ns(remote, id) <= sim->now_ns) {
        change(remote, id);
    }
    while (due_ns(line, &line->out, sim->nodes[id].paused) <= sim->now_ns) {
        deliver(remote, id, true);
    }
    while (due_ns(line, &line->in, remote->paused) <= sim->now_ns) {
        deliver(remote, id, false);
    }
}
