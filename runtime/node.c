/* Opens, stops and closes a node: a replica or a client. */
#include "runtime/node.h"

#include "os/handles.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define INBOX_BYTES (4U * RINGSTAR_MAX_COMMAND)
#define ADMIN_INBOX_BYTES (16U << 10)
#define MAX_TERMS 6
#define LEAST_DISK_PATIENCE_NS (5 * RINGSTAR_SECOND)

const char *ringstar_version(void)
{
    return RINGSTAR_VERSION;
}

ringstar_code rs_node_raise(ringstar_node *node, ringstar_code code, const char *message)
{
    if (!atomic_exchange(&node->fault.claimed, true)) {
        snprintf(node->fault.message, sizeof node->fault.message, "%s", message);
        atomic_store(&node->fault.code, (int)code);
        rs_bell_post_news(&node->bell);
    }
    return code;
}

/* ---- Opening ---- */

static ringstar_code copy_machine(ringstar_node *node, const ringstar_machine *machine)
{
    return rs_copy_sized(&node->machine, sizeof node->machine, machine,
                         RS_SIZE_THROUGH(ringstar_machine, event), "ringstar_machine");
}

static ringstar_code read_machine(ringstar_node *node, const ringstar_machine *machine)
{
    ringstar_machine *own = &node->machine;
    RS_TRY(copy_machine(node, machine));
    if (!own->apply || !own->snapshot || !own->restore) {
        return RS_FAIL(RINGSTAR_INVALID, "the machine needs apply, snapshot and restore callbacks");
    }
    node->setup.replica.settings.persists = own->persist != NULL;
    node->setup.replica.settings.no_queries = own->query == NULL;
    const char *problem = rs_tables_check(&node->setup.replica.settings);
    return problem ? RS_FAIL(RINGSTAR_INVALID, "%s", problem) : RINGSTAR_OK;
}

static ringstar_code open_queues(ringstar_node *node)
{
    RS_TRY(rs_bell_open(&node->bell));
    for (int kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        RS_TRY(rs_inbox_open(&node->inboxes[kind],
                             kind == RS_ADMIN ? ADMIN_INBOX_BYTES : INBOX_BYTES,
                             node->setup.replica.settings.queue_requests, &node->bell));
    }
    return rs_buffer_map(&node->reply, RINGSTAR_MAX_REPLY);
}

/* A replica that keeps its state keeps its incarnation; one that has none is a new one. */
static ringstar_code find_incarnation(ringstar_node *node)
{
    const ringstar_config *config = &node->setup.config;
    if (!config->data_dir) {
        return rs_draw_random(&node->setup.replica.incarnation);
    }
    struct rs_dir_identity identity = {.id = config->id, .protocol = config->protocol};
    snprintf(identity.cluster, sizeof identity.cluster, "%s", config->cluster);
    RS_TRY(rs_store_open(config->data_dir, &identity, &node->store));
    node->setup.replica.incarnation = node->store->dir.incarnation;
    return RINGSTAR_OK;
}

static struct rs_net_term text_term(const char *name, const char *value)
{
    struct rs_net_term term = {.name = name};
    snprintf(term.value, sizeof term.value, "%s", value);
    return term;
}

static struct rs_net_term number_term(const char *name, uint64_t value, const char *unit)
{
    struct rs_net_term term = {.name = name};
    snprintf(term.value, sizeof term.value, "%" PRIu64 "%s", value, unit);
    return term;
}

static size_t list_terms(const struct rs_setup *setup, struct rs_net_term terms[MAX_TERMS],
                         size_t *fixed_count)
{
    const struct rs_settings *settings = &setup->replica.settings;
    size_t count = 0;
    terms[count++] = text_term("cluster", setup->config.cluster);
    /* Release 0.1.0 compares this. Later versions are agreed on apart from the terms. */
    terms[count++] = number_term("wire version", RS_WIRE_FIRST, "");
    terms[count++] = text_term("protocol", rs_protocol_name(settings->protocol));
    *fixed_count = count;
    terms[count++] = text_term("reads", rs_reads_name(settings->reads));
    if (rs_tables_use_leases(settings)) {
        terms[count++] = number_term("lease", settings->lease_ns, "ns");
        terms[count++] = number_term("lease-margin", settings->lease_margin_ns, "ns");
    }
    return count;
}

static ringstar_code open_links(ringstar_node *node)
{
    const struct rs_setup *setup = &node->setup;
    const ringstar_config *config = &setup->config;
    const struct rs_settings *settings = &setup->replica.settings;
    struct rs_net_term terms[MAX_TERMS];
    size_t fixed_count;
    size_t term_count = list_terms(setup, terms, &fixed_count);
    struct rs_net_options options = {
        .transport = config->transport,
        .id = config->id,
        .incarnation = setup->replica.incarnation,
        .address = config->bind ? config->bind : rs_setup_address(setup, config->id),
        .terms = terms,
        .term_count = term_count,
        .fixed_terms = fixed_count,
        .secret = setup->secrets[0].size > 0 ? setup->secrets[0].bytes : NULL,
        .secret_size = setup->secrets[0].size,
        .other_secret = setup->secrets[1].size > 0 ? setup->secrets[1].bytes : NULL,
        .other_secret_size = setup->secrets[1].size,
        .allow_unauthenticated = config->allow_unauthenticated,
        .ring_bytes = config->ring_bytes,
        .max_message = rs_settings_max_message(settings),
        .max_backlog = rs_settings_max_backlog(settings),
        .silence_ns = 2 * settings->failure_timeout_ns,
        .log = rs_node_log_line,
        .log_arg = node,
        .expected_peers = setup->replica.founder_count - 1,
        .tos = (uint8_t)config->tos,
        .delivers = settings->delivers,
        .release = {settings->wire_version, settings->machine_version, RINGSTAR_VERSION},
        .floor = &node->floor,
        .clients = {settings->max_clients, RS_CLIENT_MAX_REQUEST, RS_CLIENT_MAX_ANSWER,
                    RS_CLIENT_MAX_BACKLOG},
    };
    if (node->client) {
        options.term_count = 1;
        options.max_message = RS_CLIENT_MAX_ANSWER;
        options.max_backlog = RS_CLIENT_MAX_BACKLOG;
        options.clients.count = 0;
    }
    char error[RS_ERROR_SIZE];
    ringstar_code code = rs_net_open(&options, &node->net, error, sizeof error);
    if (code != RINGSTAR_OK) {
        return RS_FAIL(code, "%s", error);
    }
    node->handlers = node->client ? rs_client_handlers_of(node) : rs_handlers_of(node);
    node->reception = rs_service_handlers(node);

    for (uint32_t peer = 1; peer <= RINGSTAR_MAX_ID; peer++) {
        if (node->early_dials[peer][0] != '\0') {
            rs_net_dial(node->net, peer, node->early_dials[peer]);
        }
    }
    return RINGSTAR_OK;
}

static ringstar_code create_replica(ringstar_node *node)
{
    struct rs_replica_options *options = &node->setup.replica;
    RS_TRY(rs_draw_random(&options->seed));
    options->wall_time_ns = rs_clock_ns(CLOCK_REALTIME);
    struct rs_host host = rs_host_of(node);
    for (uint32_t i = 0; i < options->founder_count; i++) {
        host.dial(node, options->founders[i].id, options->founders[i].address, true);
    }
    node->replica = rs_replica_create(options, &host);
    if (!node->replica) {
        return RS_FAIL(RINGSTAR_SYSTEM,
                       "out of memory for the log and queues; lower log_bytes or queue_bytes");
    }
    return RINGSTAR_OK;
}

/* The opener stands in as the polling thread, for the callbacks of recovery. The links come last,
 * so that peers do not connect to a replica that is silent for as long as recovery takes. */
static ringstar_code start_replica(ringstar_node *node, const ringstar_config *config,
                                   const ringstar_machine *machine)
{
    RS_TRY(rs_setup_read(&node->setup, config));
    RS_TRY(read_machine(node, machine));
    RS_TRY(open_queues(node));
    RS_TRY(find_incarnation(node));
    RS_TRY(create_replica(node));
    rs_status_publish(node);
    if (node->store) {
        RS_TRY(rs_journal_start(node));
    }
    RS_TRY(rs_handover_open(node));
    RS_TRY(rs_job_start(node));
    if (node->store) {
        RS_TRY(rs_scrub_start(node));
    }
    RS_TRY(open_links(node));
    rs_status_publish(node);
    return rs_poll_start(node);
}

static ringstar_code start_client(ringstar_node *node, const ringstar_config *config,
                                  const ringstar_machine *machine)
{
    RS_TRY(rs_setup_read_client(&node->setup, config));
    if (machine) {
        RS_TRY(copy_machine(node, machine));
    }
    if (node->setup.config.router && !node->machine.keys) {
        return RS_FAIL(RINGSTAR_INVALID, "a router needs the machine's keys callback");
    }
    RS_TRY(open_queues(node));
    RS_TRY(rs_node_create_client(node));
    RS_TRY(open_links(node));
    rs_status_publish(node);
    return rs_poll_start(node);
}

static ringstar_node *allocate(void)
{
    ringstar_node *node = aligned_alloc(_Alignof(ringstar_node), sizeof *node);
    if (!node) {
        return NULL;
    }
    memset(node, 0, sizeof *node);
    node->opener = (uintptr_t)pthread_self();
    atomic_init(&node->poller, node->opener);
    node->place = RS_FENCED;
    node->epoll_fd = -1;
    node->save.fd = -1;
    node->bell.fd = -1;
    pthread_mutex_init(&node->turn, NULL);
    rs_board_init(&node->board);
    return node;
}

/* ---- Stopping ---- */

void rs_node_stop(ringstar_node *node)
{
    ringstar_code code = (ringstar_code)atomic_load(&node->fault.code);
    node->stopped = true;
    node->deadline_ns = UINT64_MAX;
    if (node->handover) {
        rs_handover_stop(node);
    }
    if (node->client) {
        rs_client_stop(node->client, code, node->fault.message);
    } else {
        rs_job_break(node);
        rs_replica_stop(node->replica, code, node->fault.message);
        rs_save_stop(node);
    }
    rs_dispatch_stop(node);

    struct rs_net *net = node->net;
    rs_net_get_counters(net, &node->last_counters);
    node->net = NULL;
    rs_status_publish(node);
    rs_net_close(net);

    if (code == RINGSTAR_CLOSED) {
        return;
    }
    rs_node_log(node, RINGSTAR_LOG_ERROR, "this %s has stopped: %s",
                node->client ? "client" : "replica", node->fault.message);
    if (node->machine.event) {
        node->machine.event(node->machine.state, RINGSTAR_EVENT_FAILED);
    }
}

/* A thread that hangs on the disk may still write, so it keeps the node and the directory's lock.
 */
static bool stop_threads(ringstar_node *node)
{
    uint64_t patience_ns =
        rs_max(LEAST_DISK_PATIENCE_NS, 4 * node->setup.replica.settings.failure_timeout_ns);
    bool ended = rs_scrub_stop(node, patience_ns);
    ended &= rs_job_stop(node, patience_ns);
    ended &= rs_journal_stop(node, patience_ns);
    if (!ended) {
        rs_node_log(node, RINGSTAR_LOG_ERROR,
                    "closing without the disk, which does not answer; %s stays locked until this "
                    "process ends",
                    node->store ? node->store->dir.path : "its file");
    }
    return ended;
}

static void destroy(ringstar_node *node)
{
    rs_handover_close(node);
    bool ended = stop_threads(node);
    rs_net_close(node->net);
    explicit_bzero(node->setup.secrets, sizeof node->setup.secrets);
    if (!ended) {
        return;
    }
    rs_fd_close(&node->save.fd);
    rs_uring_close(node->journal.uring);
    rs_buffer_unmap(&node->journal.record);
    rs_buffer_unmap(&node->journal.base);
    rs_buffer_unmap(&node->job.stream.pipe);
    rs_board_free(&node->board);
    if (node->replica) {
        rs_replica_destroy(node->replica);
    }
    if (node->client) {
        rs_client_destroy(node->client);
    }
    rs_store_close(node->store);
    for (int kind = 0; kind < RS_REQUEST_KINDS; kind++) {
        rs_inbox_free(&node->inboxes[kind]);
    }
    rs_buffer_unmap(&node->reply);
    rs_bell_close(&node->bell);
    rs_fd_close(&node->epoll_fd);
    pthread_mutex_destroy(&node->turn);
    free(node);
}

/* Callbacks of recovery may have made requests, which have to end. */
static void give_up(ringstar_node *node)
{
    char cause[RS_ERROR_SIZE];
    snprintf(cause, sizeof cause, "%s", ringstar_error());
    if (node->replica || node->client) {
        rs_node_raise(node, RINGSTAR_CLOSED, cause);
        atomic_store(&node->poller, node->opener);
        node->place = RS_FENCED;
        rs_dispatch_stop(node);
    }
    destroy(node);
    rs_set_error("%s", cause);
}

static ringstar_code open_node(const ringstar_config *config, const ringstar_machine *machine,
                               ringstar_node **node, bool is_client)
{
    if (!node) {
        return RS_FAIL(RINGSTAR_INVALID, "ringstar_%s() needs a place to store the node",
                       is_client ? "connect" : "open");
    }
    /* Stored first, because callbacks may run, and use it, before this returns. */
    *node = allocate();
    if (!*node) {
        return RS_FAIL(RINGSTAR_SYSTEM, "out of memory for a node");
    }
    ringstar_code code =
        is_client ? start_client(*node, config, machine) : start_replica(*node, config, machine);
    if (code != RINGSTAR_OK) {
        give_up(*node);
        *node = NULL;
    }
    return code;
}

ringstar_code ringstar_open(const ringstar_config *config, const ringstar_machine *machine,
                            ringstar_node **node)
{
    return open_node(config, machine, node, false);
}

ringstar_code ringstar_connect(const ringstar_config *config, const ringstar_machine *machine,
                               ringstar_node **node)
{
    return open_node(config, machine, node, true);
}

void ringstar_stop(ringstar_node *node)
{
    if (node) {
        rs_node_raise(node, RINGSTAR_CLOSED, "the node is closing");
    }
}

void ringstar_fail(ringstar_node *node, const char *cause)
{
    if (node) {
        atomic_store(&node->halted, true);
        rs_node_raise(node, RINGSTAR_STORAGE, cause ? cause : "the state machine has failed");
    }
}

void ringstar_close(ringstar_node *node)
{
    if (!node) {
        return;
    }
    if (rs_on_crew(node) || (rs_on_poller(node) && node->place != RS_OUTSIDE)) {
        rs_node_log(node, RINGSTAR_LOG_ERROR, "ringstar_close() from a callback is ignored");
        return;
    }
    ringstar_stop(node);
    atomic_store(&node->closing, true);
    rs_bell_post_news(&node->bell);
    rs_thread_join(&node->thread);

    /* The node's own thread has stopped it. The caller's leaves that to this one. */
    atomic_store(&node->poller, (uintptr_t)pthread_self());
    while (!node->stopped) {
        rs_poll_pass(node);
    }
    destroy(node);
}
