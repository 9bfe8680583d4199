/* `ringstar backup`, `restore` and `verify`. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"

#define ANSWER_MS 30000
#define STALL_MS 600000 /* without a new byte; a replica that cannot begin says so much sooner */
#define POLL_US 5000
#define MIB (1024.0 * 1024.0)
#define REPORT_EVERY_MS 1000
#define REPORT_EVERY_BYTES (64U << 20)

/* ---- Saying what goes on ---- */

typedef struct progress {
    const char *verb;
    uint64_t reported_ms;
    uint64_t reported_bytes;
} progress;

static progress progress_of(const char *verb)
{
    return (progress){verb, ld_now_ms(), 0};
}

/* `total` is 0 if it is not known. */
static void report(void *argument, uint64_t done, uint64_t total)
{
    progress *p = argument;
    if (ld_now_ms() - p->reported_ms < REPORT_EVERY_MS &&
        done - p->reported_bytes < REPORT_EVERY_BYTES) {
        return;
    }
    *p = (progress){p->verb, ld_now_ms(), done};
    if (total) {
        (void)fprintf(stderr, "%s %.0f of %.0f MiB\n", p->verb, (double)done / MIB,
                      (double)total / MIB);
    } else {
        (void)fprintf(stderr, "%s %.0f MiB\n", p->verb, (double)done / MIB);
    }
}

static void print_date(const char *label, uint64_t ns)
{
    time_t seconds = (time_t)(ns / RINGSTAR_SECOND);
    struct tm parts;
    char text[32] = "";
    (void)strftime(text, sizeof text, "%Y-%m-%d %H:%M:%S UTC", gmtime_r(&seconds, &parts));
    printf("%-10s%s\n", label, text);
}

static void print_ids(const char *label, uint64_t ids)
{
    printf("%-9s", label);
    for (uint32_t id = 1; id <= RINGSTAR_MAX_ID; id++) {
        if (ids >> id & 1) {
            printf(" %u", id);
        }
    }
    puts(ids ? "" : " none");
}

static void print_contents(const ringstar_contents *contents)
{
    static const char *const protocols[] = {"raft-star", "mencius",       "raft",
                                            "paxos",     "parallel-raft", "parallel-raft-se"};
    printf("cluster   %s\n", contents->cluster);
    if (contents->founded_at_ns) {
        print_date("founded", contents->founded_at_ns);
    }
    if (contents->taken_at_ns) {
        print_date("backup", contents->taken_at_ns);
        printf("position  %" PRIu64 "\nsize      %" PRIu64 " bytes\n", contents->position,
               contents->state_bytes);
        return;
    }
    printf("replica   %u%s\n", contents->id, contents->founded_at_ns ? "" : ", which is blank");
    printf("protocol  %s\nformat    %u\n",
           contents->protocol < LD_COUNT(protocols) ? protocols[contents->protocol] : "another",
           contents->format);
    print_ids("voters", contents->voters);
    print_ids("learners", contents->members & ~contents->voters);
    printf("term      %" PRIu64 "\nentries   %" PRIu64 ", of which %" PRIu64
           " are known to be committed\n",
           contents->term, contents->last_index, contents->commit_index);
    printf("snapshot  %" PRIu64 " bytes%s\nlog       %" PRIu64 " bytes%s\n", contents->state_bytes,
           contents->persisted ? "; the state is in its program's own files" : "",
           contents->log_bytes,
           contents->torn ? ", and an unfinished record that a start drops" : "");
}

/* ---- backup ---- */

static char unfinished[PATH_MAX];

static void on_interrupt(int number)
{
    unlink(unfinished);
    (void)raise(number);
}

/* The file gets its name only once it is whole and checked. */
static int create_beside(const char *path)
{
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode)) {
        ld_complain("%s is not a regular file: name a file for the backup", path);
        return -1;
    }
    errno = ENAMETOOLONG;
    bool fits = snprintf(unfinished, sizeof unfinished, "%s.part-XXXXXX", path) < PATH_MAX;
    int fd = fits ? mkostemp(unfinished, O_CLOEXEC) : -1;
    if (fd < 0) {
        ld_complain("cannot create %s: %s", path, strerror(errno));
        return -1;
    }
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
    for (size_t i = 0; i < LD_COUNT(signals); i++) {
        struct sigaction action = {.sa_handler = on_interrupt, .sa_flags = (int)SA_RESETHAND};
        if (signal(signals[i], SIG_IGN) != SIG_IGN) {
            sigaction(signals[i], &action, NULL);
        }
    }
    (void)signal(SIGXFSZ, SIG_IGN);
    return fd;
}

static bool ask(ld_remote *remote, const char *step, ld_value *reply)
{
    if (!ld_remote_call_patiently(remote, (const char *[]){"RINGSTAR.BACKUP", step, NULL},
                                  ld_now_ms() + ANSWER_MS, reply)) {
        return ld_complain("%s", remote->problem);
    }
    return reply->type != '-' || ld_complain("%.*s", (int)reply->text.size, reply->text.data);
}

static bool write_all(int fd, ld_bytes bytes)
{
    for (ssize_t size; bytes.size > 0; bytes = ld_after(bytes, (size_t)size)) {
        if ((size = write(fd, bytes.data, bytes.size)) < 0) {
            return false;
        }
    }
    return true;
}

static bool fetch(ld_remote *remote, int fd, const char *path)
{
    progress fetched = progress_of("Fetched");
    uint64_t done = 0;
    uint64_t moved_ms = ld_now_ms();
    ld_value reply;
    for (bool asked = ask(remote, "BEGIN", &reply); asked && ask(remote, "FETCH", &reply);) {
        if (reply.number < 0 ? fsync(fd) != 0 : !write_all(fd, reply.text)) {
            return ld_complain("cannot write %s: %s", path, strerror(errno));
        }
        if (reply.number < 0) {
            return true;
        }
        if (reply.text.size > 0) {
            moved_ms = ld_now_ms();
        } else if (ld_now_ms() - moved_ms > STALL_MS) {
            return ld_complain("the backup has stalled: check the replica's disk");
        } else {
            usleep(POLL_US);
        }
        done += reply.text.size;
        report(&fetched, done, 0);
    }
    return false;
}

static bool publish(const char *path)
{
    char copy[PATH_MAX];
    (void)snprintf(copy, sizeof copy, "%s", path);
    int directory = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool published = rename(unfinished, path) == 0 && (directory < 0 || fsync(directory) == 0);
    if (!published) {
        ld_complain("cannot create %s: %s", path, strerror(errno));
    }
    if (directory >= 0) {
        close(directory);
    }
    return published;
}

static bool verify(const char *path, ringstar_contents *contents)
{
    progress checked = progress_of("Checked");
    return ringstar_verify(path, report, &checked, contents) == RINGSTAR_OK ||
           ld_complain("%s", ringstar_error());
}

int ld_backup_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(
        &flags, argc, argv,
        "Usage: ringstar backup FILE [FLAGS]\n\n"
        "Saves every lock and key of a live cluster, as of one moment, in FILE on this\n"
        "host. A FILE that exists is replaced only by a whole, checked backup.\n\n" LD_CLIENT_HELP);
    ld_remote remote;
    ld_remote_init(&remote, &flags);
    ld_flags_finish(&flags, 1);
    const char *path = flags.words[0];
    ringstar_contents contents = {.size = sizeof contents};
    int fd = create_beside(path);
    bool ok = fd >= 0 && fetch(&remote, fd, path) && verify(unfinished, &contents) && publish(path);
    if (fd >= 0) {
        close(fd);
        unlink(unfinished);
    }
    if (ok) {
        print_contents(&contents);
        printf("Saved %s.\n", path);
    }
    ld_remote_free(&remote);
    return ok ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* ---- restore and verify ---- */

int ld_restore_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(
        &flags, argc, argv,
        "Usage: ringstar restore FILE --data DIR\n\n"
        "Checks the backup FILE, and makes DIR, which is new or empty, the first replica of\n"
        "a new cluster. Serve it under any id and addresses, and start the other replicas\n"
        "blank. Stop the old cluster first: the two know nothing of each other's locks.\n");
    const char *data = ld_flags_take(&flags, "data");
    ld_flags_finish(&flags, 1);
    if (!data) {
        ld_usage_error(&flags, "name the new data directory with --data");
    }
    progress copied = progress_of("Copied");
    ringstar_contents contents = {.size = sizeof contents};
    (void)signal(SIGXFSZ, SIG_IGN);
    if (ringstar_restore(flags.words[0], data, report, &copied, &contents) != RINGSTAR_OK) {
        ld_complain("%s", ringstar_error());
        return EXIT_FAILURE;
    }
    print_contents(&contents);
    printf("Restored into %s. Serve it, and start the other replicas blank.\n", data);
    return EXIT_SUCCESS;
}

int ld_verify_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv,
                   "Usage: ringstar verify DIR | FILE\n\n"
                   "Checks the data directory of a stopped replica, or a backup, and says what it\n"
                   "holds. It changes nothing, and exits with 1 if it finds damage.\n");
    ld_flags_finish(&flags, 1);
    ringstar_contents contents = {.size = sizeof contents};
    if (!verify(flags.words[0], &contents)) {
        return EXIT_FAILURE;
    }
    print_contents(&contents);
    printf("%s is intact.\n", flags.words[0]);
    return EXIT_SUCCESS;
}
