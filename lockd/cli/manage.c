/* `ringstar status`, `member`, `transfer` and `recover`: each sends one command to a replica. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"

#define STATUS_MS 10000
#define CHANGE_MS 90000 /* longer than the server's own deadlines */

/* Prints the reply if it is a text, and `done` otherwise. */
static int run(ld_flags *flags, size_t words, const char *const *command, const char *done)
{
    ld_remote remote;
    ld_value reply;
    ld_remote_init(&remote, flags);
    ld_flags_finish(flags, words);
    bool ok = ld_remote_call_patiently(&remote, command,
                                       ld_now_ms() + (done ? CHANGE_MS : STATUS_MS), &reply);
    if (!ok) {
        ld_complain("%s", remote.problem);
    } else if (reply.type == '-') {
        ok = ld_complain("%.*s", (int)reply.text.size, reply.text.data);
    } else if (done) {
        puts(done);
    } else {
        printf("%.*s", (int)reply.text.size, reply.text.data);
    }
    ld_remote_free(&remote);
    return ok ? EXIT_SUCCESS : EXIT_FAILURE;
}

int ld_status_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv,
                   "Usage: ringstar status [FLAGS]\n\n"
                   "Shows the members, their roles, lag and leases, as one replica sees them.\n\n"
                   "  --json                    print one JSON object\n" LD_CLIENT_HELP);
    const char *format = ld_flags_take_switch(&flags, "json") ? "JSON" : NULL;
    return run(&flags, 0, (const char *[]){"RINGSTAR.STATUS", format, NULL}, NULL);
}

int ld_member_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv,
                   "Usage: ringstar member add ID HOST:PORT   add a learner at its peer address\n"
                   "       ringstar member promote ID         make a learner a voter\n"
                   "       ringstar member remove ID          remove a member\n\n" LD_CLIENT_HELP);
    const char *verb = flags.word_count ? flags.words[0] : "";
    const char *id = flags.words[1];
    if (strcmp(verb, "add") == 0) {
        return run(&flags, 3, (const char *[]){"RINGSTAR.ADD", id, flags.words[2], NULL},
                   "Added as a learner.");
    }
    if (strcmp(verb, "promote") == 0) {
        return run(&flags, 2, (const char *[]){"RINGSTAR.PROMOTE", id, NULL}, "Promoted to voter.");
    }
    if (strcmp(verb, "remove") == 0) {
        return run(&flags, 2, (const char *[]){"RINGSTAR.REMOVE", id, NULL}, "Removed.");
    }
    ld_usage_error(&flags, "expected add, promote or remove");
}

int ld_transfer_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv,
                   "Usage: ringstar transfer ID [FLAGS]\n\n"
                   "Makes the voter ID the leader.\n\n" LD_CLIENT_HELP);
    return run(&flags, 1, (const char *[]){"RINGSTAR.TRANSFER", flags.words[0], NULL},
               "Leadership transferred.");
}

int ld_recover_main(int argc, char **argv)
{
    ld_flags flags;
    ld_flags_parse(
        &flags, argc, argv,
        "Usage: ringstar recover --server HOST:PORT --accept-data-loss\n\n"
        "For when a majority has lost its state for good: makes the state of the replica at\n"
        "--server the cluster's. Blank replicas then rejoin it; wipe any other survivor.\n"
        "Whatever that replica never received is lost, even locks that clients still hold.\n\n"
        "  --server HOST:PORT        the survivor to keep\n"
        "  --accept-data-loss        confirm\n" LD_LOGIN_HELP);
    const char *server = ld_flags_take(&flags, "server");
    if (!server || strchr(server, ',')) {
        ld_usage_error(&flags, "name the one survivor to keep with --server");
    }
    if (!ld_flags_take_switch(&flags, "accept-data-loss")) {
        ld_usage_error(&flags,
                       "this can lose acknowledged writes: confirm with --accept-data-loss");
    }
    return run(&flags, 0, (const char *[]){"RINGSTAR.RECOVER", "ACCEPT-DATA-LOSS", NULL},
               "Recovered. Start the other replicas blank.");
}
