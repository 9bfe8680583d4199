/* Reads settings from an INI file, as people and their editors write one. */
#include <iconv.h>
#include <ini.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/settings/values.h"

#define MAX_FILE (256U << 10)
#define MAX_LINE 8192

typedef struct source {
    ld_settings *settings;
    ld_bytes rest;
    int line;
    bool failed;
} source;

static bool starts_with(ld_bytes bytes, const char *prefix)
{
    return ld_equal(ld_prefix(bytes, strlen(prefix)), ld_text(prefix));
}

/* Converts text that its byte-order mark shows to be UTF-16 or UTF-32. */
static bool decode(ld_buf *text)
{
    ld_bytes bytes = ld_view(text);
    bool wide = ld_equal(ld_prefix(bytes, 4), (ld_bytes){"\xff\xfe\0\0", 4}) ||
                ld_equal(ld_prefix(bytes, 4), (ld_bytes){"\0\0\xfe\xff", 4});
    if (wide || starts_with(bytes, "\xff\xfe") || starts_with(bytes, "\xfe\xff")) {
        iconv_t converter = iconv_open("UTF-8", wide ? "UTF-32" : "UTF-16");
        if ((intptr_t)converter == -1) {
            return false;
        }
        ld_buf utf8 = {0};
        size_t room = text->size * 2;
        char *from = text->data;
        char *to = ld_buf_extend(&utf8, room);
        size_t converted = iconv(converter, &from, &text->size, &to, &room);
        iconv_close(converter);
        utf8.size -= room;
        ld_buf_free(text);
        *text = utf8;
        if (converted == (size_t)-1) {
            return false;
        }
    }
    return !memchr(ld_view(text).data, '\0', text->size);
}

/* The size of the space, tab, no-break space or byte-order mark that `bytes` start with, or 0. */
static size_t blank_size(ld_bytes bytes)
{
    static const char *const blanks[] = {" ", "\t", "\xc2\xa0", "\xef\xbb\xbf"};
    for (size_t i = 0; i < LD_COUNT(blanks); i++) {
        if (starts_with(bytes, blanks[i])) {
            return strlen(blanks[i]);
        }
    }
    return 0;
}

/* Hands inih one line with plain spaces, and unindented, lest it continue the line before. */
static char *next_line(char *line, int room, void *argument)
{
    source *from = argument;
    if (from->failed || from->rest.size == 0) {
        return NULL;
    }
    from->line++;
    int size = 0;
    while (from->rest.size && from->rest.data[0] != '\n' && from->rest.data[0] != '\r') {
        if (size + 2 >= room) {
            from->failed = !ld_settings_fail(from->settings, "the line is too long");
            return NULL;
        }
        size_t blank = blank_size(from->rest);
        if (!blank || size > 0) {
            line[size++] = (char)(blank ? ' ' : from->rest.data[0]);
        }
        from->rest = ld_after(from->rest, blank ? blank : 1);
    }
    from->rest = ld_after(from->rest, starts_with(from->rest, "\r\n") ? 2 : from->rest.size > 0);
    line[size] = '\0';
    return line;
}

static bool is_comment(char c)
{
    return c == '#' || c == ';';
}

/* Strips a value of its quotes and of a comment after it, in place. NULL if a quote is astray. */
static char *bare_value(char *value)
{
    if (*value == '"' || *value == '\'') {
        char *close = strchr(value + 1, *value);
        if (!close) {
            return NULL;
        }
        const char *after = close + 1 + strspn(close + 1, " ");
        *close = '\0';
        return !*after || is_comment(*after) ? value + 1 : NULL;
    }
    if (starts_with(ld_text(value), "\u201c") || starts_with(ld_text(value), "\u2018")) {
        return NULL;
    }
    size_t size = 0;
    while (value[size] && !(is_comment(value[size]) && (size == 0 || value[size - 1] == ' '))) {
        size++;
    }
    while (size > 0 && value[size - 1] == ' ') {
        size--;
    }
    value[size] = '\0';
    return value;
}

/* A path in a code page would silently name another directory. */
static bool is_utf8(const char *text)
{
    locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
    if (!utf8) {
        return true;
    }
    locale_t before = uselocale(utf8);
    bool valid = mbstowcs(NULL, text, 0) != (size_t)-1;
    uselocale(before);
    freelocale(utf8);
    return valid;
}

/* A semicolon between peers, with a space before it, would make a comment of all but the first. */
static bool hides_peers(const char *name, const char *value, const char *bare)
{
    const char *rest = strstr(value, " ;");
    if (!ld_is(ld_text(name), "peers") || !rest || strstr(bare, " ;")) {
        return false;
    }
    rest += strspn(rest, " ;");
    size_t digits = strspn(rest, "0123456789");
    return digits > 0 && rest[digits] == '=' && !memchr(value, '#', (size_t)(rest - value));
}

static bool take_pair(ld_settings *settings, const char *section, const char *name,
                      const char *value)
{
    if (*section && !ld_is(ld_text(section), "ringstar") && !ld_is(ld_text(section), "serve")) {
        return ld_settings_fail(settings, "%s is in the unknown section [%s]; use [ringstar]", name,
                                section);
    }
    char copy[MAX_LINE];
    (void)snprintf(copy, sizeof copy, "%s", value);
    const char *bare = bare_value(copy);
    if (!bare) {
        return ld_settings_fail(settings, "%s: put the whole value in one pair of straight quotes",
                                name);
    }
    if (hides_peers(name, value, bare)) {
        return ld_settings_fail(settings, "peers: \";\" starts a comment, which would hide the "
                                          "replicas after it; separate them with commas");
    }
    if (!is_utf8(bare)) {
        return ld_settings_fail(settings, "%s is not UTF-8; save the file as UTF-8", name);
    }
    return ld_settings_set(settings, name, bare, true);
}

static int on_pair(void *argument, const char *section, const char *name, const char *value)
{
    source *from = argument;
    from->failed = !take_pair(from->settings, section, name, value);
    return !from->failed;
}

static bool parse(ld_settings *settings, const char *path, ld_bytes text)
{
    source from = {.settings = settings, .rest = text};
    ini_max_line = MAX_LINE;
    ini_allow_inline_comments = false; /* inih would find them inside quotes too */
    int first_bad = ini_parse_stream(next_line, &from, on_pair, &from);
    if (from.failed && (first_bad == 0 || first_bad == from.line)) {
        return ld_settings_fail(settings, "%s:%d: %s", path, from.line, settings->problem);
    }
    return first_bad == 0 ||
           ld_settings_fail(settings, "%s:%d: expected \"name = value\"", path, first_bad);
}

bool ld_settings_read(ld_settings *settings, const char *path)
{
    ld_buf text = {0};
    const char *problem = ld_read_file(path, MAX_FILE, &text);
    if (!problem && !decode(&text)) {
        problem = "it is not text; save it as UTF-8";
    }
    bool read = problem ? ld_settings_fail(settings, "cannot read %s: %s", path, problem)
                        : parse(settings, path, ld_view(&text));
    ld_buf_free(&text);
    return read;
}
