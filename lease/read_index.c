/* Read-index: learns from each lane's leader a commit index that was current after
 * a read arrived. */
#include "lease/read_index.h"

#include <string.h>

#include "core/leader.h"

static void take_answer(struct rs_read_index *read_index, const struct rs_read_message *answer)
{
    uint32_t lane = answer->header.lane;
    if (answer->round != read_index->begun || !rs_has(read_index->open, lane)) {
        return;
    }
    read_index->partial[lane] = answer->index;
    read_index->open &= ~rs_bit(lane);
    read_index->unasked &= read_index->open;
    if (read_index->open == 0) {
        read_index->answered = read_index->begun;
        memcpy(read_index->indexes, read_index->partial, sizeof read_index->indexes);
    }
}

static void take_question(struct rs_read_index *read_index, uint32_t peer,
                          const struct rs_read_message *question)
{
    const struct rs_lane *lane = &read_index->group->lanes[question->header.lane];
    struct rs_questions *questions = &read_index->questions[lane->number];
    if (questions->term != lane->term) {
        questions->term = lane->term;
        questions->askers = 0;
    }
    if (!rs_has(questions->askers, peer) || questions->of[peer].round < question->round) {
        questions->askers |= rs_bit(peer);
        questions->of[peer] = (struct rs_question){.round = question->round};
    }
}

void rs_read_index_receive(struct rs_read_index *read_index, uint32_t peer,
                           const struct rs_read_message *message)
{
    if (message->header.type == RS_MSG_READ_INDEX) {
        take_answer(read_index, message);
    } else {
        take_question(read_index, peer, message);
    }
}

void rs_read_index_peer_up(struct rs_read_index *read_index, uint32_t peer)
{
    /* A peer that restarted counts its rounds from the start again. */
    for (uint32_t i = 0; i < RS_MAX_LANES; i++) {
        read_index->questions[i].askers &= ~rs_bit(peer);
    }
}

static void deliver(struct rs_read_index *read_index, uint32_t to, struct rs_read_message message)
{
    struct rs_context *context = read_index->group->context;
    if (to == context->id) {
        rs_read_index_receive(read_index, to, &message);
        rs_wake_at(context, context->now_ns);
        return;
    }
    struct rs_read_message *copy = rs_send(context, to, message.header, sizeof message);
    if (copy != NULL) {
        *copy = message;
    }
}

static void ask(struct rs_read_index *read_index)
{
    const struct rs_group *group = read_index->group;
    struct rs_context *context = group->context;
    if (read_index->open == 0) {
        read_index->begun++;
        read_index->open = rs_bit(group->count) - 1;
        read_index->retry_ns = 0;
    }
    if (rs_every(context, &read_index->retry_ns, context->settings.failure_timeout_ns)) {
        rs_read_index_retry(read_index);
    }
    while (read_index->unasked != 0) {
        const struct rs_lane *lane = &group->lanes[rs_pop(&read_index->unasked)];
        struct rs_read_message question = {
            .header = {.type = RS_MSG_READ_REQUEST, .lane = lane->number},
            .round = read_index->begun};
        if (lane->leader_id != 0) {
            deliver(read_index, lane->leader_id, question);
        }
    }
}

static void answer(struct rs_read_index *read_index, struct rs_lane *lane, bool leased)
{
    struct rs_questions *questions = &read_index->questions[lane->number];
    if (lane->role != RS_LEADER || questions->term != lane->term) {
        questions->askers = 0;
    }
    if (questions->askers == 0 || !rs_lane_is_established(lane)) {
        return;
    }
    uint64_t probe = 0;
    for (uint64_t rest = questions->askers; rest != 0;) {
        uint32_t id = rs_pop(&rest);
        struct rs_question *question = &questions->of[id];
        if (question->probe == 0) {
            probe = probe != 0 || leased ? probe : rs_leader_probe(lane);
            /* A command that overtook may have been answered already. */
            uint64_t index = rs_max(lane->commit, lane->commit_ahead);
            *question = (struct rs_question){question->round, index, probe};
            lane->leader.progress[id].awaits = rs_max(lane->leader.progress[id].awaits, index);
        }
        if (rs_leader_confirmed_probe(lane) >= question->probe) {
            questions->askers &= ~rs_bit(id);
            struct rs_header header = {.type = RS_MSG_READ_INDEX, .lane = lane->number};
            deliver(read_index, id,
                    (struct rs_read_message){header, question->round, question->index});
        }
    }
}

void rs_read_index_step(struct rs_read_index *read_index, bool leased)
{
    struct rs_group *group = read_index->group;
    if (read_index->answered < read_index->wanted) {
        ask(read_index);
    }
    for (uint32_t i = 0; i < group->count; i++) {
        if (read_index->questions[i].askers != 0) {
            answer(read_index, &group->lanes[i], leased);
        }
    }
}
