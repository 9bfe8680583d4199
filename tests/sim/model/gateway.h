/* The model's one client node, which makes all the requests in a rack. It stands for FLAIR's switch
 * and the machines behind that, so neither its CPU nor its link limits anything. */
#ifndef MODEL_GATEWAY_H
#define MODEL_GATEWAY_H

#include "client/client.h"
#include "tests/sim/model/site.h"

struct gateway {
    struct rs_client *client;
    struct site *sites;
    struct wire wires[SITE_COUNT]; /* outgoing, by the replica's id - 1 */
    uint64_t step_due_ns;
    struct crowd crowd;
};

void gateway_init(struct gateway *gateway, struct site *sites);
void gateway_free(struct gateway *gateway);

uint64_t gateway_next_pass(const struct gateway *gateway, uint64_t time_ns);
void gateway_pass(struct gateway *gateway, uint64_t time_ns);

#endif
