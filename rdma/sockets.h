/* What the two transports that shake hands over a socket have in common. */
#ifndef RS_RDMA_SOCKETS_H
#define RS_RDMA_SOCKETS_H

#include "rdma/link.h"

#include <sys/un.h>

/* The abstract socket at which this user's shm replica with that address listens. */
socklen_t rs_shm_socket_name(const char *address, struct sockaddr_un *name);

const char *rs_socket_listen(struct rs_site *site, int type, const struct sockaddr *address,
                             socklen_t size);
void rs_socket_unlisten(struct rs_site *site);

/* Both return a socket that does not block, or -1. `site->cause` is set if that is a failure. */
int rs_socket_accept(struct rs_site *site);
int rs_socket_connect(struct rs_site *site, int type, const struct sockaddr *address,
                      socklen_t size);

/* Why a send or receive that returned `result` ends the link; NULL if it does not. */
const char *rs_socket_failure(ssize_t result);

/* Sends a whole record. An idle socket always has room for one. */
const char *rs_socket_send_record(int fd, const void *record, void *control, size_t control_size);

#endif
