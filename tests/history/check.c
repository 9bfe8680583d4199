/* Decides whether a history is linearizable, without a search.
 *
 * A run is a write, the reads of its value, the swap that replaced that value, the reads of the
 * swap's value, and so on. In any linearization a run's operations stand together on their key, and
 * in that order. So a history is linearizable if each run agrees with real time within itself, and
 * the runs of each key can be ordered. Run A must precede run B if A's earliest return precedes B's
 * latest invocation. Every cycle of that relation holds a cycle of two, so pairs are all we test.
 *
 * An operation of unknown outcome that nobody observed can be taken never to have happened. One
 * that was observed is a write that never returned; what it replaced is unknown, even
 * for a swap. */
#include "tests/history/history.h"

#include <stdlib.h>
#include <string.h>

#define NONE UINT32_MAX
#define MAX_OPS (UINT32_MAX / 4)

/* The real-time extent of a set of operations, as the two operations that bound it. */
typedef struct extent {
    uint32_t first_returned;
    uint32_t last_invoked;
} extent;

static const extent EMPTY = {NONE, NONE};

/* One value of one register. */
typedef struct version {
    uint64_t key;
    uint64_t value;
    uint32_t writer;   /* NONE for the initial value */
    uint32_t replacer; /* the swap that observed it */
    extent readers;
    bool in_run;
} version;

typedef struct run {
    uint64_t key;
    uint64_t first_return;
    bool initial;
    extent extent;
} run;

typedef struct checker {
    const rs_op *ops;
    uint32_t count;
    version *versions;
    uint32_t version_count;
    uint32_t *slots; /* open addressing; a version's index plus one, or 0 if free */
    size_t slot_mask;
    run *runs;
    uint32_t run_count;
    rs_verdict verdict;
    rs_explanation *why;
} checker;

static void explain(checker *c, const char *prefix, const char *text)
{
    size_t used = strlen(c->why->text);
    (void)snprintf(c->why->text + used, sizeof c->why->text - used, "%s%s", prefix, text);
}

static void cite(checker *c, const char *label, uint32_t op)
{
    char json[RS_OP_JSON_BYTES];
    if (op == NONE) {
        return;
    }
    rs_op_format(&c->ops[op], json);
    explain(c, "\n  ", label);
    explain(c, " ", json);
}

static bool fail(checker *c, rs_verdict verdict, const char *reason, uint32_t one, uint32_t other)
{
    c->verdict = verdict;
    explain(c, "", reason);
    cite(c, "-", one);
    cite(c, "-", other);
    return false;
}

static void cite_order(checker *c, uint32_t earlier, uint32_t later)
{
    cite(c, "this returned:        ", earlier);
    cite(c, "before this was begun:", later);
}

static uint64_t return_time(const checker *c, uint32_t op)
{
    return op != NONE && c->ops[op].outcome == RS_OP_OK ? c->ops[op].returned : UINT64_MAX;
}

static uint64_t invoke_time(const checker *c, uint32_t op)
{
    return op != NONE ? c->ops[op].invoked : 0;
}

/* Whether real time puts some operation of `a` before some operation of `b`. */
static bool precedes(const checker *c, extent a, extent b)
{
    return return_time(c, a.first_returned) < invoke_time(c, b.last_invoked);
}

static void widen(const checker *c, extent *whole, extent part)
{
    if (return_time(c, part.first_returned) < return_time(c, whole->first_returned)) {
        whole->first_returned = part.first_returned;
    }
    if (invoke_time(c, part.last_invoked) > invoke_time(c, whole->last_invoked)) {
        whole->last_invoked = part.last_invoked;
    }
}

/* Finds a version, or adds it with no writer. */
static version *version_of(checker *c, uint64_t key, uint64_t value)
{
    const uint64_t golden = UINT64_C(0x9e3779b97f4a7c15);
    uint64_t mixed = (key * golden + value) * golden;
    size_t slot = (((mixed ^ mixed >> 32) * golden) >> 32) & c->slot_mask;
    for (; c->slots[slot] != 0; slot = (slot + 1) & c->slot_mask) {
        version *found = &c->versions[c->slots[slot] - 1];
        if (found->key == key && found->value == value) {
            return found;
        }
    }
    version *added = &c->versions[c->version_count++];
    *added = (version){key, value, NONE, NONE, EMPTY, false};
    c->slots[slot] = c->version_count;
    return added;
}

static bool note_write(checker *c, uint32_t index)
{
    const rs_op *op = &c->ops[index];
    if (op->outcome == RS_OP_OK && op->returned < op->invoked) {
        return fail(c, RS_HISTORY_UNCHECKED, "An operation returns before it begins.", index, NONE);
    }
    if (op->kind == RS_OP_READ) {
        return true;
    }
    if (op->written == 0) {
        return fail(c, RS_HISTORY_UNCHECKED, "The initial value, 0, is written.", index, NONE);
    }
    version *v = version_of(c, op->key, op->written);
    if (v->writer != NONE) {
        return fail(c, RS_HISTORY_UNCHECKED, "A value is written twice.", v->writer, index);
    }
    v->writer = index;
    return true;
}

static bool observes(const rs_op *op)
{
    return op->kind != RS_OP_WRITE && op->outcome == RS_OP_OK;
}

static bool note_observation(checker *c, uint32_t index)
{
    const rs_op *op = &c->ops[index];
    if (!observes(op)) {
        return true;
    }
    version *v = version_of(c, op->key, op->observed);
    if (v->writer == NONE && v->value != 0) {
        return fail(c, RS_HISTORY_VIOLATION, "A value that nobody wrote was seen.", index, NONE);
    }
    if (v->writer != NONE && c->ops[v->writer].outcome == RS_OP_REFUSED) {
        return fail(c, RS_HISTORY_VIOLATION, "A refused write was seen.", v->writer, index);
    }
    if (op->kind == RS_OP_READ) {
        widen(c, &v->readers, (extent){index, index});
        return true;
    }
    if (v->replacer != NONE) {
        return fail(c, RS_HISTORY_VIOLATION, "Two swaps replaced the same value.", v->replacer,
                    index);
    }
    v->replacer = index;
    return true;
}

static bool extend_run(checker *c, run *r, extent next)
{
    if (precedes(c, next, r->extent)) {
        fail(c, RS_HISTORY_VIOLATION, "The values put two operations in the reverse of real time.",
             NONE, NONE);
        cite_order(c, next.first_returned, r->extent.last_invoked);
        return false;
    }
    widen(c, &r->extent, next);
    return true;
}

static bool starts_run(const checker *c, const version *v)
{
    return v->writer == NONE || !observes(&c->ops[v->writer]);
}

/* A write that did not succeed and was not seen makes a run that never returns, which can go last
 * and so constrains nothing. */
static bool build_run(checker *c, version *v)
{
    run r = {.key = v->key, .initial = v->writer == NONE, .extent = EMPTY};
    for (;;) {
        v->in_run = true;
        if (!extend_run(c, &r, (extent){v->writer, v->writer}) || !extend_run(c, &r, v->readers)) {
            return false;
        }
        if (v->replacer == NONE) {
            break;
        }
        v = version_of(c, v->key, c->ops[v->replacer].written);
    }
    r.first_return = return_time(c, r.extent.first_returned);
    c->runs[c->run_count++] = r;
    return true;
}

static bool build_runs(checker *c)
{
    for (uint32_t i = 0; i < c->version_count; i++) {
        if (starts_run(c, &c->versions[i]) && !build_run(c, &c->versions[i])) {
            return false;
        }
    }
    for (uint32_t i = 0; i < c->version_count; i++) {
        const version *v = &c->versions[i];
        if (!v->in_run) {
            return fail(c, RS_HISTORY_VIOLATION, "Swaps replace each other's values in a circle.",
                        v->writer, v->replacer);
        }
    }
    return true;
}

static int compare_runs(const void *left, const void *right)
{
    const run *a = left;
    const run *b = right;
    if (a->key != b->key) {
        return a->key < b->key ? -1 : 1;
    }
    if (a->initial != b->initial) {
        return a->initial ? -1 : 1;
    }
    return (a->first_return > b->first_return) - (a->first_return < b->first_return);
}

static bool check_pair(checker *c, const run *early, const run *late)
{
    if (!precedes(c, late->extent, early->extent)) {
        return true;
    }
    if (early->initial) {
        fail(c, RS_HISTORY_VIOLATION, "The initial value outlived a write.", NONE, NONE);
    } else if (precedes(c, early->extent, late->extent)) {
        fail(c, RS_HISTORY_VIOLATION, "A value was current both before and after another.", NONE,
             NONE);
        cite_order(c, early->extent.first_returned, late->extent.last_invoked);
    } else {
        return true;
    }
    cite_order(c, late->extent.first_returned, early->extent.last_invoked);
    return false;
}

/* In order of first return, at most one earlier run is still being invoked after a run's first
 * return, for two such runs would have clashed with each other. It is the one invoked last. */
static void order_runs(checker *c)
{
    qsort(c->runs, c->run_count, sizeof *c->runs, compare_runs);
    const run *longest = c->runs;
    for (uint32_t i = 1; i < c->run_count; i++) {
        const run *r = &c->runs[i];
        bool same_key = r->key == longest->key;
        if (same_key && !check_pair(c, longest, r)) {
            return;
        }
        if (!same_key ||
            invoke_time(c, r->extent.last_invoked) > invoke_time(c, longest->extent.last_invoked)) {
            longest = r;
        }
    }
}

static bool each_op(checker *c, bool (*note)(checker *, uint32_t))
{
    for (uint32_t i = 0; i < c->count; i++) {
        if (!note(c, i)) {
            return false;
        }
    }
    return true;
}

rs_verdict rs_history_check(const rs_op *ops, size_t count, rs_explanation *why)
{
    checker c = {.ops = ops, .count = (uint32_t)count, .why = why};
    why->text[0] = '\0';
    if (count > MAX_OPS) {
        fail(&c, RS_HISTORY_UNCHECKED, "The history is too long.", NONE, NONE);
        return c.verdict;
    }
    /* An operation adds two versions at most: the one that it writes and an initial one. */
    size_t most_versions = 2 * count + 1;
    size_t slots = 2;
    while (slots <= most_versions + count / 2) {
        slots *= 2;
    }
    c.slot_mask = slots - 1;
    c.slots = calloc(slots, sizeof *c.slots);
    c.versions = malloc(most_versions * sizeof *c.versions);
    c.runs = malloc((count + 1) * sizeof *c.runs);
    if (!c.slots || !c.versions || !c.runs) {
        fail(&c, RS_HISTORY_UNCHECKED, "There is too little memory for the check.", NONE, NONE);
    } else if (each_op(&c, note_write) && each_op(&c, note_observation) && build_runs(&c)) {
        order_runs(&c);
    }
    free(c.slots);
    free(c.versions);
    free(c.runs);
    return c.verdict;
}
