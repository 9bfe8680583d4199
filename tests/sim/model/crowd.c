/* Draws the model's requests, and counts those that end. */
#include "tests/sim/model/crowd.h"

#include "bench/processes.h"
#include "bench/sites.h"

#include <stdlib.h>

void crowd_init(struct crowd *crowd, uint32_t origin, uint32_t count,
                const struct model_options *options)
{
    *crowd =
        (struct crowd){.origin = origin,
                       .count = count,
                       .idle = count,
                       .workload = workload_make(origin, SITE_COUNT, MODEL_RECORDS,
                                                 options->read_percent, options->conflict_percent),
                       .request = allocate(options->size),
                       .command_size = options->size};
}

void crowd_free(struct crowd *crowd)
{
    free(crowd->workload.skew);
    free(crowd->request);
}

size_t crowd_draw(struct crowd *crowd, bool *is_read)
{
    uint32_t record = workload_next(&crowd->workload, is_read);
    crowd->request[0] = stamp_make(record, crowd->origin, crowd->sequence++);
    return *is_read ? sizeof *crowd->request : crowd->command_size;
}

void crowd_complete(struct crowd *crowd, const void *command)
{
    if (command != NULL) {
        crowd->ledger.acknowledged++;
        crowd->ledger.marks += stamp_mark(stamp_of(command, crowd->command_size));
    }
    crowd->completed++;
    crowd->idle++;
}
