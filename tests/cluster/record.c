/* Keeps a history in a sparse, shared mapping. Each step is published by its last store. */
#include "tests/cluster/record.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define MAX_OPS (16U << 20)

struct record {
    atomic_size_t count;
    rs_op ops[MAX_OPS]; /* one with no invocation time was never sent */
};

static struct record *own;

static struct record *map_record(const char *path, int flags)
{
    int fd = open(path, O_RDWR | O_CLOEXEC | flags, 0600);
    if (fd < 0) {
        return NULL;
    }
    void *mapped = MAP_FAILED;
    if (ftruncate(fd, sizeof *own) == 0) {
        mapped = mmap(NULL, sizeof *own, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    }
    close(fd);
    return mapped == MAP_FAILED ? NULL : mapped;
}

static uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * RINGSTAR_SECOND + (uint64_t)now.tv_nsec;
}

bool record_create(const char *path)
{
    own = map_record(path, O_CREAT | O_EXCL);
    return own != NULL;
}

rs_op *record_begin(rs_op op)
{
    size_t index = own->count++;
    if (index >= MAX_OPS) {
        (void)fputs("the history is full: pace the load, or do not record it\n", stderr);
        abort();
    }
    own->ops[index] = op;
    atomic_signal_fence(memory_order_seq_cst);
    own->ops[index].invoked = now_ns();
    return &own->ops[index];
}

void record_end(rs_op *op, ringstar_code code, uint64_t observed)
{
    op->observed = observed;
    op->returned = now_ns();
    atomic_signal_fence(memory_order_seq_cst);
    if (code != RINGSTAR_UNKNOWN) {
        op->outcome = code == RINGSTAR_OK ? RS_OP_OK : RS_OP_REFUSED;
    }
}

bool record_print(const char *path)
{
    struct record *record = map_record(path, 0);
    if (!record) {
        return false;
    }
    char json[RS_OP_JSON_BYTES];
    for (size_t i = 0; i < record->count && i < MAX_OPS; i++) {
        if (record->ops[i].invoked != 0) {
            rs_op_format(&record->ops[i], json);
            puts(json);
        }
    }
    munmap(record, sizeof *record);
    return fflush(stdout) == 0;
}
