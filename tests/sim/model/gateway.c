/* Hosts a client for the model. */
#include "tests/sim/model/gateway.h"

#include "bench/processes.h"
#include "bench/skew.h"
#include "core/base.h"

#include <stdlib.h>
#include <string.h>

static void *reserve(void *arg, uint32_t peer, size_t size)
{
    struct gateway *gateway = arg;
    return wire_reserve(&gateway->wires[peer - 1], size);
}

static size_t no_backlog(void *arg, uint32_t peer)
{
    (void)arg;
    (void)peer;
    return 0;
}

static void answer(void *arg, const struct rs_ticket *ticket, const void *data, size_t size)
{
    struct gateway *gateway = arg;
    uint64_t *stamp = ticket->arg;
    (void)data;
    (void)size;
    crowd_complete(&gateway->crowd, stamp);
    free(stamp);
}

void gateway_init(struct gateway *gateway, struct site *sites)
{
    const struct model_options *options = sites->options;
    *gateway = (struct gateway){.sites = sites};
    crowd_init(&gateway->crowd, 1, options->clients, options);
    workload_share_records(&gateway->crowd.workload, MODEL_RECORDS, options->zipf);
    struct rs_client_options chosen = {.settings = site_settings(0, options),
                                       .seed = 1,
                                       .router = options->config.reads == RINGSTAR_READS_FLAIR};
    struct rs_host host = site_common_host(gateway);
    host.reserve = reserve;
    host.backlog = no_backlog;
    host.answer = answer;
    gateway->client = rs_client_create(&chosen, &host);
    if (gateway->client == NULL) {
        die("out of memory");
    }
    for (uint32_t i = 0; i < SITE_COUNT; i++) {
        gateway->wires[i].delay_ns = options->rack_ns;
        sites[i].from_gateway = &gateway->wires[i];
        rs_replica_client_up(sites[i].replica, 0);
        rs_client_peer_up(gateway->client, i + 1, NULL);
    }
}

void gateway_free(struct gateway *gateway)
{
    for (size_t i = 0; i < SITE_COUNT; i++) {
        wire_empty(&gateway->wires[i]);
    }
    rs_client_destroy(gateway->client);
    crowd_free(&gateway->crowd);
}

/* A command's ticket holds its stamp. */
static void make_request(struct gateway *gateway)
{
    struct crowd *crowd = &gateway->crowd;
    bool is_read = false;
    size_t size = crowd_draw(crowd, &is_read);
    struct rs_ticket ticket = {
        .arg =
            is_read ? NULL : memcpy(allocate(sizeof(uint64_t)), crowd->request, sizeof(uint64_t))};
    if ((is_read ? rs_client_read : rs_client_propose)(gateway->client, crowd->request, size,
                                                       MODEL_TIMEOUT_NS, &ticket) != RINGSTAR_OK) {
        die("the client refused a request");
    }
    crowd->idle--;
}

void gateway_pass(struct gateway *gateway, uint64_t time_ns)
{
    for (uint32_t peer = 1; peer <= SITE_COUNT; peer++) {
        struct message *message;
        while ((message = wire_take(&gateway->sites[peer - 1].wires[TO_GATEWAY], time_ns))) {
            const char *problem =
                rs_client_receive(gateway->client, peer, message->words, message->size);
            if (problem != NULL) {
                die("%s", problem);
            }
            free(message);
        }
    }
    while (crowd_has_work(&gateway->crowd)) {
        make_request(gateway);
    }
    gateway->step_due_ns = rs_max(time_ns + 1, rs_client_step(gateway->client, time_ns));
    for (size_t i = 0; i < SITE_COUNT; i++) {
        wire_flush(&gateway->wires[i], time_ns, 0);
    }
}

uint64_t gateway_next_pass(const struct gateway *gateway, uint64_t time_ns)
{
    uint64_t work_ns = crowd_has_work(&gateway->crowd) ? 0 : gateway->step_due_ns;
    for (size_t i = 0; i < SITE_COUNT; i++) {
        work_ns = rs_min(work_ns, wire_next_arrival(&gateway->sites[i].wires[TO_GATEWAY]));
    }
    return rs_max(work_ns, time_ns);
}
