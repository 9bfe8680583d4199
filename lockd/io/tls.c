/* OpenSSL sees only memory, so sockets are read, written and waited on as without it. */
#include "lockd/io/tls.h"

#include <arpa/inet.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"

#define RECORD_BYTES (16U << 10)
#define WRAP_BYTES (64U << 10) /* encrypted ahead of the socket */
#define HANDSHAKE_RECORD 22

static const char *take_error(void)
{
    unsigned long error = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(error) ? strerror(ERR_GET_REASON(error)) : ERR_reason_error_string(error);
    ERR_clear_error();
    return reason ? reason : "TLS has failed";
}

static SSL_CTX *refuse(SSL_CTX *context, const char *what, const char *path,
                       char problem[LD_TLS_PROBLEM])
{
    (void)snprintf(problem, LD_TLS_PROBLEM, "cannot use %.300s as %s: %s", path, what,
                   take_error());
    SSL_CTX_free(context);
    return NULL;
}

static SSL_CTX *new_context(const SSL_METHOD *method)
{
    SSL_CTX *context = SSL_CTX_new(method);
    if (!context) {
        ld_fatal("OpenSSL: %s", take_error());
    }
    if (SSL_CTX_get_min_proto_version(context) < TLS1_2_VERSION) {
        SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    }
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
    return context;
}

ld_tls_context *ld_tls_for_server(const char *cert_file, const char *key_file,
                                  char problem[LD_TLS_PROBLEM])
{
    SSL_CTX *context = new_context(TLS_server_method());
    SSL_CTX_set_default_passwd_cb_userdata(context, ""); /* or it would ask at the terminal */
    if (SSL_CTX_use_certificate_chain_file(context, cert_file) != 1) {
        return refuse(context, "a PEM certificate", cert_file, problem);
    }
    if (SSL_CTX_use_PrivateKey_file(context, key_file, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(context) != 1) {
        return refuse(context, "the certificate's key, in PEM without a passphrase", key_file,
                      problem);
    }
    return context;
}

ld_tls_context *ld_tls_for_client(const char *ca_file, char problem[LD_TLS_PROBLEM])
{
    SSL_CTX *context = new_context(TLS_client_method());
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
    if (!ca_file) {
        SSL_CTX_set_default_verify_paths(context);
    } else if (SSL_CTX_load_verify_file(context, ca_file) != 1) {
        return refuse(context, "PEM certificates to trust", ca_file, problem);
    }
    return context;
}

void ld_tls_context_free(ld_tls_context *context)
{
    SSL_CTX_free(context);
}

static void take_output(ld_tls *tls)
{
    BIO *output = SSL_get_wbio(tls->session);
    size_t size = BIO_ctrl_pending(output);
    if (size > 0) {
        BIO_read(output, ld_buf_extend(&tls->unsent, size), (int)size);
    }
}

static bool expect_host(SSL *session, const char *host)
{
    struct in6_addr parsed;
    if (inet_pton(AF_INET, host, &parsed) == 1 || inet_pton(AF_INET6, host, &parsed) == 1) {
        return X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host) == 1;
    }
    return SSL_set1_host(session, host) == 1 && SSL_set_tlsext_host_name(session, host) == 1;
}

ld_tls *ld_tls_open(ld_tls_context *context, const char *host)
{
    ld_tls *tls = ld_alloc(sizeof *tls);
    BIO *input = BIO_new(BIO_s_mem());
    BIO *output = BIO_new(BIO_s_mem());
    tls->session = SSL_new(context);
    if (!tls->session || !input || !output || (host && !expect_host(tls->session, host))) {
        ld_fatal("OpenSSL: %s", take_error());
    }
    SSL_set_bio(tls->session, input, output);
    if (host) {
        SSL_set_connect_state(tls->session);
        SSL_do_handshake(tls->session);
        take_output(tls);
    } else {
        SSL_set_accept_state(tls->session);
    }
    return tls;
}

void ld_tls_close(ld_tls *tls, int fd)
{
    if (!tls) {
        return;
    }
    if (!tls->problem && SSL_is_init_finished(tls->session)) {
        SSL_shutdown(tls->session);
        take_output(tls);
    }
    ld_send(fd, &tls->unsent);
    ERR_clear_error();
    SSL_free(tls->session);
    ld_buf_free(&tls->received);
    ld_buf_free(&tls->unsent);
    free(tls);
}

/* Every Redis command and reply starts with a printable character, and no TLS record does. */
static bool is_plain(ld_tls *tls)
{
    bool plain = !tls->greeted && tls->received.data[0] > HANDSHAKE_RECORD;
    tls->greeted = true;
    if (plain && SSL_is_server(tls->session)) {
        ld_buf_add(&tls->unsent, ld_text("-ERR this port speaks TLS: connect with --tls\r\n"));
    }
    return plain;
}

ld_io ld_tls_unwrap(ld_tls *tls, ld_buf *plain)
{
    if (tls->problem || tls->received.size == 0) {
        return tls->problem ? LD_IO_FAILED : LD_IO_OK;
    }
    if (is_plain(tls)) {
        tls->problem = "it does not speak TLS";
        return LD_IO_FAILED;
    }
    ERR_clear_error();
    BIO_write(SSL_get_rbio(tls->session), tls->received.data, (int)tls->received.size);
    ld_buf_free(&tls->received);
    char record[RECORD_BYTES];
    int size;
    while ((size = SSL_read(tls->session, record, sizeof record)) > 0) {
        ld_buf_add(plain, (ld_bytes){record, (size_t)size});
    }
    int error = SSL_get_error(tls->session, size);
    take_output(tls);
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_ZERO_RETURN) {
        return error == SSL_ERROR_WANT_READ ? LD_IO_OK : LD_IO_ENDED;
    }
    long verdict = SSL_get_verify_result(tls->session);
    tls->problem = verdict != X509_V_OK ? X509_verify_cert_error_string(verdict) : take_error();
    return LD_IO_FAILED;
}

static bool may_wrap(const ld_tls *tls, const ld_buf *plain)
{
    return plain->size > 0 && !tls->problem && SSL_is_init_finished(tls->session);
}

bool ld_tls_would_send(const ld_tls *tls, const ld_buf *plain)
{
    return tls ? tls->unsent.size > 0 || may_wrap(tls, plain) : plain->size > 0;
}

ld_io ld_tls_send(ld_tls *tls, int fd, ld_buf *plain)
{
    if (!tls) {
        return ld_send(fd, plain);
    }
    ld_io io = ld_send(fd, &tls->unsent);
    size_t wrapped = 0;
    while (io == LD_IO_OK && tls->unsent.size == 0 && wrapped < plain->size &&
           may_wrap(tls, plain)) {
        size_t size = ld_min(plain->size - wrapped, WRAP_BYTES);
        if (SSL_write(tls->session, plain->data + wrapped, (int)size) != (int)size) {
            tls->problem = take_error();
            return LD_IO_FAILED;
        }
        wrapped += size;
        take_output(tls);
        io = ld_send(fd, &tls->unsent);
    }
    if (wrapped > 0) {
        ld_buf_drop(plain, wrapped);
    }
    if (tls->unsent.size == 0) {
        ld_buf_free(&tls->unsent);
    }
    return io;
}
