/* TCP addresses, and moving bytes between sockets and buffers. */
#include "lockd/io/endpoints.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <string.h>

bool ld_address_parse(ld_bytes text, ld_address *address)
{
    const char *colon = memrchr(text.data, ':', text.size);
    ld_bytes host = colon ? ld_prefix(text, (size_t)(colon - text.data)) : ld_text("127.0.0.1");
    ld_bytes port = colon ? ld_after(text, host.size + 1) : text;
    if (host.size > 2 && host.data[0] == '[' && host.data[host.size - 1] == ']') {
        host = (ld_bytes){host.data + 1, host.size - 2};
    } else if (memchr(host.data, ':', host.size)) {
        return false;
    }
    int64_t number = 0;
    if (host.size == 0 || host.size >= sizeof address->host || !ld_parse_integer(port, &number) ||
        number < 1 || number > UINT16_MAX) {
        return false;
    }
    *address = (ld_address){0};
    ld_copy(address->host, host);
    ld_copy(address->port, port);
    return true;
}

const char *ld_address_resolve(ld_bytes text, struct addrinfo **found)
{
    ld_address address;
    if (!ld_address_parse(text, &address)) {
        return "expected HOST:PORT or [IPV6]:PORT";
    }
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    int error = getaddrinfo(address.host, address.port, &hints, found);
    return error ? gai_strerror(error) : NULL;
}

void ld_socket_no_delay(int fd)
{
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

static void find_end(int fd, bool own, ld_address *address)
{
    struct sockaddr_storage end;
    struct sockaddr *any = (struct sockaddr *)&end;
    socklen_t size = sizeof end;
    if ((own ? getsockname(fd, any, &size) : getpeername(fd, any, &size)) == 0) {
        getnameinfo(any, size, address->host, sizeof address->host, address->port,
                    sizeof address->port, NI_NUMERICHOST | NI_NUMERICSERV);
    }
}

void ld_socket_own_address(int fd, ld_address *address)
{
    find_end(fd, true, address);
}

void ld_socket_peer_address(int fd, ld_address *address)
{
    find_end(fd, false, address);
}

uint64_t ld_socket_silent_ms(int fd)
{
    struct tcp_info info = {0};
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info.tcpi_last_data_recv;
}

static ld_io after_error(void)
{
    return errno == EAGAIN || errno == EINTR ? LD_IO_OK : LD_IO_FAILED;
}

ld_io ld_receive(int fd, ld_buf *buf)
{
    char arrived[32 << 10];
    ssize_t size = recv(fd, arrived, sizeof arrived, 0);
    if (size < 0) {
        return after_error();
    }
    ld_buf_add(buf, (ld_bytes){arrived, (size_t)size});
    return size ? LD_IO_OK : LD_IO_ENDED;
}

ld_io ld_send(int fd, ld_buf *buf)
{
    if (buf->size == 0) {
        return LD_IO_OK;
    }
    ssize_t size = send(fd, buf->data, buf->size, MSG_NOSIGNAL);
    if (size < 0) {
        return after_error();
    }
    ld_buf_drop(buf, (size_t)size);
    return LD_IO_OK;
}
