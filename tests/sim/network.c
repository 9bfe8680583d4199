/* The links: ordered and reliable within a connection, as the real ones are, but with delays,
 * duplicates, partitions, and connections that break and lose what was in flight. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "tests/sim/sim.h"

static struct sim_packet *push(struct sim *sim, uint32_t from, uint32_t to,
                               enum sim_packet_kind kind, size_t size, uint64_t delay_ns)
{
    struct sim_link *link = &sim->links[from][to];
    struct sim_packet *packet = sim_alloc(sizeof *packet + size);
    *packet = (struct sim_packet){.kind = kind, .size = size, .due_ns = sim->now_ns + delay_ns};
    if (link->ns_a_byte != 0) {
        link->busy_ns = rs_max(link->busy_ns, sim->now_ns) + size * link->ns_a_byte;
        packet->due_ns = link->busy_ns + delay_ns;
    }
    if (link->head == NULL) {
        link->head = packet;
        sim->nodes[to].next_ns = rs_min(sim->nodes[to].next_ns, packet->due_ns);
    } else {
        packet->due_ns = rs_max(packet->due_ns, link->tail->due_ns);
        link->tail->next = packet;
    }
    link->tail = packet;
    link->bytes += size;
    return packet;
}

static uint64_t draw_delay(struct sim *sim, const struct sim_link *link)
{
    if (sim->plan.scripted) {
        return link->latency_ns;
    }
    if (sim->faulty && sim_chance(sim, sim->plan.spike_permille)) {
        return sim_between(sim, 0, sim->plan.settings.failure_timeout_ns);
    }
    return sim_between(sim, link->latency_ns / 2, link->latency_ns);
}

size_t sim_net_backlog(void *node_arg, uint32_t peer)
{
    const struct sim_node *node = node_arg;
    size_t bytes = peer < SIM_IDS ? node->sim->links[node->id][peer].bytes : 0;
    return bytes - rs_min(bytes, node->sim->plan.ring_bytes);
}

void *sim_net_reserve(void *node_arg, uint32_t peer, size_t size)
{
    struct sim_node *node = node_arg;
    struct sim *sim = node->sim;
    if (size % 8 != 0 || size > rs_settings_max_message(&sim->plan.settings)) {
        sim_fail(sim, "replica %u sends a message of %zu bytes", node->id, size);
    }
    struct sim_link *link = &sim->links[node->id][peer < SIM_IDS ? peer : 0];
    if (link->epoch == 0 || link->sender_epoch != link->epoch ||
        sim_net_backlog(node, peer) + size > rs_settings_max_backlog(&sim->plan.settings)) {
        return NULL;
    }
    struct sim_packet *packet = push(sim, node->id, peer, SIM_MESSAGE, size, draw_delay(sim, link));
    packet->position = ++link->sent;
    packet->epoch = link->epoch;
    return packet->data;
}

/* ---- Messages land in the ring whether or not their receiver runs ---- */

static void land(const struct sim *sim, struct sim_link *link)
{
    size_t bytes = 0;
    if (!sim->plan.settings.delivers || link->epoch == 0 || link->leaky || link->held ||
        link->dropped_types != 0) {
        return;
    }
    for (struct sim_packet *packet = link->head;
         packet != NULL && packet->due_ns <= sim->now_ns && bytes <= sim->plan.ring_bytes;
         packet = packet->next) {
        packet->landed = true;
        /* The sender hears no more of a connection that has ended, and may have been leaky. */
        if (packet->epoch == link->epoch) {
            link->landed = rs_max(link->landed, packet->position);
        }
        bytes += packet->size;
    }
}

bool sim_net_has_door(void *node_arg, uint32_t peer)
{
    const struct sim_node *node = node_arg;
    return !node->old && !node->sim->nodes[peer].old;
}

uint64_t sim_net_watch(void *node_arg, uint32_t peer, bool quiet)
{
    struct sim_node *node = node_arg;
    struct sim_link *link = &node->sim->links[node->id][peer];
    (void)quiet;
    if (link->watched == 0 || link->confirm_ns == RS_NEVER) {
        link->confirm_ns = link->tail->due_ns + draw_delay(node->sim, link) / 2;
    }
    link->watched = link->sent;
    return link->sent;
}

void sim_net_confirm(struct sim_node *node)
{
    struct sim *sim = node->sim;
    for (uint32_t peer = 1; peer <= sim->plan.ids; peer++) {
        struct sim_link *link = &sim->links[node->id][peer];
        if (link->watched == 0 ||
            (link->confirm_ns != RS_NEVER && link->confirm_ns > sim->now_ns)) {
            continue;
        }
        land(sim, link);
        rs_replica_landed(node->replica, peer, link->landed);
        sim_note_counted(node, peer);
        link->watched = link->landed < link->watched ? link->watched : 0;
        bool coming = link->head != NULL && link->tail->due_ns > sim->now_ns;
        link->confirm_ns = coming ? link->tail->due_ns : RS_NEVER;
    }
}

void sim_net_hang_up(void *node_arg, uint32_t peer)
{
    ((struct sim_node *)node_arg)->hanging_up |= rs_bit(peer);
}

/* ---- Receiving ---- */

static struct sim_packet *pop(struct sim_link *link)
{
    struct sim_packet *packet = link->head;
    link->head = packet->next;
    link->bytes -= packet->size;
    return packet;
}

static void trace_message(const struct sim_node *node, uint32_t from,
                          const struct sim_packet *packet)
{
    const struct rs_header *header = (const void *)packet->data;
    const uint64_t *words = (const void *)(header + 1);
    char text[160] = "";
    size_t length = 0;
    for (size_t i = 0; i < 5 && sizeof *header + 8 * i < packet->size; i++) {
        length += (size_t)snprintf(text + length, sizeof text - length, " %" PRIu64, words[i]);
    }
    sim_print(node->sim, "%u > %u %s lane %u flags %u,%s (%zu bytes)", from, node->id,
              sim_message_names[header->type], header->lane, header->flags, text, packet->size);
}

const struct rs_header *sim_net_unwrap(const struct sim_packet *packet, uint32_t *from,
                                       uint32_t *to)
{
    const struct rs_envelope *envelope = (const void *)packet->data;
    if (envelope->header.type != RS_MSG_RELAYED) {
        return &envelope->header;
    }
    *from = envelope->from;
    *to = envelope->to;
    return envelope->header.flags == 0 && packet->size > sizeof *envelope
               ? (const void *)(envelope + 1)
               : NULL;
}

/* The types that a scenario has vanish between two replicas do so on a circuit too. */
static bool vanishes(struct sim *sim, uint32_t from, uint32_t to, const struct sim_packet *packet)
{
    uint32_t receiver = to;
    const struct rs_header *header = sim_net_unwrap(packet, &from, &to);
    if (header == NULL || to != receiver || from >= SIM_IDS) {
        return false;
    }
    bool pre_vote = header->type == RS_MSG_VOTE_REQUEST && header->flags & RS_VOTE_PRE;
    struct sim_link *link = &sim->links[from][to];
    bool doomed = !packet->landed && rs_has(link->dropped_types, header->type);
    if ((doomed && link->reprieves == 0) || (pre_vote && sim->plan.manual_elections)) {
        return true;
    }
    link->reprieves -= doomed;
    return false;
}

static void receive(struct sim_node *node, uint32_t from, const struct sim_packet *packet)
{
    struct sim *sim = node->sim;
    const struct rs_header *header = (const void *)packet->data;
    struct sim_link *link = &sim->links[from][node->id];
    bool lost = !packet->landed && rs_has(link->dropped_types, header->type) &&
                header->type == RS_MSG_RELAYED;
    if (lost || vanishes(sim, from, node->id, packet)) {
        link->leaky |= header->type == RS_MSG_APPEND;
        return;
    }
    if (node->old && header->type >= RS_MSG_REPORT && sim->checks != NULL) {
        sim_fail(sim, "replica %u sends %u a message that its release cannot read", from, node->id);
    }
    if (sim->options.trace) {
        trace_message(node, from, packet);
        sim->fingerprint =
            XXH3_64bits_withSeed(packet->data, packet->size, sim->fingerprint + sim->now_ns);
    }
    sim->bytes_sent[header->type] += packet->size;
    if (packet->size > sim->plan.ring_bytes) {
        rs_replica_peer_active(node->replica, from);
    }
    const char *problem = rs_replica_receive(node->replica, from, packet->data, packet->size);
    if (problem != NULL && sim->checks != NULL) {
        sim_fail(sim, "replica %u rejects a message from %u: %s", node->id, from, problem);
    }
    sim_check_node(node);
}

static void deliver(struct sim_node *node, uint32_t from, const struct sim_packet *packet)
{
    struct sim *sim = node->sim;
    struct sim_link *back = &sim->links[node->id][from];
    if (packet->kind == SIM_MESSAGE) {
        receive(node, from, packet);
        return;
    }
    SIM_TRACE(sim, "%u sees %u %s", node->id, from, packet->kind == SIM_UP ? "up" : "down");
    if (back->sender_epoch != 0) {
        back->sender_epoch = 0;
        rs_replica_peer_down(node->replica, from);
    }
    if (packet->kind == SIM_UP) {
        back->sender_epoch = packet->epoch;
        rs_replica_peer_up(node->replica, from, &packet->greeting);
    }
}

/* Repeats a message later in the same connection, behind whatever has been sent since. */
static void duplicate(struct sim *sim, uint32_t from, uint32_t to, const struct sim_packet *packet)
{
    const struct sim_link *link = &sim->links[from][to];
    if (packet->kind == SIM_MESSAGE && link->epoch != 0 &&
        sim->links[to][from].sender_epoch == link->epoch) {
        memcpy(push(sim, from, to, SIM_MESSAGE, packet->size, draw_delay(sim, link))->data,
               packet->data, packet->size);
    }
}

static bool is_stuck(const struct sim_link *link)
{
    return link->head == NULL ||
           (link->held && link->head->kind == SIM_MESSAGE && !link->head->landed);
}

void sim_net_deliver(struct sim_node *node)
{
    struct sim *sim = node->sim;
    for (uint32_t from = 1; from <= sim->plan.ids; from++) {
        struct sim_link *link = &sim->links[from][node->id];
        bool was_full = link->bytes > sim->plan.ring_bytes;
        if (link->head != NULL) {
            land(sim, link);
        }
        while (!is_stuck(link) && link->head->due_ns <= sim->now_ns) {
            struct sim_packet *packet = pop(link);
            if (sim->faulty && sim_chance(sim, sim->plan.duplicate_permille)) {
                duplicate(sim, from, node->id, packet);
            }
            deliver(node, from, packet);
            free(packet);
            if (was_full) {
                sim_node_poke(&sim->nodes[from]);
            }
        }
    }
}

uint64_t sim_net_next(const struct sim_node *node)
{
    uint64_t next_ns = RS_NEVER;
    for (uint32_t from = 1; from <= node->sim->plan.ids; from++) {
        const struct sim_link *link = &node->sim->links[from][node->id];
        next_ns = is_stuck(link) ? next_ns : rs_min(next_ns, link->head->due_ns);
        const struct sim_link *out = &node->sim->links[node->id][from];
        next_ns = out->watched != 0 ? rs_min(next_ns, out->confirm_ns) : next_ns;
    }
    return next_ns;
}

/* Keeps the news of connections, and the messages up to a random one that may still land. */
static void lose_in_flight(struct sim *sim, struct sim_link *link, bool all)
{
    struct sim_packet *rest = link->head;
    struct sim_packet **end = &link->head;
    while (rest != NULL) {
        struct sim_packet *packet = rest;
        rest = packet->next;
        bool in_flight = packet->kind == SIM_MESSAGE && !packet->landed;
        all |= in_flight && (link->held || sim_chance(sim, 200));
        if (all && in_flight) {
            link->bytes -= packet->size;
            free(packet);
        } else {
            *end = packet;
            end = &packet->next;
            link->tail = packet;
        }
    }
    *end = NULL;
}

static void plan_change(struct sim *sim, uint32_t a, uint32_t b, uint64_t delay_ns)
{
    uint64_t change_ns = rs_later(sim->now_ns, delay_ns);
    sim->links[rs_min(a, b)][rs_max(a, b)].change_ns = change_ns;
    sim->links_change_ns = rs_min(sim->links_change_ns, change_ns);
}

static void end_direction(struct sim *sim, uint32_t from, uint32_t to, uint64_t notice_ns)
{
    struct sim_link *link = &sim->links[from][to];
    land(sim, link);
    link->epoch = 0;
    link->leaky = false;
    link->busy_ns = 0;
    lose_in_flight(sim, link, sim->plan.scripted);
    if (sim->nodes[to].replica != NULL) {
        push(sim, from, to, SIM_DOWN, 0, notice_ns + draw_delay(sim, link));
    }
    sim->nodes[to].next_ns = 0;
}

static uint64_t redial_ns(struct sim *sim)
{
    return sim->plan.scripted ? sim->plan.latency_ns
                              : sim_between(sim, 1, sim->plan.settings.heartbeat_ns);
}

void sim_net_break(struct sim *sim, uint32_t a, uint32_t b, uint64_t notice_ns)
{
    if (sim->links[a][b].epoch != 0) {
        end_direction(sim, a, b, notice_ns);
        end_direction(sim, b, a, notice_ns);
        plan_change(sim, a, b, redial_ns(sim));
    }
}

static void connect_pair(struct sim *sim, uint32_t a, uint32_t b)
{
    sim->epochs++;
    for (int side = 0; side < 2; side++) {
        uint32_t from = side == 0 ? a : b;
        uint32_t to = side == 0 ? b : a;
        struct sim_link *link = &sim->links[from][to];
        struct sim_packet *packet = push(sim, from, to, SIM_UP, 0, draw_delay(sim, link));
        packet->epoch = sim->epochs;
        packet->greeting = sim->nodes[from].replica->relay.greeting;
        link->epoch = sim->epochs;
    }
}

void sim_net_maintain(struct sim *sim)
{
    sim->links_change_ns = RS_NEVER;
    for (uint32_t a = 1; a <= sim->plan.ids; a++) {
        for (uint32_t b = a + 1; b <= sim->plan.ids; b++) {
            struct sim_link *link = &sim->links[a][b];
            bool cut = link->held || sim->links[b][a].held;
            if (link->change_ns <= sim->now_ns) {
                link->change_ns = RS_NEVER;
                if (cut) {
                    sim_net_break(sim, a, b, 0);
                } else if (link->epoch == 0 && sim->nodes[a].replica != NULL &&
                           sim->nodes[b].replica != NULL) {
                    connect_pair(sim, a, b);
                }
            }
            sim->links_change_ns = rs_min(sim->links_change_ns, link->change_ns);
        }
    }
}

/* A silent connection is given up after a while, or never: both happen on real networks. */
void sim_net_hold(struct sim *sim, uint32_t from, uint32_t to, bool held)
{
    if (from == to || sim->links[from][to].held == held) {
        return;
    }
    uint64_t timeout_ns = sim->plan.settings.failure_timeout_ns;
    land(sim, &sim->links[from][to]);
    sim->links[from][to].held = held;
    sim->nodes[to].next_ns = 0;
    if (!held) {
        plan_change(sim, from, to, redial_ns(sim));
    } else if (sim->plan.scripted) {
        plan_change(sim, from, to, 0);
    } else {
        plan_change(sim, from, to,
                    sim_chance(sim, 300) ? RS_NEVER : sim_between(sim, 0, 3 * timeout_ns));
    }
}

static void speed_up(struct sim *sim, uint32_t from, uint32_t to)
{
    struct sim_link *link = &sim->links[from][to];
    for (struct sim_packet *packet = link->head; packet != NULL && link->ns_a_byte != 0;
         packet = packet->next) {
        packet->due_ns = rs_min(packet->due_ns, sim->now_ns + link->latency_ns);
        sim->nodes[to].next_ns = 0;
    }
    link->ns_a_byte = 0;
    link->busy_ns = 0;
}

void sim_net_heal(struct sim *sim)
{
    for (uint32_t from = 1; from < SIM_IDS; from++) {
        for (uint32_t to = 1; to < SIM_IDS; to++) {
            sim_net_hold(sim, from, to, false);
            sim->links[from][to].dropped_types = 0;
            speed_up(sim, from, to);
        }
    }
}

/* For a replica that has just stopped or started. */
void sim_net_detach(struct sim_node *node, bool silently)
{
    struct sim *sim = node->sim;
    for (uint32_t peer = 1; peer < SIM_IDS; peer++) {
        if (peer == node->id) {
            continue;
        }
        sim_net_break(sim, node->id, peer,
                      silently ? 2 * sim->plan.settings.failure_timeout_ns : 0);
        sim->links[node->id][peer].sender_epoch = 0;
        while (sim->links[peer][node->id].head != NULL) {
            free(pop(&sim->links[peer][node->id]));
        }
        plan_change(sim, node->id, peer, redial_ns(sim));
    }
}
