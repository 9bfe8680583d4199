/* TLS over a socket that the caller reads and waits on, through OpenSSL. */
#ifndef LOCKD_IO_TLS_H
#define LOCKD_IO_TLS_H

#include "lockd/io/endpoints.h"

#define LD_TLS_PROBLEM 512

typedef struct ssl_ctx_st ld_tls_context;

typedef struct ld_tls {
    struct ssl_st *session;
    ld_buf received; /* for ld_receive() to add to */
    ld_buf unsent;
    bool greeted;
    const char *problem; /* why it failed */
} ld_tls;

/* Both return NULL and set `problem` if a file will not do. A NULL `ca_file` trusts the system's.
 */
ld_tls_context *ld_tls_for_server(const char *cert_file, const char *key_file,
                                  char problem[LD_TLS_PROBLEM]);
ld_tls_context *ld_tls_for_client(const char *ca_file, char problem[LD_TLS_PROBLEM]);

/* Sessions that are open keep it for as long as they need it. Accepts NULL. */
void ld_tls_context_free(ld_tls_context *context);

/* A client names the host that the certificate must be for, and a server passes NULL. */
ld_tls *ld_tls_open(ld_tls_context *context, const char *host);

/* Says goodbye if the socket has room for that, and frees it. Accepts NULL. */
void ld_tls_close(ld_tls *tls, int fd);

/* Goes on with the handshake, and adds to `plain` what has been received. */
ld_io ld_tls_unwrap(ld_tls *tls, ld_buf *plain);

/* As ld_send(), but `tls` may be NULL for none, and part of what is dropped may stay `unsent`. */
ld_io ld_tls_send(ld_tls *tls, int fd, ld_buf *plain);

/* Whether that has something to write, once the socket has room. */
bool ld_tls_would_send(const ld_tls *tls, const ld_buf *plain);

#endif
