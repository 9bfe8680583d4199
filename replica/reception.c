/* Serves clients. Their requests join this replica's own, so any replica can take them, under any
 * protocol; and each is answered, if only with "again", unless its connection ends first. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "replica/state.h"

/* In failure timeouts: how long a request may wait here before its client is told to send it again.
 */
#define PATIENCE_TIMEOUTS 4

#define NOBODY UINT32_MAX

/* What a ticket of this file stands for: a request from a connection, a command that is running, or
 * both. */
struct rs_visit {
    struct rs_replica *replica;
    struct rs_visit *next;
    struct rs_visit *next_spare;
    uint32_t client;
    uint32_t epoch;
    uint32_t stream;
    uint32_t size;
    uint64_t session;
    uint64_t number;
    uint64_t position; /* once it is a command that runs */
};

bool rs_reception_init(struct rs_replica *replica)
{
    const struct rs_settings *settings = &replica->context.settings;
    replica->reception.guests = calloc(rs_max(1, settings->max_clients), sizeof(struct rs_guest));
    return replica->reception.guests != NULL && rs_ledger_init(&replica->ledger, settings);
}

void rs_reception_free(struct rs_replica *replica)
{
    struct rs_reception *reception = &replica->reception;
    while (reception->visits != NULL) {
        struct rs_visit *visit = reception->visits;
        reception->visits = visit->next;
        free(visit);
    }
    free(reception->guests);
    rs_ledger_free(&replica->ledger);
}

/* ---- Connections ---- */

void rs_replica_client_up(struct rs_replica *replica, uint32_t client)
{
    struct rs_reception *reception = &replica->reception;
    assert(client < replica->context.settings.max_clients && !reception->guests[client].up);
    reception->guests[client] =
        (struct rs_guest){.up = true, .epoch = reception->guests[client].epoch + 1};
    reception->count++;
    reception->has_newcomers = true;
}

void rs_replica_client_down(struct rs_replica *replica, uint32_t client)
{
    assert(client < replica->context.settings.max_clients);
    replica->reception.count -= replica->reception.guests[client].up;
    replica->reception.guests[client].up = false;
    RS_IF_ANY(&replica->policy, client_down, replica->policy.state, client);
}

void *rs_reception_reserve(struct rs_replica *replica, uint32_t client, size_t size)
{
    const struct rs_host *host = &replica->context.host;
    void *room = host->client_reserve(host->arg, client, size);
    if (room == NULL) {
        rs_replica_client_down(replica, client);
        host->client_hang_up(host->arg, client, "it does not read its answers");
    }
    return room;
}

/* ---- News ---- */

static void describe(const struct rs_replica *replica, struct rs_client_news *news)
{
    const struct rs_context *context = &replica->context;
    const struct rs_lane *lane = &replica->group.lanes[replica->home];
    /* The terms of two lanes say nothing of each other. */
    *news = (struct rs_client_news){.header.type = RS_CLIENT_NEWS,
                                    .cluster = replica->founding.cluster,
                                    .term = rs_replica_has_owners(replica) ? 0 : lane->term,
                                    .leader = lane->leader_id,
                                    .versions = context->versions};
    rs_health_explain(replica, news->problem, sizeof news->problem);
    if (news->problem[0] == 0 && context->versions.wire < RS_WIRE_CLIENTS) {
        (void)snprintf(news->problem, sizeof news->problem,
                       "the cluster takes no clients until every member has been upgraded");
    }
    news->header.flags =
        (uint16_t)((news->problem[0] == 0 ? RS_NEWS_READY : 0) |
                   (lane->role == RS_LEADER ? RS_NEWS_LEADS : 0) |
                   (replica->policy.row->vouches != NULL ? RS_NEWS_ROUTERS : 0) |
                   (rs_policy_favours(&replica->policy, context->id) ? RS_NEWS_LEASE : 0));
}

static void tell(struct rs_replica *replica, uint32_t client, const struct rs_membership *members)
{
    struct rs_guest *guest = &replica->reception.guests[client];
    size_t tail = guest->has_members || members->all == 0 ? 0 : rs_membership_bytes(members);
    struct rs_client_news *news = rs_reception_reserve(replica, client, sizeof *news + tail);
    if (news != NULL) {
        *news = replica->reception.news;
        memcpy(news + 1, members, tail);
        guest->has_news = true;
        guest->has_members = true;
    }
}

void rs_reception_review(struct rs_replica *replica)
{
    struct rs_reception *reception = &replica->reception;
    if (reception->count == 0) {
        return;
    }
    const struct rs_membership *members = &replica->group.lanes[0].applied.membership;
    struct rs_client_news news;
    describe(replica, &news);
    bool same_members =
        members->version == reception->members_version && news.cluster == reception->news.cluster;
    bool same = same_members && memcmp(&news, &reception->news, sizeof news) == 0;
    if (same && !reception->has_newcomers) {
        return;
    }
    reception->news = news;
    reception->members_version = members->version;
    reception->has_newcomers = false;
    for (uint32_t client = 0; client < replica->context.settings.max_clients; client++) {
        struct rs_guest *guest = &reception->guests[client];
        guest->has_members &= same_members;
        if (guest->up && !(same && guest->has_news)) {
            tell(replica, client, members);
        }
    }
}

/* ---- Answers ---- */

static bool is_choked(const struct rs_replica *replica, uint32_t client)
{
    const struct rs_context *context = &replica->context;
    return context->host.client_backlog(context->host.arg, client) >=
           context->settings.window_bytes / 2;
}

static void send_answer(const struct rs_visit *visit, enum rs_client_verdict verdict,
                        const void *data, size_t size)
{
    size_t bytes = sizeof(struct rs_client_answer) + rs_align8(size);
    struct rs_client_answer *answer = rs_reception_reserve(visit->replica, visit->client, bytes);
    if (answer == NULL) {
        return;
    }
    memset((uint8_t *)answer + bytes - 8, 0, 8);
    *answer = (struct rs_client_answer){
        .header = {.type = RS_CLIENT_ANSWER, .flags = (uint16_t)verdict, .stream = visit->stream},
        .size = size,
        .session = visit->session,
        .number = visit->number,
        .position = visit->position};
    if (size != 0) {
        memcpy(answer + 1, data, size);
    }
}

static const char CHOKED[] = "this client does not read its answers as fast as it asks for them";

/* Answers a visit, if the connection that it came from is still there, and ends it. */
static void conclude(struct rs_visit *visit, enum rs_client_verdict verdict, const void *data,
                     size_t size)
{
    struct rs_reception *reception = &visit->replica->reception;
    struct rs_guest *guest = visit->client == NOBODY ? NULL : &reception->guests[visit->client];
    if (guest != NULL && guest->up && guest->epoch == visit->epoch && !visit->replica->stopped) {
        guest->requests--;
        guest->bytes -= visit->size;
        if (verdict == RS_VERDICT_DONE && is_choked(visit->replica, visit->client)) {
            visit->replica->context.tallies[RS_TALLY_CLIENT_CHOKED]++;
            send_answer(visit, RS_VERDICT_AGAIN, CHOKED, sizeof CHOKED - 1);
        } else {
            send_answer(visit, verdict, data, size);
        }
    }
    visit->next_spare = reception->spare;
    reception->spare = visit;
}

static void put_off(struct rs_visit *visit, const char *cause)
{
    conclude(visit, RS_VERDICT_AGAIN, cause, strlen(cause));
}

static void end_visit(void *arg, const ringstar_result *result)
{
    struct rs_visit *visit = arg;
    struct rs_ledger *ledger = &visit->replica->ledger;
    struct rs_account *account =
        visit->position != 0 ? rs_ledger_find(ledger, visit->session) : NULL;
    if (account != NULL) {
        account->running -= account->running != 0;
    }
    if (result->code != RINGSTAR_OK) {
        put_off(visit, result->message);
        return;
    }
    if (account != NULL) {
        rs_ledger_save(ledger, account, visit->number, result->data, result->size);
    }
    conclude(visit, RS_VERDICT_DONE, result->data, result->size);
}

bool rs_replica_made_ticket(const struct rs_ticket *ticket)
{
    return ticket->done == end_visit;
}

/* ---- Requests ---- */

/* NULL if memory ran out. */
static struct rs_visit *begin_visit(struct rs_replica *replica, uint32_t client)
{
    struct rs_reception *reception = &replica->reception;
    struct rs_visit *visit = reception->spare;
    if (visit != NULL) {
        reception->spare = visit->next_spare;
    } else if ((visit = malloc(sizeof *visit)) != NULL) {
        visit->next = reception->visits;
        reception->visits = visit;
    } else {
        return NULL;
    }
    *visit = (struct rs_visit){.replica = replica, .next = visit->next, .client = client};
    return visit;
}

/* Why a connection's next request has to wait, or NULL. A client that has given up on requests, or
 * sends them again, may have more here than its window. */
static const char *find_obstacle(const struct rs_replica *replica, uint32_t client)
{
    const struct rs_context *context = &replica->context;
    const struct rs_guest *guest = &replica->reception.guests[client];
    if (context->versions.wire < RS_WIRE_CLIENTS) {
        return "the cluster has not taken up the wire version that clients need";
    }
    if (guest->requests >= 3 * context->settings.client_window ||
        guest->bytes >= 2 * context->settings.window_bytes) {
        return "this client has too many requests waiting at the replica";
    }
    return is_choked(replica, client) ? CHOKED : NULL;
}

static const char OTHER_KEYS[] = "the router's keys callback gives other keys than the replica's";

/* Otherwise the router's table could miss a write to what a query reads. */
static bool agrees_on_keys(const struct rs_context *context, const struct rs_header *request)
{
    if (request->flags == 0) {
        return true;
    }
    const struct rs_client_command *command = (const void *)request;
    const struct rs_client_query *query = (const void *)request;
    struct rs_keys keys;
    if (request->type == RS_CLIENT_COMMAND) {
        rs_keys_of(context, command + 1, command->size, false, &keys);
    } else {
        rs_keys_of(context, query + 1, query->size, true, &keys);
    }
    return request->flags == rs_keys_digest(&keys);
}

static bool enqueue(struct rs_replica *replica, const struct rs_header *request,
                    struct rs_visit *visit)
{
    struct rs_ticket ticket = {end_visit, visit};
    uint64_t timeout_ns = PATIENCE_TIMEOUTS * replica->context.settings.failure_timeout_ns;
    if (request->type == RS_CLIENT_COMMAND) {
        const struct rs_client_command *command = (const void *)request;
        return rs_submit_add(replica, RS_ENTRY_CLIENT, &command->stamp,
                             sizeof command->stamp + command->size, timeout_ns, &ticket);
    }
    const struct rs_client_query *query = (const void *)request;
    const struct rs_policy *policy = &replica->policy;
    if (query->reign != 0 && policy->row->vouches != NULL &&
        policy->row->vouches(policy->state, visit->client, query->reign)) {
        return rs_reads_add_after(&replica->reads, query->index, query + 1, query->size, timeout_ns,
                                  &ticket);
    }
    return rs_replica_read(replica, query + 1, query->size, timeout_ns, &ticket) == RINGSTAR_OK;
}

const char *rs_replica_client_receive(struct rs_replica *replica, uint32_t client, const void *data,
                                      size_t size)
{
    const struct rs_settings *settings = &replica->context.settings;
    assert(client < settings->max_clients);
    struct rs_guest *guest = &replica->reception.guests[client];
    const char *problem = rs_client_request_check(data, size, settings->max_command);
    if (problem != NULL || replica->stopped || !guest->up) {
        return problem;
    }
    const struct rs_header *request = data;
    if (request->type >= RS_ROUTER_BID) {
        if (rs_replica_takes_part(replica)) {
            RS_IF_ANY(&replica->policy, client_receive, replica->policy.state, client, request);
        }
        return NULL;
    }
    const struct rs_client_command *command = data;
    bool is_command = request->type == RS_CLIENT_COMMAND;
    const char *obstacle = find_obstacle(replica, client);
    struct rs_visit *visit = begin_visit(replica, client);
    if (visit == NULL) {
        return "there is no memory for its request";
    }
    visit->epoch = guest->epoch;
    visit->stream = request->stream;
    visit->size = (uint32_t)size;
    visit->session = is_command ? command->stamp.session : 0;
    visit->number =
        is_command ? command->stamp.sequence : ((const struct rs_client_query *)data)->number;
    guest->requests++;
    guest->bytes += size;
    if (!is_command && settings->no_queries) {
        conclude(visit, RS_VERDICT_NO_QUERIES, NULL, 0);
    } else if (!agrees_on_keys(&replica->context, request)) {
        conclude(visit, RS_VERDICT_OTHER_KEYS, OTHER_KEYS, sizeof OTHER_KEYS - 1);
    } else if (obstacle != NULL || !enqueue(replica, request, visit)) {
        put_off(visit, obstacle != NULL ? obstacle : "the replica's queue of requests is full");
    }
    return NULL;
}

/* ---- Entries ---- */

/* For a command that does not count in its session. */
static void answer_repeat(struct rs_visit *visit, const struct rs_account *account)
{
    uint64_t *tallies = visit->replica->context.tallies;
    size_t size = 0;
    const void *reply = rs_ledger_recall(account, visit->number, &size);
    if (visit->number > account->sequence) {
        put_off(visit, "an earlier command of this client has yet to be applied");
    } else if (reply != NULL) {
        tallies[RS_TALLY_REPLY_RECALLED]++;
        visit->position = account->position;
        conclude(visit, RS_VERDICT_DONE, reply, size);
    } else if (account->running != 0) {
        put_off(visit, "the command is being applied");
    } else {
        tallies[RS_TALLY_REPLY_LOST]++;
        conclude(visit, RS_VERDICT_LOST, NULL, 0);
    }
}

/* Every replica runs a client's command for its reply, since any may be asked for that. */
static void prepare_call(struct rs_replica *replica, const struct rs_stamp *stamp,
                         struct rs_account *account, ringstar_call *call, struct rs_ticket *ticket)
{
    call->data = stamp + 1;
    call->size -= sizeof *stamp;
    if (call->position <= replica->held) {
        return;
    }
    struct rs_visit *visit = call->local ? ticket->arg : begin_visit(replica, NOBODY);
    if (visit != NULL) {
        visit->session = stamp->session;
        visit->number = stamp->sequence;
        visit->position = call->position;
        account->running++;
        call->local = true;
        *ticket = (struct rs_ticket){end_visit, visit};
    }
}

bool rs_reception_apply(struct rs_replica *replica, ringstar_call *call, struct rs_ticket *ticket)
{
    const struct rs_stamp *stamp = call->data;
    struct rs_visit *visit = call->local ? ticket->arg : NULL;
    if (stamp->sequence == 0) {
        uint64_t session = rs_ledger_open(&replica->ledger, stamp->session, call->position);
        if (visit != NULL) {
            visit->number = visit->session;
            visit->session = session;
            conclude(visit, RS_VERDICT_OPENED, NULL, 0);
        }
        return false;
    }
    struct rs_account *account = rs_ledger_find(&replica->ledger, stamp->session);
    if (account != NULL && rs_ledger_admit(account, stamp, call->position)) {
        prepare_call(replica, stamp, account, call, ticket);
        return true;
    }
    if (visit != NULL && account != NULL) {
        answer_repeat(visit, account);
    } else if (visit != NULL) {
        replica->context.tallies[RS_TALLY_SESSION_EXPIRED]++;
        conclude(visit, RS_VERDICT_EXPIRED, NULL, 0);
    }
    return false;
}
