/* Generates reads and swaps. There are no blind writes, which could hide a lost command. */
#include "tests/cluster/load.h"

#include "tests/cluster/store.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct load_counts load_counts;

static struct {
    ringstar_node *node;
    struct load_plan plan;
    pthread_t thread;
    bool running;
    atomic_bool stopping;
    sem_t ended;         /* posted once for each operation of the load */
    uint64_t unawaited;  /* operations whose post has not been taken */
    uint64_t last_value; /* of the load */
    uint64_t last_single_value;
    unsigned short seed[3];
} load;

void load_init(ringstar_node *node, uint64_t serial)
{
    load.node = node;
    load.last_value = 2 * serial << STORE_WRITER_SHIFT;
    load.last_single_value = (2 * serial + 1) << STORE_WRITER_SHIFT;
    load.seed[1] = (unsigned short)serial;
    sem_init(&load.ended, 0, 0);
}

static rs_op prepare(rs_op_kind kind, uint64_t key, uint64_t value, struct store_request *request)
{
    *request =
        (struct store_request){kind == RS_OP_READ ? STORE_READ : STORE_SWAP, (uint32_t)key, value};
    return (rs_op){
        .kind = kind, .client = value >> STORE_WRITER_SHIFT, .key = key, .written = value};
}

static void on_done(void *op, const ringstar_result *result)
{
    uint64_t observed = UINT64_MAX; /* nobody writes this, so a bad reply fails the check */
    if (result->code == RINGSTAR_OK && result->size == sizeof observed) {
        memcpy(&observed, result->data, sizeof observed);
    }
    if (op) {
        record_end(op, result->code, observed);
    }
    if (result->code == RINGSTAR_OK) {
        load_counts.ok++;
    } else {
        load_counts.failed++;
    }
    sem_post(&load.ended);
}

static void begin_one(struct store_request *request)
{
    const struct load_plan *plan = &load.plan;
    uint64_t timeout_ns = plan->timeout_ms * RINGSTAR_MS;
    uint64_t key = plan->first_key + (uint64_t)nrand48(load.seed) % plan->keys;
    bool reads = (uint64_t)nrand48(load.seed) % 100 < plan->read_percent;
    bool is_small = (uint64_t)nrand48(load.seed) % 100 < plan->small_percent;
    size_t size = is_small ? sizeof *request : plan->size;
    rs_op op = prepare(reads ? RS_OP_READ : RS_OP_SWAP, key, ++load.last_value, request);
    rs_op *recorded = plan->recorded ? record_begin(op) : NULL;
    load_counts.begun++;
    load.unawaited++;
    ringstar_code code =
        reads ? ringstar_read(load.node, request, sizeof *request, timeout_ns, on_done, recorded)
              : ringstar_propose(load.node, request, size, timeout_ns, on_done, recorded);
    if (code != RINGSTAR_OK) {
        on_done(recorded, &(ringstar_result){.code = code});
    }
    if (code != RINGSTAR_OK || plan->pause_us > 0) {
        usleep(code != RINGSTAR_OK ? 1000 : (useconds_t)plan->pause_us);
    }
}

static void *run(void *unused)
{
    static uint64_t command[RINGSTAR_MAX_COMMAND / sizeof(uint64_t)];
    (void)unused;
    for (size_t i = 0; i * sizeof *command < load.plan.size; i++) {
        command[i] = load.last_value + i;
    }
    for (uint64_t begun = 0; load.plan.count == 0 || begun < load.plan.count; begun++) {
        while (load.unawaited >= load.plan.window) {
            load.unawaited -= sem_wait(&load.ended) == 0;
        }
        if (load.stopping) {
            break;
        }
        begin_one((struct store_request *)command);
    }
    load_counts.loading = false;
    return NULL;
}

bool load_start(const struct load_plan *plan)
{
    if (load.running || plan->window == 0 || plan->size < sizeof(struct store_request) ||
        plan->size > RINGSTAR_MAX_COMMAND || plan->keys == 0 ||
        plan->first_key + plan->keys > STORE_KEYS) {
        return false;
    }
    load.plan = *plan;
    load.stopping = false;
    load_counts.loading = true;
    load.running = pthread_create(&load.thread, NULL, run, NULL) == 0;
    return load.running;
}

void load_stop(void)
{
    if (!load.running) {
        return;
    }
    load.stopping = true;
    /* Frees the thread from a full window; the next load takes the extra post back. */
    sem_post(&load.ended);
    pthread_join(load.thread, NULL);
    load.unawaited++;
    load.running = false;
}

ringstar_code load_once(rs_op_kind kind, uint64_t key, uint64_t timeout_ns, rs_op *result)
{
    struct store_request request;
    uint64_t observed = UINT64_MAX;
    size_t size = sizeof observed;
    rs_op *op = record_begin(prepare(kind, key, ++load.last_single_value, &request));
    ringstar_code code = (kind == RS_OP_READ ? ringstar_read_wait : ringstar_propose_wait)(
        load.node, &request, sizeof request, timeout_ns, &observed, &size);
    record_end(op, code, observed);
    *result = *op;
    return code;
}
