/* Reads the secrets that peers prove to each other. */
#include "runtime/config.h"

#include "os/error.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

static ringstar_code read_secret(struct rs_secret *secret, const char *setting, const char *path)
{
    FILE *file = fopen(path, "rbe");
    if (!file) {
        return RS_FAIL(RINGSTAR_INVALID, "cannot open %s %s: %m", setting, path);
    }
    setvbuf(file, NULL, _IONBF, 0); /* leaves no copy of the secret in a buffer */
    size_t size = fread(secret->bytes, 1, sizeof secret->bytes, file);
    int error = ferror(file) ? errno : 0;
    fclose(file);
    errno = error;
    if (error) {
        return RS_FAIL(RINGSTAR_INVALID, "cannot read %s %s: %m", setting, path);
    }
    bool too_long = size > RS_MAX_SECRET;
    while (size > 0 && (secret->bytes[size - 1] == '\n' || secret->bytes[size - 1] == '\r')) {
        size--;
    }
    if (too_long || size < RS_MIN_SECRET) {
        return RS_FAIL(RINGSTAR_INVALID,
                       "%s %s must hold %d to %d bytes; make one with "
                       "`head -c 32 /dev/urandom | base64`",
                       setting, path, RS_MIN_SECRET, RS_MAX_SECRET);
    }
    secret->size = size;
    return RINGSTAR_OK;
}

/* An editor may have added what cannot be seen. That has always been part of the secret, and stays
 * so. Sets `bare` to the rest, if there was any such thing and enough is left. */
static void strip_unseen(const ringstar_config *config, const char *path,
                         const struct rs_secret *secret, struct rs_secret *bare)
{
    bool marked = memcmp(secret->bytes, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0;
    size_t start = marked ? strlen(BYTE_ORDER_MARK) : 0;
    size_t end = secret->size;
    while (start < end && isspace(secret->bytes[start])) {
        start++;
    }
    while (start < end && isspace(secret->bytes[end - 1])) {
        end--;
    }
    if (end - start == secret->size) {
        return;
    }
    if (bare && end - start >= RS_MIN_SECRET) {
        bare->size = end - start;
        memcpy(bare->bytes, secret->bytes + start, bare->size);
    }
    char line[RS_ERROR_SIZE];
    snprintf(line, sizeof line, "%.400s %s, which counts as part of the secret%s", path,
             marked      ? "starts with a byte-order mark"
             : start > 0 ? "starts with white space"
                         : "ends with white space",
             bare && bare->size > 0 ? "; peers that have the secret without it are accepted too"
                                    : "; every replica's copy must have the same");
    if (config->log) {
        config->log(config->log_arg, RINGSTAR_LOG_WARNING, line);
    }
}

ringstar_code rs_setup_read_secrets(struct rs_setup *setup)
{
    const ringstar_config *config = &setup->config;
    struct rs_secret *other = &setup->secrets[1];
    if (!config->secret_file) {
        return config->other_secret_file
                   ? RS_FAIL(RINGSTAR_INVALID, "other-secret-file needs secret-file beside it")
                   : RINGSTAR_OK;
    }
    RS_TRY(read_secret(&setup->secrets[0], "secret_file", config->secret_file));
    if (config->other_secret_file) {
        RS_TRY(read_secret(other, "other_secret_file", config->other_secret_file));
        strip_unseen(config, config->other_secret_file, other, NULL);
    }
    strip_unseen(config, config->secret_file, &setup->secrets[0], other->size == 0 ? other : NULL);
    return RINGSTAR_OK;
}
