/* What the files that the settings name hold: the passwords and the certificate. */
#ifndef LOCKD_SETTINGS_CREDENTIALS_H
#define LOCKD_SETTINGS_CREDENTIALS_H

#include "lockd/io/tls.h"
#include "lockd/settings/values.h"

/* Each is empty or NULL if it is not set. */
typedef struct ld_credentials {
    ld_buf password;
    ld_buf admin_password;
    ld_tls_context *tls;
} ld_credentials;

/* Complains if it cannot. Free them either way. */
bool ld_credentials_read(ld_credentials *credentials, const ld_settings *settings);
void ld_credentials_free(ld_credentials *credentials);

/* Reads the certificate again, or keeps the one in use and logs why. */
void ld_credentials_reload(ld_credentials *credentials, const ld_settings *settings);

#endif
