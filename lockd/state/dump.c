/* Saves and loads the store. Commands go on during a save: a shard is encoded by the saving thread
 * or by the first command to change it, whichever comes first.
 *
 * The format is u32 magic, u32 format, then parts, each a u64 size and that many bytes: the head,
 * and each shard, which has no bytes if it was never used. Format 1 lacks what is in brackets. It
 * is written until the store is given a batch in format 2, which shows that every replica reads
 * that. [head]: u64 date, the timeline shard:  u64 version, deleted_at, token, claim; u32 count,
 * keys; u32 count, locks key:    [u8 database], name, [u8 type], the string or collection, u64
 * version, ttl collection: u32 count, then for each item its name, and its value or u64 score if it
 * has one lock:   name, then for each party u8 1 and the party, then u8 0 party:  owner, u64 token,
 * hold_ms, wait_id, u8 shared, ttl ttl:    u64 id, u64 ms left, [if it has an id: u64 promised,
 * latest, and the two spans]. The loader counts what is left from later on, so it is never early.
 */
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/state/types.h"

#define MAGIC 0x4b4c5352U /* "RSLK" */
#define READ_STEP (1U << 20)

typedef struct saver {
    ld_buf *buf;
    uint8_t format;
    uint64_t now_ms;
} saver;

size_t ld_value_size(const ld_key *key)
{
    return 5 + (key->type == LD_STRING
                    ? key->value_size
                    : key->collection->bytes + 12 * key->collection->items.count);
}

void ld_value_save(ld_buf *buf, const ld_key *key)
{
    ld_put(buf, key->type, 1);
    if (key->type == LD_STRING) {
        ld_put_bytes(buf, ld_string_value(key));
        return;
    }
    const ld_row *row = &key->collection->items;
    ld_put(buf, row->count, 4);
    for (size_t i = 0; i < row->count; i++) {
        uint64_t score = 0;
        memcpy(&score, &row->at[i]->score, sizeof score);
        ld_put_bytes(buf, ld_item_name(row->at[i]));
        if (key->type == LD_HASH) {
            ld_put_bytes(buf, ld_item_value(row->at[i]));
        } else if (key->type == LD_SORTED_SET) {
            ld_put(buf, score, 8);
        }
    }
}

static void put_ttl(const saver *s, const ld_ttl *ttl)
{
    ld_put(s->buf, ttl->id, 8);
    ld_put(s->buf, ttl->id ? ld_minus(ttl->deadline_ms, s->now_ms) : 0, 8);
    if (s->format >= 2 && ttl->id) {
        ld_put(s->buf, ttl->promised_ms, 8);
        ld_put(s->buf, ttl->latest_ms, 8);
        ld_put(s->buf, ttl->spans_ms[0], 8);
        ld_put(s->buf, ttl->spans_ms[1], 8);
    }
}

static void put_key(const saver *s, const ld_key *key)
{
    if (s->format >= 2) {
        ld_put(s->buf, key->db, 1);
    }
    ld_put_bytes(s->buf, ld_entry_key(&key->entry));
    if (s->format >= 2) {
        ld_value_save(s->buf, key);
    } else {
        ld_put_bytes(s->buf, ld_string_value(key));
    }
    ld_put(s->buf, key->version, 8);
    put_ttl(s, &key->ttl);
}

static void put_lock(const saver *s, const ld_lock *lock)
{
    ld_put_bytes(s->buf, ld_entry_key(&lock->entry));
    for (const ld_party *party = lock->parties; party; party = party->next) {
        ld_put(s->buf, 1, 1);
        ld_put_bytes(s->buf, ld_party_owner(party));
        ld_put(s->buf, party->token, 8);
        ld_put(s->buf, party->hold_ms, 8);
        ld_put(s->buf, party->wait_id, 8);
        ld_put(s->buf, party->shared, 1);
        put_ttl(s, &party->ttl);
    }
    ld_put(s->buf, 0, 1);
}

static void put_shard(ld_buf *buf, const ld_shard *shard, uint8_t format)
{
    if (!shard->version && !shard->token && !shard->claim) {
        return;
    }
    /* The clock rounds down, so up to a millisecond more may be left than it shows. */
    const saver s = {buf, format, ld_now_ms() - 1};
    ld_put(buf, shard->version, 8);
    ld_put(buf, shard->deleted_at, 8);
    ld_put(buf, shard->token, 8);
    ld_put(buf, shard->claim, 8);
    uint64_t keys = 0;
    for (size_t db = 0; db < LD_DATABASES; db++) {
        keys += shard->keys[db].count;
    }
    ld_put(buf, keys, 4);
    for (size_t db = 0; db < LD_DATABASES; db++) {
        for (const ld_entry *entry = NULL; (entry = ld_table_next(&shard->keys[db], entry));) {
            put_key(&s, (const ld_key *)entry);
        }
    }
    ld_put(buf, shard->locks.count, 4);
    for (const ld_entry *entry = NULL; (entry = ld_table_next(&shard->locks, entry));) {
        put_lock(&s, (const ld_lock *)entry);
    }
}

void ld_shard_preserve(ld_store *store, ld_shard *shard)
{
    /* Pairs with the release that ends a save, after which the saver reads no shard. */
    if (!atomic_load_explicit(&store->saving, memory_order_acquire)) {
        return;
    }
    pthread_mutex_lock(&store->mutex);
    if (shard->unsaved) {
        put_shard(&shard->saved, shard, store->saving_format);
    }
    shard->unsaved = false;
    pthread_mutex_unlock(&store->mutex);
}

static bool write_number(ringstar_stream *out, uint64_t number)
{
    ld_buf buf = {0};
    ld_put(&buf, number, 8);
    bool written = ringstar_stream_write(out, buf.data, buf.size) == RINGSTAR_OK;
    ld_buf_free(&buf);
    return written;
}

static bool write_part(ringstar_stream *out, ld_bytes part)
{
    return write_number(out, part.size) &&
           (part.size == 0 || ringstar_stream_write(out, part.data, part.size) == RINGSTAR_OK);
}

static bool write_shard(ld_store *store, ld_shard *shard, ringstar_stream *out)
{
    ld_shard_preserve(store, shard);
    return write_part(out, ld_view(&shard->saved));
}

bool ld_store_save(void *state, ringstar_stream *out)
{
    ld_store *store = state;
    for (size_t i = 0; i < LD_SHARDS; i++) {
        store->shards[i].unsaved = true;
    }
    ld_buf head = {0};
    ld_put(&head, store->date_us, 8);
    ld_timeline_save(&store->timeline, ld_now_ms(), &head);
    store->saving_format = store->format;
    atomic_store(&store->saving, true);
    ringstar_stream_detach(out);

    bool whole = write_number(out, (uint64_t)store->saving_format << 32 | MAGIC) &&
                 (store->saving_format < 2 || write_part(out, ld_view(&head)));
    ld_buf_free(&head);
    for (ld_shard *shard = store->shards; shard < store->shards + LD_SHARDS; shard++) {
        whole = whole && write_shard(store, shard, out);
        pthread_mutex_lock(&store->mutex);
        shard->unsaved = false;
        ld_buf_free(&shard->saved);
        pthread_mutex_unlock(&store->mutex);
    }
    atomic_store_explicit(&store->saving, false, memory_order_release);
    return whole;
}

void ld_value_load(ld_store *store, ld_key *key, ld_reader *reader)
{
    uint64_t type = ld_get(reader, 1);
    reader->failed |= type >= LD_ANY_TYPE;
    if (reader->failed || type == LD_STRING) {
        ld_string_store(store, key, ld_get_bytes(reader));
        return;
    }
    ld_key_reset(store, key, (ld_type)type);
    ld_collection *collection = key->collection;
    for (uint64_t left = ld_get(reader, 4); left > 0 && !reader->failed; left--) {
        ld_bytes name = ld_get_bytes(reader);
        ld_bytes value = type == LD_HASH ? ld_get_bytes(reader) : ld_text("");
        uint64_t score = type == LD_SORTED_SET ? ld_get(reader, 8) : 0;
        ld_item *item = ld_item_add(store, collection, collection->items.count, name, value);
        memcpy(&item->score, &score, sizeof score);
    }
    if (type == LD_SORTED_SET) {
        ld_sorted_set_rank_all(collection);
    }
}

static void get_ttl(ld_store *store, const ld_shard *shard, ld_reader *reader, ld_ttl *ttl)
{
    ttl->id = ld_get(reader, 8);
    uint64_t left_ms = ld_get(reader, 8);
    if (!ttl->id) {
        return;
    }
    ttl->shard = (uint16_t)(shard - store->shards);
    ttl->deadline_ms = ld_now_ms() + left_ms;
    ttl->spans_ms[0] = left_ms + 1;
    if (store->format >= 2) {
        ttl->promised_ms = ld_get(reader, 8);
        ttl->latest_ms = ld_get(reader, 8);
        ttl->spans_ms[0] = ld_get(reader, 8);
        ttl->spans_ms[1] = ld_get(reader, 8);
    }
    ld_ttl_arm(store, ttl);
}

static void get_key(ld_store *store, ld_shard *shard, ld_reader *reader)
{
    uint64_t db = store->format >= 2 ? ld_get(reader, 1) : 0;
    reader->failed |= db >= LD_DATABASES;
    if (reader->failed) {
        return;
    }
    ld_key *key = ld_key_add(store, shard, (uint8_t)db, ld_get_bytes(reader));
    if (store->format >= 2) {
        ld_value_load(store, key, reader);
    } else {
        ld_string_store(store, key, ld_get_bytes(reader));
    }
    key->version = ld_get(reader, 8);
    get_ttl(store, shard, reader, &key->ttl);
}

static void get_lock(ld_store *store, ld_shard *shard, ld_reader *reader)
{
    ld_lock *lock = ld_lock_add(store, shard, ld_get_bytes(reader));
    ld_party *party = NULL;
    while (ld_get(reader, 1)) {
        ld_bytes owner = ld_get_bytes(reader);
        party = ld_party_add(store, lock, party, owner, ld_get(reader, 8));
        party->hold_ms = ld_get(reader, 8);
        party->wait_id = ld_get(reader, 8);
        party->shared = ld_get(reader, 1) != 0;
        get_ttl(store, shard, reader, &party->ttl);
    }
    reader->failed |= !party;
}

static bool get_shard(ld_store *store, ld_shard *shard, ld_bytes bytes)
{
    ld_reader reader = {.rest = bytes};
    shard->version = ld_get(&reader, 8);
    shard->deleted_at = ld_get(&reader, 8);
    shard->token = ld_get(&reader, 8);
    shard->claim = ld_get(&reader, 8);
    for (uint64_t left = ld_get(&reader, 4); left > 0 && !reader.failed; left--) {
        get_key(store, shard, &reader);
    }
    for (uint64_t left = ld_get(&reader, 4); left > 0 && !reader.failed; left--) {
        get_lock(store, shard, &reader);
    }
    if (!reader.failed && reader.rest.size == 0) {
        return true;
    }
    ld_log(RINGSTAR_LOG_ERROR, "the snapshot is damaged in shard %td", shard - store->shards);
    return false;
}

/* Reads in steps, so that a damaged size takes no more memory than the stream has bytes. */
static bool read_bytes(ringstar_stream *in, uint64_t size, ld_buf *buf)
{
    for (buf->size = 0; buf->size < size;) {
        size_t step = size - buf->size < READ_STEP ? size - buf->size : READ_STEP;
        if (ringstar_stream_read(in, ld_buf_extend(buf, step), step) != RINGSTAR_OK) {
            return false;
        }
    }
    return true;
}

static bool read_number(ringstar_stream *in, ld_buf *buf, uint64_t *number)
{
    if (!read_bytes(in, 8, buf)) {
        return false;
    }
    *number = ld_get(&(ld_reader){.rest = ld_view(buf)}, 8);
    return true;
}

static bool read_part(ringstar_stream *in, ld_buf *buf)
{
    uint64_t size = 0;
    return read_number(in, buf, &size) && read_bytes(in, size, buf);
}

static bool read_format(ld_store *store, ringstar_stream *in, ld_buf *buf)
{
    uint64_t header = 0;
    if (!read_number(in, buf, &header)) {
        return false;
    }
    unsigned format = (unsigned)(header >> 32);
    if ((uint32_t)header != MAGIC) {
        ld_log(RINGSTAR_LOG_ERROR, "the snapshot is not one of the lock service");
        return false;
    }
    if (format < 1 || format > LD_FORMAT) {
        ld_log(RINGSTAR_LOG_ERROR, "the snapshot has format %u, and this version reads 1 to %d",
               format, LD_FORMAT);
        return false;
    }
    store->format = (uint8_t)format;
    return true;
}

/* Without a head, its fields read as the zeros that they start from. */
static bool read_head(ld_store *store, ringstar_stream *in, ld_buf *buf)
{
    buf->size = 0;
    if (store->format >= 2 && !read_part(in, buf)) {
        return false;
    }
    ld_reader reader = {.rest = ld_view(buf)};
    store->date_us = ld_get(&reader, 8);
    ld_timeline_load(&store->timeline, ld_now_ms(), &reader);
    if (store->format < 2 || (!reader.failed && reader.rest.size == 0)) {
        return true;
    }
    ld_log(RINGSTAR_LOG_ERROR, "the snapshot is damaged in its head");
    return false;
}

bool ld_store_load(void *state, ringstar_stream *in)
{
    ld_store *store = state;
    ld_buf buf = {0};
    ld_store_clear(store);
    bool whole = read_format(store, in, &buf) && read_head(store, in, &buf);
    for (size_t i = 0; whole && i < LD_SHARDS; i++) {
        whole = read_part(in, &buf) &&
                (buf.size == 0 || get_shard(store, &store->shards[i], ld_view(&buf)));
    }
    ld_buf_free(&buf);
    return whole;
}
