/* The state machine alone: what must hold for replicas to agree. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "lockd/state/keyspace.h"

#define LONG_MS 600000

static uint64_t next_random(uint64_t *state)
{
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return *state >> 33;
}

static ld_store *new_store(void)
{
    ld_store *store = ld_alloc(sizeof *store);
    ld_store_init(store);
    return store;
}

static void free_store(ld_store *store)
{
    ld_store_clear(store);
    assert_memory_equal(&store->totals, &(ld_totals){0}, sizeof(ld_totals));
    assert_int_equal(store->timers.count, 0);
    ld_store_destroy(store);
    free(store);
}

static ld_outcome run(ld_store *store, uint8_t flags, uint64_t ticket, ld_op op)
{
    ld_buf batch = {0};
    ld_batch_begin(&batch, &(ld_batch){.format = 1, .flags = flags, .ticket = ticket});
    ld_op_add(&batch, &op);
    ld_store_run(store, &(ringstar_call){.data = batch.data, .size = batch.size, .local = true},
                 false);
    ld_buf_free(&batch);
    return (ld_outcome)store->reply.data[0];
}

static ld_op on_lock(ld_opcode code, const char *owner, uint64_t wait_id)
{
    return (ld_op){.code = code,
                   .key = ld_text("lock"),
                   .value = ld_text(owner),
                   .number = LONG_MS,
                   .wait_ms = wait_id ? LONG_MS : 0,
                   .id = wait_id};
}

static ld_party *party(ld_store *store, const char *owner)
{
    ld_bytes name = ld_text("lock");
    return ld_party_find(ld_lock_find(ld_shard_of(store, name), name), ld_text(owner));
}

static void time_out(ld_store *store, uint64_t first_id, uint64_t second_id)
{
    ld_buf ids = {0};
    ld_put(&ids, first_id, 8);
    ld_put(&ids, second_id, 8);
    run(store, 0, 0,
        (ld_op){.code = LD_OP_LOCK_TIMEOUT, .key = ld_text("lock"), .value = ld_view(&ids)});
    ld_buf_free(&ids);
}

static void the_encoding_of_a_batch_is_fixed(void **unused)
{
    (void)unused;
    static const char expected[] =
        "\1\1\7\0\0\0\0\0\0\0\27\13\1\0\1\0\0\0k\1\0\0\0v\11\0\0\0\0\0\0";
    ld_buf batch = {0};
    ld_op op = {.code = LD_OP_SET, .flags = LD_IF_ABSENT, .number = 9};
    op.key = ld_text("k");
    op.value = ld_text("v");
    ld_batch_begin(&batch, &(ld_batch){.format = 1, .flags = LD_BATCH_RESP3, .ticket = 7});
    ld_op_add(&batch, &op);
    assert_true(ld_equal(ld_view(&batch), (ld_bytes){expected, sizeof expected}));
    batch.data[0] = LD_FORMAT + 1;
    assert_false(ld_batch_open(ld_view(&batch), &(ld_batch){0}));
    ld_buf_free(&batch);
}

static ld_op random_op(uint64_t *random, ld_bytes key)
{
    static const ld_opcode codes[] = {LD_OP_SET,   LD_OP_DELETE,  LD_OP_INCREMENT, LD_OP_EXPIRE,
                                      LD_OP_STAMP, LD_OP_ACQUIRE, LD_OP_RELEASE,   LD_OP_RENEW};
    static const char *const owners[] = {"1", "2", "3"};
    ld_op op = on_lock(LD_OP_GET, owners[next_random(random) % 3], next_random(random) % 2);
    op.code = codes[next_random(random) % LD_COUNT(codes)];
    op.key = key;
    return op;
}

/* One store takes the names in turns, and the other one name after the other. */
static void commands_on_different_shards_commute(void **unused)
{
    (void)unused;
    enum { NAMES = 3, STEPS = 2000 };
    const ld_bytes names[NAMES] = {ld_text("a"), ld_text("b"), ld_text("c")};
    ld_buf replies[2][NAMES] = {0};
    for (size_t order = 0; order < 2; order++) {
        ld_store *store = new_store();
        uint64_t random[NAMES] = {1, 2, 3};
        for (size_t i = 0; i < (size_t)NAMES * STEPS; i++) {
            size_t n = order ? i / STEPS : i % NAMES;
            run(store, 0, 0, random_op(&random[n], names[n]));
            ld_buf_add(&replies[order][n], ld_view(&store->reply));
        }
        free_store(store);
    }
    for (size_t n = 0; n < NAMES; n++) {
        assert_true(ld_equal(ld_view(&replies[0][n]), ld_view(&replies[1][n])));
        ld_buf_free(&replies[0][n]);
        ld_buf_free(&replies[1][n]);
    }
}

static void an_expiry_is_void_after_a_renewal(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "a", 0));
    uint64_t seen = party(store, "a")->ttl.id;
    run(store, 0, 0, on_lock(LD_OP_RENEW, "a", 0));
    time_out(store, seen, 0);
    assert_non_null(party(store, "a"));
    time_out(store, party(store, "a")->ttl.id, 0);
    assert_null(party(store, "a"));
    free_store(store);
}

static void a_late_request_never_shortens_a_hold(void **unused)
{
    (void)unused;
    static const ld_opcode codes[] = {LD_OP_ACQUIRE, LD_OP_RENEW};
    ld_store *store = new_store();
    run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "a", 0));
    uint64_t promised_ms = party(store, "a")->ttl.deadline_ms;
    for (size_t i = 0; i < LD_COUNT(codes); i++) {
        ld_op late = on_lock(codes[i], "a", 0);
        late.number = 1;
        run(store, 0, 0, late);
        assert_true(party(store, "a")->ttl.deadline_ms >= promised_ms);
    }
    free_store(store);
}

static void an_overdue_key_stops_a_query_and_goes_with_the_next_command(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    ld_bytes key = ld_text("k");
    run(store, 0, 0, (ld_op){.code = LD_OP_SET, .key = key, .number = LONG_MS});
    ld_buf get = {0};
    ld_buf timeouts = {0};
    ld_batch_begin(&get, &(ld_batch){.format = 1});
    size_t head = get.size;
    ld_op_add(&get, &(ld_op){.code = LD_OP_GET, .key = key});
    const ringstar_call query = {.data = get.data, .size = get.size};
    ld_store_run(store, &query, true);
    assert_int_equal(store->reply.data[0], LD_DONE);

    ld_key_find(ld_shard_of(store, key), 0, key)->ttl.deadline_ms = 0;
    ld_store_run(store, &query, true);
    assert_int_equal(store->reply.data[0], LD_OVERDUE);
    ld_add_timeouts(store, ld_after(ld_view(&get), head), &timeouts);
    ld_bytes ops = ld_view(&timeouts);
    ld_op expiry;
    assert_true(ld_op_next(&ops, &expiry));
    run(store, 0, 0, expiry);
    assert_int_equal(store->totals.strings, 0);
    ld_buf_free(&get);
    ld_buf_free(&timeouts);
    free_store(store);
}

static size_t keys_of(const ld_buf *batch, uint64_t *keys)
{
    return ld_store_machine(NULL).keys(NULL, batch->data, batch->size, false, keys);
}

static void a_batch_conflicts_on_its_shards_or_else_with_everything(void **unused)
{
    (void)unused;
    uint64_t keys[RINGSTAR_MAX_KEYS];
    ld_buf batch = {0};
    ld_batch_begin(&batch, &(ld_batch){.format = 1});
    ld_op_add(&batch, &(ld_op){.code = LD_OP_LITERAL});
    ld_op_add(&batch, &(ld_op){.code = LD_OP_REQUIRE, .key = ld_text("a")});
    ld_op_add(&batch, &(ld_op){.code = LD_OP_SET, .key = ld_text("a")});
    ld_op_add(&batch, &(ld_op){.code = LD_OP_RELEASE, .key = ld_text("b")});
    assert_int_equal(keys_of(&batch, keys), 2);
    assert_int_equal(keys[0], ld_shard_index(ld_text("a")));
    assert_int_equal(keys[1], ld_shard_index(ld_text("b")));

    size_t size = batch.size;
    ld_op_add(&batch, &(ld_op){.code = LD_OP_RAISE_TOKENS});
    assert_int_equal(keys_of(&batch, keys), 0);
    batch.size = size;
    for (const char *name = "cdefghijklmnopqrstuvwxyz"; *name; name++) {
        ld_op_add(&batch, &(ld_op){.code = LD_OP_GET, .key = {name, 1}});
    }
    assert_int_equal(keys_of(&batch, keys), 0);
    ld_buf_free(&batch);
}

static void a_waiter_that_runs_out_with_the_holder_is_passed_over(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "a", 0));
    assert_int_equal(run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "b", 1)), LD_QUEUED);
    assert_int_equal(run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "c", 2)), LD_QUEUED);
    time_out(store, party(store, "a")->ttl.id, party(store, "b")->ttl.id);
    assert_null(party(store, "b"));
    assert_int_equal(party(store, "c")->token, 2);
    free_store(store);
}

static void a_late_abandon_spares_a_lock_that_its_owner_knows_of(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "a", 0));
    run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "b", 1));
    run(store, 0, 0, on_lock(LD_OP_RELEASE, "a", 0));
    assert_int_equal(run(store, 0, 0, on_lock(LD_OP_ACQUIRE, "b", 2)), LD_DONE);
    run(store, 0, 0, on_lock(LD_OP_ABANDON, "b", 1));
    run(store, 0, 0, on_lock(LD_OP_ABANDON, "b", 2));
    assert_non_null(party(store, "b"));
    free_store(store);
}

static void a_claim_holds_back_younger_writers_until_one_insists(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    ld_op write = {.code = LD_OP_INCREMENT, .key = ld_text("k"), .number = 1};
    ld_op stale = {.code = LD_OP_REQUIRE, .key = ld_text("k"), .id = 99};
    assert_int_equal(run(store, LD_BATCH_CLAIMS, 50, stale), LD_CONFLICT);
    assert_int_equal(run(store, LD_BATCH_YIELDS, 60, write), LD_YIELDED);
    assert_int_equal(store->totals.strings, 0);
    assert_int_equal(run(store, LD_BATCH_YIELDS, 40, write), LD_DONE);
    assert_int_equal(run(store, LD_BATCH_INSISTS, 60, write), LD_DONE);
    assert_int_equal(run(store, LD_BATCH_YIELDS, 70, write), LD_DONE);
    free_store(store);
}

static void timers_fire_in_order_whatever_is_moved_or_cancelled(void **unused)
{
    (void)unused;
    enum { TIMERS = 100 };
    ld_timers heap = {0};
    ld_timer timers[TIMERS] = {0};
    uint64_t at_ms[TIMERS] = {0};
    uint64_t random = 1;
    for (int step = 0; step < 20000; step++) {
        size_t i = next_random(&random) % TIMERS;
        at_ms[i] = next_random(&random) % 3 ? 1 + next_random(&random) % 1000 : 0;
        if (at_ms[i]) {
            ld_timer_set(&heap, &timers[i], at_ms[i]);
        } else {
            ld_timer_cancel(&heap, &timers[i]);
        }
        uint64_t first_ms = LD_NEVER;
        for (i = 0; i < TIMERS; i++) {
            first_ms = at_ms[i] && at_ms[i] < first_ms ? at_ms[i] : first_ms;
        }
        assert_int_equal(ld_timers_next_ms(&heap), first_ms);
        assert_null(ld_timers_due(&heap, first_ms - 1));
        if (first_ms != LD_NEVER) {
            const ld_timer *due = ld_timers_due(&heap, first_ms);
            assert_non_null(due);
            assert_int_equal(at_ms[due - timers], first_ms);
        }
    }
    ld_timers_free(&heap);
}

static void the_date_never_goes_back(void **unused)
{
    (void)unused;
    ld_store *store = new_store();
    const uint64_t clocks_us[] = {5000, 9000, 2000, 9001, 9500};
    const uint64_t dates_us[] = {5000, 9000, 9001, 9002, 9500};
    for (size_t i = 0; i < LD_COUNT(clocks_us); i++) {
        run(store, 0, 0, (ld_op){.code = LD_OP_TIME, .id = clocks_us[i]});
        assert_int_equal(store->date_us, dates_us[i]);
    }
    free_store(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_encoding_of_a_batch_is_fixed),
        cmocka_unit_test(commands_on_different_shards_commute),
        cmocka_unit_test(an_expiry_is_void_after_a_renewal),
        cmocka_unit_test(a_late_request_never_shortens_a_hold),
        cmocka_unit_test(an_overdue_key_stops_a_query_and_goes_with_the_next_command),
        cmocka_unit_test(a_batch_conflicts_on_its_shards_or_else_with_everything),
        cmocka_unit_test(a_waiter_that_runs_out_with_the_holder_is_passed_over),
        cmocka_unit_test(a_late_abandon_spares_a_lock_that_its_owner_knows_of),
        cmocka_unit_test(a_claim_holds_back_younger_writers_until_one_insists),
        cmocka_unit_test(the_date_never_goes_back),
        cmocka_unit_test(timers_fire_in_order_whatever_is_moved_or_cancelled),
    };
    ld_table_seed();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
