/* Lets a fuzzer's input spoil a file that the store wrote.
 *
 * Random bytes never pass a checksum, so the input is read as a script of changes, one of which
 * forges a block's head with a checksum that matches. */
#ifndef RS_TESTS_RUNTIME_MANGLE_H
#define RS_TESTS_RUNTIME_MANGLE_H

#include "store/files.h"

struct script {
    const uint8_t *data;
    size_t size;
};

/* The next `bytes` bytes as a number; zeros once the script has run out. */
uint32_t script_take(struct script *script, size_t bytes);

/* A directory that lasts until the process exits. */
const struct rs_dir *mangle_dir(void);

enum mangled { MANGLED_NOT, MANGLED_AT_RANDOM, MANGLED_BY_FORGERY };

/* Uses up the script. `number` seeds the file's checksums, and its blocks start at `offsets`. */
enum mangled mangle(struct script *script, const char *name, uint64_t number,
                    const uint64_t *offsets, size_t offset_count);

/* Aborts unless `holds`. */
void mangle_require(bool holds);

#endif
