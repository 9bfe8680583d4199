/* A small blocking client of the lock service, for the subcommands. */
#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/base/timers.h"
#include "lockd/cli/cli.h"
#include "lockd/io/endpoints.h"
#include "lockd/settings/values.h"

#define CONNECT_MS 2000

static ld_bytes first_of(ld_bytes list)
{
    const char *comma = memchr(list.data, ',', list.size);
    return comma ? ld_prefix(list, (size_t)(comma - list.data)) : list;
}

static ld_bytes without_first(ld_bytes list)
{
    size_t size = first_of(list).size;
    return ld_after(list, size + (size < list.size));
}

static const char *flag_or_variable(ld_flags *flags, const char *flag, const char *variable)
{
    const char *value = ld_flags_take(flags, flag);
    if (!value) {
        value = getenv(variable);
    }
    return value && *value ? value : NULL;
}

void ld_remote_init(ld_remote *remote, ld_flags *flags)
{
    const char *servers = flag_or_variable(flags, "server", "RINGSTAR_SERVER");
    if (!servers) {
        servers = LD_DEFAULT_ADDRESS;
    }
    *remote = (ld_remote){.looks_up = true, .fd = -1, .parked_fd = -1, .interrupt_fd = -1};
    for (ld_bytes list = ld_text(servers); list.size; list = without_first(list)) {
        if (remote->server_count == LD_MAX_SERVERS ||
            !ld_address_parse(first_of(list), &(ld_address){0})) {
            ld_usage_error(flags, "\"%s\" is not a list of up to %d HOST:PORT", servers,
                           LD_MAX_SERVERS);
        }
        remote->servers[remote->server_count++].name = first_of(list);
    }
    const char *path = flag_or_variable(flags, "password-file", "RINGSTAR_PASSWORD_FILE");
    const char *admin =
        flag_or_variable(flags, "admin-password-file", "RINGSTAR_ADMIN_PASSWORD_FILE");
    if ((admin || path) && !ld_read_password(admin ? admin : path, &remote->password)) {
        exit(LD_EXIT_USAGE);
    }
    const char *ca_file = flag_or_variable(flags, "tls-ca-file", "RINGSTAR_TLS_CA_FILE");
    char problem[LD_TLS_PROBLEM];
    if ((ld_flags_take_switch(flags, "tls") || ca_file) &&
        !(remote->trust = ld_tls_for_client(ca_file, problem))) {
        ld_complain("%s", problem);
        exit(LD_EXIT_USAGE);
    }
}

static void hang_up(ld_remote *remote)
{
    ld_tls_close(remote->tls, remote->fd);
    remote->tls = NULL;
    if (remote->fd >= 0) {
        close(remote->fd);
    }
    remote->fd = -1;
}

static void park(ld_remote *remote)
{
    ld_tls_close(remote->tls, -1); /* without a goodbye, which would end its wait */
    remote->tls = NULL;
    int older = remote->parked_fd;
    remote->parked_fd = remote->fd;
    remote->fd = older;
    hang_up(remote);
}

static void set_addresses(ld_known_server *server, struct addrinfo *addresses)
{
    if (server->addresses) {
        freeaddrinfo(server->addresses);
    }
    server->addresses = addresses;
}

static const char *look_up(ld_known_server *server)
{
    struct addrinfo *found = NULL;
    const char *problem = ld_address_resolve(server->name, &found);
    if (!problem) {
        set_addresses(server, found);
    }
    return problem;
}

void ld_remote_look_up_all(ld_remote *remote)
{
    for (size_t i = 0; i < remote->server_count; i++) {
        look_up(&remote->servers[i]);
    }
}

void ld_remote_free(ld_remote *remote)
{
    for (size_t i = 0; i < remote->server_count; i++) {
        set_addresses(&remote->servers[i], NULL);
    }
    hang_up(remote);
    park(remote);
    ld_tls_context_free(remote->trust);
    ld_buf_free(&remote->password);
    ld_buf_free(&remote->in);
}

void ld_remote_move_on(ld_remote *remote)
{
    if (remote->reached) {
        park(remote);
    }
    hang_up(remote);
    if (++remote->in_use == remote->server_count) {
        remote->in_use = 0;
    }
}

static bool fail(ld_remote *remote, const char *why)
{
    ld_bytes server = remote->servers[remote->in_use].name;
    (void)snprintf(remote->problem, sizeof remote->problem, "%.*s: %s", (int)server.size,
                   server.data, why);
    return false;
}

static bool await(ld_remote *remote, short events, uint64_t deadline_ms)
{
    struct pollfd fds[] = {{remote->fd, events, 0}, {remote->interrupt_fd, POLLIN, 0}};
    for (uint64_t now_ms; (now_ms = ld_now_ms()) < deadline_ms;) {
        uint64_t left_ms = deadline_ms - now_ms;
        if (poll(fds, LD_COUNT(fds), left_ms < 60000 ? (int)left_ms : 60000) > 0) {
            return fds[0].revents || fail(remote, "interrupted");
        }
    }
    remote->timed_out = true;
    return fail(remote, "no answer in time");
}

static ld_io receive(ld_remote *remote)
{
    if (!remote->tls) {
        return ld_receive(remote->fd, &remote->in);
    }
    size_t before = remote->in.size;
    ld_io io = ld_receive(remote->fd, &remote->tls->received);
    io = io == LD_IO_OK ? ld_tls_unwrap(remote->tls, &remote->in) : io;
    return remote->in.size > before ? LD_IO_OK : io;
}

static bool fail_in_transit(ld_remote *remote, ld_io io)
{
    if (!remote->tls || !remote->tls->problem) {
        return fail(remote, io == LD_IO_ENDED ? "the connection closed" : strerror(errno));
    }
    char why[256];
    (void)snprintf(why, sizeof why, "TLS: %s", remote->tls->problem);
    return fail(remote, why);
}

static bool exchange(ld_remote *remote, ld_buf *request, uint64_t deadline_ms, ld_value *reply)
{
    remote->in.size = 0;
    for (;;) {
        ld_bytes input = ld_view(&remote->in);
        ld_parsed parsed = ld_parse_value(&input, reply);
        if (parsed != LD_INCOMPLETE) {
            return parsed == LD_PARSED || fail(remote, "it does not speak the Redis protocol");
        }
        bool sends = ld_tls_would_send(remote->tls, request);
        if (!await(remote, sends ? POLLOUT : POLLIN, deadline_ms)) {
            return false;
        }
        ld_io io = sends ? ld_tls_send(remote->tls, remote->fd, request) : receive(remote);
        if (io != LD_IO_OK) {
            return fail_in_transit(remote, io);
        }
    }
}

static bool ask(ld_remote *remote, const ld_bytes *words, size_t count, uint64_t deadline_ms,
                ld_value *reply)
{
    ld_buf request = {0};
    ld_out_request(&request, words, count);
    bool answered = exchange(remote, &request, deadline_ms, reply);
    ld_buf_free(&request);
    return answered;
}

static bool dial(ld_remote *remote, const struct addrinfo *address, uint64_t deadline_ms)
{
    hang_up(remote);
    remote->fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (remote->fd < 0 ||
        (connect(remote->fd, address->ai_addr, address->ai_addrlen) != 0 && errno != EINPROGRESS)) {
        return fail(remote, strerror(errno));
    }
    if (!await(remote, POLLOUT, deadline_ms)) {
        return false;
    }
    int error = 0;
    getsockopt(remote->fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    ld_socket_no_delay(remote->fd);
    return !error || fail(remote, strerror(error));
}

/* A stalled replica still accepts connections, so only an answer counts as reaching one. */
static bool reach(ld_remote *remote, uint64_t deadline_ms, ld_value *greeting)
{
    uint64_t soon_ms = ld_now_ms() + CONNECT_MS;
    deadline_ms = soon_ms < deadline_ms ? soon_ms : deadline_ms;
    ld_known_server *server = &remote->servers[remote->in_use];
    const char *problem = remote->looks_up ? look_up(server) : "its address was not found";
    const struct addrinfo *address = server->addresses;
    if (!address) {
        return fail(remote, problem);
    }
    while (address && !dial(remote, address, deadline_ms)) {
        address = address->ai_next;
    }
    ld_address named;
    if (address && remote->trust && ld_address_parse(server->name, &named)) {
        remote->tls = ld_tls_open(remote->trust, named.host);
    }
    bool logs_in = remote->password.size > 0;
    const ld_bytes words[] = {ld_text(logs_in ? "AUTH" : "PING"), ld_view(&remote->password)};
    return address && ask(remote, words, 1 + logs_in, deadline_ms, greeting);
}

bool ld_remote_call(ld_remote *remote, const char *const *command, uint64_t deadline_ms,
                    ld_value *reply)
{
    size_t first = remote->in_use;
    remote->reached = false;
    remote->timed_out = false;
    while (remote->fd < 0) {
        if (!reach(remote, deadline_ms, reply)) {
            ld_remote_move_on(remote);
            if (remote->in_use == first || ld_now_ms() >= deadline_ms) {
                return false;
            }
        } else if (reply->type == '-') {
            hang_up(remote);
            return true;
        }
    }
    remote->reached = true;
    ld_bytes words[8];
    size_t count = 0;
    for (; count < LD_COUNT(words) && command[count]; count++) {
        words[count] = ld_text(command[count]);
    }
    if (ask(remote, words, count, deadline_ms, reply)) {
        return true;
    }
    ld_remote_move_on(remote);
    return false;
}

bool ld_remote_call_patiently(ld_remote *remote, const char *const *command, uint64_t deadline_ms,
                              ld_value *reply)
{
    while (!ld_remote_call(remote, command, deadline_ms, reply)) {
        if (remote->reached || !remote->timed_out || ld_now_ms() >= deadline_ms) {
            return false;
        }
    }
    return true;
}
