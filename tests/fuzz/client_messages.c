/* Feeds a replica of a simulated cluster what a client might send, or a client what a replica
 * might. Each has to refuse or survive it, and the cluster has to serve the next client.
 *
 * The first byte picks the protocol and the receiver. The rest is pieces, each a length byte (in
 * words) and that many words. A word of SESSION or NONCE stands for the client's own, and the four
 * from REIGN on for those that name its session as a router. */
#include <stdlib.h>
#include <string.h>

#include "client/client_state.h"
#include "tests/sim/sim.h"

#define MENCIUS 1
#define DURABLE 2
#define AT_FOLLOWER 4
#define TO_CLIENT 8
#define BEFORE_SESSION 16
#define ROUTER 32 /* unless under Mencius */

#define SESSION 0x5e5510
#define NONCE 0x909ce
#define REIGN 0x7e1690

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct sim_request *ask(struct sim_remote *remote, bool is_read)
{
    return sim_remote_request(remote, is_read, (struct sim_call){0}, 0, RINGSTAR_SECOND);
}

static struct sim *start_cluster(uint8_t choice)
{
    struct sim_options options = {.protocol = choice & MENCIUS ? RINGSTAR_PROTOCOL_MENCIUS
                                                               : RINGSTAR_PROTOCOL_RAFT_STAR};
    bool routes = (choice & (ROUTER | MENCIUS)) == ROUTER;
    options.reads = routes ? RINGSTAR_READS_FLAIR : RINGSTAR_READS_INDEX;
    struct sim *sim = sim_create(&options);
    /* Commands that no request stands for will run. */
    sim_checks_destroy(sim->checks);
    sim->checks = NULL;
    sim_plan_scripted(sim, 3, choice & DURABLE);
    sim->plan.remotes = 2;
    sim->plan.routers = routes;
    sim->plan.settings.queue_requests = 16;
    sim->plan.settings.client_sessions = 3;
    sim->plan.settings.saved_bytes = 1024;
    sim_begin(sim);
    sim_run_until(sim, 5 * RINGSTAR_MS);
    while (routes && !rs_router_is_routing(sim->remotes[0].client->router)) {
        sim_run_until(sim, sim->now_ns + RINGSTAR_MS);
    }
    if ((choice & BEFORE_SESSION) == 0) {
        ask(&sim->remotes[0], false);
        sim_run_until(sim, sim->now_ns + 3 * RINGSTAR_MS);
    }
    ask(&sim->remotes[0], false);
    ask(&sim->remotes[0], false);
    ask(&sim->remotes[0], true);
    sim_run_until(sim, sim->now_ns + 10 * RINGSTAR_US);
    return sim;
}

static uint64_t meaning_of(const struct rs_client *client, uint64_t word)
{
    uint64_t reign[sizeof(struct rs_reign) / 8];
    if (client->router != NULL && word >= REIGN && word < REIGN + sizeof reign / 8) {
        memcpy(reign, &client->router->reign, sizeof reign);
        return reign[word - REIGN];
    }
    return word == SESSION ? client->session : word == NONCE ? client->nonce : word;
}

static void feed(struct sim *sim, uint8_t choice, uint64_t *words, size_t count)
{
    struct sim_remote *remote = &sim->remotes[0];
    struct sim_node *node = &sim->nodes[choice & AT_FOLLOWER ? 2 : 1];
    for (size_t i = 0; i < count; i++) {
        words[i] = meaning_of(remote->client, words[i]);
    }
    const struct sim_line *line = &remote->lines[node->id];
    const char *problem = NULL;
    if (choice & TO_CLIENT && line->in.up) {
        problem = rs_client_receive(remote->client, node->id, words, 8 * count);
    } else if ((choice & TO_CLIENT) == 0 && line->out.up) {
        problem = rs_replica_client_receive(node->replica, 0, words, 8 * count);
    }
    if (problem != NULL) {
        sim_line_break(remote, node->id, 0);
    }
    remote->wake_ns = sim->now_ns;
    sim_node_poke(node);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0) {
        return 0;
    }
    struct sim *sim = start_cluster(data[0]);
    for (size_t at = 1; at < size;) {
        size_t count = rs_min(data[at], (size - at - 1) / 8);
        uint64_t *words = sim_alloc(8 * count + 1);
        memcpy(words, data + at + 1, 8 * count);
        feed(sim, data[0], words, count);
        free(words);
        at += 1 + 8 * count;
        sim_run_until(sim, sim->now_ns + 20 * RINGSTAR_US);
    }
    sim_run_until(sim, sim->now_ns + 3 * RINGSTAR_MS);
    struct sim_request *request = ask(&sim->remotes[1], false);
    request->must_succeed = true;
    while (request->open) {
        sim_run_until(sim, sim->now_ns + RINGSTAR_MS);
    }
    sim_destroy(sim, NULL);
    return 0;
}
