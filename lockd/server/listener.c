/* Listens for TCP connections and accepts them. */
#include <errno.h>
#include <netinet/tcp.h>
#include <string.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/server/server.h"

#define BACKLOG 4096
#define ACCEPTS_A_TURN 128
#define PAUSE_MS 100

static void resume(ld_alarm *alarm)
{
    ld_listener *listener = LD_CONTAINER(alarm, ld_listener, alarm);
    ld_watch_for(&listener->server->loop, &listener->watch, EPOLLIN);
}

static void on_ready(ld_watch *watch, uint32_t events)
{
    (void)events;
    ld_listener *listener = LD_CONTAINER(watch, ld_listener, watch);
    for (int i = 0; i < ACCEPTS_A_TURN; i++) {
        int fd = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            listener->accepted(listener->server, fd);
            continue;
        }
        if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
            /* The connection stays queued, and would wake the loop again at once. */
            ld_log(RINGSTAR_LOG_WARNING, "cannot accept a connection: %s", strerror(errno));
            ld_watch_for(&listener->server->loop, watch, 0);
            ld_alarm_in(&listener->server->loop, &listener->alarm, PAUSE_MS, resume);
        }
        return;
    }
}

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof value);
}

/* Accepted sockets inherit these options. Keep-alive finds a client whose host has vanished. */
static int open_socket(const struct addrinfo *address)
{
    int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        return -1;
    }
    ld_socket_no_delay(fd);
    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 30);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 10);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
    if (bind(fd, address->ai_addr, address->ai_addrlen) == 0 && listen(fd, BACKLOG) == 0) {
        return fd;
    }
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

static bool is_loopback(const struct addrinfo *address)
{
    const void *any = address->ai_addr;
    if (address->ai_family == AF_INET6) {
        return IN6_IS_ADDR_LOOPBACK(&((const struct sockaddr_in6 *)any)->sin6_addr);
    }
    return ntohl(((const struct sockaddr_in *)any)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
}

static bool is_repeat(const struct addrinfo *first, const struct addrinfo *address)
{
    for (; first != address; first = first->ai_next) {
        if (first->ai_addrlen == address->ai_addrlen &&
            memcmp(first->ai_addr, address->ai_addr, address->ai_addrlen) == 0) {
            return true;
        }
    }
    return false;
}

bool ld_listen(ld_server *server, const char *address, void (*accepted)(ld_server *, int))
{
    struct addrinfo *found = NULL;
    const char *problem = ld_address_resolve(ld_text(address), &found);
    if (problem) {
        return ld_complain("cannot listen on %s: %s", address, problem);
    }
    size_t opened = 0;
    bool exposed = false;
    int error = 0;
    for (struct addrinfo *at = found; at && opened < LD_MAX_LISTENERS; at = at->ai_next) {
        if (is_repeat(found, at)) {
            continue;
        }
        int fd = open_socket(at);
        if (fd < 0) {
            /* A name may have addresses of a family that this host lacks. */
            error = errno;
            if (error == EADDRNOTAVAIL || error == EAFNOSUPPORT) {
                continue;
            }
            opened = 0;
            break;
        }
        ld_listener *listener = &server->listeners[server->listener_count++];
        *listener = (ld_listener){
            .watch = {.fd = fd, .ready = on_ready}, .server = server, .accepted = accepted};
        ld_watch_for(&server->loop, &listener->watch, EPOLLIN);
        exposed |= !is_loopback(at);
        opened++;
    }
    freeaddrinfo(found);
    if (opened == 0) {
        return ld_complain("cannot listen on %s: %s", address, strerror(error));
    }
    if (exposed && accepted == ld_connection_accept && server->credentials.password.size == 0) {
        ld_log(RINGSTAR_LOG_WARNING, "whoever reaches %s has %s: set --password-file", address,
               server->settings->admin_password_file ? "every lock" : "full control");
    }
    return true;
}

void ld_stop_listening(ld_server *server)
{
    for (size_t i = 0; i < server->listener_count; i++) {
        ld_alarm_cancel(&server->loop, &server->listeners[i].alarm);
        ld_watch_close(&server->loop, &server->listeners[i].watch);
    }
    server->listener_count = 0;
}
