/* Reads the flags of a subcommand. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/cli/cli.h"
#include "lockd/settings/values.h"

void ld_usage_error(const ld_flags *flags, const char *format, ...)
{
    char text[768];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    ld_complain("%s (see `ringstar %s --help`)", text, flags->subcommand);
    exit(LD_EXIT_USAGE);
}

static bool is_switch(ld_bytes name)
{
    static const char *const switches[] = {"check", "json", "shared", "accept-data-loss", "tls"};
    for (size_t i = 0; i < LD_COUNT(switches); i++) {
        if (ld_is(name, switches[i])) {
            return true;
        }
    }
    return ld_setting_is_switch(name);
}

/* Returns how many arguments the flag took. */
static int add_flag(ld_flags *flags, char **at)
{
    const char *equals = strchr(at[0], '=');
    ld_bytes name = {at[0] + 2, strcspn(at[0] + 2, "=")};
    if (flags->count == LD_MAX_FLAGS || name.size >= sizeof flags->at[0].name) {
        ld_usage_error(flags, "unknown flag %s", at[0]);
    }
    ld_flag *flag = &flags->at[flags->count++];
    ld_copy(flag->name, name);
    if (equals || is_switch(name)) {
        flag->value = equals ? equals + 1 : "true";
        return 1;
    }
    if (!at[1] || strncmp(at[1], "--", 2) == 0) {
        ld_usage_error(flags, "%s is not a switch, and no value follows it", at[0]);
    }
    flag->value = at[1];
    return 2;
}

void ld_flags_parse(ld_flags *flags, int argc, char **argv, const char *help)
{
    *flags = (ld_flags){.subcommand = argv[0]};
    for (int i = 1; i < argc && !flags->rest;) {
        if (strcmp(argv[i], "--help") == 0 || strcmp(argv[i], "-h") == 0) {
            (void)fputs(help, stdout);
            exit(EXIT_SUCCESS);
        }
        if (strcmp(argv[i], "--") == 0) {
            flags->rest = argv + i + 1;
        } else if (strncmp(argv[i], "--", 2) == 0) {
            i += add_flag(flags, argv + i);
        } else if (argv[i][0] != '-' && flags->word_count < LD_MAX_WORDS) {
            flags->words[flags->word_count++] = argv[i++];
        } else {
            ld_usage_error(flags, "unexpected argument \"%s\"", argv[i]);
        }
    }
}

const char *ld_flags_take(ld_flags *flags, const char *name)
{
    const char *value = NULL;
    for (ld_flag *flag = flags->at; flag < flags->at + flags->count; flag++) {
        if (strcmp(flag->name, name) != 0) {
            continue;
        }
        if (value) {
            ld_usage_error(flags, "--%s is given twice", name);
        }
        flag->taken = true;
        value = flag->value;
    }
    return value;
}

bool ld_flags_take_switch(ld_flags *flags, const char *name)
{
    const char *value = ld_flags_take(flags, name);
    if (value && strcmp(value, "true") != 0) {
        ld_usage_error(flags, "--%s takes no value", name);
    }
    return value != NULL;
}

void ld_flags_finish(const ld_flags *flags, size_t words)
{
    for (const ld_flag *flag = flags->at; flag < flags->at + flags->count; flag++) {
        if (!flag->taken) {
            ld_usage_error(flags, "unknown flag --%s", flag->name);
        }
    }
    if (flags->word_count > words || flags->rest) {
        ld_usage_error(flags, "unexpected argument \"%s\"",
                       flags->word_count > words ? flags->words[words] : "--");
    }
    if (flags->word_count < words) {
        ld_usage_error(flags, "an argument is missing");
    }
}
