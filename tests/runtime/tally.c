/* A state machine that counts and digests its commands, and that a test can hold up or fail. */
#include "tests/runtime/tally.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Sizes that divide neither each other nor any buffer on the way. */
#define WRITE_PIECE 50001
#define READ_PIECE 30011

struct saved {
    struct tally_reply state;
    uint64_t ballast;
};

static void wait_if_held(struct tally *tally, enum hold place)
{
    if (tally->hold != place) {
        return;
    }
    tally->held = true;
    while (tally->hold == place) {
        usleep(500);
    }
    tally->held = false;
}

static void answer(void *state, ringstar_call *call)
{
    struct tally *tally = state;
    if ((uintptr_t)call->data % 8 != 0 || call->founded_at_ns == 0) {
        abort();
    }
    struct tally_reply reply = {tally->count, tally->digest};
    ringstar_reply(call, &reply, sizeof reply);
}

static void apply(void *state, ringstar_call *command)
{
    struct tally *tally = state;
    wait_if_held(tally, HOLD_APPLY);
    tally->digest = tally->digest * 31 + ringstar_key(command->data, command->size);
    tally->position = command->position;
    tally->count++;
    answer(state, command);
}

static size_t make_ballast(const struct saved *saved, uint64_t offset, uint8_t *piece, size_t room)
{
    size_t size = saved->ballast - offset < room ? saved->ballast - offset : room;
    for (size_t i = 0; i < size; i++) {
        piece[i] = (uint8_t)(((offset + i) * UINT64_C(0x9e3779b1) + saved->state.digest) >> 24);
    }
    return size;
}

static bool use_up(atomic_int *failures)
{
    return *failures > 0 && (*failures)-- > 0;
}

static bool snapshot(void *state, ringstar_stream *out)
{
    struct tally *tally = state;
    struct saved saved = {{tally->count, tally->digest}, tally->ballast};
    if (tally->detaches) {
        ringstar_stream_detach(out);
    }
    wait_if_held(tally, HOLD_SNAPSHOT);
    if (ringstar_stream_write(out, &saved, sizeof saved) != RINGSTAR_OK) {
        return false;
    }
    uint8_t piece[WRITE_PIECE];
    for (uint64_t offset = 0; offset < saved.ballast; offset += sizeof piece) {
        size_t size = make_ballast(&saved, offset, piece, sizeof piece);
        if (ringstar_stream_write(out, piece, size) != RINGSTAR_OK) {
            return false;
        }
    }
    return !use_up(&tally->snapshots_to_fail);
}

static bool restore(void *state, ringstar_stream *in)
{
    struct tally *tally = state;
    struct saved saved;
    tally->restores++;
    tally->digest = 0;
    if (ringstar_stream_read(in, &saved, sizeof saved) != RINGSTAR_OK) {
        return false;
    }
    wait_if_held(tally, HOLD_RESTORE);
    if (use_up(&tally->restores_to_fail)) {
        return false;
    }
    uint8_t piece[READ_PIECE];
    uint8_t expected[READ_PIECE];
    for (uint64_t offset = 0; offset < saved.ballast; offset += sizeof piece) {
        size_t size = make_ballast(&saved, offset, expected, sizeof expected);
        if (ringstar_stream_read(in, piece, size) != RINGSTAR_OK) {
            return false;
        }
        if (memcmp(piece, expected, size) != 0) {
            abort();
        }
    }
    size_t extra = 0;
    if (ringstar_stream_read_some(in, piece, sizeof piece, &extra) != RINGSTAR_OK) {
        return false;
    }
    if (extra > 0 || ringstar_stream_read(in, piece, 1) == RINGSTAR_OK) {
        abort();
    }
    tally->count = saved.state.count;
    tally->digest = saved.state.digest;
    return true;
}

static void note_event(void *state, ringstar_event event)
{
    ((struct tally *)state)->events[event]++;
}

ringstar_machine tally_machine(struct tally *tally)
{
    return (ringstar_machine){.size = sizeof(ringstar_machine),
                              .state = tally,
                              .apply = apply,
                              .query = answer,
                              .snapshot = snapshot,
                              .restore = restore,
                              .event = note_event};
}

static bool snapshot_with_position(void *state, ringstar_stream *out)
{
    uint64_t position = ((struct tally *)state)->position;
    return ringstar_stream_write(out, &position, sizeof position) == RINGSTAR_OK &&
           snapshot(state, out);
}

static bool restore_with_position(void *state, ringstar_stream *in)
{
    uint64_t position;
    bool restored =
        ringstar_stream_read(in, &position, sizeof position) == RINGSTAR_OK && restore(state, in);
    ((struct tally *)state)->position = restored ? position : 0;
    return restored;
}

static bool persist(void *state, uint64_t *position)
{
    struct tally *tally = state;
    *position = tally->position;
    return !use_up(&tally->persists_to_fail);
}

ringstar_machine tally_persisting_machine(struct tally *tally)
{
    ringstar_machine machine = tally_machine(tally);
    machine.snapshot = snapshot_with_position;
    machine.restore = restore_with_position;
    machine.persist = persist;
    return machine;
}

void tally_blank(struct tally *tally)
{
    tally->position = 0;
    tally->count = 0;
    tally->digest = 0;
    tally->restores = 0;
    for (size_t i = 0; i < sizeof tally->events / sizeof *tally->events; i++) {
        tally->events[i] = 0;
    }
}
