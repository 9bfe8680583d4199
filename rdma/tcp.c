/* The TCP link: a write travels as its offset, its size and its bytes, and the receiver's polling
 * thread does what a NIC would, copying them into the ring. */
#include "os/handles.h"
#include "rdma/ring.h"
#include "rdma/sockets.h"

#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>

enum { STAGE_BYTES = 16 << 10, READS_PER_PUMP = 16 };

struct tcp_link {
    struct rs_link link; /* `doorbell_fd` is the socket */

    /* The post that the socket has not taken in full. */
    struct rs_write headers[RS_MAX_WRITES];
    struct iovec parts[2 * RS_MAX_WRITES];
    size_t next_part;
    size_t part_count;

    struct rs_write landing; /* what is left of the write that is arriving */
    size_t staged;           /* the start of a record or of a write's header */
    uint8_t stage[STAGE_BYTES];
};

static struct tcp_link *tcp_of(struct rs_link *link)
{
    return (struct tcp_link *)link;
}

/* ---- Setting up ---- */

static const char *tcp_listen(struct rs_site *site)
{
    return rs_socket_listen(site, SOCK_STREAM, &site->endpoint.any,
                            rs_endpoint_size(&site->endpoint));
}

static struct rs_link *wrap(struct rs_site *site, int fd)
{
    struct rs_link *link = fd < 0 ? NULL : rs_link_create(site, sizeof(struct tcp_link));
    if (!link) {
        rs_fd_close(&fd);
        return NULL;
    }
    int on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    link->doorbell_fd = fd;
    link->watch[0] = (struct pollfd){.fd = fd, .events = POLLOUT};
    return link;
}

static struct rs_link *tcp_accept(struct rs_site *site)
{
    struct rs_link *link = wrap(site, rs_socket_accept(site));
    if (link) {
        getpeername(link->doorbell_fd, &link->remote.any, &(socklen_t){sizeof link->remote});
    }
    return link;
}

static struct rs_link *tcp_dial(struct rs_site *site, const char *address,
                                const union rs_endpoint *endpoint)
{
    (void)address;
    return wrap(site,
                rs_socket_connect(site, SOCK_STREAM, &endpoint->any, rs_endpoint_size(endpoint)));
}

/* A socket that dials a free port of its own host can be given that very port. */
static bool reached_itself(int fd)
{
    union rs_endpoint ends[2];
    socklen_t sizes[2] = {sizeof ends[0], sizeof ends[1]};
    return getsockname(fd, &ends[0].any, &sizes[0]) == 0 &&
           getpeername(fd, &ends[1].any, &sizes[1]) == 0 &&
           memcmp(&ends[0].any, &ends[1].any, sizes[0]) == 0;
}

static const char *tcp_progress(struct rs_link *link, void *record, bool *received)
{
    struct tcp_link *tcp = tcp_of(link);
    if (!link->connected) {
        if (poll(link->watch, 1, 0) != 1) {
            return NULL;
        }
        if (reached_itself(link->doorbell_fd)) {
            return "nothing listens there";
        }
        link->connected = true;
        link->watch[0].events = POLLIN;
    }
    /* Never past the record: writes may follow it. A failed connect shows here too. */
    ssize_t size =
        recv(link->doorbell_fd, tcp->stage + tcp->staged, RS_RECORD_BYTES - tcp->staged, 0);
    if (size <= 0) {
        return rs_socket_failure(size);
    }
    tcp->staged = (tcp->staged + (size_t)size) % RS_RECORD_BYTES;
    *received = tcp->staged == 0;
    if (*received) {
        memcpy(record, tcp->stage, RS_RECORD_BYTES);
    }
    return NULL;
}

static const char *tcp_send(struct rs_link *link, const void *record)
{
    return rs_socket_send_record(link->doorbell_fd, record, NULL, 0);
}

static const char *tcp_expose(struct rs_link *link, struct rs_offer *offer)
{
    link->incoming = rs_pages_map(rs_ring_region_bytes(offer->ring_bytes), -1);
    return link->incoming ? NULL : rs_link_fault(link, "map a ring");
}

static const char *tcp_attach(struct rs_link *link, const struct rs_offer *offer)
{
    link->outgoing_bytes = rs_ring_region_bytes(offer->ring_bytes);
    link->outgoing = rs_pages_map(link->outgoing_bytes, -1);
    return link->outgoing ? NULL : rs_link_fault(link, "map a ring's mirror");
}

/* From here on the polling thread reads the socket, and so sees it end. */
static const char *tcp_start(struct rs_link *link)
{
    link->watch[0].fd = -1;
    return NULL;
}

static void tcp_destroy(struct rs_link *link)
{
    rs_fd_close(&link->doorbell_fd);
    rs_pages_unmap(link->incoming, rs_ring_region_bytes(link->ring_bytes));
    rs_pages_unmap(link->outgoing, link->outgoing_bytes);
    free(link);
}

/* ---- Sending ---- */

/* Returns how many bytes a send or receive moved, having broken the link if it failed. */
static size_t moved(struct rs_link *link, ssize_t result)
{
    const char *cause = rs_socket_failure(result);
    if (cause) {
        rs_link_break(link, cause);
    }
    return result > 0 ? (size_t)result : 0;
}

static void push(struct tcp_link *tcp)
{
    if (tcp->next_part == tcp->part_count) {
        return;
    }
    struct msghdr message = {.msg_iov = tcp->parts + tcp->next_part,
                             .msg_iovlen = tcp->part_count - tcp->next_part};
    size_t sent = moved(&tcp->link, sendmsg(tcp->link.doorbell_fd, &message, MSG_NOSIGNAL));
    while (sent != 0) {
        struct iovec *part = &tcp->parts[tcp->next_part];
        size_t taken = sent < part->iov_len ? sent : part->iov_len;
        part->iov_base = (uint8_t *)part->iov_base + taken;
        part->iov_len -= taken;
        sent -= taken;
        tcp->next_part += part->iov_len == 0;
    }
}

static size_t tcp_room(struct rs_link *link)
{
    struct tcp_link *tcp = tcp_of(link);
    return tcp->next_part == tcp->part_count ? RS_MAX_WRITES : 0;
}

static void tcp_post(struct rs_link *link, const struct rs_write *writes, size_t count,
                     bool doorbell)
{
    (void)doorbell;
    struct tcp_link *tcp = tcp_of(link);
    for (size_t i = 0; i < count; i++) {
        tcp->headers[i] = (struct rs_write){htole32(writes[i].offset), htole32(writes[i].size)};
        tcp->parts[2 * i] = (struct iovec){&tcp->headers[i], sizeof tcp->headers[i]};
        tcp->parts[2 * i + 1] = (struct iovec){link->outgoing + writes[i].offset, writes[i].size};
    }
    tcp->next_part = 0;
    tcp->part_count = 2 * count;
    push(tcp);
}

/* ---- Receiving ---- */

/* Counts up to `size` bytes as landed, and returns how many. */
static size_t land(struct tcp_link *tcp, size_t size)
{
    uint32_t taken = size < tcp->landing.size ? (uint32_t)size : tcp->landing.size;
    tcp->landing.offset += taken;
    tcp->landing.size -= taken;
    return taken;
}

/* Copies staged writes into the ring. Returns false if one points outside it. */
static bool unpack(struct tcp_link *tcp)
{
    size_t at = 0;
    struct rs_write header;
    while (tcp->staged - at >= sizeof header) {
        memcpy(&header, tcp->stage + at, sizeof header);
        at += sizeof header;
        header = (struct rs_write){le32toh(header.offset), le32toh(header.size)};
        if ((uint64_t)header.offset + header.size > rs_ring_region_bytes(tcp->link.ring_bytes)) {
            return false;
        }
        tcp->landing = header;
        size_t taken = land(tcp, tcp->staged - at);
        memcpy(tcp->link.incoming + header.offset, tcp->stage + at, taken);
        at += taken;
    }
    tcp->staged -= at;
    memmove(tcp->stage, tcp->stage + at, tcp->staged);
    return true;
}

/* The rest of a write that has begun goes straight to its place. Returns whether to read again. */
static bool read_once(struct tcp_link *tcp)
{
    struct rs_link *link = &tcp->link;
    struct iovec parts[2] = {{link->incoming + tcp->landing.offset, tcp->landing.size},
                             {tcp->stage + tcp->staged, STAGE_BYTES - tcp->staged}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    size_t size = moved(
        link, tcp->landing.size ? recvmsg(link->doorbell_fd, &message, 0)
                                : recv(link->doorbell_fd, parts[1].iov_base, parts[1].iov_len, 0));
    tcp->staged += size - land(tcp, size);
    if (unpack(tcp)) {
        return size == parts[0].iov_len + parts[1].iov_len;
    }
    link->misbehaved = true;
    rs_link_break(link, "it wrote outside its ring");
    return false;
}

static void tcp_pump(struct rs_link *link)
{
    struct tcp_link *tcp = tcp_of(link);
    push(tcp);
    bool more = !link->misbehaved;
    for (int i = 0; more && i < READS_PER_PUMP; i++) {
        more = read_once(tcp);
    }
}

const struct rs_transport rs_transport_tcp = {
    .uses_ip = true,
    .writes_wake = true,
    .listen = tcp_listen,
    .unlisten = rs_socket_unlisten,
    .accept = tcp_accept,
    .dial = tcp_dial,
    .progress = tcp_progress,
    .send = tcp_send,
    .expose = tcp_expose,
    .attach = tcp_attach,
    .start = tcp_start,
    .destroy = tcp_destroy,
    .room = tcp_room,
    .post = tcp_post,
    .pump = tcp_pump,
};
