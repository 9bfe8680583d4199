/* `ringstar doctor`: its command line. */
#include "lockd/cli/cli.h"

#include "lockd/doctor/doctor.h"
#include "lockd/doctor/paths.h"
#include "lockd/settings/values.h"

#include <stdlib.h>

enum { DEFAULT_PORT = 7390, DEFAULT_TIMEOUT_MS = 60000 };

static const char USAGE[] =
    "usage: ringstar doctor [--peer HOST] [options]\n"
    "Checks that this host is ready for --transport verbs: devices, ports, addresses, MTU, NUMA\n"
    "placement, locked memory and CPUs. Then it runs two replicas on each address, which must\n"
    "connect and commit. Run it as the service will run, since limits differ between users.\n"
    "Exits with 1 if verbs cannot work here.\n"
    "  --peer HOST         also try the way to HOST, where a doctor names this host in turn\n"
    "  --address HOST      try only this address of this host\n"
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

static void take_limits(ld_flags *flags, struct rs_trial *trial)
{
    const char *timeout = ld_flags_take(flags, "timeout");
    if (timeout && (!ld_parse_duration(timeout, &trial->timeout_ms) || trial->timeout_ms == 0)) {
        ld_usage_error(flags, "--timeout takes a duration, such as 30s");
    }
    const char *port = ld_flags_take(flags, "port");
    char *end = "";
    long number = port ? strtol(port, &end, 10) : DEFAULT_PORT;
    if (*end || number < 1 || number > UINT16_MAX) {
        ld_usage_error(flags, "--port takes a number from 1 to 65535");
    }
    trial->port = (unsigned)number;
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
    take_limits(&flags, &request.trial);
    take_host(&flags, "address", &request.address);
    take_host(&flags, "peer", &request.peer);
    ld_flags_finish(&flags, 0);
    return request;
}

int ld_doctor_main(int argc, char **argv)
{
    struct rs_doctor_request request = parse(argc, argv);
    return rs_doctor_examine(&request) ? 0 : 1;
}
