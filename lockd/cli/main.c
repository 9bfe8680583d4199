/* The `ringstar` command: finds the subcommand and runs it. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/cli/cli.h"
#include "lockd/commands/commands.h"
#include "lockd/script/frames.h"

static const struct subcommand {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary; /* NULL if it is not for users */
} subcommands[] = {
    {"dev", ld_dev_main, "run a cluster of three on this machine"},
    {"serve", ld_serve_main, "run one replica"},
    {"lock", ld_lock_main, "run a command while holding a lock"},
    {"status", ld_status_main, "show the members, their roles, lag and leases"},
    {"member", ld_member_main, "add, promote or remove a member"},
    {"transfer", ld_transfer_main, "make another replica the leader"},
    {"recover", ld_recover_main, "go on from one survivor after a majority is lost"},
    {"backup", ld_backup_main, "save the state of a live cluster in a file"},
    {"restore", ld_restore_main, "make the first replica of a new cluster from a backup"},
    {"verify", ld_verify_main, "check a backup, or a stopped replica's directory"},
    {"doctor", ld_doctor_main, "check that this host is ready for RDMA"},
    {LD_WORKER_COMMAND, ld_worker_main, NULL},
};

static void print_help(FILE *to)
{
    (void)fputs("Usage: ringstar COMMAND [ARGUMENT...]\n\n"
                "A replicated lock service that speaks the Redis protocol.\n\n",
                to);
    for (size_t i = 0; i < LD_COUNT(subcommands); i++) {
        if (subcommands[i].summary) {
            (void)fprintf(to, "  %-10s%s\n", subcommands[i].name, subcommands[i].summary);
        }
    }
    (void)fputs(
        "\n`ringstar COMMAND --help` says more, and `ringstar --version` gives the version.\n", to);
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return LD_EXIT_USAGE;
    }
    const char *name = argv[1];
    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0) {
        print_help(stdout);
        return EXIT_SUCCESS;
    }
    if (strcmp(name, "--version") == 0) {
        printf("ringstar %s\n", ringstar_version());
        return EXIT_SUCCESS;
    }
    for (size_t i = 0; i < LD_COUNT(subcommands); i++) {
        if (strcmp(name, subcommands[i].name) == 0) {
            return subcommands[i].run(argc - 1, argv + 1);
        }
    }
    ld_complain("unknown command \"%s\" (see `ringstar --help`)", name);
    return LD_EXIT_USAGE;
}
