/* Runs a throwaway cluster of two over verbs. It is the library's own link that is tried, so what
 * fails here would fail a replica, and in the same words. */
#include "lockd/doctor/trial.h"

#include "lockd/base/timers.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    COMMAND_BYTES = RS_TRIAL_COMMAND_KIB << 10,
    FROM_BOTH = 1 << 1 | 1 << 2,
    POLL_US = 10000,
    /* After a complaint: time for a dial the other way, and for the other doctor to see it too.
     * That one may just be taking its log's memory, and lose some handshakes of 2 s to it. */
    GRACE_MS = 10000,
    FIRST_PORT = 20000, /* for a trial alone, below those that the system hands out */
    PORTS = 10000,
    PORT_TRIES = 5
};

struct end {
    uint32_t id;
    ringstar_node *node;
    atomic_uint applied; /* a bit for each replica whose command came whole */
    atomic_bool proposing;
};

struct cluster {
    struct rs_trial *trial;
    ringstar_config config;
    char peers[2 * (INET6_ADDRSTRLEN + 16)];
    struct end ends[2];
    size_t end_count;
    pthread_mutex_t lock; /* for these two, and the trial's cause */
    ringstar_log_level worst;
    uint64_t deadline_ms;
};

/* ---- The state machine ---- */

static void fill(uint8_t *command, uint32_t id)
{
    for (size_t i = 0; i < COMMAND_BYTES; i++) {
        command[i] = (uint8_t)(id + i + i / 251);
    }
}

static void apply(void *state, ringstar_call *call)
{
    struct end *end = state;
    uint8_t expected[COMMAND_BYTES];
    for (uint32_t id = 1; id <= 2 && call->size == sizeof expected; id++) {
        fill(expected, id);
        if (memcmp(call->data, expected, sizeof expected) == 0) {
            atomic_fetch_or(&end->applied, 1U << id);
        }
    }
}

/* Nothing is handed on, as each end has to see the commands for itself. */
static bool skip_state(void *state, ringstar_stream *stream)
{
    (void)state;
    (void)stream;
    return true;
}

/* Keeps the first of the gravest complaints, or else the latest news of a link that is down. */
static void heed(void *arg, ringstar_log_level level, const char *message)
{
    struct cluster *cluster = arg;
    bool of_a_link = strstr(message, "cannot reach") || strstr(message, "lost replica") ||
                     strstr(message, "refused ") || level == RINGSTAR_LOG_ERROR;
    pthread_mutex_lock(&cluster->lock);
    if (of_a_link && (level < cluster->worst || cluster->worst == RINGSTAR_LOG_INFO)) {
        (void)snprintf(cluster->trial->cause, sizeof cluster->trial->cause, "%s", message);
        cluster->worst = level;
        if (level != RINGSTAR_LOG_INFO && ld_now_ms() + GRACE_MS < cluster->deadline_ms) {
            cluster->deadline_ms = ld_now_ms() + GRACE_MS;
        }
    }
    pthread_mutex_unlock(&cluster->lock);
}

/* ---- The cluster ---- */

static void prepare(struct cluster *cluster, struct rs_trial *trial, const struct rs_host *hosts[2],
                    const unsigned ports[2])
{
    *cluster = (struct cluster){.trial = trial,
                                .config = trial->config,
                                .lock = PTHREAD_MUTEX_INITIALIZER,
                                .worst = RINGSTAR_LOG_INFO,
                                .deadline_ms = ld_now_ms() + trial->timeout_ms};
    for (size_t i = 0, used = 0; i < 2; i++) {
        bool v6 = strchr(hosts[i]->text, ':') != NULL;
        used += (size_t)snprintf(cluster->peers + used, sizeof cluster->peers - used,
                                 v6 ? "%s[%s]:%u" : "%s%s:%u",
                                 i == 0 ? "1=" : ",2=", hosts[i]->text, ports[i]);
    }
    ringstar_config *config = &cluster->config;
    config->peers = cluster->peers;
    config->cluster = "ringstar-doctor";
    config->transport = RINGSTAR_TRANSPORT_VERBS;
    config->cpu = RINGSTAR_CPU_ANY;
    config->log = heed;
    config->log_arg = cluster;
    trial->cause[0] = '\0';
}

static bool open_end(struct cluster *cluster, uint32_t id)
{
    struct end *end = &cluster->ends[cluster->end_count];
    const ringstar_machine machine = {.size = sizeof machine,
                                      .state = end,
                                      .apply = apply,
                                      .snapshot = skip_state,
                                      .restore = skip_state};
    end->id = cluster->config.id = id;
    if (ringstar_open(&cluster->config, &machine, &end->node) != RINGSTAR_OK) {
        heed(cluster, RINGSTAR_LOG_ERROR, ringstar_error());
        return false;
    }
    cluster->end_count++;
    return true;
}

static void proposal_ended(void *arg, const ringstar_result *result)
{
    struct end *end = arg;
    (void)result;
    atomic_store(&end->proposing, false);
}

/* Proposes again whenever a try has ended without effect. Returns whether this end is done. */
static bool advance(struct end *end)
{
    unsigned applied = atomic_load(&end->applied);
    if (!(applied & 1U << end->id) && !atomic_exchange(&end->proposing, true)) {
        uint8_t command[COMMAND_BYTES];
        fill(command, end->id);
        if (ringstar_propose(end->node, command, sizeof command, 5 * RINGSTAR_SECOND,
                             proposal_ended, end) != RINGSTAR_OK) {
            atomic_store(&end->proposing, false);
        }
    }
    return applied == FROM_BOTH;
}

static bool has_time(struct cluster *cluster)
{
    pthread_mutex_lock(&cluster->lock);
    bool has = ld_now_ms() < cluster->deadline_ms;
    pthread_mutex_unlock(&cluster->lock);
    return has;
}

static bool commit_both(struct cluster *cluster)
{
    bool done = false;
    while (!done && has_time(cluster)) {
        usleep(POLL_US);
        done = true;
        for (size_t i = 0; i < cluster->end_count; i++) {
            done &= advance(&cluster->ends[i]);
        }
    }
    return done;
}

/* A follower hears of a commit after its leader, so the leader is the last to leave. */
static void see_off_follower(const struct end *end)
{
    for (uint64_t until_ms = ld_now_ms() + GRACE_MS; ld_now_ms() < until_ms; usleep(POLL_US)) {
        ringstar_member other = {.size = sizeof other};
        if (ringstar_get_member(end->node, 2 - end->id, &other) != RINGSTAR_OK || other.leader ||
            !other.connected) {
            return;
        }
    }
}

static bool finish(struct cluster *cluster, bool worked)
{
    struct rs_trial *trial = cluster->trial;
    ringstar_status status = {.size = sizeof status};
    if (cluster->end_count > 0) {
        ringstar_get_status(cluster->ends[0].node, &status);
    }
    for (size_t i = 0; i < cluster->end_count; i++) {
        ringstar_close(cluster->ends[i].node);
    }
    if (worked && cluster->worst == RINGSTAR_LOG_INFO) {
        trial->cause[0] = '\0';
    } else if (!worked && !trial->cause[0]) {
        (void)snprintf(trial->cause, sizeof trial->cause, "nothing was committed in time%s%s",
                       status.problem[0] ? ": " : "", status.problem);
    }
    pthread_mutex_destroy(&cluster->lock);
    return worked;
}

/* ---- The two trials ---- */

/* A file in memory with a secret that nobody else has, or -1. */
static int make_secret(void)
{
    char secret[33];
    uint64_t random[2];
    int fd = memfd_create("ringstar-doctor", MFD_CLOEXEC);
    if (fd >= 0 && getrandom(random, sizeof random, 0) == sizeof random) {
        int size = snprintf(secret, sizeof secret, "%016llx%016llx", (unsigned long long)random[0],
                            (unsigned long long)random[1]);
        if (fchmod(fd, S_IRUSR) == 0 && write(fd, secret, (size_t)size) == size) {
            return fd;
        }
    }
    if (fd >= 0) {
        close(fd);
    }
    return -1;
}

bool rs_trial_alone(struct rs_trial *trial, const struct rs_host *own)
{
    char secret_file[32];
    int secret = make_secret();
    if (secret < 0) {
        (void)snprintf(trial->cause, sizeof trial->cause, "cannot make a secret: %s",
                       strerror(errno));
        return false;
    }
    (void)snprintf(secret_file, sizeof secret_file, "/proc/self/fd/%d", secret);
    bool worked = false;
    bool port_taken = true;
    for (unsigned tries = 0; port_taken && tries < PORT_TRIES; tries++) {
        struct cluster cluster;
        unsigned port = FIRST_PORT + 2 * ((unsigned)getpid() + tries * 997) % PORTS;
        prepare(&cluster, trial, (const struct rs_host *[]){own, own},
                (const unsigned[]){port, port + 1});
        if (!cluster.config.secret_file) {
            cluster.config.secret_file = secret_file;
        }
        bool opened = open_end(&cluster, 1) && open_end(&cluster, 2);
        worked = finish(&cluster, opened && commit_both(&cluster));
        port_taken = !opened && strstr(trial->cause, strerror(EADDRINUSE));
    }
    close(secret);
    return worked;
}

bool rs_trial_with_peer(struct rs_trial *trial, const struct rs_host *own,
                        const struct rs_host *peer)
{
    struct cluster cluster;
    bool first = strcmp(own->text, peer->text) < 0;
    prepare(&cluster, trial, (const struct rs_host *[]){first ? own : peer, first ? peer : own},
            (const unsigned[]){trial->port, trial->port});
    cluster.config.allow_unauthenticated = !cluster.config.secret_file;
    bool worked = open_end(&cluster, first ? 1 : 2) && commit_both(&cluster);
    if (worked) {
        see_off_follower(&cluster.ends[0]);
    }
    return finish(&cluster, worked);
}
