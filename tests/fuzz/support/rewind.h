/* Puts the heap back as it was, so that a fuzzer builds its starting state once and not for each
 * input. That state must lie in the heap alone, as that of pure code does.
 *
 * The sanitizers see no less: a saved block has its own red zones, and is poisoned while freed. */
#ifndef RS_TESTS_FUZZ_REWIND_H
#define RS_TESTS_FUZZ_REWIND_H

struct saved_heap;

/* Saves all that is allocated between these two calls and not freed. */
void heap_record(void);
struct saved_heap *heap_save(void);

/* Brings each saved block back, at its address and with its content. Since the last rewind of this
 * heap they must all have been freed, which shows that none leaks. */
void heap_rewind(struct saved_heap *heap);

#endif
