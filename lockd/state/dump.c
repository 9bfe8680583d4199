/* Saves and loads the store. Commands go on during a save: a shard is encoded by the saving thread
 * or by the first command to change it, whichever comes first.
 *
 * The format is u32 magic, u32 version, then for each shard a u64 size and that many bytes, which
 * are none for a shard that was never used:
 *   shard:  u64 version, deleted_at, token, claim; u32 count, strings; u32 count, locks
 *   string: key, value, u64 version, ttl
 *   lock:   name, then for each party u8 1 and the party, then u8 0
 *   party:  owner, u64 token, hold_ms, wait_id, u8 shared, ttl
 *   ttl:    u64 id, u64 ms left. The loader counts these from later on, so it is never early. */
#include "lockd/base/messages.h"
#include "lockd/state/keyspace.h"

#define MAGIC 0x4b4c5352U /* "RSLK" */
#define VERSION 1U
#define READ_STEP (1U << 20)

static void put_ttl(ld_buf *buf, const ld_ttl *ttl, uint64_t now_ms)
{
    ld_put(buf, ttl->id, 8);
    ld_put(buf, ld_ttl_left_ms(ttl, now_ms), 8);
}

static void put_string(ld_buf *buf, const ld_string *string, uint64_t now_ms)
{
    ld_put_bytes(buf, ld_entry_key(&string->entry));
    ld_put_bytes(buf, ld_string_value(string));
    ld_put(buf, string->version, 8);
    put_ttl(buf, &string->ttl, now_ms);
}

static void put_lock(ld_buf *buf, const ld_lock *lock, uint64_t now_ms)
{
    ld_put_bytes(buf, ld_entry_key(&lock->entry));
    for (const ld_party *party = lock->parties; party; party = party->next) {
        ld_put(buf, 1, 1);
        ld_put_bytes(buf, ld_party_owner(party));
        ld_put(buf, party->token, 8);
        ld_put(buf, party->hold_ms, 8);
        ld_put(buf, party->wait_id, 8);
        ld_put(buf, party->shared, 1);
        put_ttl(buf, &party->ttl, now_ms);
    }
    ld_put(buf, 0, 1);
}

static void put_shard(ld_buf *buf, const ld_shard *shard)
{
    if (!shard->version && !shard->token && !shard->claim)
        return;
    /* The clock rounds down, so up to a millisecond more may be left than it shows. */
    uint64_t now_ms = ld_now_ms() - 1;
    ld_put(buf, shard->version, 8);
    ld_put(buf, shard->deleted_at, 8);
    ld_put(buf, shard->token, 8);
    ld_put(buf, shard->claim, 8);
    ld_put(buf, shard->strings.count, 4);
    for (const ld_entry *entry = NULL; (entry = ld_table_next(&shard->strings, entry));)
        put_string(buf, (const ld_string *)entry, now_ms);
    ld_put(buf, shard->locks.count, 4);
    for (const ld_entry *entry = NULL; (entry = ld_table_next(&shard->locks, entry));)
        put_lock(buf, (const ld_lock *)entry, now_ms);
}

void ld_shard_preserve(ld_store *store, ld_shard *shard)
{
    /* Pairs with the release that ends a save, after which the saver reads no shard. */
    if (!atomic_load_explicit(&store->saving, memory_order_acquire))
        return;
    pthread_mutex_lock(&store->mutex);
    if (shard->unsaved)
        put_shard(&shard->saved, shard);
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

static bool write_shard(ld_store *store, ld_shard *shard, ringstar_stream *out)
{
    ld_shard_preserve(store, shard);
    ld_bytes saved = ld_view(&shard->saved);
    return write_number(out, saved.size) &&
           (saved.size == 0 || ringstar_stream_write(out, saved.data, saved.size) == RINGSTAR_OK);
}

bool ld_store_save(void *state, ringstar_stream *out)
{
    ld_store *store = state;
    for (size_t i = 0; i < LD_SHARDS; i++)
        store->shards[i].unsaved = true;
    atomic_store(&store->saving, true);
    ringstar_stream_detach(out);

    bool whole = write_number(out, (uint64_t)VERSION << 32 | MAGIC);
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

static void get_ttl(ld_store *store, ld_reader *reader, ld_ttl *ttl)
{
    uint64_t id = ld_get(reader, 8);
    uint64_t left_ms = ld_get(reader, 8);
    if (id)
        ld_ttl_start(store, ttl, id, left_ms);
}

static void get_string(ld_store *store, ld_shard *shard, ld_reader *reader)
{
    ld_bytes key = ld_get_bytes(reader);
    ld_string *string = ld_string_add(store, shard, key, ld_get_bytes(reader));
    string->version = ld_get(reader, 8);
    get_ttl(store, reader, &string->ttl);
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
        get_ttl(store, reader, &party->ttl);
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
    for (uint64_t left = ld_get(&reader, 4); left > 0 && !reader.failed; left--)
        get_string(store, shard, &reader);
    for (uint64_t left = ld_get(&reader, 4); left > 0 && !reader.failed; left--)
        get_lock(store, shard, &reader);
    if (!reader.failed && reader.rest.size == 0)
        return true;
    ld_log(RINGSTAR_LOG_ERROR, "the snapshot is damaged in shard %td", shard - store->shards);
    return false;
}

/* Reads in steps, so that a damaged size takes no more memory than the stream has bytes. */
static bool read_bytes(ringstar_stream *in, uint64_t size, ld_buf *buf)
{
    for (buf->size = 0; buf->size < size;) {
        size_t step = size - buf->size < READ_STEP ? size - buf->size : READ_STEP;
        if (ringstar_stream_read(in, ld_buf_extend(buf, step), step) != RINGSTAR_OK)
            return false;
    }
    return true;
}

static bool read_number(ringstar_stream *in, ld_buf *buf, uint64_t *number)
{
    if (!read_bytes(in, 8, buf))
        return false;
    *number = ld_get(&(ld_reader){.rest = ld_view(buf)}, 8);
    return true;
}

static bool read_header(ringstar_stream *in, ld_buf *buf)
{
    uint64_t header = 0;
    if (!read_number(in, buf, &header))
        return false;
    if ((uint32_t)header != MAGIC)
        ld_log(RINGSTAR_LOG_ERROR, "the snapshot is not one of the lock service");
    else if (header >> 32 != VERSION)
        ld_log(RINGSTAR_LOG_ERROR, "the snapshot has format %u, and this version reads format %u",
               (unsigned)(header >> 32), VERSION);
    else
        return true;
    return false;
}

bool ld_store_load(void *state, ringstar_stream *in)
{
    ld_store *store = state;
    ld_buf buf = {0};
    ld_store_clear(store);
    bool whole = read_header(in, &buf);
    for (size_t i = 0; whole && i < LD_SHARDS; i++) {
        uint64_t size = 0;
        whole = read_number(in, &buf, &size) && read_bytes(in, size, &buf) &&
                (size == 0 || get_shard(store, &store->shards[i], ld_view(&buf)));
    }
    ld_buf_free(&buf);
    return whole;
}
