/* Bounds the clients by the setting, and by what the process can spare: they must never take the
 * descriptors or the locked memory that its peers and its disk need. */
#include "rdma/seats.h"

#include <stdlib.h>
#include <sys/resource.h>

enum { KEPT_DESCRIPTORS = 256, DESCRIPTORS_EACH = 3 /* on shm; the other links take fewer */ };

static uint64_t descriptor_room(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0) {
        return UINT64_MAX;
    }
    uint64_t kept = limit.rlim_cur / 2 < KEPT_DESCRIPTORS ? limit.rlim_cur / 2 : KEPT_DESCRIPTORS;
    return (limit.rlim_cur - kept) / DESCRIPTORS_EACH;
}

/* Returns the tightest limit. An operator may raise one while the process runs. */
static const char *measure(struct rs_seats *seats, const struct rs_site *site)
{
    const char *limit = "max-client-links";
    uint64_t descriptors = descriptor_room();
    uint64_t memory =
        site->transport->client_room ? site->transport->client_room(site) : UINT64_MAX;
    seats->room = seats->limits.count;
    if (descriptors < seats->room) {
        seats->room = (uint32_t)descriptors;
        limit = "limit on descriptors (ulimit -n, or LimitNOFILE= under systemd)";
    }
    if (memory < seats->room) {
        seats->room = (uint32_t)memory;
        limit = "limit on locked memory (ulimit -l, or LimitMEMLOCK= under systemd)";
    }
    return limit;
}

bool rs_seats_open(struct rs_seats *seats, const struct rs_client_limits *limits,
                   const struct rs_site *site)
{
    *seats = (struct rs_seats){.limits = *limits};
    seats->vacant = calloc(limits->count + 1, sizeof *seats->vacant);
    for (uint32_t i = 0; seats->vacant && i < limits->count; i++) {
        seats->vacant[i] = i;
    }
    measure(seats, site);
    return seats->vacant != NULL;
}

void rs_seats_close(struct rs_seats *seats)
{
    free(seats->vacant);
}

const char *rs_seats_take(struct rs_seats *seats, const struct rs_site *site, uint32_t *seat)
{
    if (seats->limits.count == 0) {
        return "the replica takes no clients: its max-client-links is 0";
    }
    const char *limit = measure(seats, site);
    if (rs_seats_left(seats) == 0) {
        return rs_cause(seats->cause, "too many clients: the replica takes %u; raise its %s",
                        seats->room, limit);
    }
    *seat = seats->vacant[seats->taken++];
    return NULL;
}

void rs_seats_vacate(struct rs_seats *seats, uint32_t seat)
{
    seats->vacant[--seats->taken] = seat;
}
