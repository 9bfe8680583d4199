/* What recovery makes of torn, damaged, missing and foreign files. */
#include "store/closed.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/ledger.h"
#include "tests/runtime/suites.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FIRST "log-0000000000000002"
#define LAST "log-0000000000000003"
#define RECORDS 7
#define LAST_RECORD_AT (2 * RS_SECTOR)
#define LAST_RECORD_SIZE (2 * RS_SECTOR + 100)

static char dir[PATH_SIZE];
static struct ledger ledger;

/* A snapshot of two records, three more in FIRST and two in LAST, as a crash leaves them. */
static void write_history(const char *path)
{
    assert_ok(ledger_open(&ledger, path));
    assert_ok(ledger_append(&ledger, 8));
    assert_ok(ledger_append(&ledger, 9));
    assert_ok(ledger_checkpoint(&ledger, RS_SNAPSHOT_CHUNK + 50));
    assert_ok(ledger_append(&ledger, RS_SECTOR - sizeof(struct rs_block_head)));
    assert_ok(ledger_append(&ledger, RS_SECTOR));
    assert_ok(ledger_append(&ledger, 100));
    assert_ok(rs_store_roll(ledger.store));
    assert_ok(ledger_append(&ledger, 100));
    assert_ok(ledger_append(&ledger, LAST_RECORD_SIZE));
    ledger_close(&ledger);
}

static int setup(void **state)
{
    (void)state;
    assert_true(scratch_create_in_memory(dir));
    write_history(dir);
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    ledger_close(&ledger);
    scratch_remove(dir);
    return 0;
}

static void flip(const char *name, size_t offset, uint8_t bits)
{
    struct content content = content_of(dir, name);
    assert_true(offset < content.size);
    content.data[offset] ^= bits;
    content_write(dir, name, content.data, content.size);
    free(content.data);
}

static void expect_refusal(const char *name, const char *text)
{
    char path[PATH_SIZE];
    uint64_t before = summarize(dir).digest;
    assert_fails(ledger_open(&ledger, dir), RINGSTAR_STORAGE, text);
    assert_fails(RINGSTAR_STORAGE, RINGSTAR_STORAGE, path_join(path, dir, name));
    assert_int_equal(summarize(dir).digest, before);
}

static void expect_records(uint64_t count, bool torn)
{
    assert_ok(ledger_open(&ledger, dir));
    assert_int_equal(ledger.count, count);
    assert_int_equal(ledger.recovery.torn_bytes > 0, torn);
    ledger_close(&ledger);
}

static void all_that_was_written_comes_back(void **state)
{
    (void)state;
    expect_records(RECORDS, false);
    assert_int_equal(summarize(dir).files, 4);
}

static void a_full_segment_is_followed_by_another(void **state)
{
    (void)state;
    assert_ok(ledger_open(&ledger, dir));
    for (int i = 0; i < 17; i++)
        assert_ok(ledger_append(&ledger, RINGSTAR_MAX_COMMAND));
    assert_int_equal(ledger.store->segment.number, 4);
    ledger_close(&ledger);
    expect_records(RECORDS + 17, false);
}

static void a_record_with_any_of_its_sectors_missing_is_dropped_once(void **state)
{
    (void)state;
    for (unsigned missing = 1; missing < 7; missing++) {
        struct content content = content_of(dir, LAST);
        for (size_t sector = 0; sector < 3; sector++) {
            if (missing >> sector & 1)
                memset(content.data + LAST_RECORD_AT + sector * RS_SECTOR, 0, RS_SECTOR);
        }
        content_write(dir, LAST, content.data, content.size);
        free(content.data);
        expect_records(RECORDS - 1, true);
        assert_ok(ledger_open(&ledger, dir));
        assert_int_equal(ledger.recovery.torn_bytes, 0);
        assert_ok(ledger_append(&ledger, LAST_RECORD_SIZE));
        ledger_close(&ledger);
        expect_records(RECORDS, false);
    }
}

static void a_file_that_ends_inside_its_last_record_is_torn(void **state)
{
    (void)state;
    static const size_t kept[] = {1, 23, 24, 25, RS_SECTOR, LAST_RECORD_SIZE};
    struct content content = content_of(dir, LAST);
    for (size_t i = 0; i < sizeof kept / sizeof *kept; i++) {
        content_write(dir, LAST, content.data, LAST_RECORD_AT + kept[i]);
        expect_records(RECORDS - 1, true);
    }
    free(content.data);
}

static void flip_each(const char *name, size_t end, size_t stride)
{
    for (size_t offset = 0; offset < end; offset += offset % RS_SECTOR < 72 ? 3 : stride) {
        flip(name, offset, 0x10);
        expect_refusal(name, "; ");
        flip(name, offset, 0x10);
    }
}

static size_t size_of(const char *name)
{
    struct content content = content_of(dir, name);
    free(content.data);
    return content.size;
}

static void a_flipped_bit_before_the_last_record_is_damage(void **state)
{
    (void)state;
    flip_each(RS_IDENTITY_NAME, size_of(RS_IDENTITY_NAME), 1);
    flip_each(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME), 5 * RS_SECTOR);
    flip_each(FIRST, 5 * RS_SECTOR, RS_SECTOR - 72);
    flip_each(FIRST, size_of(FIRST), RS_SECTOR + 1000);
    flip_each(LAST, LAST_RECORD_AT, RS_SECTOR / 4);
    for (size_t back = 1; back < 160; back += 5) {
        flip(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME) - back, 1);
        expect_refusal(RS_SNAPSHOT_NAME, "is damaged");
        flip(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME) - back, 1);
    }
    expect_records(RECORDS, false);
}

static void after_a_clean_close_the_last_batch_cannot_pass_for_torn(void **state)
{
    (void)state;
    assert_ok(ledger_open(&ledger, dir));
    assert_ok(rs_store_mark_closed(ledger.store));
    ledger_close(&ledger);
    expect_records(RECORDS, false);
    flip(LAST, LAST_RECORD_AT + 100, 1);
    expect_refusal(LAST, "byte 8192: the log was longer when the replica last closed; move the");
}

static void after_a_clean_close_a_log_that_has_lost_its_end_is_damage(void **state)
{
    (void)state;
    assert_ok(ledger_open(&ledger, dir));
    assert_ok(rs_store_mark_closed(ledger.store));
    ledger_close(&ledger);
    struct content content = content_of(dir, LAST);
    for (size_t size = RS_SECTOR; size <= LAST_RECORD_AT; size += RS_SECTOR) {
        content_write(dir, LAST, content.data, size);
        expect_refusal(LAST, "cut short");
    }
    content_write(dir, LAST, content.data, content.size);
    free(content.data);
    flip_each(RS_CLOSED_NAME, size_of(RS_CLOSED_NAME), 1);

    assert_ok(ledger_open(&ledger, dir));
    assert_ok(ledger_checkpoint(&ledger, 100));
    ledger_close(&ledger);
    expect_records(RECORDS, false);
}

static void a_bad_record_with_bytes_beyond_it_is_damage(void **state)
{
    (void)state;
    flip(LAST, RS_SECTOR + 100, 1);
    flip(LAST, LAST_RECORD_AT, 1);
    expect_refusal(LAST, "byte 4096, which is not the last");
}

static void a_file_cut_short_between_records_is_damage(void **state)
{
    (void)state;
    struct content content = content_of(dir, FIRST);
    for (size_t size = 0; size <= 5 * RS_SECTOR; size += RS_SECTOR) {
        content_write(dir, FIRST, content.data, size);
        expect_refusal(FIRST, "is damaged");
    }
    free(content.data);
}

static void any_missing_file_is_noticed(void **state)
{
    (void)state;
    static const char *const names[] = {RS_IDENTITY_NAME, RS_SNAPSHOT_NAME, FIRST, LAST};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        char path[PATH_SIZE];
        struct content content = content_of(dir, names[i]);
        assert_int_equal(unlink(path_join(path, dir, names[i])), 0);
        expect_refusal(names[i], "is missing");
        content_write(dir, names[i], content.data, content.size);
        free(content.data);
    }
}

static void a_newer_format_asks_for_an_upgrade(void **state)
{
    (void)state;
    static const char *const names[] = {RS_IDENTITY_NAME, RS_SNAPSHOT_NAME, LAST};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        flip(names[i], offsetof(struct rs_file_head, format), 3);
        expect_refusal(names[i], "has format 2, newer than the format 1");
        flip(names[i], offsetof(struct rs_file_head, format), 3);
    }
}

static void a_file_from_elsewhere_is_refused(void **state)
{
    (void)state;
    struct content renamed = content_of(dir, FIRST);
    content_write(dir, LAST, renamed.data, renamed.size);
    free(renamed.data);
    expect_refusal(LAST, "was renamed");

    char other[PATH_SIZE];
    assert_true(scratch_create_in_memory(other));
    write_history(other);
    struct content foreign = content_of(other, LAST);
    scratch_remove(other);
    content_write(dir, LAST, foreign.data, foreign.size);
    free(foreign.data);
    expect_refusal(LAST, "comes from another data directory");
}

/* A command may hold any bytes, such as those of an earlier record. */
static void a_record_inside_a_torn_one_proves_nothing(void **state)
{
    (void)state;
    struct content content = content_of(dir, LAST);
    memcpy(content.data + LAST_RECORD_AT + RS_SECTOR, content.data + RS_SECTOR, RS_SECTOR);
    content_write(dir, LAST, content.data, content.size);
    free(content.data);
    expect_records(RECORDS - 1, true);
}

#define STORE_TEST(test) cmocka_unit_test_setup_teardown(test, setup, teardown)

int test_store(void)
{
    const struct CMUnitTest store[] = {
        STORE_TEST(all_that_was_written_comes_back),
        STORE_TEST(a_full_segment_is_followed_by_another),
        STORE_TEST(a_record_with_any_of_its_sectors_missing_is_dropped_once),
        STORE_TEST(a_file_that_ends_inside_its_last_record_is_torn),
        STORE_TEST(a_record_inside_a_torn_one_proves_nothing),
        STORE_TEST(a_flipped_bit_before_the_last_record_is_damage),
        STORE_TEST(after_a_clean_close_the_last_batch_cannot_pass_for_torn),
        STORE_TEST(after_a_clean_close_a_log_that_has_lost_its_end_is_damage),
        STORE_TEST(a_bad_record_with_bytes_beyond_it_is_damage),
        STORE_TEST(a_file_cut_short_between_records_is_damage),
        STORE_TEST(any_missing_file_is_noticed),
        STORE_TEST(a_newer_format_asks_for_an_upgrade),
        STORE_TEST(a_file_from_elsewhere_is_refused),
    };
    return cmocka_run_group_tests(store, NULL, NULL);
}
