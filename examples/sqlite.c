/* A replicated SQLite database: a state machine that keeps its state on disk, and is not rebuilt at
 * a start. Each line of input is one SQL statement, which must be deterministic.
 *
 *   cc sqlite.c $(pkg-config --cflags --libs ringstar sqlite3) -o sqlite
 *   ./sqlite data-dir one
 *   CREATE TABLE notes(text)
 *
 * Further arguments are settings, in pairs: id 2 peers 1=a:7000,2=b:7000,3=c:7000 ... */
#include <fcntl.h>
#include <ringstar.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define MAX_LINE 4096

static ringstar_node *node;
static sqlite3 *db;
static char path[4096]; /* inside the data directory, so that the two are moved together */

static bool run(const char *sql)
{
    return sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_OK;
}

/* A commit need not reach the disk: the log has the command until `persist` has run. */
static bool open_database(void)
{
    return db || (sqlite3_open(path, &db) == SQLITE_OK &&
                  run("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                      "CREATE TABLE IF NOT EXISTS ringstar AS SELECT 0 AS position"));
}

/* Keeps a statement from ending the transaction around it, or from reaching the position. */
static int authorize(void *arg, int action, const char *first, const char *second,
                     const char *schema, const char *trigger)
{
    (void)arg, (void)schema, (void)trigger;
    bool denied = action == SQLITE_TRANSACTION || action == SQLITE_SAVEPOINT ||
                  action == SQLITE_PRAGMA || action == SQLITE_ATTACH ||
                  (first && strcmp(first, "ringstar") == 0) ||
                  (second && strcmp(second, "ringstar") == 0);
    return denied ? SQLITE_DENY : SQLITE_OK;
}

/* Replies with the first value, "ok" or an error. False if the fault is this replica's own. */
static bool execute(ringstar_call *call, bool is_query)
{
    sqlite3_stmt *statement = NULL;
    sqlite3_set_authorizer(db, authorize, NULL);
    int code = sqlite3_prepare_v2(db, call->data, (int)call->size, &statement, NULL);
    if (statement && is_query && !sqlite3_stmt_readonly(statement)) {
        code = SQLITE_AUTH;
    } else if (statement) {
        code = sqlite3_step(statement);
    }
    const char *reply = code == SQLITE_ROW ? (const char *)sqlite3_column_text(statement, 0)
                        : code == SQLITE_DONE || code == SQLITE_OK ? "ok"
                                                                   : sqlite3_errmsg(db);
    ringstar_reply(call, reply, reply ? strlen(reply) : 0);
    sqlite3_finalize(statement);
    sqlite3_set_authorizer(db, NULL, NULL);
    return code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE || code == SQLITE_ERROR ||
           code == SQLITE_CONSTRAINT || code == SQLITE_AUTH || code == SQLITE_MISMATCH ||
           code == SQLITE_TOOBIG;
}

/* The command and its position are one transaction. */
static void apply(void *state, ringstar_call *command)
{
    (void)state;
    char note[64];
    (void)snprintf(note, sizeof note, "UPDATE ringstar SET position = %llu",
                   (unsigned long long)command->position);
    if (!run("BEGIN") || !execute(command, false) || !run(note) ||
        !(sqlite3_get_autocommit(db) || run("COMMIT"))) {
        ringstar_fail(node, "SQLite cannot write the database; check its disk");
    }
}

static void query(void *state, ringstar_call *call)
{
    (void)state;
    if (!execute(call, true)) {
        ringstar_fail(node, "SQLite cannot read the database; check its disk");
    }
}

static bool persist(void *state, uint64_t *position)
{
    (void)state;
    sqlite3_stmt *select = NULL;
    bool done =
        open_database() &&
        sqlite3_prepare_v2(db, "SELECT position FROM ringstar", -1, &select, NULL) == SQLITE_OK &&
        sqlite3_step(select) == SQLITE_ROW;
    *position = done ? (uint64_t)sqlite3_column_int64(select, 0) : 0;
    sqlite3_finalize(select);
    return done &&
           sqlite3_wal_checkpoint_v2(db, NULL, SQLITE_CHECKPOINT_TRUNCATE, NULL, NULL) == SQLITE_OK;
}

/* Only for a peer that needs one, or a backup. After `persist` the one file holds everything. */
static bool snapshot(void *state, ringstar_stream *out)
{
    static char part[1 << 16];
    uint64_t position;
    int fd = persist(state, &position) ? open(path, O_RDONLY) : -1;
    ssize_t size;
    while ((size = read(fd, part, sizeof part)) > 0 &&
           ringstar_stream_write(out, part, (size_t)size) == RINGSTAR_OK) {
    }
    close(fd);
    return size == 0;
}

/* The new file takes the place of the old in one step. */
static bool restore(void *directory, ringstar_stream *in)
{
    static char part[1 << 16];
    char aside[sizeof path + 8];
    (void)snprintf(aside, sizeof aside, "%s.new", path);
    int fd = open(aside, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    bool done = fd >= 0;
    for (size_t size = sizeof part; done && size == sizeof part;) {
        done = ringstar_stream_read_some(in, part, sizeof part, &size) == RINGSTAR_OK &&
               write(fd, part, size) == (ssize_t)size;
    }
    uint64_t position;
    done = done && fsync(fd) == 0 && persist(directory, &position); /* empties the old WAL */
    close(fd);
    sqlite3_close(db);
    db = NULL;
    fd = open(directory, O_RDONLY);
    done = done && rename(aside, path) == 0 && fsync(fd) == 0;
    close(fd);
    return open_database() && done;
}

static void request(const char *line, size_t size)
{
    char reply[MAX_LINE];
    size_t length = sizeof reply;
    ringstar_code code =
        sqlite3_strnicmp(line, "SELECT", 6) == 0
            ? ringstar_read_wait(node, line, size, 30 * RINGSTAR_SECOND, reply, &length)
            : ringstar_propose_wait(node, line, size, 30 * RINGSTAR_SECOND, reply, &length);
    if (code == RINGSTAR_OK) {
        printf("%.*s\n", (int)(length < sizeof reply ? length : sizeof reply), reply);
    } else {
        printf("%s: %s\n", code == RINGSTAR_UNKNOWN ? "unknown" : "refused", ringstar_error());
    }
}

int main(int argc, char **argv)
{
    char alone[64];
    (void)snprintf(alone, sizeof alone, "1=sqlite%d:1", (int)getpid());
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    config.id = 1;
    config.peers = alone;
    config.transport = RINGSTAR_TRANSPORT_SHM;
    ringstar_code code = RINGSTAR_OK;
    for (int i = 1; i < argc && code == RINGSTAR_OK; i += 2) {
        code = ringstar_config_set(&config, argv[i], i + 1 < argc ? argv[i + 1] : "");
    }
    (void)snprintf(path, sizeof path, "%s/state.db", config.data_dir ? config.data_dir : "");
    ringstar_machine machine = {.size = sizeof machine,
                                .state = (void *)config.data_dir,
                                .apply = apply,
                                .query = query,
                                .snapshot = snapshot,
                                .restore = restore,
                                .persist = persist};
    if (code != RINGSTAR_OK || ringstar_open(&config, &machine, &node) != RINGSTAR_OK) {
        (void)fprintf(stderr, "sqlite: %s\n", ringstar_error());
        return 1;
    }
    for (char line[MAX_LINE]; fgets(line, sizeof line, stdin); (void)fflush(stdout)) {
        size_t size = strcspn(line, "\n");
        if (size < sizeof line - 1) {
            request(line, size);
            continue;
        }
        while (fgets(line, sizeof line, stdin) && !strchr(line, '\n')) {
        }
        printf("refused: a line holds at most %d bytes\n", MAX_LINE - 2);
    }
    ringstar_close(node);
    sqlite3_close(db);
    return 0;
}
