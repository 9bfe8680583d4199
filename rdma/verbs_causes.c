/* Puts what the connection manager and the device report into words that an operator can act on. */
#include "rdma/verbs.h"

#include "os/system.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* Less than any peer waits for a step of the handshake before it hangs up. */
#define OVERDUE_NS RINGSTAR_SECOND

enum {
    REASON_NO_SERVICE = 8, /* of InfiniBand's connection manager, which RoCE shares */
    REASON_STALE = 10
};

/* The kernel shows this setting in its first network namespace alone. */
static bool is_in_another_namespace(void)
{
    return access("/proc/sys/net/core", F_OK) == 0 &&
           access("/proc/sys/net/core/netdev_max_backlog", F_OK) != 0;
}

const char *rs_verbs_device_remedy(void)
{
    return is_in_another_namespace()
               ? "this process is in a network namespace of its own, so run it in the NIC's (host "
                 "networking, for a container); see `ringstar doctor`, or choose the transport "
                 "shm or tcp"
               : "see `ringstar doctor`, add a Soft-RoCE device with `rdma link add`, or choose "
                 "the transport shm or tcp";
}

static unsigned bytes_of(enum ibv_mtu mtu)
{
    return 128U << mtu;
}

const char *rs_verbs_explain_mtus(struct rs_verbs_link *verbs, enum ibv_mtu ours,
                                  enum ibv_mtu theirs)
{
    verbs->link.own_fault = true;
    return rs_cause(verbs->link.cause,
                    "its MTU makes for packets of %u bytes, and this host's for %u, so only the "
                    "host with the smaller can dial; give both the same MTU",
                    bytes_of(theirs), bytes_of(ours));
}

/* The status is an errno, negated, or else a reason code of the fabric. */
static const char *with_status(struct rs_verbs_link *verbs, const char *cause, int status)
{
    if (status < 0) {
        return rs_cause(verbs->link.cause, "%s (%s)", cause, strerror(-status));
    }
    return status > 0 ? rs_cause(verbs->link.cause, "%s (status %d)", cause, status) : cause;
}

static const char *explain_rejection(int status)
{
    switch (status) {
    case REASON_NO_SERVICE:
    case -ECONNREFUSED:
        return "nothing listens there";
    case REASON_STALE:
        return "it still holds an earlier connection";
    default:
        return "it declined";
    }
}

const char *rs_verbs_explain_event(struct rs_verbs_link *verbs, enum rdma_cm_event_type type,
                                   int status)
{
    switch (type) {
    case RDMA_CM_EVENT_ADDR_ERROR:
        return with_status(verbs,
                           status == -ETIMEDOUT ? "no host answers to that address"
                                                : "no RDMA device leads there",
                           status);
    case RDMA_CM_EVENT_ROUTE_ERROR:
        return with_status(verbs, "the fabric has no path to it", status);
    case RDMA_CM_EVENT_UNREACHABLE:
        return with_status(verbs, "it does not answer", status);
    case RDMA_CM_EVENT_REJECTED:
        return with_status(verbs, explain_rejection(status), status);
    case RDMA_CM_EVENT_CONNECT_ERROR:
        return with_status(verbs, "the connection could not be made", status);
    case RDMA_CM_EVENT_DISCONNECTED:
        return with_status(verbs, RS_PEER_CLOSED, status);
    case RDMA_CM_EVENT_ADDR_CHANGE:
        return "this host's interface changed its hardware address, as when a bond fails over";
    case RDMA_CM_EVENT_DEVICE_REMOVAL:
        return "the RDMA device was removed";
    default:
        return with_status(verbs, rdma_event_str(type), status);
    }
}

/* Another thread may be reading the first failure, so no later one overwrites it. */
const char *rs_verbs_explain_call(struct rs_verbs_link *verbs, const char *action, int error)
{
    if (!verbs->failure[0]) {
        /* Some providers return an errno negated. */
        rs_cause(verbs->failure, "the device refused to %s: %s", action,
                 strerror(error < 0 ? -error : error));
    }
    return verbs->failure;
}

const char *rs_verbs_explain_completion(struct rs_verbs_link *verbs,
                                        const struct ibv_wc *completion)
{
    if (completion->status == IBV_WC_WR_FLUSH_ERR) {
        return "its queue pair was shut down";
    }
    verbs->gave_up |= completion->status == IBV_WC_RETRY_EXC_ERR;
    if (!verbs->failure[0]) {
        rs_cause(verbs->failure, "%s (%s, vendor error %#x)",
                 verbs->gave_up ? "its NIC stopped acknowledging writes" : "a request failed",
                 ibv_wc_status_str(completion->status), completion->vendor_err);
    }
    return verbs->failure;
}

/* The small packets that made the connection got through, and the first large ones did not. On
 * iWARP a completion says only that TCP has taken the bytes, so the answer is all there is. */
static bool lost_full_packets(struct rs_verbs_link *verbs)
{
    uint8_t record[RS_RECORD_BYTES];
    bool received = false;
    if (!verbs->padded || verbs->posted == 0) {
        return false;
    }
    rs_verbs_receive(verbs, record, &received);
    bool arrived = verbs->heard || (verbs->retired > 0 && !verbs->iwarp);
    return !arrived && (verbs->gave_up || rs_boot_ns() - verbs->sent_at_ns >= OVERDUE_NS);
}

const char *rs_verbs_diagnose(struct rs_link *link)
{
    struct rs_verbs_link *verbs = rs_verbs_of(link);
    if (lost_full_packets(verbs)) {
        return "small packets reach it and full-size ones do not, so the path MTU may be less than "
               "this host's; raise the MTU of every switch and link between them, or lower both "
               "hosts'";
    }
    if (!link->connected && !verbs->rejected && verbs->id && is_in_another_namespace() &&
        rs_device_is_soft_roce(verbs->id->verbs)) {
        return "it does not answer, and this process is in a network namespace of its own, while "
               "Soft-RoCE sends only from the host's first; run it there (host networking, for a "
               "container)";
    }
    return NULL;
}
