/* Answers GET /metrics and GET /health, one request a connection. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lockd/io/endpoints.h"
#include "lockd/server/server.h"

#define MAX_VISITORS 32
#define MAX_HEAD 8192
#define VISIT_MS 5000

typedef struct visitor {
    ld_watch watch;
    ld_alarm alarm;
    ld_server *server; /* NULL while the slot is free */
    ld_buf in;
    ld_buf out;
} visitor;

typedef struct ld_http {
    visitor visitors[MAX_VISITORS];
    size_t next_evicted;
} ld_http;

static void dismiss(visitor *v)
{
    if (!v->server) {
        return;
    }
    ld_watch_close(&v->server->loop, &v->watch);
    ld_alarm_cancel(&v->server->loop, &v->alarm);
    ld_buf_free(&v->in);
    ld_buf_free(&v->out);
    v->server = NULL;
}

static void on_timeout(ld_alarm *alarm)
{
    dismiss(LD_CONTAINER(alarm, visitor, alarm));
}

/* Returns the status line. */
static const char *fetch(const ld_server *server, ld_bytes path, ld_buf *body)
{
    if (ld_is(path, "/metrics")) {
        ld_report_metrics(server, body);
        return "200 OK";
    }
    if (!ld_is(path, "/health")) {
        ld_buf_printf(body, "try /health or /metrics\n");
        return "404 Not Found";
    }
    ringstar_status status = ld_status(server);
    const char *problem = ld_problem(server, &status);
    ld_buf_printf(body, "%s\n", problem ? problem : "ok");
    return problem ? "503 Service Unavailable" : "200 OK";
}

static void respond(visitor *v)
{
    ld_bytes head = ld_view(&v->in);
    ld_bytes method = ld_take_until(&head, " ");
    ld_buf body = {0};
    const char *status = "405 Method Not Allowed";
    if (v->in.size > MAX_HEAD) {
        status = "431 Request Header Fields Too Large";
    } else if (ld_is(method, "GET") || ld_is(method, "HEAD")) {
        status = fetch(v->server, ld_take_until(&head, " ?\r\n"), &body);
    }
    ld_buf_printf(&v->out,
                  "HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                  "Content-Length: %zu\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
                  status, body.size);
    if (!ld_is(method, "HEAD")) {
        ld_buf_add(&v->out, ld_view(&body));
    }
    ld_buf_free(&body);
    ld_watch_for(&v->server->loop, &v->watch, EPOLLOUT);
}

static bool has_head(ld_bytes in)
{
    return in.size > MAX_HEAD || memmem(in.data, in.size, "\n\r\n", 3) ||
           memmem(in.data, in.size, "\n\n", 2);
}

static void on_ready(ld_watch *watch, uint32_t events)
{
    (void)events;
    visitor *v = LD_CONTAINER(watch, visitor, watch);
    if (v->out.size) {
        if (ld_send(watch->fd, &v->out) != LD_IO_OK || v->out.size == 0) {
            dismiss(v);
        }
    } else if (ld_receive(watch->fd, &v->in) != LD_IO_OK) {
        dismiss(v);
    } else if (has_head(ld_view(&v->in))) {
        respond(v);
    }
}

/* With no slot free it takes one in turn, so that idle visitors cannot lock out a health check. */
static visitor *free_slot(ld_http *http)
{
    for (size_t i = 0; i < MAX_VISITORS; i++) {
        if (!http->visitors[i].server) {
            return &http->visitors[i];
        }
    }
    visitor *v = &http->visitors[http->next_evicted++ % MAX_VISITORS];
    dismiss(v);
    return v;
}

void ld_http_accept(ld_server *server, int fd)
{
    if (!server->http) {
        server->http = ld_alloc(sizeof *server->http);
    }
    visitor *v = free_slot(server->http);
    *v = (visitor){.watch = {.fd = fd, .ready = on_ready}, .server = server};
    ld_watch_for(&server->loop, &v->watch, EPOLLIN);
    ld_alarm_in(&server->loop, &v->alarm, VISIT_MS, on_timeout);
}

void ld_http_close(ld_server *server)
{
    for (size_t i = 0; server->http && i < MAX_VISITORS; i++) {
        dismiss(&server->http->visitors[i]);
    }
    free(server->http);
    server->http = NULL;
}
