/* Plays both ends of the connection manager's exchange on one thread. */
#include "lockd/doctor/loopback.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

enum { STEP_MS = 20000, RETRIES = 6, MOST_EVENTS = 64 };

bool rs_loopback_fail(struct rs_loopback *loopback, const char *action, const char *why)
{
    (void)snprintf(loopback->cause, sizeof loopback->cause, "cannot %s: %s", action, why);
    return false;
}

static bool did(struct rs_loopback *loopback, bool succeeded, const char *action)
{
    return succeeded || rs_loopback_fail(loopback, action, strerror(errno));
}

bool rs_loopback_open(struct rs_loopback *loopback, const struct rs_host *host)
{
    *loopback = (struct rs_loopback){0};
    struct addrinfo *own;
    int status = getaddrinfo(host->text, "0", &(struct addrinfo){.ai_flags = AI_NUMERICHOST}, &own);
    if (status != 0) {
        return rs_loopback_fail(loopback, "listen", gai_strerror(status));
    }
    loopback->events = rdma_create_event_channel();
    bool listens =
        did(loopback,
            loopback->events &&
                !rdma_create_id(loopback->events, &loopback->listener, NULL, RDMA_PS_TCP) &&
                !rdma_bind_addr(loopback->listener, own->ai_addr) &&
                !rdma_listen(loopback->listener, 1),
            "listen");
    freeaddrinfo(own);
    if (!listens) {
        return false;
    }
    if (!loopback->listener->verbs) {
        return rs_loopback_fail(loopback, "listen", strerror(ENODEV));
    }
    loopback->domain = ibv_alloc_pd(loopback->listener->verbs);
    return did(loopback, loopback->domain != NULL, "allocate a protection domain");
}

void rs_loopback_close(struct rs_loopback *loopback)
{
    if (loopback->domain) {
        ibv_dealloc_pd(loopback->domain);
    }
    if (loopback->listener) {
        rdma_destroy_id(loopback->listener);
    }
    if (loopback->events) {
        rdma_destroy_event_channel(loopback->events);
    }
}

static bool create_queue_pair(struct rs_loopback *loopback, struct rdma_cm_id *id)
{
    struct ibv_qp_init_attr attributes = {.send_cq = loopback->queue,
                                          .recv_cq = loopback->queue,
                                          .cap = {.max_send_wr = RS_LOOPBACK_DEPTH,
                                                  .max_recv_wr = 1,
                                                  .max_send_sge = 1,
                                                  .max_recv_sge = 1},
                                          .qp_type = IBV_QPT_RC,
                                          .sq_sig_all = 1};
    return did(loopback, !rdma_create_qp(id, loopback->domain, &attributes), "create a queue pair");
}

/* What an event says, kept past its acknowledgement. */
struct news {
    enum rdma_cm_event_type type;
    struct rdma_cm_id *id;
    uint64_t token;
};

static bool await_news(struct rs_loopback *loopback, struct news *news)
{
    struct pollfd readable = {.fd = loopback->events->fd, .events = POLLIN};
    struct rdma_cm_event *event;
    errno = ETIMEDOUT;
    if (poll(&readable, 1, STEP_MS) != 1 || rdma_get_cm_event(loopback->events, &event) != 0) {
        return did(loopback, false, "connect");
    }
    *news = (struct news){.type = event->event, .id = event->id};
    const struct rdma_conn_param *sent = &event->param.conn;
    if (sent->private_data && sent->private_data_len >= sizeof news->token) {
        memcpy(&news->token, sent->private_data, sizeof news->token);
    }
    rdma_ack_cm_event(event);
    return true;
}

/* `token` tells this connection's request from anyone else's. */
static bool react(struct rs_loopback *loopback, const struct news *news, uint64_t token)
{
    struct rdma_conn_param parameters = {
        .private_data = &token, .private_data_len = sizeof token, .retry_count = RETRIES};
    switch (news->type) {
    case RDMA_CM_EVENT_ADDR_RESOLVED:
        return did(loopback, !rdma_resolve_route(news->id, STEP_MS), "find a route");
    case RDMA_CM_EVENT_ROUTE_RESOLVED:
        return create_queue_pair(loopback, news->id) &&
               did(loopback, !rdma_connect(news->id, &parameters), "connect");
    case RDMA_CM_EVENT_CONNECT_REQUEST:
        if (loopback->reader || news->token != token) {
            rdma_destroy_id(news->id);
            return true;
        }
        loopback->reader = news->id;
        return create_queue_pair(loopback, news->id) &&
               did(loopback, !rdma_accept(news->id, &parameters), "accept");
    case RDMA_CM_EVENT_ESTABLISHED:
        return true;
    default:
        return rs_loopback_fail(loopback, "connect", rdma_event_str(news->type));
    }
}

bool rs_loopback_connect(struct rs_loopback *loopback)
{
    struct sockaddr *target = rdma_get_local_addr(loopback->listener);
    struct sockaddr_in6 source = loopback->listener->route.addr.src_sin6;
    source.sin6_port = 0; /* in the same place for IPv4 */
    uint64_t token = 0;
    loopback->queue = ibv_create_cq(loopback->listener->verbs, RS_LOOPBACK_DEPTH, NULL, NULL, 0);
    bool going =
        did(loopback,
            loopback->queue && getrandom(&token, sizeof token, 0) == sizeof token &&
                !rdma_create_id(loopback->events, &loopback->writer, NULL, RDMA_PS_TCP) &&
                !rdma_resolve_addr(loopback->writer, (struct sockaddr *)&source, target, STEP_MS),
            "dial");
    for (int events = 0, established = 0; going && established < 2; events++) {
        struct news news = {0};
        going = events < MOST_EVENTS
                    ? await_news(loopback, &news) && react(loopback, &news, token)
                    : rs_loopback_fail(loopback, "connect", "others keep dialling its port");
        established += news.type == RDMA_CM_EVENT_ESTABLISHED;
    }
    return going;
}

static void destroy_end(struct rdma_cm_id **id)
{
    if (!*id) {
        return;
    }
    if ((*id)->qp) {
        rdma_destroy_qp(*id);
    }
    rdma_destroy_id(*id);
    *id = NULL;
}

void rs_loopback_disconnect(struct rs_loopback *loopback)
{
    destroy_end(&loopback->writer);
    destroy_end(&loopback->reader);
    if (loopback->queue) {
        ibv_destroy_cq(loopback->queue);
        loopback->queue = NULL;
    }
}
