/* Keeps large proposals out of the queue while they travel to the leader, and lets others pass. */
#include <string.h>

#include "core/leader.h"
#include "core/window.h"
#include "replica/state.h"

bool rs_lobby_init(struct rs_replica *replica)
{
    struct rs_lobby *lobby = &replica->lobby;
    lobby->stays = (struct rs_key_table){.slots = lobby->slots, .mask = RS_LOBBY_SLOTS - 1};
    return !replica->order.row->has_lobby || rs_proposals_init(&lobby->waiting, &replica->context);
}

bool rs_lobby_prepare(struct rs_replica *replica, uint32_t peer)
{
    struct rs_assembly *upload = &replica->lobby.uploads[peer];
    return !replica->order.row->has_lobby || upload->bytes != NULL ||
           rs_assembly_init(upload, &replica->context.settings);
}

void rs_lobby_free(struct rs_lobby *lobby)
{
    rs_proposals_free(&lobby->waiting);
    for (uint32_t id = 0; id < RS_IDS; id++) {
        rs_assembly_free(&lobby->uploads[id]);
    }
}

/* ---- Into the queue ---- */

/* Whether a large entry would be appended, or forwarded, and leave room for small ones. */
static bool has_room(const struct rs_replica *replica, const struct rs_entry *large)
{
    const struct rs_lane *lane = &replica->group.lanes[0];
    const struct rs_proposals *proposals = &replica->proposals;
    const struct rs_log *queue = &proposals->queue;
    if (lane->role == RS_LEADER) {
        return replica->lobby.last_large <= proposals->sent && !rs_leader_defers(lane, large);
    }
    return replica->lobby.last_large <= queue->base ||
           rs_log_bytes(queue, queue->base, queue->last) + rs_entry_bytes(large) <=
               rs_window_bytes(&replica->context) / 4 * 3;
}

bool rs_lobby_takes(const struct rs_replica *replica, size_t size)
{
    const struct rs_entry entry = {.size = (uint32_t)size};
    return !rs_lobby_is_empty(&replica->lobby) || rs_entry_is_large(&replica->context, &entry);
}

/* The first that waits, or NULL. It is valid until the next is moved or ends. */
static const struct rs_entry *head_of(const struct rs_lobby *lobby)
{
    const struct rs_log *waiting = &lobby->waiting.queue;
    return waiting->base < lobby->waiting.timed ? rs_log_at(waiting, waiting->base + 1) : NULL;
}

static bool move(struct rs_replica *replica, uint64_t number)
{
    if (!rs_proposals_move(&replica->lobby.waiting, number, &replica->proposals)) {
        return false;
    }
    rs_wake_at(&replica->context, replica->context.now_ns);
    return true;
}

/* False if it could pass, but the queue is full. */
static bool sort_one(struct rs_replica *replica, uint64_t number)
{
    struct rs_lobby *lobby = &replica->lobby;
    const struct rs_entry *entry = rs_log_at(&lobby->waiting.queue, number);
    struct rs_keys keys;
    rs_keys_of_entry(&replica->context, entry, &keys);
    if (rs_entry_is_large(&replica->context, entry) ||
        rs_key_table_last(&lobby->stays, &keys) > lobby->waiting.queue.base) {
        rs_key_table_note(&lobby->stays, &keys, number);
        return true;
    }
    if (!move(replica, number)) {
        return false;
    }
    replica->context.tallies[RS_TALLY_PASSED_AT_ORIGIN] += !rs_lobby_is_empty(lobby);
    return true;
}

void rs_lobby_sort(struct rs_replica *replica)
{
    struct rs_lobby *lobby = &replica->lobby;
    const struct rs_log *waiting = &lobby->waiting.queue;
    const struct rs_entry *head;
    while ((head = head_of(lobby)) != NULL && !rs_entry_is_large(&replica->context, head) &&
           move(replica, waiting->base + 1)) {
    }
    /* Those that pass must not take the room in the queue that the head waits for. */
    if (head == NULL || !rs_proposals_has_room(&replica->proposals, head)) {
        return;
    }
    lobby->sorted = rs_max(lobby->sorted, waiting->base);
    while (lobby->sorted < lobby->waiting.timed &&
           (rs_proposal_at(&lobby->waiting, lobby->sorted + 1)->ended ||
            sort_one(replica, lobby->sorted + 1))) {
        lobby->sorted++;
    }
}

static bool let_in(struct rs_replica *replica, const struct rs_entry *large)
{
    if (!has_room(replica, large) || !move(replica, replica->lobby.waiting.queue.base + 1)) {
        return false;
    }
    replica->lobby.last_large = replica->proposals.queue.last;
    return true;
}

/* ---- To the leader ---- */

static struct rs_upload *begin_part(struct rs_replica *replica, const struct rs_lane *lane,
                                    size_t total, size_t size)
{
    struct rs_header header = {.type = RS_MSG_UPLOAD, .stream = (uint32_t)lane->term};
    struct rs_upload *part =
        rs_send(&replica->context, lane->leader_id, header, sizeof *part + size);
    if (part != NULL) {
        *part = (struct rs_upload){.header = header, .token = replica->lobby.token, .total = total};
    }
    return part;
}

/* One part a step. */
static void upload(struct rs_replica *replica, const struct rs_lane *lane,
                   const struct rs_entry *large)
{
    struct rs_context *context = &replica->context;
    struct rs_lobby *lobby = &replica->lobby;
    size_t total = rs_entry_bytes(large);
    size_t size = rs_part_size(context, lane->leader_id, total - lobby->uploaded);
    struct rs_upload *part = size != 0 ? begin_part(replica, lane, total, size) : NULL;
    if (part != NULL) {
        part->offset = lobby->uploaded;
        memcpy(part + 1, (const uint8_t *)large + lobby->uploaded, size);
        lobby->uploaded += size;
        rs_wake_at(context, context->now_ns);
    }
}

/* Forwards the queue's last proposal as its header alone. If that cannot go now, and in its turn,
 * it goes whole like any other, as it does when it is sent again. */
static void seal(struct rs_replica *replica, const struct rs_lane *lane, size_t total)
{
    struct rs_proposals *proposals = &replica->proposals;
    struct rs_entry header;
    if (proposals->sent + 1 != proposals->queue.last ||
        rs_proposals_peek(proposals, &header) == NULL) {
        return;
    }
    struct rs_upload *part = begin_part(replica, lane, total, sizeof header);
    if (part != NULL) {
        part->header.flags = RS_UPLOAD_SEAL;
        memcpy(part + 1, &header, sizeof header);
        rs_proposals_mark_sent(proposals);
    }
}

void rs_lobby_advance(struct rs_replica *replica, struct rs_lane *lane)
{
    struct rs_context *context = &replica->context;
    struct rs_lobby *lobby = &replica->lobby;
    const struct rs_entry *large = head_of(lobby);
    if (large == NULL || !rs_entry_is_large(context, large)) {
        return;
    }
    if (lane->role == RS_LEADER) {
        let_in(replica, large);
        return;
    }
    if (!rs_has(context->connected, lane->leader_id)) {
        return;
    }
    if (lobby->of != lobby->waiting.queue.base + 1 || lobby->term != lane->term) {
        lobby->of = lobby->waiting.queue.base + 1;
        lobby->term = lane->term;
        lobby->token = 1 + rs_random(context) % (RS_NUMBER_LIMIT - 1);
        lobby->uploaded = 0;
    }
    size_t total = rs_entry_bytes(large);
    if (lobby->uploaded < total) {
        upload(replica, lane, large);
    } else if (let_in(replica, large)) {
        seal(replica, lane, total);
    }
}

/* A seal without all of its parts is a lost forward, which the origin sends again. */
const char *rs_lobby_receive(struct rs_replica *replica, uint32_t peer,
                             const struct rs_upload *upload, size_t size)
{
    const struct rs_settings *settings = &replica->context.settings;
    struct rs_assembly *assembly = &replica->lobby.uploads[peer];
    struct rs_piece piece = {.index = upload->token,
                             .offset = upload->offset,
                             .size = size - sizeof *upload,
                             .total = upload->total};
    if (assembly->bytes == NULL || !rs_piece_is_sound(&piece, settings)) {
        return "it uploads a part that belongs to no command";
    }
    rs_assembly_add(assembly, &piece, upload + 1);
    if ((upload->header.flags & RS_UPLOAD_SEAL) == 0 || assembly->joined.size != piece.total) {
        return NULL;
    }
    struct rs_header *forward = (struct rs_header *)rs_assembly_entry(assembly) - 1;
    *forward = (struct rs_header){.type = RS_MSG_FORWARD, .stream = upload->header.stream};
    size = sizeof *forward + piece.total;
    const char *problem = rs_message_check(forward, size, settings->max_command);
    replica->context.tallies[RS_TALLY_UPLOADED]++;
    return problem != NULL
               ? problem
               : rs_submit_receive(replica, &replica->group.lanes[0], peer, forward, size);
}
