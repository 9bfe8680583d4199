/* The Redis protocol: reading requests and replies, and writing them in RESP2 or RESP3. */
#ifndef LOCKD_BASE_RESP_H
#define LOCKD_BASE_RESP_H

#include "lockd/base/bytes.h"

#define LD_MAX_REQUEST (1U << 20) /* bytes of a request on the wire */
#define LD_MAX_INLINE (64U << 10) /* bytes of an inline request */
#define LD_MAX_ARGUMENTS 8192

typedef enum ld_parsed { LD_PARSED, LD_INCOMPLETE, LD_MALFORMED } ld_parsed;

/* A request. Its arguments point into the input or into `unquoted`, until the next parse. */
typedef struct ld_argv {
    size_t count; /* 0 for an empty request, which gets no reply */
    size_t wire_size;
    const char *problem; /* why it is malformed */
    ld_bytes at[LD_MAX_ARGUMENTS];
    char unquoted[LD_MAX_INLINE];
} ld_argv;

/* Parses the first request in `input`. It is never incomplete at LD_MAX_REQUEST bytes. */
ld_parsed ld_parse_request(ld_bytes input, ld_argv *argv);

/* One value. The elements of an aggregate follow it as values of their own. */
typedef struct ld_value {
    char type;      /* one of + - : $ *, or of RESP3's _ , % ~ */
    int64_t number; /* the integer or the length, which is -1 for a null */
    ld_bytes text;
} ld_value;

/* Parses the first value of `input` and, if it is whole, moves past it. */
ld_parsed ld_parse_value(ld_bytes *input, ld_value *value);

/* Where a reply goes. Without a buffer it is dropped. */
typedef struct ld_out {
    ld_buf *buf;
    bool resp3;
} ld_out;

void ld_out_raw(ld_out out, ld_bytes encoded);
void ld_out_ok(ld_out out);
/* A status (+) or error (-) line. Line breaks become spaces, so that no text forges a reply. */
void ld_out_line(ld_out out, char type, ld_bytes text);
void ld_out_error(ld_out out, const char *format, ...) LD_PRINTF(2, 3);
void ld_out_integer(ld_out out, int64_t value);
void ld_out_bulk(ld_out out, ld_bytes bytes);
void ld_out_text(ld_out out, const char *text);
/* A number as a bulk string. */
void ld_out_digits(ld_out out, int64_t value);
void ld_out_double(ld_out out, double value);
void ld_out_verbatim(ld_out out, ld_bytes text);
void ld_out_null(ld_out out);
void ld_out_null_array(ld_out out);
void ld_out_array(ld_out out, size_t count);
void ld_out_set(ld_out out, size_t count);
void ld_out_map(ld_out out, size_t pairs);
/* What a subscriber is sent. */
void ld_out_push(ld_out out, size_t count);
void ld_out_request(ld_buf *buf, const ld_bytes *arguments, size_t count);

#endif
