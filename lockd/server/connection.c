/* A client's connection: reads its commands, returns replies in order, and bounds its memory. */
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/server/server.h"

#define MAX_PIPELINE 128                /* commands of one connection in progress */
#define MAX_PIPELINE_BYTES (256U << 10) /* and their bytes, past the first */
#define CROWDED 4096                    /* commands in progress beyond which each client gets one */
#define MAX_READ_AHEAD (32U << 10)      /* input taken while commands wait their turn */
#define MAX_UNREAD (16U << 20)          /* replies that one client has not read */
#define MAX_ALL_BUFFERS (256U << 20)    /* all that is buffered for all clients */
#define MAX_BEFORE_AUTH (16U << 10)
#define KEPT_BUFFER 4096 /* an empty buffer that is larger is freed */
#define SMALL_REPLY 4096
#define COMMANDS_A_TURN 256 /* of one connection, before the others get theirs */
#define TURN_MS 5
#define TLS_GREETING "\x16\x03"

static const char unread[] = "it has left 16 MiB of replies unread";
static const char crowded[] = "clients' buffers exceed 256 MiB, and its are among the largest";

void ld_connection_stir(ld_connection *connection)
{
    if (!connection->stirred) {
        TAILQ_INSERT_TAIL(&connection->server->stirred, connection, stirred_link);
    }
    connection->stirred = true;
}

static void unstir(ld_connection *connection)
{
    if (connection->stirred) {
        TAILQ_REMOVE(&connection->server->stirred, connection, stirred_link);
    }
    connection->stirred = false;
}

static void note_hang_up(ld_connection *connection)
{
    if (!connection->hung_up) {
        connection->hung_up = true;
        connection->deserted = ld_socket_silent_ms(connection->watch.fd) > LD_UNREAD_MS;
    }
}

static void on_ready(ld_watch *watch, uint32_t events)
{
    ld_connection *connection = LD_CONTAINER(watch, ld_connection, watch);
    ld_buf *in = connection->tls ? &connection->tls->received : &connection->in;
    bool takes = !connection->tls || in->size < MAX_READ_AHEAD;
    ld_io io = events & EPOLLIN && takes ? ld_receive(watch->fd, in) : LD_IO_OK;
    connection->drained |= io == LD_IO_ENDED;
    if (io == LD_IO_ENDED || events & EPOLLRDHUP) {
        note_hang_up(connection);
    }
    connection->broken |= io == LD_IO_FAILED || events & (EPOLLERR | EPOLLHUP);
    ld_connection_stir(connection);
}

bool ld_connection_has_left(ld_connection *connection)
{
    struct pollfd socket = {.fd = connection->watch.fd, .events = POLLRDHUP};
    if (poll(&socket, 1, 0) <= 0) {
        return false;
    }
    note_hang_up(connection);
    ld_connection_stir(connection);
    return true;
}

/* Closing with input unread resets the connection, which can cost the client its last reply. */
static void discard_input(int fd)
{
    recv(fd, NULL, 2 * LD_MAX_REQUEST, MSG_TRUNC | MSG_DONTWAIT);
}

void ld_connection_accept(ld_server *server, int fd)
{
    if (server->connection_count >= server->max_connections) {
        ld_bytes refusal = ld_text("-ERR max number of clients reached\r\n");
        send(fd, refusal.data, refusal.size, MSG_NOSIGNAL);
        discard_input(fd);
        close(fd);
        server->counters.connections_refused++;
        return;
    }
    ld_connection *connection = ld_alloc(sizeof *connection);
    connection->watch = (ld_watch){.fd = fd, .ready = on_ready};
    connection->server = server;
    connection->id = ++server->counters.connections;
    connection->authenticated = server->credentials.password.size == 0;
    connection->is_admin = server->credentials.admin_password.size == 0;
    connection->tls = server->credentials.tls ? ld_tls_open(server->credentials.tls, NULL) : NULL;
    STAILQ_INIT(&connection->requests);
    LIST_INSERT_HEAD(&server->connections, connection, link);
    server->connection_count++;
    ld_watch_for(&server->loop, &connection->watch, EPOLLIN | EPOLLRDHUP);
}

void ld_connection_give_up(ld_connection *connection)
{
    /* Only a request that runs alone has the hook, and none follows it. */
    ld_request *request = STAILQ_FIRST(&connection->requests);
    while (request && STAILQ_NEXT(request, link)) {
        request = STAILQ_NEXT(request, link);
    }
    if (request && !request->finished && request->on_hang_up) {
        request->on_hang_up(request);
    }
}

void ld_transaction_clear(ld_transaction *transaction)
{
    ld_buf_free(&transaction->commands);
    ld_buf_free(&transaction->watches);
    *transaction = (ld_transaction){0};
}

void ld_connection_close(ld_connection *connection)
{
    ld_server *server = connection->server;
    ld_connection_give_up(connection);
    for (ld_request *request; (request = STAILQ_FIRST(&connection->requests));) {
        STAILQ_REMOVE_HEAD(&connection->requests, link);
        request->connection = NULL;
        if (request->finished) {
            ld_request_free(request);
        }
    }
    unstir(connection);
    LIST_REMOVE(connection, link);
    server->connection_count--;
    server->connection_bytes -= connection->charged;
    ld_backup_abandon(connection);
    ld_tls_close(connection->tls, connection->watch.fd);
    discard_input(connection->watch.fd);
    ld_watch_close(&server->loop, &connection->watch);
    ld_unsubscribe_all(connection);
    ld_transaction_clear(&connection->transaction);
    ld_buf_free(&connection->in);
    ld_buf_free(&connection->out);
    ld_buf_free(&connection->name);
    free(connection);
}

static void collect_replies(ld_connection *connection)
{
    for (ld_request *request;
         (request = STAILQ_FIRST(&connection->requests)) && request->finished;) {
        STAILQ_REMOVE_HEAD(&connection->requests, link);
        connection->request_count--;
        connection->request_bytes -= request->charged;
        ld_buf_add(&connection->out, ld_view(&request->reply));
        ld_request_free(request);
    }
}

static bool has_room(const ld_connection *connection)
{
    const ld_server *server = connection->server;
    return connection->request_count == 0 ||
           (!connection->paused && connection->request_count < MAX_PIPELINE &&
            connection->request_bytes < MAX_PIPELINE_BYTES &&
            server->request_count - server->blocked < CROWDED);
}

/* There is no telling where the next request would start, so the connection ends. */
static void reject(ld_connection *connection, const char *problem)
{
    ld_request *request = ld_request_new(connection->server, connection, NULL);
    ld_out_error(ld_request_out(request), "ERR Protocol error: %s", problem);
    ld_request_finish(request);
    connection->closing = true;
}

/* Starts the commands that have arrived. Returns whether it stopped for want of input. */
static bool take_commands(ld_connection *connection)
{
    ld_argv *argv = &connection->server->argv;
    ld_bytes rest = ld_view(&connection->in);
    bool starved = false;
    if (!connection->has_spoken && ld_equal(ld_prefix(rest, 2), ld_text(TLS_GREETING))) {
        reject(connection, "this port does not speak TLS");
    }
    connection->has_spoken |= rest.size > 0;
    for (size_t taken = 0; !connection->closing && has_room(connection); taken++) {
        if (taken == COMMANDS_A_TURN) {
            ld_connection_stir(connection);
            break;
        }
        ld_parsed parsed = ld_parse_request(rest, argv);
        if (parsed == LD_MALFORMED) {
            reject(connection, argv->problem);
        } else if (parsed == LD_INCOMPLETE) {
            starved = connection->authenticated || rest.size <= MAX_BEFORE_AUTH;
            if (starved) {
                break;
            }
            reject(connection, "a request before AUTH may have 16384 bytes at most");
        } else if (argv->count == 0 ||
                   connection->server->dispatch(connection, argv, argv->wire_size == rest.size)) {
            rest = ld_after(rest, argv->wire_size);
        } else {
            break;
        }
    }
    ld_buf_drop(&connection->in, connection->in.size - rest.size);
    return starved;
}

static void drop(ld_connection *connection, const char *why)
{
    ld_log(RINGSTAR_LOG_WARNING, "closing client %" PRIu64 ": %s", connection->id, why);
    connection->server->counters.connections_dropped++;
    ld_connection_close(connection);
}

static void trim(ld_buf *buf)
{
    if (buf->size == 0 && buf->capacity > KEPT_BUFFER) {
        ld_buf_free(buf);
    }
}

static void charge(ld_connection *connection, size_t coming)
{
    const ld_transaction *transaction = &connection->transaction;
    trim(&connection->in);
    trim(&connection->out);
    size_t bytes = connection->in.capacity + connection->out.capacity + connection->request_bytes +
                   transaction->commands.capacity + transaction->watches.capacity + coming;
    bytes += connection->tls ? connection->tls->unsent.capacity : 0;
    connection->server->connection_bytes += bytes - connection->charged;
    connection->charged = bytes;
}

static bool make_room(ld_connection *connection, size_t size)
{
    charge(connection, size);
    if (connection->out.size + connection->request_bytes > MAX_UNREAD) {
        connection->overflow = unread;
    } else if (connection->server->connection_bytes > MAX_ALL_BUFFERS) {
        connection->overflow = crowded;
    }
    return !connection->overflow;
}

bool ld_connection_may_hold(ld_connection *connection, size_t reply_size)
{
    return reply_size <= SMALL_REPLY || make_room(connection, reply_size);
}

/* A message goes behind the replies that are ready, one of which may confirm its subscription. */
ld_out ld_connection_push(ld_connection *connection, size_t size)
{
    collect_replies(connection);
    ld_connection_stir(connection);
    return (ld_out){make_room(connection, size) ? &connection->out : NULL, connection->resp3};
}

static void drop_largest(ld_server *server)
{
    ld_connection *largest = NULL;
    for (ld_connection *at = LIST_FIRST(&server->connections); at; at = LIST_NEXT(at, link)) {
        if (!largest || at->charged > largest->charged) {
            largest = at;
        }
    }
    if (largest) {
        drop(largest, crowded);
    }
}

static uint32_t wanted_events(const ld_connection *connection, bool starved)
{
    bool reads = !connection->closing && !connection->drained &&
                 (starved || connection->in.size < MAX_READ_AHEAD);
    return (reads ? EPOLLIN : 0U) | (connection->hung_up ? 0U : EPOLLRDHUP) |
           (ld_tls_would_send(connection->tls, &connection->out) ? EPOLLOUT : 0U);
}

/* Here and not as it arrives, so that a crowd of handshakes takes turns with the replica. */
static void decrypt(ld_connection *connection)
{
    ld_io io = ld_tls_unwrap(connection->tls, &connection->in);
    connection->drained |= io == LD_IO_ENDED;
    if (io == LD_IO_ENDED) {
        note_hang_up(connection);
    }
    connection->broken |= io == LD_IO_FAILED || connection->tls->unsent.size > MAX_UNREAD;
}

static void serve(ld_connection *connection)
{
    if (connection->overflow) {
        drop(connection, connection->overflow);
        return;
    }
    if (connection->tls) {
        decrypt(connection);
    }
    if (connection->broken) {
        ld_connection_close(connection);
        return;
    }
    collect_replies(connection);
    bool starved = take_commands(connection);
    connection->closing |= starved && connection->drained;
    if (connection->hung_up) {
        ld_connection_give_up(connection);
    }
    collect_replies(connection);

    if (ld_tls_send(connection->tls, connection->watch.fd, &connection->out) == LD_IO_FAILED ||
        (connection->closing && connection->request_count == 0 &&
         !ld_tls_would_send(connection->tls, &connection->out))) {
        ld_connection_close(connection);
    } else if (connection->out.size > MAX_UNREAD) {
        drop(connection, unread);
    } else {
        charge(connection, 0);
        ld_watch_for(&connection->server->loop, &connection->watch,
                     wanted_events(connection, starved));
    }
}

void ld_serve_connections(ld_server *server)
{
    if (TAILQ_EMPTY(&server->stirred)) {
        return;
    }
    uint64_t until_ms = ld_now_ms() + TURN_MS;
    for (ld_connection *connection; (connection = TAILQ_FIRST(&server->stirred));) {
        /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misses that TAILQ_REMOVE moves the head */
        unstir(connection);
        serve(connection);
        if (server->connection_bytes > MAX_ALL_BUFFERS) {
            drop_largest(server);
        }
        if (ld_now_ms() >= until_ms && !server->closed) {
            return;
        }
    }
}
