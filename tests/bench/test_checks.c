/* The benchmark's own arithmetic: its histogram, its workload, and the checks behind `verified`. */
#include "bench/histogram.h"
#include "bench/skew.h"
#include "bench/verify.h"

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define RECORDS 100
#define LENGTH(array) (sizeof(array) / sizeof *(array))
#define AFTER(...)                                                                                 \
    summary_after((struct command[]){__VA_ARGS__}, LENGTH(((struct command[]){__VA_ARGS__})))

struct command {
    uint64_t stamp;
    uint64_t padding;
};

static struct command command(uint32_t record, uint64_t sequence)
{
    return (struct command){stamp_make(record, 1, sequence), 0};
}

static struct summary summary_after(const struct command *commands, size_t count)
{
    struct machine machine;
    machine_init(&machine, RECORDS);
    for (size_t i = 0; i < count; i++) {
        machine_apply(&machine, &commands[i], sizeof *commands);
    }
    struct summary summary = machine_summary(&machine);
    machine_free(&machine);
    return summary;
}

static struct ledger acknowledging(struct command first, struct command second)
{
    return (struct ledger){.acknowledged = 2,
                           .marks = stamp_mark(first.stamp) + stamp_mark(second.stamp)};
}

static const char *exact(struct summary one, struct summary other, struct ledger ledger)
{
    return verify_exact((struct summary[]){one, other}, 2, &ledger, 1);
}

static void assert_mentions(const char *problem, const char *words)
{
    assert_true(problem != NULL && strstr(problem, words) != NULL);
}

static void commands_on_different_records_may_swap(void **state)
{
    (void)state;
    struct command a = command(1, 0);
    struct command b = command(2, 1);
    assert_null(exact(AFTER(a, b), AFTER(b, a), acknowledging(a, b)));
}

static void commands_on_one_record_may_not_swap(void **state)
{
    (void)state;
    struct command a = command(1, 0);
    struct command b = command(1, 1);
    assert_null(exact(AFTER(a, b), AFTER(a, b), acknowledging(a, b)));
    assert_mentions(exact(AFTER(a, b), AFTER(b, a), acknowledging(a, b)), "different digests");
}

static void a_changed_byte_is_noticed(void **state)
{
    (void)state;
    struct command a = command(1, 0);
    struct command b = command(1, 1);
    struct command changed = {a.stamp, 1};
    assert_mentions(exact(AFTER(a, b), AFTER(changed, b), acknowledging(a, b)), "digests");
}

static void a_fault_that_all_replicas_share_is_noticed(void **state)
{
    (void)state;
    struct command a = command(1, 0);
    struct command b = command(2, 1);
    struct ledger ledger = acknowledging(a, b);
    assert_mentions(exact(AFTER(a), AFTER(a), ledger), "number of commands");
    assert_mentions(exact(AFTER(a, b, b), AFTER(a, b, b), ledger), "number of commands");
    assert_mentions(exact(AFTER(a, a), AFTER(a, a), ledger), "not those acknowledged");
    ledger.unknown = 1;
    assert_mentions(exact(AFTER(a, b, b), AFTER(a, b, b), ledger), "ended as unknown");
    assert_mentions(exact(AFTER(a), AFTER(a), ledger), "number of commands");
    ledger.stale = 1;
    assert_mentions(exact(AFTER(a, b), AFTER(a, b), ledger), "missed a write");
}

static void after_a_failover_a_repeat_cannot_hide_a_loss(void **state)
{
    (void)state;
    struct command a = command(1, 0);
    struct command b = command(2, 1);
    struct command c = command(3, 2);
    struct ledger ledger = {.acknowledged = 2, .unknown = 1};
    struct summary fine[] = {AFTER(a, b), AFTER(a, a, b), AFTER(a, b, c)};
    for (size_t i = 0; i < LENGTH(fine); i++) {
        assert_null(verify_nothing_lost(&fine[i], 1, &ledger, 1));
    }
    struct summary lossy = AFTER(a, a, c);
    assert_mentions(verify_nothing_lost(&lossy, 1, &ledger, 1), "was lost");
    struct summary doubled = AFTER(a, a, b, b);
    assert_mentions(verify_nothing_lost(&doubled, 1, &ledger, 1), "more commands");
}

static void quantiles_are_within_half_a_percent(void **state)
{
    (void)state;
    static const double shares[] = {0.001, 0.5, 0.99, 0.999, 1};
    static struct histogram histogram;
    for (uint64_t unit_ns = 1; unit_ns <= 100000000; unit_ns *= 10) {
        histogram = (struct histogram){0};
        for (uint64_t i = 1; i <= 1000; i++) {
            histogram_add(&histogram, i * unit_ns);
        }
        for (size_t i = 0; i < LENGTH(shares); i++) {
            double expected_us = shares[i] * (double)unit_ns;
            assert_true(fabs(histogram_quantile_us(&histogram, shares[i]) / expected_us - 1) <
                        0.005);
        }
    }
}

static void extreme_durations_fit(void **state)
{
    (void)state;
    static struct histogram histogram;
    assert_true(histogram_quantile_us(&histogram, 0.5) == 0);
    histogram_add(&histogram, 0);
    histogram_add(&histogram, UINT64_MAX);
    assert_true(histogram_quantile_us(&histogram, 0.5) == 0);
    assert_true(histogram_quantile_us(&histogram, 1) > 1e9);
}

static void the_workload_keeps_its_shares_and_its_partition(void **state)
{
    (void)state;
    struct workload workload = workload_make(3, 3, RECORDS, 90, 5);
    unsigned reads = 0;
    unsigned hot = 0;
    for (unsigned i = 0; i < 100000; i++) {
        bool is_read = false;
        uint32_t record = workload_next(&workload, &is_read);
        reads += is_read;
        hot += record == HOT_RECORD;
        assert_true(record == HOT_RECORD || (record >= 67 && record < RECORDS));
    }
    assert_in_range(reads, 89500, 90500);
    assert_in_range(hot, 4700, 5300);
}

static void zipf_keys_fall_off_with_their_rank(void **state)
{
    (void)state;
    unsigned counts[RECORDS] = {0};
    struct workload workload = workload_make(1, 3, RECORDS, 50, 0);
    workload_share_records(&workload, RECORDS, true);
    for (unsigned i = 0; i < 1000000; i++) {
        bool is_read = false;
        counts[workload_next(&workload, &is_read)]++;
    }
    /* 10^0.99 is 9.77. */
    assert_in_range(100 * counts[0] / counts[9], 950, 1005);
    assert_in_range(100 * counts[9] / counts[99], 890, 1070);
    free(workload.skew);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(commands_on_different_records_may_swap),
        cmocka_unit_test(commands_on_one_record_may_not_swap),
        cmocka_unit_test(a_changed_byte_is_noticed),
        cmocka_unit_test(a_fault_that_all_replicas_share_is_noticed),
        cmocka_unit_test(after_a_failover_a_repeat_cannot_hide_a_loss),
        cmocka_unit_test(quantiles_are_within_half_a_percent),
        cmocka_unit_test(extreme_durations_fit),
        cmocka_unit_test(the_workload_keeps_its_shares_and_its_partition),
        cmocka_unit_test(zipf_keys_fall_off_with_their_rank),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
