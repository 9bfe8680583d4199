/* One host of the model: a replica, its clients, its CPU and its outgoing link. */
#ifndef MODEL_SITE_H
#define MODEL_SITE_H

#include "bench/sites.h"
#include "replica/replica.h"
#include "tests/sim/model/crowd.h"
#include "tests/sim/model/wire.h"

#define MODEL_TIMEOUT_NS (600 * RINGSTAR_SECOND)
#define TO_GATEWAY SITE_COUNT

struct site {
    const struct model_options *options;
    uint32_t id;
    struct rs_replica *replica;
    struct machine machine;
    struct wire wires[TO_GATEWAY + 1]; /* outgoing, by the peer's id - 1 */
    struct wire *from_gateway;         /* or NULL */

    uint64_t step_due_ns;
    uint64_t cpu_free_ns;
    uint64_t link_free_ns;
    uint64_t cpu_used_ns;
    uint64_t link_used_ns;
    uint64_t applied_index;
    uint64_t reads;
    struct crowd crowd;
};

/* What a replica and the gateway have alike. */
struct rs_settings site_settings(uint32_t id, const struct model_options *options);
struct rs_host site_common_host(void *arg);

void site_init(struct site *site, uint32_t id, const struct model_options *options);
void site_free(struct site *site);

ringstar_status site_status(const struct site *site);

/* When the site next has work and a CPU to do it with. `all` is the array of every site. */
uint64_t site_next_pass(const struct site *site, const struct site *all, uint64_t time_ns);
void site_pass(struct site *site, struct site *all, uint64_t time_ns);

#endif
