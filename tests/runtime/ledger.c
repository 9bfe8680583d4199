/* Writes numbered records and snapshots of them, and checks them as they are recovered. */
#include "tests/runtime/ledger.h"

#include <stdlib.h>
#include <string.h>

static const struct rs_dir_identity ledger_identity = {.id = 2, .cluster = "ledger"};

static uint8_t expected[RINGSTAR_MAX_COMMAND];

/* No byte after the number is 0, so that a test can tell where a record ends. */
static void *compose(uint8_t *record, uint64_t number, size_t size)
{
    memset(record, (int)(number % 255 + 1), size);
    return memcpy(record, &number, sizeof number);
}

static void check(const void *record, uint64_t number, size_t size)
{
    if (size < sizeof number || size > sizeof expected ||
        memcmp(record, compose(expected, number, size), size) != 0) {
        abort();
    }
}

struct mark {
    uint64_t flag;
    uint64_t count;
};

static size_t take_mark(void *arg, void *buffer)
{
    const struct ledger *ledger = arg;
    memcpy(buffer, &(struct mark){UINT64_MAX, ledger->count}, sizeof(struct mark));
    return sizeof(struct mark);
}

static const char *load_binding(void *arg, const void *mark, size_t size)
{
    if (size != sizeof(struct mark) || ((const struct mark *)mark)->flag != UINT64_MAX) {
        abort();
    }
    ((struct ledger *)arg)->bound = true;
    return NULL;
}

/* A base looks like the last record that it stands for, so one loader does for both. */
static const char *load(void *arg, const void *record, size_t size)
{
    struct ledger *ledger = arg;
    const struct mark *mark = record;
    uint64_t number = ledger->has_gap ? mark->flag : ledger->count++;
    if (number == UINT64_MAX) {
        ledger->known = mark->count;
    } else {
        check(record, number, size);
        ledger->known = number + 1;
    }
    return NULL;
}

static void load_gap(void *arg)
{
    ((struct ledger *)arg)->has_gap = true;
}

static const char *load_end(void *arg, bool dropped)
{
    struct ledger *ledger = arg;
    ledger->dropped = dropped;
    return ledger->only_looks ? "only looking" : NULL;
}

static ringstar_code restore(void *arg, struct rs_snapshot_file *snapshot)
{
    struct ledger *ledger = arg;
    uint64_t head[2];
    size_t count = 0;
    RS_TRY(rs_snapshot_read(snapshot, head, sizeof head, &count));
    if (count != sizeof head || head[0] == 0 || head[1] > RINGSTAR_MAX_COMMAND) {
        abort();
    }
    RS_TRY(rs_snapshot_read(snapshot, ledger->buffer.data, head[1], &count));
    if (count != head[1]) {
        abort();
    }
    check(ledger->buffer.data, head[0], head[1]);
    ledger->count = head[0] - 1;
    return RINGSTAR_OK;
}

static ringstar_code load_all(struct ledger *ledger, const char *path)
{
    struct rs_loader loader = {ledger,   load_binding, restore,   load,
                               load_gap, load_end,     take_mark, NULL};
    RS_TRY(rs_buffer_map(&ledger->buffer, rs_record_span(RINGSTAR_MAX_COMMAND)));
    ringstar_code code = rs_store_open(path, &ledger_identity, &ledger->store);
    if (code == RINGSTAR_OK) {
        code = rs_store_reload(ledger->store, &loader, &ledger->findings);
    }
    if (code != RINGSTAR_OK) {
        ledger_close(ledger);
    }
    return code;
}

ringstar_code ledger_open(struct ledger *ledger, const char *path)
{
    *ledger = (struct ledger){0};
    return load_all(ledger, path);
}

ringstar_code ledger_look(struct ledger *ledger, const char *path)
{
    *ledger = (struct ledger){.only_looks = true};
    ringstar_code code = load_all(ledger, path);
    return strstr(ringstar_error(), "only looking") ? RINGSTAR_OK : code;
}

void ledger_close(struct ledger *ledger)
{
    rs_store_close(ledger->store);
    ledger->store = NULL;
    rs_buffer_unmap(&ledger->buffer);
}

static ringstar_code mark(struct ledger *ledger, bool binding)
{
    ledger->mark.size = (uint32_t)take_mark(ledger, ledger->mark.bytes);
    return rs_store_mark(ledger->store, &ledger->mark, binding || ledger->store->votes.fd < 0);
}

ringstar_code ledger_mark_closed(struct ledger *ledger)
{
    ledger->mark.closed = true;
    return mark(ledger, false);
}

ringstar_code ledger_append(struct ledger *ledger, size_t size)
{
    compose(rs_record_body(ledger->buffer.data), ledger->count, size);
    RS_TRY(rs_store_append(ledger->store, ledger->buffer.data, size));
    ledger->count++;
    return mark(ledger, false);
}

ringstar_code ledger_checkpoint(struct ledger *ledger, size_t size)
{
    struct rs_store *store = ledger->store;
    uint64_t head[2] = {ledger->count, size};
    uint8_t base[24];
    RS_TRY(mark(ledger, true));
    RS_TRY(rs_store_roll(store));
    RS_TRY(rs_snapshot_create(&store->snapshot, &store->dir));
    RS_TRY(rs_snapshot_write(&store->snapshot, head, sizeof head));
    RS_TRY(rs_snapshot_write(&store->snapshot, compose(ledger->buffer.data, ledger->count, size),
                             size));
    compose(base, ledger->count - 1, sizeof base);
    return rs_store_publish(store, base, sizeof base, store->segment.number);
}
