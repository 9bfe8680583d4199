/* SENTINEL, ROLE and WAIT. Every replica takes writes, so each names itself as the master while it
 * can serve. A client that finds one dead or down asks the next on its list. */
#include <stdio.h>

#include "lockd/commands/commands.h"
#include "lockd/io/endpoints.h"

#define USUAL_NAME "mymaster"

typedef struct voters {
    uint32_t count;
    uint32_t reached;
    bool leader_reached;
} voters;

static voters count_voters(const ld_server *server)
{
    voters found = {0};
    ringstar_member member;
    for (uint32_t i = 0; ld_member(server, i, &member); i++) {
        bool reached = member.connected || member.via || member.id == server->settings->node.id;
        found.count += member.voter;
        found.reached += member.voter && reached;
        found.leader_reached |= member.leader && reached;
    }
    return found;
}

/* Amid an election it counts as up: a command waits for the winner, where a client that found every
 * replica down would fail at once. */
static bool is_up(const ld_server *server)
{
    ringstar_status status = ld_status(server);
    voters found = count_voters(server);
    bool electing = status.role != RINGSTAR_ROLE_JOINING && !found.leader_reached &&
                    found.reached > found.count / 2;
    return !server->stopping && (electing || !ld_problem(server, &status));
}

static const char *cluster_name(const ld_server *server)
{
    return server->settings->node.cluster ? server->settings->node.cluster : "ringstar";
}

static ld_address advertised(const ld_call *call)
{
    ld_address address = {0};
    if (call->server->settings->advertise) {
        ld_address_parse(ld_text(call->server->settings->advertise), &address);
    } else {
        ld_socket_own_address(call->connection->watch.fd, &address);
    }
    return address;
}

static void describe_master(const ld_call *call, const char *name)
{
    ld_address address = advertised(call);
    uint32_t count = count_voters(call->server).count;
    char others[16];
    char quorum[16];
    (void)snprintf(others, sizeof others, "%u", count ? count - 1 : 0);
    (void)snprintf(quorum, sizeof quorum, "%u", count / 2 + 1);
    const char *const pairs[][2] = {
        {"name", name},
        {"ip", address.host},
        {"port", address.port},
        {"flags", is_up(call->server) ? "master" : "s_down,master"},
        {"role-reported", "master"},
        {"num-slaves", "0"},
        {"num-other-sentinels", others},
        {"quorum", quorum},
    };
    ld_out_map(call->out, LD_COUNT(pairs));
    for (size_t i = 0; i < LD_COUNT(pairs); i++) {
        ld_out_text(call->out, pairs[i][0]);
        ld_out_text(call->out, pairs[i][1]);
    }
}

static void list_masters(const ld_call *call)
{
    bool two_names = !ld_equal(ld_text(cluster_name(call->server)), ld_text(USUAL_NAME));
    ld_out_array(call->out, 1 + two_names);
    describe_master(call, cluster_name(call->server));
    if (two_names) {
        describe_master(call, USUAL_NAME);
    }
}

/* The name that the call asks about, or NULL if this cluster does not go by it. */
static const char *asked_name(const ld_call *call)
{
    const char *name = cluster_name(call->server);
    if (ld_equal(call->argv[2], ld_text(name))) {
        return name;
    }
    return ld_equal(call->argv[2], ld_text(USUAL_NAME)) ? USUAL_NAME : NULL;
}

static void give_address(const ld_call *call)
{
    if (!asked_name(call) || !is_up(call->server)) {
        ld_out_null_array(call->out);
        return;
    }
    ld_address address = advertised(call);
    ld_out_array(call->out, 2);
    ld_out_text(call->out, address.host);
    ld_out_text(call->out, address.port);
}

void ld_sentinel(ld_call *call)
{
    ld_bytes word = call->argv[1];
    bool lists_others =
        ld_is(word, "replicas") || ld_is(word, "slaves") || ld_is(word, "sentinels");
    bool gives_address = ld_is(word, "get-master-addr-by-name");
    if (ld_is(word, "masters")) {
        list_masters(call);
    } else if (!lists_others && !gives_address && !ld_is(word, "master")) {
        ld_unknown_subcommand(call);
    } else if (call->argc != 3) {
        ld_wrong_arity(call, NULL);
    } else if (gives_address) {
        give_address(call);
    } else if (!asked_name(call)) {
        ld_out_error(call->out, "ERR No such master with that name");
    } else if (lists_others) {
        ld_out_array(call->out, 0);
    } else {
        describe_master(call, asked_name(call));
    }
}

void ld_role(ld_call *call)
{
    ld_out_array(call->out, 3);
    ld_out_text(call->out, "master");
    ld_out_integer(call->out, (int64_t)ld_status(call->server).commit_index);
    ld_out_array(call->out, 0);
}

/* A majority had each write before it was answered, so there is nothing to wait for. */
void ld_wait_for_replicas(ld_call *call)
{
    int64_t number = 0;
    if (!ld_parse_argument(call, call->argv[1], &number)) {
        return;
    }
    if (!ld_parse_integer(call->argv[2], &number)) {
        ld_out_error(call->out, "ERR timeout is not an integer or out of range");
    } else if (number < 0) {
        ld_out_error(call->out, "ERR timeout is negative");
    } else {
        ld_out_integer(call->out, count_voters(call->server).count / 2);
    }
}
