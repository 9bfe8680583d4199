/* Passes what the store reads back to a replica. */
#ifndef RS_RUNTIME_LOADER_H
#define RS_RUNTIME_LOADER_H

#include "store/store.h"

struct rs_reloading {
    struct rs_replica *replica;
    void *arg;
    ringstar_code (*restore)(void *arg, struct rs_snapshot_file *snapshot);
};

struct rs_loader rs_loader_for(struct rs_reloading *reloading);

#endif
