/* Kills the leader of a new cluster in each round, in the middle of its own writes.
 *
 * The clock starts before the kill. A survivor proposes only once the leader's process is gone, so
 * the write that stops the clock cannot be one that the old leader still committed.
 *
 * A client process, or a replica that is not the one killed, goes on writing through the kill. The
 * pause is then its longest write from the kill on. */
#include "bench/cluster.h"
#include "bench/processes.h"
#include "bench/report.h"
#include "bench/runs.h"

#define SECONDS_AFTER 0.05
#define FIRST_WRITE_TIMEOUT_SECONDS 60

static void start_writer(struct cluster *cluster, uint32_t id)
{
    cluster_desk(cluster, id)->plan =
        (struct load_plan){.size = cluster->options->sizes.values[0], .window = 1};
    cluster_order(cluster, id, ORDER_PERSIST);
}

static uint64_t writes_of(const struct cluster *cluster, uint32_t id)
{
    return atomic_load(&cluster_desk(cluster, id)->completed);
}

static void await_write_after(struct cluster *cluster, uint32_t id, uint64_t count)
{
    uint64_t deadline_ns = now_ns() + FIRST_WRITE_TIMEOUT_SECONDS * NS_PER_SECOND;
    do {
        if (now_ns() > deadline_ns) {
            die("no write completed in %d s; --verbose shows the replicas' logs",
                FIRST_WRITE_TIMEOUT_SECONDS);
        }
        cluster_watch(cluster, SECONDS_AFTER);
    } while (writes_of(cluster, id) == count);
}

/* These two return the pause in writes, once the writers have stopped. */
static uint64_t replace_writer(struct cluster *cluster, uint32_t survivor)
{
    uint64_t killed_ns = now_ns();
    cluster_kill(cluster, cluster->options->leader);
    start_writer(cluster, survivor);
    await_write_after(cluster, survivor, 0);
    cluster_set_stage(cluster, STAGE_STOP);
    cluster_await(cluster);
    return cluster_desk(cluster, survivor)->first_write_ns - killed_ns;
}

static uint64_t write_through_kill(struct cluster *cluster, uint32_t writer)
{
    const struct options *options = cluster->options;
    cluster_set_stage(cluster, STAGE_MEASURE);
    cluster_kill(cluster, options->kills_follower ? options_follower(options) : options->leader);
    cluster_watch(cluster, SECONDS_AFTER);
    await_write_after(cluster, writer, writes_of(cluster, writer));
    cluster_set_stage(cluster, STAGE_STOP);
    cluster_await(cluster);
    return (uint64_t)(histogram_quantile_us(&cluster_desk(cluster, writer)->writes, 1) * 1e3);
}

static void run_round(const struct options *options, struct placement *placement, uint32_t round,
                      struct failover_result *result)
{
    struct cluster *cluster = cluster_start(options, placement);
    bool survives = options_writer_survives(options);
    uint32_t writer = 1;
    while (!options_loads(options, writer)) {
        writer++;
    }
    uint32_t survivor = survives ? writer : options_follower(options);
    if (round == 1) {
        report_heading(options, placement);
    }
    uint64_t begin_ns = now_ns();
    start_writer(cluster, writer);
    await_write_after(cluster, writer, 0);
    cluster_watch(cluster, options->seconds / options->rounds);

    uint64_t earlier = survives ? writes_of(cluster, writer) : 0;
    uint64_t outage_ns =
        survives ? write_through_kill(cluster, writer) : replace_writer(cluster, survivor);
    result->seconds += (double)(now_ns() - begin_ns) / 1e9;

    const char *problem = cluster_verify(cluster, verify_nothing_lost);
    uint64_t before = survives ? earlier : cluster_desk(cluster, writer)->ledger.acknowledged;
    uint64_t after = cluster_desk(cluster, survivor)->ledger.acknowledged - earlier;
    histogram_add(&result->outages, outage_ns);
    result->acknowledged += before + after;
    result->acknowledged_after += after;
    report_failover_round(options, round, before, outage_ns, after, problem);
    if (problem != NULL) {
        complain("not verified: %s", problem);
        result->problem = problem;
    }
    cluster_stop(cluster);
}

bool run_failover(const struct options *options, struct placement *placement)
{
    struct failover_result result = {.problem = NULL};
    for (uint32_t round = 1; round <= options->rounds; round++) {
        run_round(options, placement, round, &result);
    }
    report_failover(options, placement, &result);
    return result.problem == NULL;
}
