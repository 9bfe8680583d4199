/* The polling thread's side of the apply threads: a bounded queue, which it never waits for. */
#include "runtime/handover.h"

#include "runtime/node.h"
#include "runtime/shelves.h"

#include <stdlib.h>
#include <string.h>

#define SLOTS (RS_CALL_SOURCES * RS_MAX_HANDED_CALLS)

/* Each source has its own, so that a log that is always ahead does not keep the reads out. */
struct room {
    struct rs_shelves shelves;
    uint32_t calls;
};

struct slot {
    struct room *room;
    struct rs_ticket ticket;
    bool has_ticket;
    struct slot *next_spare;
    struct rs_task task;
};

struct rs_handover {
    struct rs_crew crew;
    struct room rooms[RS_CALL_SOURCES];
    struct slot *slots;
    uint32_t slots_used; /* the rest have never been touched */
    struct slot *spare;

    struct rs_task_list fresh; /* added in this step */
    uint32_t calls;            /* that have not ended, and those of them that have a ticket */
    uint32_t tickets;
    uint64_t commands; /* ever added */

    bool held;       /* no call is taken in this step */
    bool hold_asked; /* ... or in the next */
    bool watched;    /* as the crew was last told */
    bool owes_restore_event;
};

ringstar_code rs_handover_open(ringstar_node *node)
{
    if (node->setup.config.apply_threads <= 1) {
        return RINGSTAR_OK;
    }
    struct rs_handover *handover = aligned_alloc(_Alignof(struct rs_handover), sizeof *handover);
    struct slot *slots = calloc((size_t)SLOTS, sizeof *slots);
    if (!handover || !slots) {
        free(handover);
        free(slots);
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory for the apply threads' queue");
    }
    memset(handover, 0, sizeof *handover);
    handover->slots = slots;
    node->handover = handover;
    RS_TRY(rs_crew_open(&handover->crew, node, SLOTS));
    for (int source = 0; source < RS_CALL_SOURCES; source++) {
        RS_TRY(rs_buffer_map(&handover->rooms[source].shelves.memory,
                             (size_t)RS_SHELF_COUNT * RS_SHELF_BYTES));
    }
    return RINGSTAR_OK;
}

void rs_handover_close(ringstar_node *node)
{
    struct rs_handover *handover = node->handover;
    if (handover) {
        rs_crew_close(&handover->crew);
        for (int source = 0; source < RS_CALL_SOURCES; source++) {
            rs_buffer_unmap(&handover->rooms[source].shelves.memory);
        }
        free(handover->slots);
        free(handover);
    }
    node->handover = NULL;
}

/* ---- What others ask ---- */

static bool lacks_room(const struct rs_handover *handover, enum rs_call_source source)
{
    const struct room *room = &handover->rooms[source];
    return room->calls == RS_MAX_HANDED_CALLS || rs_shelves_are_full(&room->shelves);
}

bool rs_handover_is_full(void *arg, enum rs_call_source source)
{
    const struct rs_handover *handover = ((const ringstar_node *)arg)->handover;
    return handover && (handover->held || handover->hold_asked || lacks_room(handover, source));
}

bool rs_handover_is_idle(const ringstar_node *node)
{
    return !node->handover || node->handover->calls == 0;
}

bool rs_handover_has_requests(const ringstar_node *node)
{
    return node->handover && node->handover->tickets != 0;
}

void rs_handover_hold(ringstar_node *node)
{
    node->handover->hold_asked = true;
}

bool rs_handover_settle(ringstar_node *node)
{
    if (rs_handover_is_idle(node)) {
        return true;
    }
    rs_handover_hold(node);
    return false;
}

void rs_handover_defer_restore(ringstar_node *node)
{
    node->handover->owes_restore_event = true;
}

uint64_t rs_handover_commands_left(const ringstar_node *node)
{
    return node->handover->commands - atomic_load(&node->handover->crew.commands_run);
}

/* ---- Back from the threads ---- */

static struct slot *slot_of(struct rs_task *task)
{
    return (void *)((char *)task - offsetof(struct slot, task));
}

static void end_ticket(ringstar_node *node, struct slot *slot, bool ran)
{
    const struct rs_task *task = &slot->task;
    if (!slot->has_ticket) {
        return;
    }
    slot->has_ticket = false;
    node->handover->tickets--;
    if (ran) {
        ringstar_result result = {RINGSTAR_OK, "", task->reply, task->reply_size};
        rs_node_end_request(node, &slot->ticket, &result);
    } else {
        rs_node_end_unrun(node, &slot->ticket, task->turn.is_query);
    }
}

void rs_handover_collect(ringstar_node *node)
{
    struct rs_handover *handover = node->handover;
    for (struct rs_task *task = rs_crew_take_back(&handover->crew); task; task = task->next) {
        struct slot *slot = slot_of(task);
        end_ticket(node, slot, task->ran);
        rs_crew_repay(task);
        rs_shelves_give_back(&slot->room->shelves, task->call.data);
        slot->room->calls--;
        slot->next_spare = handover->spare;
        handover->spare = slot;
        handover->calls--;
    }
    if (handover->owes_restore_event && handover->calls == 0) {
        handover->owes_restore_event = false;
        rs_node_report_event(node, RINGSTAR_EVENT_RESTORE_BEGIN);
    }
}

void rs_handover_stop(ringstar_node *node)
{
    struct rs_handover *handover = node->handover;
    handover->owes_restore_event = false;
    rs_crew_dismiss(&handover->crew);
    rs_handover_collect(node);
    for (uint32_t i = 0; i < handover->slots_used; i++) {
        end_ticket(node, &handover->slots[i], false);
    }
}

/* ---- To the threads ---- */

static void wait_for_room(ringstar_node *node)
{
    struct rs_handover *handover = node->handover;
    handover->watched = true;
    if (!rs_crew_give(&handover->crew, &handover->fresh, true)) {
        rs_crew_await(&handover->crew);
    }
    rs_handover_collect(node);
}

static struct slot *take_slot(struct rs_handover *handover)
{
    struct slot *slot = handover->spare;
    handover->calls++;
    if (!slot) {
        return &handover->slots[handover->slots_used++];
    }
    handover->spare = slot->next_spare;
    return slot;
}

/* With `persist` one position must say which commands have run, so each runs alone. */
static uint32_t find_keys(ringstar_node *node, const ringstar_call *call, bool is_query,
                          uint64_t *keys)
{
    if (!node->machine.keys || (node->machine.persist && !is_query)) {
        return 0;
    }
    return (uint32_t)rs_node_find_keys(node, call->data, call->size, is_query, keys);
}

/* The bytes are copied, because the log may forget what it regards as applied. */
void rs_handover_add(ringstar_node *node, const ringstar_call *call, bool is_query,
                     const struct rs_ticket *ticket)
{
    struct rs_handover *handover = node->handover;
    /* A query from the log may take the reads' room: it is sure only of the log's. */
    enum rs_call_source source =
        is_query && !lacks_room(handover, RS_FROM_READS) ? RS_FROM_READS : RS_FROM_LOG;
    while (lacks_room(handover, source)) {
        wait_for_room(node);
    }
    struct slot *slot = take_slot(handover);
    slot->room = &handover->rooms[source];
    slot->room->calls++;
    struct rs_task *task = &slot->task;
    task->call = *call;
    task->call.data =
        memcpy(rs_shelves_take(&slot->room->shelves, call->size), call->data, call->size);
    task->turn.is_query = is_query;
    task->turn.key_count = find_keys(node, call, is_query, task->turn.keys);
    slot->has_ticket = ticket != NULL;
    if (ticket) {
        slot->ticket = *ticket;
        handover->tickets++;
    }
    handover->commands += !is_query;
    rs_task_append(&handover->fresh, task);
}

void rs_handover_release(ringstar_node *node)
{
    struct rs_handover *handover = node->handover;
    node->step_due |= handover->held && !handover->hold_asked;
    handover->held = handover->hold_asked;
    handover->hold_asked = false;
    /* A follower's polling thread is not woken for each command, unless it waits for their end. */
    bool watched = handover->held || handover->owes_restore_event ||
                   lacks_room(handover, RS_FROM_LOG) || lacks_room(handover, RS_FROM_READS);
    if (handover->fresh.first || watched != handover->watched) {
        handover->watched = watched;
        node->step_due |= rs_crew_give(&handover->crew, &handover->fresh, watched) && watched;
    }
}
