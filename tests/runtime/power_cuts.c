/* Cuts the power, or fails the call, at every step that the store takes.
 *
 * The model of the disk: a file's synced bytes and a directory's synced names survive. Of what has
 * changed since, any of the sectors and any of the names may. */
#include "tests/runtime/disk.h"
#include "tests/runtime/harness.h"
#include "tests/runtime/ledger.h"
#include "tests/runtime/suites.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_FILES 32
#define CUTS_AT_EACH_STEP 8
#define DEVICE_SECTOR 512

/* Held open, so that its inode number is not used again. */
struct file {
    int fd;
    ino_t inode;
    struct content synced;
};

struct name {
    char text[RS_NAME_SIZE];
    struct file *now;
    struct file *synced;
};

static struct {
    char dir[PATH_SIZE];
    struct file files[MAX_FILES];
    size_t file_count;
    struct name names[MAX_FILES];
    size_t name_count;
    struct ledger ledger;
    unsigned seed;
    bool cutting;
    uint64_t torn_tails;
    int steps;
    int step_to_fail;
} disk;

static struct file *find_file(ino_t inode)
{
    for (size_t i = 0; i < disk.file_count; i++) {
        if (disk.files[i].inode == inode) {
            return &disk.files[i];
        }
    }
    return NULL;
}

static void note_name(void *arg, const char *dir, const char *text)
{
    (void)arg;
    char path[PATH_SIZE];
    struct stat status;
    assert_int_equal(stat(path_join(path, dir, text), &status), 0);
    assert_true(disk.file_count < MAX_FILES && disk.name_count < MAX_FILES);
    if (!find_file(status.st_ino)) {
        disk.files[disk.file_count++] = (struct file){open(path, O_RDONLY), status.st_ino, {0}};
    }

    struct name *name = disk.names;
    while (name < disk.names + disk.name_count && strcmp(name->text, text) != 0) {
        name++;
    }
    if (name == disk.names + disk.name_count) {
        snprintf(disk.names[disk.name_count++].text, sizeof name->text, "%s", text);
    }
    name->now = find_file(status.st_ino);
}

static void note_names(void)
{
    for (size_t i = 0; i < disk.name_count; i++) {
        disk.names[i].now = NULL;
    }
    each_file(disk.dir, note_name, NULL);
}

static void note_sync(int fd)
{
    struct stat status;
    assert_int_equal(fstat(fd, &status), 0);
    struct file *file = find_file(status.st_ino);
    if (file) {
        free(file->synced.data);
        file->synced = content_of_fd(file->fd);
    }
    for (size_t i = 0; !file && disk_path_starts(fd, disk.dir) && i < disk.name_count; i++) {
        disk.names[i].synced = disk.names[i].now;
    }
}

/* The first cut at a step keeps nothing that was not synced, and the second keeps it all. */
static bool survives(int cut)
{
    return cut < 2 ? cut == 1 : rand_r(&disk.seed) % 4 != 0;
}

static void write_survivor(const char *dir, const char *name, const struct file *file, int cut)
{
    struct content now = content_of_fd(file->fd);
    size_t size = survives(cut) ? now.size : file->synced.size;
    uint8_t *bytes = calloc(size + 1, 1);
    for (size_t at = 0; at < size; at += DEVICE_SECTOR) {
        const struct content *source = survives(cut) ? &now : &file->synced;
        size_t end = source->size < size ? source->size : size;
        if (at < end) {
            memcpy(bytes + at, source->data + at,
                   end - at < DEVICE_SECTOR ? end - at : DEVICE_SECTOR);
        }
    }
    content_write(dir, name, bytes, size);
    free(bytes);
    free(now.data);
}

/* Every record that was synced is there, and the directory takes more. */
static void expect_recovery(const char *dir)
{
    struct ledger after;
    assert_ok(ledger_open(&after, dir));
    assert_in_range(after.count, disk.ledger.count, disk.ledger.count + 1);
    assert_false(after.has_gap);
    disk.torn_tails += after.dropped;
    assert_ok(ledger_append(&after, 100));
    assert_ok(rs_store_roll(after.store));
    uint64_t count = after.count;
    ledger_close(&after);
    assert_ok(ledger_open(&after, dir));
    assert_int_equal(after.count, count);
    ledger_close(&after);
}

static void cut_power(int cut)
{
    char dir[PATH_SIZE];
    assert_true(scratch_create_in_memory(dir));
    for (size_t i = 0; i < disk.name_count; i++) {
        const struct name *name = &disk.names[i];
        const struct file *file = survives(cut) ? name->now : name->synced;
        if (file) {
            write_survivor(dir, name->text, file, cut);
        }
    }
    expect_recovery(dir);
    scratch_remove(dir);
}

static int cut_power_before(enum disk_call call, int fd)
{
    if (!disk.cutting && call != DISK_READ) {
        disk.cutting = true;
        note_names();
        for (int cut = 0; cut < CUTS_AT_EACH_STEP; cut++) {
            cut_power(cut);
        }
        if (call == DISK_SYNC) {
            note_sync(fd);
        }
        disk.cutting = false;
    }
    return call == DISK_SYNC ? DISK_PRETEND : 0;
}

static ringstar_code live(struct ledger *ledger)
{
    RS_TRY(ledger_open(ledger, disk.dir));
    RS_TRY(ledger_append(ledger, 8));
    RS_TRY(ledger_append(ledger, 9000));
    RS_TRY(rs_store_roll(ledger->store));
    RS_TRY(ledger_append(ledger, 40000));
    RS_TRY(ledger_checkpoint(ledger, 3000));
    RS_TRY(ledger_append(ledger, 700));
    RS_TRY(ledger_checkpoint(ledger, 5000));
    RS_TRY(ledger_append(ledger, 5000));
    return ledger_mark_closed(ledger);
}

static int setup(void **state)
{
    (void)state;
    memset(&disk, 0, sizeof disk);
    return scratch_create_in_memory(disk.dir) ? 0 : -1;
}

static int teardown(void **state)
{
    (void)state;
    disk_set_hook(NULL);
    ledger_close(&disk.ledger);
    for (size_t i = 0; i < disk.file_count; i++) {
        close(disk.files[i].fd);
        free(disk.files[i].synced.data);
    }
    scratch_remove(disk.dir);
    return 0;
}

static void a_power_cut_at_any_step_loses_no_synced_record(void **state)
{
    (void)state;
    disk_set_hook(cut_power_before);
    assert_ok(live(&disk.ledger));
    assert_true(disk.torn_tails > 0);
}

static int fail_one_step(enum disk_call call, int fd)
{
    (void)fd;
    if (call != DISK_READ && ++disk.steps == disk.step_to_fail) {
        return EIO;
    }
    return call == DISK_SYNC ? DISK_PRETEND : 0;
}

static void a_failure_at_any_step_is_reported_and_loses_no_synced_record(void **state)
{
    (void)state;
    disk_set_hook(fail_one_step);
    int reported = 0;
    for (bool reached = true; reached;) {
        scratch_remove(disk.dir);
        disk.steps = 0;
        disk.step_to_fail++;
        ringstar_code code = live(&disk.ledger);
        reached = disk.steps >= disk.step_to_fail;
        if (code != RINGSTAR_OK) {
            assert_fails(code, RINGSTAR_STORAGE, "Input/output error; check the disk");
            reported++;
        }
        ledger_close(&disk.ledger);
        disk.steps = disk.step_to_fail;
        expect_recovery(disk.dir);
    }
    /* All but the writes of zeros ahead, one in each of four segments, and the parent's sync. */
    assert_int_equal(reported, disk.step_to_fail - 1 - 5);
}

int test_power_cuts(void)
{
    const struct CMUnitTest power_cuts[] = {
        cmocka_unit_test_setup_teardown(a_power_cut_at_any_step_loses_no_synced_record, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(
            a_failure_at_any_step_is_reported_and_loses_no_synced_record, setup, teardown),
    };
    return cmocka_run_group_tests(power_cuts, NULL, NULL);
}
