/* Changes a file as a fuzzer's script says. */
#include "tests/runtime/mangle.h"

#include "tests/runtime/scratch.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum change { FLIP, ZERO, COPY, OVERWRITE, TRUNCATE, FORGE, CHANGES };

static struct rs_dir dir = {.fd = -1, .incarnation = 7, .salt = 11};

void mangle_require(bool holds)
{
    if (holds) {
        return;
    }
    fprintf(stderr, "last error: %s\n", ringstar_error());
    abort();
}

uint32_t script_take(struct script *script, size_t bytes)
{
    uint32_t number = 0;
    for (; bytes > 0 && script->size > 0; bytes--, script->size--) {
        number = number << 8 | *script->data++;
    }
    return number;
}

static void remove_dir(void)
{
    scratch_remove(dir.path);
}

const struct rs_dir *mangle_dir(void)
{
    if (dir.fd < 0) {
        mangle_require(scratch_create_in_memory(dir.path));
        dir.fd = open(dir.path, O_RDONLY | O_DIRECTORY);
        atexit(remove_dir);
    }
    return &dir;
}

static void forge(struct script *script, struct content *file, uint64_t number, size_t at)
{
    struct rs_block_head head;
    if (at + sizeof head > file->size) {
        return;
    }
    uint32_t kind = script_take(script, 1) % 5;
    size_t size = script_take(script, 4);
    size >>= script_take(script, 1) % 32;
    size_t room = file->size - at - sizeof head;
    head = rs_block_head(rs_block_seed(&dir, number, at), kind, file->data + at + sizeof head, size,
                         size < room ? size : room);
    memcpy(file->data + at, &head, sizeof head);
}

static void spoil(struct script *script, struct content *file, enum change change, size_t at)
{
    size_t size = script_take(script, 2) % (file->size - at) + 1;
    if (change == FLIP) {
        file->data[at] ^= (uint8_t)size;
    }
    if (change == ZERO) {
        memset(file->data + at, 0, size);
    }
    if (change == COPY) {
        memmove(file->data + at, file->data + script_take(script, 3) % (file->size - size + 1),
                size);
    }
    for (size_t i = 0; change == OVERWRITE && i < size && script->size > 0; i++) {
        file->data[at + i] = (uint8_t)script_take(script, 1);
    }
    if (change == TRUNCATE) {
        file->size = at;
    }
}

enum mangled mangle(struct script *script, const char *name, uint64_t number,
                    const uint64_t *offsets, size_t offset_count)
{
    struct content file = content_of(dir.path, name);
    enum mangled result = MANGLED_NOT;
    while (script->size > 0 && file.size > 0) {
        enum change change = script_take(script, 1) % CHANGES;
        size_t block = offsets[script_take(script, 1) % offset_count];
        if (change == FORGE) {
            forge(script, &file, number, block);
            result = MANGLED_BY_FORGERY;
        } else {
            spoil(script, &file, change, (block + script_take(script, 2)) % file.size);
            result = result == MANGLED_NOT ? MANGLED_AT_RANDOM : result;
        }
    }
    content_write(dir.path, name, file.data, file.size);
    free(file.data);
    return result;
}
