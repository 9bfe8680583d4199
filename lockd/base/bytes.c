/* Byte strings, growing buffers and little-endian fields. */
#include "lockd/base/bytes.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "lockd/base/messages.h"

void *ld_realloc(void *memory, size_t size)
{
    void *resized = realloc(memory, size ? size : 1);
    if (!resized) {
        ld_fatal("out of memory: could not allocate %zu bytes", size);
    }
    return resized;
}

void *ld_alloc(size_t size)
{
    return memset(ld_realloc(NULL, size), 0, size);
}

ld_bytes ld_take_until(ld_bytes *text, const char *ends)
{
    size_t size = 0;
    while (size < text->size && !strchr(ends, text->data[size])) {
        size++;
    }
    ld_bytes word = ld_prefix(*text, size);
    *text = ld_after(*text, size + (size < text->size));
    return word;
}

bool ld_equal(ld_bytes a, ld_bytes b)
{
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

int ld_compare(ld_bytes a, ld_bytes b)
{
    int order = a.size && b.size ? memcmp(a.data, b.data, ld_min(a.size, b.size)) : 0;
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

bool ld_is(ld_bytes bytes, const char *word)
{
    return bytes.size == strlen(word) && strncasecmp(bytes.data, word, bytes.size) == 0;
}

bool ld_is_plain(ld_bytes bytes)
{
    for (size_t i = 0; i < bytes.size; i++) {
        if (bytes.data[i] < '!' || bytes.data[i] > '~') {
            return false;
        }
    }
    return true;
}

bool ld_parse_integer(ld_bytes bytes, int64_t *value)
{
    bool negative = bytes.size > 0 && bytes.data[0] == '-';
    ld_bytes digits = ld_after(bytes, negative);
    if (digits.size == 0 || (digits.data[0] == '0' && bytes.size > 1)) {
        return false;
    }
    int64_t sum = 0;
    for (size_t i = 0; i < digits.size; i++) {
        int digit = digits.data[i] - '0';
        if (digit < 0 || digit > 9 || __builtin_mul_overflow(sum, 10, &sum) ||
            __builtin_add_overflow(sum, negative ? -digit : digit, &sum)) {
            return false;
        }
    }
    *value = sum;
    return true;
}

char *ld_buf_extend(ld_buf *buf, size_t size)
{
    size_t needed = buf->size + size;
    if (needed > buf->capacity || !buf->data) {
        size_t doubled = buf->capacity ? buf->capacity * 2 : 120;
        buf->capacity = needed > doubled ? needed : doubled;
        buf->data = ld_realloc(buf->data, buf->capacity);
    }
    buf->size = needed;
    return buf->data + needed - size;
}

void ld_buf_add(ld_buf *buf, ld_bytes bytes)
{
    if (bytes.size) {
        ld_copy(ld_buf_extend(buf, bytes.size), bytes);
    }
}

void ld_buf_vprintf(ld_buf *buf, const char *format, va_list arguments)
{
    char *text = NULL;
    int size = vasprintf(&text, format, arguments);
    if (size < 0) {
        ld_fatal("out of memory: could not format a message");
    }
    ld_buf_add(buf, (ld_bytes){text, (size_t)size});
    free(text);
}

void ld_buf_printf(ld_buf *buf, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    ld_buf_vprintf(buf, format, arguments);
    va_end(arguments);
}

void ld_buf_drop(ld_buf *buf, size_t leading)
{
    buf->size -= leading;
    if (leading && buf->size) {
        memmove(buf->data, buf->data + leading, buf->size);
    }
}

void ld_buf_free(ld_buf *buf)
{
    free(buf->data);
    *buf = (ld_buf){0};
}

void ld_put_bytes(ld_buf *buf, ld_bytes bytes)
{
    ld_put(buf, bytes.size, 4);
    ld_buf_add(buf, bytes);
}
