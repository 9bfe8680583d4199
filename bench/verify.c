/* The checks behind `verified`. */
#include "bench/verify.h"

static struct ledger ledger_total(const struct ledger *ledgers, size_t count)
{
    struct ledger total = {0};
    for (size_t i = 0; i < count; i++) {
        total.acknowledged += ledgers[i].acknowledged;
        total.marks += ledgers[i].marks;
        total.unknown += ledgers[i].unknown;
        total.stale += ledgers[i].stale;
    }
    return total;
}

static const char *verify_common(const struct summary *summaries, size_t count,
                                 const struct ledger *total)
{
    for (size_t i = 1; i < count; i++) {
        if (summaries[i].digest != summaries[0].digest ||
            summaries[i].applied != summaries[0].applied) {
            return "the replicas ended with different digests";
        }
    }
    if (total->stale > 0) {
        return "a reply missed a write that had been acknowledged before the request";
    }
    return NULL;
}

const char *verify_exact(const struct summary *summaries, size_t summary_count,
                         const struct ledger *ledgers, size_t ledger_count)
{
    struct ledger total = ledger_total(ledgers, ledger_count);
    const char *problem = verify_common(summaries, summary_count, &total);
    if (problem != NULL) {
        return problem;
    }
    if (summaries[0].applied > total.acknowledged && total.unknown > 0) {
        return "some commands ended as unknown, as they do at a replica that falls so far behind "
               "that it needs a snapshot; lower --window or raise --set log-bytes=";
    }
    if (summaries[0].applied != total.acknowledged) {
        return "the number of commands applied is not the number acknowledged";
    }
    if (summaries[0].marks != total.marks) {
        return "the commands applied are not those acknowledged";
    }
    return NULL;
}

const char *verify_nothing_lost(const struct summary *summaries, size_t summary_count,
                                const struct ledger *ledgers, size_t ledger_count)
{
    struct ledger total = ledger_total(ledgers, ledger_count);
    const char *problem = verify_common(summaries, summary_count, &total);
    if (problem != NULL) {
        return problem;
    }
    for (size_t i = 0; i < ledger_count; i++) {
        if (summaries[0].unbroken[i + 1] < ledgers[i].acknowledged) {
            return "an acknowledged command was lost";
        }
    }
    if (summaries[0].applied > total.acknowledged + total.unknown) {
        return "more commands were applied than were sent";
    }
    return NULL;
}
