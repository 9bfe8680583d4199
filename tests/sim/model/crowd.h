/* The closed-loop clients at one node of the model. */
#ifndef MODEL_CROWD_H
#define MODEL_CROWD_H

#include "bench/verify.h"
#include "tests/sim/model/model.h"

#define MODEL_RECORDS 100000

struct crowd {
    uint32_t origin;
    uint32_t count;
    uint32_t idle;
    bool loaded; /* they make new requests */
    struct workload workload;
    uint64_t *request;
    size_t command_size;
    uint64_t sequence;
    uint64_t completed;
    struct ledger ledger;
};

void crowd_init(struct crowd *crowd, uint32_t origin, uint32_t count,
                const struct model_options *options);
void crowd_free(struct crowd *crowd);

static inline bool crowd_has_work(const struct crowd *crowd)
{
    return crowd->loaded && crowd->idle > 0;
}

/* Puts the next in `request`, and returns its size. */
size_t crowd_draw(struct crowd *crowd, bool *is_read);

/* Frees the client that made this command, or with NULL a read. */
void crowd_complete(struct crowd *crowd, const void *command);

#endif
