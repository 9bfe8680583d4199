/* The polling thread's side of the links: one channel for each peer that is up. */
#include "rdma/net.h"

#include "os/handles.h"
#include "rdma/client_links.h"
#include "rdma/connector.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#define MIN_TICK_NS (100 * RINGSTAR_US)

enum { PEERS = RINGSTAR_MAX_ID + 1, ALARM = 0 /* in the epoll set, for all that is no peer */ };

struct rs_net {
    uint64_t up;      /* a bit for each peer */
    uint64_t watched; /* those for which a landing is awaited */
    uint64_t tick_at_ns;
    uint64_t ticked_at_ns;
    uint64_t tick_ns;
    struct rs_clients clients;
    struct rs_net_counters counters;
    struct rs_connection *connections[PEERS];
    struct rs_site site;
    struct rs_connector *connector;
    int epoll_fd;
    char address[RINGSTAR_MAX_ADDRESS];
};

/* The channel of the lowest peer in a set that is not empty. */
static struct rs_channel *first_channel(const struct rs_net *net, uint64_t peers)
{
    return &net->connections[__builtin_ctzll(peers)]->channel;
}

/* Four keep-alives fit in the silence that an end puts up with. */
static uint64_t tick_for(uint64_t silence_ns)
{
    return silence_ns / 4 < MIN_TICK_NS ? MIN_TICK_NS : silence_ns / 4 + 1;
}

static bool watch(struct rs_net *net, int fd, uint32_t peer, bool edges)
{
    struct epoll_event event = {.events = EPOLLIN | (edges ? EPOLLET : 0), .data.u32 = peer};
    return epoll_ctl(net->epoll_fd, EPOLL_CTL_ADD, fd, &event) == 0;
}

/* ---- Opening ---- */

static const struct rs_transport *find_transport(ringstar_transport transport)
{
    switch (transport) {
    case RINGSTAR_TRANSPORT_VERBS:
        return &rs_transport_verbs;
    case RINGSTAR_TRANSPORT_SHM:
        return &rs_transport_shm;
    case RINGSTAR_TRANSPORT_TCP:
        return &rs_transport_tcp;
    default:
        return NULL;
    }
}

static const char *check_options(const struct rs_net_options *options, char *cause)
{
    assert(options->id < PEERS && options->term_count <= RS_MAX_TERMS);
    assert(options->max_message > 0 && options->max_backlog >= options->max_message);
    if (!find_transport(options->transport)) {
        return "the transport must be verbs, shm or tcp";
    }
    if (!rs_ring_size_is_valid(options->ring_bytes)) {
        return "the size of a ring must be a power of two from 4 KiB to 1 GiB";
    }
    const char *flaw = options->id == 0 ? NULL : rs_address_check(options->address);
    return flaw ? rs_cause(cause, "bad address \"%.255s\": %s", options->address, flaw) : NULL;
}

/* Listens on the first of the host's addresses that this machine has. */
static const char *listen_on_host(struct rs_site *site)
{
    struct rs_endpoints found;
    const char *cause = rs_address_resolve(site->address, &found);
    if (cause) {
        return rs_cause(site->cause, "cannot resolve %s: %s; check the name, or give an IP address",
                        site->address, cause);
    }
    for (size_t i = 0; i < found.count; i++) {
        site->endpoint = found.at[i];
        cause = site->transport->listen(site);
        if (!cause || errno == EADDRINUSE) {
            break;
        }
    }
    return cause;
}

static const char *take_site(struct rs_site *site, bool listens)
{
    const struct rs_transport *transport = site->transport;
    if (!listens) {
        return transport->prepare ? transport->prepare(site) : NULL;
    }
    return transport->uses_ip ? listen_on_host(site) : transport->listen(site);
}

static bool make_room_for_clients(struct rs_net *net, uint32_t count)
{
    return count == 0 || (rs_clients_open(&net->clients, count, net->tick_ns) &&
                          watch(net, net->clients.epoll_fd, ALARM, false));
}

static ringstar_code start(struct rs_net *net, const struct rs_net_options *options)
{
    struct rs_site *site = &net->site;
    bool uses_ip = site->transport->uses_ip;
    if (take_site(site, options->id != 0)) {
        return RINGSTAR_TRANSPORT;
    }
    site->loopback_only = uses_ip && !options->secret && !options->allow_unauthenticated;
    if (options->id != 0 && site->loopback_only && !rs_endpoint_is_loopback(&site->endpoint)) {
        rs_cause(site->cause,
                 "anyone who reaches %s could join the cluster; set secret-file, or "
                 "allow-unauthenticated if the network is trusted",
                 site->address);
        return RINGSTAR_INVALID;
    }
    net->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    site->alarm.fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (net->epoll_fd >= 0 && site->alarm.fd >= 0 && watch(net, site->alarm.fd, ALARM, true) &&
        make_room_for_clients(net, options->clients.count)) {
        net->connector = rs_connector_start(options, site, &net->counters);
    }
    if (net->connector) {
        return RINGSTAR_OK;
    }
    rs_cause(site->cause, "cannot start the links: %s", strerror(errno));
    return RINGSTAR_SYSTEM;
}

static struct rs_net *create(const struct rs_net_options *options)
{
    struct rs_net *net = calloc(1, sizeof *net);
    if (!net) {
        return NULL;
    }
    snprintf(net->address, sizeof net->address, "%s", options->id != 0 ? options->address : "");
    net->tick_ns = tick_for(options->silence_ns);
    net->epoll_fd = -1;
    net->clients.epoll_fd = -1;
    net->site = (struct rs_site){.transport = find_transport(options->transport),
                                 .tos = options->tos,
                                 .delivers = options->delivers,
                                 .address = net->address,
                                 .ring_bytes = options->ring_bytes,
                                 .silence_ns = options->silence_ns,
                                 .send_queue = options->send_queue,
                                 .expected_peers = options->expected_peers,
                                 .alarm.fd = -1,
                                 .numa_node = -1,
                                 .fd = -1};
    return net;
}

ringstar_code rs_net_open(const struct rs_net_options *options, struct rs_net **net, char *error,
                          size_t error_size)
{
    char buffer[RS_CAUSE_BYTES];
    const char *flaw = check_options(options, buffer);
    *net = flaw ? NULL : create(options);
    if (!*net) {
        snprintf(error, error_size, "%s", flaw ? flaw : "out of memory");
        return flaw ? RINGSTAR_INVALID : RINGSTAR_SYSTEM;
    }
    ringstar_code code = start(*net, options);
    if (code != RINGSTAR_OK) {
        snprintf(error, error_size, "%s", (*net)->site.cause);
        rs_net_close(*net);
        *net = NULL;
    }
    return code;
}

void rs_net_close(struct rs_net *net)
{
    if (!net) {
        return;
    }
    if (net->connector) {
        rs_connector_stop(net->connector);
    }
    rs_clients_close(&net->clients);
    net->site.transport->unlisten(&net->site);
    rs_fd_close(&net->site.alarm.fd);
    rs_fd_close(&net->epoll_fd);
    free(net);
}

/* ---- Connections coming and going ---- */

void rs_net_dial(struct rs_net *net, uint32_t peer, const char *address)
{
    rs_connector_dial(net->connector, peer, address);
}

bool rs_net_why_down(struct rs_net *net, uint32_t peer, char *cause, size_t size, bool *refused)
{
    assert(peer < PEERS);
    return rs_connector_why_down(net->connector, peer, cause, size, refused);
}

struct rs_clients *rs_net_clients(struct rs_net *net)
{
    return &net->clients;
}

const struct rs_net_release *rs_net_peer_release(const struct rs_net *net, uint32_t peer)
{
    return &net->connections[peer]->handshake.release;
}

/* Replicas may differ in their patience, so the least patient sets the pace. */
static void set_pace(struct rs_net *net)
{
    uint64_t silence_ns = net->site.silence_ns;
    for (uint32_t peer = 1; peer < PEERS; peer++) {
        const struct rs_connection *connection = net->connections[peer];
        if (connection && connection->handshake.silence_ns < silence_ns) {
            silence_ns = connection->handshake.silence_ns;
        }
    }
    if (tick_for(silence_ns) != net->tick_ns) {
        net->tick_at_ns = 0;
    }
    net->tick_ns = tick_for(silence_ns);
}

static void drop(struct rs_net *net, uint32_t peer, const struct rs_net_handlers *handlers)
{
    struct rs_connection *connection = net->connections[peer];
    /* What the peer wrote before it went still counts. It may count on that, so the door is closed
     * first: a write that landed after the last look at the ring would be lost. */
    if (connection->link->has_door) {
        connection->link->transport->seal(connection->link);
    }
    rs_channel_poll(&connection->channel, handlers);
    if (connection->link->misbehaved && handlers->garbled) {
        handlers->garbled(handlers->arg, peer);
    }
    epoll_ctl(net->epoll_fd, EPOLL_CTL_DEL, connection->link->doorbell_fd, NULL);
    net->connections[peer] = NULL;
    net->up &= ~(UINT64_C(1) << peer);
    net->watched &= net->up;
    rs_connector_return(net->connector, connection);
    handlers->down(handlers->arg, peer);
}

static void adopt(struct rs_net *net, struct rs_connection *connection,
                  const struct rs_net_handlers *handlers)
{
    struct rs_link *link = connection->link;
    uint32_t peer = connection->handshake.peer;
    if (!watch(net, link->doorbell_fd, peer, link->transport->doorbell_edges)) {
        rs_link_break(link, "its doorbell cannot be watched; raise fs.epoll.max_user_watches");
    }
    net->connections[peer] = connection;
    net->up |= UINT64_C(1) << peer;
    net->counters.connections++;
    handlers->up(handlers->arg, peer, connection->handshake.incarnation);
}

__attribute__((cold)) static void heed_alarm(struct rs_net *net,
                                             const struct rs_net_handlers *handlers)
{
    atomic_store(&net->site.alarm.raised, false);
    for (uint32_t peer = 1; peer < PEERS; peer++) {
        struct rs_connection *fresh = rs_connector_borrow(net->connector, peer);
        struct rs_connection *old = net->connections[peer];
        if (old && fresh) {
            rs_link_break(old->link, "it connected anew");
        }
        if (old && atomic_load(&old->link->broken)) {
            drop(net, peer, handlers);
        }
        if (fresh) {
            adopt(net, fresh, handlers);
        }
        /* Its own alarm may have been heeded while it was on offer. */
        if (fresh && atomic_load(&fresh->link->broken)) {
            drop(net, peer, handlers);
        }
    }
    set_pace(net);
    rs_clients_heed_alarm(&net->clients, net->connector, handlers->clients);
}

/* ---- The hot path ---- */

void *rs_net_reserve(struct rs_net *net, uint32_t peer, size_t size)
{
    assert(peer < PEERS && size % 8 == 0);
    struct rs_connection *connection = net->connections[peer];
    return connection ? rs_channel_reserve(&connection->channel, size) : NULL;
}

size_t rs_net_backlog(const struct rs_net *net, uint32_t peer)
{
    assert(peer < PEERS);
    const struct rs_connection *connection = net->connections[peer];
    return connection ? rs_channel_backlog(&connection->channel) : 0;
}

bool rs_net_has_door(const struct rs_net *net, uint32_t peer)
{
    return net->connections[peer]->link->has_door;
}

uint64_t rs_net_watch(struct rs_net *net, uint32_t peer, bool quiet)
{
    net->watched |= UINT64_C(1) << peer;
    return rs_channel_watch(&net->connections[peer]->channel, quiet);
}

bool rs_net_confirm(struct rs_net *net, const struct rs_net_handlers *handlers)
{
    bool landed = false;
    for (uint64_t peers = net->watched; peers; peers &= peers - 1) {
        struct rs_channel *channel = first_channel(net, peers);
        struct rs_link *link = channel->link;
        if (link->landed < link->position) {
            link->transport->confirm(link);
        }
        if (link->landed > channel->confirmed) {
            channel->confirmed = link->landed;
            handlers->landed(handlers->arg, channel->peer, link->landed);
            landed = true;
        }
        if (link->landed >= channel->watched) {
            net->watched &= ~(UINT64_C(1) << channel->peer);
        }
    }
    return landed;
}

void rs_net_hang_up(struct rs_net *net, uint32_t peer, const char *cause)
{
    rs_link_break(net->connections[peer]->link, cause);
}

bool rs_net_poll(struct rs_net *net, const struct rs_net_handlers *handlers)
{
    bool busy = atomic_load_explicit(&net->site.alarm.raised, memory_order_relaxed);
    if (busy) {
        heed_alarm(net, handlers);
    }
    for (uint64_t peers = net->up; peers; peers &= peers - 1) {
        busy |= rs_channel_poll(first_channel(net, peers), handlers);
    }
    if (net->clients.count != 0) {
        busy |= rs_clients_poll(&net->clients, handlers->clients, busy);
    }
    return busy;
}

__attribute__((cold)) static void tick(struct rs_net *net, uint64_t now_ns)
{
    /* Time beyond a tick is time in which this thread was not looking: not the peers' fault. */
    uint64_t elapsed_ns = now_ns - net->ticked_at_ns;
    if (elapsed_ns > net->tick_ns) {
        elapsed_ns = net->tick_ns;
    }
    net->ticked_at_ns = now_ns;
    net->tick_at_ns = now_ns + net->tick_ns;
    for (uint64_t peers = net->up; peers; peers &= peers - 1) {
        rs_channel_tick(first_channel(net, peers), elapsed_ns);
    }
}

bool rs_net_flush(struct rs_net *net, uint64_t now_ns)
{
    bool wrote = false;
    if (now_ns >= net->tick_at_ns) {
        tick(net, now_ns);
    }
    for (uint64_t peers = net->up; peers; peers &= peers - 1) {
        wrote |= rs_channel_flush(first_channel(net, peers));
    }
    if (net->clients.count != 0) {
        wrote |= rs_clients_flush(&net->clients, now_ns);
    }
    return wrote;
}

/* ---- Sleeping ---- */

/* Before the last look at the rings, so that any later doorbell makes the descriptor readable. */
static void clear_doorbells(struct rs_net *net)
{
    const struct rs_transport *transport = net->site.transport;
    struct epoll_event events[PEERS];
    int count = epoll_wait(net->epoll_fd, events, PEERS, 0);
    for (int i = 0; i < count; i++) {
        if (events[i].data.u32 != ALARM && transport->answer) {
            transport->answer(net->connections[events[i].data.u32]->link);
        }
    }
}

uint64_t rs_net_arm(struct rs_net *net, uint64_t now_ns)
{
    clear_doorbells(net);
    if (now_ns >= net->tick_at_ns || atomic_load(&net->site.alarm.raised)) {
        return 0;
    }
    uint64_t rest_ns = net->tick_at_ns - now_ns;
    if (net->clients.count != 0) {
        rest_ns = rs_clients_arm(&net->clients, now_ns, rest_ns);
    }
    for (uint64_t peers = net->up; peers && rest_ns != 0; peers &= peers - 1) {
        enum rs_channel_rest rest = rs_channel_arm(first_channel(net, peers));
        if (rest == RS_REST_NONE) {
            return 0;
        }
        if (rest == RS_REST_BRIEF && rest_ns > RS_BRIEF_REST_NS) {
            rest_ns = RS_BRIEF_REST_NS;
        }
    }
    /* A completion brings no doorbell. */
    return net->watched != 0 && net->site.transport->pump && rest_ns > RS_BRIEF_REST_NS
               ? RS_BRIEF_REST_NS
               : rest_ns;
}

bool rs_net_ask(struct rs_net *net)
{
    bool may_sleep = !atomic_load(&net->site.alarm.raised);
    for (uint64_t peers = net->up; peers && may_sleep; peers &= peers - 1) {
        may_sleep = rs_channel_ask(first_channel(net, peers));
    }
    return may_sleep && rs_clients_ask(&net->clients);
}

int rs_net_fd(const struct rs_net *net)
{
    return net->epoll_fd;
}

int rs_net_numa_node(const struct rs_net *net)
{
    return atomic_load(&net->site.numa_node);
}

void rs_net_get_counters(const struct rs_net *net, struct rs_net_counters *counters)
{
    *counters = net->counters;
    counters->two_sided_sends = atomic_load(&net->site.sends);
}
