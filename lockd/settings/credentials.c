/* Reads the passwords and the certificate. */
#include "lockd/settings/credentials.h"

#include "lockd/base/messages.h"

bool ld_credentials_read(ld_credentials *credentials, const ld_settings *settings)
{
    const char *admin_file = settings->admin_password_file;
    if ((settings->password_file &&
         !ld_read_password(settings->password_file, &credentials->password)) ||
        (admin_file && !ld_read_password(admin_file, &credentials->admin_password))) {
        return false;
    }
    if (admin_file &&
        ld_equal(ld_view(&credentials->password), ld_view(&credentials->admin_password))) {
        return ld_complain("%s holds the password that every client has: choose another",
                           admin_file);
    }
    if (!settings->tls_cert_file) {
        return true;
    }
    char problem[LD_TLS_PROBLEM];
    credentials->tls = ld_tls_for_server(settings->tls_cert_file, settings->tls_key_file, problem);
    return credentials->tls || ld_complain("%s", problem);
}

void ld_credentials_free(ld_credentials *credentials)
{
    ld_buf_free(&credentials->password);
    ld_buf_free(&credentials->admin_password);
    ld_tls_context_free(credentials->tls);
    credentials->tls = NULL;
}

void ld_credentials_reload(ld_credentials *credentials, const ld_settings *settings)
{
    if (!credentials->tls) {
        return;
    }
    char problem[LD_TLS_PROBLEM];
    ld_tls_context *tls =
        ld_tls_for_server(settings->tls_cert_file, settings->tls_key_file, problem);
    if (!tls) {
        ld_log(RINGSTAR_LOG_ERROR, "%s; the certificate in use stays", problem);
        return;
    }
    ld_tls_context_free(credentials->tls);
    credentials->tls = tls;
    ld_log(RINGSTAR_LOG_INFO, "reloaded the certificate %s", settings->tls_cert_file);
}
