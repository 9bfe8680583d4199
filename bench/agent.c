/* A host other than the leader's: it passes orders to its one replica, and results back. */
#include "bench/cluster.h"
#include "bench/floor.h"
#include "bench/processes.h"
#include "bench/remote.h"
#include "bench/runs.h"

#include <inttypes.h>
#include <stdio.h>

struct agent {
    const struct options *options;
    const struct placement *placement;
    struct cluster *cluster;
    bool owes_results;
    struct floor_echo echo;
};

static void require(bool is_sound)
{
    if (!is_sound) {
        die("the leader's host sent an order that makes no sense");
    }
}

static void take(const struct agent *agent, void *body, size_t size)
{
    uint32_t leader = agent->options->leader;
    remote_take(leader, remote_peek(leader), body, size);
}

static void start(struct agent *agent)
{
    struct secret secret;
    take(agent, &secret, sizeof secret);
    require(agent->cluster == NULL);
    agent->cluster = cluster_open(agent->options, agent->placement, &secret);
}

static void pass_order(struct agent *agent)
{
    struct remote_order given;
    take(agent, &given, sizeof given);
    require(agent->cluster != NULL && !agent->owes_results && given.order <= ORDER_QUIT &&
            given.plan.size <= RINGSTAR_MAX_COMMAND && given.plan.window <= MAX_WINDOW);
    cluster_desk(agent->cluster, agent->options->id)->plan = given.plan;
    cluster_order(agent->cluster, agent->options->id, (enum order)given.order);
    agent->owes_results = true;
}

static void pass_stage(const struct agent *agent)
{
    uint32_t stage = 0;
    take(agent, &stage, sizeof stage);
    require(agent->cluster != NULL && stage <= STAGE_STOP);
    atomic_store(&agent->cluster->board->stage, (enum stage)stage);
}

static void give_sample(const struct agent *agent)
{
    take(agent, NULL, 0);
    require(agent->cluster != NULL);
    struct sample sample = cluster_sample(agent->cluster, agent->options->id);
    remote_send(agent->options->leader, MESSAGE_SAMPLE, &sample, sizeof sample);
}

static void open_floor(struct agent *agent)
{
    struct floor_request request;
    take(agent, &request, sizeof request);
    require(agent->echo.pid == 0 && request.seconds > 0 && request.seconds <= MAX_SECONDS);
    struct floor_offer offer =
        floor_echo_start(&agent->echo, agent->options, agent->placement->floor_cpus[1], &request);
    remote_send(agent->options->leader, MESSAGE_FLOOR_OPEN, &offer, sizeof offer);
}

static void obey(struct agent *agent, enum message_kind kind)
{
    switch (kind) {
    case MESSAGE_PLACE: {
        struct seat seat = placement_seat(agent->placement, agent->options->id);
        take(agent, NULL, 0);
        remote_send(agent->options->leader, MESSAGE_PLACE, &seat, sizeof seat);
        break;
    }
    case MESSAGE_START:
        start(agent);
        break;
    case MESSAGE_ORDER:
        pass_order(agent);
        break;
    case MESSAGE_STAGE:
        pass_stage(agent);
        break;
    case MESSAGE_SAMPLE:
        give_sample(agent);
        break;
    case MESSAGE_FLOOR_OPEN:
        open_floor(agent);
        break;
    default:
        take(agent, NULL, 0);
        require(kind == MESSAGE_FLOOR_CLOSE && agent->echo.pid != 0);
        floor_echo_stop(&agent->echo);
    }
}

/* The last results go once the replica has ended, so that a failure to close is not missed. */
static void pass_results(struct agent *agent)
{
    static struct desk desk;
    uint32_t id = agent->options->id;
    if (cluster_is_busy(agent->cluster, id) || !agent->owes_results) {
        return;
    }
    memcpy(&desk, cluster_desk(agent->cluster, id), sizeof desk);
    if (desk.order == ORDER_QUIT) {
        cluster_close(agent->cluster);
        agent->cluster = NULL;
    }
    agent->owes_results = false;
    remote_send(agent->options->leader, MESSAGE_ORDER, desk_results(&desk), DESK_RESULTS_SIZE);
}

void run_agent(const struct options *options, const struct placement *placement)
{
    struct agent agent = {.options = options, .placement = placement};
    fprintf(stderr, "all hosts are here; that of replica %" PRIu32 " prints the results\n",
            options->leader);
    for (;;) {
        enum message_kind kind = remote_peek(options->leader);
        if (kind != MESSAGE_NONE) {
            obey(&agent, kind);
        }
        remote_wait(agent.cluster != NULL ? agent.cluster->members[options->id - 1].bell : -1,
                    RINGSTAR_SECOND);
        if (agent.cluster != NULL) {
            pass_results(&agent);
        }
        if (agent.echo.pid != 0 && has_ended(agent.echo.pid)) {
            die("the floor's far end failed");
        }
    }
}
