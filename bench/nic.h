/* Which device carries a run's traffic, as the kernel names it. */
#ifndef BENCH_NIC_H
#define BENCH_NIC_H

#include "ringstar.h"

/* All empty on shared memory. What cannot be learned is "unknown". */
struct nic {
    char device[64]; /* the RDMA device, or on tcp the network interface */
    char driver[32];
    char fabric[16]; /* InfiniBand, RoCE, iWARP, Soft-RoCE, Soft-iWARP or TCP */
};

/* Finds the device that has the address `host`. A process must not fork after it has asked about
 * verbs, so this is for the processes that do the work. */
void nic_find(struct nic *nic, ringstar_transport transport, const char *host);

/* For one that came from another host. */
void nic_make_printable(struct nic *nic);

#endif
