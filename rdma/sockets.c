/* Listening, connecting and sending on sockets that never block or raise a signal. */
#include "rdma/sockets.h"

#include "os/handles.h"
#include "os/unforked.h"

#include <errno.h>
#include <string.h>

enum { FLAGS = SOCK_CLOEXEC | SOCK_NONBLOCK, BACKLOG = 128 };

const char *rs_socket_listen(struct rs_site *site, int type, const struct sockaddr *address,
                             socklen_t size)
{
    int on = 1;
    site->fd = socket(address->sa_family, type | FLAGS, 0);
    rs_unforked_add(site->fd);
    if (site->fd >= 0 && setsockopt(site->fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
        bind(site->fd, address, size) == 0 && listen(site->fd, BACKLOG) == 0) {
        return NULL;
    }
    const char *cause = rs_site_listen_failure(site);
    rs_unforked_close(&site->fd);
    return cause;
}

void rs_socket_unlisten(struct rs_site *site)
{
    rs_unforked_close(&site->fd);
}

int rs_socket_accept(struct rs_site *site)
{
    int fd = accept4(site->fd, NULL, NULL, FLAGS);
    if (fd < 0 && errno != EAGAIN && errno != ECONNABORTED) {
        rs_cause(site->cause, "%s", strerror(errno));
    }
    return fd;
}

int rs_socket_connect(struct rs_site *site, int type, const struct sockaddr *address,
                      socklen_t size)
{
    int on = 1;
    int fd = socket(address->sa_family, type | FLAGS, 0);
    /* The port that the kernel picks may be one that a replica on this host is yet to listen on. */
    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
        (connect(fd, address, size) == 0 || errno == EINPROGRESS)) {
        return fd;
    }
    rs_cause(site->cause, "%s", strerror(errno));
    rs_fd_close(&fd);
    return -1;
}

const char *rs_socket_failure(ssize_t result)
{
    if (result > 0 || (result < 0 && (errno == EAGAIN || errno == EINTR))) {
        return NULL;
    }
    return result == 0 || errno == ECONNRESET || errno == EPIPE ? RS_PEER_CLOSED : strerror(errno);
}

const char *rs_socket_send_record(int fd, const void *record, void *control, size_t control_size)
{
    struct iovec part = {(void *)record, RS_RECORD_BYTES};
    struct msghdr message = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = control, .msg_controllen = control_size};
    ssize_t sent = sendmsg(fd, &message, MSG_NOSIGNAL);
    if (sent == RS_RECORD_BYTES) {
        return NULL;
    }
    const char *cause = rs_socket_failure(sent);
    return cause ? cause : "it does not read the handshake";
}
