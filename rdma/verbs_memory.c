/* Registers a verbs link's memory with its device, and says why that failed. */
#include "rdma/verbs.h"

#include "os/handles.h"
#include "rdma/net.h"
#include "rdma/ring.h"

#include <errno.h>
#include <linux/capability.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Unless the kernel copies pinned pages at a fork(), the provider has to keep its queues from the
 * child. That fails if the embedder has registered memory already, and then the choice was its. */
static void protect_queues(void)
{
    if (ibv_is_fork_initialized() == IBV_FORK_DISABLED) {
        ibv_fork_init();
    }
}

void rs_verbs_prepare_for_fork(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, protect_queues);
}

int rs_verbs_numa_node(struct ibv_context *device)
{
    char path[IBV_SYSFS_PATH_MAX + 32];
    char text[16];
    snprintf(path, sizeof path, "%s/device/numa_node", device->device->ibdev_path);
    FILE *file = fopen(path, "re");
    if (!file) {
        return -1;
    }
    bool known = fgets(text, sizeof text, file) != NULL;
    fclose(file);
    return known ? (int)strtol(text, NULL, 10) : -1;
}

/* Sets errno on failure. */
static struct ibv_mr *lock_pages(struct ibv_pd *domain, size_t size, unsigned access)
{
    void *pages = rs_pages_map(size, rs_verbs_numa_node(domain->context));
    /* Before Linux 5.9, copy-on-write after a fork() could part the NIC's pages from ours. */
    bool ready = pages && madvise(pages, size, MADV_DONTFORK) == 0;
    struct ibv_mr *region = ready ? ibv_reg_mr(domain, pages, size, access) : NULL;
    if (!region) {
        int error = errno;
        rs_pages_unmap(pages, size);
        errno = error;
    }
    return region;
}

static void unlock_pages(struct ibv_mr *region)
{
    if (!region) {
        return;
    }
    void *pages = region->addr;
    size_t size = region->length;
    ibv_dereg_mr(region);
    rs_pages_unmap(pages, size);
}

static const char *explain_lock_failure(char *cause, size_t size)
{
    int error = errno;
    struct rlimit limit;
    if ((error != ENOMEM && error != EPERM) || getrlimit(RLIMIT_MEMLOCK, &limit) != 0 ||
        limit.rlim_cur == RLIM_INFINITY) {
        return rs_cause(cause, "cannot register %zu KiB for rings: %s", size >> 10,
                        strerror(error));
    }
    return rs_cause(cause,
                    "too little locked memory: cannot register %zu KiB for rings under a limit of "
                    "%zu KiB; raise it (ulimit -l, or LimitMEMLOCK= under systemd) or lower "
                    "ring-bytes",
                    size >> 10, (size_t)limit.rlim_cur >> 10);
}

static size_t locked_for_link(uint64_t ring_bytes)
{
    return 2 * rs_ring_region_bytes(ring_bytes) + RS_VERBS_RECORDS_BYTES;
}

static bool may_lock_without_limit(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    return syscall(SYS_capget, &header, sets) == 0 &&
           (sets[CAP_TO_INDEX(CAP_IPC_LOCK)].effective & CAP_TO_MASK(CAP_IPC_LOCK));
}

/* Clients leave enough for the peers, or one that reconnects would find its memory taken. */
uint64_t rs_verbs_client_room(const struct rs_site *site)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0 || may_lock_without_limit()) {
        return UINT64_MAX;
    }
    uint64_t kept = RINGSTAR_MAX_VOTERS * locked_for_link(site->ring_bytes);
    uint64_t left = limit.rlim_cur > kept ? limit.rlim_cur - kept : 0;
    return left / locked_for_link(RS_CLIENT_RING_BYTES);
}

const char *rs_verbs_check_memory(struct rs_site *site, struct ibv_context *device)
{
    size_t each = locked_for_link(site->ring_bytes);
    size_t size = each * (site->expected_peers ? site->expected_peers : 1);
    struct ibv_pd *domain = ibv_alloc_pd(device);
    if (!domain) {
        return rs_cause(site->cause, "cannot use the RDMA device %s: %s", device->device->name,
                        strerror(errno));
    }
    struct ibv_mr *region = lock_pages(domain, size, IBV_ACCESS_LOCAL_WRITE);
    const char *cause = region ? NULL : explain_lock_failure(site->cause, size);
    unlock_pages(region);
    ibv_dealloc_pd(domain);
    return cause;
}

static const char *add_region(struct rs_verbs_link *verbs, struct ibv_mr **region, size_t size,
                              unsigned access)
{
    *region = lock_pages(verbs->domain, size, access);
    if (*region) {
        return NULL;
    }
    verbs->link.own_fault = true;
    return explain_lock_failure(verbs->link.cause, size);
}

/* The only memory that the peer can write to. Nothing here can be read from afar. */
const char *rs_verbs_expose(struct rs_link *link, struct rs_offer *offer)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    const char *cause = add_region(verbs, &verbs->ring, rs_ring_region_bytes(offer->ring_bytes),
                                   IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
    if (cause) {
        return cause;
    }
    link->incoming = verbs->ring->addr;
    offer->address = (uintptr_t)verbs->ring->addr;
    offer->key = verbs->ring->rkey;
    return NULL;
}

/* A frame's bytes in the mirror are reused only after the peer has given credit for them. */
const char *rs_verbs_attach(struct rs_link *link, const struct rs_offer *offer)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    verbs->remote = *offer;
    link->outgoing_bytes = rs_ring_region_bytes(offer->ring_bytes);
    const char *cause =
        add_region(verbs, &verbs->mirror, link->outgoing_bytes, IBV_ACCESS_LOCAL_WRITE);
    if (!cause) {
        link->outgoing = verbs->mirror->addr;
    }
    return cause;
}

const char *rs_verbs_lock_records(struct rs_verbs_link *verbs)
{
    return add_region(verbs, &verbs->records, RS_VERBS_RECORDS_BYTES, IBV_ACCESS_LOCAL_WRITE);
}

void rs_verbs_unlock_all(struct rs_verbs_link *verbs)
{
    if (verbs->ring == NULL && verbs->link.incoming != NULL) { /* it has been sealed */
        rs_pages_unmap(verbs->link.incoming, rs_ring_region_bytes(verbs->link.ring_bytes));
    }
    unlock_pages(verbs->ring);
    unlock_pages(verbs->mirror);
    unlock_pages(verbs->records);
}
