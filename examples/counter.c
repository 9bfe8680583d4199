/* A replicated counter: three replicas in one process, over shared memory. Arguments are settings
 * for all three, as in: counter transport verbs peers 1=HOST:7001,2=... secret-file FILE */
#include <inttypes.h>
#include <ringstar.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void query(void *counter, ringstar_call *call)
{
    ringstar_reply(call, counter, sizeof(int64_t));
}

static void apply(void *counter, ringstar_call *call)
{
    if (call->size == sizeof(int64_t)) {
        *(int64_t *)counter += *(const int64_t *)call->data;
    }
    query(counter, call);
}

static bool snapshot(void *counter, ringstar_stream *out)
{
    return ringstar_stream_write(out, counter, sizeof(int64_t)) == RINGSTAR_OK;
}

static bool restore(void *counter, ringstar_stream *in)
{
    return ringstar_stream_read(in, counter, sizeof(int64_t)) == RINGSTAR_OK;
}

static void check(ringstar_code code)
{
    if (code != RINGSTAR_OK) {
        (void)fprintf(stderr, "counter: %s\n", ringstar_error());
        exit(1);
    }
}

int main(int argc, char **argv)
{
    const uint64_t timeout_ns = 30 * RINGSTAR_SECOND;
    int64_t counters[3] = {0, 0, 0};
    ringstar_node *nodes[3];
    char peers[128];
    int pid = getpid();
    (void)snprintf(peers, sizeof peers, "1=counter%d:1,2=counter%d:2,3=counter%d:3", pid, pid, pid);

    ringstar_config config = RINGSTAR_CONFIG_INIT;
    config.transport = RINGSTAR_TRANSPORT_SHM;
    config.peers = peers;
    for (int i = 1; i < argc; i += 2) {
        check(ringstar_config_set(&config, argv[i], i + 1 < argc ? argv[i + 1] : ""));
    }
    for (uint32_t i = 0; i < 3; i++) {
        ringstar_machine machine = {sizeof machine, &counters[i], apply, query, snapshot,
                                    restore,        NULL,         NULL,  NULL};
        config.id = i + 1;
        check(ringstar_open(&config, &machine, &nodes[i]));
    }

    for (int i = 0; i < 3; i++) {
        int64_t step = i + 1;
        int64_t seen = 0;
        size_t size = sizeof seen;
        check(ringstar_propose_wait(nodes[i], &step, sizeof step, timeout_ns, NULL, NULL));
        check(ringstar_read_wait(nodes[(i + 1) % 3], NULL, 0, timeout_ns, &seen, &size));
        printf("replica %d adds %" PRId64 ", replica %d reads %" PRId64 "\n", i + 1, step,
               (i + 1) % 3 + 1, seen);
    }
    for (int i = 0; i < 3; i++) {
        ringstar_close(nodes[i]);
    }
    return 0;
}
