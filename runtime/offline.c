/* The calls that need no node: checking a backup or a data directory, and restoring a backup. */
#include "runtime/config.h"

#include "os/handles.h"
#include "runtime/loader.h"
#include "store/backup.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define REPORT_EVERY_BYTES (4U << 20)
#define LEAST_LOG_BYTES (UINT64_C(256) << 20)
#define MAX_LOG_BYTES (UINT64_C(16) << 30)

struct survey {
    ringstar_progress progress;
    void *arg;
    uint64_t done;
    uint64_t reported;
    uint64_t total;
    struct rs_pace pace;
    struct rs_replica *replica;
    ringstar_contents contents;
};

static ringstar_code count(void *arg, size_t bytes_read)
{
    struct survey *survey = arg;
    survey->done += bytes_read;
    if (survey->progress && survey->done - survey->reported >= REPORT_EVERY_BYTES) {
        survey->reported = survey->done;
        survey->progress(survey->arg, survey->done, rs_max(survey->total, survey->done));
    }
    return RINGSTAR_OK;
}

static ringstar_code begin(struct survey *survey, const char *path, ringstar_progress progress,
                           void *arg, const ringstar_contents *contents)
{
    *survey = (struct survey){.progress = progress, .arg = arg, .pace = {count, survey}};
    if (!path || !*path) {
        return RS_FAIL(RINGSTAR_INVALID, "no file or directory is named");
    }
    return contents
               ? rs_check_size(contents->size, sizeof *contents,
                               RS_SIZE_THROUGH(ringstar_contents, persisted), "ringstar_contents")
               : RINGSTAR_OK;
}

static ringstar_code end(struct survey *survey, ringstar_contents *contents)
{
    if (contents) {
        survey->contents.size = contents->size;
        memset(contents, 0, contents->size);
        memcpy(contents, &survey->contents, rs_min(survey->contents.size, sizeof *contents));
    }
    return RINGSTAR_OK;
}

/* ---- A backup ---- */

static ringstar_code read_backup(struct survey *survey, struct rs_backup_file *file,
                                 const struct rs_file *copy)
{
    RS_TRY(rs_backup_check(file, copy, &survey->pace));
    const struct rs_backup_head *head = &file->head;
    survey->contents = (ringstar_contents){.founded_at_ns = head->backup.founded_at_ns,
                                           .machine_version = head->backup.machine_version,
                                           .state_bytes = file->offset,
                                           .taken_at_ns = head->taken_at_ns,
                                           .position = head->backup.position};
    memcpy(survey->contents.cluster, head->cluster, sizeof head->cluster);
    return RINGSTAR_OK;
}

static ringstar_code copy_backup(struct survey *survey, struct rs_backup_file *file,
                                 const struct rs_dir *dir)
{
    struct rs_file copy;
    RS_TRY(rs_file_open(&copy, dir, RS_BACKUP_TEMP, O_WRONLY | O_CREAT | O_TRUNC));
    ringstar_code code = read_backup(survey, file, &copy);
    if (code == RINGSTAR_OK) {
        code = rs_file_publish(&copy, RS_BACKUP_NAME);
    }
    if (code != RINGSTAR_OK) {
        unlinkat(dir->fd, copy.name, 0);
    }
    rs_file_close(&copy);
    return code;
}

static ringstar_code restore_into(struct survey *survey, struct rs_backup_file *file,
                                  const char *data_dir)
{
    bool existed = access(data_dir, F_OK) == 0;
    struct rs_store *store;
    ringstar_code code = rs_store_open_empty(data_dir, &store);
    if (code == RINGSTAR_OK) {
        code = copy_backup(survey, file, &store->dir);
    }
    if (code != RINGSTAR_OK && !existed) {
        rmdir(data_dir);
    }
    rs_store_close(store);
    return code;
}

/* Only checks it if `data_dir` is NULL. */
static ringstar_code take_backup(struct survey *survey, const char *path, const char *data_dir)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        return RS_FAIL(RINGSTAR_STORAGE, "cannot open %s: %m", path);
    }
    struct stat status;
    survey->total = fstat(fd, &status) == 0 ? (uint64_t)status.st_size : 0;
    struct rs_backup_file *file = malloc(sizeof *file);
    ringstar_code code = file ? rs_backup_open(file, fd, path)
                              : RS_FAIL(RINGSTAR_SYSTEM, "out of memory to read %s", path);
    if (code == RINGSTAR_OK) {
        code = data_dir ? restore_into(survey, file, data_dir) : read_backup(survey, file, NULL);
    }
    free(file);
    rs_fd_close(&fd);
    return code;
}

ringstar_code ringstar_restore(const char *path, const char *data_dir, ringstar_progress progress,
                               void *arg, ringstar_contents *contents)
{
    struct survey survey;
    RS_TRY(begin(&survey, path, progress, arg, contents));
    if (!data_dir || !*data_dir) {
        return RS_FAIL(RINGSTAR_INVALID, "a restore needs a data directory");
    }
    RS_TRY(take_backup(&survey, path, data_dir));
    return end(&survey, contents);
}

/* ---- A data directory, which is loaded into a replica that has no state machine ---- */

static void ignore_call(void *arg, const ringstar_call *call, bool is_query,
                        const struct rs_ticket *ticket)
{
    (void)arg, (void)call, (void)is_query, (void)ticket;
}

static void ignore_line(void *arg, ringstar_log_level level, const char *message)
{
    (void)arg, (void)level, (void)message;
}

static ringstar_code note_snapshot(void *arg, struct rs_snapshot_file *snapshot)
{
    ((struct survey *)arg)->contents.persisted = snapshot->has_position;
    return RINGSTAR_OK;
}

/* Whatever settings the log was written with, this has room for all of it. */
static struct rs_replica *create_replica(const struct rs_store *store, uint64_t log_bytes)
{
    const struct rs_dir_identity *identity = &store->identity.identity;
    ringstar_config config = {.id = identity->id,
                              .protocol = (ringstar_protocol)identity->protocol,
                              .data_dir = store->dir.path,
                              .log_bytes =
                                  rs_min(rs_max(2 * log_bytes, LEAST_LOG_BYTES), MAX_LOG_BYTES),
                              .machine_version = UINT64_MAX};
    struct rs_replica_options options = {.incarnation = store->dir.incarnation, .founder_count = 1};
    rs_settings_from_config(&options.settings, &config);
    options.settings.prefault = false;
    options.settings.window_scale =
        (uint32_t)rs_min(RS_MAX_WINDOW_SCALE, 1 + log_bytes / 2 / options.settings.window_bytes);
    struct rs_host host = {.execute = ignore_call, .log = ignore_line};
    return rs_replica_create(&options, &host);
}

static ringstar_code load_directory(struct survey *survey, struct rs_store *store)
{
    const struct rs_dir_identity *identity = &store->identity.identity;
    if (identity->id == 0 || identity->id > RINGSTAR_MAX_ID) {
        return RS_FAIL(RINGSTAR_STORAGE, "%s is not a Ringstar data directory, or is unused",
                       store->dir.path);
    }
    struct stat snapshot = {0};
    fstatat(store->dir.fd, RS_SNAPSHOT_NAME, &snapshot, 0);
    uint64_t bytes = rs_store_used_bytes(store) - rs_store_reserve_bytes(store);
    survey->total = bytes + (uint64_t)snapshot.st_size; /* that is read twice */
    uint64_t log_bytes = bytes - rs_min(bytes, (uint64_t)snapshot.st_size);
    survey->replica = create_replica(store, log_bytes);
    if (!survey->replica) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to read %s", store->dir.path);
    }
    struct rs_findings findings;
    struct rs_reloading reloading = {survey->replica, survey, note_snapshot};
    struct rs_loader loader = rs_loader_for(&reloading);
    loader.mark = NULL;
    loader.pace = &survey->pace;
    RS_TRY(rs_store_reload(store, &loader, &findings));
    if (findings.damage[0] != '\0') {
        return RS_FAIL(RINGSTAR_STORAGE,
                       "%.600s; started beside healthy replicas, this one repairs itself",
                       findings.damage);
    }
    ringstar_contents *contents = &survey->contents;
    rs_replica_contents(survey->replica, contents);
    memcpy(contents->cluster, identity->cluster, sizeof identity->cluster);
    contents->protocol = (ringstar_protocol)identity->protocol;
    contents->format = store->identity.head.format;
    contents->state_bytes = findings.snapshot_bytes;
    contents->log_bytes = findings.log_bytes;
    contents->torn = findings.dropped;
    return RINGSTAR_OK;
}

static ringstar_code survey_directory(struct survey *survey, struct rs_store *store)
{
    bool has_backup = rs_dir_has(&store->dir, RS_BACKUP_NAME);
    if (!has_backup || store->identity.identity.id != 0) {
        RS_TRY(load_directory(survey, store));
    }
    if (!has_backup || survey->contents.founded_at_ns != 0) {
        return RINGSTAR_OK;
    }
    char path[PATH_MAX + RS_NAME_SIZE];
    snprintf(path, sizeof path, "%s/%s", store->dir.path, RS_BACKUP_NAME);
    return take_backup(survey, path, NULL);
}

ringstar_code ringstar_verify(const char *path, ringstar_progress progress, void *arg,
                              ringstar_contents *contents)
{
    struct survey survey;
    RS_TRY(begin(&survey, path, progress, arg, contents));
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISDIR(status.st_mode)) {
        RS_TRY(take_backup(&survey, path, NULL));
        return end(&survey, contents);
    }
    struct rs_store *store;
    RS_TRY(rs_store_inspect(path, &store));
    ringstar_code code = survey_directory(&survey, store);
    if (survey.replica) {
        rs_replica_destroy(survey.replica);
    }
    rs_store_close(store);
    return code == RINGSTAR_OK ? end(&survey, contents) : code;
}
