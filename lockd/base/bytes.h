/* Byte strings, growing buffers and little-endian fields. */
#ifndef LOCKD_BASE_BYTES_H
#define LOCKD_BASE_BYTES_H

#include <endian.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LD_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define LD_CONTAINER(pointer, type, member)                                                        \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))
#define LD_PRINTF(format_at, first_at) __attribute__((format(printf, format_at, first_at)))

static inline uint64_t ld_min(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t ld_max(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

/* The difference, or 0 if `b` is larger. */
static inline uint64_t ld_minus(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

/* Borrowed bytes, which may hold any value and end in no NUL. */
typedef struct ld_bytes {
    const char *data;
    size_t size;
} ld_bytes;

/* Owned bytes. All zeros is an empty buffer. */
typedef struct ld_buf {
    char *data;
    size_t size;
    size_t capacity;
} ld_buf;

/* Both stop the process when memory runs out: a replica cannot skip a command, and every use is
 * bounded by a limit. ld_alloc() returns zeros. */
void *ld_alloc(size_t size) __attribute__((returns_nonnull));
void *ld_realloc(void *memory, size_t size) __attribute__((returns_nonnull));

static inline ld_bytes ld_text(const char *text)
{
    return (ld_bytes){text, strlen(text)};
}

static inline ld_bytes ld_view(const ld_buf *buf)
{
    return (ld_bytes){buf->data ? buf->data : "", buf->size};
}

static inline ld_bytes ld_after(ld_bytes bytes, size_t skipped)
{
    return skipped ? (ld_bytes){bytes.data + skipped, bytes.size - skipped} : bytes;
}

static inline ld_bytes ld_prefix(ld_bytes bytes, size_t most)
{
    return (ld_bytes){bytes.data, bytes.size < most ? bytes.size : most};
}

/* Takes what precedes the first of `ends`, and moves past that. */
ld_bytes ld_take_until(ld_bytes *text, const char *ends);

static inline void ld_copy(void *to, ld_bytes from)
{
    if (from.size) {
        memcpy(to, from.data, from.size);
    }
}

bool ld_equal(ld_bytes a, ld_bytes b);

/* As memcmp() orders them, and a beginning before the whole. */
int ld_compare(ld_bytes a, ld_bytes b);

/* Whether `bytes` spell `word`, in any letter case. */
bool ld_is(ld_bytes bytes, const char *word);

/* Whether all are printable ASCII, and none is a space. */
bool ld_is_plain(ld_bytes bytes);

/* Accepts only the canonical decimal form, as Redis does: no plus, spaces or leading zeros. */
bool ld_parse_integer(ld_bytes bytes, int64_t *value);

/* Adds `size` bytes for the caller to fill. */
char *ld_buf_extend(ld_buf *buf, size_t size);
void ld_buf_add(ld_buf *buf, ld_bytes bytes);
void ld_buf_printf(ld_buf *buf, const char *format, ...) LD_PRINTF(2, 3);
void ld_buf_vprintf(ld_buf *buf, const char *format, va_list arguments) LD_PRINTF(2, 0);
void ld_buf_drop(ld_buf *buf, size_t leading);
void ld_buf_free(ld_buf *buf);

static inline void ld_put(ld_buf *buf, uint64_t value, size_t width)
{
    uint64_t little = htole64(value);
    memcpy(ld_buf_extend(buf, width), &little, width);
}

void ld_put_bytes(ld_buf *buf, ld_bytes bytes);

/* Reads what ld_put() and ld_put_bytes() wrote. Past the end it fails and gives zeros. */
typedef struct ld_reader {
    ld_bytes rest;
    bool failed;
} ld_reader;

static inline ld_bytes ld_get_run(ld_reader *reader, size_t size)
{
    if (reader->failed || size > reader->rest.size) {
        reader->failed = true;
        return ld_text("");
    }
    ld_bytes taken = {reader->rest.data, size};
    reader->rest = ld_after(reader->rest, size);
    return taken;
}

static inline uint64_t ld_get(ld_reader *reader, size_t width)
{
    uint64_t little = 0;
    ld_copy(&little, ld_get_run(reader, width));
    return le64toh(little);
}

static inline ld_bytes ld_get_bytes(ld_reader *reader)
{
    return ld_get_run(reader, ld_get(reader, 4));
}

#endif
