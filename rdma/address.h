/* HOST:PORT addresses: checking them, and looking their hosts up. */
#ifndef RS_RDMA_ADDRESS_H
#define RS_RDMA_ADDRESS_H

#include "ringstar.h"

#include <netinet/in.h>

union rs_endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

/* What a host stands for. Addresses beyond the first eight are ignored. */
struct rs_endpoints {
    union rs_endpoint at[8];
    size_t count;
};

/* Returns NULL if `text` is HOST:PORT or [V6]:PORT, or what is wrong. Looks nothing up. */
const char *rs_address_check(const char *text);

/* Returns NULL, or why there is no endpoint. Waits for the name service. */
const char *rs_address_resolve(const char *text, struct rs_endpoints *endpoints);

socklen_t rs_endpoint_size(const union rs_endpoint *endpoint);
bool rs_endpoint_is_loopback(const union rs_endpoint *endpoint);
bool rs_endpoint_is_wildcard(const union rs_endpoint *endpoint);

/* Writes the address without its port. Returns false if it is no IP address. */
bool rs_endpoint_host(const union rs_endpoint *endpoint, char host[INET6_ADDRSTRLEN]);

/* rs_address_resolve() without the wait: a name gets a thread, which nobody has to join. */
struct rs_lookup;

/* NULL if memory or threads ran out. */
struct rs_lookup *rs_lookup_start(const char *text);

/* Returns whether it is over; `*cause` is then as from rs_address_resolve(). */
bool rs_lookup_result(struct rs_lookup *lookup, struct rs_endpoints *endpoints, const char **cause);

/* Allowed at any time, and with NULL. */
void rs_lookup_release(struct rs_lookup *lookup);

#endif
