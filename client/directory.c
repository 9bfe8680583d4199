/* Who the replicas are, where they are, and which of them gets the requests.
 *
 * Each replica says what it can do whenever that changes, so a failover needs no search. */
#include <stdio.h>
#include <string.h>

#include "client/client_state.h"

void rs_directory_init(struct rs_client *client, const struct rs_client_options *options)
{
    for (uint32_t i = 0; i < options->peer_count; i++) {
        const struct rs_founder *peer = &options->peers[i];
        assert(peer->id != 0 && peer->id < RS_IDS);
        memcpy(client->directory.contacts[peer->id].listed, peer->address, sizeof peer->address);
    }
    client->context.changed = true;
}

static void recall(struct rs_client *client, uint32_t peer)
{
    rs_outbox_recall_from(&client->commands, 0, rs_bit(peer));
    rs_outbox_recall_from(&client->reads, 0, rs_bit(peer));
    client->opener = client->opener == peer ? 0 : client->opener;
}

void rs_client_peer_up(struct rs_client *client, uint32_t peer, const struct rs_greeting *greeting)
{
    assert(peer != 0 && peer < RS_IDS);
    struct rs_contact *contact = &client->directory.contacts[peer];
    client->directory.linked |= rs_bit(peer);
    if (greeting != NULL) {
        memcpy(contact->release, greeting->release, sizeof contact->release);
    }
}

void rs_client_peer_down(struct rs_client *client, uint32_t peer)
{
    struct rs_directory *directory = &client->directory;
    directory->linked &= ~rs_bit(peer);
    directory->suspects &= ~rs_bit(peer);
    directory->awaited &= ~rs_bit(peer);
    directory->contacts[peer].news = (struct rs_client_news){0};
    client->context.changed = true;
    recall(client, peer);
    if (client->router != NULL) {
        rs_router_peer_down(client->router, peer);
    }
}

void rs_client_peer_active(struct rs_client *client, uint32_t peer)
{
    client->directory.heard |= rs_bit(peer);
}

void rs_directory_receive(struct rs_client *client, uint32_t peer,
                          const struct rs_client_news *news, size_t size)
{
    struct rs_directory *directory = &client->directory;
    const struct rs_membership *members = (const void *)(news + 1);
    directory->contacts[peer].news = *news;
    client->context.changed = true;
    if (size != sizeof *news &&
        (news->cluster != directory->cluster || members->version > directory->members.version)) {
        directory->cluster = news->cluster;
        directory->members = (struct rs_membership){0};
        memcpy(&directory->members, members, size - sizeof *news);
        directory->members_changed = true;
    }
}

/* ---- Addresses ---- */

/* The caller's list stays in use, in case the members that are known all go. Where it and the
 * cluster differ on a replica, the two addresses take `turns` until one works. */
static const char *choose_address(const struct rs_directory *directory, uint32_t id, bool turns)
{
    const struct rs_contact *contact = &directory->contacts[id];
    const struct rs_member *member = rs_membership_find(&directory->members, id);
    if (member == NULL || contact->listed[0] == 0) {
        return member != NULL ? member->address : contact->listed;
    }
    bool is_listed = strcmp(contact->dialled, contact->listed) == 0;
    return is_listed != (turns && !rs_has(directory->linked, id)) ? contact->listed
                                                                  : member->address;
}

static void dial(struct rs_client *client, bool turns)
{
    const struct rs_host *host = &client->context.host;
    struct rs_directory *directory = &client->directory;
    for (uint32_t id = 1; id < RS_IDS; id++) {
        struct rs_contact *contact = &directory->contacts[id];
        const char *address = choose_address(directory, id, turns);
        if (strcmp(address, contact->dialled) != 0) {
            memcpy(contact->dialled, address, sizeof contact->dialled);
            directory->dialled &= ~rs_bit(id);
            directory->dialled |= address[0] != 0 ? rs_bit(id) : 0;
            host->dial(host->arg, id, address[0] != 0 ? address : NULL, false);
        }
    }
}

/* ---- Where requests go ---- */

static bool says(const struct rs_directory *directory, uint32_t peer, unsigned flag)
{
    return (directory->contacts[peer].news.header.flags & flag) != 0;
}

bool rs_directory_is_fit(const struct rs_directory *directory, uint32_t peer)
{
    return says(directory, peer, RS_NEWS_READY) && !rs_has(directory->suspects, peer);
}

/* A follower passes requests on, so one that answers beats a leader that does not. A leader that
 * has been deposed may not know it, but its term is the lower. */
static uint64_t rank(const struct rs_directory *directory, uint32_t peer)
{
    if (!says(directory, peer, RS_NEWS_READY)) {
        return 0;
    }
    uint64_t term = directory->contacts[peer].news.term % RS_NUMBER_LIMIT;
    return (rs_has(directory->suspects, peer) ? 0 : 4 * RS_NUMBER_LIMIT) + 2 * term +
           says(directory, peer, RS_NEWS_LEADS) + 1;
}

/* Among equals it stays where it is, or else draws one, which spreads clients over the owners. */
static uint32_t choose_home(struct rs_client *client)
{
    const struct rs_directory *directory = &client->directory;
    uint64_t best = 1;
    uint64_t equals = 0;
    for (uint64_t rest = directory->linked; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        uint64_t own = rank(directory, peer);
        equals = (own > best ? 0 : equals) | (own >= best ? rs_bit(peer) : 0);
        best = rs_max(best, own);
    }
    if (equals == 0 || rs_has(equals, directory->home)) {
        return equals == 0 ? 0 : directory->home;
    }
    for (uint64_t skip = (rs_random(&client->context) >> 32) % rs_count(equals); skip != 0;
         skip--) {
        rs_pop(&equals);
    }
    return rs_lowest(equals);
}

/* Its requests are served all the same, so this is no problem for the status. */
static void warn_if_unwanted(struct rs_client *client)
{
    struct rs_directory *directory = &client->directory;
    bool is_unwanted = !says(directory, directory->home, RS_NEWS_ROUTERS);
    if (is_unwanted && !directory->is_unwanted) {
        rs_say(&client->context, RINGSTAR_LOG_WARNING,
               "this router works as an ordinary client: replica %u does not have reads = flair",
               directory->home);
    }
    directory->is_unwanted = is_unwanted;
}

static void review(struct rs_client *client)
{
    const struct rs_host *host = &client->context.host;
    struct rs_directory *directory = &client->directory;
    dial(client, false);
    uint32_t home = choose_home(client);
    /* With nowhere else to go, what has been sent may still be answered. */
    for (uint64_t rest = directory->linked; rest != 0 && home != 0;) {
        uint32_t peer = rs_pop(&rest);
        if (peer != home && !rs_directory_is_fit(directory, peer)) {
            recall(client, peer);
        }
    }
    if (home != directory->home && home != 0) {
        rs_outbox_recall_from(&client->commands, 0, ~rs_bit(home));
        client->opener = client->opener == home ? home : 0;
        client->commands.resume_ns = 0;
        client->reads.resume_ns = 0;
    }
    directory->home = home;
    if (client->router != NULL && home != 0) {
        warn_if_unwanted(client);
    }
    directory->readers = 0;
    for (uint64_t rest = directory->linked; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        bool reads = rs_directory_is_fit(directory, peer) && says(directory, peer, RS_NEWS_LEASE);
        directory->readers |= reads ? rs_bit(peer) : 0;
    }
    if (directory->leader != directory->contacts[home].news.leader) {
        directory->leader = (uint32_t)directory->contacts[home].news.leader;
        host->event(host->arg, RINGSTAR_EVENT_LEADER);
    }
    if (directory->members_changed) {
        directory->members_changed = false;
        host->event(host->arg, RINGSTAR_EVENT_MEMBERS);
    }
}

static void watch_silence(struct rs_client *client)
{
    struct rs_context *context = &client->context;
    struct rs_directory *directory = &client->directory;
    context->changed |= (directory->suspects & directory->heard) != 0;
    directory->suspects &= ~directory->heard;
    for (uint64_t rest = directory->awaited | directory->heard; rest != 0;) {
        uint32_t peer = rs_pop(&rest);
        struct rs_contact *contact = &directory->contacts[peer];
        directory->awaited &= ~rs_bit(peer);
        if (rs_has(directory->heard, peer)) {
            if (contact->owed == 0) {
                continue;
            }
            contact->silent_ns = context->now_ns + context->settings.failure_timeout_ns;
        }
        if (rs_is_due(context, contact->silent_ns)) {
            directory->suspects |= rs_bit(peer);
            context->changed = true;
        } else {
            directory->awaited |= rs_bit(peer);
        }
    }
    directory->heard = 0;
}

void rs_directory_step(struct rs_client *client)
{
    struct rs_context *context = &client->context;
    struct rs_directory *directory = &client->directory;
    watch_silence(client);
    if (context->changed) {
        context->changed = false;
        review(client);
    }
    uint64_t period_ns = 4 * context->settings.failure_timeout_ns;
    if ((directory->dialled & ~directory->linked) == 0) {
        directory->redial_ns = context->now_ns + period_ns;
    } else if (rs_every(context, &directory->redial_ns, period_ns)) {
        dial(client, true);
    }
}

void *rs_directory_send(struct rs_client *client, uint32_t peer, size_t size)
{
    struct rs_context *context = &client->context;
    struct rs_directory *directory = &client->directory;
    if (context->host.backlog(context->host.arg, peer) >= context->settings.chunk_bytes) {
        return NULL;
    }
    void *room = context->host.reserve(context->host.arg, peer, size);
    if (room != NULL && !rs_has(directory->awaited | directory->suspects, peer)) {
        directory->awaited |= rs_bit(peer);
        directory->contacts[peer].silent_ns =
            context->now_ns + context->settings.failure_timeout_ns;
        rs_wake_at(context, directory->contacts[peer].silent_ns);
    }
    return room;
}

/* ---- Status ---- */

void rs_directory_explain(const struct rs_directory *directory, char *out, size_t size)
{
    out[0] = 0;
    if (rs_has(directory->suspects, directory->home)) {
        (void)snprintf(out, size, "replica %u does not answer, and no other is ready",
                       directory->home);
    } else if (directory->home == 0) {
        (void)snprintf(out, size, "no replica can be reached");
    }
    for (uint64_t rest = directory->linked; rest != 0 && directory->home == 0;) {
        uint32_t peer = rs_pop(&rest);
        const struct rs_client_news *news = &directory->contacts[peer].news;
        if (news->problem[0] != 0) {
            (void)snprintf(out, size, "no replica is ready; replica %u says: %s", peer,
                           news->problem);
        }
    }
}

void rs_client_status(const struct rs_client *client, ringstar_status *status)
{
    const struct rs_directory *directory = &client->directory;
    const struct rs_client_news *news = &directory->contacts[directory->home].news;
    bool routes = client->router != NULL && rs_router_is_routing(client->router);
    status->role = routes ? RINGSTAR_ROLE_ROUTER : RINGSTAR_ROLE_CLIENT;
    status->reads_routed = client->context.tallies[RS_TALLY_READ_ROUTED];
    status->leader = (uint32_t)news->leader;
    status->term = news->term;
    status->members = rs_count(directory->members.all);
    for (uint64_t rest = directory->linked; rest != 0;) {
        const struct rs_versions *versions = &directory->contacts[rs_pop(&rest)].news.versions;
        status->wire_version = rs_max(status->wire_version, versions->wire);
        status->machine_version = rs_max(status->machine_version, versions->machine);
    }
    rs_directory_explain(directory, status->problem, sizeof status->problem);
}

bool rs_client_member(const struct rs_client *client, uint32_t nth, ringstar_member *member)
{
    const struct rs_directory *directory = &client->directory;
    uint64_t rest = directory->members.all;
    if (nth >= rs_count(rest)) {
        return false;
    }
    for (uint32_t i = 0; i < nth; i++) {
        rs_pop(&rest);
    }
    uint32_t id = rs_lowest(rest);
    *member = (ringstar_member){.size = member->size,
                                .id = id,
                                .lane = -1,
                                .voter = rs_has(directory->members.voters, id),
                                .leader = says(directory, id, RS_NEWS_LEADS),
                                .connected = rs_has(directory->linked, id),
                                .holds_lease = says(directory, id, RS_NEWS_LEASE)};
    memcpy(member->address, directory->members.members[nth].address, sizeof member->address);
    memcpy(member->release, directory->contacts[id].release, sizeof member->release);
    return true;
}
