/* A bounded run of entries in a ring of bytes, with room made by forgetting the oldest. */
#include "core/log.h"

#include <string.h>

#define PAGE_BYTES 4096
#define COPY_BYTES 2048

static size_t offsets_bytes(const struct rs_log *log)
{
    return (log->mask + 1) * sizeof *log->offsets;
}

bool rs_log_init(struct rs_log *log, const struct rs_pager *pager, size_t limit, size_t max_entry)
{
    size_t slots = rs_power_of_two(limit / sizeof(struct rs_entry) + 1);
    *log = (struct rs_log){
        .limit = limit, .capacity = limit + 2 * max_entry, .mask = slots - 1, .pager = pager};
    assert(log->capacity / 8 <= UINT32_MAX);
    log->bytes = rs_pager_take(pager, log->capacity + RS_LOG_AHEAD);
    log->offsets = rs_pager_take(pager, offsets_bytes(log));
    if (log->bytes == NULL || log->offsets == NULL) {
        rs_log_free(log);
        return false;
    }
    return true;
}

static void touch(void *memory, size_t size, void (*advise)(void *memory, size_t size))
{
    if (advise != NULL) {
        advise(memory, size);
    }
    for (size_t at = 0; at < size; at += PAGE_BYTES) {
        ((volatile uint8_t *)memory)[at] = 0;
    }
}

void rs_log_prefault(struct rs_log *log, void (*advise)(void *memory, size_t size))
{
    touch(log->bytes, log->capacity, advise);
    touch(log->offsets, offsets_bytes(log), advise);
}

void rs_log_free(struct rs_log *log)
{
    rs_pager_give_back(log->pager, log->bytes, log->capacity + RS_LOG_AHEAD);
    rs_pager_give_back(log->pager, log->offsets, offsets_bytes(log));
    *log = (struct rs_log){0};
}

void rs_log_reset(struct rs_log *log, uint64_t base, uint64_t base_term)
{
    log->base = base;
    log->base_term = base_term;
    log->last = base;
    log->keep = base;
    log->tail = 0;
    log->room_end = log->limit;
    log->wrap_index = 0;
}

bool rs_log_fits(const struct rs_log *log, uint64_t last, size_t size)
{
    return rs_log_bytes(log, rs_max(log->keep, log->base), last) + size <= log->limit;
}

/* What is in use of a ring runs from `first` up to `end`, round its end if need be. */
static void release_rest(uint8_t *ring, size_t size, size_t first, size_t end, bool wrapped,
                         void (*release)(void *memory, size_t size))
{
    if (wrapped) {
        release(ring + end, first - end);
    } else {
        release(ring, first);
        release(ring + end, size - end);
    }
}

void rs_log_release(struct rs_log *log, void (*release)(void *memory, size_t size))
{
    if (log->bytes == NULL) {
        return;
    }
    bool is_empty = rs_log_is_empty(log);
    release_rest(log->bytes, log->capacity, is_empty ? 0 : rs_log_start_of(log, log->base + 1),
                 is_empty ? 0 : log->tail, rs_log_wraps(log, log->base, log->last), release);
    size_t slot = sizeof *log->offsets;
    size_t first = ((log->base + 1) & log->mask) * slot;
    size_t end = ((log->last + 1) & log->mask) * slot;
    release_rest((uint8_t *)log->offsets, offsets_bytes(log), first, end, end < first, release);
}

/* Forgets a sixty-fourth of the entries at a time, so that most appends forget none. */
bool rs_log_make_room(struct rs_log *log, size_t size)
{
    while (rs_log_bytes(log, log->base, log->last) + size > log->limit) {
        if (!rs_log_fits(log, log->last, size)) {
            return false;
        }
        rs_log_forget(log, rs_min(log->keep, log->base + 1 + (log->last - log->base) / 64));
    }
    size_t room = log->limit - rs_log_bytes(log, log->base, log->last);
    if (log->tail + size > log->capacity) {
        log->wrap_index = log->last + 1;
        log->wrap_end = log->tail;
        log->tail = 0;
    }
    log->room_end = rs_min(log->capacity, log->tail + room);
    return true;
}

void rs_log_truncate(struct rs_log *log, uint64_t last)
{
    assert(last >= log->base && last <= log->last && last >= log->keep);
    log->tail = last == log->base ? 0 : rs_log_end_of(log, last);
    log->room_end = 0;
    log->last = last;
    if (log->wrap_index > last) {
        log->wrap_index = 0;
    }
}

uint64_t rs_log_run(const struct rs_log *log, uint64_t after, size_t max_bytes)
{
    assert(after < log->last);
    uint64_t low = after + 1;
    uint64_t high = log->last;
    if (rs_log_bytes(log, after, high) <= max_bytes) {
        return high;
    }
    while (low < high) {
        uint64_t middle = high - (high - low) / 2;
        if (rs_log_bytes(log, after, middle) <= max_bytes) {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    return low;
}

/* For more at a time glibc uses `rep movsb`, which on AMD's cores can be far slower.
 * So would gcc, if this were a memcpy. */
static void copy_in_pieces(uint8_t *to, const uint8_t *from, size_t size)
{
    for (size_t at = 0; at < size; at += COPY_BYTES) {
        memmove(to + at, from + at, rs_min(COPY_BYTES, size - at));
    }
}

void rs_log_copy(const struct rs_log *log, uint64_t after, uint64_t through, void *out)
{
    size_t size = rs_log_bytes(log, after, through);
    if (size == 0) {
        return;
    }
    size_t start = rs_log_start_of(log, after + 1);
    size_t first_lap = rs_log_wraps(log, after, through) ? log->wrap_end - start : size;
    copy_in_pieces(out, log->bytes + start, first_lap);
    copy_in_pieces((uint8_t *)out + first_lap, log->bytes, size - first_lap);
}
