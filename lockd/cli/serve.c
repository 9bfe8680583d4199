/* `ringstar serve`: gathers the settings and runs one replica. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lockd/base/messages.h"
#include "lockd/cli/cli.h"
#include "lockd/commands/commands.h"

static const char help[] =
    "Usage: ringstar serve --id N --peers 1=HOST:PORT,2=... (--data DIR | --memory) [FLAGS]\n\n"
    "Runs one replica of the lock service, until SIGTERM or SIGINT.\n\n"
    "  --id N                    this replica, from 1 to 63\n"
    "  --peers LIST              where replicas reach each other, this one included\n"
    "  --data DIR | --memory     keep the state on disk, or in memory only\n"
    "  --listen HOST:PORT        where clients connect (127.0.0.1:7379)\n"
    "  --advertise HOST:PORT     what to tell Sentinel clients (the address that they reached)\n"
    "  --transport T             verbs (default), shm or tcp\n"
    "  --protocol P              raft-star (default), mencius, parallel-raft,\n"
    "                            parallel-raft-se, raft or paxos\n"
    "  --reads R                 index (default), quorum-lease, leader-lease or log\n"
    "  --join-only               never found a cluster: if blank, wait to be admitted to one\n"
    "  --commit MODE             auto, ack or delivery: what a commit waits for\n"
    "  --tos N                   on verbs, the type-of-service byte of its packets\n"
    "  --secret-file FILE        a secret that peers must prove\n"
    "  --other-secret-file FILE  a second one, while the secret is being changed\n"
    "  --password-file FILE      a password that clients must give\n"
    "  --admin-password-file FILE  one for membership, transfer, recovery, backup and flushing\n"
    "  --tls-cert-file FILE      speak TLS to clients, with this certificate; SIGHUP reloads it\n"
    "  --tls-key-file FILE       its key\n"
    "  --preferred-leader N      the replica that leads whenever it can\n"
    "  --http HOST:PORT          serve /metrics and /health\n"
    "  --command-timeout TIME    the deadline of a command (2s)\n"
    "  --script-timeout TIME     how long a script may run (500ms)\n"
    "  --max-clients N           connections at once (12000)\n"
    "  --max-memory SIZE         refuse new locks and keys beyond this (1GiB)\n"
    "  --config FILE             read \"name = value\" lines; flags override them\n"
    "  --check                   check and print the settings that were given, and exit\n\n"
    "Every setting of the library is a flag too, such as --failure-timeout 250ms or\n"
    "--cluster NAME.\n";

static int by_name(const void *a, const void *b)
{
    return strcmp(((const ld_setting *)a)->name, ((const ld_setting *)b)->name);
}

static void print_settings(ld_settings *settings)
{
    qsort(settings->given, settings->given_count, sizeof settings->given[0], by_name);
    for (size_t i = 0; i < settings->given_count; i++) {
        printf("%s = %s\n", settings->given[i].name, settings->given[i].value);
    }
}

static void warn(void *argument, ringstar_log_level level, const char *message)
{
    (void)argument;
    (void)level;
    ld_complain("warning: %s", message);
}

/* All that a start checks before it touches a port or the data directory. */
static bool check(const ld_settings *settings)
{
    ringstar_config config = settings->node;
    config.log = warn;
    if (ringstar_config_check(&config) != RINGSTAR_OK) {
        return ld_complain("%s", ringstar_error());
    }
    ld_credentials credentials = {0};
    bool read = ld_credentials_read(&credentials, settings);
    ld_credentials_free(&credentials);
    return read;
}

static bool gather(ld_settings *settings, ld_flags *flags)
{
    const char *path = ld_flags_take(flags, "config");
    if (path && !ld_settings_read(settings, path)) {
        return false;
    }
    for (ld_flag *flag = flags->at; flag < flags->at + flags->count; flag++) {
        if (!flag->taken && !ld_settings_set(settings, flag->name, flag->value, false)) {
            return false;
        }
        flag->taken = true;
    }
    ld_flags_finish(flags, 0);
    return ld_settings_complete(settings);
}

int ld_serve_main(int argc, char **argv)
{
    ld_flags flags;
    ld_settings settings;
    ld_flags_parse(&flags, argc, argv, help);
    ld_settings_init(&settings);
    bool check_only = ld_flags_take_switch(&flags, "check");
    int status = EXIT_SUCCESS;
    if (!gather(&settings, &flags)) {
        ld_complain("%s", settings.problem);
        status = LD_EXIT_USAGE;
    } else if (check_only && !check(&settings)) {
        status = LD_EXIT_USAGE;
    } else if (check_only) {
        print_settings(&settings);
    } else {
        status = ld_serve(&settings, ld_dispatch);
    }
    ld_settings_free(&settings);
    return status;
}
