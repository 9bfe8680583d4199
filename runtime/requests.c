/* The calls that make requests: their checks, and their blocking forms. */
#include "runtime/node.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

/* A thread that does nothing but read by lease still polls this often, for its peers' sake. */
#define POLL_BETWEEN_READS_NS (20 * RINGSTAR_US)

#define MAX_REALIGNED_QUERY 512

struct request {
    enum rs_request_kind kind;
    const void *bytes;
    size_t size;
    uint64_t timeout_ns;
};

static inline ringstar_code check(ringstar_node *node, const struct request *request)
{
    const char *what = request->kind == RS_READ ? "query" : "command";
    if (!node) {
        return RS_FAIL(RINGSTAR_INVALID, "the node is NULL");
    }
    if (!request->bytes && request->size > 0) {
        return RS_FAIL(RINGSTAR_INVALID, "the %s is NULL but its size is not 0", what);
    }
    if (request->kind == RS_ADMIN && node->client) {
        return RS_FAIL(RINGSTAR_INVALID, "a client only proposes and reads; do this at a replica");
    }
    if (request->kind == RS_READ && !node->machine.query && !node->client) {
        return RS_FAIL(RINGSTAR_INVALID, "the machine has no query callback; set one to read");
    }
    if (request->size <= RINGSTAR_MAX_COMMAND) {
        return RINGSTAR_OK;
    }
    atomic_fetch_add(&node->calls_refused, 1);
    return RS_FAIL(RINGSTAR_TOO_LARGE, "a %s of %zu bytes is over the limit of %u; split it", what,
                   request->size, RINGSTAR_MAX_COMMAND);
}

static inline ringstar_code submit(ringstar_node *node, const struct request *request,
                                   ringstar_done done, void *arg)
{
    RS_TRY(check(node, request));
    struct rs_ticket ticket = {done, arg};
    return rs_dispatch(node, request->kind, request->bytes ? request->bytes : "", request->size,
                       request->timeout_ns, &ticket);
}

ringstar_code ringstar_propose(ringstar_node *node, const void *command, size_t size,
                               uint64_t timeout_ns, ringstar_done done, void *arg)
{
    return submit(node, &(struct request){RS_PROPOSAL, command, size, timeout_ns}, done, arg);
}

ringstar_code ringstar_read(ringstar_node *node, const void *query, size_t size,
                            uint64_t timeout_ns, ringstar_done done, void *arg)
{
    return submit(node, &(struct request){RS_READ, query, size, timeout_ns}, done, arg);
}

/* ---- Blocking ---- */

struct waiter {
    void *reply;
    size_t *reply_size;
    size_t room;
    ringstar_code code;
    bool polls; /* the waiter is the polling thread, and needs no gate */
    bool ended;
    struct rs_gate gate;
    char message[RS_ERROR_SIZE];
};

static void copy_reply(const ringstar_result *result, void *reply, size_t room, size_t *reply_size)
{
    size_t size = result->size < room ? result->size : room;
    if (size > 0) {
        memcpy(reply, result->data, size);
    }
    if (reply_size) {
        *reply_size = result->size;
    }
}

static void wake_waiter(void *arg, const ringstar_result *result)
{
    struct waiter *waiter = arg;
    waiter->code = result->code;
    copy_reply(result, waiter->reply, waiter->room, waiter->reply_size);
    if (result->code != RINGSTAR_OK) {
        snprintf(waiter->message, sizeof waiter->message, "%s", result->message);
    }
    if (waiter->polls) {
        waiter->ended = true;
    } else {
        rs_gate_open(&waiter->gate);
    }
}

static void poll_until_ended(ringstar_node *node, const struct waiter *waiter)
{
    while (!waiter->ended) {
        rs_poll_and_rest(node, UINT64_MAX);
    }
    rs_poll_recall(node);
}

static ringstar_code outcome_of(const struct waiter *waiter)
{
    return waiter->code == RINGSTAR_OK ? RINGSTAR_OK : RS_FAIL(waiter->code, "%s", waiter->message);
}

static ringstar_code submit_and_wait(ringstar_node *node, const struct request *request,
                                     void *reply, size_t *reply_size)
{
    RS_TRY(check(node, request));
    struct waiter waiter; /* its message is too large to clear on every call */
    waiter.reply = reply;
    waiter.reply_size = reply_size;
    waiter.room = reply && reply_size ? *reply_size : 0;
    waiter.polls = rs_on_poller(node);
    waiter.ended = false;
    atomic_init(&waiter.gate.state, 0);
    if (waiter.polls ? node->place != RS_OUTSIDE : rs_on_crew(node)) {
        return RS_FAIL(RINGSTAR_INVALID, "a callback cannot block; give the request a `done`");
    }
    bool stands_in = atomic_load(&node->poller) == 0 && node->opener == (uintptr_t)pthread_self();

    if (node->setup.config.callers_assist && !waiter.polls && rs_assist_begin(node)) {
        waiter.polls = true;
        ringstar_code code = submit(node, request, wake_waiter, &waiter);
        if (code == RINGSTAR_OK) {
            poll_until_ended(node, &waiter);
        }
        rs_assist_end(node);
        RS_TRY(code);
        return outcome_of(&waiter);
    }
    RS_TRY(submit(node, request, wake_waiter, &waiter));
    if (waiter.polls) {
        poll_until_ended(node, &waiter);
    } else {
        bool through = false;
        while (stands_in && !through && rs_poll_stand_in(node)) {
            through = rs_gate_pass(&waiter.gate);
        }
        if (!through) {
            rs_gate_wait(&waiter.gate, node->setup.config.spin_ns);
        }
    }
    return outcome_of(&waiter);
}

ringstar_code ringstar_propose_wait(ringstar_node *node, const void *command, size_t size,
                                    uint64_t timeout_ns, void *reply, size_t *reply_size)
{
    struct request request = {RS_PROPOSAL, command, size, timeout_ns};
    return submit_and_wait(node, &request, reply, reply_size);
}

/* Answers a query on the spot, if a lease allows it. */
static bool read_now(ringstar_node *node, const void *query, size_t size, ringstar_result *result)
{
    uint64_t aligned[MAX_REALIGNED_QUERY / sizeof(uint64_t)];
    if ((uintptr_t)query % sizeof(uint64_t) != 0) {
        if (size > sizeof aligned) {
            return false;
        }
        query = memcpy(aligned, query, size);
    }
    uint64_t now_ns = rs_boot_ns();
    if (now_ns - node->now_ns > POLL_BETWEEN_READS_NS) {
        rs_poll_pass(node);
        rs_poll_recall(node);
        now_ns = rs_boot_ns();
    }
    if (node->stopped || !rs_handover_is_idle(node)) {
        return false;
    }

    node->place = RS_IN_PASS;
    ringstar_call call = {.data = query, .size = size, .local = true};
    bool allowed = rs_replica_may_read_now(node->replica, query, size, now_ns);
    if (allowed) {
        call.founded_at_ns = node->founded_at_ns;
        *result = rs_node_execute(node, &call, true);
    }
    node->place = RS_OUTSIDE;
    return allowed && !atomic_load_explicit(&node->halted, memory_order_relaxed);
}

ringstar_code ringstar_read_wait(ringstar_node *node, const void *query, size_t size,
                                 uint64_t timeout_ns, void *reply, size_t *reply_size)
{
    struct request request = {RS_READ, query, size, timeout_ns};
    RS_TRY(check(node, &request));
    ringstar_result result;
    if (!query || !rs_on_poller(node) || node->place != RS_OUTSIDE || node->founded_at_ns == 0 ||
        !read_now(node, query, size, &result)) {
        return submit_and_wait(node, &request, reply, reply_size);
    }
    copy_reply(&result, reply, reply && reply_size ? *reply_size : 0, reply_size);
    return RINGSTAR_OK;
}

/* ---- Membership ---- */

static ringstar_code administer(ringstar_node *node, const struct rs_admin_call *admin,
                                uint64_t timeout_ns, ringstar_done done, void *arg)
{
    bool needs_id = admin->op != RS_ADMIN_TRANSFER && admin->op != RS_ADMIN_RECOVER &&
                    admin->save == RS_SAVE_NONE;
    if (admin->id > RINGSTAR_MAX_ID || (admin->id == 0 && needs_id)) {
        return RS_FAIL(RINGSTAR_INVALID, "%u is not a replica id; they run from 1 to %d", admin->id,
                       RINGSTAR_MAX_ID);
    }
    struct request request = {RS_ADMIN, admin, sizeof *admin, timeout_ns};
    return done ? submit(node, &request, done, arg) : submit_and_wait(node, &request, NULL, NULL);
}

ringstar_code ringstar_add(ringstar_node *node, uint32_t id, const char *address,
                           uint64_t timeout_ns, ringstar_done done, void *arg)
{
    RS_TRY(rs_check_address(address));
    struct rs_admin_call admin = {.op = RS_ADMIN_ADD, .id = id};
    snprintf(admin.address, sizeof admin.address, "%s", address);
    return administer(node, &admin, timeout_ns, done, arg);
}

ringstar_code ringstar_promote(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                               ringstar_done done, void *arg)
{
    struct rs_admin_call admin = {.op = RS_ADMIN_PROMOTE, .id = id};
    return administer(node, &admin, timeout_ns, done, arg);
}

ringstar_code ringstar_remove(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                              ringstar_done done, void *arg)
{
    struct rs_admin_call admin = {.op = RS_ADMIN_REMOVE, .id = id};
    return administer(node, &admin, timeout_ns, done, arg);
}

ringstar_code ringstar_transfer(ringstar_node *node, uint32_t id, uint64_t timeout_ns,
                                ringstar_done done, void *arg)
{
    struct rs_admin_call admin = {.op = RS_ADMIN_TRANSFER, .id = id};
    return administer(node, &admin, timeout_ns, done, arg);
}

ringstar_code ringstar_force_recovery(ringstar_node *node, uint64_t timeout_ns, ringstar_done done,
                                      void *arg)
{
    struct rs_admin_call admin = {.op = RS_ADMIN_RECOVER};
    return administer(node, &admin, timeout_ns, done, arg);
}

/* ---- Checkpoints and backups ---- */

ringstar_code ringstar_checkpoint(ringstar_node *node, uint64_t timeout_ns, ringstar_done done,
                                  void *arg)
{
    if (node && node->replica && !node->store) {
        return RS_FAIL(RINGSTAR_INVALID, "a replica without data_dir has no checkpoints");
    }
    struct rs_admin_call admin = {.save = RS_SAVE_CHECKPOINT};
    return administer(node, &admin, timeout_ns, done, arg);
}

ringstar_code ringstar_backup(ringstar_node *node, int fd, uint64_t timeout_ns, ringstar_done done,
                              void *arg)
{
    struct stat status;
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) || status.st_size != 0 ||
        (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY) {
        return RS_FAIL(RINGSTAR_INVALID, "a backup needs an empty regular file, open for writing");
    }
    struct rs_admin_call admin = {.save = RS_SAVE_BACKUP, .fd = fd};
    return administer(node, &admin, timeout_ns, done, arg);
}
