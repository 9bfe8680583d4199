/* Takes a request for a checkpoint or a backup to the job thread, and its outcome back. */
#include "runtime/node.h"

#include "os/handles.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>

/* ---- On the polling thread ---- */

static struct rs_ticket release(struct rs_save *save)
{
    save->kind = RS_SAVE_NONE;
    if (!save->begun) {
        rs_fd_close(&save->fd);
    }
    return save->ticket;
}

static void finish(ringstar_node *node, ringstar_code code, const char *message)
{
    struct rs_ticket ticket = release(&node->save);
    rs_node_finish(node, &ticket, code, message);
}

static void pass_barrier(void *arg, const ringstar_result *result)
{
    ringstar_node *node = arg;
    node->save.current = result->code == RINGSTAR_OK;
    if (!node->save.current) {
        struct rs_ticket ticket = release(&node->save);
        if (ticket.done) {
            ticket.done(ticket.arg, result);
        }
    }
}

ringstar_code rs_save_request(ringstar_node *node, enum rs_save_kind kind, int fd,
                              uint64_t timeout_ns, const struct rs_ticket *ticket)
{
    struct rs_save *save = &node->save;
    if (save->kind != RS_SAVE_NONE) {
        return RINGSTAR_BUSY;
    }
    if (kind == RS_SAVE_BACKUP) {
        /* A node that stops ends the request at once, while the job thread may still be writing. */
        save->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        ringstar_code code =
            save->fd < 0 ? RINGSTAR_SYSTEM
                         : rs_replica_admin(node->replica, RS_ADMIN_BARRIER, 0, "", timeout_ns,
                                            &(struct rs_ticket){pass_barrier, node});
        if (code != RINGSTAR_OK) {
            rs_fd_close(&save->fd);
            return code;
        }
    }
    save->kind = kind;
    save->current = kind == RS_SAVE_CHECKPOINT;
    save->begun = false;
    save->deadline_ns = rs_later(rs_boot_ns(), timeout_ns);
    save->ticket = *ticket;
    return RINGSTAR_OK;
}

static void hand_to_job(struct rs_save *save)
{
    save->begun = true;
    save->code = RINGSTAR_OK;
    atomic_store(&save->running, true);
}

bool rs_save_wants_checkpoint(const ringstar_node *node)
{
    return node->save.kind == RS_SAVE_CHECKPOINT && !node->save.begun;
}

void rs_save_note_checkpoint(ringstar_node *node)
{
    if (rs_save_wants_checkpoint(node)) {
        hand_to_job(&node->save);
    }
}

static bool begin_backup(ringstar_node *node)
{
    struct rs_backup_head *head = &node->job.backup.head;
    if (!rs_job_is_idle(node) || !rs_replica_describe_state(node->replica, &head->backup) ||
        !rs_handover_settle(node)) {
        return false;
    }
    head->taken_at_ns = rs_clock_ns(CLOCK_REALTIME);
    memcpy(head->cluster, node->setup.cluster, sizeof head->cluster);
    hand_to_job(&node->save);
    rs_job_begin_backup(node);
    return true;
}

void rs_save_step(ringstar_node *node)
{
    struct rs_save *save = &node->save;
    if (save->begun) {
        if (!atomic_load(&save->running)) {
            finish(node, save->code, save->code == RINGSTAR_OK ? NULL : save->message);
        }
    } else if (save->current && !(save->kind == RS_SAVE_BACKUP && begin_backup(node)) &&
               node->now_ns >= save->deadline_ns) {
        finish(node, RINGSTAR_UNAVAILABLE,
               "the state could not be saved before the deadline: this replica has none yet, or "
               "is busy with another snapshot");
    }
}

void rs_save_stop(ringstar_node *node)
{
    if (node->save.kind != RS_SAVE_NONE) {
        finish(node, (ringstar_code)atomic_load(&node->fault.code), node->fault.message);
    }
}

/* ---- On the job thread ---- */

static void note_failure(struct rs_save *save, ringstar_code code, const char *message)
{
    if (save->code == RINGSTAR_OK) {
        save->code = code;
        snprintf(save->message, sizeof save->message, "%s", message);
    }
}

ringstar_code rs_save_check_backup(ringstar_node *node, ringstar_code code)
{
    rs_watch_end(&node->job.watch);
    if (code != RINGSTAR_OK) {
        node->job.stream.error = code;
        note_failure(&node->save, code, ringstar_error());
    }
    return code;
}

void rs_save_end(ringstar_node *node, bool written)
{
    struct rs_save *save = &node->save;
    if (!atomic_load(&save->running)) {
        return;
    }
    if (!written) {
        note_failure(save, RINGSTAR_ABORTED,
                     "the state machine's snapshot failed or was broken off");
    }
    rs_fd_close(&save->fd);
    atomic_store(&save->running, false);
}
