/* Loads a server on loopback with clients that each acquire and release a lock by script, one call
 * at a time, and prints the calls a second. Usage: script-load PORT CLIENTS SECONDS */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "lockd/base/messages.h"
#include "lockd/io/endpoints.h"
#include "lockd/io/loop.h"
#include "lockd/script/frames.h"

static const char *const scripts[] = {
    "if redis.call('set', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) then return 1 end return 0",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
};

typedef struct client {
    ld_watch watch;
    ld_buf in;
    ld_buf out;
    char name[32];
    uint64_t calls;
} client;

static char shas[2][LD_SHA_SIZE + 1];
static uint64_t calls;

/* Its first call of each script sends the source. */
static void call(client *c)
{
    bool first = c->calls < 2;
    const ld_bytes words[] = {ld_text(first ? "EVAL" : "EVALSHA"),
                              ld_text(first ? scripts[c->calls] : shas[c->calls % 2]),
                              ld_text("1"),
                              ld_text(c->name),
                              ld_text("a5c1e9d04b7f4c2e8d3a6b90f1e27c48"),
                              ld_text("60000")};
    ld_out_request(&c->out, words, LD_COUNT(words));
    if (ld_send(c->watch.fd, &c->out) != LD_IO_OK || c->out.size) {
        ld_fatal("the server does not take a request");
    }
}

static void on_reply(ld_watch *watch, uint32_t events)
{
    (void)events;
    client *c = LD_CONTAINER(watch, client, watch);
    if (ld_receive(watch->fd, &c->in) != LD_IO_OK) {
        ld_fatal("the server closed the connection");
    }
    if (c->in.size < 4) {
        return;
    }
    if (!ld_equal(ld_view(&c->in), ld_text(":1\r\n"))) {
        ld_fatal("a script answered %.*s", (int)c->in.size, c->in.data);
    }
    c->in.size = 0;
    c->calls++;
    calls++;
    call(c);
}

static void run_for(ld_loop *loop, uint64_t span_ms)
{
    for (uint64_t end_ms = ld_now_ms() + span_ms; ld_now_ms() < end_ms;) {
        ld_loop_turn(loop, RINGSTAR_MS);
    }
}

int main(int argc, char **argv)
{
    int64_t numbers[3];
    for (int i = 0; i < 3; i++) {
        if (argc != 4 || !ld_parse_integer(ld_text(argv[i + 1]), &numbers[i]) || numbers[i] < 1) {
            ld_fatal("usage: script-load PORT CLIENTS SECONDS");
        }
    }
    const struct sockaddr_in server = {.sin_family = AF_INET,
                                       .sin_port = htons((uint16_t)numbers[0]),
                                       .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    ld_loop loop;
    ld_loop_open(&loop);
    for (size_t i = 0; i < LD_COUNT(scripts); i++) {
        ld_script_sha(ld_text(scripts[i]), shas[i]);
    }
    client *clients = ld_alloc((size_t)numbers[1] * sizeof *clients);
    for (client *c = clients; c < clients + numbers[1]; c++) {
        c->watch = (ld_watch){.fd = socket(AF_INET, SOCK_STREAM, 0), .ready = on_reply};
        if (c->watch.fd < 0 ||
            connect(c->watch.fd, (const struct sockaddr *)&server, sizeof server) != 0) {
            ld_fatal("cannot connect to port %s", argv[1]);
        }
        (void)snprintf(c->name, sizeof c->name, "lock:%d:%td", getpid(), c - clients);
        ld_socket_no_delay(c->watch.fd);
        ld_watch_for(&loop, &c->watch, EPOLLIN);
        call(c);
    }
    run_for(&loop, 300);
    calls = 0;
    run_for(&loop, (uint64_t)numbers[2] * 1000);
    printf("%.0f\n", (double)calls / (double)numbers[2]);
    free(clients);
    return 0;
}
