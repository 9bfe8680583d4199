/* Joins the replica to the links and to the embedder's state machine. */
#include "runtime/node.h"

#define XXH_INLINE_ALL
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <xxhash.h>

/* A ring holds so few messages of this size that their writer would wait for a reader that naps. */
#define LARGE_BYTES 4096

/* What a ringstar_call that reaches the embedder is part of. */
struct call {
    ringstar_call shown;
    uint8_t *reply;
    size_t reply_size;
};

uint64_t ringstar_key(const void *name, size_t size)
{
    return XXH3_64bits(name ? name : "", name ? size : 0);
}

/* ---- The log ---- */

void rs_node_log_line(void *arg, ringstar_log_level level, const char *message)
{
    ringstar_node *node = arg;
    const ringstar_config *config = &node->setup.config;
    if (!config->log) {
        return;
    }
    if (!rs_on_poller(node)) {
        config->log(config->log_arg, level, message);
        return;
    }
    enum rs_place place = node->place;
    node->place = RS_FENCED;
    config->log(config->log_arg, level, message);
    node->place = place;
}

void rs_node_log(ringstar_node *node, ringstar_log_level level, const char *format, ...)
{
    char line[RS_ERROR_SIZE + 64];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    rs_node_log_line(node, level, line);
}

/* ---- The state machine ---- */

/* The limit holds whether or not the reply is wanted, so that every replica gets the same code. */
ringstar_code ringstar_reply(ringstar_call *call, const void *data, size_t size)
{
    if (!call || (!data && size > 0)) {
        return RS_FAIL(RINGSTAR_INVALID, "ringstar_reply() needs a call and its bytes");
    }
    struct call *own = (struct call *)call;
    if (size > RINGSTAR_MAX_REPLY - own->reply_size) {
        return RS_FAIL(RINGSTAR_TOO_LARGE, "a reply holds at most %u bytes; answer in parts",
                       RINGSTAR_MAX_REPLY);
    }
    if (call->local && size > 0) {
        memcpy(own->reply + own->reply_size, data, size);
    }
    own->reply_size += size;
    return RINGSTAR_OK;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): ringstar_reply() writes it */
size_t rs_node_call(const ringstar_node *node, const ringstar_call *call, bool is_query,
                    uint8_t *reply)
{
    struct call own = {*call, reply, 0};
    const ringstar_machine *machine = &node->machine;
    if (!is_query) {
        machine->apply(machine->state, &own.shown);
    } else if (machine->query) {
        machine->query(machine->state, &own.shown);
    }
    return own.reply_size;
}

ringstar_result rs_node_execute(ringstar_node *node, const ringstar_call *call, bool is_query)
{
    size_t size = rs_node_call(node, call, is_query, node->reply.data);
    return (ringstar_result){RINGSTAR_OK, "", node->reply.data, size};
}

void rs_node_end_request(ringstar_node *node, const struct rs_ticket *ticket,
                         const ringstar_result *result)
{
    /* Every replica ends a ticket for each client's command, which is no reason to stay awake. */
    node->request_ended |= !rs_replica_made_ticket(ticket);
    if (ticket->done) {
        ticket->done(ticket->arg, result);
    }
}

static bool is_halted(const ringstar_node *node)
{
    return atomic_load_explicit(&node->halted, memory_order_relaxed);
}

void rs_node_end_unrun(ringstar_node *node, const struct rs_ticket *ticket, bool is_query)
{
    bool failed = is_halted(node);
    ringstar_code code = failed ? RINGSTAR_STORAGE : (ringstar_code)atomic_load(&node->fault.code);
    rs_node_finish(node, ticket, is_query ? code : RINGSTAR_UNKNOWN,
                   failed ? "this replica's state machine has failed" : node->fault.message);
}

RS_HOT static void execute(void *arg, const ringstar_call *call, bool is_query,
                           const struct rs_ticket *ticket)
{
    ringstar_node *node = arg;
    node->founded_at_ns = call->founded_at_ns;
    if (!is_query && !is_halted(node)) {
        node->job.applied = call->position;
    }
    if (node->handover) {
        rs_handover_add(node, call, is_query, ticket);
        return;
    }
    if (!is_halted(node)) {
        ringstar_result result = rs_node_execute(node, call, is_query);
        if (ticket && !is_halted(node)) {
            rs_node_end_request(node, ticket, &result);
            return;
        }
    }
    if (ticket) {
        rs_node_end_unrun(node, ticket, is_query);
    }
}

void rs_node_finish(void *arg, const struct rs_ticket *ticket, ringstar_code code,
                    const char *message)
{
    ringstar_node *node = arg;
    if (code == RINGSTAR_UNKNOWN) {
        node->requests_unknown++;
    } else if (code != RINGSTAR_OK) {
        node->requests_refused++;
    }
    ringstar_result result = {code, message ? message : "", node->reply.data, 0};
    rs_node_end_request(node, ticket, &result);
}

size_t rs_node_find_keys(void *arg, const void *data, size_t size, bool is_query, uint64_t *keys)
{
    const ringstar_machine *machine = &((ringstar_node *)arg)->machine;
    size_t count = machine->keys(machine->state, data, size, is_query, keys);
    return count <= RINGSTAR_MAX_KEYS ? count : 0;
}

static bool overdue(void *arg)
{
    const ringstar_node *node = arg;
    return rs_boot_ns() - node->now_ns > node->setup.replica.settings.heartbeat_ns / 5;
}

void rs_node_report_event(void *arg, ringstar_event event)
{
    ringstar_node *node = arg;
    const ringstar_machine *machine = &node->machine;
    if (event == RINGSTAR_EVENT_RESTORE_BEGIN && !rs_handover_is_idle(node)) {
        rs_handover_defer_restore(node);
    } else if (machine->event) {
        machine->event(machine->state, event);
    }
}

static void fail(void *arg, const char *message)
{
    rs_node_raise(arg, RINGSTAR_STORAGE, message);
}

static uint64_t disk_wait_ns(void *arg)
{
    return rs_journal_disk_wait_ns(arg);
}

/* ---- From the replica to the links ---- */

static void take_up(void *arg, const struct rs_versions *versions)
{
    ringstar_node *node = arg;
    atomic_store(&node->floor.wire, versions->wire);
    atomic_store(&node->floor.machine, versions->machine);
}

static void *reserve(void *arg, uint32_t peer, size_t size)
{
    ringstar_node *node = arg;
    void *room = rs_net_reserve(node->net, peer, size);
    node->backlogged |= room == NULL;
    return room;
}

static size_t backlog(void *arg, uint32_t peer)
{
    ringstar_node *node = arg;
    size_t bytes = rs_net_backlog(node->net, peer);
    node->backlogged |= bytes > 0;
    return bytes;
}

static bool has_door(void *arg, uint32_t peer)
{
    return rs_net_has_door(((ringstar_node *)arg)->net, peer);
}

static uint64_t watch(void *arg, uint32_t peer, bool quiet)
{
    return rs_net_watch(((ringstar_node *)arg)->net, peer, quiet);
}

static void hang_up(void *arg, uint32_t peer)
{
    rs_net_hang_up(((ringstar_node *)arg)->net, peer,
                   "its term as the leader is ending, and with it this connection");
}

static void dial(void *arg, uint32_t peer, const char *address, bool founding)
{
    ringstar_node *node = arg;
    const char *listed = rs_setup_address(&node->setup, peer);
    if (peer == node->setup.config.id) {
        return;
    }
    if (address && founding && listed) {
        address = listed;
    }
    if (node->net) {
        rs_net_dial(node->net, peer, address);
    } else {
        snprintf(node->early_dials[peer], RINGSTAR_MAX_ADDRESS, "%s", address ? address : "");
    }
}

struct rs_host rs_host_of(ringstar_node *node)
{
    static const struct rs_pager pager = {rs_sparse_map, rs_sparse_unmap};
    struct rs_host host = {
        .arg = node,
        .reserve = reserve,
        .backlog = backlog,
        .has_door = has_door,
        .watch = watch,
        .hang_up = hang_up,
        .dial = dial,
        .execute = execute,
        .finish = rs_node_finish,
        .keys = node->machine.keys ? rs_node_find_keys : NULL,
        .machine_full = node->setup.config.apply_threads > 1 ? rs_handover_is_full : NULL,
        .event = rs_node_report_event,
        .fail = fail,
        .take_up = take_up,
        .disk_wait_ns = disk_wait_ns,
        .overdue = overdue,
        .pager = &pager,
        .advise = rs_prefer_huge_pages,
        .release = rs_release_pages,
        .log = rs_node_log_line,
    };
    rs_job_serve(&host);
    rs_service_fill(&host);
    return host;
}

/* ---- From the links to the replica ---- */

struct rs_greeting rs_greeting_of(const ringstar_node *node, uint32_t peer, uint64_t incarnation)
{
    const struct rs_net_release *release = rs_net_peer_release(node->net, peer);
    struct rs_greeting greeting = {incarnation, {release->wire, release->machine}, ""};
    memcpy(greeting.release, release->name, sizeof greeting.release);
    return greeting;
}

static void peer_up(void *arg, uint32_t peer, uint64_t incarnation)
{
    ringstar_node *node = arg;
    node->step_due = true;
    struct rs_greeting greeting = rs_greeting_of(node, peer, incarnation);
    rs_replica_peer_up(node->replica, peer, &greeting);
}

static void peer_down(void *arg, uint32_t peer)
{
    ringstar_node *node = arg;
    node->step_due = true;
    rs_replica_peer_down(node->replica, peer);
}

static const char *receive(void *arg, uint32_t peer, const void *data, size_t size)
{
    ringstar_node *node = arg;
    node->step_due = true;
    node->pass_messages++;
    node->sharing.bytes += size;
    node->alert_ns = size >= LARGE_BYTES ? node->now_ns : node->alert_ns;
    return rs_replica_receive(node->replica, peer, data, size);
}

static void receive_part(void *arg, uint32_t peer)
{
    ringstar_node *node = arg;
    node->step_due = true;
    rs_replica_peer_active(node->replica, peer);
}

static void garbled(void *arg, uint32_t peer)
{
    rs_replica_peer_garbled(((ringstar_node *)arg)->replica, peer);
}

static void landed(void *arg, uint32_t peer, uint64_t position)
{
    ringstar_node *node = arg;
    node->step_due = true;
    rs_replica_landed(node->replica, peer, position);
}

struct rs_net_handlers rs_handlers_of(ringstar_node *node)
{
    return (struct rs_net_handlers){node,         peer_up, peer_down, receive,
                                    receive_part, garbled, landed,    &node->reception};
}
