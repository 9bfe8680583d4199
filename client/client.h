/* A client as a pure state machine: no state machine and no vote. It is driven as a replica is, and
 * keeps a link to every member that it knows of.
 *
 * Of its host it needs `reserve`, `backlog`, `dial`, `answer`, `finish`, `event` and `log`. From
 * `answer`, `finish` and `event` the host may make new requests and read the status. */
#ifndef RS_CLIENT_CLIENT_H
#define RS_CLIENT_CLIENT_H

#include "core/client_wire.h"
#include "core/host.h"
#include "core/settings.h"

struct rs_client;

struct rs_client_options {
    /* Those that count are the heartbeat, the failure timeout and the sizes. */
    struct rs_settings settings;
    uint64_t seed; /* random: it tells this client's sessions from all others */
    /* Where to look for the cluster: some of its members. The first step dials them. */
    struct rs_founder peers[RINGSTAR_MAX_MEMBERS];
    uint32_t peer_count;
    bool router; /* it then uses its host's `keys` too */
};

/* NULL if memory ran out. */
struct rs_client *rs_client_create(const struct rs_client_options *options,
                                   const struct rs_host *host);
void rs_client_destroy(struct rs_client *client);

/* Ends every waiting request: as unknown if it is a command that was sent, else with `code`.
 * Afterwards only the status may be read. */
void rs_client_stop(struct rs_client *client, ringstar_code code, const char *message);

/* Does all that is due and returns when the next step is needed at the latest. A step is also
 * needed after any other call, and when a backlog has drained. */
uint64_t rs_client_step(struct rs_client *client, uint64_t now_ns);

/* `greeting` may be NULL. */
void rs_client_peer_up(struct rs_client *client, uint32_t peer, const struct rs_greeting *greeting);
void rs_client_peer_down(struct rs_client *client, uint32_t peer);

/* Part of a large message has arrived. */
void rs_client_peer_active(struct rs_client *client, uint32_t peer);

/* `data` is aligned to 8. Returns NULL, or why the message is bad and the link should be closed.
 * Requests end in here, as well as in a step. */
const char *rs_client_receive(struct rs_client *client, uint32_t peer, const void *data,
                              size_t size);

/* Each copies its bytes and only queues. The timeout runs from the next step. RINGSTAR_BUSY means
 * that the queue is full. */
ringstar_code rs_client_propose(struct rs_client *client, const void *data, size_t size,
                                uint64_t timeout_ns, const struct rs_ticket *ticket);
ringstar_code rs_client_read(struct rs_client *client, const void *data, size_t size,
                             uint64_t timeout_ns, const struct rs_ticket *ticket);

bool rs_client_has_requests(const struct rs_client *client);

/* Fills in the role, leader, term, members, versions and problem. */
void rs_client_status(const struct rs_client *client, ringstar_status *status);
bool rs_client_member(const struct rs_client *client, uint32_t nth, ringstar_member *member);

#endif
