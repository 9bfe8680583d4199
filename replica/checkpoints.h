/* When a host should write a checkpoint, so that its disk neither fills nor does needless work. */
#ifndef RS_REPLICA_CHECKPOINTS_H
#define RS_REPLICA_CHECKPOINTS_H

#include "core/base.h"

/* All in bytes. */
struct rs_disk_use {
    uint64_t log; /* since the last checkpoint was begun */
    uint64_t snapshot;
    uint64_t room;      /* left for this replica */
    uint64_t log_limit; /* the setting */
    uint64_t margin;    /* the log that may be written before a checkpoint is done */
};

/* Waiting for as much log as the last snapshot took keeps snapshots to half of what is written. On
 * a small disk it comes while there is still room for a state that has grown by all of that log. */
static inline bool rs_checkpoint_is_due(const struct rs_disk_use *use)
{
    bool tight = use->room < use->snapshot + use->log + use->margin;
    return use->log > (tight ? rs_max(use->margin / 16, use->snapshot / 8)
                             : rs_max(use->log_limit, use->snapshot));
}

/* The log that may be written while that checkpoint is under way. More waits for it. */
static inline uint64_t rs_checkpoint_allowance(const struct rs_disk_use *use)
{
    return (use->room - rs_min(use->room, use->snapshot)) / 4;
}

/* The most that its snapshot may take. One that outgrows this is dropped, and the log goes on. */
static inline uint64_t rs_checkpoint_budget(const struct rs_disk_use *use)
{
    return use->room - rs_checkpoint_allowance(use) - rs_min(use->room / 8, use->margin / 2);
}

#endif
