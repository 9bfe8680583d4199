/* Rebuilds the state and the replica from the data directory, and says what was wrong with it. */
#include "runtime/node.h"

#include "runtime/loader.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

static ringstar_code check_running(ringstar_node *node)
{
    ringstar_code code = (ringstar_code)atomic_load(&node->fault.code);
    return code == RINGSTAR_OK ? code : RS_FAIL(code, "%s", node->fault.message);
}

static ringstar_code call_restore(ringstar_node *node, enum rs_stream_route route, const char *name)
{
    ringstar_stream *stream = &node->job.stream;
    rs_stream_reset(stream, node, route);
    bool restored = node->machine.restore(node->machine.state, stream);
    RS_TRY(check_running(node));
    if (!restored) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "the restore callback refused %s/%s; run the program that wrote it",
                       node->store->dir.path, name);
    }
    return RINGSTAR_OK;
}

static ringstar_code ask_position(ringstar_node *node, uint64_t least)
{
    if (node->machine.persist && rs_job_persist(node)) {
        rs_replica_load_held(node->replica, node->job.persisted, least);
    }
    return check_running(node);
}

static ringstar_code restore_state(void *arg, struct rs_snapshot_file *snapshot)
{
    ringstar_node *node = arg;
    if (!snapshot->has_position) {
        RS_TRY(call_restore(node, RS_FROM_DISK, RS_SNAPSHOT_NAME));
        return ask_position(node, 0);
    }
    if (!node->machine.persist) {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%s holds no state: it was written for a state machine that keeps its own "
                       "files, and this one has no `persist`; run the program that wrote it",
                       node->store->dir.path);
    }
    rs_replica_load_held(node->replica, node->job.persisted, snapshot->position);
    return RINGSTAR_OK;
}

/* As from a peer: the snapshot is written aside, and the founding's install record publishes it. */
static ringstar_code restore_backup(ringstar_node *node, int fd, const char *path)
{
    struct rs_job *job = &node->job;
    RS_TRY(rs_backup_open(&job->backup, fd, path));
    const char *problem = rs_replica_load_backup(node->replica, &job->backup.head.backup);
    if (problem) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot start from %s: %s", path, problem);
    }
    RS_TRY(rs_snapshot_create(&node->store->snapshot, &node->store->dir));
    rs_job_plan_file(node, true);
    RS_TRY(call_restore(node, RS_FROM_BACKUP, RS_BACKUP_NAME));
    rs_job_end_restore(node);
    RS_TRY(check_running(node));
    atomic_store(&job->restored, RS_STREAM_DONE);
    node->journal.install_due = true;
    node->journal.has_backup = true;
    return RINGSTAR_OK;
}

static ringstar_code start_blank(ringstar_node *node)
{
    const struct rs_dir *dir = &node->store->dir;
    if (!rs_dir_has(dir, RS_BACKUP_NAME)) {
        return node->job.persisted == 0
                   ? RINGSTAR_OK
                   : RS_FAIL(RINGSTAR_STORAGE,
                             "the state machine holds commands, but %s has no log; put the "
                             "directory back, or move the machine's files away to rejoin from the "
                             "other replicas",
                             dir->path);
    }
    char path[PATH_MAX + RS_NAME_SIZE];
    snprintf(path, sizeof path, "%s/%s", dir->path, RS_BACKUP_NAME);
    struct rs_file file;
    RS_TRY(rs_refuse_damage(rs_file_open(&file, dir, RS_BACKUP_NAME, O_RDONLY), "restore again"));
    ringstar_code code = restore_backup(node, file.fd, path);
    rs_file_close(&file);
    return code;
}

ringstar_code rs_restart_load(ringstar_node *node)
{
    struct rs_store *store = node->store;
    struct rs_reloading reloading = {node->replica, node, restore_state};
    struct rs_loader loader = rs_loader_for(&reloading);
    struct rs_findings findings;
    RS_TRY(ask_position(node, 0));
    RS_TRY(rs_store_reload(store, &loader, &findings));
    RS_TRY(check_running(node));
    node->journal.log_bytes = findings.log_bytes;
    atomic_store(&node->journal.snapshot_bytes, findings.snapshot_bytes);
    if (findings.damage[0] != '\0') {
        rs_node_log(node, RINGSTAR_LOG_WARNING, "%s; the files will be written anew",
                    findings.damage);
        rs_journal_ask_repair(node);
    }
    if (findings.dropped) {
        rs_node_log(node, RINGSTAR_LOG_WARNING,
                    "dropped a torn or damaged record at byte %" PRIu64
                    ", the end of %s/%s; until a leader has "
                    "checked this replica's log, its vote counts only if every voter agrees",
                    store->segment.end, store->dir.path, store->segment.file.name);
    }
    ringstar_contents contents = {0};
    rs_replica_contents(node->replica, &contents);
    if (contents.founded_at_ns == 0) {
        return start_blank(node);
    }
    return rs_dir_has(&store->dir, RS_BACKUP_NAME) && findings.damage[0] == '\0'
               ? rs_dir_remove(&store->dir, RS_BACKUP_NAME)
               : RINGSTAR_OK;
}
