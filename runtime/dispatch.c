/* Takes requests to the replica: directly on the polling thread, through an inbox from others. */
#include "runtime/engine.h"

/* How often requests that stall in an inbox are checked for timeouts. */
#define SWEEP_EVERY_NS (10 * RINGSTAR_MS)

static const char *const full_queue[RS_REQUEST_KINDS] = {
    [RS_PROPOSAL] = "the queue of proposals is full; retry when some have ended, or raise "
                    "queue_requests or queue_bytes",
    [RS_READ] = "the queue of reads is full; retry when some have ended, or raise queue_requests "
                "or queue_bytes",
    [RS_ADMIN] = "another membership change, transfer, checkpoint or backup is under way; retry "
                 "when it has ended",
};

static inline ringstar_code hand_over(ringstar_node *node, enum rs_request_kind kind,
                                      const void *bytes, size_t size, uint64_t timeout_ns,
                                      const struct rs_ticket *ticket)
{
    if (kind == RS_PROPOSAL) {
        return rs_engine_propose(node, bytes, size, timeout_ns, ticket);
    }
    if (kind == RS_READ) {
        return rs_engine_read(node, bytes, size, timeout_ns, ticket);
    }
    const struct rs_admin_call *admin = bytes;
    if (admin->save != RS_SAVE_NONE) {
        return rs_save_request(node, admin->save, admin->fd, timeout_ns, ticket);
    }
    return rs_replica_admin(node->replica, admin->op, admin->id, admin->address, timeout_ns,
                            ticket);
}

static const char *explain(enum rs_request_kind kind, ringstar_code code)
{
    return code == RINGSTAR_BUSY ? full_queue[kind] : "this replica refused the request";
}

__attribute__((cold)) static ringstar_code refuse(ringstar_node *node, enum rs_request_kind kind,
                                                  ringstar_code code)
{
    atomic_fetch_add(&node->calls_refused, 1);
    if (code != RINGSTAR_CLOSED) {
        return RS_FAIL(code, "%s", explain(kind, code));
    }
    code = (ringstar_code)atomic_load(&node->fault.code);
    return RS_FAIL(code, "%s", node->fault.message);
}

/* The polling thread queues behind whatever is in the inbox: some of that may be its own, and the
 * rest must not starve. */
ringstar_code rs_dispatch(ringstar_node *node, enum rs_request_kind kind, const void *bytes,
                          size_t size, uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    struct rs_inbox *inbox = &node->inboxes[kind];
    bool on_poller = rs_on_poller(node);
    ringstar_code code;
    if (on_poller && node->stopped) {
        code = RINGSTAR_CLOSED;
    } else if (on_poller && node->place != RS_FENCED && rs_inbox_is_empty(inbox)) {
        code = hand_over(node, kind, bytes, size, timeout_ns, ticket);
        node->step_due = true;
        if (node->armed) {
            rs_poll_recall(node);
        }
    } else {
        struct rs_request request = {
            .ticket = *ticket, .timeout_ns = timeout_ns, .size = (uint32_t)size};
        code = rs_inbox_put(inbox, &request, bytes);
    }
    return code == RINGSTAR_OK ? code : refuse(node, kind, code);
}

static uint64_t time_left(const ringstar_node *node, const struct rs_request *request)
{
    uint64_t spent_ns = request->stalled_since_ns ? node->now_ns - request->stalled_since_ns : 0;
    return spent_ns < request->timeout_ns ? request->timeout_ns - spent_ns : 0;
}

/* A request that was accepted waits for room rather than being refused after all. Only one
 * membership change runs at a time, though, and a second should hear so at once. */
static bool forward(ringstar_node *node, enum rs_request_kind kind,
                    const struct rs_request *request)
{
    ringstar_code code = hand_over(node, kind, rs_request_bytes(request), request->size,
                                   time_left(node, request), &request->ticket);
    if (code == RINGSTAR_BUSY && kind != RS_ADMIN) {
        return false;
    }
    if (code != RINGSTAR_OK) {
        rs_node_finish(node, &request->ticket, code, explain(kind, code));
    }
    return true;
}

/* Kept apart, so that a pass with empty inboxes pays only for looking at them. */
__attribute__((noinline)) static bool drain(ringstar_node *node, enum rs_request_kind kind)
{
    struct rs_inbox *inbox = &node->inboxes[kind];
    struct rs_inbox_walk walk = rs_inbox_walk(inbox);
    uint64_t taken = walk.count;
    struct rs_request *request;
    while ((request = rs_inbox_peek(inbox, &walk)) &&
           (request->ended || forward(node, kind, request))) {
        rs_inbox_advance(&walk, request);
    }

    node->stalled[kind] = request != NULL;
    if (request && node->sweep_ns == 0) {
        node->sweep_ns = node->now_ns + SWEEP_EVERY_NS;
    }
    if (walk.count != taken) {
        rs_inbox_take(inbox, &walk);
    }
    return walk.count != taken;
}

bool rs_dispatch_drain(ringstar_node *node)
{
    bool moved = false;
    for (enum rs_request_kind kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        if (!rs_inbox_is_empty(&node->inboxes[kind])) {
            moved |= drain(node, kind);
        }
    }
    return moved;
}

static void end_in_inbox(ringstar_node *node, struct rs_request *request, ringstar_code code,
                         const char *message)
{
    if (!request->ended) {
        rs_node_finish(node, &request->ticket, code, message);
    }
    request->ended = true;
}

void rs_dispatch_sweep(ringstar_node *node)
{
    node->sweep_ns = 0;
    for (enum rs_request_kind kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        if (!node->stalled[kind]) {
            continue;
        }
        node->sweep_ns = node->now_ns + SWEEP_EVERY_NS;
        struct rs_inbox *inbox = &node->inboxes[kind];
        struct rs_inbox_walk walk = rs_inbox_walk(inbox);
        for (struct rs_request *request; (request = rs_inbox_peek(inbox, &walk));) {
            if (request->stalled_since_ns == 0) {
                request->stalled_since_ns = node->now_ns;
            }
            if (time_left(node, request) == 0) {
                end_in_inbox(node, request, RINGSTAR_BUSY, full_queue[kind]);
            }
            rs_inbox_advance(&walk, request);
        }
    }
}

void rs_dispatch_stop(ringstar_node *node)
{
    ringstar_code code = (ringstar_code)atomic_load(&node->fault.code);
    node->sweep_ns = 0;
    for (enum rs_request_kind kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        struct rs_inbox *inbox = &node->inboxes[kind];
        rs_inbox_close(inbox);
        struct rs_inbox_walk walk = rs_inbox_walk(inbox);
        for (struct rs_request *request; (request = rs_inbox_peek(inbox, &walk));) {
            end_in_inbox(node, request, code, node->fault.message);
            rs_inbox_advance(&walk, request);
        }
        rs_inbox_take(inbox, &walk);
    }
}
