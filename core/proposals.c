/* The origin's side of a proposal: keeping it, sending it again, and ending it exactly once. */
#include "core/proposals.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool rs_proposals_init(struct rs_proposals *proposals, struct rs_context *context)
{
    const struct rs_settings *settings = &context->settings;
    size_t slots = rs_power_of_two(settings->queue_requests);
    size_t limit = settings->queue_bytes + settings->queue_requests * (sizeof(struct rs_entry) + 8);
    *proposals =
        (struct rs_proposals){.context = context, .mask = slots - 1, .expiry_ns = RS_NEVER};
    proposals->requests = malloc(slots * sizeof *proposals->requests);
    return proposals->requests != NULL &&
           rs_log_init(&proposals->queue, context->host.pager, rs_align8(limit),
                       rs_settings_max_entry(settings));
}

void rs_proposals_free(struct rs_proposals *proposals)
{
    free(proposals->requests);
    rs_log_free(&proposals->queue);
}

RS_HOT bool rs_proposals_add(struct rs_proposals *proposals, enum rs_entry_kind kind,
                             const void *data, size_t size, uint64_t timeout_ns,
                             const struct rs_ticket *ticket)
{
    struct rs_log *queue = &proposals->queue;
    struct rs_entry header = {.sequence = queue->last + 1,
                              .size = (uint32_t)size,
                              .kind = (uint8_t)kind,
                              .origin = (uint8_t)proposals->context->id};
    if (queue->last - queue->base >= proposals->context->settings.queue_requests ||
        rs_log_append(queue, &header, data) == NULL) {
        return false;
    }
    *rs_proposal_at(proposals, queue->last) =
        (struct rs_proposal){.ticket = *ticket, .deadline_ns = timeout_ns};
    return true;
}

bool rs_proposals_tick(struct rs_proposals *proposals)
{
    struct rs_context *context = proposals->context;
    while (proposals->timed < proposals->queue.last) {
        struct rs_proposal *request = rs_proposal_at(proposals, ++proposals->timed);
        request->deadline_ns = rs_later(context->now_ns, request->deadline_ns);
        proposals->expiry_ns = rs_min(proposals->expiry_ns, request->deadline_ns);
    }
    return rs_is_due(context, proposals->expiry_ns);
}

bool rs_proposals_has_room(const struct rs_proposals *proposals, const struct rs_entry *entry)
{
    const struct rs_log *queue = &proposals->queue;
    return queue->last - queue->base < proposals->context->settings.queue_requests &&
           rs_log_fits(queue, queue->last, rs_entry_bytes(entry));
}

bool rs_proposals_move(struct rs_proposals *from, uint64_t sequence, struct rs_proposals *to)
{
    const struct rs_entry *entry = rs_log_at(&from->queue, sequence);
    struct rs_proposal *request = rs_proposal_at(from, sequence);
    assert(sequence <= from->timed && sequence > from->exposed && !request->ended);
    uint64_t left_ns = request->deadline_ns - rs_min(request->deadline_ns, to->context->now_ns);
    if (!rs_proposals_add(to, entry->kind, entry + 1, entry->size, left_ns, &request->ticket)) {
        return false;
    }
    rs_proposals_tick(to);
    request->ended = true;
    rs_proposals_drop_ended(from);
    return true;
}

static void end(struct rs_proposals *proposals, uint64_t sequence, ringstar_code code,
                const char *cause)
{
    const struct rs_host *host = &proposals->context->host;
    struct rs_proposal *request = rs_proposal_at(proposals, sequence);
    if (request->ended) {
        return;
    }
    request->ended = true;
    bool may_apply = sequence <= proposals->exposed &&
                     rs_log_at(&proposals->queue, sequence)->kind == RS_ENTRY_COMMAND;
    char message[384];
    if (may_apply) {
        (void)snprintf(message, sizeof message, "the command may or may not be applied: %s", cause);
    }
    host->finish(host->arg, &request->ticket, may_apply ? RINGSTAR_UNKNOWN : code,
                 may_apply ? message : cause);
}

void rs_proposals_expire(struct rs_proposals *proposals, uint64_t time_ns, ringstar_code code,
                         const char *cause)
{
    uint64_t through = proposals->timed;
    proposals->expiry_ns = RS_NEVER;
    for (uint64_t sequence = proposals->queue.base + 1; sequence <= through; sequence++) {
        const struct rs_proposal *request = rs_proposal_at(proposals, sequence);
        if (request->deadline_ns <= time_ns) {
            end(proposals, sequence, code, cause);
        } else if (!request->ended) {
            proposals->expiry_ns = rs_min(proposals->expiry_ns, request->deadline_ns);
        }
    }
    rs_proposals_drop_ended(proposals);
}

void rs_proposals_abandon(struct rs_proposals *proposals, uint64_t sequence, const char *cause)
{
    uint64_t through = rs_min(sequence, proposals->exposed);
    for (uint64_t at = proposals->queue.base + 1; at <= through; at++) {
        end(proposals, at, RINGSTAR_UNAVAILABLE, cause);
    }
    rs_proposals_drop_ended(proposals);
}

void rs_proposals_resend(struct rs_proposals *proposals)
{
    proposals->sent = proposals->queue.base;
}

void rs_proposals_follow(struct rs_proposals *proposals, const struct rs_lane *lane)
{
    if (lane->number != proposals->lane || lane->leader_id != proposals->leader_id ||
        lane->term != proposals->term) {
        proposals->lane = lane->number;
        proposals->leader_id = lane->leader_id;
        proposals->term = lane->term;
        rs_proposals_resend(proposals);
    }
}

/* The size of the next batch, which ends at `*through`. */
static size_t plan_batch(const struct rs_proposals *proposals, uint64_t *through)
{
    const struct rs_settings *settings = &proposals->context->settings;
    const struct rs_log *queue = &proposals->queue;
    size_t window_bytes = rs_window_bytes(proposals->context);
    size_t in_flight = rs_log_bytes(queue, queue->base, proposals->sent);
    if (proposals->sent == proposals->timed || in_flight >= window_bytes) {
        return 0;
    }
    size_t room = rs_min(settings->chunk_bytes, window_bytes - in_flight);
    *through = rs_min(proposals->timed, rs_log_run(queue, proposals->sent, room));
    size_t size = 0;
    for (uint64_t sequence = proposals->sent + 1; sequence <= *through; sequence++) {
        bool ended = rs_proposal_at(proposals, sequence)->ended;
        size += ended ? sizeof(struct rs_entry) : rs_entry_bytes(rs_log_at(queue, sequence));
    }
    return size;
}

static bool forward_batch(struct rs_proposals *proposals)
{
    uint64_t through = 0;
    size_t size = plan_batch(proposals, &through);
    if (size == 0 || !rs_may_send_bulk(proposals->context, proposals->leader_id)) {
        return false;
    }
    struct rs_header header = {.type = RS_MSG_FORWARD,
                               .lane = (uint8_t)proposals->lane,
                               .stream = (uint32_t)proposals->term};
    uint8_t *at = rs_send(proposals->context, proposals->leader_id, header, sizeof header + size);
    if (at == NULL) {
        return false;
    }
    at += sizeof header;
    while (proposals->sent < through) {
        struct rs_entry *copy = (void *)at;
        const struct rs_entry *entry = rs_proposals_peek(proposals, copy);
        memcpy(copy + 1, entry + 1, rs_align8(copy->size));
        at += rs_entry_bytes(copy);
        rs_proposals_mark_sent(proposals);
    }
    return true;
}

void rs_proposals_forward(struct rs_proposals *proposals)
{
    struct rs_context *context = proposals->context;
    if (rs_log_is_empty(&proposals->queue) || proposals->session == 0 ||
        !rs_has(context->connected, proposals->leader_id)) {
        return;
    }
    /* A leader drops what it has no room for without a word, so no progress means "send again". */
    if (proposals->resend_base != proposals->queue.base ||
        proposals->sent == proposals->queue.base) {
        proposals->resend_base = proposals->queue.base;
        proposals->resend_ns = context->now_ns + context->settings.failure_timeout_ns;
    }
    if (rs_every(context, &proposals->resend_ns, context->settings.failure_timeout_ns)) {
        rs_proposals_resend(proposals);
    }
    while (forward_batch(proposals)) {
    }
}
