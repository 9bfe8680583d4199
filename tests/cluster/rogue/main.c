/* A client with a broken program: it has the secret and sound links, but not the protocol.
 *
 *     test-rogue babbles|deaf TRANSPORT ADDRESS-OF-REPLICA-1 SECRET
 *
 * One that babbles sends a message of noise on each connection. A deaf one asks and asks, and never
 * reads an answer. The first ends with 0 once the replica has hung up on each. */
#include "core/client_wire.h"
#include "os/system.h"
#include "rdma/net.h"
#include "tests/cluster/store.h"

#include <err.h>
#include <poll.h>
#include <sodium.h>
#include <string.h>

#define PATIENCE_NS (100 * RINGSTAR_SECOND)

enum { BABBLES = 2 * RS_CLIENT_TYPES };

static struct rs_net *net;
static bool linked;
static unsigned hang_ups;

static void up(void *arg, uint32_t peer, uint64_t incarnation)
{
    (void)arg, (void)peer, (void)incarnation;
    linked = true;
}

static void down(void *arg, uint32_t peer)
{
    (void)arg, (void)peer;
    linked = false;
    hang_ups++;
}

static const char *ignore(void *arg, uint32_t peer, const void *data, size_t size)
{
    (void)arg, (void)peer, (void)data, (void)size;
    return NULL;
}

/* Each type has its turn, once with no room for its fields and once with noise in them. */
static void babble(void)
{
    static unsigned said;
    if (said > hang_ups) {
        return;
    }
    const uint8_t seed[randombytes_SEEDBYTES] = {(uint8_t)said};
    size_t size = said % 2 ? 100000 : sizeof(struct rs_header);
    struct rs_header *header = rs_net_reserve(net, 1, size);
    randombytes_buf_deterministic(header, size, seed);
    header->type = (uint8_t)(said++ / 2);
}

static void pester(void)
{
    static uint64_t number;
    const struct store_request request = {.verb = STORE_PAGE};
    struct rs_client_query *query;
    while (rs_net_backlog(net, 1) < RS_CLIENT_RING_BYTES &&
           (query = rs_net_reserve(net, 1, sizeof *query + sizeof request))) {
        *query = (struct rs_client_query){
            .header.type = RS_CLIENT_QUERY, .size = sizeof request, .number = ++number};
        memcpy(query + 1, &request, sizeof request);
    }
}

static void open_links(char **argv)
{
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    if (ringstar_config_set(&config, "transport", argv[2]) != RINGSTAR_OK) {
        errx(2, "%s", ringstar_error());
    }
    const struct rs_net_options options = {.transport = config.transport,
                                           .terms = &(struct rs_net_term){"cluster", "ringstar"},
                                           .term_count = 1,
                                           .secret = argv[4],
                                           .secret_size = strlen(argv[4]),
                                           .ring_bytes = RS_CLIENT_RING_BYTES,
                                           .max_message = RS_CLIENT_MAX_ANSWER,
                                           .max_backlog = RS_CLIENT_MAX_BACKLOG,
                                           .silence_ns = PATIENCE_NS,
                                           .release.wire = RS_WIRE_CLIENTS};
    char error[512];
    if (rs_net_open(&options, &net, error, sizeof error) != RINGSTAR_OK) {
        errx(2, "%s", error);
    }
    rs_net_dial(net, 1, argv[3]);
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        errx(2, "usage: test-rogue babbles|deaf TRANSPORT ADDRESS SECRET");
    }
    bool deaf = strcmp(argv[1], "deaf") == 0;
    const struct rs_net_handlers handlers = {.up = up, .down = down, .message = ignore};
    uint64_t start_ns = rs_boot_ns();
    open_links(argv);
    while (hang_ups < BABBLES && rs_boot_ns() - start_ns < (hang_ups + 1) * PATIENCE_NS) {
        if (!deaf || !linked) {
            rs_net_poll(net, &handlers);
        }
        if (linked) {
            (deaf ? pester : babble)();
        }
        rs_net_flush(net, rs_boot_ns());
        rs_net_arm(net, rs_boot_ns());
        poll(NULL, 0, 2);
    }
    rs_net_close(net);
    return hang_ups < BABBLES;
}
