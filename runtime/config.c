/* Checks the embedder's settings, and reads the list of peers. */
#include "runtime/config.h"

#include "os/error.h"
#include "rdma/address.h"
#include "rdma/net.h"
#include "runtime/crew.h"

#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BLANKS " \t\r\n"

#define MOST_CLIENTS 4096 /* as many as there are sessions */

#define DEFAULT_CLUSTER "ringstar"
#define DEFAULT_SPIN_NS (200 * RINGSTAR_US)
#define DEFAULT_SCRUB_PAUSE_NS (10 * RINGSTAR_SECOND)
#define DEFAULT_RING_BYTES (UINT64_C(256) << 10)
#define DEFAULT_CHECKPOINT_BYTES (UINT64_C(64) << 20)

ringstar_code rs_check_size(size_t size, size_t known_size, size_t first_size, const char *type)
{
    if (size < first_size || size > 4 * known_size) {
        return RS_FAIL(RINGSTAR_INVALID, "%s.size is %zu; set it to sizeof(%s)", type, size, type);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_copy_sized(void *to, size_t known_size, const void *from, size_t first_size,
                            const char *type)
{
    if (!from) {
        return RS_FAIL(RINGSTAR_INVALID, "the %s is NULL", type);
    }
    size_t size = *(const size_t *)from;
    RS_TRY(rs_check_size(size, known_size, first_size, type));
    for (size_t i = known_size; i < size; i++) {
        if (((const uint8_t *)from)[i] != 0) {
            return RS_FAIL(RINGSTAR_INVALID,
                           "the %s sets a field that Ringstar %s lacks; upgrade the library", type,
                           RINGSTAR_VERSION);
        }
    }
    memset(to, 0, known_size);
    memcpy(to, from, size < known_size ? size : known_size);
    return RINGSTAR_OK;
}

ringstar_code rs_check_address(const char *address)
{
    const char *flaw = address ? rs_address_check(address) : "write HOST:PORT";
    if (flaw) {
        return RS_FAIL(RINGSTAR_INVALID, "bad address \"%.255s\": %s", address ? address : "",
                       flaw);
    }
    return RINGSTAR_OK;
}

const char *rs_setup_address(const struct rs_setup *setup, uint32_t id)
{
    for (uint32_t i = 0; i < setup->replica.founder_count; i++) {
        if (setup->replica.founders[i].id == id) {
            return setup->replica.founders[i].address;
        }
    }
    return NULL;
}

/* Keeps the list in the order of ids, so that the order in which it was written does not matter. */
static ringstar_code add_peer(struct rs_replica_options *options, const struct rs_founder *peer)
{
    if (options->founder_count == RINGSTAR_MAX_MEMBERS) {
        return RS_FAIL(RINGSTAR_INVALID, "peers lists more than %d replicas", RINGSTAR_MAX_MEMBERS);
    }
    uint32_t place = 0;
    for (uint32_t i = 0; i < options->founder_count; i++) {
        const struct rs_founder *other = &options->founders[i];
        if (other->id == peer->id) {
            return RS_FAIL(RINGSTAR_INVALID, "peers lists replica %u twice", peer->id);
        }
        if (strcmp(other->address, peer->address) == 0) {
            return RS_FAIL(RINGSTAR_INVALID, "peers gives replicas %u and %u the same address, %s",
                           other->id, peer->id, peer->address);
        }
        if (other->id < peer->id) {
            place++;
        }
    }
    memmove(&options->founders[place + 1], &options->founders[place],
            (options->founder_count - place) * sizeof *peer);
    options->founders[place] = *peer;
    options->founder_count++;
    return RINGSTAR_OK;
}

static ringstar_code read_peer(struct rs_replica_options *options, const char *entry,
                               const char *end)
{
    const char *text = entry;
    uint64_t id;
    if (!rs_scan_number(&text, &id) || *text++ != '=' || id < 1 || id > RINGSTAR_MAX_ID ||
        end - text >= RINGSTAR_MAX_ADDRESS) {
        return RS_FAIL(RINGSTAR_INVALID,
                       "\"%.*s\" in peers is not ID=HOST:PORT with an id from 1 to %d",
                       end - entry < 300 ? (int)(end - entry) : 300, entry, RINGSTAR_MAX_ID);
    }
    struct rs_founder peer = {.id = (uint32_t)id};
    memcpy(peer.address, text, (size_t)(end - text));
    RS_TRY(rs_check_address(peer.address));
    return add_peer(options, &peer);
}

static ringstar_code read_peers(struct rs_replica_options *options, const char *list)
{
    const char *entry = list ? list + strspn(list, BLANKS) : "";
    if (!*entry) {
        return RS_FAIL(RINGSTAR_INVALID, "peers is not set; give \"1=HOST:PORT,2=HOST:PORT,...\"");
    }
    for (bool more = true; more;) {
        const char *end = entry + strcspn(entry, ",;" BLANKS);
        RS_TRY(read_peer(options, entry, end));
        entry = end + strspn(end, BLANKS);
        more = *entry != '\0';
        entry += *entry == ',' || *entry == ';';
        entry += strspn(entry, BLANKS);
    }
    return RINGSTAR_OK;
}

ringstar_code rs_check_peers(const char *list)
{
    struct rs_replica_options options = {0};
    return read_peers(&options, list);
}

static ringstar_code check_choice(const char *name, unsigned value,
                                  const char *(*name_of)(unsigned))
{
    if (name_of(value)) {
        return RINGSTAR_OK;
    }
    return RS_FAIL(RINGSTAR_INVALID, "%s is %u, which is not a ringstar_%s", name, value, name);
}

static ringstar_code check_fields(const ringstar_config *config)
{
    if (config->cpu < RINGSTAR_CPU_ANY || config->cpu >= CPU_SETSIZE) {
        return RS_FAIL(RINGSTAR_INVALID, RS_BAD_CPU, config->cpu);
    }
    if (!*config->cluster || strlen(config->cluster) >= RS_MAX_CLUSTER) {
        return RS_FAIL(RINGSTAR_INVALID, "cluster must be a name of 1 to %d bytes",
                       RS_MAX_CLUSTER - 1);
    }
    if (config->data_dir && !*config->data_dir) {
        return RS_FAIL(RINGSTAR_INVALID,
                       "data_dir is empty; name a directory, or leave it unset to use memory");
    }
    if (config->tos > UINT8_MAX) {
        return RS_FAIL(RINGSTAR_INVALID, "tos is %u; it must be from 0 to 255", config->tos);
    }
    if (config->scrub_pause_ns > 8760 * 3600 * RINGSTAR_SECOND) {
        return RS_FAIL(RINGSTAR_INVALID, "scrub-pause is out of range: use at most a year");
    }
    if (config->max_client_links > MOST_CLIENTS) {
        return RS_FAIL(RINGSTAR_INVALID, "max-client-links is too large: use at most %d",
                       MOST_CLIENTS);
    }
    if (config->apply_threads > RS_MAX_APPLY_THREADS) {
        return RS_FAIL(RINGSTAR_INVALID, "apply-threads is %" PRIu64 "; it must be from 1 to %d",
                       config->apply_threads, RS_MAX_APPLY_THREADS);
    }
    if (config->preferred_leader > RINGSTAR_MAX_ID) {
        return RS_FAIL(RINGSTAR_INVALID, "preferred-leader must be an id from 1 to %d",
                       RINGSTAR_MAX_ID);
    }
    if (config->bind) {
        RS_TRY(rs_check_address(config->bind));
    }
    RS_TRY(check_choice("transport", config->transport, rs_transport_name));
    RS_TRY(check_choice("commit", config->commit, rs_commit_name));
    RS_TRY(check_choice("disk-writes", config->disk_writes, rs_disk_writes_name));
    if (config->commit == RINGSTAR_COMMIT_DELIVERY && config->transport == RINGSTAR_TRANSPORT_TCP) {
        return RS_FAIL(RINGSTAR_INVALID,
                       "commit = delivery does not work on tcp, where a write "
                       "completes before it has arrived: use ack, or shm or verbs");
    }
    if (config->callers_assist && config->caller_polls) {
        return RS_FAIL(RINGSTAR_INVALID, "callers-assist needs the node's own polling thread: "
                                         "turn it off, or caller-polls");
    }
    RS_TRY(check_choice("protocol", config->protocol, rs_protocol_name));
    return check_choice("reads", config->reads, rs_reads_name);
}

static void fill_defaults(ringstar_config *config)
{
    if (!config->cluster) {
        config->cluster = DEFAULT_CLUSTER;
    }
    if (config->spin_ns == 0) {
        config->spin_ns = DEFAULT_SPIN_NS;
    }
    if (config->scrub_pause_ns == 0) {
        config->scrub_pause_ns = DEFAULT_SCRUB_PAUSE_NS;
    }
    if (config->ring_bytes == 0) {
        config->ring_bytes = DEFAULT_RING_BYTES;
    }
    if (config->checkpoint_bytes == 0) {
        config->checkpoint_bytes = DEFAULT_CHECKPOINT_BYTES;
    }
}

static ringstar_code copy_config(struct rs_setup *setup, const ringstar_config *config)
{
    memset(setup, 0, sizeof *setup);
    RS_TRY(rs_copy_sized(&setup->config, sizeof setup->config, config,
                         RS_SIZE_THROUGH(ringstar_config, log_arg), "ringstar_config"));
    fill_defaults(&setup->config);
    return RINGSTAR_OK;
}

ringstar_code rs_setup_read(struct rs_setup *setup, const ringstar_config *config)
{
    RS_TRY(copy_config(setup, config));
    if (config->id < 1 || config->id > RINGSTAR_MAX_ID) {
        return RS_FAIL(RINGSTAR_INVALID, "id is %u; give this replica an id from 1 to %d",
                       config->id, RINGSTAR_MAX_ID);
    }
    if (setup->config.router) {
        return RS_FAIL(
            RINGSTAR_INVALID,
            "a replica cannot be the router; that is a client, opened with ringstar_connect()");
    }
    RS_TRY(check_fields(&setup->config));
    RS_TRY(read_peers(&setup->replica, config->peers));
    if (!rs_setup_address(setup, setup->config.id)) {
        return RS_FAIL(RINGSTAR_INVALID, "peers does not list this replica; add %u=HOST:PORT",
                       setup->config.id);
    }

    rs_settings_from_config(&setup->replica.settings, &setup->config);
    const char *problem = rs_tables_check(&setup->replica.settings);
    if (problem) {
        return RS_FAIL(RINGSTAR_INVALID, "%s", problem);
    }
    setup->replica.settings.delivers |= setup->config.commit == RINGSTAR_COMMIT_AUTO &&
                                        setup->config.transport == RINGSTAR_TRANSPORT_SHM &&
                                        rs_tables_check_delivery(&setup->replica.settings) == NULL;
    snprintf(setup->cluster, sizeof setup->cluster, "%s", setup->config.cluster);
    return rs_setup_read_secrets(setup);
}

/* A client may be given a replica's settings as they are. */
ringstar_code rs_setup_read_client(struct rs_setup *setup, const ringstar_config *config)
{
    ringstar_config *own = &setup->config;
    RS_TRY(copy_config(setup, config));
    own->id = 0;
    own->data_dir = NULL;
    own->commit = RINGSTAR_COMMIT_AUTO;
    own->ring_bytes = RS_CLIENT_RING_BYTES;
    RS_TRY(check_fields(own));
    RS_TRY(read_peers(&setup->replica, own->peers));

    struct rs_settings *settings = &setup->replica.settings;
    rs_settings_from_config(settings, own);
    settings->prefault = false;
    settings->id = 1; /* for the check alone */
    settings->reads = own->router ? RINGSTAR_READS_FLAIR : settings->reads;
    const char *problem = own->router ? rs_tables_check(settings) : rs_settings_check(settings);
    settings->id = 0;
    return problem ? RS_FAIL(RINGSTAR_INVALID, "%s", problem) : rs_setup_read_secrets(setup);
}

ringstar_code ringstar_config_check(const ringstar_config *config)
{
    struct rs_setup *setup = malloc(sizeof *setup);
    if (!setup) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory to check the settings");
    }
    ringstar_code code = rs_setup_read(setup, config);
    explicit_bzero(setup->secrets, sizeof setup->secrets);
    free(setup);
    return code;
}
