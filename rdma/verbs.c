/* The verbs link: listens, dials and accepts through the RDMA connection manager. Every event is
 * acknowledged as it is read, so nothing here blocks when it is destroyed. */
#include "rdma/verbs.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#define NO_DEVICE_REMEDY                                                                           \
    "; see `ringstar doctor`, add a Soft-RoCE device with `rdma link add`, or choose the "         \
    "transport shm or tcp"

enum {
    RESOLVE_MS = 2000,
    BACKLOG = 128,
    RETRIES = 6,         /* rxe takes 7 to mean for ever */
    ENDLESS_RETRIES = 7, /* for a peer that has no receive posted: its silence ends that wait */
    MIN_ACK_TIMEOUT = 12,
    MAX_ACK_TIMEOUT = 18
};

struct event {
    enum rdma_cm_event_type type;
    struct rdma_cm_id *id;
};

static struct rdma_event_channel *open_events(void)
{
    struct rdma_event_channel *events = rdma_create_event_channel();
    if (events)
        fcntl(events->fd, F_SETFL, O_NONBLOCK);
    return events;
}

static bool next_event(struct rdma_event_channel *events, struct event *event)
{
    struct rdma_cm_event *raw;
    if (rdma_get_cm_event(events, &raw) != 0)
        return false;
    *event = (struct event){raw->event, raw->id};
    rdma_ack_cm_event(raw);
    return true;
}

/* ---- Listening ---- */

static void verbs_unlisten(struct rs_site *site)
{
    struct rdma_cm_id *listener = site->listener;
    if (!listener)
        return;
    struct rdma_event_channel *events = listener->channel;
    rs_device_release(listener->context, listener);
    rdma_destroy_event_channel(events);
    site->listener = NULL;
    site->fd = -1;
}

static const char *explain_listen_failure(struct rs_site *site)
{
    if (errno != ENODEV && errno != EADDRNOTAVAIL)
        return rs_site_listen_failure(site);
    return rs_cause(site->cause, "no RDMA device has the address %s" NO_DEVICE_REMEDY,
                    site->address);
}

/* A listener on every address has no device of its own; the first stands in for it. */
static const char *check_device(struct rs_site *site, struct ibv_context *device)
{
    struct ibv_context **devices = device ? NULL : rdma_get_devices(NULL);
    if (devices)
        device = devices[0];
    const char *cause = device ? rs_verbs_check_memory(site, device)
                               : rs_cause(site->cause, "no RDMA device" NO_DEVICE_REMEDY);
    if (!cause) {
        atomic_store(&site->numa_node, rs_verbs_numa_node(device));
        site->expected_peers = 0; /* when it listens again, their rings may be locked already */
    }
    if (devices)
        rdma_free_devices(devices);
    return cause;
}

static const char *verbs_listen(struct rs_site *site)
{
    struct rdma_cm_id *listener;
    struct rdma_event_channel *events = open_events();
    if (!events)
        return rs_cause(site->cause, "no RDMA device can be opened (%s)" NO_DEVICE_REMEDY,
                        strerror(errno));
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
    bool listening =
        rdma_bind_addr(listener, &site->endpoint.any) == 0 && rdma_listen(listener, BACKLOG) == 0;
    int error = errno;
    listener->context = rs_device_hold(listener->verbs);
    const char *cause =
        listening ? check_device(site, listener->verbs) : explain_listen_failure(site);
    if (cause)
        verbs_unlisten(site);
    errno = error;
    return cause;
}

/* ---- Connections ---- */

static void verbs_destroy(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    rs_verbs_dismantle(verbs);
    if (verbs->id)
        rs_device_release(verbs->device, verbs->id);
    if (verbs->events)
        rdma_destroy_event_channel(verbs->events);
    free(verbs);
}

static const char *open_link_events(struct rs_verbs_link *verbs)
{
    verbs->events = open_events();
    if (!verbs->events)
        return rs_link_fault(&verbs->link, "open the RDMA connection manager");
    verbs->link.watch[0].fd = verbs->events->fd;
    return NULL;
}

/* A lost packet is sent again after 4096 ns << timeout: several times before the peer counts as
 * silent, but not so soon that the NIC gives up first. */
static void set_ack_timeout(struct rs_verbs_link *verbs)
{
    uint8_t timeout = MAX_ACK_TIMEOUT;
    while (timeout > MIN_ACK_TIMEOUT &&
           UINT64_C(4096) << timeout > verbs->link.site->silence_ns / 4)
        timeout--;
    rdma_set_option(verbs->id, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &timeout,
                    sizeof timeout);
}

/* With no responder resources, the queue pair allows no remote read and no atomic. */
static const char *join(struct rs_verbs_link *verbs,
                        int (*connect_or_accept)(struct rdma_cm_id *, struct rdma_conn_param *))
{
    struct rdma_conn_param parameters = {.retry_count = RETRIES,
                                         .rnr_retry_count = ENDLESS_RETRIES};
    set_ack_timeout(verbs);
    const char *cause = rs_verbs_build(verbs);
    if (!cause && connect_or_accept(verbs->id, &parameters) != 0)
        cause = strerror(errno);
    return cause;
}

static struct rs_link *accept_request(struct rs_site *site, struct rdma_cm_id *id)
{
    struct rs_verbs_link *verbs = rs_link_create(site, sizeof *verbs);
    if (!verbs) {
        rdma_destroy_id(id);
        return NULL;
    }
    verbs->id = id;
    verbs->device = rs_device_hold(id->verbs);
    memcpy(&verbs->link.remote, rdma_get_peer_addr(id), sizeof verbs->link.remote);
    const char *cause = open_link_events(verbs);
    if (!cause && rdma_migrate_id(id, verbs->events) != 0)
        cause = strerror(errno);
    if (!cause)
        cause = join(verbs, rdma_accept);
    if (!cause)
        return &verbs->link;
    /* Any other failure means that the dialler gave up meanwhile, which is no news. */
    return rs_link_abandon(&verbs->link, verbs->link.own_fault ? cause : "");
}

static struct rs_link *verbs_accept(struct rs_site *site)
{
    struct rdma_cm_id *listener = site->listener;
    struct event event;
    if (!next_event(listener->channel, &event))
        return NULL;
    if (event.type == RDMA_CM_EVENT_CONNECT_REQUEST)
        return accept_request(site, event.id);
    if (event.type == RDMA_CM_EVENT_DEVICE_REMOVAL)
        rs_device_mark_removed(listener->context);
    if (event.type == RDMA_CM_EVENT_DEVICE_REMOVAL || event.type == RDMA_CM_EVENT_ADDR_CHANGE) {
        verbs_unlisten(site);
        rs_cause(site->cause, "the RDMA device of %s has gone; waiting for it", site->address);
    }
    return NULL;
}

static struct rs_link *verbs_dial(struct rs_site *site, const char *address,
                                  const union rs_endpoint *endpoint)
{
    (void)address;
    struct rs_verbs_link *verbs = rs_link_create(site, sizeof *verbs);
    if (!verbs)
        return NULL;
    union rs_endpoint target = *endpoint;
    const char *cause = open_link_events(verbs);
    if (!cause && (rdma_create_id(verbs->events, &verbs->id, NULL, RDMA_PS_TCP) != 0 ||
                   rdma_resolve_addr(verbs->id, NULL, &target.any, RESOLVE_MS) != 0))
        cause = strerror(errno);
    return cause ? rs_link_abandon(&verbs->link, cause) : &verbs->link;
}

static const char *handle(struct rs_verbs_link *verbs, enum rdma_cm_event_type type)
{
    switch (type) {
    case RDMA_CM_EVENT_ADDR_RESOLVED:
        verbs->device = rs_device_hold(verbs->id->verbs);
        return rdma_resolve_route(verbs->id, RESOLVE_MS) == 0 ? NULL : strerror(errno);
    case RDMA_CM_EVENT_ROUTE_RESOLVED:
        return join(verbs, rdma_connect);
    case RDMA_CM_EVENT_ESTABLISHED:
        verbs->link.connected = true;
        return NULL;
    case RDMA_CM_EVENT_ADDR_ERROR:
    case RDMA_CM_EVENT_ROUTE_ERROR:
        return "no RDMA device leads there";
    case RDMA_CM_EVENT_UNREACHABLE:
        return "it does not answer";
    case RDMA_CM_EVENT_REJECTED:
        return "nothing listens there, or it declined";
    case RDMA_CM_EVENT_DISCONNECTED:
        return RS_PEER_CLOSED;
    case RDMA_CM_EVENT_DEVICE_REMOVAL:
        rs_device_mark_removed(verbs->device);
        return "the RDMA device was removed";
    default:
        return rdma_event_str(type);
    }
}

/* Records first: the one that explains a refusal may be followed by the end of the connection. */
static const char *verbs_progress(struct rs_link *link, void *record, bool *received)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (record && verbs->records) {
        const char *cause = rs_verbs_receive(verbs, record, received);
        if (cause || *received)
            return cause;
    }
    struct event event;
    return next_event(verbs->events, &event) ? handle(verbs, event.type) : NULL;
}

const struct rs_transport rs_transport_verbs = {
    .uses_ip = true,
    .listen = verbs_listen,
    .unlisten = verbs_unlisten,
    .accept = verbs_accept,
    .dial = verbs_dial,
    .progress = verbs_progress,
    .send = rs_verbs_send,
    .expose = rs_verbs_expose,
    .attach = rs_verbs_attach,
    .start = rs_verbs_start,
    .destroy = verbs_destroy,
    .room = rs_verbs_room,
    .post = rs_verbs_post,
    .pump = rs_verbs_pump,
    .answer = rs_verbs_answer,
};
