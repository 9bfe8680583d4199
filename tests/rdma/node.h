/* Ends of real links for tests: each checks the numbered messages it gets and keeps its log. */
#ifndef RS_TESTS_RDMA_NODE_H
#define RS_TESTS_RDMA_NODE_H

#include "rdma/net.h"
#include "tests/rdma/unit.h"

#include <pthread.h>
#include <sys/types.h>

#define SECRET "the secret of this test's cluster"
#define PATIENCE_NS (30 * RINGSTAR_SECOND)

enum { FIRST_SEAT = 10, MAX_SEATS = 4 }; /* a replica's clients count as peers from here on */
enum { MAX_NODES = 9, MAX_MESSAGE = 2 << 20, MAX_BACKLOG = 3 << 20 };

struct node {
    struct rs_net_options options; /* may be changed until node_open() */
    struct rs_net_term terms[2];
    char address[RINGSTAR_MAX_ADDRESS];
    int port_holder;
    char error[512];
    struct rs_net *net;
    bool frozen;              /* left out by run_nodes(), as if its process were stopped */
    bool echoes;              /* answers each message with one of the same size */
    const char *veto;         /* what its handler says of every message */
    void (*on_message)(void); /* also called for each */
    size_t flood_size; /* if not 0, run_nodes() keeps messages of this size going to all peers */

    struct link_state {
        bool up;
        unsigned downs;
        uint64_t incarnation;
        uint64_t sent; /* these two restart with each connection */
        uint64_t received;
    } peers[FIRST_SEAT + MAX_SEATS];

    pthread_mutex_t log_lock;
    char log[16384];
};

/* Of every node in this process. */
extern ringstar_transport test_transport;

/* Sets `test_transport` from the first argument. In a process that peer_start() made, runs the peer
 * and never returns. */
void take_arguments(int argc, char **argv);

uint64_t now_ns(void);

/* A node with a fresh address that is not open yet. remove_nodes() ends it. */
struct node *node_create(uint32_t id);
void node_move(struct node *node, const char *host); /* keeps the port */
ringstar_code node_try_open(struct node *node);
struct node *node_open(struct node *node);
void node_close(struct node *node);
void node_dial(struct node *node, const struct node *peer);

/* Dials and waits until both ends are up. */
void node_connect(struct node *node, struct node *peer);

/* Queues the next numbered message; false if it was not taken. */
bool node_send(struct node *node, uint32_t peer, size_t size);

/* Sends a message each way and waits for both. */
void node_exchange(struct node *node, struct node *peer);

/* One poll and flush. Returns whether anything happened. */
bool node_pass(struct node *node);

/* Sleeps as the runtime would, but for no longer than `limit_ns`. */
void node_rest(struct node *node, uint64_t limit_ns);

/* How often `text` is in its log. */
unsigned node_logged(struct node *node, const char *text);

/* One pass of every open node, and a short sleep if none had work. Fails after `deadline_ns`. */
void run_nodes(uint64_t deadline_ns, const char *awaited);

#define RUN_UNTIL(condition)                                                                       \
    for (uint64_t deadline_ns = now_ns() + PATIENCE_NS; !(condition);)                             \
    run_nodes(deadline_ns, #condition)

/* For showing that something does not happen. */
void run_for(uint64_t duration_ns);

/* Runs a node with the id, address and silence of `like` in a process of its own. It dials
 * `target`, and floods it if `like` would. */
pid_t peer_start(const struct node *like, const struct node *target);
void peer_stop(void);
void peer_kill(void);

/* The teardown of every test. */
int remove_nodes(void **state);

#define NODE_TEST(test) cmocka_unit_test_teardown(test, remove_nodes)

/* Entries of a directory such as /proc/self/fd. */
size_t count_entries(const char *path);

#endif
