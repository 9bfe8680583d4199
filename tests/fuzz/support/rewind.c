/* The linker's --wrap sends the program's allocations here. */
#include "tests/fuzz/support/rewind.h"

#include <sanitizer/asan_interface.h>
#include <stdlib.h>
#include <string.h>

#include "core/base.h"

#define MAX_BLOCKS 1024
#define MAX_SPANS 4096

/* What is never written after malloc() may hold anything, so it is not saved: most of each log. */
#define UNWRITTEN 0xa5
#define GRAIN_BYTES 1024

struct block {
    uint8_t *at;
    size_t size;
    bool freed;
};

enum content { NOTHING, ZEROS, DATA };

struct span {
    uint8_t *at;
    size_t size;
    enum content content;
    uint8_t *copy; /* of DATA */
};

struct saved_heap {
    struct block blocks[MAX_BLOCKS]; /* once saved, in order of address */
    struct span spans[MAX_SPANS];
    size_t block_count;
    size_t span_count;
};

/* The fuzzer has another thread, which watches its memory. */
static _Thread_local struct saved_heap *recording;
static _Thread_local struct saved_heap *current;

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *former, size_t size);
void __real_free(void *memory);

static int by_address(const void *a, const void *b)
{
    uintptr_t left = (uintptr_t)((const struct block *)a)->at;
    uintptr_t right = (uintptr_t)((const struct block *)b)->at;
    return (left > right) - (left < right);
}

static struct block *find_block(void *memory)
{
    for (size_t i = 0; recording != NULL && i < recording->block_count; i++) {
        if (recording->blocks[i].at == memory) {
            return &recording->blocks[i];
        }
    }
    struct block key = {.at = memory};
    return current == NULL
               ? NULL
               : bsearch(&key, current->blocks, current->block_count, sizeof key, by_address);
}

static void *record_block(void *memory, size_t size, int fill)
{
    if (recording != NULL) {
        assert(memory != NULL && recording->block_count < MAX_BLOCKS);
        recording->blocks[recording->block_count++] = (struct block){memory, size, false};
        memset(memory, fill, size);
    }
    return memory;
}

static void poison(struct block *block)
{
    assert(!block->freed);
    block->freed = true;
    __asan_poison_memory_region(block->at, block->size);
}

void *__wrap_malloc(size_t size)
{
    return record_block(__real_malloc(size), size, UNWRITTEN);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return record_block(__real_calloc(count, size), count * size, 0);
}

void __wrap_free(void *memory)
{
    if (memory == NULL) {
        return;
    }
    struct block *block = find_block(memory);
    if (block != NULL && recording == NULL) {
        poison(block);
        return;
    }
    if (block != NULL) {
        *block = recording->blocks[--recording->block_count];
    }
    __real_free(memory);
}

void *__wrap_realloc(void *former, size_t size)
{
    const struct block *block = find_block(former);
    if (block == NULL) {
        return former == NULL ? __wrap_malloc(size) : __real_realloc(former, size);
    }
    void *memory = __wrap_malloc(size);
    memcpy(memory, former, rs_min(size, block->size));
    __wrap_free(former);
    return memory;
}

void heap_record(void)
{
    current = NULL;
    recording = __real_calloc(1, sizeof *recording);
    assert(recording != NULL);
}

static enum content content_of(const uint8_t *grain, size_t size)
{
    if (size < GRAIN_BYTES || memcmp(grain, grain + 1, size - 1) != 0) {
        return DATA;
    }
    return *grain == UNWRITTEN ? NOTHING : *grain == 0 ? ZEROS : DATA;
}

static void find_spans(struct saved_heap *heap, const struct block *block)
{
    struct span *span = NULL;
    for (size_t at = 0; at < block->size; at += GRAIN_BYTES) {
        size_t size = rs_min(GRAIN_BYTES, block->size - at);
        enum content content = content_of(block->at + at, size);
        if (span == NULL || span->content != content) {
            assert(heap->span_count < MAX_SPANS);
            span = &heap->spans[heap->span_count++];
            *span = (struct span){.at = block->at + at, .content = content};
        }
        span->size += size;
    }
}

struct saved_heap *heap_save(void)
{
    struct saved_heap *heap = recording;
    recording = NULL;
    qsort(heap->blocks, heap->block_count, sizeof *heap->blocks, by_address);
    for (size_t i = 0; i < heap->block_count; i++) {
        find_spans(heap, &heap->blocks[i]);
    }
    for (struct span *span = heap->spans; span < heap->spans + heap->span_count; span++) {
        if (span->content == DATA) {
            span->copy = __real_malloc(span->size);
            assert(span->copy != NULL);
            memcpy(span->copy, span->at, span->size);
        }
    }
    for (size_t i = 0; i < heap->block_count; i++) {
        poison(&heap->blocks[i]);
    }
    return heap;
}

void heap_rewind(struct saved_heap *heap)
{
    current = heap;
    for (struct block *block = heap->blocks; block < heap->blocks + heap->block_count; block++) {
        assert(block->freed);
        block->freed = false;
        __asan_unpoison_memory_region(block->at, block->size);
    }
    for (const struct span *span = heap->spans; span < heap->spans + heap->span_count; span++) {
        if (span->content == DATA) {
            memcpy(span->at, span->copy, span->size);
        } else if (span->content == ZEROS) {
            explicit_bzero(span->at, span->size); /* which the sanitizer takes no time to check */
        }
    }
}
