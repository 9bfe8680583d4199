/* The shared-memory link: a write is a copy into the peer's mapped ring.
 *
 * Peers meet at an abstract socket, over which each passes a sealed memfd and an eventfd. None of
 * these has a name in any file system, so a killed process leaves nothing behind. */
#include "os/handles.h"
#include "rdma/lifeline.h"
#include "rdma/ring.h"
#include "rdma/sockets.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

/* The descriptors that travel with an offer. */
enum { MEMORY, DOORBELL, PASSED };

struct shm_link {
    struct rs_link link;
    int socket;
    int own_memory; /* until it has been sent */
    int theirs[PASSED];
    struct rs_lifeline lifeline;
};

union control {
    struct cmsghdr header;
    char space[CMSG_SPACE(PASSED * sizeof(int))];
};

static struct shm_link *shm_of(struct rs_link *link)
{
    return (struct shm_link *)link;
}

/* The hash tells apart addresses that are too long for a socket's name. */
socklen_t rs_shm_socket_name(const char *address, struct sockaddr_un *name)
{
    *name = (struct sockaddr_un){.sun_family = AF_UNIX};
    int length =
        snprintf(name->sun_path + 1, sizeof name->sun_path - 1, "ringstar/%u/%.64s/%016" PRIx64,
                 (unsigned)geteuid(), address, (uint64_t)XXH64(address, strlen(address), 0));
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
}

static const char *shm_listen(struct rs_site *site)
{
    struct sockaddr_un name;
    socklen_t size = rs_shm_socket_name(site->address, &name);
    return rs_socket_listen(site, SOCK_SEQPACKET, (struct sockaddr *)&name, size);
}

static struct rs_link *wrap(struct rs_site *site, int fd)
{
    struct shm_link *shm = fd < 0 ? NULL : rs_link_create(site, sizeof *shm);
    if (!shm) {
        rs_fd_close(&fd);
        return NULL;
    }
    shm->socket = fd;
    shm->own_memory = -1;
    shm->theirs[MEMORY] = -1;
    shm->theirs[DOORBELL] = -1;
    shm->link.watch[0].fd = fd;
    shm->link.connected = true;
    shm->link.has_door = site->delivers;
    struct ucred peer;
    socklen_t size = sizeof peer;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0 || peer.uid != geteuid()) {
        return rs_link_abandon(&shm->link,
                               "it runs as another user; shm joins one user's replicas");
    }
    return &shm->link;
}

static struct rs_link *shm_accept(struct rs_site *site)
{
    return wrap(site, rs_socket_accept(site));
}

static struct rs_link *shm_dial(struct rs_site *site, const char *address,
                                const union rs_endpoint *endpoint)
{
    (void)endpoint;
    struct sockaddr_un name;
    socklen_t size = rs_shm_socket_name(address, &name);
    return wrap(site, rs_socket_connect(site, SOCK_SEQPACKET, (struct sockaddr *)&name, size));
}

static void keep_descriptors(struct shm_link *shm, const struct msghdr *message)
{
    const struct cmsghdr *header = CMSG_FIRSTHDR(message);
    if (!header || header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS) {
        return;
    }
    rs_fd_close(&shm->theirs[MEMORY]);
    rs_fd_close(&shm->theirs[DOORBELL]);
    size_t size = header->cmsg_len - CMSG_LEN(0);
    memcpy(shm->theirs, CMSG_DATA(header), size < sizeof shm->theirs ? size : sizeof shm->theirs);
}

static const char *shm_progress(struct rs_link *link, void *record, bool *received)
{
    /* After the handshake the socket carries nothing but its end. */
    if (!record) {
        return RS_PEER_CLOSED;
    }
    union control control;
    struct iovec part = {record, RS_RECORD_BYTES};
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = sizeof control};
    memset(record, 0, RS_RECORD_BYTES);
    ssize_t size = recvmsg(shm_of(link)->socket, &message, MSG_CMSG_CLOEXEC);
    if (size >= 0) {
        keep_descriptors(shm_of(link), &message);
    }
    *received = size > 0;
    return rs_socket_failure(size);
}

static const char *shm_send(struct rs_link *link, const void *record)
{
    struct shm_link *shm = shm_of(link);
    if (shm->own_memory < 0) {
        return rs_socket_send_record(shm->socket, record, NULL, 0);
    }
    int passed[PASSED] = {[MEMORY] = shm->own_memory, [DOORBELL] = link->doorbell_fd};
    union control control = {.header = {.cmsg_len = CMSG_LEN(sizeof passed),
                                        .cmsg_level = SOL_SOCKET,
                                        .cmsg_type = SCM_RIGHTS}};
    memcpy(control.space + CMSG_LEN(0), passed, sizeof passed);
    const char *cause = rs_socket_send_record(shm->socket, record, &control, sizeof control);
    rs_fd_close(&shm->own_memory);
    return cause;
}

/* Populated, so that the first lap takes no page faults. */
static uint8_t *map_region(int fd, size_t size)
{
    void *region = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
    return region == MAP_FAILED ? NULL : region;
}

static const char *shm_expose(struct rs_link *link, struct rs_offer *offer)
{
    size_t size = rs_ring_region_bytes(offer->ring_bytes);
    int fd = memfd_create("ringstar-ring", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    shm_of(link)->own_memory = fd;
    if (fd < 0 || fchmod(fd, S_IRUSR | S_IWUSR) != 0 || ftruncate(fd, (off_t)size) != 0 ||
        fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) != 0) {
        return rs_link_fault(link, "create a shared ring");
    }
    link->incoming = map_region(fd, size);
    if (!link->incoming) {
        return rs_link_fault(link, "map a shared ring");
    }
    link->doorbell_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return link->doorbell_fd < 0 ? rs_link_fault(link, "create a doorbell") : NULL;
}

/* Memory that could shrink would end this process with SIGBUS. */
static bool is_sealed_at(int fd, size_t size)
{
    struct stat status;
    int seals = fcntl(fd, F_GET_SEALS);
    return seals >= 0 && (seals & F_SEAL_SHRINK) && fstat(fd, &status) == 0 &&
           status.st_size == (off_t)size;
}

static const char *shm_attach(struct rs_link *link, const struct rs_offer *offer)
{
    struct shm_link *shm = shm_of(link);
    link->outgoing_bytes = rs_ring_region_bytes(offer->ring_bytes);
    if (!is_sealed_at(shm->theirs[MEMORY], link->outgoing_bytes) ||
        fcntl(shm->theirs[DOORBELL], F_SETFL, O_NONBLOCK) != 0) {
        return "its offer came without a sealed ring and a doorbell";
    }
    link->outgoing = map_region(shm->theirs[MEMORY], link->outgoing_bytes);
    if (!link->outgoing) {
        return rs_link_fault(link, "map the peer's ring");
    }
    rs_fd_close(&shm->theirs[MEMORY]);
    return NULL;
}

/* A client is not worth a thread: the closing socket tells of its death, and it of a replica's. */
static const char *shm_start(struct rs_link *link)
{
    if (!link->for_client && !rs_lifeline_start(&shm_of(link)->lifeline, link)) {
        return rs_link_fault(link, "start a thread");
    }
    return NULL;
}

static _Atomic uint32_t *door_of(uint8_t *region)
{
    return (_Atomic uint32_t *)(region + RS_RING_DOOR);
}

/* A store and then a load, at each end. With a full fence between them, either the writer sees the
 * door closed, or the reader sees the frames. */
static void full_fence(void)
{
#ifndef __SANITIZE_THREAD__ /* which models neither fences nor a writer in another process */
    atomic_thread_fence(memory_order_seq_cst);
#endif
}

static void shm_confirm(struct rs_link *link)
{
    full_fence();
    if (atomic_load_explicit(door_of(link->outgoing), memory_order_relaxed) == 0) {
        link->landed = link->position;
    }
}

static void shm_seal(struct rs_link *link)
{
    atomic_store(door_of(link->incoming), 1);
    full_fence();
}

static void shm_destroy(struct rs_link *link)
{
    struct shm_link *shm = shm_of(link);
    if (link->incoming) {
        shm_seal(link);
    }
    rs_lifeline_stop(&shm->lifeline);
    rs_fd_close(&shm->socket);
    rs_fd_close(&shm->own_memory);
    rs_fd_close(&shm->theirs[MEMORY]);
    rs_fd_close(&shm->theirs[DOORBELL]);
    rs_fd_close(&link->doorbell_fd);
    rs_pages_unmap(link->incoming, rs_ring_region_bytes(link->ring_bytes));
    rs_pages_unmap(link->outgoing, link->outgoing_bytes);
    free(shm);
}

/* The bytes are in the peer's ring already. */
static void shm_post(struct rs_link *link, const struct rs_write *writes, size_t count,
                     bool doorbell)
{
    (void)writes;
    (void)count;
    if (doorbell) {
        eventfd_write(shm_of(link)->theirs[DOORBELL], 1);
    }
}

const struct rs_transport rs_transport_shm = {
    .doorbell_edges = true,
    .listen = shm_listen,
    .unlisten = rs_socket_unlisten,
    .accept = shm_accept,
    .dial = shm_dial,
    .progress = shm_progress,
    .send = shm_send,
    .expose = shm_expose,
    .attach = shm_attach,
    .start = shm_start,
    .destroy = shm_destroy,
    .post = shm_post,
    .confirm = shm_confirm,
    .seal = shm_seal,
};
