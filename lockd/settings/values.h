/* The settings of `ringstar serve`, from flags and from a file. */
#ifndef LOCKD_SETTINGS_VALUES_H
#define LOCKD_SETTINGS_VALUES_H

#include "lockd/base/bytes.h"
#include "ringstar.h"

#define LD_MAX_SETTINGS 64

typedef struct ld_setting {
    char *name; /* in lower case, with hyphens */
    char *value;
    bool from_file;
} ld_setting;

typedef struct ld_settings {
    ringstar_config node;
    const char *listen;
    const char *advertise;
    const char *http;
    const char *password_file;
    const char *admin_password_file;
    const char *tls_cert_file;
    const char *tls_key_file;
    bool memory;
    uint64_t command_timeout_ms;
    uint64_t script_timeout_ms;
    uint64_t max_clients;
    uint64_t max_memory;

    /* What was given, which owns the strings above. */
    ld_setting given[LD_MAX_SETTINGS];
    size_t given_count;
    char problem[512];
} ld_settings;

void ld_settings_init(ld_settings *settings);
void ld_settings_free(ld_settings *settings);

/* These three leave the cause of a failure in `problem`. Read the file first: flags override it. */
bool ld_settings_set(ld_settings *settings, const char *name, const char *value, bool from_file);
bool ld_settings_read(ld_settings *settings, const char *path);
bool ld_settings_complete(ld_settings *settings);

/* Sets `problem`, and returns false. */
bool ld_settings_fail(ld_settings *settings, const char *format, ...) LD_PRINTF(2, 3);

/* Whether a flag of this name stands alone, meaning "true". */
bool ld_setting_is_switch(ld_bytes name);

/* A number with one of the units ms, s, m and h, or 0. */
bool ld_parse_duration(const char *text, uint64_t *ms);

/* Reads a password of one line. Complains if it cannot. */
bool ld_read_password(const char *path, ld_buf *password);

/* Adds a file of at most `limit` bytes to `buf`. Returns NULL, or what went wrong. */
const char *ld_read_file(const char *path, size_t limit, ld_buf *buf);

#endif
