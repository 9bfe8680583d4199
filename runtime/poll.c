/* The polling loop: one pass over all that may have work, and how to rest when none has. */
#include "runtime/engine.h"

#include "runtime/placement.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>

#define MAX_REST_NS RINGSTAR_SECOND

/* This many messages after a slow yield show that the peers went on without this replica. */
#define MESSAGES_OF_A_BYSTANDER 4

/* ---- A pass ---- */

static void disarm(ringstar_node *node)
{
    node->armed = false;
    rs_bell_disarm(&node->bell);
}

/* Returns whether it wrote to a peer. */
static bool step_and_flush(ringstar_node *node)
{
    bool has_record = false;
    bool has_calls = false;
    if (node->step_due || node->now_ns >= node->deadline_ns) {
        if (node->handover) {
            rs_handover_collect(node);
        }
        node->step_due = false;
        node->deadline_ns = rs_engine_step(node);
        if (node->save.kind != RS_SAVE_NONE) {
            rs_save_step(node);
        }
        has_record = node->store && rs_journal_take(node);
        has_calls = node->handover != NULL;
    }
    bool wrote = rs_net_flush(node->net, node->now_ns);
    /* After the flush, because the threads that these wake may take this core. */
    if (has_calls) {
        rs_handover_release(node);
    }
    if (has_record) {
        rs_journal_write(node);
    }
    if (wrote && node->backlogged) {
        node->backlogged = false;
        node->step_due = true;
    }
    return wrote;
}

/* The clock is read after everything has been handed over, as leases require. */
static bool drive_replica(ringstar_node *node)
{
    node->pass_messages = 0;
    node->request_ended = false;
    rs_net_poll(node->net, &node->handlers);
    if (rs_dispatch_drain(node)) {
        node->step_due = true;
    }
    node->now_ns = rs_boot_ns();
    if (node->wrote_at_ns != 0) {
        rs_spin_note_write(&node->spin, node->now_ns - node->wrote_at_ns);
    }
    bool worked = node->step_due;

    bool wrote = step_and_flush(node);
    /* On shm a write has landed at once, and its commit need not wait for another pass. */
    if (node->setup.replica.settings.delivers && rs_net_confirm(node->net, &node->handlers)) {
        wrote |= step_and_flush(node);
        worked = true;
    }
    node->wrote_at_ns = wrote ? node->now_ns : 0;
    node->alert_ns = node->request_ended ? node->now_ns : node->alert_ns;
    if (node->sweep_ns != 0 && node->now_ns >= node->sweep_ns) {
        rs_dispatch_sweep(node);
    }
    return worked || wrote || node->request_ended;
}

static void heed_news(ringstar_node *node)
{
    if (node->stopped) {
        return;
    }
    node->step_due = true;
    if (atomic_load(&node->fault.code) != RINGSTAR_OK) {
        rs_node_stop(node);
    } else if (node->store) {
        rs_journal_collect(node);
    }
}

bool rs_poll_pass(ringstar_node *node)
{
    bool slept = node->armed;
    if (slept) {
        disarm(node);
    }
    node->place = RS_IN_PASS;
    if (node->journal.submitted_ns != 0) {
        rs_journal_reap(node);
    }
    bool news = rs_bell_take_news(&node->bell);
    if (news) {
        heed_news(node);
    }
    bool worked = node->stopped ? news : drive_replica(node);
    if (node->journal.call_due) {
        rs_journal_call(node);
    }
    if (news || node->now_ns >= node->board.stale_ns) {
        rs_status_refresh(node);
    }
    node->place = RS_OUTSIDE;
    if (worked && node->idle_since_ns != 0) {
        uint64_t idle_ns = node->now_ns - node->idle_since_ns;
        if (slept && idle_ns / RS_LULL_SPINS >= node->setup.config.spin_ns) {
            rs_spin_note_lull(&node->spin);
        }
        rs_spin_note_wait(&node->spin, idle_ns);
        node->idle_since_ns = 0;
    }
    return worked;
}

/* ---- Resting ---- */

/* Requests that stall wait for the replica to make room, which only a pass can bring about. */
static bool has_requests(ringstar_node *node)
{
    for (int kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        if (!node->stalled[kind] && !rs_inbox_is_empty(&node->inboxes[kind])) {
            return true;
        }
    }
    return false;
}

static uint64_t time_to_deadline(const ringstar_node *node)
{
    uint64_t until_ns = node->deadline_ns;
    if (node->sweep_ns != 0 && node->sweep_ns < until_ns) {
        until_ns = node->sweep_ns;
    }
    return until_ns > node->now_ns ? until_ns - node->now_ns : 0;
}

static uint64_t arm(ringstar_node *node)
{
    rs_status_publish(node);
    node->armed = true;
    rs_bell_arm(&node->bell);
    uint64_t rest_ns = node->net ? rs_net_arm(node->net, node->now_ns) : MAX_REST_NS;
    if (atomic_load(&node->bell.news) || has_requests(node)) {
        return 0;
    }
    uint64_t due_ns = time_to_deadline(node);
    rest_ns = due_ns < rest_ns ? due_ns : rest_ns;
    return rest_ns < MAX_REST_NS ? rest_ns : MAX_REST_NS;
}

static void yield(ringstar_node *node)
{
    sched_yield();
    node->just_yielded = true;
    node->crowded_until_ns = rs_crowded_until(node->crowded_until_ns, node->now_ns, rs_boot_ns());
}

/* A follower under a promise reads its ring in batches, and so stays off the leader's cache lines
 * and its core. One that has callers stays ready for the next. */
static bool may_nap(const ringstar_node *node)
{
    if (rs_handover_has_requests(node)) {
        return false;
    }
    if (rs_assist_is_expected(node)) {
        return !rs_engine_has_requests(node);
    }
    return node->now_ns - node->alert_ns > node->setup.config.spin_ns && rs_engine_may_nap(node);
}

/* Makes a pass, and returns for how long the thread may then sleep. */
static uint64_t poll_once(ringstar_node *node)
{
    bool worked = rs_poll_pass(node);
    /* A bystander that slept would cost the busy replica beside it a doorbell a message. */
    if (node->just_yielded && node->pass_messages >= MESSAGES_OF_A_BYSTANDER) {
        node->crowded_until_ns = 0;
    }
    node->just_yielded = false;
    if (node->stopped) {
        return worked ? 0 : arm(node);
    }
    if (rs_turn_is_over(&node->sharing, node->now_ns)) {
        uint64_t yield_ns = rs_boot_ns();
        sched_yield();
        rs_turn_note_yield(&node->sharing, yield_ns, rs_boot_ns());
        return 0;
    }
    if (node->step_due || time_to_deadline(node) == 0) {
        return 0;
    }
    if (may_nap(node)) {
        return arm(node);
    }
    if (worked) {
        return 0;
    }

    if (node->idle_since_ns == 0) {
        node->idle_since_ns = node->now_ns;
    }
    uint64_t idle_ns = node->now_ns - node->idle_since_ns;
    if (idle_ns >= node->setup.config.spin_ns) {
        return arm(node);
    }
    /* On disk an answer takes a sync, and the threads that see to that may need this core. */
    if (idle_ns < (node->store ? RS_BUSY_SPIN_NS : rs_spin_ns(&node->spin))) {
        return 0;
    }
    bool expects_work = rs_spin_is_steady(&node->spin) || rs_engine_is_busy(node);
    if (!expects_work || node->now_ns < node->crowded_until_ns) {
        return arm(node);
    }
    yield(node);
    return 0;
}

void rs_poll_and_rest(ringstar_node *node, uint64_t limit_ns)
{
    uint64_t rest_ns = poll_once(node);
    if (rest_ns == 0) {
        return;
    }
    struct pollfd fds[] = {{node->bell.fd, POLLIN, 0},
                           {node->net ? rs_net_fd(node->net) : -1, POLLIN, 0},
                           {rs_journal_fd(node), POLLIN, 0}};
    bool offers = node->setup.config.callers_assist && !node->assist.helping;
    rest_ns = offers ? rs_assist_offer(node, rest_ns) : rest_ns;
    struct timespec timeout = rs_timespec(rest_ns < limit_ns ? rest_ns : limit_ns);
    ppoll(fds, sizeof fds / sizeof *fds, &timeout, NULL);
    if (offers) {
        rs_assist_reclaim(node);
    }
}

bool rs_poll_leave(ringstar_node *node)
{
    if (node->armed) {
        disarm(node);
    }
    node->armed = true;
    rs_bell_arm(&node->bell);
    return node->stopped || node->step_due || atomic_load(&node->bell.news) || has_requests(node) ||
           rs_engine_has_requests(node) || !rs_net_ask(node->net);
}

/* ---- On the caller's thread ---- */

uint64_t ringstar_poll(ringstar_node *node)
{
    if (!node || !node->setup.config.caller_polls) {
        rs_set_error("ringstar_poll() needs a node that was opened with caller_polls");
        return MAX_REST_NS;
    }
    if (!rs_on_poller(node)) {
        if (rs_on_crew(node)) {
            return 0;
        }
        pthread_mutex_lock(&node->turn);
        atomic_store(&node->poller, (uintptr_t)pthread_self());
        pthread_mutex_unlock(&node->turn);
    }
    if (node->place != RS_OUTSIDE) {
        return 0;
    }
    uint64_t rest_ns = poll_once(node);
    node->caller_may_sleep = rest_ns > 0;
    return rest_ns;
}

int ringstar_fd(const ringstar_node *node)
{
    if (node && node->epoll_fd >= 0) {
        return node->epoll_fd;
    }
    rs_set_error("ringstar_fd() needs a node that was opened with caller_polls");
    return -1;
}

void rs_poll_recall(ringstar_node *node)
{
    if (!node->caller_may_sleep) {
        return;
    }
    if (node->armed) {
        disarm(node);
    }
    rs_bell_hold(&node->bell);
}

bool rs_poll_stand_in(ringstar_node *node)
{
    if (atomic_load(&node->poller) != 0) {
        return false;
    }
    pthread_mutex_lock(&node->turn);
    bool vacant = atomic_load(&node->poller) == 0;
    if (vacant) {
        atomic_store(&node->poller, node->opener);
        rs_poll_and_rest(node, RINGSTAR_MS);
        rs_poll_recall(node);
        atomic_store(&node->poller, 0);
    }
    pthread_mutex_unlock(&node->turn);
    return vacant;
}

static bool watch(int epoll_fd, int fd)
{
    struct epoll_event event = {.events = EPOLLIN};
    return fd < 0 || epoll_ctl(epoll_fd, EPOLL_CTL_ADD, fd, &event) == 0;
}

static ringstar_code offer_descriptor(ringstar_node *node)
{
    node->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (node->epoll_fd < 0 || !watch(node->epoll_fd, node->bell.fd) ||
        !watch(node->epoll_fd, rs_net_fd(node->net)) ||
        !watch(node->epoll_fd, rs_journal_fd(node))) {
        return RS_FAIL(RINGSTAR_SYSTEM, "cannot set up epoll: %m; raise `ulimit -n`");
    }
    node->caller_may_sleep = true; /* a loop that starts by waiting must get to its first poll */
    rs_poll_recall(node);
    return RINGSTAR_OK;
}

/* ---- On the node's own thread ---- */

struct launch {
    ringstar_node *node;
    int cpu;
    int pin_error;
    struct rs_gate placed;
};

static void *run(void *arg)
{
    struct launch *launch = arg;
    ringstar_node *node = launch->node;
    launch->pin_error = launch->cpu >= 0 ? rs_pin_to_cpu(launch->cpu) : 0;
    bool refused = launch->pin_error == EINVAL && node->setup.config.cpu >= 0;
    if (!refused) {
        atomic_store(&node->poller, (uintptr_t)pthread_self());
    }
    pthread_mutex_lock(&node->turn);
    rs_gate_open(&launch->placed);
    while (!refused && !(node->stopped && atomic_load(&node->closing))) {
        rs_poll_and_rest(node, MAX_REST_NS);
    }
    pthread_mutex_unlock(&node->turn);
    return NULL;
}

static ringstar_code launch_thread(ringstar_node *node)
{
    const ringstar_config *config = &node->setup.config;
    struct launch launch = {.node = node, .cpu = config->cpu};
    if (config->cpu == RINGSTAR_CPU_AUTO && !node->client) {
        launch.cpu = rs_choose_cpu(config->id, rs_net_numa_node(node->net));
    }
    RS_TRY(rs_thread_start(&node->thread, "ringstar-poll", run, &launch));
    rs_gate_wait(&launch.placed, 0);

    errno = launch.pin_error;
    if (errno == EINVAL && config->cpu >= 0) {
        rs_thread_join(&node->thread);
        return RS_FAIL(RINGSTAR_INVALID, RS_BAD_CPU, config->cpu);
    }
    if (errno != 0) {
        rs_node_log(node, RINGSTAR_LOG_WARNING, "polling unpinned: cannot pin to cpu %d: %m",
                    launch.cpu);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_poll_start(ringstar_node *node)
{
    node->place = RS_OUTSIDE;
    atomic_store(&node->poller, 0);
    return node->setup.config.caller_polls ? offer_descriptor(node) : launch_thread(node);
}
