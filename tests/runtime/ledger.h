/* A store of numbered records whose content follows from their number, to check what comes back. */
#ifndef RS_TESTS_RUNTIME_LEDGER_H
#define RS_TESTS_RUNTIME_LEDGER_H

#include "os/system.h"
#include "store/store.h"

struct ledger {
    struct rs_store *store;
    struct rs_recovery recovery;
    struct rs_buffer buffer;
    uint64_t count; /* of the records that were loaded or synced */
};

/* Opens and recovers. Aborts if anything but the next record, whole, is ever loaded. */
ringstar_code ledger_open(struct ledger *ledger, const char *path);
void ledger_close(struct ledger *ledger);

/* `size` is from 8 to RINGSTAR_MAX_COMMAND. */
ringstar_code ledger_append(struct ledger *ledger, size_t size);

/* Replaces the records so far, at least one, by a snapshot with a state of `size` bytes. */
ringstar_code ledger_checkpoint(struct ledger *ledger, size_t size);

#endif
