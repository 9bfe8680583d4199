/* Clients in processes of their own, and their links to the replicas. */
#ifndef SIM_REMOTES_H
#define SIM_REMOTES_H

#include "client/client.h"

#define SIM_REMOTES 4

/* One direction of a client's link. */
struct sim_pipe {
    struct sim_packet *head;
    struct sim_packet *tail;
    size_t bytes;
    bool up;   /* as its receiver believes */
    bool held; /* nothing gets through */
};

struct sim_line {
    struct sim_pipe out; /* to the replica */
    struct sim_pipe in;
    bool connected;
    uint64_t change_ns; /* when to connect, or to give up on a connection that is held */
    char address[RINGSTAR_MAX_ADDRESS]; /* that the client dials */
};

struct sim_remote {
    struct sim *sim;
    uint32_t number;          /* also that of its connection at every replica */
    struct rs_client *client; /* NULL while it is down */
    bool paused;
    uint64_t resumed_ns;
    uint64_t wake_ns;
    uint32_t first_op; /* earlier requests are of an earlier process */
    uint32_t last_op;  /* the last of its commands to be applied, and where */
    uint64_t last_position;
    uint64_t routed;            /* its reads that followers have answered */
    uint32_t written[SIM_KEYS]; /* the most that the replies to its commands have shown */
    struct sim_line lines[SIM_IDS];
};

/* remotes.c */
/* Gives it the present addresses of the replicas in `listed`. */
void sim_remote_start(struct sim_remote *remote, uint64_t listed);
void sim_remote_stop(struct sim_remote *remote, bool closes);
void sim_remote_pause(struct sim_remote *remote, bool paused);
struct sim_request *sim_remote_request(struct sim_remote *remote, bool is_read,
                                       struct sim_call call, size_t padding, uint64_t timeout_ns);
void sim_remote_note_applied(struct sim_remote *remote, uint32_t op, uint64_t position);
/* Ends a ticket that a replica made for a client, with a reply that shows the state. */
void sim_remote_reply(const struct sim_node *node, const ringstar_call *call, uint64_t observed,
                      const struct rs_ticket *ticket);
/* When a client or one of their links next has something to do, and doing it. */
uint64_t sim_remotes_next(const struct sim *sim);
void sim_remotes_pass(struct sim *sim);

/* lines.c */
void sim_lines_serve(struct rs_host *replica_host);
void sim_lines_use(struct rs_host *client_host);
void sim_line_hold(struct sim_remote *remote, uint32_t id, bool out, bool in);
void sim_line_break(struct sim_remote *remote, uint32_t id, uint64_t notice_ns);
/* The replica notices at once, and the client only when the link has been silent for long. */
void sim_line_break_at_replica(struct sim_remote *remote, uint32_t id);
/* The process at one end is gone: the replica's, or else the client's. */
void sim_line_detach(struct sim_remote *remote, uint32_t id, bool replica, bool silently);
uint64_t sim_line_next(const struct sim_remote *remote, uint32_t id);
void sim_line_pass(struct sim_remote *remote, uint32_t id);

/* remote_faults.c */
void sim_remotes_draw(struct sim *sim);
void sim_remotes_inject(struct sim *sim);
void sim_remotes_heal(struct sim *sim);
/* Each client that can know one of `members` must be served. */
void sim_remotes_demand_service(struct sim *sim, uint64_t members);
/* For a scenario. False if the verb is not known. */
bool sim_remote_act(struct sim_remote *remote, const char *verb, uint64_t ids);

/* routers.c */
void sim_routers_draw(struct sim *sim);
size_t sim_remote_keys(void *remote_arg, const void *data, size_t size, bool is_query,
                       uint64_t *keys);
void sim_routers_make_requests(struct sim *sim);
void sim_routers_depose(struct sim *sim);
void sim_routers_demand_service(struct sim *sim, uint64_t members);
/* Moves a client's tallies to the run's. */
void sim_router_count(struct sim_remote *remote);
void sim_router_check_reply(struct sim_remote *remote, const struct sim_request *request,
                            const uint32_t *counts);
/* As a command is first applied anywhere. */
void sim_routers_check_applied(struct sim *sim, const struct sim_call *call, uint64_t position);

#endif
