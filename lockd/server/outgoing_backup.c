/* Has the library write a backup to a file without a name, and hands that to a client in parts. The
 * state machine never waits for the client. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "lockd/server/server.h"

#define PART_BYTES (256U << 10)
#define SPARE_BYTES (128U << 20) /* that stay free for the log */
#define BEGIN_TIMEOUT_NS (30 * RINGSTAR_SECOND)
#define IDLE_MS 60000

static void *close_file(void *fd)
{
    close(*(int *)fd);
    free(fd);
    return NULL;
}

/* Freeing a large file's blocks takes longer than the loop may pause. */
static void close_aside(int fd)
{
    int *argument = ld_alloc(sizeof *argument);
    *argument = fd;
    pthread_t thread;
    if (pthread_create(&thread, NULL, close_file, argument) == 0) {
        pthread_detach(thread);
    } else {
        close_file(argument);
    }
}

static void release(ld_server *server)
{
    ld_backup *backup = &server->backup;
    ld_alarm_cancel(&server->loop, &backup->alarm);
    backup->client = 0;
    if (backup->open && !backup->writing) {
        backup->open = false;
        close_aside(backup->fd);
    }
}

static void on_idle(ld_alarm *alarm)
{
    release(LD_CONTAINER(alarm, ld_server, backup.alarm));
}

static void on_written(void *argument, const ringstar_result *result)
{
    ld_server *server = argument;
    ld_backup *backup = &server->backup;
    backup->writing = false;
    if (result->code != RINGSTAR_OK) {
        (void)snprintf(backup->failure, sizeof backup->failure, "%s", result->message);
    }
    if (!backup->client) {
        release(server);
    }
}

static int create_in(const char *directory, uint64_t bytes)
{
    struct statvfs disk;
    if (statvfs(directory, &disk) == 0 && disk.f_blocks != 0 &&
        (uint64_t)disk.f_bavail * disk.f_frsize < bytes) {
        errno = ENOSPC;
        return -1;
    }
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s/ringstar-backup-XXXXXX", directory);
    int fd = mkostemp(path, O_CLOEXEC);
    if (fd >= 0) {
        unlink(path);
    }
    return fd;
}

void ld_backup_begin(ld_connection *connection, ld_out out)
{
    ld_server *server = connection->server;
    ld_backup *backup = &server->backup;
    ld_backup_abandon(connection);
    if (backup->open || server->restoring) {
        ld_out_error(out,
                     "TRYAGAIN refused: this replica is busy with another backup or a snapshot");
        return;
    }
    const char *data = server->settings->node.data_dir;
    const char *temporary = getenv("TMPDIR");
    temporary = temporary ? temporary : "/var/tmp";
    uint64_t bytes = server->store.totals.bytes + SPARE_BYTES;
    int fd = data ? create_in(data, bytes) : -1;
    fd = fd >= 0 ? fd : create_in(temporary, bytes);
    if (fd < 0) {
        ld_out_error(out, "ERR a backup needs %zu MiB in the replica's data directory or in %s: %s",
                     (size_t)(bytes >> 20), temporary, strerror(errno));
        return;
    }
    if (ringstar_backup(server->node, fd, BEGIN_TIMEOUT_NS, on_written, server) != RINGSTAR_OK) {
        ld_out_error(out, "TRYAGAIN refused: %s", ringstar_error());
        close(fd);
        return;
    }
    server->submitted = true;
    *backup = (ld_backup){.open = true, .writing = true, .fd = fd, .client = connection->id};
    ld_alarm_in(&server->loop, &backup->alarm, IDLE_MS, on_idle);
    ld_out_ok(out);
}

/* The file only grows, so what it has can go out while the rest is written. */
void ld_backup_fetch(ld_connection *connection, ld_out out)
{
    ld_server *server = connection->server;
    ld_backup *backup = &server->backup;
    if (backup->client != connection->id) {
        ld_out_error(out, "ERR this connection has no backup: send RINGSTAR.BACKUP BEGIN");
        return;
    }
    char *part = ld_alloc(PART_BYTES);
    ssize_t size = pread(backup->fd, part, PART_BYTES, (off_t)backup->fetched);
    if (size < 0 || *backup->failure) {
        ld_out_error(out, "ERR the backup has failed: %s",
                     size < 0 ? strerror(errno) : backup->failure);
        release(server);
    } else if (size == 0 && !backup->writing) {
        ld_out_null(out);
        release(server);
    } else {
        ld_out_bulk(out, (ld_bytes){part, (size_t)size});
        backup->fetched += (uint64_t)size;
        ld_alarm_in(&server->loop, &backup->alarm, IDLE_MS, on_idle);
    }
    free(part);
}

void ld_backup_abandon(ld_connection *connection)
{
    if (connection->server->backup.client == connection->id) {
        release(connection->server);
    }
}
