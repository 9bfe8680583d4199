/* Gives every replica a CPU if there are enough. If not, the measured replica still gets one to
 * itself and the others share the rest, since a commit needs only the fastest of them. Replicas
 * that are all loaded alike are left to the kernel, as any fixed split would favour some.
 * So is a calling thread for which no CPU is left, as it would be in a program.
 * Across hosts each machine does this for the replicas that it has. */
#include "bench/pinning.h"

#include "bench/processes.h"
#include "bench/remote.h"

#include <errno.h>
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>

static void find_cpus(struct list *cpus)
{
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) {
        die("cannot learn which CPUs are allowed: %s", strerror(errno));
    }
    for (size_t i = 0; i < cpus->count; i++) {
        if (!CPU_ISSET(cpus->values[i], &allowed)) {
            die("CPU %" PRIu64 " does not exist or is not allowed: see taskset -cp $$",
                cpus->values[i]);
        }
    }
    if (cpus->count > 0) {
        CPU_ZERO(&allowed);
        for (size_t i = 0; i < cpus->count; i++) {
            CPU_SET(cpus->values[i], &allowed);
        }
        sched_setaffinity(0, sizeof allowed, &allowed); /* holds the threads that are not pinned */
        return;
    }
    for (size_t cpu = 0; cpu < CPU_SETSIZE && cpus->count < MAX_LIST; cpu++) {
        if (CPU_ISSET(cpu, &allowed)) {
            cpus->values[cpus->count++] = cpu;
        }
    }
}

/* The nth CPU to hand out after the measured replica's. */
static int other_cpu(const struct list *cpus, size_t nth)
{
    return (int)cpus->values[cpus->count < 2 ? 0 : 1 + nth % (cpus->count - 1)];
}

static void describe(struct placement *placement, const struct options *options)
{
    FILE *text = fmemopen(placement->description, sizeof placement->description, "w");
    if (text == NULL) {
        die("out of memory");
    }
    if (options->id == 0 && placement->replica_cpus[options->leader - 1] == RINGSTAR_CPU_ANY) {
        fprintf(text, "%" PRIu32 " %s share %zu CPUs, unpinned", options_processes(options),
                options->clients != 0 ? "processes" : "replicas", options->cpus.count);
        fclose(text);
        return;
    }
    for (uint32_t i = 0; i < options_processes(options); i++) {
        fprintf(text, "%s%" PRIu32,
                i == 0                   ? "replica "
                : i == options->replicas ? "; client "
                                         : ", ",
                i + 1);
        if (placement->replica_cpus[i] == RINGSTAR_CPU_ANY) {
            fputs(" unpinned", text);
            continue;
        }
        fprintf(text, " on CPU %d", placement->replica_cpus[i]);
        if (options->from_thread && placement->client_cpus[i] != RINGSTAR_CPU_ANY) {
            fprintf(text, " (its caller on %d)", placement->client_cpus[i]);
        }
    }
    fclose(text);
}

/* Among the `count` replicas in `ids`. If none of them is measured, the first stands in. */
static void share_out(struct placement *placement, const struct options *options,
                      const uint32_t *ids, uint32_t count)
{
    const struct list *cpus = &options->cpus;
    bool unpinned = options->load == LOAD_ALL && cpus->count < count;
    uint32_t measured = 0;
    while (measured < count && !options_loads(options, ids[measured])) {
        measured++;
    }
    size_t next = 0;
    for (uint32_t i = 0; i < count; i++) {
        int cpu = i == measured % count ? (int)cpus->values[0] : other_cpu(cpus, next++);
        placement->replica_cpus[ids[i] - 1] = unpinned ? RINGSTAR_CPU_ANY : cpu;
    }
    for (uint32_t i = 0; i < count; i++) {
        bool spare = options_loads(options, ids[i]) && next + 1 < cpus->count;
        placement->client_cpus[ids[i] - 1] = spare ? other_cpu(cpus, next++) : RINGSTAR_CPU_ANY;
    }
    placement->floor_cpus[0] = (int)cpus->values[0];
    placement->floor_cpus[1] =
        count == 1 && options->id != 0 ? (int)cpus->values[0] : other_cpu(cpus, 0);
}

/* With too few CPUs for all, the leader and a lone client that only writes still get one each. */
static void share_with_clients(struct placement *placement, const struct options *options)
{
    const struct list *cpus = &options->cpus;
    uint32_t count = options_processes(options);
    bool all_fit = cpus->count >= count;
    bool two_fit = cpus->count >= 2 && options->clients == 1 && options->read_percent == 0;
    size_t next = 0;
    for (uint32_t id = count; id >= 1; id--) {
        bool leads = id == options->leader;
        int cpu = leads ? (int)cpus->values[0] : other_cpu(cpus, next++);
        bool pinned = all_fit || (two_fit && (leads || id == count));
        placement->replica_cpus[id - 1] = pinned ? cpu : RINGSTAR_CPU_ANY;
        placement->client_cpus[id - 1] = RINGSTAR_CPU_ANY;
    }
}

static void ask_other_hosts(struct placement *placement, const struct options *options)
{
    for (uint32_t id = 1; id <= options->replicas; id++) {
        if (options_is_here(options, id)) {
            continue;
        }
        struct seat seat;
        remote_send(id, MESSAGE_PLACE, NULL, 0);
        remote_take(id, MESSAGE_PLACE, &seat, sizeof seat);
        placement->replica_cpus[id - 1] = seat.replica_cpu;
        placement->client_cpus[id - 1] = seat.client_cpu;
        if (id == options_follower(options)) {
            placement->floor_cpus[1] = seat.echo_cpu;
        }
    }
}

void placement_choose(struct placement *placement, struct options *options)
{
    uint32_t ids[MAX_REPLICAS];
    uint32_t count = 0;
    bool own_cpus = options->cpus.count > 0; /* across hosts, --cpus is for this replica alone */
    for (uint32_t id = 1; id <= options->replicas; id++) {
        if (options_is_here(options, id) ||
            (!own_cpus && placement->machines[id - 1] == placement->machines[options->id - 1])) {
            ids[count++] = id;
        }
    }
    find_cpus(&options->cpus);
    share_out(placement, options, ids, count);
    if (options->clients != 0) {
        share_with_clients(placement, options);
    }
    if (options_is_here(options, options->leader)) {
        ask_other_hosts(placement, options);
        describe(placement, options);
    }
}

struct seat placement_seat(const struct placement *placement, uint32_t id)
{
    return (struct seat){placement->replica_cpus[id - 1], placement->client_cpus[id - 1],
                         placement->floor_cpus[1]};
}

uint32_t placement_machine_count(const struct placement *placement, const struct options *options)
{
    uint32_t seen = 0;
    for (uint32_t i = 0; i < options->replicas; i++) {
        seen |= 1U << placement->machines[i];
    }
    return (uint32_t)__builtin_popcount(seen);
}
