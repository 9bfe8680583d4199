/* The status. The polling thread reads it from the replica; any other thread asks that one to post
 * it, and makes do with the last posting if no answer comes. */
#include "rdma/client_links.h"
#include "runtime/node.h"

#include <stdio.h>
#include <string.h>

#define STALE_AFTER_NS (100 * RINGSTAR_MS)
#define PATIENCE_NS (250 * RINGSTAR_MS)

void rs_board_init(struct rs_board *board)
{
    pthread_mutex_init(&board->asking, NULL);
    pthread_mutex_init(&board->lock, NULL);
}

void rs_board_free(struct rs_board *board)
{
    pthread_mutex_destroy(&board->asking);
    pthread_mutex_destroy(&board->lock);
}

/* ---- On the polling thread ---- */

static void add_link_counts(const ringstar_node *node, ringstar_status *status)
{
    struct rs_net_counters counters = node->last_counters;
    if (node->net) {
        rs_net_get_counters(node->net, &counters);
        status->clients = rs_net_clients(node->net)->count;
    }
    status->messages_sent = counters.messages_sent;
    status->bytes_sent = counters.bytes_sent;
    status->bytes_received = counters.bytes_received;
    status->ring_writes = counters.ring_writes;
    status->two_sided_sends = counters.two_sided_sends;
    status->connections = counters.connections;
}

static void gather_status(ringstar_node *node, ringstar_status *status)
{
    memset(status, 0, sizeof *status);
    if (node->client) {
        rs_node_client_status(node, status);
    } else {
        rs_replica_status(node->replica, status);
    }
    add_link_counts(node, status);
    if (node->handover) {
        status->commands_applied -= rs_handover_commands_left(node);
    }
    status->requests_refused = node->requests_refused + atomic_load(&node->calls_refused);
    status->requests_unknown = node->requests_unknown;
    status->checkpoints = atomic_load(&node->journal.checkpoints);
    status->log_syncs = node->journal.syncs;
    status->sync_ns = atomic_load(&node->journal.sync_ns);
    status->repairs = atomic_load(&node->journal.repaired);
    status->disk_bytes = atomic_load(&node->journal.used_bytes);
    status->disk_free_bytes = atomic_load(&node->journal.free_bytes);
    if (!node->stopped) {
        return;
    }
    status->role = RINGSTAR_ROLE_FAILED;
    status->leader = 0;
    status->lanes_led = 0;
    status->holds_lease = false;
    snprintf(status->problem, sizeof status->problem, "%.*s", (int)sizeof status->problem - 1,
             node->fault.message);
}

static bool gather_member(const ringstar_node *node, uint32_t nth, ringstar_member *member)
{
    memset(member, 0, sizeof *member);
    bool found = node->client ? rs_client_member(node->client, nth, member)
                              : rs_replica_member(node->replica, nth, member);
    member->connected &= !node->stopped;
    return found;
}

void rs_status_publish(ringstar_node *node)
{
    struct rs_board *board = &node->board;
    board->stale_ns = node->now_ns + STALE_AFTER_NS;
    pthread_mutex_lock(&board->lock);
    gather_status(node, &board->status);
    uint32_t count = 0;
    while (count < RINGSTAR_MAX_MEMBERS && gather_member(node, count, &board->members[count])) {
        count++;
    }
    board->member_count = count;
    if (atomic_exchange(&board->wanted, false)) {
        rs_gate_open(&board->answered);
    }
    pthread_mutex_unlock(&board->lock);
}

void rs_status_refresh(ringstar_node *node)
{
    if (node->now_ns >= node->board.stale_ns || atomic_load(&node->board.wanted)) {
        rs_status_publish(node);
    }
}

/* ---- On any thread ---- */

/* Does not wait if an earlier question is still open: then the polling thread is away. */
static void ask(ringstar_node *node)
{
    struct rs_board *board = &node->board;
    pthread_mutex_lock(&board->lock);
    rs_gate_pass(&board->answered);
    bool asked_before = atomic_exchange(&board->wanted, true);
    pthread_mutex_unlock(&board->lock);
    rs_bell_post_news(&node->bell);
    if (!asked_before) {
        rs_gate_wait_for(&board->answered, 0, PATIENCE_NS);
    }
}

/* Reads the status, and the nth member if there is one. Returns whether there is. */
static bool look(ringstar_node *node, ringstar_status *status, uint32_t nth,
                 ringstar_member *member)
{
    bool on_poller = rs_on_poller(node);
    if (on_poller && node->place != RS_FENCED) {
        gather_status(node, status);
        return nth < RINGSTAR_MAX_MEMBERS && gather_member(node, nth, member);
    }
    struct rs_board *board = &node->board;
    bool asks = !on_poller && atomic_load(&node->poller) != 0;
    if (asks) {
        pthread_mutex_lock(&board->asking);
        ask(node);
    }
    pthread_mutex_lock(&board->lock);
    *status = board->status;
    bool found = nth < board->member_count;
    if (found) {
        *member = board->members[nth];
    }
    pthread_mutex_unlock(&board->lock);
    if (asks) {
        pthread_mutex_unlock(&board->asking);
    }
    return found;
}

/* Fills a struct of an older or newer release than `own`, all but its size. */
static ringstar_code fill_sized(void *theirs, const void *own, size_t own_size, size_t first_size,
                                const char *type)
{
    size_t size = *(size_t *)theirs;
    RS_TRY(rs_check_size(size, own_size, first_size, type));
    memset(theirs, 0, size);
    memcpy(theirs, own, size < own_size ? size : own_size);
    *(size_t *)theirs = size;
    return RINGSTAR_OK;
}

ringstar_code ringstar_get_status(ringstar_node *node, ringstar_status *status)
{
    if (!node || !status) {
        return RS_FAIL(RINGSTAR_INVALID, "ringstar_get_status() needs a node and a status");
    }
    ringstar_status own;
    look(node, &own, UINT32_MAX, NULL);
    return fill_sized(status, &own, sizeof own, RS_SIZE_THROUGH(ringstar_status, connections),
                      "ringstar_status");
}

ringstar_code ringstar_get_member(ringstar_node *node, uint32_t nth, ringstar_member *member)
{
    if (!node || !member) {
        return RS_FAIL(RINGSTAR_INVALID, "ringstar_get_member() needs a node and a member");
    }
    ringstar_status status;
    ringstar_member own;
    if (!look(node, &status, nth, &own)) {
        return RS_FAIL(RINGSTAR_INVALID, "there is no member %u: there are %u, counted from 0", nth,
                       status.members);
    }
    return fill_sized(member, &own, sizeof own, RS_SIZE_THROUGH(ringstar_member, address),
                      "ringstar_member");
}
