/* A store of numbered records whose content follows from their number, to check what comes back. */
#ifndef RS_TESTS_RUNTIME_LEDGER_H
#define RS_TESTS_RUNTIME_LEDGER_H

#include "os/system.h"
#include "store/store.h"

struct ledger {
    struct rs_store *store;
    struct rs_findings findings;
    struct rs_buffer buffer;
    struct rs_mark mark;
    uint64_t count; /* of the records that were synced, or loaded before any gap */
    uint64_t known; /* ... and of those that are known to have been written */
    bool has_gap;
    bool dropped;
    bool bound;
    bool only_looks;
};

/* Opens and loads. Aborts if a record is ever loaded that is not whole, or not the next. */
ringstar_code ledger_open(struct ledger *ledger, const char *path);

/* The same, but changes no file, and closes the ledger again. */
ringstar_code ledger_look(struct ledger *ledger, const char *path);
void ledger_close(struct ledger *ledger);

/* `size` is from 8 to RINGSTAR_MAX_COMMAND. */
ringstar_code ledger_append(struct ledger *ledger, size_t size);

/* Notes a clean close. */
ringstar_code ledger_mark_closed(struct ledger *ledger);

/* Replaces the records so far, at least one, by a snapshot with a state of `size` bytes. */
ringstar_code ledger_checkpoint(struct ledger *ledger, size_t size);

#endif
