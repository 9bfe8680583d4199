/* The entry log against a plain array that keeps everything. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "core/log.h"

#include <cmocka.h>

#define LIMIT 1000
#define MAX_PAYLOAD 200
#define STEPS 20000

struct model {
    struct rs_log log;
    uint32_t sizes[STEPS + 1];
    unsigned seed;
};

static uint64_t draw(struct model *model, uint64_t below)
{
    return (uint64_t)rand_r(&model->seed) % below;
}

static size_t bytes_between(const struct model *model, uint64_t after, uint64_t through)
{
    size_t bytes = 0;
    while (after < through) {
        bytes += sizeof(struct rs_entry) + rs_align8(model->sizes[++after]);
    }
    return bytes;
}

static void append_one(struct model *model)
{
    struct rs_log *log = &model->log;
    uint64_t index = log->last + 1;
    uint8_t payload[MAX_PAYLOAD];
    struct rs_entry header = {.term = index, .size = (uint32_t)draw(model, MAX_PAYLOAD + 1)};
    memset(payload, (int)index, sizeof payload);
    size_t kept = bytes_between(model, rs_max(log->keep, log->base), log->last);
    uint64_t keep = log->keep;
    uint64_t base = log->base;
    bool appended = rs_log_append(log, &header, payload) != NULL;
    assert_int_equal(appended, kept + rs_entry_bytes(&header) <= LIMIT);
    assert_true(log->base <= rs_max(keep, base));
    model->sizes[index] = header.size;
}

static void check_contents(struct model *model)
{
    const struct rs_log *log = &model->log;
    uint64_t after = log->base + draw(model, log->last - log->base + 1);
    _Alignas(8) uint8_t copy[LIMIT];
    size_t size = rs_log_bytes(log, after, log->last);
    assert_int_equal(size, bytes_between(model, after, log->last));
    assert_int_equal(rs_log_term(log, log->base), log->base);
    rs_log_copy(log, after, log->last, copy);
    struct rs_entries entries = rs_entries_at(copy, size);
    uint64_t index = after;
    for (const struct rs_entry *entry; (entry = rs_entries_next(&entries)) != NULL;) {
        assert_int_equal(entry->term, ++index);
        for (size_t at = 0; at < rs_align8(entry->size); at++) {
            assert_int_equal(((const uint8_t *)(entry + 1))[at],
                             at < entry->size ? index & 255 : 0);
        }
    }
    assert_int_equal(index, log->last);
    if (after < log->last) {
        uint64_t through = rs_log_run(log, after, 300);
        assert_true(through == after + 1 || bytes_between(model, after, through) <= 300);
        assert_true(through == log->last || bytes_between(model, after, through + 1) > 300);
    }
}

static size_t spoiled_bytes;

static void spoil(void *memory, size_t size)
{
    memset(memory, 0xdb, size);
    spoiled_bytes += size;
}

static void release_rest(struct rs_log *log)
{
    size_t free_slots = log->mask + 1 - (log->last - log->base);
    size_t free_bytes = log->capacity - rs_log_bytes(log, log->base, log->last);
    spoiled_bytes = 0;
    rs_log_release(log, spoil);
    /* But for what a wrap wastes. */
    assert_true(spoiled_bytes + sizeof(struct rs_entry) + MAX_PAYLOAD >=
                free_bytes + free_slots * sizeof *log->offsets);
}

static void what_fits_and_what_is_kept_do_not_depend_on_wraps(void **state)
{
    static struct model model;
    struct rs_log *log = &model.log;
    (void)state;
    assert_true(rs_log_init(log, NULL, LIMIT, sizeof(struct rs_entry) + MAX_PAYLOAD));
    rs_log_prefault(log, NULL);
    for (int step = 0; step < STEPS; step++) {
        uint64_t floor = rs_max(log->keep, log->base);
        uint64_t somewhere = floor + draw(&model, log->last - floor + 1);
        switch (draw(&model, 13)) {
        case 0:
            rs_log_truncate(log, somewhere);
            break;
        case 1:
            rs_log_forget(log, somewhere);
            break;
        case 4:
            release_rest(log);
            break;
        case 2:
        case 3:
            log->keep = somewhere;
            break;
        default:
            append_one(&model);
        }
        check_contents(&model);
    }
    assert_true(log->base > 1000);
    rs_log_free(log);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_fits_and_what_is_kept_do_not_depend_on_wraps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
