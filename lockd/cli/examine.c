/* `ringstar doctor`: its command line. */
#include "lockd/cli/cli.h"

#include "lockd/doctor/doctor.h"
#include "lockd/doctor/paths.h"
#include "lockd/settings/values.h"

#include <stdlib.h>

enum {
    DEFAULT_PORT = 7390,
    DEFAULT_TIMEOUT_MS = 60000,
    DEFAULT_BARRIER_TRIALS = 2000,
    MOST_BARRIER_TRIALS = 100000000
};

static const char USAGE[] =
    "usage: ringstar doctor [--peer HOST] [options]\n"
    "Checks that this host is ready for --transport verbs: devices, ports, addresses, MTU, NUMA\n"
    "placement, locked memory and CPUs. Then it runs two replicas on each address, which must\n"
    "connect and commit. Run it as the service will run, since limits differ between users.\n"
    "Exits with 1 if verbs cannot work here.\n"
    "  --peer HOST         also try the way to HOST, where a doctor names this host in turn\n"
    "  --address HOST      try only this address of this host\n"
    "  --barrier-trials N  how often to close a ring under writes, to tell whether a device suits\n"
    "                      `commit = delivery` (2000; with --peer, 0)\n"
    "  --port N            the port of both doctors (7390)\n"
    "  --timeout DURATION  for each try, the wait for the other doctor included (60s)\n"
    "  --tos N, --ring-bytes SIZE, --secret-file FILE   as for `ringstar serve`\n";

static void take_host(ld_flags *flags, const char *name, struct rs_host *host)
{
    const char *value = ld_flags_take(flags, name);
    const char *flaw = value ? rs_doctor_look_up(value, host) : NULL;
    if (flaw) {
        ld_usage_error(flags, "--%s takes a host without a port, and \"%s\" will not do: %s", name,
                       value, flaw);
    }
}

static unsigned take_number(ld_flags *flags, const char *name, long least, long most, long usual)
{
    const char *value = ld_flags_take(flags, name);
    char *end = "";
    long number = value ? strtol(value, &end, 10) : usual;
    if (*end || end == value || number < least || number > most) {
        ld_usage_error(flags, "--%s takes a number from %ld to %ld", name, least, most);
    }
    return (unsigned)number;
}

static void take_limits(ld_flags *flags, struct rs_doctor_request *request)
{
    struct rs_trial *trial = &request->trial;
    const char *timeout = ld_flags_take(flags, "timeout");
    if (timeout && (!ld_parse_duration(timeout, &trial->timeout_ms) || trial->timeout_ms == 0)) {
        ld_usage_error(flags, "--timeout takes a duration, such as 30s");
    }
    trial->port = take_number(flags, "port", 1, UINT16_MAX, DEFAULT_PORT);
    request->barrier_trials = take_number(flags, "barrier-trials", 0, MOST_BARRIER_TRIALS,
                                          request->peer.text[0] ? 0 : DEFAULT_BARRIER_TRIALS);
}

static struct rs_doctor_request parse(int argc, char **argv)
{
    static const char *const settings[] = {"tos", "ring-bytes", "secret-file"};
    struct rs_doctor_request request = {
        .trial = {.config = RINGSTAR_CONFIG_INIT, .timeout_ms = DEFAULT_TIMEOUT_MS}};
    ld_flags flags;
    ld_flags_parse(&flags, argc, argv, USAGE);
    for (size_t i = 0; i < LD_COUNT(settings); i++) {
        const char *value = ld_flags_take(&flags, settings[i]);
        if (value &&
            ringstar_config_set(&request.trial.config, settings[i], value) != RINGSTAR_OK) {
            ld_usage_error(&flags, "%s", ringstar_error());
        }
    }
    take_host(&flags, "address", &request.address);
    take_host(&flags, "peer", &request.peer);
    take_limits(&flags, &request);
    ld_flags_finish(&flags, 0);
    return request;
}

int ld_doctor_main(int argc, char **argv)
{
    struct rs_doctor_request request = parse(argc, argv);
    return rs_doctor_examine(&request) ? 0 : 1;
}
