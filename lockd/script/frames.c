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
    if (size > MAX_BODY) {
        return LD_MALFORMED;
    }
    if (reader.failed || reader.rest.size < size) {
        return LD_INCOMPLETE;
    }
    message->body = ld_prefix(reader.rest, size);
    message->wire_size = HEADER_SIZE + size;
    return LD_PARSED;
}

void ld_job_order_add(ld_buf *buf, const ld_job_order *order)
{
    ld_put(buf, LD_MESSAGE_JOB, 1);
    ld_put(buf, 1 + 8 + 2 * 4 + order->copies.size + order->program.size, 4);
    ld_put(buf, order->flags, 1);
    ld_put(buf, order->date_us, 8);
    ld_put_bytes(buf, order->copies);
    ld_put_bytes(buf, order->program);
}

bool ld_job_order_parse(ld_bytes body, ld_job_order *order)
{
    ld_reader reader = {.rest = body};
    order->flags = (uint8_t)ld_get(&reader, 1);
    order->date_us = ld_get(&reader, 8);
    order->copies = ld_get_bytes(&reader);
    order->program = ld_get_bytes(&reader);
    return !reader.failed;
}

void ld_job_result_add(ld_buf *buf, const ld_job_result *result)
{
    ld_put(buf, LD_MESSAGE_RESULT, 1);
    ld_put(buf, 1 + 3 * 4 + result->guards.size + result->writes.size + result->reply.size, 4);
    ld_put(buf, result->read_date, 1);
    ld_put_bytes(buf, result->guards);
    ld_put_bytes(buf, result->writes);
    ld_put_bytes(buf, result->reply);
}

bool ld_job_result_parse(ld_bytes body, ld_job_result *result)
{
    ld_reader reader = {.rest = body};
    result->read_date = ld_get(&reader, 1) != 0;
    result->guards = ld_get_bytes(&reader);
    result->writes = ld_get_bytes(&reader);
    result->reply = ld_get_bytes(&reader);
    return !reader.failed;
}

void ld_script_sha(ld_bytes source, char sha[LD_SHA_SIZE + 1])
{
    SHA1Data((const uint8_t *)source.data, source.size, sha);
}
