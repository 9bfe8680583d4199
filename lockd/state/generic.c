/* The operations on a key of any type, and the table of types. */
#include "lockd/state/types.h"

static const struct {
    const char *name;
    void (*run)(ld_target *t);
} types[] = {
    [LD_STRING] = {"string", ld_string_run},
    [LD_HASH] = {"hash", ld_hash_run},
    [LD_LIST] = {"list", ld_list_run},
    [LD_SET] = {"set", ld_set_run},
    [LD_SORTED_SET] = {"zset", ld_sorted_set_run},
};

const char *ld_type_name(ld_type type)
{
    return types[type].name;
}

bool ld_has_type(const ld_target *t)
{
    if (!t->key || t->key->type == ld_op_type(t->op)) {
        return true;
    }
    ld_out_error(t->out, LD_WRONG_TYPE);
    return false;
}

void ld_create(ld_target *t)
{
    ld_type type = ld_op_type(t->op);
    if (!t->key) {
        t->key = ld_key_add(t->run->store, t->shard, t->op->db, t->op->key);
    }
    if (t->key->type != type) {
        ld_key_reset(t->run->store, t->key, type);
    }
}

void ld_erase(ld_target *t)
{
    ld_key_drop(t->run->store, t->shard, t->key);
    t->key = NULL;
    t->shard->deleted_at = ++t->shard->version;
}

void ld_touch(ld_target *t)
{
    if (t->key->type != LD_STRING && t->key->collection->items.count == 0) {
        ld_erase(t);
    } else {
        t->key->version = ++t->shard->version;
    }
}

void ld_write_ttl(ld_target *t, int64_t span_ms)
{
    if (span_ms < 0) {
        ld_erase(t);
        return;
    }
    t->key->version = ++t->shard->version;
    ld_ttl_stop(t->run->store, &t->key->ttl);
    if (span_ms > 0) {
        ld_ttl_prolong(t->run, t->shard, &t->key->ttl, t->key->version, (uint64_t)span_ms);
    }
}

bool ld_presence_fits(const ld_op *op, bool present)
{
    return !(op->flags & (present ? LD_IF_ABSENT : LD_IF_PRESENT));
}

bool ld_value_fits(const ld_target *t)
{
    return !(t->op->flags & LD_IF_EQUAL) ||
           (t->key && ld_equal(ld_string_value(t->key), t->op->extra));
}

/* Changes whenever the key does, even from absent to present and back. */
static uint64_t stamp(const ld_target *t)
{
    return t->key ? t->key->version : t->shard->deleted_at;
}

static void count(const ld_target *t, bool counts)
{
    t->run->count += counts;
    if (t->op->flags & LD_COUNT_ON) {
        return;
    }
    ld_out_integer(t->out, t->run->count);
    t->run->count = 0;
}

static void delete_key(ld_target *t)
{
    if (t->op->flags & LD_IF_EQUAL && t->key && t->key->type != LD_STRING) {
        ld_out_error(t->out, LD_WRONG_TYPE);
        return;
    }
    bool deletes = t->key && ld_value_fits(t);
    if (deletes) {
        ld_erase(t);
    }
    count(t, deletes);
}

/* GT and LT. Replicas agree only on what is promised; where nothing is, no TTL is shortened. */
static bool order_fits(const ld_target *t)
{
    const ld_ttl *ttl = &t->key->ttl;
    bool later = (t->op->flags & LD_IF_LATER) != 0;
    if (!ttl->id || t->op->number <= 0) {
        return !later;
    }
    uint64_t end_ms = t->run->start_ms + (uint64_t)t->op->number;
    return later ? end_ms > ttl->promised_ms : end_ms < ttl->promised_ms;
}

static bool expire(ld_target *t)
{
    const ld_op *op = t->op;
    if (!t->key || !ld_presence_fits(op, t->key->ttl.id != 0) ||
        (op->flags & (LD_IF_LATER | LD_IF_SOONER) && !order_fits(t))) {
        return false;
    }
    if (op->flags & LD_IF_LATER) {
        ld_touch(t);
        ld_ttl_prolong(t->run, t->shard, &t->key->ttl, t->shard->version, (uint64_t)op->number);
    } else {
        ld_write_ttl(t, op->number > 0 ? op->number : -1);
    }
    return true;
}

static bool persist(ld_target *t)
{
    if (!t->key || !t->key->ttl.id) {
        return false;
    }
    ld_write_ttl(t, 0);
    return true;
}

static int64_t time_left(const ld_target *t, uint64_t unit_ms)
{
    if (!t->key) {
        return -2;
    }
    if (!t->key->ttl.id) {
        return -1;
    }
    uint64_t left_ms = ld_ttl_left_ms(t->run->store, &t->key->ttl, ld_now_ms());
    return (int64_t)((left_ms + unit_ms / 2) / unit_ms);
}

static void run_typed(ld_target *t, ld_type type)
{
    if (type != LD_STRING) {
        t->words.rest = t->op->value;
        for (ld_reader words = t->words; words.rest.size > 0 && !words.failed; t->word_count++) {
            ld_get_bytes(&words);
        }
    }
    types[type].run(t);
}

ld_outcome ld_key_run(ld_run *run, ld_shard *shard, const ld_op *op)
{
    ld_target t = {.run = run,
                   .shard = shard,
                   .op = op,
                   .key = ld_key_find(shard, op->db, op->key),
                   .out = run->out};
    switch (op->code) {
    case LD_OP_WATCHED:
        return stamp(&t) == op->id ? LD_DONE : LD_WATCH_BROKEN;
    case LD_OP_REQUIRE:
        return (t.key ? t.key->version : 0) == op->id ? LD_DONE : LD_CONFLICT;
    case LD_OP_KEY_TIMEOUT:
        if (t.key && t.key->ttl.id == op->id) {
            ld_erase(&t);
        }
        break;
    case LD_OP_STAMP:
        if (t.out.buf) {
            ld_op_add(
                t.out.buf,
                &(ld_op){.code = LD_OP_WATCHED, .db = op->db, .key = op->key, .id = stamp(&t)});
        }
        break;
    case LD_OP_EXISTS:
        count(&t, t.key != NULL);
        break;
    case LD_OP_TYPE:
        ld_out_line(t.out, '+', ld_text(t.key ? ld_type_name(t.key->type) : "none"));
        break;
    case LD_OP_TTL:
        ld_out_integer(t.out, time_left(&t, op->number > 0 ? (uint64_t)op->number : 1));
        break;
    case LD_OP_DELETE:
        delete_key(&t);
        break;
    case LD_OP_EXPIRE:
        count(&t, expire(&t));
        break;
    case LD_OP_PERSIST:
        count(&t, persist(&t));
        break;
    default:
        run_typed(&t, ld_op_type(op));
    }
    return LD_DONE;
}
