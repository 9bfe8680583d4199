/* Frames the messages between the server and a script worker: u8 type, u32 size, body. */
#include "lockd/script/frames.h"

#include <sha1.h>

#define HEADER_SIZE 5
#define MAX_BODY (4 * RINGSTAR_MAX_REPLY)

void ld_message_add(ld_buf *buf, ld_message_type type, ld_bytes body)
{
    ld_put(buf, type, 1);
    ld_put_bytes(buf, body);
}

ld_parsed ld_message_parse(ld_bytes input, ld_message *message)
{
    ld_reader reader = {.rest = input};
    message->type = (ld_message_type)ld_get(&reader, 1);
    uint64_t size = ld_get(&reader, 4);
    if (size > MAX_BODY)
        return LD_MALFORMED;
    if (reader.failed || reader.rest.size < size)
        return LD_INCOMPLETE;
    message->body = ld_prefix(reader.rest, size);
    message->wire_size = HEADER_SIZE + size;
    return LD_PARSED;
}

void ld_script_sha(ld_bytes source, char sha[LD_SHA_SIZE + 1])
{
    SHA1Data((const uint8_t *)source.data, source.size, sha);
}
