/* Gives every replica a CPU if there are enough. If not, the measured replica still gets one to
 * itself and the others share the rest, since a commit needs only the fastest of them. Replicas
 * that are all loaded alike are left to the kernel, as any fixed split would favour some. */
#include "bench/pinning.h"

#include "bench/processes.h"

#include <errno.h>
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>

void placement_find_cpus(struct list *cpus)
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
    return (int)cpus->values[cpus->count == 1 ? 0 : 1 + nth % (cpus->count - 1)];
}

static void describe(struct placement *placement, const struct options *options)
{
    FILE *text = fmemopen(placement->description, sizeof placement->description, "w");
    if (text == NULL) {
        die("out of memory");
    }
    if (placement->replica_cpus[0] == RINGSTAR_CPU_ANY) {
        fprintf(text, "%" PRIu32 " replicas share %zu CPUs, unpinned", options->replicas,
                options->cpus.count);
        fclose(text);
        return;
    }
    for (uint32_t i = 0; i < options->replicas; i++) {
        fprintf(text, "%s%" PRIu32 " on CPU %d", i == 0 ? "replica " : ", ", i + 1,
                placement->replica_cpus[i]);
        if (options->from_thread && options_loads(options, i + 1)) {
            fprintf(text, " (its caller on %d)", placement->client_cpus[i]);
        }
    }
    fclose(text);
}

void placement_choose(struct placement *placement, const struct options *options)
{
    const struct list *cpus = &options->cpus;
    bool all = options->load == LOAD_ALL;
    bool unpinned = all && cpus->count < options->replicas;
    size_t next = 0;
    for (uint32_t i = 0; i < options->replicas; i++) {
        bool measured = all ? i == 0 : options_loads(options, i + 1);
        int cpu = measured ? (int)cpus->values[0] : other_cpu(cpus, next++);
        placement->replica_cpus[i] = unpinned ? RINGSTAR_CPU_ANY : cpu;
    }
    for (uint32_t i = 0; i < options->replicas; i++) {
        bool spare = options_loads(options, i + 1) && next + 1 < cpus->count;
        placement->client_cpus[i] = spare ? other_cpu(cpus, next++) : placement->replica_cpus[i];
    }
    placement->floor_cpus[0] = (int)cpus->values[0];
    placement->floor_cpus[1] = other_cpu(cpus, 0);
    describe(placement, options);
}
