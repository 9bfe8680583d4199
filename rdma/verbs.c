/* The verbs link: listens, dials and accepts through the RDMA connection manager. Every event is
 * acknowledged as it is read, so no destruction waits for one. */
#include "rdma/verbs.h"

#include "os/handles.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#define GREETING_MAGIC "RSpd"

enum {
    RESOLVE_MS = 1000, /* two tries fit in a step of the handshake */
    BACKLOG = 128,
    RETRIES = 6,         /* rxe takes 7 to mean for ever */
    ENDLESS_RETRIES = 7, /* for a peer that has no receive posted: its silence ends that wait */
    MIN_ACK_TIMEOUT = 12,
    MAX_ACK_TIMEOUT = 18
};

/* The private data of a request, an acceptance or a rejection. Release 0.1.0 sends none. */
struct greeting {
    char magic[4];
    uint8_t mtu; /* in a rejection: the largest that the acceptor takes, as an enum ibv_mtu */
};

struct event {
    enum rdma_cm_event_type type;
    int status;
    struct rdma_cm_id *id;
    struct greeting greeting;
};

static const struct greeting own_greeting = {GREETING_MAGIC, 0};

static bool is_greeted(const struct event *event)
{
    return memcmp(event->greeting.magic, GREETING_MAGIC, sizeof event->greeting.magic) == 0;
}

static struct rdma_event_channel *open_events(void)
{
    struct rdma_event_channel *events = rdma_create_event_channel();
    if (events) {
        fcntl(events->fd, F_SETFL, O_NONBLOCK);
    }
    return events;
}

static bool next_event(struct rdma_event_channel *events, struct event *event)
{
    struct rdma_cm_event *raw;
    if (rdma_get_cm_event(events, &raw) != 0) {
        return false;
    }
    *event = (struct event){.type = raw->event, .status = raw->status, .id = raw->id};
    const struct rdma_conn_param *sent = &raw->param.conn;
    if (sent->private_data && sent->private_data_len >= sizeof event->greeting) {
        memcpy(&event->greeting, sent->private_data, sizeof event->greeting);
    }
    rdma_ack_cm_event(raw);
    return true;
}

/* On RoCE the dialler's choice holds in both directions; on iWARP each end has its own. */
static bool set_tos(struct rdma_cm_id *id, uint8_t tos)
{
    return tos == 0 ||
           rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &tos, sizeof tos) == 0;
}

/* ---- Listening ---- */

static void verbs_unlisten(struct rs_site *site)
{
    struct rdma_cm_id *listener = site->listener;
    if (!listener) {
        return;
    }
    struct rdma_event_channel *events = listener->channel;
    rs_device_release(listener->context, listener);
    rdma_destroy_event_channel(events);
    site->listener = NULL;
    site->fd = -1;
}

static const char *explain_listen_failure(struct rs_site *site)
{
    if (errno != ENODEV && errno != EADDRNOTAVAIL) {
        return rs_site_listen_failure(site);
    }
    if (site->moved) {
        return rs_cause(site->cause,
                        "the interface of %s changed its hardware address, as when a bond fails "
                        "over, and its RDMA device has not followed yet; siw never does, so its "
                        "bond must keep one address (fail_over_mac=none)",
                        site->address);
    }
    return rs_cause(site->cause, "no RDMA device has the address %s; %s", site->address,
                    rs_verbs_device_remedy());
}

/* A listener on every address has no device of its own; the first stands in for it. */
static const char *check_device(struct rs_site *site, struct ibv_context *device)
{
    struct ibv_context **devices = device ? NULL : rdma_get_devices(NULL);
    if (devices) {
        device = devices[0];
    }
    const char *cause = device
                            ? rs_verbs_check_memory(site, device)
                            : rs_cause(site->cause, "no RDMA device; %s", rs_verbs_device_remedy());
    if (!cause && device && site->delivers &&
        device->device->transport_type == IBV_TRANSPORT_IWARP) {
        cause = rs_cause(site->cause,
                         "commit = delivery does not work on %s: on iWARP a write completes "
                         "before it has arrived. Use ack",
                         device->device->name);
    }
    if (!cause) {
        atomic_store(&site->numa_node, rs_verbs_numa_node(device));
        site->expected_peers = 0; /* when it listens again, their rings may be locked already */
    }
    if (devices) {
        rdma_free_devices(devices);
    }
    return cause;
}

static const char *verbs_prepare(struct rs_site *site)
{
    rs_verbs_prepare_for_fork();
    return check_device(site, NULL);
}

static const char *verbs_listen(struct rs_site *site)
{
    struct rdma_cm_id *listener;
    rs_verbs_prepare_for_fork();
    struct rdma_event_channel *events = open_events();
    if (!events) {
        return rs_cause(site->cause, "no RDMA device can be opened (%s); %s", strerror(errno),
                        rs_verbs_device_remedy());
    }
    /* The kernel would take a loopback address for every device, and no peer could dial it. */
    errno = ENODEV;
    if (rs_endpoint_is_loopback(&site->endpoint) ||
        rdma_create_id(events, &listener, NULL, RDMA_PS_TCP) != 0) {
        const char *cause = explain_listen_failure(site);
        rdma_destroy_event_channel(events);
        return cause;
    }
    site->listener = listener;
    site->fd = events->fd;
    bool listening = set_tos(listener, site->tos) &&
                     rdma_bind_addr(listener, &site->endpoint.any) == 0 &&
                     rdma_listen(listener, BACKLOG) == 0;
    int error = errno;
    listener->context = rs_device_hold(listener->verbs);
    const char *cause =
        listening ? check_device(site, listener->verbs) : explain_listen_failure(site);
    if (cause) {
        verbs_unlisten(site);
    }
    site->moved &= cause != NULL;
    errno = error;
    return cause;
}

/* ---- Connections ---- */

/* Does not touch the site, which may be gone. */
static void *destroy_now(void *arg)
{
    struct rs_verbs_link *verbs = arg;
    rs_verbs_dismantle(verbs);
    if (verbs->id) {
        rs_device_release(verbs->device, verbs->id);
    }
    if (verbs->events) {
        rdma_destroy_event_channel(verbs->events);
    }
    free(verbs);
    return NULL;
}

/* The kernel cannot withdraw an iWARP request. It waits for the answer, which from a stopped
 * process takes siw's time limit of 10 s, so a thread that nobody joins does the waiting. */
static void verbs_destroy(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    pthread_t thread;
    rs_errand_cancel(&verbs->connecting);
    if (verbs->awaits_answer && rs_spawn(&thread, "ringstar-drop", destroy_now, verbs)) {
        pthread_detach(thread);
    } else {
        destroy_now(verbs);
    }
}

static const char *open_link_events(struct rs_verbs_link *verbs)
{
    verbs->events = open_events();
    if (!verbs->events) {
        return rs_link_fault(&verbs->link, "open the RDMA connection manager");
    }
    verbs->link.watch[0].fd = verbs->events->fd;
    return NULL;
}

/* A lost packet is sent again after 4096 ns << timeout: several times before the peer counts as
 * silent, but not so soon that the NIC gives up first. */
static void set_ack_timeout(struct rs_verbs_link *verbs)
{
    uint8_t timeout = MAX_ACK_TIMEOUT;
    while (timeout > MIN_ACK_TIMEOUT &&
           UINT64_C(4096) << timeout > verbs->link.site->silence_ns / 4) {
        timeout--;
    }
    rdma_set_option(verbs->id, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &timeout,
                    sizeof timeout);
}

/* With no responder resources, the queue pair allows no remote read and no atomic. */
static struct rdma_conn_param parameters(void)
{
    return (struct rdma_conn_param){.private_data = &own_greeting,
                                    .private_data_len = sizeof own_greeting,
                                    .retry_count = RETRIES,
                                    .rnr_retry_count = ENDLESS_RETRIES};
}

/* ---- Accepting ---- */

/* The dialler alone picks the size of packets. If this port's MTU is less, some drivers fail the
 * acceptance with no word of why, and the others lose every large packet. */
static const char *check_mtu(struct rs_verbs_link *verbs)
{
    struct rdma_cm_id *id = verbs->id;
    struct ibv_qp_attr asked = {.qp_state = IBV_QPS_RTR};
    struct ibv_port_attr port;
    int mask;
    if (!id->verbs || rdma_init_qp_attr(id, &asked, &mask) != 0 || !(mask & IBV_QP_PATH_MTU) ||
        ibv_query_port(id->verbs, id->port_num, &port) != 0 || asked.path_mtu <= port.active_mtu) {
        return NULL;
    }
    struct greeting reason = {GREETING_MAGIC, (uint8_t)port.active_mtu};
    rdma_reject(id, &reason, sizeof reason);
    return rs_verbs_explain_mtus(verbs, port.active_mtu, asked.path_mtu);
}

static const char *take_request(struct rs_verbs_link *verbs)
{
    const char *cause = open_link_events(verbs);
    if (!cause && rdma_migrate_id(verbs->id, verbs->events) != 0) {
        cause = rs_verbs_fault(verbs, "take over a request");
    }
    cause = cause ? cause : check_mtu(verbs);
    cause = cause ? cause : rs_verbs_build(verbs);
    if (cause) {
        return cause;
    }
    struct rdma_conn_param answer = parameters();
    set_ack_timeout(verbs);
    return rdma_accept(verbs->id, &answer) == 0 ? NULL : rs_verbs_fault(verbs, "answer a request");
}

static struct rs_link *accept_request(struct rs_site *site, const struct event *event)
{
    struct rdma_cm_id *id = event->id;
    struct rs_verbs_link *verbs = rs_link_create(site, sizeof *verbs);
    if (!verbs) {
        rdma_destroy_id(id);
        return NULL;
    }
    verbs->id = id;
    verbs->device = rs_device_hold(id->verbs);
    memcpy(&verbs->link.remote, rdma_get_peer_addr(id), sizeof verbs->link.remote);
    verbs->padded = is_greeted(event);
    const char *cause = take_request(verbs);
    if (!cause) {
        return &verbs->link;
    }
    /* Any other failure means that the dialler gave up meanwhile, which is no news. */
    return rs_link_abandon(&verbs->link, verbs->link.own_fault ? cause : "");
}

static struct rs_link *verbs_accept(struct rs_site *site)
{
    struct rdma_cm_id *listener = site->listener;
    struct event event;
    if (!next_event(listener->channel, &event)) {
        return NULL;
    }
    if (event.type == RDMA_CM_EVENT_CONNECT_REQUEST) {
        return accept_request(site, &event);
    }
    if (event.type == RDMA_CM_EVENT_DEVICE_REMOVAL) {
        rs_device_mark_removed(listener->context);
        verbs_unlisten(site);
        rs_cause(site->cause, "the RDMA device of %s has gone; waiting for it", site->address);
    } else if (event.type == RDMA_CM_EVENT_ADDR_CHANGE) {
        site->moved = true;
        verbs_unlisten(site); /* the connector listens again at once */
    }
    return NULL;
}

/* ---- Dialling ---- */

/* Starts over, with a new id. Sets errno on failure. */
static bool resolve(struct rs_verbs_link *verbs, bool from_own_address)
{
    const struct rs_site *site = verbs->link.site;
    union rs_endpoint source = site->endpoint;
    source.v4.sin_port = 0; /* in the same place for IPv6 */
    verbs->from_own_address = from_own_address;
    if (verbs->id) {
        rs_device_release(NULL, verbs->id);
        verbs->id = NULL;
    }
    return rdma_create_id(verbs->events, &verbs->id, NULL, RDMA_PS_TCP) == 0 &&
           set_tos(verbs->id, site->tos) &&
           rdma_resolve_addr(verbs->id, from_own_address ? &source.any : NULL, &verbs->target.any,
                             RESOLVE_MS) == 0;
}

/* A dial starts from the address that this replica listens on, since routes may depend on the
 * source. If that leads nowhere, as when hosts are cabled in pairs, the routing table picks one. */
static struct rs_link *verbs_dial(struct rs_site *site, const char *address,
                                  const union rs_endpoint *endpoint)
{
    (void)address;
    struct rs_verbs_link *verbs = rs_link_create(site, sizeof *verbs);
    if (!verbs) {
        return NULL;
    }
    verbs->target = *endpoint;
    bool has_source = site->endpoint.any.sa_family == endpoint->any.sa_family &&
                      !rs_endpoint_is_wildcard(&site->endpoint);
    const char *cause = open_link_events(verbs);
    if (!cause && !(has_source && resolve(verbs, true)) && !resolve(verbs, false)) {
        cause = rs_verbs_explain_event(verbs, RDMA_CM_EVENT_ADDR_ERROR, -errno);
    }
    return cause ? rs_link_abandon(&verbs->link, cause) : &verbs->link;
}

/* The first try's cause stands, as it is the one about the replica's own network. */
static const char *retry_or_explain(struct rs_verbs_link *verbs, int status)
{
    if (!verbs->link.cause[0]) {
        const char *cause = rs_verbs_explain_event(verbs, RDMA_CM_EVENT_ADDR_ERROR, status);
        return verbs->from_own_address && resolve(verbs, false) ? NULL : cause;
    }
    return verbs->link.cause;
}

static int send_request(void *id)
{
    struct rdma_conn_param request = parameters();
    return rdma_connect(id, &request);
}

static const char *explain_request(struct rs_verbs_link *verbs, int error)
{
    verbs->rejected = error == ECONNREFUSED;
    return rs_verbs_explain_event(
        verbs, verbs->rejected ? RDMA_CM_EVENT_REJECTED : RDMA_CM_EVENT_CONNECT_ERROR, -error);
}

/* siw makes its TCP connection inside the call, which a silent host holds up for two minutes. */
static const char *request(struct rs_verbs_link *verbs)
{
    const char *cause = rs_verbs_build(verbs);
    if (cause) {
        return cause;
    }
    set_ack_timeout(verbs);
    if (!verbs->iwarp) {
        return send_request(verbs->id) == 0 ? NULL : explain_request(verbs, errno);
    }
    if (!rs_errand_start(&verbs->connecting, send_request, verbs->id)) {
        return rs_link_fault(&verbs->link, "start a thread");
    }
    verbs->awaits_answer = true;
    verbs->link.watch[0].fd = verbs->connecting.fd;
    verbs->link.watch[1].fd = -1;
    return NULL;
}

static const char *await_request(struct rs_verbs_link *verbs)
{
    if (!rs_errand_finish(&verbs->connecting)) {
        return NULL;
    }
    verbs->link.watch[0].fd = verbs->events->fd;
    verbs->link.watch[1].fd = verbs->link.doorbell_fd;
    verbs->awaits_answer = verbs->connecting.error == 0;
    return verbs->connecting.error ? explain_request(verbs, verbs->connecting.error) : NULL;
}

/* ---- Events ---- */

static const char *handle(struct rs_verbs_link *verbs, const struct event *event)
{
    struct rdma_cm_id *id = verbs->id;
    enum ibv_mtu mtu = event->greeting.mtu;
    verbs->awaits_answer = false;
    switch (event->type) {
    case RDMA_CM_EVENT_ADDR_RESOLVED:
        verbs->device = rs_device_hold(id->verbs);
        return rdma_resolve_route(id, RESOLVE_MS) == 0
                   ? NULL
                   : rs_verbs_explain_event(verbs, RDMA_CM_EVENT_ROUTE_ERROR, -errno);
    case RDMA_CM_EVENT_ADDR_ERROR:
        return retry_or_explain(verbs, event->status);
    case RDMA_CM_EVENT_ROUTE_RESOLVED:
        return request(verbs);
    case RDMA_CM_EVENT_ESTABLISHED:
        verbs->link.connected = true;
        verbs->padded |= is_greeted(event);
        return NULL;
    case RDMA_CM_EVENT_REJECTED:
        verbs->rejected = true;
        if (is_greeted(event) && mtu >= IBV_MTU_256 && mtu <= IBV_MTU_4096 && id->route.path_rec) {
            return rs_verbs_explain_mtus(verbs, id->route.path_rec->mtu, mtu);
        }
        break;
    case RDMA_CM_EVENT_DEVICE_REMOVAL:
        rs_device_mark_removed(verbs->device);
        break;
    default:
        break;
    }
    return rs_verbs_explain_event(verbs, event->type, event->status);
}

/* Records first: the one that explains a refusal may be followed by the end of the connection. But
 * if there never was a connection, an event will say more than the requests that were flushed. */
static const char *verbs_progress(struct rs_link *link, void *record, bool *received)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (verbs->connecting.call) {
        return await_request(verbs);
    }
    if (record && verbs->records) {
        const char *cause = rs_verbs_receive(verbs, record, received);
        if (*received || (cause && (link->connected || verbs->failure[0]))) {
            return cause;
        }
    }
    struct event event;
    return next_event(verbs->events, &event) ? handle(verbs, &event) : NULL;
}

const struct rs_transport rs_transport_verbs = {
    .uses_ip = true,
    .listen = verbs_listen,
    .prepare = verbs_prepare,
    .client_room = rs_verbs_client_room,
    .unlisten = verbs_unlisten,
    .accept = verbs_accept,
    .dial = verbs_dial,
    .progress = verbs_progress,
    .send = rs_verbs_send,
    .expose = rs_verbs_expose,
    .attach = rs_verbs_attach,
    .start = rs_verbs_start,
    .diagnose = rs_verbs_diagnose,
    .destroy = verbs_destroy,
    .room = rs_verbs_room,
    .post = rs_verbs_post,
    .pump = rs_verbs_pump,
    .answer = rs_verbs_answer,
    .confirm = rs_verbs_confirm,
    .seal = rs_verbs_seal,
};
