/* Clusters of nodes inside the test's process: over verbs in soft-roce/run, else shared memory. */
#ifndef RS_TESTS_RUNTIME_HARNESS_H
#define RS_TESTS_RUNTIME_HARNESS_H

#include "os/system.h"
#include "tests/runtime/scratch.h"
#include "tests/runtime/tally.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define PATIENCE_NS (60 * RINGSTAR_SECOND)
#define MAX_NODES 3

#define WAIT_UNTIL(condition)                                                                      \
    for (uint64_t give_up_ns = rs_boot_ns() + PATIENCE_NS; !(condition);)                          \
    pause_or_fail(give_up_ns, #condition)

#define assert_ok(call) check_outcome((call), RINGSTAR_OK, "", __FILE__, __LINE__)
/* The call fails with `code`, and its message holds `text`. */
#define assert_fails(call, code, text) check_outcome((call), (code), (text), __FILE__, __LINE__)

void pause_or_fail(uint64_t give_up_ns, const char *condition);
void check_outcome(ringstar_code code, ringstar_code expected, const char *text, const char *file,
                   int line);

struct member {
    ringstar_config config;
    ringstar_machine machine;
    ringstar_node *node;
    struct tally tally;
    char data_dir[PATH_SIZE];
    pthread_mutex_t log_lock;
    char log[8192];
};

struct cluster {
    ringstar_disk_writes disk_writes;
    uint32_t count;
    char peers[256];
    char dir[PATH_SIZE];
    struct member at[MAX_NODES + 1]; /* by id */
};

/* The test's state is a struct cluster. Whatever it leaves open is closed. */
int cluster_setup(void **state);
int cluster_teardown(void **state);
#define CLUSTER_TEST(test) cmocka_unit_test_setup_teardown(test, cluster_setup, cluster_teardown)

enum storage { IN_MEMORY, ON_DISK };

/* Fills in each member's config, which the test may then change. */
struct cluster *cluster_plan(void **state, uint32_t count, enum storage storage);

/* The three parts of a `for` in which `each` is every member in turn. */
#define EACH_MEMBER(cluster, each)                                                                 \
    struct member *each = &(cluster)->at[1];                                                       \
    (each) <= &(cluster)->at[(cluster)->count];                                                    \
    (each)++

/* Opens every member, and returns the leader once each has had a command applied. */
struct member *cluster_start(struct cluster *cluster);
struct member *cluster_leader(struct cluster *cluster);
struct member *cluster_follower(struct cluster *cluster);

void cluster_close(struct cluster *cluster);

/* Waits until every open member has the state of `model`. */
void cluster_converge(struct cluster *cluster, struct member *model);

/* A cluster of one, not yet open. */
struct member *plan_single(void **state, enum storage storage);

/* Starts from a blank tally. */
ringstar_code member_open(struct member *member);
void member_close(struct member *member);
ringstar_status member_status(struct member *member);
bool member_says(struct member *member, const char *text); /* in its status */
bool member_logged(struct member *member, const char *text);

/* Applies one command of `size` bytes, and returns how many the state then holds. */
uint64_t member_commit(struct member *member, size_t size);

/* How requests that were given count_outcome() ended. */
struct outcomes {
    _Atomic uint64_t total;
    _Atomic uint64_t by_code[RINGSTAR_ABORTED + 1];
};

void count_outcome(void *outcomes, const ringstar_result *result);

/* Applies `count` commands of `size` bytes, many at a time. */
void member_pour(struct member *member, uint64_t count, size_t size);

/* RINGSTAR_MAX_COMMAND + 1 bytes that are not all alike. */
const uint8_t *filler(void);

#endif
