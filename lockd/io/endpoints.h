/* TCP addresses, and moving bytes between sockets and buffers. */
#ifndef LOCKD_IO_ENDPOINTS_H
#define LOCKD_IO_ENDPOINTS_H

#include <netdb.h>

#include "lockd/base/bytes.h"

#define LD_DEFAULT_ADDRESS "127.0.0.1:7379"

typedef struct ld_address {
    char host[256];
    char port[6];
} ld_address;

/* Splits HOST:PORT or [V6]:PORT. A port alone means loopback. */
bool ld_address_parse(ld_bytes text, ld_address *address);

/* Returns NULL, or what went wrong. Free `*found` with freeaddrinfo(). */
const char *ld_address_resolve(ld_bytes text, struct addrinfo **found);

void ld_socket_no_delay(int fd);

/* Where the other end of a connection reached this one. */
void ld_socket_own_address(int fd, ld_address *address);

/* Where the other end of a connection is. */
void ld_socket_peer_address(int fd, ld_address *address);

/* How long ago the last data arrived, read or not. The kernel counts in steps of the error. */
#define LD_SILENCE_ERROR_MS 10
uint64_t ld_socket_silent_ms(int fd);

typedef enum ld_io { LD_IO_OK, LD_IO_ENDED, LD_IO_FAILED } ld_io;

/* Adds what has arrived, up to 32 KiB. On a socket that does not block, that may be nothing. */
ld_io ld_receive(int fd, ld_buf *buf);

/* Sends as much as the socket takes, and drops it from `buf`. */
ld_io ld_send(int fd, ld_buf *buf);

#endif
