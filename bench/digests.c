/* The benchmark's state machine. Commands on different records commute, so each record has a digest
 * of its own: Mencius may run them in a different order on each replica. */
#include "bench/digests.h"

#include "bench/processes.h"

#include <stdlib.h>
#include <sys/prctl.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

static size_t records_size(const struct machine *machine)
{
    return machine->record_count * sizeof *machine->records;
}

void machine_init(struct machine *machine, uint32_t record_count)
{
    *machine = (struct machine){.record_count = record_count};
    machine->records = allocate(records_size(machine));
}

void machine_free(struct machine *machine)
{
    free(machine->records);
    free(machine->shown);
}

void machine_hide_others(struct machine *machine, uint32_t own)
{
    machine->own_origin = own;
    machine->shown = allocate(machine->record_count * sizeof *machine->shown);
}

static struct record *record_of(const struct machine *machine, uint64_t stamp)
{
    uint32_t record = stamp_record(stamp);
    if (record >= machine->record_count) {
        die("a replica was handed a request that no client made");
    }
    return &machine->records[record];
}

/* The part of a command that is not its record's. False if the command is to be lost. */
static inline bool count_in(struct machine *machine, uint64_t stamp)
{
    if (machine->lose_next) {
        machine->lose_next = false;
        return false;
    }
    uint64_t *unbroken = &machine->summary.unbroken[stamp_origin(stamp)];
    *unbroken += *unbroken == (stamp & STAMP_SEQUENCE_MASK);
    machine->summary.applied++;
    machine->summary.marks += stamp_mark(stamp);
    return true;
}

static bool count_in_with_lock(struct machine *machine, uint64_t stamp)
{
    pthread_mutex_lock(machine->lock);
    bool counts = count_in(machine, stamp);
    pthread_mutex_unlock(machine->lock);
    return counts;
}

uint64_t machine_apply(struct machine *machine, const void *command, size_t size)
{
    uint64_t stamp = stamp_of(command, size);
    struct record *record = record_of(machine, stamp);
    if (!(machine->lock == NULL ? count_in(machine, stamp) : count_in_with_lock(machine, stamp))) {
        return record->version + 1;
    }
    record->digest = stamp_mark(record->digest) + XXH3_64bits(command, size);
    return ++record->version;
}

struct summary machine_summary(const struct machine *machine)
{
    struct summary summary = machine->summary;
    summary.digest = XXH3_64bits(machine->records, records_size(machine));
    return summary;
}

static void apply(void *state, ringstar_call *command)
{
    uint64_t version = machine_apply(state, command->data, command->size);
    if (command->local) {
        ringstar_reply(command, &version, sizeof version);
    }
}

/* Without timer slack, so that a sleep takes as long on whichever thread it falls. */
static void sleep_for(const struct machine *machine, const ringstar_call *command)
{
    static _Thread_local bool is_exact;
    bool is_beside = stamp_origin(stamp_of(command->data, command->size)) == BESIDE_ORIGIN;
    uint64_t duration_ns = is_beside ? machine->beside_sleep_ns : machine->sleep_ns;
    if (duration_ns != 0) {
        is_exact = is_exact || prctl(PR_SET_TIMERSLACK, 1) == 0;
        struct timespec duration = to_timespec(duration_ns);
        nanosleep(&duration, NULL);
    }
}

static void query(void *state, ringstar_call *call)
{
    if (call->size == 0) {
        struct summary summary = machine_summary(state);
        ringstar_reply(call, &summary, sizeof summary);
        return;
    }
    const struct record *record = record_of(state, stamp_of(call->data, call->size));
    ringstar_reply(call, &record->version, sizeof record->version);
}

/* Apart from `apply`, so that a plain run pays for none of this. */
static void apply_with_extras(void *state, ringstar_call *command)
{
    struct machine *machine = state;
    sleep_for(machine, command);
    apply(state, command);
    if (machine->shown != NULL &&
        stamp_origin(stamp_of(command->data, command->size)) == machine->own_origin) {
        const struct record *record = record_of(machine, stamp_of(command->data, command->size));
        machine->shown[record - machine->records] = record->version;
    }
}

static void query_hiding(void *state, ringstar_call *call)
{
    struct machine *machine = state;
    if (call->size == 0) {
        query(state, call);
        return;
    }
    const struct record *record = record_of(machine, stamp_of(call->data, call->size));
    ringstar_reply(call, &machine->shown[record - machine->records], sizeof *machine->shown);
}

static size_t conflict_keys(void *state, const void *data, size_t size, bool is_query,
                            uint64_t keys[RINGSTAR_MAX_KEYS])
{
    (void)state;
    keys[0] = stamp_record(stamp_of(data, size));
    return is_query && size == 0 ? 0 : 1;
}

static bool snapshot(void *state, ringstar_stream *out)
{
    struct machine *machine = state;
    return ringstar_stream_write(out, &machine->summary, sizeof machine->summary) == RINGSTAR_OK &&
           ringstar_stream_write(out, machine->records, records_size(machine)) == RINGSTAR_OK;
}

static bool restore(void *state, ringstar_stream *in)
{
    struct machine *machine = state;
    return ringstar_stream_read(in, &machine->summary, sizeof machine->summary) == RINGSTAR_OK &&
           ringstar_stream_read(in, machine->records, records_size(machine)) == RINGSTAR_OK;
}

ringstar_machine machine_callbacks(struct machine *machine)
{
    bool has_extras =
        machine->shown != NULL || machine->sleep_ns != 0 || machine->beside_sleep_ns != 0;
    return (ringstar_machine){.size = sizeof(ringstar_machine),
                              .state = machine,
                              .apply = has_extras ? apply_with_extras : apply,
                              .query = machine->shown != NULL ? query_hiding : query,
                              .snapshot = snapshot,
                              .restore = restore,
                              .keys = conflict_keys};
}
