/* Feeds a replica of a simulated cluster what a peer or a disk might: it has to refuse or survive
 * it.
 *
 * The first byte picks the cluster, the replica and the source. The rest is pieces, each a length
 * byte (in words) and that many words. Each kind of cluster is started once, and rewound. */
#include <stdlib.h>
#include <string.h>

#include "tests/fuzz/support/rewind.h"
#include "tests/sim/sim.h"

#define VARIANT 3 /* the protocol; with PARALLEL, which of the two, and its read mode */
#define DURABLE 4
#define AT_LEADER 8
#define FROM_THIRD 16
#define AS_RECORD 32
#define BUSY 64 /* a large command is on its way, and small ones are behind it or ahead */
#define PARALLEL 128
#define OF_CLUSTER (VARIANT | DURABLE | PARALLEL | BUSY)

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct {
    struct sim *sim;
    struct saved_heap *heap;
} clusters[OF_CLUSTER + 1];

static struct sim_options options_of(unsigned choice)
{
    if (choice & PARALLEL) {
        return (struct sim_options){.protocol = choice & 1 ? RINGSTAR_PROTOCOL_PARALLEL_RAFT_SE
                                                           : RINGSTAR_PROTOCOL_PARALLEL_RAFT,
                                    .reads =
                                        choice & 2 ? RINGSTAR_READS_LOG : RINGSTAR_READS_INDEX};
    }
    return (struct sim_options){.protocol = choice & VARIANT, .reads = RINGSTAR_READS_QUORUM_LEASE};
}

static void propose(struct sim_node *node, uint8_t key, size_t padding)
{
    sim_client_request(node, false, (struct sim_call){.key = key, .other_key = key}, padding,
                       RINGSTAR_SECOND);
}

static void make_busy(struct sim *sim)
{
    sim->plan.ring_bytes = 0;
    sim->links[1][2].ns_a_byte = sim->links[1][3].ns_a_byte = 200;
    propose(&sim->nodes[1], 1, 320);
    propose(&sim->nodes[1], 2, 0);
    propose(&sim->nodes[2], 3, 0);
    sim_run_until(sim, sim->now_ns + 400 * RINGSTAR_US);
}

static struct sim *start_cluster(unsigned choice)
{
    struct sim_options options = options_of(choice);
    struct sim *sim = sim_create(&options);
    /* A peer that lies can break agreement. It must not break memory or an assertion. */
    sim_checks_destroy(sim->checks);
    sim->checks = NULL;
    sim_plan_scripted(sim, 3, choice & DURABLE);
    sim->plan.settings.queue_requests = 16;
    if (choice & PARALLEL) {
        sim->plan.settings.chunk_bytes = 64; /* so that a command can be large */
    }
    sim_begin(sim);
    sim_run_until(sim, 3 * RINGSTAR_MS);
    propose(&sim->nodes[1], 0, 0);
    sim_run_until(sim, sim->now_ns + 150 * RINGSTAR_US);
    if (choice & BUSY) {
        make_busy(sim);
    }
    return sim;
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc;
    (void)argv;
    for (unsigned choice = 0; choice <= OF_CLUSTER; choice++) {
        if ((choice & OF_CLUSTER) == choice) {
            heap_record();
            clusters[choice].sim = start_cluster(choice);
            clusters[choice].heap = heap_save();
        }
    }
    return 0;
}

struct pieces {
    const uint8_t *at;
    size_t left;
};

/* In a block of its own, which the caller frees. */
static void *take_piece(struct pieces *pieces, size_t *size)
{
    *size = 8 * rs_min(*pieces->at, (pieces->left - 1) / 8);
    void *piece = memcpy(sim_alloc(*size + 1), pieces->at + 1, *size);
    pieces->at += 1 + *size;
    pieces->left -= 1 + *size;
    return piece;
}

/* A message that fails this check never comes to a replica's state. */
static bool is_well_formed(const void *message, size_t size)
{
    return rs_message_check(message, size, SIM_MAX_COMMAND) == NULL;
}

static bool has_message(struct pieces pieces)
{
    bool found = false;
    for (size_t size; pieces.left > 0 && !found;) {
        void *piece = take_piece(&pieces, &size);
        found = is_well_formed(piece, size);
        free(piece);
    }
    return found;
}

static void feed_messages(struct sim_node *node, uint32_t peer, struct pieces pieces)
{
    for (size_t size; pieces.left > 0 && node->replica != NULL;) {
        void *message = take_piece(&pieces, &size);
        if (is_well_formed(message, size)) {
            (void)rs_replica_receive(node->replica, peer, message, size);
            sim_node_poke(node);
        }
        free(message);
        sim_run_until(node->sim, node->sim->now_ns + 50 * RINGSTAR_US);
    }
}

static void feed_record(struct sim_node *node, struct pieces pieces)
{
    size_t size;
    void *record = take_piece(&pieces, &size);
    sim_node_restart(node);
    if (rs_replica_load(node->replica, record, size) != NULL) {
        sim_node_stop(node, SIM_KILL, true);
    }
    free(record);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2) {
        return 0;
    }
    struct pieces pieces = {data + 1, size - 1};
    bool as_record = data[0] & AS_RECORD;
    if (!as_record && !has_message(pieces)) {
        return 0;
    }
    unsigned choice = (data[0] & OF_CLUSTER) | (as_record ? DURABLE : 0);
    struct sim *sim = clusters[choice].sim;
    heap_rewind(clusters[choice].heap);
    struct sim_node *node = &sim->nodes[data[0] & AT_LEADER ? 1 : 2];
    if (as_record) {
        feed_record(node, pieces);
    } else {
        feed_messages(node, data[0] & FROM_THIRD ? 3 : 3 - node->id, pieces);
    }
    sim_run_until(sim, sim->now_ns + RINGSTAR_MS);
    sim_destroy(sim, NULL);
    return 0;
}
