/* Tests the checker against known histories and against a search of every order. */
#include "tests/history/history.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define READ(saw, from, to)                                                                        \
    {                                                                                              \
        RS_OP_READ, RS_OP_OK, 0, 0, 0, saw, from, to                                               \
    }
#define WRITE(value, from, to)                                                                     \
    {                                                                                              \
        RS_OP_WRITE, RS_OP_OK, 0, 0, value, 0, from, to                                            \
    }
#define SWAP(value, saw, from, to)                                                                 \
    {                                                                                              \
        RS_OP_SWAP, RS_OP_OK, 0, 0, value, saw, from, to                                           \
    }
#define UNKNOWN_SWAP(value, from)                                                                  \
    {                                                                                              \
        RS_OP_SWAP, RS_OP_UNKNOWN, 0, 0, value, 0, from, from                                      \
    }
#define REFUSED_WRITE(value, from)                                                                 \
    {                                                                                              \
        RS_OP_WRITE, RS_OP_REFUSED, 0, 0, value, 0, from, from                                     \
    }

#define EXPECT(verdict, phrase, ...)                                                               \
    do {                                                                                           \
        const rs_op ops[] = {__VA_ARGS__};                                                         \
        rs_explanation why;                                                                        \
        assert_int_equal(rs_history_check(ops, sizeof ops / sizeof *ops, &why), verdict);          \
        assert_non_null(strstr(why.text, phrase));                                                 \
    } while (0)
#define ACCEPT(...) EXPECT(RS_HISTORY_LINEARIZABLE, "", __VA_ARGS__)
#define REJECT(phrase, ...) EXPECT(RS_HISTORY_VIOLATION, phrase, __VA_ARGS__)

static void good_histories_are_accepted(void **state)
{
    (void)state;
    ACCEPT(READ(0, 0, 1), WRITE(1, 2, 3), SWAP(2, 1, 4, 5), READ(2, 6, 7));
    ACCEPT(WRITE(1, 0, 9), READ(0, 1, 2), READ(1, 3, 4));
    ACCEPT(WRITE(1, 0, 1), READ(0, 1, 2));
    ACCEPT(UNKNOWN_SWAP(1, 0), WRITE(2, 1, 2), READ(2, 3, 4), READ(1, 5, 6));
    ACCEPT(UNKNOWN_SWAP(1, 0), REFUSED_WRITE(2, 0), READ(0, 5, 6));
}

static void known_bad_histories_are_rejected_with_the_reason(void **state)
{
    (void)state;
    REJECT("initial value outlived", WRITE(1, 0, 1), READ(0, 2, 3));
    REJECT("initial value outlived", WRITE(1, 0, 9), READ(1, 1, 2), READ(0, 3, 4));
    REJECT("both before and after", WRITE(1, 0, 1), WRITE(2, 2, 3), READ(1, 4, 5));
    REJECT("both before and after", UNKNOWN_SWAP(1, 0), READ(1, 1, 2), WRITE(2, 3, 4),
           READ(1, 5, 6));
    REJECT("reverse of real time", READ(1, 0, 1), WRITE(1, 2, 3));
    REJECT("reverse of real time", SWAP(1, 0, 0, 1), SWAP(2, 1, 2, 3), READ(1, 4, 5));
    REJECT("nobody wrote", READ(7, 0, 1));
    REJECT("refused write", REFUSED_WRITE(1, 0), READ(1, 2, 3));
    REJECT("same value", SWAP(1, 0, 0, 9), SWAP(2, 0, 0, 9));
    REJECT("circle", SWAP(1, 2, 0, 9), SWAP(2, 1, 0, 9));
    REJECT("circle", SWAP(1, 1, 0, 9));
    REJECT("\"observed\":1,\"outcome\":\"ok\",\"invoke\":4", WRITE(1, 0, 1), WRITE(2, 2, 3),
           READ(1, 4, 5));
}

static void malformed_histories_get_no_verdict(void **state)
{
    (void)state;
    EXPECT(RS_HISTORY_UNCHECKED, "written twice", WRITE(1, 0, 1), WRITE(1, 2, 3));
    EXPECT(RS_HISTORY_UNCHECKED, "initial value", WRITE(0, 0, 1));
    EXPECT(RS_HISTORY_UNCHECKED, "before it begins", READ(0, 5, 4));
}

enum { SMALL_OPS = 8, SMALL_KEYS = 2 };

static bool may_go_next(const rs_op *ops, size_t count, unsigned placed, const rs_op *op)
{
    for (size_t i = 0; i < count; i++) {
        if (!(placed >> i & 1) && ops[i].outcome == RS_OP_OK && ops[i].returned < op->invoked) {
            return false;
        }
    }
    return true;
}

/* The definition itself: some order holds every success, and any of the unknowns. */
static bool some_order_works(const rs_op *ops, size_t count, unsigned placed, uint64_t *registers)
{
    bool complete = true;
    for (size_t i = 0; i < count; i++) {
        const rs_op *op = &ops[i];
        uint64_t before = registers[op->key];
        if (placed >> i & 1 || op->outcome == RS_OP_REFUSED) {
            continue;
        }
        complete = complete && op->outcome != RS_OP_OK;
        if (!may_go_next(ops, count, placed, op) ||
            (op->outcome == RS_OP_OK && op->kind != RS_OP_WRITE && op->observed != before)) {
            continue;
        }
        registers[op->key] = op->kind == RS_OP_READ ? before : op->written;
        bool works = some_order_works(ops, count, placed | 1U << i, registers);
        registers[op->key] = before;
        if (works) {
            return true;
        }
    }
    return complete;
}

static uint64_t below(unsigned short seed[3], uint64_t bound)
{
    return (uint64_t)nrand48(seed) % bound;
}

/* Runs operations one by one on real registers, and gives each an interval around its turn. */
static void generate(unsigned short seed[3], rs_op *ops, size_t count, uint64_t keys)
{
    static const rs_op_outcome outcomes[] = {RS_OP_OK, RS_OP_OK,      RS_OP_OK,
                                             RS_OP_OK, RS_OP_UNKNOWN, RS_OP_REFUSED};
    uint64_t registers[SMALL_KEYS] = {0};
    uint64_t slack = 1 + below(seed, 6);
    for (size_t i = 0; i < count; i++) {
        rs_op *op = &ops[i];
        *op = (rs_op){.written = i + 1};
        op->kind = (rs_op_kind)below(seed, 3);
        op->outcome = outcomes[below(seed, 6)];
        op->key = below(seed, keys);
        op->observed = registers[op->key];
        op->invoked = i + slack - 1 - below(seed, slack);
        op->returned = i + slack - 1 + below(seed, slack);
        bool applies = op->outcome == RS_OP_OK || (op->outcome == RS_OP_UNKNOWN && below(seed, 2));
        if (applies && op->kind != RS_OP_READ) {
            registers[op->key] = op->written;
        }
    }
}

static void disturb(unsigned short seed[3], rs_op *ops, size_t count)
{
    rs_op *op = &ops[below(seed, count)];
    if (below(seed, 2)) {
        op->observed = below(seed, count + 1);
    } else {
        op->invoked = below(seed, count + 4);
        op->returned = op->invoked + below(seed, 3);
    }
}

static void verdicts_match_a_search_of_every_order(void **state)
{
    (void)state;
    enum { ROUNDS = 200000 };
    unsigned short seed[3] = {1, 2, 3};
    unsigned rejected = 0;
    for (unsigned round = 0; round < ROUNDS; round++) {
        rs_op ops[SMALL_OPS];
        rs_explanation why;
        uint64_t registers[SMALL_KEYS] = {0};
        size_t count = 1 + below(seed, SMALL_OPS);
        generate(seed, ops, count, 1 + below(seed, SMALL_KEYS));
        for (uint64_t left = below(seed, 5); left > 0; left--) {
            disturb(seed, ops, count);
        }
        bool works = some_order_works(ops, count, 0, registers);
        rs_verdict expected = works ? RS_HISTORY_LINEARIZABLE : RS_HISTORY_VIOLATION;
        if (rs_history_check(ops, count, &why) != expected) {
            rs_history_write(ops, count, stderr);
            fail_msg("round %u: expected verdict %d. %s", round, expected, why.text);
        }
        rejected += !works;
    }
    assert_in_range(rejected, ROUNDS / 5, ROUNDS * 4 / 5);
}

static void one_stale_read_is_found_among_a_million_operations(void **state)
{
    (void)state;
    enum { COUNT = 1000000 };
    unsigned short seed[3] = {4, 5, 6};
    rs_explanation why;
    rs_op *ops = test_calloc(COUNT + 1, sizeof *ops);
    generate(seed, ops, COUNT, SMALL_KEYS);
    assert_int_equal(rs_history_check(ops, COUNT, &why), RS_HISTORY_LINEARIZABLE);
    const rs_op *old = &ops[COUNT - 200];
    while (old->kind != RS_OP_WRITE || old->outcome != RS_OP_OK || old->key != 0) {
        old--;
    }
    ops[COUNT] = (rs_op)READ(old->written, COUNT, COUNT);
    assert_int_equal(rs_history_check(ops, COUNT + 1, &why), RS_HISTORY_VIOLATION);
    test_free(ops);
}

static void json_keeps_every_field(void **state)
{
    (void)state;
    const uint64_t big = UINT64_MAX;
    const rs_op op = {RS_OP_SWAP, RS_OP_OK, big, big - 1, big - 2, big - 3, big - 4, big - 5};
    char json[RS_OP_JSON_BYTES];
    rs_op parsed;
    rs_op_format(&op, json);
    assert_null(rs_op_parse(json, &parsed));
    assert_memory_equal(&parsed, &op, sizeof op);
    assert_null(rs_op_parse(
        " {\"invoke\": 4, \"op\": \"read\", \"outcome\": \"unknown\", \"key\": 9}\n", &parsed));
    assert_int_equal(parsed.key, 9);
}

static void bad_json_is_refused_with_the_reason(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"", "not a JSON object"},
        {"{\"keys\":1}", "not one of"},
        {"{\"key\":1,\"key\":1}", "twice"},
        {"{\"key\":-1}", "64-bit"},
        {"{\"key\":18446744073709551616}", "64-bit"},
        {"{\"op\":\"cas\"}", "op must be"},
        {"{\"key\":1", "whole"},
        {"{\"key\":1}{", "whole"},
        {"{\"op\":\"read\",\"key\":1,\"outcome\":\"ok\",\"invoke\":1,\"return\":2}", "missing"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        rs_op op;
        const char *problem = rs_op_parse(cases[i][0], &op);
        assert_true(problem && strstr(problem, cases[i][1]));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(good_histories_are_accepted),
        cmocka_unit_test(known_bad_histories_are_rejected_with_the_reason),
        cmocka_unit_test(malformed_histories_get_no_verdict),
        cmocka_unit_test(verdicts_match_a_search_of_every_order),
        cmocka_unit_test(one_stale_read_is_found_among_a_million_operations),
        cmocka_unit_test(json_keeps_every_field),
        cmocka_unit_test(bad_json_is_refused_with_the_reason),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
