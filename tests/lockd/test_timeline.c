/* Simulates three replicas' stores and tickers over one log, in virtual time: clocks that differ
 * and drift, late commits, stalls and restarts. The linker gives this file the clock and the
 * proposals. SEEDS in the environment says how many runs to make. */
#include <inttypes.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "lockd/server/server.h"

#define REPLICAS 3
#define KEYS 6
#define RUN_MS 40000
#define MAX_ENTRIES 16384
#define DRIFT 2100 /* of one clock from real time: one part in so many */

typedef struct entry {
    ld_buf batch;
    uint64_t proposed_ms;
    uint64_t commit_ms;
    uint64_t process;
    ld_request *request; /* of a tick or an ask */
} entry;

typedef struct replica {
    ld_server *server;
    ld_settings settings;
    int64_t drift;
    uint64_t offset_ms;
    uint64_t stalled_until_ms;
    size_t applied;
} replica;

/* What clients may count on, in real time. */
typedef struct promise {
    uint64_t ttl_id;
    uint64_t until_ms;
    uint64_t gone_by_ms;
} promise;

static struct world {
    uint64_t seed;
    uint64_t random;
    bool wild; /* or else one replica at a time restarts, and nothing is slow */
    uint64_t now_ms;
    replica replicas[REPLICAS];
    replica *running; /* NULL for the witness, which applies each entry as it commits */
    ld_store *witness;
    entry log[MAX_ENTRIES]; /* those past `committed` are in flight, in no order */
    size_t count;
    size_t committed;
    promise promises[KEYS];
    size_t expiries;
} world;

static const char names[KEYS] = "abcdef";

static uint64_t below(uint64_t bound)
{
    world.random = world.random * 6364136223846793005U + 1442695040888963407U;
    return (world.random >> 33) % bound;
}

static void check(bool holds, const char *what)
{
    if (!holds) {
        fail_msg("seed %" PRIu64 ", at %" PRIu64 " ms: %s", world.seed, world.now_ms, what);
    }
}

uint64_t __wrap_ld_now_ms(void);
uint64_t __wrap_ld_now_ms(void)
{
    const replica *r = world.running;
    return r ? r->offset_ms + world.now_ms + (uint64_t)((int64_t)world.now_ms * r->drift / DRIFT)
             : world.now_ms;
}

static void propose(ld_bytes ops, ld_request *request)
{
    const ld_timeline *line = &world.running->server->store.timeline;
    check(world.count < MAX_ENTRIES, "the log grows without bound");
    entry *added = &world.log[world.count++];
    *added = (entry){.proposed_ms = world.now_ms, .process = line->process, .request = request};
    added->commit_ms = world.now_ms + below(world.wild && below(10) == 0 ? 3000 : 10);
    ld_batch_begin(&added->batch, &(ld_batch){.format = LD_FORMAT,
                                              .generation = line->generation,
                                              .stamp_ms = ld_timeline_low(line, ld_now_ms())});
    ld_buf_add(&added->batch, ops);
}

void __wrap_ld_request_propose(ld_request *request);
void __wrap_ld_request_propose(ld_request *request)
{
    propose(ld_view(&request->ops), request);
}

static void apply(ld_store *store, const entry *e)
{
    ld_store_run(store, &(ringstar_call){.data = e->batch.data, .size = e->batch.size}, false);
}

static const ld_key *find(ld_store *store, size_t key)
{
    ld_bytes name = {&names[key], 1};
    return ld_key_find(ld_shard_of(store, name), 0, name);
}

static uint64_t span_of(const entry *e)
{
    ld_batch batch = {0};
    ld_op op = {0};
    assert_true(ld_batch_open(ld_view(&e->batch), &batch) && ld_op_next(&batch.ops, &op));
    return (uint64_t)op.number;
}

static void witness(const entry *e)
{
    world.running = NULL;
    apply(world.witness, e);
    for (size_t i = 0; i < KEYS; i++) {
        const ld_key *key = find(world.witness, i);
        promise *p = &world.promises[i];
        if (key && !p->ttl_id) {
            uint64_t span_ms = span_of(e);
            *p = (promise){key->ttl.id, e->proposed_ms + span_ms - span_ms / 1000 - 1,
                           world.now_ms + span_ms + 1000};
        } else if (!key && p->ttl_id) {
            check(world.now_ms >= p->until_ms, "a key went before the time that was promised");
            *p = (promise){0};
            world.expiries++;
        }
    }
}

static void commit(void)
{
    for (size_t i = world.committed; i < world.count; i++) {
        entry due = world.log[i];
        if (due.commit_ms <= world.now_ms) {
            world.log[i] = world.log[world.committed];
            world.log[world.committed++] = due;
            witness(&due);
        }
    }
}

static void stop(replica *r)
{
    ld_store_destroy(&r->server->store);
    free(r->server);
}

/* It knows nothing, has another clock, and replays the whole log after `down_ms`. */
static void start(replica *r, uint64_t down_ms)
{
    *r = (replica){.server = ld_alloc(sizeof(ld_server)),
                   .drift = (int64_t)below(3) - 1,
                   .offset_ms = 1000 + below(1000000000),
                   .stalled_until_ms = world.now_ms + down_ms};
    r->server->settings = &r->settings;
    r->server->format = LD_FORMAT;
    r->server->has_leader = true;
    r->server->leads = r == world.replicas;
    ld_store_init(&r->server->store);
    r->server->store.timeline.process = world.random << 8 | (uint64_t)(r - world.replicas + 1);
}

static void catch_up(replica *r)
{
    for (size_t most = world.wild ? below(200) : SIZE_MAX; most > 0 && r->applied < world.committed;
         most--) {
        entry *e = &world.log[r->applied++];
        apply(&r->server->store, e);
        if (e->request && e->process == r->server->store.timeline.process) {
            e->request->on_result(e->request, &(ld_result){.code = RINGSTAR_OK});
            e->request = NULL;
        }
    }
}

/* Asks for what is left of a key, or takes one that is free. */
static void act_as_client(ld_store *store, ld_buf *ops)
{
    size_t i = below(KEYS);
    const ld_key *key = find(store, i);
    promise *p = &world.promises[i];
    if (key && key->ttl.id == p->ttl_id) {
        uint64_t left_ms = ld_ttl_left_ms(store, &key->ttl, ld_now_ms());
        p->until_ms = ld_max(p->until_ms, world.now_ms + ld_minus(left_ms, 200));
        check(world.wild || world.now_ms + left_ms + 200 >= p->gone_by_ms - 1000,
              "a replica reports far less than is left");
    } else if (!key && below(10) == 0) {
        ld_op_add(ops, &(ld_op){.code = LD_OP_SET,
                                .flags = LD_IF_ABSENT,
                                .key = {&names[i], 1},
                                .number = (int64_t)(1 + below(below(2) ? 10000 : 500))});
    }
}

static void step(replica *r)
{
    world.running = r;
    catch_up(r);
    ld_keep_time(r->server);
    if (!ld_is_ready(r->server)) {
        return;
    }
    ld_buf ops = {0};
    ld_add_next_timeout(&r->server->store, 0, &ops);
    if (ops.size == 0) {
        act_as_client(&r->server->store, &ops);
    }
    if (ops.size) {
        propose(ld_view(&ops), NULL);
    }
    ld_buf_free(&ops);
}

static bool all_are_ready(void)
{
    bool ready = true;
    for (const replica *r = world.replicas; r < world.replicas + REPLICAS; r++) {
        ready &= ld_is_ready(r->server);
    }
    return ready;
}

static void strike(void)
{
    replica *r = &world.replicas[below(REPLICAS)];
    if (world.wild && below(2)) {
        r->stalled_until_ms = world.now_ms + below(4000);
    } else if (world.wild || all_are_ready()) {
        stop(r);
        start(r, below(1000));
    }
}

static void clear_world(void)
{
    for (size_t i = 0; i < world.count; i++) {
        ld_buf_free(&world.log[i].batch);
        if (world.log[i].request) {
            ld_buf_free(&world.log[i].request->ops);
            ld_request_free(world.log[i].request);
        }
    }
    for (size_t i = 0; i < REPLICAS; i++) {
        stop(&world.replicas[i]);
    }
    ld_store_destroy(world.witness);
    free(world.witness);
}

static size_t simulate(uint64_t seed, bool wild)
{
    world = (struct world){.seed = seed, .random = seed, .wild = wild, .now_ms = 1};
    world.witness = ld_alloc(sizeof *world.witness);
    ld_store_init(world.witness);
    for (size_t i = 0; i < REPLICAS; i++) {
        start(&world.replicas[i], 0);
    }
    for (; world.now_ms < RUN_MS; world.now_ms += 1 + below(9)) {
        if (below(250) == 0) {
            strike();
        }
        commit();
        for (replica *r = world.replicas; r < world.replicas + REPLICAS; r++) {
            if (world.now_ms >= r->stalled_until_ms) {
                step(r);
            }
        }
        for (const promise *p = world.promises; !wild && p < world.promises + KEYS; p++) {
            check(!p->ttl_id || world.now_ms <= p->gone_by_ms, "a key is over a second late");
        }
    }
    clear_world();
    return world.expiries;
}

static void simulate_seeds(bool wild)
{
    int64_t seeds = 40;
    const char *wanted = getenv("SEEDS");
    assert_true(!wanted || ld_parse_integer(ld_text(wanted), &seeds));
    size_t expiries = 0;
    for (int64_t seed = 1; seed <= seeds; seed++) {
        expiries += simulate((uint64_t)seed, wild);
    }
    assert_true(expiries > 20 * (size_t)seeds);
}

static void no_ttl_ends_before_any_replica_promised_whatever_stalls_or_restarts(void **unused)
{
    (void)unused;
    simulate_seeds(true);
}

static void restarts_in_turn_make_no_ttl_a_second_late(void **unused)
{
    (void)unused;
    simulate_seeds(false);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_ttl_ends_before_any_replica_promised_whatever_stalls_or_restarts),
        cmocka_unit_test(restarts_in_turn_make_no_ttl_a_second_late),
    };
    ld_table_seed();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
