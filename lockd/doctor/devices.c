/* Examines the RDMA devices through the same libraries that the verbs link uses. */
#include "lockd/doctor/devices.h"

#include <errno.h>
#include <ifaddrs.h>
#include <limits.h>
#include <netdb.h>
#include <rdma/rdma_cma.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct survey {
    struct rs_report *report;
    struct rdma_event_channel *channel;
    struct ifaddrs *addresses;
    struct rs_hosts *hosts;
};

bool rs_doctor_host_of(const struct sockaddr *address, struct rs_host *host)
{
    const struct sockaddr_in6 *v6 = (const struct sockaddr_in6 *)address;
    bool routable =
        address && (address->sa_family == AF_INET ||
                    (address->sa_family == AF_INET6 && !IN6_IS_ADDR_LINKLOCAL(&v6->sin6_addr)));
    return routable && getnameinfo(address, sizeof *v6, host->text, sizeof host->text, NULL, 0,
                                   NI_NUMERICHOST) == 0;
}

/* The kernel shows this setting in its first network namespace alone. */
static bool is_in_another_namespace(void)
{
    return access("/proc/sys/net/core", F_OK) == 0 &&
           access("/proc/sys/net/core/netdev_max_backlog", F_OK) != 0;
}

static void advise_on_namespace(void)
{
    rs_report_remedy("this process is in a network namespace of its own; run it in the NIC's");
    rs_report_remedy("(host networking, for a container). Soft-RoCE works only in the host's");
}

/* Asks the connection manager, which has the last word on where an address leads. */
static bool leads_to(struct survey *survey, struct sockaddr *address, const char *device,
                     uint8_t port)
{
    struct rdma_cm_id *id;
    if (rdma_create_id(survey->channel, &id, NULL, RDMA_PS_TCP) != 0) {
        return false;
    }
    bool leads = rdma_bind_addr(id, address) == 0 && id->verbs && id->port_num == port &&
                 strcmp(ibv_get_device_name(id->verbs->device), device) == 0;
    rdma_destroy_id(id);
    return leads;
}

/* Returns the name of the port's network interface, or NULL if it has no address. */
static const char *check_addresses(struct survey *survey, const char *device, uint8_t port)
{
    const char *interface = NULL;
    for (struct ifaddrs *entry = survey->addresses; entry; entry = entry->ifa_next) {
        struct rs_host host;
        if (!rs_doctor_host_of(entry->ifa_addr, &host) ||
            !leads_to(survey, entry->ifa_addr, device, port)) {
            continue;
        }
        interface = entry->ifa_name;
        rs_report_finding(survey->report, RS_VERDICT_OK, "address", "%s on %s reaches %s/%u",
                          host.text, interface, device, port);
        struct rs_hosts *hosts = survey->hosts;
        if (hosts->count < sizeof hosts->at / sizeof *hosts->at) {
            hosts->at[hosts->count++] = host;
        }
    }
    if (interface) {
        return interface;
    }
    rs_report_finding(survey->report, RS_VERDICT_WARNING, "address", "no IP address reaches %s/%u",
                      device, port);
    if (is_in_another_namespace()) {
        advise_on_namespace();
    } else {
        rs_report_remedy("`rdma link` names its interface (IPoIB on InfiniBand); then");
        rs_report_remedy("`ip address add ADDRESS/PREFIX dev INTERFACE`");
    }
    return NULL;
}

static void check_mtu(struct rs_report *report, const struct ibv_port_attr *port,
                      const char *interface)
{
    unsigned active = 128U << port->active_mtu;
    if (port->active_mtu >= port->max_mtu) {
        rs_report_finding(report, RS_VERDICT_OK, "MTU", "%u-byte packets on %s", active, interface);
        return;
    }
    rs_report_finding(report, RS_VERDICT_WARNING, "MTU", "%u-byte packets on %s, which can do %u",
                      active, interface, 128U << port->max_mtu);
    if (port->link_layer == IBV_LINK_LAYER_ETHERNET) {
        rs_report_remedy("`ip link set %s mtu 9000`, once the switches and peers allow it;",
                         interface);
        rs_report_remedy("then try the path with `ringstar doctor --peer`");
    } else {
        rs_report_remedy("raise the MTU in the subnet manager");
    }
}

static void check_port(struct survey *survey, struct ibv_context *context, uint8_t number)
{
    const char *device = ibv_get_device_name(context->device);
    struct ibv_port_attr port = {.state = IBV_PORT_DOWN};
    if (ibv_query_port(context, number, &port) != 0 || port.state != IBV_PORT_ACTIVE) {
        rs_report_finding(survey->report, RS_VERDICT_WARNING, "port", "%s/%u is %s, not active",
                          device, number, ibv_port_state_str(port.state));
        rs_report_remedy(port.state == IBV_PORT_INIT
                             ? "start a subnet manager, such as opensm"
                             : "check the cable, and `ip link set INTERFACE up`");
        return;
    }
    rs_report_finding(survey->report, RS_VERDICT_OK, "port", "%s/%u is active", device, number);
    const char *interface = check_addresses(survey, device, number);
    if (interface) {
        check_mtu(survey->report, &port, interface);
    }
}

/* Returns -1 for a device that is on no bus, or on a host with one node. */
static long numa_node_of(const struct ibv_device *device)
{
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s/device/numa_node", device->ibdev_path);
    FILE *file = fopen(path, "re");
    if (!file) {
        return -1;
    }
    char line[32];
    long node = fgets(line, sizeof line, file) ? strtol(line, NULL, 10) : -1;
    (void)fclose(file);
    return node;
}

static unsigned allowed_cpus_on(long node, const cpu_set_t *allowed)
{
    unsigned count = 0;
    for (size_t cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        char path[PATH_MAX];
        (void)snprintf(path, sizeof path, "/sys/devices/system/node/node%ld/cpu%zu", node, cpu);
        if (CPU_ISSET(cpu, allowed) && access(path, F_OK) == 0) {
            count++;
        }
    }
    return count;
}

static void check_numa(struct rs_report *report, const struct ibv_device *device,
                       const cpu_set_t *allowed)
{
    long node = numa_node_of(device);
    if (node < 0) {
        rs_report_finding(report, RS_VERDICT_OK, "NUMA", "%s is tied to no node", device->name);
        return;
    }
    unsigned near = allowed_cpus_on(node, allowed);
    rs_report_finding(report, near ? RS_VERDICT_OK : RS_VERDICT_WARNING, "NUMA",
                      "%s is on node %ld, with %u of the allowed CPUs", device->name, node, near);
    if (!near) {
        rs_report_remedy("widen the CPU set, or run under `numactl --cpunodebind=%ld`", node);
    }
}

static void check_device(struct survey *survey, struct ibv_device *device, const cpu_set_t *allowed)
{
    struct ibv_context *context = ibv_open_device(device);
    if (!context) {
        rs_report_finding(survey->report, RS_VERDICT_WARNING, "device", "cannot open %s: %s",
                          device->name, strerror(errno));
        rs_report_remedy("let this user read and write /dev/infiniband/%s", device->dev_name);
        return;
    }
    rs_report_finding(survey->report, RS_VERDICT_OK, "device", "%s%s", device->name,
                      device->transport_type == IBV_TRANSPORT_IWARP ? " (iWARP)" : "");
    struct ibv_device_attr attributes;
    unsigned ports = ibv_query_device(context, &attributes) == 0 ? attributes.phys_port_cnt : 0;
    for (unsigned port = 1; port <= ports; port++) {
        check_port(survey, context, (uint8_t)port);
    }
    check_numa(survey->report, device, allowed);
    ibv_close_device(context);
}

static void check_each(struct rs_report *report, struct ibv_device **devices,
                       const cpu_set_t *allowed, struct rs_hosts *hosts)
{
    struct survey survey = {
        .report = report, .hosts = hosts, .channel = rdma_create_event_channel()};
    if (!survey.channel) {
        rs_report_finding(report, RS_VERDICT_PROBLEM, "device",
                          "cannot open the connection manager: %s", strerror(errno));
        rs_report_remedy("`modprobe rdma_ucm`, and let this user read and write /dev/infiniband/*");
        return;
    }
    if (getifaddrs(&survey.addresses) != 0) {
        survey.addresses = NULL;
    }
    for (struct ibv_device **device = devices; *device; device++) {
        check_device(&survey, *device, allowed);
    }
    if (hosts->count == 0) {
        rs_report_finding(report, RS_VERDICT_PROBLEM, "port", "none is active with an IP address");
        rs_report_remedy("follow the advice above for one port");
    }
    freeifaddrs(survey.addresses);
    rdma_destroy_event_channel(survey.channel);
}

void rs_doctor_check_devices(struct rs_report *report, const cpu_set_t *allowed,
                             struct rs_hosts *hosts)
{
    struct ibv_device **devices = ibv_get_device_list(NULL);
    if (devices && devices[0]) {
        check_each(report, devices, allowed, hosts);
    } else {
        rs_report_finding(report, RS_VERDICT_PROBLEM, "device", "no RDMA device was found");
        rs_report_remedy("with an RDMA NIC: load its driver, and install ibverbs-providers");
        rs_report_remedy("with any other: `rdma link add rxe0 type rxe netdev INTERFACE`");
        if (is_in_another_namespace()) {
            advise_on_namespace();
        }
        rs_report_remedy("without RDMA: --transport tcp, or shm on one host");
    }
    if (devices) {
        ibv_free_device_list(devices);
    }
}
