/* A client of the store in kv.c. It has no state machine and no vote.
 *
 *     kv_client "put colour teal" peers 1=kv:1,2=kv:2,3=kv:3
 *
 * The first argument is the request: put KEY VALUE, get KEY or del KEY. The rest are settings. One
 * replica in `peers` is enough: the client learns of the others, and follows the leader. */
#include <ringstar.h>
#include <stdio.h>
#include <string.h>

enum { EXIT_REFUSED = 1, EXIT_UNKNOWN = 2 };

static int request(ringstar_node *client, const char *line)
{
    const uint64_t timeout_ns = 10 * RINGSTAR_SECOND;
    char reply[4096];
    size_t size = sizeof reply;
    /* The library sends a command again as often as a failover needs. It still applies once. */
    ringstar_code code =
        strncmp(line, "get ", 4) == 0
            ? ringstar_read_wait(client, line, strlen(line), timeout_ns, reply, &size)
            : ringstar_propose_wait(client, line, strlen(line), timeout_ns, reply, &size);
    if (code == RINGSTAR_OK) {
        printf("%.*s\n", (int)(size < sizeof reply ? size : sizeof reply), reply);
        return 0;
    }
    (void)fprintf(stderr, "kv_client: %s: %s\n", code == RINGSTAR_UNKNOWN ? "unknown" : "refused",
                  ringstar_error());
    return code == RINGSTAR_UNKNOWN ? EXIT_UNKNOWN : EXIT_REFUSED;
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        (void)fprintf(stderr, "usage: kv_client REQUEST peers ID=ADDRESS,... [SETTING VALUE]...\n");
        return EXIT_REFUSED;
    }
    ringstar_config config = RINGSTAR_CONFIG_INIT;
    config.transport = RINGSTAR_TRANSPORT_SHM;

    ringstar_node *client = NULL;
    ringstar_code code = RINGSTAR_OK;
    for (int i = 2; i < argc && code == RINGSTAR_OK; i += 2) {
        code = ringstar_config_set(&config, argv[i], i + 1 < argc ? argv[i + 1] : "");
    }
    if (code != RINGSTAR_OK || ringstar_connect(&config, NULL, &client) != RINGSTAR_OK) {
        (void)fprintf(stderr, "kv_client: %s\n", ringstar_error());
        return EXIT_REFUSED;
    }
    int status = request(client, argv[1]);
    ringstar_close(client);
    return status;
}
