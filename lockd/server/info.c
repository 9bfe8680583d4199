/* Describes the replica: for INFO, Prometheus and `ringstar status`. No lock or key is named. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "lockd/server/server.h"

#define FIGURES 40

typedef struct figure {
    const char *name;
    const char *help;
    uint64_t value;
    bool is_counter;
} figure;

typedef struct figures {
    figure at[FIGURES];
} figures;

ringstar_status ld_status(const ld_server *server)
{
    ringstar_status status = {.size = sizeof status};
    ringstar_get_status(server->node, &status);
    return status;
}

bool ld_member(const ld_server *server, uint32_t nth, ringstar_member *member)
{
    *member = (ringstar_member){.size = sizeof *member};
    if (ringstar_get_member(server->node, nth, member) != RINGSTAR_OK) {
        return false;
    }
    if (member->id == server->settings->node.id) {
        (void)snprintf(member->release, sizeof member->release, "%s", ringstar_version());
    }
    return true;
}

static const char *role_name(ringstar_role role)
{
    static const char *const names[] = {"joining",   "learner", "follower",
                                        "candidate", "leader",  "failed"};
    return role < LD_COUNT(names) ? names[role] : "unknown";
}

static const char *member_role(const ringstar_member *member)
{
    return member->leader ? "leader" : member->voter ? "follower" : "learner";
}

const char *ld_problem(const ld_server *server, const ringstar_status *status)
{
    if (status->problem[0]) {
        return status->problem;
    }
    if (server->recovering) {
        return "a forced recovery is under way";
    }
    if (!status->leader) {
        return "no leader is known";
    }
    return ld_is_ready(server) ? NULL : "the replica has yet to catch up";
}

static ld_totals totals_of(const ld_server *server)
{
    return server->restoring ? (ld_totals){0} : server->store.totals;
}

static figures gather(const ld_server *server, const ringstar_status *s)
{
    const ld_counters *own = &server->counters;
    ld_totals totals = totals_of(server);
    return (figures){{
        {"healthy", "1 if this replica can serve", !ld_problem(server, s), false},
        {"leader", "The leader's id, or 0", s->leader, false},
        {"lanes_led", "Lanes that this replica leads", s->lanes_led, false},
        {"members", "Voters and learners", s->members, false},
        {"holds_lease", "1 if this replica can read locally", s->holds_lease, false},
        {"term", "The current term", s->term, false},
        {"commit_index", "Entries known to be committed", s->commit_index, false},
        {"applied_index", "Entries applied", s->applied_index, false},
        {"locks", "Locks held", totals.locks, false},
        {"waiters", "Owners waiting for a lock", totals.waiters, false},
        {"keys", "Keys of every type", totals.keys, false},
        {"strings", "String keys", totals.strings, false},
        {"state_bytes", "Bytes that count against max-memory", totals.bytes, false},
        {"subscription_bytes", "Bytes that subscriptions take", server->subscription_bytes, false},
        {"clients", "Clients connected", server->connection_count, false},
        {"commands", "Commands received", own->commands, true},
        {"connections", "Connections accepted", own->connections, true},
        {"connections_refused", "Connections over max-clients", own->connections_refused, true},
        {"connections_dropped", "Connections over a buffer limit", own->connections_dropped, true},
        {"scripts", "Runs of scripts", own->scripts, true},
        {"script_retries", "Runs that met a conflict", own->script_retries, true},
        {"requests_refused", "Requests that were refused", s->requests_refused, true},
        {"requests_unknown", "Requests whose outcome is unknown", s->requests_unknown, true},
        {"reads_by_lease", "Reads served under a lease", s->reads_by_lease, true},
        {"reads_by_index", "Reads served after asking the leader", s->reads_by_index, true},
        {"commits_by_ack", "Entries whose majority an ack completed", s->commits_by_ack, true},
        {"commits_by_delivery", "Entries whose majority a landing in a ring completed",
         s->commits_by_delivery, true},
        {"elections", "Terms that this replica stood for", s->elections, true},
        {"snapshots_installed", "Snapshots received from peers", s->snapshots_installed, true},
        {"checkpoints", "Snapshots written to disk", s->checkpoints, true},
        {"log_syncs", "Syncs of the log", s->log_syncs, true},
        {"log_sync_microseconds", "Time spent in those syncs", s->sync_ns / RINGSTAR_US, true},
        {"disk_bytes", "Bytes in the data directory", s->disk_bytes, false},
        {"disk_free_bytes", "Bytes left on its file system", s->disk_free_bytes, false},
        {"repairs", "Times that damage in the data directory was mended", s->repairs, true},
        {"messages_relayed", "Messages carried between two peers", s->messages_relayed, true},
        {"wire_version", "The format that replicas speak", s->wire_version, false},
        {"machine_version", "The format of commands in use", s->machine_version, false},
        {"ring_writes", "Writes into peers' rings", s->ring_writes, true},
        {"peer_bytes_sent", "Bytes sent to peers", s->bytes_sent, true},
    }};
}

static bool begin_section(const char *title, const ld_bytes *asked, size_t count, ld_buf *text)
{
    bool wanted = count == 0;
    for (size_t i = 0; i < count; i++) {
        wanted |= ld_is(asked[i], title) || ld_is(asked[i], "all") || ld_is(asked[i], "default") ||
                  ld_is(asked[i], "everything");
    }
    if (wanted) {
        ld_buf_printf(text, "%s# %s\r\n", text->size ? "\r\n" : "", title);
    }
    return wanted;
}

void ld_report_info(const ld_server *server, const ld_bytes *sections, size_t count, ld_buf *text)
{
    if (begin_section("Server", sections, count, text)) {
        ld_buf_printf(text,
                      "redis_version:" LD_REDIS_VERSION
                      "\r\nredis_mode:standalone\r\narch_bits:%zu\r\n"
                      "ringstar_version:%s\r\nprocess_id:%d\r\nuptime_in_seconds:%" PRIu64 "\r\n",
                      8 * sizeof(void *), ringstar_version(), getpid(),
                      (ld_now_ms() - server->started_ms) / 1000);
    }
    if (begin_section("Clients", sections, count, text)) {
        ld_buf_printf(text, "connected_clients:%zu\r\nblocked_clients:%zu\r\nmaxclients:%zu\r\n",
                      server->connection_count, server->blocked, server->max_connections);
    }
    if (begin_section("Memory", sections, count, text)) {
        ld_buf_printf(text,
                      "used_memory:%" PRIu64 "\r\nmaxmemory:%" PRIu64
                      "\r\nmaxmemory_policy:noeviction\r\n",
                      totals_of(server).bytes, server->settings->max_memory);
    }
    if (begin_section("Persistence", sections, count, text)) {
        ld_buf_printf(text, "loading:0\r\n");
    }
    if (begin_section("Replication", sections, count, text)) {
        ld_buf_printf(text, "role:master\r\nconnected_slaves:0\r\n");
    }
    if (begin_section("Cluster", sections, count, text)) {
        ld_buf_printf(text, "cluster_enabled:0\r\n");
    }
    if (!begin_section("Ringstar", sections, count, text)) {
        return;
    }
    ringstar_status status = ld_status(server);
    figures all = gather(server, &status);
    ld_buf_printf(text, "ringstar_id:%u\r\nringstar_role:%s\r\n", status.id,
                  role_name(status.role));
    for (const figure *f = all.at; f < all.at + FIGURES; f++) {
        ld_buf_printf(text, "ringstar_%s:%" PRIu64 "\r\n", f->name, f->value);
    }
}

static void describe_metric(ld_buf *text, const figure *f)
{
    const char *suffix = f->is_counter ? "_total" : "";
    ld_buf_printf(text, "# HELP ringstar_%s%s %s.\n# TYPE ringstar_%s%s %s\n", f->name, suffix,
                  f->help, f->name, suffix, f->is_counter ? "counter" : "gauge");
}

void ld_report_metrics(const ld_server *server, ld_buf *text)
{
    ringstar_status status = ld_status(server);
    figures all = gather(server, &status);
    for (const figure *f = all.at; f < all.at + FIGURES; f++) {
        describe_metric(text, f);
        ld_buf_printf(text, "ringstar_%s%s %" PRIu64 "\n", f->name, f->is_counter ? "_total" : "",
                      f->value);
    }
    ringstar_member member;
    describe_metric(text, &(figure){.name = "member_connected", .help = "1 if its link is up"});
    for (uint32_t i = 0; ld_member(server, i, &member); i++) {
        ld_buf_printf(text, "ringstar_member_connected{id=\"%u\"} %d\n", member.id,
                      member.connected);
    }
    describe_metric(text, &(figure){.name = "member_lag", .help = "Committed entries it lacks"});
    for (uint32_t i = 0; ld_member(server, i, &member); i++) {
        ld_buf_printf(text, "ringstar_member_lag{id=\"%u\"} %" PRIu64 "\n", member.id, member.lag);
    }
}

static void describe_link(const ringstar_member *member, bool self, char *text, size_t size)
{
    if (member->via) {
        (void)snprintf(text, size, "via %" PRIu64, member->via);
    } else {
        (void)snprintf(text, size, "%s", self ? "self" : member->connected ? "up" : "down");
    }
}

void ld_report_table(const ld_server *server, ld_buf *text)
{
    ringstar_status status = ld_status(server);
    const char *problem = ld_problem(server, &status);
    ld_buf_printf(text, "Replica %u (%s), term %" PRIu64 ", committed %" PRIu64 ": %s\n\n",
                  status.id, role_name(status.role), status.term, status.commit_index,
                  problem ? problem : "healthy");
    ld_buf_printf(text, "ID  %-24s  ROLE      LINK    LEASE  LAG       RELEASE\n", "ADDRESS");
    ringstar_member m;
    for (uint32_t i = 0; ld_member(server, i, &m); i++) {
        bool self = m.id == status.id;
        char link[32];
        describe_link(&m, self, link, sizeof link);
        ld_buf_printf(text, "%-2u  %-24s  %-8s  %-6s  %-5s  %-8" PRIu64 "  %s\n", m.id, m.address,
                      member_role(&m), link,
                      (self ? status.holds_lease : m.holds_lease) ? "yes" : "no", m.lag,
                      m.release[0] ? m.release : "-");
    }
}

static void add_json_string(ld_buf *text, const char *string)
{
    if (!string) {
        ld_buf_printf(text, "null");
        return;
    }
    ld_buf_printf(text, "\"");
    for (const unsigned char *at = (const unsigned char *)string; *at; at++) {
        if (*at < ' ' || *at > '~' || *at == '"' || *at == '\\') {
            ld_buf_printf(text, "\\u%04x", *at);
        } else {
            ld_put(text, *at, 1);
        }
    }
    ld_buf_printf(text, "\"");
}

static const char *json_bool(bool value)
{
    return value ? "true" : "false";
}

void ld_report_json(const ld_server *server, ld_buf *text)
{
    ringstar_status s = ld_status(server);
    ld_buf_printf(text,
                  "{\"id\":%u,\"role\":\"%s\",\"leader\":%u,\"term\":%" PRIu64
                  ",\"commit_index\":%" PRIu64 ",\"applied_index\":%" PRIu64 ",\"problem\":",
                  s.id, role_name(s.role), s.leader, s.term, s.commit_index, s.applied_index);
    add_json_string(text, ld_problem(server, &s));
    ld_buf_printf(text, ",\"members\":[");
    ringstar_member m;
    for (uint32_t i = 0; ld_member(server, i, &m); i++) {
        bool self = m.id == s.id;
        ld_buf_printf(text, "%s{\"id\":%u,\"address\":", i ? "," : "", m.id);
        add_json_string(text, m.address);
        ld_buf_printf(text,
                      ",\"role\":\"%s\",\"voter\":%s,\"connected\":%s,\"lease\":%s,\"lag\":%" PRIu64
                      ",\"via\":%" PRIu64 ",\"release\":",
                      member_role(&m), json_bool(m.voter), json_bool(self || m.connected),
                      json_bool(self ? s.holds_lease : m.holds_lease), m.lag, m.via);
        add_json_string(text, m.release[0] ? m.release : NULL);
        ld_buf_printf(text, "}");
    }
    ld_buf_printf(text, "]}\n");
}
