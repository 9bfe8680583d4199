/* Feeds a replica of a simulated cluster what a peer or a disk might: it has to refuse or survive
 * it.
 *
 * The first byte picks the protocol, the storage, the replica and the source. The rest is pieces,
 * each a length byte (in words) and that many words. */
#include <stdlib.h>
#include <string.h>

#include "tests/sim/sim.h"

#define DURABLE 4
#define AT_LEADER 8
#define FROM_THIRD 16
#define AS_RECORD 32
#define WINDOWS 128

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct sim *start_cluster(uint8_t choice)
{
    struct sim_options options = {.protocol = choice & 3, .reads = RINGSTAR_READS_QUORUM_LEASE};
    if (choice & WINDOWS) {
        options = (struct sim_options){.protocol = RINGSTAR_PROTOCOL_PARALLEL_RAFT + (choice & 1)};
    }
    struct sim *sim = sim_create(&options);
    /* A peer that lies can break agreement. It must not break memory or an assertion. */
    sim_checks_destroy(sim->checks);
    sim->checks = NULL;
    sim_plan_scripted(sim, 3, choice & (DURABLE | AS_RECORD));
    sim->plan.settings.queue_requests = 16;
    sim->plan.settings.chunk_bytes = choice & WINDOWS ? 64 : sim->plan.settings.chunk_bytes;
    sim_begin(sim);
    sim_run_until(sim, 3 * RINGSTAR_MS);
    sim_client_request(&sim->nodes[1], false, (struct sim_call){0}, 0, RINGSTAR_SECOND);
    sim_run_until(sim, sim->now_ns + 150 * RINGSTAR_US);
    return sim;
}

static void restart_with(struct sim_node *node, const void *record, size_t size)
{
    sim_node_stop(node, SIM_KILL, false);
    sim_node_start(node);
    if (rs_replica_load(node->replica, record, size) != NULL) {
        sim_node_stop(node, SIM_KILL, true);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0) {
        return 0;
    }
    struct sim *sim = start_cluster(data[0]);
    struct sim_node *node = &sim->nodes[data[0] & AT_LEADER ? 1 : 2];
    uint32_t peer = data[0] & FROM_THIRD ? 3 : 3 - node->id;
    for (size_t at = 1; at < size;) {
        size_t bytes = 8 * rs_min(data[at], (size - at - 1) / 8);
        void *piece = sim_alloc(bytes + 1);
        memcpy(piece, data + at + 1, bytes);
        at += 1 + bytes;
        if (data[0] & AS_RECORD) {
            restart_with(node, piece, bytes);
            at = size;
        } else {
            (void)rs_replica_receive(node->replica, peer, piece, bytes);
        }
        free(piece);
        sim_node_poke(node);
        sim_run_until(sim, sim->now_ns + 50 * RINGSTAR_US);
    }
    sim_run_until(sim, sim->now_ns + RINGSTAR_MS);
    sim_destroy(sim, NULL);
    return 0;
}
