/* The settings of `ringstar serve`. Those that it does not know are the library's to parse. */
#include "lockd/settings/values.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"

#define MAX_PASSWORD 1024
#define MAX_TIMEOUT_MS 3600000

typedef struct unit {
    const char *name;
    uint64_t factor;
} unit;

void ld_settings_init(ld_settings *settings)
{
    *settings = (ld_settings){
        .node = RINGSTAR_CONFIG_INIT,
        .listen = LD_DEFAULT_ADDRESS,
        .command_timeout_ms = 2000,
        .script_timeout_ms = 500,
        .max_clients = 12000,
        .max_memory = 1U << 30,
    };
}

void ld_settings_free(ld_settings *settings)
{
    for (size_t i = 0; i < settings->given_count; i++) {
        free(settings->given[i].name);
        free(settings->given[i].value);
    }
    settings->given_count = 0;
}

bool ld_settings_fail(ld_settings *settings, const char *format, ...)
{
    char problem[sizeof settings->problem]; /* an argument may be the previous problem */
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(problem, sizeof problem, format, arguments);
    va_end(arguments);
    memcpy(settings->problem, problem, sizeof problem);
    return false;
}

static bool parse_scaled(const char *text, const unit *units, size_t count, uint64_t *value)
{
    char *end = NULL;
    double number = strtod(text, &end);
    if (end == text || (size_t)(end - text) > strspn(text, "0123456789.")) {
        return false;
    }
    ld_bytes name = ld_text(end + strspn(end, " "));
    for (size_t i = 0; i < count; i++) {
        double scaled = number * (double)units[i].factor;
        if (ld_is(name, units[i].name) && scaled < 1e15) {
            *value = (uint64_t)(scaled + 0.5);
            return true;
        }
    }
    return false;
}

bool ld_parse_duration(const char *text, uint64_t *ms)
{
    static const unit units[] = {{"ms", 1}, {"s", 1000}, {"m", 60000}, {"h", 3600000}};
    return parse_scaled(strcmp(text, "0") == 0 ? "0s" : text, units, LD_COUNT(units), ms);
}

static bool set_timeout(ld_settings *settings, const ld_setting *given, uint64_t *ms)
{
    return (ld_parse_duration(given->value, ms) && *ms > 0 && *ms <= MAX_TIMEOUT_MS) ||
           ld_settings_fail(settings, "%s: \"%s\" is not a duration of 1ms to 1h with a unit %s",
                            given->name, given->value, "(ms, s, m or h)");
}

static bool set_size(ld_settings *settings, const ld_setting *given, uint64_t *bytes)
{
    static const unit units[] = {
        {"", 1}, {"B", 1}, {"KiB", 1U << 10}, {"MiB", 1U << 20}, {"GiB", 1U << 30}};
    return (parse_scaled(given->value, units, LD_COUNT(units), bytes) && *bytes > 0) ||
           ld_settings_fail(settings, "%s: \"%s\" is not a size such as 512MiB or 4GiB",
                            given->name, given->value);
}

static bool set_count(ld_settings *settings, const ld_setting *given, uint64_t *count)
{
    int64_t number = 0;
    if (!ld_parse_integer(ld_text(given->value), &number) || number < 1 || number > 1000000) {
        return ld_settings_fail(settings, "%s: \"%s\" is not a number from 1 to 1000000",
                                given->name, given->value);
    }
    *count = (uint64_t)number;
    return true;
}

static bool set_switch(ld_settings *settings, const ld_setting *given, bool *on)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};
    for (size_t i = 0; i < LD_COUNT(words); i++) {
        if (ld_is(ld_text(given->value), words[i])) {
            *on = i % 2;
            return true;
        }
    }
    return ld_settings_fail(settings, "%s: \"%s\" is neither true nor false", given->name,
                            given->value);
}

static bool set_address(ld_settings *settings, const ld_setting *given, const char **address)
{
    *address = given->value;
    return ld_address_parse(ld_text(given->value), &(ld_address){0}) ||
           ld_settings_fail(settings, "%s: \"%s\" is not HOST:PORT or [IPV6]:PORT", given->name,
                            given->value);
}

static bool apply_setting(ld_settings *settings, const ld_setting *given)
{
    const char *name = given->name;
    if (strcmp(name, "listen") == 0) {
        return set_address(settings, given, &settings->listen);
    }
    if (strcmp(name, "advertise") == 0) {
        return set_address(settings, given, &settings->advertise);
    }
    if (strcmp(name, "http") == 0) {
        return set_address(settings, given, &settings->http);
    }
    if (strcmp(name, "memory") == 0) {
        return set_switch(settings, given, &settings->memory);
    }
    if (strcmp(name, "command-timeout") == 0) {
        return set_timeout(settings, given, &settings->command_timeout_ms);
    }
    if (strcmp(name, "script-timeout") == 0) {
        return set_timeout(settings, given, &settings->script_timeout_ms);
    }
    if (strcmp(name, "max-clients") == 0) {
        return set_count(settings, given, &settings->max_clients);
    }
    if (strcmp(name, "max-memory") == 0) {
        return set_size(settings, given, &settings->max_memory);
    }
    if (strcmp(name, "caller-polls") == 0) {
        return ld_settings_fail(settings, "unknown setting \"%s\"", name);
    }
    if (strcmp(name, "max-client-links") == 0) {
        return ld_settings_fail(settings, "max-client-links: the lock service takes no clients of "
                                          "the library, which would pass by its passwords; for "
                                          "Redis clients, set max-clients");
    }
    const struct {
        const char *name;
        const char **path;
    } files[] = {{"password-file", &settings->password_file},
                 {"admin-password-file", &settings->admin_password_file},
                 {"tls-cert-file", &settings->tls_cert_file},
                 {"tls-key-file", &settings->tls_key_file}};
    for (size_t i = 0; i < LD_COUNT(files); i++) {
        if (strcmp(name, files[i].name) == 0) {
            *files[i].path = given->value;
            return true;
        }
    }
    return ringstar_config_set(&settings->node, strcmp(name, "data") == 0 ? "data-dir" : name,
                               given->value) == RINGSTAR_OK ||
           ld_settings_fail(settings, "%s", ringstar_error());
}

static char *duplicate(const char *text)
{
    size_t size = strlen(text) + 1;
    return memcpy(ld_alloc(size), text, size);
}

static char *canonical_name(const char *name)
{
    char *canonical = duplicate(name);
    for (char *at = canonical; *at; at++) {
        *at = (char)(*at == '_' ? '-' : tolower((unsigned char)*at));
    }
    if (strcmp(canonical, "data-dir") == 0) {
        canonical[strlen("data")] = '\0';
    }
    return canonical;
}

static ld_setting *find_given(ld_settings *settings, const char *name)
{
    for (size_t i = 0; i < settings->given_count; i++) {
        if (strcmp(settings->given[i].name, name) == 0) {
            return &settings->given[i];
        }
    }
    return NULL;
}

bool ld_settings_set(ld_settings *settings, const char *name, const char *value, bool from_file)
{
    if (settings->given_count == LD_MAX_SETTINGS) {
        return ld_settings_fail(settings, "too many settings");
    }
    ld_setting given = {canonical_name(name), duplicate(value), from_file};
    ld_setting *slot = find_given(settings, given.name);
    bool repeated = slot && slot->from_file == from_file;
    if (slot) {
        free(slot->name);
        free(slot->value);
    } else {
        slot = &settings->given[settings->given_count++];
    }
    *slot = given;
    if (repeated) {
        return ld_settings_fail(settings, "duplicate %s: it is set twice", slot->name);
    }
    if (!*value) {
        return ld_settings_fail(settings, "%s has no value", slot->name);
    }
    return apply_setting(settings, &given);
}

bool ld_settings_complete(ld_settings *settings)
{
    if (!settings->node.id) {
        return ld_settings_fail(settings, "give this replica's number with --id");
    }
    if (!settings->node.peers) {
        return ld_settings_fail(settings, "list the replicas with --peers 1=HOST:PORT,2=...");
    }
    if (!settings->tls_cert_file != !settings->tls_key_file) {
        return ld_settings_fail(settings, "TLS needs both --tls-cert-file and --tls-key-file");
    }
    if (settings->memory != (settings->node.data_dir != NULL)) {
        return true;
    }
    return ld_settings_fail(settings, "choose either --data DIR or --memory");
}

bool ld_setting_is_switch(ld_bytes name)
{
    static const char *const switches[] = {"memory",
                                           "allow-unauthenticated",
                                           "allow_unauthenticated",
                                           "join-only",
                                           "join_only",
                                           "callers-assist",
                                           "callers_assist",
                                           "salvage",
                                           "low-memory",
                                           "low_memory"};
    for (size_t i = 0; i < LD_COUNT(switches); i++) {
        if (ld_is(name, switches[i])) {
            return true;
        }
    }
    return false;
}

const char *ld_read_file(const char *path, size_t limit, ld_buf *buf)
{
    FILE *file = fopen(path, "re");
    if (!file) {
        return strerror(errno);
    }
    size_t size = fread(ld_buf_extend(buf, limit + 1), 1, limit + 1, file);
    buf->size -= limit + 1 - size;
    const char *problem = ferror(file) ? strerror(errno) : size > limit ? "it is too large" : NULL;
    (void)fclose(file);
    return problem;
}

bool ld_read_password(const char *path, ld_buf *password)
{
    const char *problem = ld_read_file(path, MAX_PASSWORD, password);
    if (problem) {
        return ld_complain("cannot read the password file %s: %s", path, problem);
    }
    if (ld_equal(ld_prefix(ld_view(password), 3), ld_text("\xef\xbb\xbf"))) {
        ld_buf_drop(password, 3);
    }
    while (password->size && (password->data[password->size - 1] == '\n' ||
                              password->data[password->size - 1] == '\r')) {
        password->size--;
    }
    if (password->size == 0 || memchr(password->data, '\n', password->size) ||
        memchr(password->data, '\0', password->size)) {
        return ld_complain("the password file %s must hold one line of UTF-8 text", path);
    }
    if (isblank((unsigned char)password->data[0]) ||
        isblank((unsigned char)password->data[password->size - 1])) {
        ld_complain("warning: the password in %s starts or ends with white space, which counts as "
                    "part of it",
                    path);
    }
    return true;
}
