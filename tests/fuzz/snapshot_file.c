/* Writes a snapshot file, spoils it, and checks that reading gives the truth or an error. */
#include "store/snapshot.h"
#include "tests/runtime/mangle.h"

#include <stdlib.h>
#include <string.h>

#define MAX_STATE (RS_SNAPSHOT_CHUNK + 5000)
#define FIRST_SEGMENT 9

static struct rs_snapshot_file snapshot;
static uint8_t truth[MAX_STATE];
static uint8_t state[MAX_STATE];

struct trial {
    size_t state_size;
    size_t read_size;
    size_t base_size;
    enum mangled mangled;
};

static void require_truth(const struct trial *trial, const void *data, size_t size, size_t expected)
{
    mangle_require(trial->mangled == MANGLED_BY_FORGERY ||
                   (size == expected && memcmp(data, truth, size) == 0));
}

static void write_and_mangle(struct script *script, struct trial *trial)
{
    mangle_require(rs_snapshot_create(&snapshot, mangle_dir()) == RINGSTAR_OK &&
                   rs_snapshot_write(&snapshot, truth, trial->state_size) == RINGSTAR_OK &&
                   rs_snapshot_publish(&snapshot, truth, trial->base_size, FIRST_SEGMENT) ==
                       RINGSTAR_OK);
    size_t head = sizeof(struct rs_block_head);
    size_t first = sizeof(struct rs_file_head);
    uint64_t end = snapshot.offset - head - sizeof(uint64_t);
    uint64_t offsets[] = {0, first, first + head + RS_SNAPSHOT_CHUNK, end - trial->base_size - head,
                          end};
    trial->mangled = mangle(script, RS_SNAPSHOT_NAME, snapshot.nonce, offsets, 5);
}

static ringstar_code read_back(struct trial *trial)
{
    RS_TRY(rs_snapshot_open(&snapshot, mangle_dir()));
    size_t count = 0;
    RS_TRY(rs_snapshot_read(&snapshot, state, trial->read_size, &count));
    require_truth(trial, state, count,
                  trial->read_size < trial->state_size ? trial->read_size : trial->state_size);
    uint64_t first_segment;
    void *base = NULL;
    size_t base_size = 0;
    ringstar_code code = rs_snapshot_finish(&snapshot, NULL, &base, &base_size, &first_segment);
    if (code == RINGSTAR_OK) {
        require_truth(trial, base, base_size, trial->base_size);
        mangle_require(trial->mangled == MANGLED_BY_FORGERY || first_segment == FIRST_SEGMENT);
    }
    free(base);
    return code;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    for (size_t i = truth[1] ? MAX_STATE : 0; i < MAX_STATE; i++) {
        truth[i] = (uint8_t)(i % 251);
    }
    struct script script = {data, size};
    struct trial trial = {.state_size = script_take(&script, 3) % MAX_STATE};
    trial.read_size = script_take(&script, 3) % (trial.state_size + 2);
    trial.base_size = script_take(&script, 1);
    write_and_mangle(&script, &trial);

    ringstar_code code = read_back(&trial);
    rs_file_close(&snapshot.file);
    if (trial.mangled == MANGLED_NOT) {
        mangle_require(code == RINGSTAR_OK);
    } else if (code != RINGSTAR_OK) {
        mangle_require((code == RS_DAMAGE || code == RINGSTAR_STORAGE) &&
                       strstr(ringstar_error(), RS_SNAPSHOT_NAME));
    }
    return 0;
}
