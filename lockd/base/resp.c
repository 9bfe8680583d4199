/* The Redis protocol: reading requests and replies, and writing them in RESP2 or RESP3. */
#include "lockd/base/resp.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_NUMBER_LINE 24 /* a type, a signed 64-bit number and CR LF */

/* Takes a line of at most `limit` bytes, and gives what lies between its type and its CR LF. */
static ld_parsed take_line(ld_bytes *input, size_t limit, ld_bytes *line)
{
    const char *end = memchr(input->data, '\n', ld_prefix(*input, limit).size);
    if (!end) {
        return input->size < limit ? LD_INCOMPLETE : LD_MALFORMED;
    }
    size_t size = (size_t)(end - input->data);
    if (size < 2 || end[-1] != '\r') {
        return LD_MALFORMED;
    }
    *line = (ld_bytes){input->data + 1, size - 2};
    *input = ld_after(*input, size + 1);
    return LD_PARSED;
}

static ld_parsed take_number(ld_bytes *input, int64_t *number)
{
    ld_bytes line;
    ld_parsed parsed = take_line(input, MAX_NUMBER_LINE, &line);
    if (parsed == LD_PARSED && !ld_parse_integer(line, number)) {
        return LD_MALFORMED;
    }
    return parsed;
}

static ld_parsed take_body(ld_bytes *input, size_t size, ld_bytes *body)
{
    if (input->size < size + 2) {
        return LD_INCOMPLETE;
    }
    if (memcmp(input->data + size, "\r\n", 2) != 0) {
        return LD_MALFORMED;
    }
    *body = (ld_bytes){input->data, size};
    *input = ld_after(*input, size + 2);
    return LD_PARSED;
}

static ld_parsed malformed(ld_argv *argv, const char *problem)
{
    argv->problem = problem;
    return LD_MALFORMED;
}

static const char too_large[] = "a request may have 1048576 bytes at most";
static const char too_many[] = "a request may have 8192 arguments at most";

static ld_parsed take_argument(ld_bytes *rest, size_t used, ld_argv *argv)
{
    if (rest->size == 0) {
        return LD_INCOMPLETE;
    }
    if (rest->data[0] != '$') {
        return malformed(argv, "expected '$': a request is a flat array of bulk strings");
    }
    int64_t size = 0;
    ld_parsed parsed = take_number(rest, &size);
    if (parsed == LD_MALFORMED || size < 0) {
        return malformed(argv, "invalid bulk length");
    }
    if (parsed == LD_INCOMPLETE) {
        return parsed;
    }
    if ((uint64_t)size + used > LD_MAX_REQUEST) {
        return malformed(argv, too_large);
    }
    argv->problem = "a bulk string is longer than its length says";
    return take_body(rest, (size_t)size, &argv->at[argv->count++]);
}

static ld_parsed parse_array(ld_bytes input, ld_argv *argv)
{
    ld_bytes rest = input;
    int64_t count = 0;
    ld_parsed parsed = take_number(&rest, &count);
    if (parsed == LD_MALFORMED) {
        return malformed(argv, "invalid multibulk length");
    }
    if (count > LD_MAX_ARGUMENTS) {
        return malformed(argv, too_many);
    }
    while (parsed == LD_PARSED && (int64_t)argv->count < count) {
        parsed = take_argument(&rest, input.size - rest.size, argv);
    }
    argv->wire_size = input.size - rest.size;
    return parsed;
}

/* Decodes what follows a backslash between double quotes. */
static char take_escape(ld_bytes *line)
{
    const unsigned char *at = (const unsigned char *)line->data;
    if (line->size >= 3 && at[0] == 'x' && isxdigit(at[1]) && isxdigit(at[2])) {
        char digits[] = {line->data[1], line->data[2], '\0'};
        *line = ld_after(*line, 3);
        return (char)strtol(digits, NULL, 16);
    }
    static const char letters[] = "nrtba";
    const char *letter = memchr(letters, at[0], sizeof letters - 1);
    *line = ld_after(*line, 1);
    if (letter) {
        return "\n\r\t\b\a"[letter - letters];
    }
    return (char)at[0];
}

/* Copies one word of an inline request to `*to`. Fails if its quotes do not balance. */
static bool take_word(ld_bytes *line, char **to)
{
    char quote = 0;
    while (line->size > 0 && (quote || !isspace((unsigned char)line->data[0]))) {
        char c = line->data[0];
        *line = ld_after(*line, 1);
        bool escapes = c == '\\' && line->size > 0;
        if (quote && c == quote) {
            return line->size == 0 || isspace((unsigned char)line->data[0]);
        }
        if (!quote && (c == '"' || c == '\'')) {
            quote = c;
        } else if (escapes && (quote == '"' || (quote == '\'' && line->data[0] == '\''))) {
            *(*to)++ = take_escape(line);
        } else {
            *(*to)++ = c;
        }
    }
    return !quote;
}

static ld_parsed parse_inline(ld_bytes input, ld_argv *argv)
{
    const char *end = memchr(input.data, '\n', ld_prefix(input, LD_MAX_INLINE).size);
    if (!end && input.size >= LD_MAX_INLINE) {
        return malformed(argv, "an inline request may have 65536 bytes at most");
    }
    if (!end) {
        return LD_INCOMPLETE;
    }
    ld_bytes line = {input.data, (size_t)(end - input.data)};
    argv->wire_size = line.size + 1;
    char *to = argv->unquoted;
    while (line.size > 0) {
        if (isspace((unsigned char)line.data[0])) {
            line = ld_after(line, 1);
            continue;
        }
        if (argv->count == LD_MAX_ARGUMENTS) {
            return malformed(argv, too_many);
        }
        char *word = to;
        if (!take_word(&line, &to)) {
            return malformed(argv, "unbalanced quotes in request");
        }
        argv->at[argv->count++] = (ld_bytes){word, (size_t)(to - word)};
    }
    return LD_PARSED;
}

ld_parsed ld_parse_request(ld_bytes input, ld_argv *argv)
{
    argv->count = 0;
    if (input.size == 0) {
        return LD_INCOMPLETE;
    }
    input = ld_prefix(input, LD_MAX_REQUEST);
    ld_parsed parsed = input.data[0] == '*' ? parse_array(input, argv) : parse_inline(input, argv);
    if (parsed == LD_INCOMPLETE && input.size == LD_MAX_REQUEST) {
        return malformed(argv, too_large);
    }
    return parsed;
}

ld_parsed ld_parse_value(ld_bytes *input, ld_value *value)
{
    if (input->size == 0) {
        return LD_INCOMPLETE;
    }
    ld_bytes rest = *input;
    ld_parsed parsed = LD_MALFORMED;
    *value = (ld_value){.type = rest.data[0], .text = ld_text("")};
    if (value->type == '+' || value->type == '-' || value->type == ',' || value->type == '_') {
        parsed = take_line(&rest, LD_MAX_REQUEST, &value->text);
    } else if (value->type && strchr(":$*%~", value->type)) {
        parsed = take_number(&rest, &value->number);
    }
    if (parsed == LD_PARSED && value->type == '$' && value->number >= 0) {
        if (value->number > LD_MAX_REQUEST) {
            return LD_MALFORMED;
        }
        parsed = take_body(&rest, (size_t)value->number, &value->text);
    }
    if (parsed == LD_PARSED) {
        *input = rest;
    }
    return parsed;
}

void ld_out_raw(ld_out out, ld_bytes encoded)
{
    if (out.buf) {
        ld_buf_add(out.buf, encoded);
    }
}

static void out_number(ld_out out, char type, int64_t number)
{
    char line[MAX_NUMBER_LINE];
    char *at = line + sizeof line;
    uint64_t rest = number < 0 ? -(uint64_t)number : (uint64_t)number;
    *--at = '\n';
    *--at = '\r';
    do {
        *--at = (char)('0' + rest % 10);
        rest /= 10;
    } while (rest);
    if (number < 0) {
        *--at = '-';
    }
    *--at = type;
    ld_out_raw(out, (ld_bytes){at, (size_t)(line + sizeof line - at)});
}

void ld_out_ok(ld_out out)
{
    ld_out_raw(out, ld_text("+OK\r\n"));
}

void ld_out_line(ld_out out, char type, ld_bytes text)
{
    if (!out.buf) {
        return;
    }
    char *line = ld_buf_extend(out.buf, text.size + 1);
    line[0] = type;
    ld_copy(line + 1, text);
    for (size_t i = 1; i <= text.size; i++) {
        if (line[i] == '\r' || line[i] == '\n') {
            line[i] = ' ';
        }
    }
    ld_out_raw(out, ld_text("\r\n"));
}

void ld_out_error(ld_out out, const char *format, ...)
{
    ld_buf text = {0};
    va_list arguments;
    va_start(arguments, format);
    ld_buf_vprintf(&text, format, arguments);
    va_end(arguments);
    ld_out_line(out, '-', ld_view(&text));
    ld_buf_free(&text);
}

void ld_out_integer(ld_out out, int64_t value)
{
    out_number(out, ':', value);
}

void ld_out_bulk(ld_out out, ld_bytes bytes)
{
    out_number(out, '$', (int64_t)bytes.size);
    ld_out_raw(out, bytes);
    ld_out_raw(out, ld_text("\r\n"));
}

void ld_out_text(ld_out out, const char *text)
{
    ld_out_bulk(out, ld_text(text));
}

void ld_out_digits(ld_out out, int64_t value)
{
    char text[MAX_NUMBER_LINE];
    (void)snprintf(text, sizeof text, "%" PRId64, value);
    ld_out_text(out, text);
}

void ld_out_double(ld_out out, double value)
{
    char text[32];
    (void)snprintf(text, sizeof text, "%.17g", value);
    if (out.resp3) {
        ld_out_line(out, ',', ld_text(text));
    } else {
        ld_out_text(out, text);
    }
}

void ld_out_verbatim(ld_out out, ld_bytes text)
{
    ld_bytes kind = ld_text(out.resp3 ? "txt:" : "");
    out_number(out, out.resp3 ? '=' : '$', (int64_t)(kind.size + text.size));
    ld_out_raw(out, kind);
    ld_out_raw(out, text);
    ld_out_raw(out, ld_text("\r\n"));
}

void ld_out_null(ld_out out)
{
    ld_out_raw(out, ld_text(out.resp3 ? "_\r\n" : "$-1\r\n"));
}

void ld_out_null_array(ld_out out)
{
    ld_out_raw(out, ld_text(out.resp3 ? "_\r\n" : "*-1\r\n"));
}

void ld_out_array(ld_out out, size_t count)
{
    out_number(out, '*', (int64_t)count);
}

void ld_out_set(ld_out out, size_t count)
{
    out_number(out, out.resp3 ? '~' : '*', (int64_t)count);
}

void ld_out_map(ld_out out, size_t pairs)
{
    out_number(out, out.resp3 ? '%' : '*', (int64_t)(out.resp3 ? pairs : pairs * 2));
}

void ld_out_push(ld_out out, size_t count)
{
    out_number(out, out.resp3 ? '>' : '*', (int64_t)count);
}

void ld_out_request(ld_buf *buf, const ld_bytes *arguments, size_t count)
{
    ld_out out = {.buf = buf};
    ld_out_array(out, count);
    for (size_t i = 0; i < count; i++) {
        ld_out_bulk(out, arguments[i]);
    }
}
