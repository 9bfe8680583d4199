/* Asks the RDMA connection manager, or the list of interfaces, which device has an address. */
#include "bench/nic.h"

#include "bench/processes.h"

#include <ifaddrs.h>
#include <limits.h>
#include <rdma/rdma_cma.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define SET(field, text) snprintf(field, sizeof(field), "%.*s", (int)sizeof(field) - 1, text)

/* These have no hardware, or name that of the interface beneath them, so sysfs cannot tell. */
static const struct {
    uint32_t vendor;
    const char *driver;
    const char *fabric;
} software_devices[] = {{0xffffff, "rdma_rxe", "Soft-RoCE"}, {0x626d74, "siw", "Soft-iWARP"}};

static void find_driver(struct nic *nic, const char *class)
{
    char path[PATH_MAX];
    char target[PATH_MAX] = "";
    snprintf(path, sizeof path, "/sys/class/%s/%s/device/driver", class, nic->device);
    if (readlink(path, target, sizeof target - 1) > 0) {
        SET(nic->driver, basename(target));
    }
}

static void describe_rdma_device(struct nic *nic, const struct rdma_cm_id *id)
{
    struct ibv_device_attr device;
    struct ibv_port_attr port;
    SET(nic->device, ibv_get_device_name(id->verbs->device));
    if (ibv_query_device(id->verbs, &device) != 0 ||
        ibv_query_port(id->verbs, id->port_num, &port) != 0) {
        return;
    }
    for (size_t i = 0; i < sizeof software_devices / sizeof *software_devices; i++) {
        if (device.vendor_id == software_devices[i].vendor) {
            SET(nic->driver, software_devices[i].driver);
            SET(nic->fabric, software_devices[i].fabric);
            return;
        }
    }
    find_driver(nic, "infiniband");
    SET(nic->fabric, id->verbs->device->transport_type == IBV_TRANSPORT_IWARP ? "iWARP"
                     : port.link_layer == IBV_LINK_LAYER_ETHERNET             ? "RoCE"
                                                                              : "InfiniBand");
}

static void find_rdma_device(struct nic *nic, union endpoint *address)
{
    struct rdma_cm_id *id = NULL;
    if (rdma_create_id(NULL, &id, NULL, RDMA_PS_TCP) != 0) {
        return;
    }
    if (rdma_bind_addr(id, &address->any) == 0 && id->verbs != NULL) {
        describe_rdma_device(nic, id);
    }
    rdma_destroy_id(id);
}

static bool has_address(const struct ifaddrs *interface, const union endpoint *address)
{
    const union endpoint *own = (const union endpoint *)interface->ifa_addr;
    if (own == NULL || interface->ifa_addr->sa_family != address->any.sa_family) {
        return false;
    }
    if (address->any.sa_family == AF_INET) {
        return own->v4.sin_addr.s_addr == address->v4.sin_addr.s_addr;
    }
    return IN6_ARE_ADDR_EQUAL(&own->v6.sin6_addr, &address->v6.sin6_addr);
}

static void find_interface(struct nic *nic, const union endpoint *address)
{
    struct ifaddrs *interfaces = NULL;
    SET(nic->fabric, "TCP");
    if (endpoint_is_loopback(address)) {
        SET(nic->device, "lo");
        SET(nic->driver, "loopback");
    } else if (getifaddrs(&interfaces) == 0) {
        for (const struct ifaddrs *each = interfaces; each != NULL; each = each->ifa_next) {
            if (has_address(each, address)) {
                SET(nic->device, each->ifa_name);
                find_driver(nic, "net");
            }
        }
        freeifaddrs(interfaces);
    }
}

void nic_find(struct nic *nic, ringstar_transport transport, const char *host)
{
    if (transport == RINGSTAR_TRANSPORT_SHM) {
        return;
    }
    union endpoint address = resolve(host, 0);
    *nic = (struct nic){"unknown", "unknown", "unknown"};
    if (transport == RINGSTAR_TRANSPORT_VERBS) {
        find_rdma_device(nic, &address);
    } else {
        find_interface(nic, &address);
    }
}

void nic_make_printable(struct nic *nic)
{
    make_printable(nic->device, sizeof nic->device);
    make_printable(nic->driver, sizeof nic->driver);
    make_printable(nic->fabric, sizeof nic->fabric);
}
