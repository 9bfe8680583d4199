/* The stream writes the popular record, which the timed commands touch only with --conflict. Its
 * completions keep it going, so it needs no thread of its own. */
#include "bench/beside.h"

#include "bench/processes.h"

#include <stdlib.h>

/* After the first proposal, only the polling thread touches this until `ended`. */
struct beside {
    struct worker *worker;
    uint64_t *command;
    uint64_t first_stamp;
    uint64_t sent;
    uint64_t completed; /* in the order of sending, as they all conflict */
    struct ledger ledger;

    uint64_t timed; /* completions in STAGE_MEASURE, and when the first and the last came */
    uint64_t first_ns;
    uint64_t last_ns;
    atomic_bool ended;
};

static void complete(void *arg, const ringstar_result *result);

/* False if the node's queue is full, and another completion will try again. */
static bool propose(struct beside *beside)
{
    struct worker *worker = beside->worker;
    beside->command[0] = beside->first_stamp + beside->sent++;
    ringstar_code code =
        ringstar_propose(worker->node, beside->command, worker->options->beside_size,
                         REQUEST_TIMEOUT_NS, complete, beside);
    if (code != RINGSTAR_OK && (--beside->sent == beside->completed || code != RINGSTAR_BUSY)) {
        die("a command of the second stream was refused: %s", ringstar_error());
    }
    return code == RINGSTAR_OK;
}

static void complete(void *arg, const ringstar_result *result)
{
    struct beside *beside = arg;
    const struct worker *worker = beside->worker;
    enum stage stage = atomic_load(&worker->board->stage);
    uint64_t stamp = beside->first_stamp + beside->completed++;
    if (result->code == RINGSTAR_OK) {
        beside->ledger.acknowledged++;
        beside->ledger.marks += stamp_mark(stamp);
    } else if (result->code == RINGSTAR_UNKNOWN) {
        beside->ledger.unknown++;
    } else {
        beside->ledger.failed++;
    }
    if (result->code == RINGSTAR_OK && stage == STAGE_MEASURE) {
        beside->last_ns = now_ns();
        beside->first_ns = beside->timed++ == 0 ? beside->last_ns : beside->first_ns;
    }
    while (stage != STAGE_STOP &&
           beside->sent - beside->completed < worker->options->beside_window && propose(beside)) {
    }
    if (beside->sent == beside->completed) {
        atomic_store(&beside->ended, true);
    }
}

struct beside *beside_start(struct worker *worker)
{
    const struct options *options = worker->options;
    if (options->beside_size == 0 || !options_loads(options, worker->id)) {
        return NULL;
    }
    struct beside *beside = allocate(sizeof *beside);
    beside->worker = worker;
    beside->command = allocate(options->beside_size);
    memset(beside->command, 0x5a, options->beside_size);
    beside->first_stamp = stamp_make(HOT_RECORD, BESIDE_ORIGIN, (uint64_t)worker->id << 32);
    propose(beside);
    return beside;
}

void beside_end(struct beside *beside)
{
    if (beside == NULL) {
        return;
    }
    while (!atomic_load(&beside->ended)) {
        worker_pump(beside->worker, RINGSTAR_MS);
    }
    struct desk *desk = beside->worker->desk;
    desk->ledger.acknowledged += beside->ledger.acknowledged;
    desk->ledger.marks += beside->ledger.marks;
    desk->ledger.unknown += beside->ledger.unknown;
    desk->ledger.failed += beside->ledger.failed;
    uint64_t span_ns = beside->last_ns - beside->first_ns;
    desk->beside_per_s = span_ns == 0 ? 0 : (double)(beside->timed - 1) * 1e9 / (double)span_ns;
    free(beside->command);
    free(beside);
}
