/* The numbers that a replica gives its clients' connections. For the connector's thread. */
#ifndef RS_RDMA_SEATS_H
#define RS_RDMA_SEATS_H

#include "rdma/link.h"
#include "rdma/net.h"

struct rs_seats {
    struct rs_client_limits limits;
    uint32_t *vacant; /* a stack */
    uint32_t taken;
    uint32_t room; /* how many the process's limits allowed at the last look */
    char cause[RS_CAUSE_BYTES];
};

/* False if memory ran out. Either way, rs_seats_close() undoes it. */
bool rs_seats_open(struct rs_seats *seats, const struct rs_client_limits *limits,
                   const struct rs_site *site);
void rs_seats_close(struct rs_seats *seats);

/* Returns NULL, or which limit has been reached and how to raise it. */
const char *rs_seats_take(struct rs_seats *seats, const struct rs_site *site, uint32_t *seat);
void rs_seats_vacate(struct rs_seats *seats, uint32_t seat);

static inline uint32_t rs_seats_left(const struct rs_seats *seats)
{
    return seats->room > seats->taken ? seats->room - seats->taken : 0;
}

#endif
