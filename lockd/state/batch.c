/* Encodes and decodes batches.
 *
 * A batch is u8 version, u8 flags, u64 ticket, then operations. An operation is u8 code, u8 mask,
 * u16 flags, then the fields whose bit is in the mask: key, value and extra (u32 size and bytes),
 * and number, wait_ms and id (u64). A field that is left out is empty or 0. */
#include "lockd/state/batch.h"

enum { STRING_FIELDS = 3, NUMBER_FIELDS = 3 };

void ld_batch_begin(ld_buf *buf, uint8_t flags, uint64_t ticket)
{
    ld_put(buf, LD_BATCH_VERSION, 1);
    ld_put(buf, flags, 1);
    ld_put(buf, ticket, 8);
}

bool ld_batch_open(ld_bytes bytes, ld_batch *batch)
{
    ld_reader reader = {.rest = bytes};
    uint64_t version = ld_get(&reader, 1);
    batch->flags = (uint8_t)ld_get(&reader, 1);
    batch->ticket = ld_get(&reader, 8);
    batch->ops = reader.rest;
    return version == LD_BATCH_VERSION && !reader.failed;
}

void ld_op_add(ld_buf *buf, const ld_op *op)
{
    const ld_bytes strings[STRING_FIELDS] = {op->key, op->value, op->extra};
    const uint64_t numbers[NUMBER_FIELDS] = {(uint64_t)op->number, op->wait_ms, op->id};
    size_t mask_at = buf->size + 1;
    unsigned mask = 0;
    ld_put(buf, (uint64_t)op->code | (uint64_t)op->flags << 16, 4);
    for (unsigned i = 0; i < STRING_FIELDS; i++) {
        if (strings[i].size) {
            mask |= 1U << i;
            ld_put_bytes(buf, strings[i]);
        }
    }
    for (unsigned i = 0; i < NUMBER_FIELDS; i++) {
        if (numbers[i]) {
            mask |= 1U << (STRING_FIELDS + i);
            ld_put(buf, numbers[i], 8);
        }
    }
    buf->data[mask_at] = (char)mask;
}

bool ld_op_next(ld_bytes *ops, ld_op *op)
{
    if (ops->size == 0)
        return false;
    ld_reader reader = {.rest = *ops};
    uint64_t head = ld_get(&reader, 4);
    uint64_t mask = head >> 8 & 0xff;
    const ld_bytes empty = {"", 0};
    op->code = (ld_opcode)(head & 0xff);
    op->flags = (uint16_t)(head >> 16);
    op->key = mask & 1 ? ld_get_bytes(&reader) : empty;
    op->value = mask & 2 ? ld_get_bytes(&reader) : empty;
    op->extra = mask & 4 ? ld_get_bytes(&reader) : empty;
    op->number = mask & 8 ? (int64_t)ld_get(&reader, 8) : 0;
    op->wait_ms = mask & 16 ? ld_get(&reader, 8) : 0;
    op->id = mask & 32 ? ld_get(&reader, 8) : 0;
    if (reader.failed || mask >> (STRING_FIELDS + NUMBER_FIELDS))
        return false;
    *ops = reader.rest;
    return true;
}

bool ld_op_on_string(const ld_op *op)
{
    return op->code >= LD_OP_WATCHED && op->code <= LD_OP_PERSIST;
}

bool ld_op_on_lock(const ld_op *op)
{
    return op->code >= LD_OP_LOCK_TIMEOUT && op->code <= LD_OP_DESCRIBE;
}
