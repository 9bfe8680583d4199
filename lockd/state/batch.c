/* Encodes and decodes batches.
 *
 * A batch is u8 format, u8 flags, u64 ticket, from format 2 on u32 generation and u64 stamp, then
 * operations. An operation is u8 code, u8 mask, u16 flags with the database in the top four bits,
 * then the fields whose bit is in the mask: key, value and extra (u32 size and bytes), and number,
 * wait_ms and id (u64). A field that is left out is empty or 0. */
#include "lockd/state/batch.h"

enum { STRING_FIELDS = 3, NUMBER_FIELDS = 3, FLAG_BITS = 12 };

void ld_batch_begin(ld_buf *buf, const ld_batch *batch)
{
    ld_put(buf, batch->format, 1);
    ld_put(buf, batch->flags, 1);
    ld_put(buf, batch->ticket, 8);
    if (batch->format >= 2) {
        ld_put(buf, batch->generation, 4);
        ld_put(buf, batch->stamp_ms, 8);
    }
}

bool ld_batch_open(ld_bytes bytes, ld_batch *batch)
{
    ld_reader reader = {.rest = bytes};
    batch->format = (uint8_t)ld_get(&reader, 1);
    batch->flags = (uint8_t)ld_get(&reader, 1);
    batch->ticket = ld_get(&reader, 8);
    batch->generation = batch->format >= 2 ? ld_get(&reader, 4) : 0;
    batch->stamp_ms = batch->format >= 2 ? ld_get(&reader, 8) : 0;
    batch->ops = reader.rest;
    return batch->format >= 1 && batch->format <= LD_FORMAT && !reader.failed;
}

void ld_op_add(ld_buf *buf, const ld_op *op)
{
    const ld_bytes strings[STRING_FIELDS] = {op->key, op->value, op->extra};
    const uint64_t numbers[NUMBER_FIELDS] = {(uint64_t)op->number, op->wait_ms, op->id};
    size_t mask_at = buf->size + 1;
    unsigned mask = 0;
    uint64_t flags = op->flags | (uint64_t)op->db << FLAG_BITS;
    ld_put(buf, (uint64_t)op->code | flags << 16, 4);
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
    if (ops->size == 0) {
        return false;
    }
    ld_reader reader = {.rest = *ops};
    uint64_t head = ld_get(&reader, 4);
    uint64_t mask = head >> 8 & 0xff;
    const ld_bytes empty = {"", 0};
    op->code = (ld_opcode)(head & 0xff);
    op->flags = (uint16_t)(head >> 16 & ((1U << FLAG_BITS) - 1));
    op->db = (uint8_t)(head >> (16 + FLAG_BITS));
    op->key = mask & 1 ? ld_get_bytes(&reader) : empty;
    op->value = mask & 2 ? ld_get_bytes(&reader) : empty;
    op->extra = mask & 4 ? ld_get_bytes(&reader) : empty;
    op->number = mask & 8 ? (int64_t)ld_get(&reader, 8) : 0;
    op->wait_ms = mask & 16 ? ld_get(&reader, 8) : 0;
    op->id = mask & 32 ? ld_get(&reader, 8) : 0;
    if (reader.failed || mask >> (STRING_FIELDS + NUMBER_FIELDS)) {
        return false;
    }
    *ops = reader.rest;
    return true;
}

static bool is_among(const ld_op *op, ld_opcode first, ld_opcode last)
{
    return op->code >= first && op->code <= last;
}

static bool fits_format_1(const ld_op *op)
{
    if (!is_among(op, LD_OP_WATCHED, LD_OP_PERSIST)) {
        return is_among(op, LD_OP_LITERAL, LD_OP_RAISE_TOKENS) || ld_op_on_lock(op);
    }
    return op->db == 0 && !(op->flags & (LD_IF_LATER | LD_IF_SOONER)) &&
           !(op->code == LD_OP_SET && op->number < 0);
}

uint8_t ld_ops_format(ld_bytes ops)
{
    for (ld_op op; ld_op_next(&ops, &op);) {
        if (!fits_format_1(&op)) {
            return 2;
        }
    }
    return 1;
}

ld_type ld_op_type(const ld_op *op)
{
    if (op->code == LD_OP_GET || op->code == LD_OP_SET || op->code == LD_OP_INCREMENT ||
        is_among(op, LD_OP_PUT, LD_OP_GETEX)) {
        return LD_STRING;
    }
    if (is_among(op, LD_OP_HSET, LD_OP_HGETALL)) {
        return LD_HASH;
    }
    if (is_among(op, LD_OP_LPUSH, LD_OP_BLPOP)) {
        return LD_LIST;
    }
    if (is_among(op, LD_OP_SADD, LD_OP_SMEMBERS)) {
        return LD_SET;
    }
    return is_among(op, LD_OP_ZADD, LD_OP_ZREMRANGEBYSCORE) ? LD_SORTED_SET : LD_ANY_TYPE;
}

bool ld_op_on_key(const ld_op *op)
{
    return is_among(op, LD_OP_WATCHED, LD_OP_GETEX) || ld_op_type(op) != LD_ANY_TYPE;
}

bool ld_op_on_database(const ld_op *op)
{
    return is_among(op, LD_OP_KEYS, LD_OP_FLUSH);
}

bool ld_op_on_lock(const ld_op *op)
{
    return is_among(op, LD_OP_LOCK_TIMEOUT, LD_OP_DESCRIBE);
}
