/* Shows that no thread of any replica asks for memory while commands commit.
 *
 * This program replaces malloc, so it sees the C library's calls too and takes no sanitizer. */
#include "tests/runtime/harness.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/types.h>

#define COMMANDS 20000

static _Atomic uint64_t allocations;

#define COUNTED(name, real, parameters, arguments)                                                 \
    void *real parameters;                                                                         \
    __attribute__((visibility("default"))) void *name parameters                                   \
    {                                                                                              \
        allocations++;                                                                             \
        return real arguments;                                                                     \
    }

COUNTED(malloc, __libc_malloc, (size_t size), (size))
COUNTED(calloc, __libc_calloc, (size_t count, size_t size), (count, size))
COUNTED(realloc, __libc_realloc, (void *former, size_t size), (former, size))
COUNTED(aligned_alloc, __libc_memalign, (size_t alignment, size_t size), (alignment, size))
COUNTED(__wrap_mmap, __real_mmap,
        (void *at, size_t size, int protection, int flags, int fd, off_t offset),
        (at, size, protection, flags, fd, offset))

__attribute__((visibility("default"))) int posix_memalign(void **memory, size_t alignment,
                                                          size_t size)
{
    *memory = aligned_alloc(alignment, size);
    return *memory ? 0 : ENOMEM;
}

static bool is_fully_connected(struct member *member)
{
    ringstar_member peer = {.size = sizeof peer};
    for (uint32_t nth = 0; ringstar_get_member(member->node, nth, &peer) == RINGSTAR_OK; nth++) {
        if (peer.id != member->config.id && !peer.connected) {
            return false;
        }
    }
    return true;
}

static void work(struct cluster *cluster)
{
    for (EACH_MEMBER(cluster, member)) {
        member_pour(member, COMMANDS, 64);
        member_pour(member, 4, RINGSTAR_MAX_COMMAND - 64);
        for (int i = 0; i < 20; i++) {
            member_commit(member, 64);
            assert_ok(ringstar_read_wait(member->node, "", 0, PATIENCE_NS, NULL, NULL));
        }
    }
}

static void expect_no_allocation(void **state, enum storage storage, ringstar_protocol protocol,
                                 ringstar_reads reads)
{
    struct cluster *cluster = cluster_plan(state, 3, storage);
    for (EACH_MEMBER(cluster, member)) {
        member->config.protocol = protocol;
        member->config.reads = reads;
        member->config.log_bytes = 0;
        member->config.scrub_pause_ns =
            3600 * RINGSTAR_SECOND; /* it allocates, on its own thread */
        member->config.checkpoint_bytes = 8 << 20;
    }
    uint64_t at_first = allocations;
    cluster_start(cluster);
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL(is_fully_connected(member));
    }
    work(cluster);
    uint64_t warm = allocations;
    assert_true(warm > at_first);
    work(cluster);
    assert_int_equal(allocations - warm, 0);
}

static void raft_star_in_memory_allocates_nothing(void **state)
{
    expect_no_allocation(state, IN_MEMORY, RINGSTAR_PROTOCOL_RAFT_STAR, RINGSTAR_READS_INDEX);
}

static void mencius_with_leases_allocates_nothing(void **state)
{
    expect_no_allocation(state, IN_MEMORY, RINGSTAR_PROTOCOL_MENCIUS, RINGSTAR_READS_QUORUM_LEASE);
}

static void the_log_on_disk_and_its_checkpoints_allocate_nothing(void **state)
{
    expect_no_allocation(state, ON_DISK, RINGSTAR_PROTOCOL_RAFT_STAR, RINGSTAR_READS_INDEX);
    assert_true(member_status(cluster_leader(*state)).checkpoints >= 2);
}

int main(void)
{
    const struct CMUnitTest steady_state[] = {
        CLUSTER_TEST(raft_star_in_memory_allocates_nothing),
        CLUSTER_TEST(mencius_with_leases_allocates_nothing),
        CLUSTER_TEST(the_log_on_disk_and_its_checkpoints_allocate_nothing),
    };
    return cmocka_run_group_tests(steady_state, NULL, NULL) > 0;
}
