/* What a restart and a scrub make of torn, damaged, missing and foreign files. */
#include "tests/runtime/disk.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/ledger.h"
#include "tests/runtime/suites.h"

#include <errno.h>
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
static struct content earlier_votes; /* from before the last record */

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
    free(earlier_votes.data);
    earlier_votes = content_of(path, RS_VOTES_NAME);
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
    flip_bits(dir, name, offset, bits);
}

static void expect_refusal(const char *name, const char *text)
{
    char path[PATH_SIZE];
    uint64_t before = summarize(dir).digest;
    assert_fails(ledger_open(&ledger, dir), RINGSTAR_STORAGE, text);
    assert_fails(RINGSTAR_STORAGE, RINGSTAR_STORAGE, path_join(path, dir, name));
    assert_int_equal(summarize(dir).digest, before);
}

static void expect_records(uint64_t count, bool dropped)
{
    assert_ok(ledger_open(&ledger, dir));
    assert_int_equal(ledger.count, count);
    assert_int_equal(ledger.dropped, dropped);
    assert_false(ledger.has_gap);
    assert_string_equal(ledger.findings.damage, "");
    ledger_close(&ledger);
}

/* The damage is named, and it is known for sure how much there was. */
static void expect_damage(const char *name, const char *text)
{
    char path[PATH_SIZE];
    assert_ok(ledger_look(&ledger, dir));
    assert_non_null(strstr(ledger.findings.damage, path_join(path, dir, name)));
    assert_non_null(strstr(ledger.findings.damage, text));
    assert_int_equal(ledger.known, RECORDS);
    assert_true(ledger.has_gap || ledger.count == RECORDS);
    assert_false(ledger.dropped);
}

/* As after a power cut during the last write. */
static void lose_last_mark(void)
{
    content_write(dir, RS_VOTES_NAME, earlier_votes.data, earlier_votes.size);
}

static void all_that_was_written_comes_back(void **state)
{
    (void)state;
    expect_records(RECORDS, false);
    assert_int_equal(summarize(dir).files, 5);
}

static void a_full_segment_is_followed_by_another(void **state)
{
    (void)state;
    assert_ok(ledger_open(&ledger, dir));
    for (int i = 0; i < 17; i++) {
        assert_ok(ledger_append(&ledger, RINGSTAR_MAX_COMMAND));
    }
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
            if (missing >> sector & 1) {
                memset(content.data + LAST_RECORD_AT + sector * RS_SECTOR, 0, RS_SECTOR);
            }
        }
        content_write(dir, LAST, content.data, content.size);
        free(content.data);
        lose_last_mark();
        expect_records(RECORDS - 1, true);
        assert_ok(ledger_open(&ledger, dir));
        assert_false(ledger.dropped);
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
        lose_last_mark();
        expect_records(RECORDS - 1, true);
    }
    free(content.data);
}

static void flip_each(const char *name, size_t end, size_t stride)
{
    for (size_t offset = 0; offset < end; offset += offset % RS_SECTOR < 72 ? 3 : stride) {
        flip(name, offset, 0x10);
        expect_damage(name, "is damaged");
        flip(name, offset, 0x10);
    }
}

static size_t size_of(const char *name)
{
    struct content content = content_of(dir, name);
    free(content.data);
    return content.size;
}

static void a_flipped_bit_in_what_was_synced_is_damage(void **state)
{
    (void)state;
    flip_each(RS_IDENTITY_NAME, size_of(RS_IDENTITY_NAME), 1);
    flip_each(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME), 5 * RS_SECTOR);
    flip_each(FIRST, 5 * RS_SECTOR, RS_SECTOR - 72);
    flip_each(FIRST, size_of(FIRST), RS_SECTOR + 1000);
    flip_each(LAST, LAST_RECORD_AT + 3 * RS_SECTOR, RS_SECTOR / 4);
    flip_each(RS_VOTES_NAME, sizeof(struct rs_identity_file), 1);
    for (size_t back = 1; back < 160; back += 5) {
        flip(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME) - back, 1);
        expect_damage(RS_SNAPSHOT_NAME, "is damaged");
        flip(RS_SNAPSHOT_NAME, size_of(RS_SNAPSHOT_NAME) - back, 1);
    }
    expect_records(RECORDS, false);
}

static void after_a_clean_close_nothing_beyond_the_last_record_can_be_one(void **state)
{
    (void)state;
    flip(LAST, size_of(LAST) - 1, 1);
    assert_ok(ledger_look(&ledger, dir));
    assert_true(ledger.dropped);
    flip(LAST, size_of(LAST) - 1, 1);
    assert_ok(ledger_open(&ledger, dir));
    assert_ok(ledger_mark_closed(&ledger));
    ledger_close(&ledger);
    flip(LAST, size_of(LAST) - 1, 1);
    expect_damage(LAST, "after its last record");
}

static void a_log_that_has_lost_its_end_has_a_gap(void **state)
{
    (void)state;
    struct content content = content_of(dir, LAST);
    for (size_t size = RS_SECTOR; size <= LAST_RECORD_AT; size += RS_SECTOR) {
        content_write(dir, LAST, content.data, size);
        expect_damage(LAST, "although more had been synced");
        assert_true(ledger.has_gap);
    }
    free(content.data);
}

static void a_bad_record_before_a_torn_one_is_a_gap(void **state)
{
    (void)state;
    lose_last_mark();
    flip(LAST, RS_SECTOR + 100, 1);
    flip(LAST, LAST_RECORD_AT + 100, 1);
    assert_ok(ledger_look(&ledger, dir));
    assert_true(ledger.has_gap && ledger.dropped);
    assert_int_equal(ledger.known, RECORDS - 1);
    assert_non_null(strstr(ledger.findings.damage, "byte 4096, in a record that is not the last"));
}

static void a_gap_stays_until_a_checkpoint_replaces_it(void **state)
{
    (void)state;
    flip(LAST, LAST_RECORD_AT + 100, 1);
    uint64_t before = summarize(dir).digest;
    for (uint64_t added = 0; added < 3; added++) {
        assert_ok(ledger_open(&ledger, dir));
        assert_true(ledger.has_gap && (added > 0 || summarize(dir).digest == before));
        assert_int_equal(ledger.known, RECORDS + added);
        ledger.count = ledger.known;
        assert_ok(ledger_append(&ledger, 100));
        assert_ok(added == 2 ? ledger_checkpoint(&ledger, 100) : RINGSTAR_OK);
        ledger_close(&ledger);
    }
    expect_records(RECORDS + 3, false);
    assert_int_equal(summarize(dir).files, 4);
}

static int fail_reads_of_first(enum disk_call call, int fd)
{
    char path[PATH_SIZE];
    return call == DISK_READ && disk_path_starts(fd, path_join(path, dir, FIRST)) ? EIO : 0;
}

static void a_segment_that_cannot_be_read_is_a_gap(void **state)
{
    (void)state;
    disk_set_hook(fail_reads_of_first);
    expect_damage(FIRST, "is damaged");
    disk_set_hook(NULL);
    assert_true(ledger.has_gap);
}

static ringstar_code never_rest(void *arg, size_t bytes_read)
{
    *(size_t *)arg += bytes_read;
    return RINGSTAR_OK;
}

static void a_scrub_finds_what_a_restart_would(void **state)
{
    (void)state;
    static struct rs_snapshot_file scratch;
    static const struct {
        const char *name;
        size_t offset;
    } places[] = {{RS_IDENTITY_NAME, 50},
                  {RS_VOTES_NAME, 50},
                  {RS_VOTES_NAME, RS_SECTOR + 30},
                  {RS_SNAPSHOT_NAME, 9},
                  {RS_SNAPSHOT_NAME, RS_SNAPSHOT_CHUNK + 100},
                  {FIRST, 100},
                  {FIRST, 2 * RS_SECTOR},
                  {FIRST, 5 * RS_SECTOR + 5},
                  {LAST, LAST_RECORD_AT + 2 * RS_SECTOR}};
    size_t bytes_read = 0;
    struct rs_pace pace = {never_rest, &bytes_read};
    assert_ok(ledger_open(&ledger, dir));
    assert_ok(rs_store_verify(ledger.store, &scratch, &pace));
    assert_true(bytes_read > RS_SNAPSHOT_CHUNK);
    for (size_t i = 0; i < sizeof places / sizeof *places; i++) {
        flip(places[i].name, places[i].offset, 4);
        assert_fails(rs_store_verify(ledger.store, &scratch, &pace), RS_DAMAGE, places[i].name);
        flip(places[i].name, places[i].offset, 4);
    }
}

static void a_file_cut_short_between_records_is_damage(void **state)
{
    (void)state;
    struct content content = content_of(dir, FIRST);
    for (size_t size = 0; size <= 5 * RS_SECTOR; size += RS_SECTOR) {
        content_write(dir, FIRST, content.data, size);
        expect_damage(FIRST, "is damaged");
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
        expect_damage(names[i], "is missing");
        content_write(dir, names[i], content.data, content.size);
        free(content.data);
    }
}

static void a_newer_format_asks_for_an_upgrade_and_a_flipped_one_does_not(void **state)
{
    (void)state;
    static const char *const names[] = {RS_IDENTITY_NAME, RS_SNAPSHOT_NAME, LAST};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        struct content content = content_of(dir, names[i]);
        struct rs_file_head *head = (void *)content.data;
        head->format ^= 256;
        content_write(dir, names[i], content.data, content.size);
        expect_damage(names[i], "is damaged in its first bytes");
        rs_file_head_seal(head);
        content_write(dir, names[i], content.data, content.size);
        expect_refusal(names[i], "has format 257, newer than the format 2");
        head->format ^= 256;
        rs_file_head_seal(head);
        content_write(dir, names[i], content.data, content.size);
        free(content.data);
    }
}

static void a_directory_without_any_identity_is_refused(void **state)
{
    (void)state;
    flip(RS_IDENTITY_NAME, 50, 1);
    flip(RS_VOTES_NAME, 50, 1);
    expect_refusal(RS_VOTES_NAME, "restart with join-only");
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
    lose_last_mark();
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
        STORE_TEST(a_flipped_bit_in_what_was_synced_is_damage),
        STORE_TEST(after_a_clean_close_nothing_beyond_the_last_record_can_be_one),
        STORE_TEST(a_log_that_has_lost_its_end_has_a_gap),
        STORE_TEST(a_bad_record_before_a_torn_one_is_a_gap),
        STORE_TEST(a_gap_stays_until_a_checkpoint_replaces_it),
        STORE_TEST(a_segment_that_cannot_be_read_is_a_gap),
        STORE_TEST(a_scrub_finds_what_a_restart_would),
        STORE_TEST(a_directory_without_any_identity_is_refused),
        STORE_TEST(a_file_cut_short_between_records_is_damage),
        STORE_TEST(any_missing_file_is_noticed),
        STORE_TEST(a_newer_format_asks_for_an_upgrade_and_a_flipped_one_does_not),
        STORE_TEST(a_file_from_elsewhere_is_refused),
    };
    return cmocka_run_group_tests(store, NULL, NULL);
}
