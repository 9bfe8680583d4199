/* Starts, loads and stops clusters inside the test's process. */
#include "tests/runtime/harness.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define POUR_WINDOW 2048

void pause_or_fail(uint64_t give_up_ns, const char *condition)
{
    if (rs_boot_ns() > give_up_ns) {
        fail_msg("gave up waiting until %s", condition);
    }
    usleep(500);
}

void check_outcome(ringstar_code code, ringstar_code expected, const char *text, const char *file,
                   int line)
{
    if (code == expected && strstr(ringstar_error(), text)) {
        return;
    }
    print_error("expected code %d and \"%s\", got %d and \"%s\"\n", expected, text, code,
                code == RINGSTAR_OK ? "" : ringstar_error());
    _fail(file, line);
}

const uint8_t *filler(void)
{
    static uint64_t words[RINGSTAR_MAX_COMMAND / 8 + 1];
    if (words[1] == 0) {
        for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
            words[i] = i * UINT64_C(0x9e3779b97f4a7c15);
        }
    }
    return (const uint8_t *)words;
}

/* ---- Members ---- */

static void keep_line(void *arg, ringstar_log_level level, const char *message)
{
    struct member *member = arg;
    if (getenv("RINGSTAR_TEST_LOG")) {
        fprintf(stderr, "[%u/%d] %s\n", member->config.id, level, message);
    }
    pthread_mutex_lock(&member->log_lock);
    size_t used = strlen(member->log);
    snprintf(member->log + used, sizeof member->log - used, "%s\n", message);
    pthread_mutex_unlock(&member->log_lock);
}

bool member_logged(struct member *member, const char *text)
{
    pthread_mutex_lock(&member->log_lock);
    bool found = strstr(member->log, text) != NULL;
    pthread_mutex_unlock(&member->log_lock);
    return found;
}

ringstar_code member_open(struct member *member)
{
    tally_blank(&member->tally);
    member->log[0] = '\0';
    return ringstar_open(&member->config, &member->machine, &member->node);
}

void member_close(struct member *member)
{
    ringstar_close(member->node);
    member->node = NULL;
}

bool member_says(struct member *member, const char *text)
{
    return strstr(member_status(member).problem, text) != NULL;
}

ringstar_status member_status(struct member *member)
{
    ringstar_status status = {.size = sizeof status};
    assert_ok(ringstar_get_status(member->node, &status));
    return status;
}

uint64_t member_commit(struct member *member, size_t size)
{
    struct tally_reply reply;
    size_t reply_size = sizeof reply;
    assert_ok(
        ringstar_propose_wait(member->node, filler(), size, PATIENCE_NS, &reply, &reply_size));
    assert_int_equal(reply_size, sizeof reply);
    return reply.count;
}

void cluster_close(struct cluster *cluster)
{
    for (EACH_MEMBER(cluster, member)) {
        member_close(member);
    }
}

void count_outcome(void *arg, const ringstar_result *result)
{
    struct outcomes *outcomes = arg;
    outcomes->by_code[result->code]++;
    outcomes->total++;
}

void member_pour(struct member *member, uint64_t count, size_t size)
{
    static struct outcomes outcomes; /* outlives a failed assertion */
    memset(&outcomes, 0, sizeof outcomes);
    for (uint64_t sent = 0; sent < count; sent++) {
        ringstar_code code;
        WAIT_UNTIL(sent - outcomes.total < POUR_WINDOW);
        WAIT_UNTIL((code = ringstar_propose(member->node, filler() + sent % 64, size, PATIENCE_NS,
                                            count_outcome, &outcomes)) != RINGSTAR_BUSY);
        assert_ok(code);
    }
    WAIT_UNTIL(outcomes.total == count);
    assert_int_equal(outcomes.by_code[RINGSTAR_OK], count);
}

/* ---- Clusters ---- */

int cluster_setup(void **state)
{
    struct cluster *cluster = calloc(1, sizeof *cluster);
    *state = cluster;
    filler();
    return cluster && scratch_create(cluster->dir) ? 0 : -1;
}

int cluster_teardown(void **state)
{
    struct cluster *cluster = *state;
    for (EACH_MEMBER(cluster, member)) {
        member->tally.hold = HOLD_NOTHING;
        member_close(member);
    }
    scratch_remove(cluster->dir);
    free(cluster);
    return 0;
}

/* Set by soft-roce/run. */
static const char *rdma_address(void)
{
    return getenv("RINGSTAR_ADDR");
}

static void plan_member(struct cluster *cluster, uint32_t id, enum storage storage)
{
    struct member *member = &cluster->at[id];
    char name[] = {(char)('0' + id), '\0'};
    path_join(member->data_dir, cluster->dir, name);
    pthread_mutex_init(&member->log_lock, NULL);
    member->machine = tally_machine(&member->tally);
    member->config = (ringstar_config){
        .size = sizeof member->config,
        .cpu = RINGSTAR_CPU_ANY,
        .id = id,
        .peers = cluster->peers,
        .data_dir = storage == ON_DISK ? member->data_dir : NULL,
        .transport = rdma_address() ? RINGSTAR_TRANSPORT_VERBS : RINGSTAR_TRANSPORT_SHM,
        .allow_unauthenticated = true,
        .heartbeat_ns = 20 * RINGSTAR_MS,
        .failure_timeout_ns = 2 * RINGSTAR_SECOND,
        .founding_wait_ns = 1,
        /* So that every test of three on disk has both ways in it. */
        .disk_writes = id == 3 ? RINGSTAR_DISK_WRITES_IO_URING : cluster->disk_writes,
        .log_bytes = 1, /* the least there can be */
        .queue_bytes = 2 * RINGSTAR_MAX_COMMAND,
        .log = keep_line,
        .log_arg = member,
    };
}

struct cluster *cluster_plan(void **state, uint32_t count, enum storage storage)
{
    struct cluster *cluster = *state;
    uint64_t name;
    assert_ok(rs_draw_random(&name));
    char host[32];
    snprintf(host, sizeof host, "test-%" PRIx64, name);
    uint32_t base_port = 10000 + (uint32_t)(name % 20000);
    cluster->count = count;
    for (uint32_t id = 1; id <= count; id++) {
        size_t used = strlen(cluster->peers);
        snprintf(cluster->peers + used, sizeof cluster->peers - used, "%s%u=%s:%u",
                 id > 1 ? "," : "", id, rdma_address() ? rdma_address() : host, base_port + id);
        plan_member(cluster, id, storage);
    }
    return cluster;
}

struct member *plan_single(void **state, enum storage storage)
{
    return &cluster_plan(state, 1, storage)->at[1];
}

static struct member *find_role(struct cluster *cluster, ringstar_role role)
{
    for (EACH_MEMBER(cluster, member)) {
        if (member->node && member_status(member).role == role) {
            return member;
        }
    }
    return NULL;
}

static struct member *await_role(struct cluster *cluster, ringstar_role role)
{
    struct member *found;
    WAIT_UNTIL((found = find_role(cluster, role)));
    return found;
}

struct member *cluster_leader(struct cluster *cluster)
{
    return await_role(cluster, RINGSTAR_ROLE_LEADER);
}

struct member *cluster_follower(struct cluster *cluster)
{
    return await_role(cluster, RINGSTAR_ROLE_FOLLOWER);
}

struct member *cluster_start(struct cluster *cluster)
{
    for (EACH_MEMBER(cluster, member)) {
        assert_ok(member_open(member));
    }
    for (EACH_MEMBER(cluster, member)) {
        member_commit(member, 8);
    }
    return cluster_leader(cluster);
}

void cluster_converge(struct cluster *cluster, struct member *model)
{
    for (EACH_MEMBER(cluster, member)) {
        WAIT_UNTIL(!member->node || (member->tally.count == model->tally.count &&
                                     member->tally.digest == model->tally.digest));
    }
}
