/* Peers that are refused or cut off: each gets one log line, and the others carry on. */
#include "rdma/handshake.h"
#include "rdma/ring.h"
#include "rdma/verbs.h"
#include "tests/rdma/node.h"
#include "tests/rdma/suites.h"

#include <sodium.h>
#include <stdio.h>
#include <string.h>

/* Replica 1 is under test, and has a sound connection to replica 3 throughout. */
static struct node *one;
static struct node *bystander;

static void start_cluster(uint64_t silence_ns)
{
    one = node_create(1);
    one->options.silence_ns = silence_ns;
    bystander = node_create(3);
    bystander->options.silence_ns = silence_ns;
    node_connect(node_open(bystander), node_open(one));
}

static int start_patient_cluster(void **state)
{
    (void)state;
    start_cluster(3600 * RINGSTAR_SECOND);
    return 0;
}

static void expect_one_warning(const char *line)
{
    RUN_UNTIL(node_logged(one, line));
    assert_int_equal(node_logged(one, "warning: "), 1);
    assert_int_equal(node_logged(one, "error: "), 0);
    node_exchange(one, bystander);
    assert_int_equal(one->peers[3].downs, 0);
}

/* Both ends dial, several times each. */
static void expect_refusal(struct node *two, const char *at_one, const char *at_two)
{
    node_dial(node_open(two), one);
    RUN_UNTIL(node_logged(two, at_two));
    node_dial(one, two);
    run_for(100 * RINGSTAR_MS);
    expect_one_warning(at_one);
    assert_int_equal(node_logged(two, "warning: "), 1);
    char where[RINGSTAR_MAX_ADDRESS + 8];
    snprintf(where, sizeof where, "(host %.*s)", (int)strcspn(two->address, ":"), two->address);
    assert_int_equal(node_logged(one, where), test_transport != RINGSTAR_TRANSPORT_SHM);
    assert_false(one->peers[2].up || one->peers[2].downs || two->peers[1].up);
}

static void a_wrong_secret_is_refused(void **state)
{
    (void)state;
    struct node *two = node_create(2);
    two->options.secret_size--;
    expect_refusal(two, "refused replica 2: authentication failed: its secret differs",
                   "refused replica 1: authentication failed: its secret differs");
}

static void a_missing_secret_is_refused(void **state)
{
    (void)state;
    struct node *two = node_create(2);
    two->options.secret = NULL;
    two->options.allow_unauthenticated = true;
    expect_refusal(two, "refused replica 2: it has no secret", "replica 1: it has a secret");
}

static void another_cluster_is_refused(void **state)
{
    (void)state;
    struct node *two = node_create(2);
    two->terms[0] = (struct rs_net_term){"cluster", "other"};
    expect_refusal(two,
                   "refused replica 2: its cluster is \"other\", but this replica's is \"test\"",
                   "refused replica 1: its cluster is \"test\", but this replica's is \"other\"");
}

static void a_wrong_list_of_peers_is_pointed_out(void **state)
{
    (void)state;
    struct node *two = node_open(node_create(2));
    rs_net_dial(two->net, 4, one->address);
    RUN_UNTIL(node_logged(two, "refused replica 4: replica 1 answers at its address"));
    expect_one_warning("refused replica 2: it takes this address for replica 4");
}

static void a_message_that_the_handler_rejects_closes_the_link(void **state)
{
    (void)state;
    struct node *two = node_open(node_create(2));
    node_connect(two, one);
    one->veto = "an append of the wrong size";
    assert_true(node_send(two, 1, 64));
    assert_true(node_send(two, 1, 64));
    RUN_UNTIL(one->peers[2].downs == 1);
    assert_int_equal(one->peers[2].received, 1);
    one->veto = NULL;
    RUN_UNTIL(two->peers[1].downs == 1);
    node_exchange(one, two);
    expect_one_warning("closed the link to replica 2: an append of the wrong size");
}

/* ---- A replica 2 that the test steers record by record and write by write ---- */

struct puppet {
    struct rs_site site;
    struct rs_identity identity;
    struct rs_handshake handshake;
    struct rs_link *link;
    struct rs_ring out;
    uint8_t sent[RS_TURN_DONE][RS_RECORD_BYTES];
    uint8_t heard[RS_RECORD_BYTES];
    const char *ended;
};

static bool puppet_hears(struct puppet *puppet)
{
    bool received = false;
    puppet->ended = puppet->link->transport->progress(puppet->link, puppet->heard, &received);
    return received || puppet->ended;
}

static void puppet_dial(struct puppet *puppet)
{
    const struct rs_transport *transports[] = {&rs_transport_verbs, &rs_transport_shm,
                                               &rs_transport_tcp};
    struct rs_net_options options = one->options;
    struct rs_endpoints found = {0};
    uint8_t challenge[RS_KEY_BYTES];
    *puppet = (struct puppet){.site = {.transport = transports[test_transport],
                                       .ring_bytes = 4096,
                                       .silence_ns = PATIENCE_NS,
                                       .alarm.fd = -1}};
    options.id = 2;
    rs_identity_init(&puppet->identity, &options);
    randombytes_buf(challenge, sizeof challenge);
    rs_handshake_init(&puppet->handshake, &puppet->identity, 1, challenge);
    if (puppet->site.transport->uses_ip) {
        assert_null(rs_address_resolve(one->address, &found));
    }
    puppet->link = puppet->site.transport->dial(&puppet->site, one->address, found.at);
    assert_non_null(puppet->link);
    RUN_UNTIL(puppet_hears(puppet) || puppet->link->connected);
    assert_null(puppet->ended);
}

static void puppet_asks(struct puppet *puppet, const void *record)
{
    assert_null(puppet->link->transport->send(puppet->link, record));
    RUN_UNTIL(puppet_hears(puppet));
}

static void puppet_join(struct puppet *puppet)
{
    puppet_dial(puppet);
    struct rs_handshake *handshake = &puppet->handshake;
    struct rs_link *link = puppet->link;
    struct rs_offer offer = {.ring_bytes = puppet->site.ring_bytes};
    while (handshake->turn != RS_TURN_DIALLER_OFFER) {
        uint8_t *record = puppet->sent[handshake->turn];
        rs_handshake_write(handshake, &offer, record);
        puppet_asks(puppet, record);
        assert_null(puppet->ended);
        assert_null(rs_handshake_read(handshake, puppet->heard));
    }
    assert_null(link->transport->attach(link, &handshake->offer));
    assert_null(link->transport->expose(link, &offer));
    rs_handshake_write(handshake, &offer, puppet->sent[RS_TURN_DIALLER_OFFER]);
    assert_null(link->transport->send(link, puppet->sent[RS_TURN_DIALLER_OFFER]));
    puppet->out = (struct rs_ring){link->outgoing, handshake->offer.ring_bytes,
                                   rs_handshake_nonce(handshake, false), 0};
    RUN_UNTIL(one->peers[2].up);
}

static void puppet_posts(struct puppet *puppet, size_t offset, size_t size)
{
    struct rs_write write = {(uint32_t)offset, (uint32_t)size};
    puppet->link->transport->post(puppet->link, &write, 1, true);
}

static void puppet_leaves(struct puppet *puppet)
{
    puppet->link->transport->destroy(puppet->link);
    RUN_UNTIL(!one->peers[2].up);
}

static void another_wire_version_is_refused(void **state)
{
    (void)state;
    struct puppet puppet;
    puppet_dial(&puppet);
    rs_handshake_write(&puppet.handshake, NULL, puppet.sent[0]);
    puppet.sent[0][8] = 2;
    puppet_asks(&puppet, puppet.sent[0]);
    assert_int_equal(puppet.heard[8], 1);
    puppet_asks(&puppet, puppet.sent[0]);
    assert_non_null(puppet.ended);
    puppet_leaves(&puppet);
    expect_one_warning("refused a peer: its wire version is 2, but this replica's is 1");
}

static void a_replayed_handshake_is_refused_and_gets_no_ring(void **state)
{
    (void)state;
    struct puppet first;
    struct puppet replay;
    puppet_join(&first);
    puppet_dial(&replay);
    puppet_asks(&replay, first.sent[RS_TURN_DIALLER_HELLO]);
    puppet_asks(&replay, first.sent[RS_TURN_DIALLER_PROOF]);
    assert_null(replay.ended);
    assert_true(sodium_is_zero(replay.heard + 16, RS_RECORD_BYTES - 16));
    puppet_asks(&replay, first.sent[RS_TURN_DIALLER_OFFER]);
    assert_non_null(replay.ended);
    expect_one_warning("refused replica 2: authentication failed");
    assert_int_equal(one->peers[2].downs, 0);
    puppet_leaves(&first);
    puppet_leaves(&replay);
}

static void garbage_in_a_ring_closes_the_link(void **state)
{
    (void)state;
    struct puppet puppet;
    start_cluster(RINGSTAR_SECOND);
    puppet_join(&puppet);
    uint8_t seed[randombytes_SEEDBYTES] = {1};
    randombytes_buf_deterministic(puppet.out.region + RS_RING_FRAMES, 4096, seed);
    rs_ring_put_note(&puppet.out, &(struct rs_note){.written = 4096, .serial = 1});
    puppet_posts(&puppet, RS_RING_NOTE, RS_RING_FRAMES + 4096);
    expect_one_warning("closed the link to replica 2: garbage in its ring");
    assert_int_equal(one->peers[2].received, 0);
    assert_false(one->peers[2].up);
    puppet_leaves(&puppet);
}

/* With shm there is no such write: nothing but the ring is mapped. */
static void a_write_beyond_the_ring_closes_the_link(void **state)
{
    (void)state;
    struct puppet puppet;
    puppet_join(&puppet);
    size_t end = puppet.link->outgoing_bytes;
    if (test_transport == RINGSTAR_TRANSPORT_TCP) {
        uint32_t write[4] = {htole32((uint32_t)end - 4), htole32(8)};
        assert_int_equal(send(puppet.link->doorbell_fd, write, sizeof write, 0), sizeof write);
        expect_one_warning("closed the link to replica 2: it wrote outside its ring");
    } else {
        rs_verbs_of(puppet.link)->remote.address += 4;
        puppet_posts(&puppet, end - 8, 8);
    }
    RUN_UNTIL(one->peers[2].downs == 1);
    node_exchange(one, bystander);
    puppet_leaves(&puppet);
}

/* The key belongs to replica 2's live connection, and is tried from one that has proved nothing. */
static void a_key_is_useless_on_another_connection(void **state)
{
    (void)state;
    struct puppet member;
    struct puppet stranger;
    puppet_join(&member);
    puppet_dial(&stranger);
    assert_null(rs_verbs_attach(stranger.link, &member.handshake.offer));
    uint64_t empty_message = 0;
    struct rs_ring forged = member.out;
    forged.region = stranger.link->outgoing;
    rs_ring_put(&forged, &empty_message, sizeof empty_message, 0);
    puppet_posts(&stranger, RS_RING_FRAMES, RS_RING_LINE);
    RUN_UNTIL(puppet_hears(&stranger));
    assert_non_null(stranger.ended);
    node_exchange(one, bystander);
    assert_int_equal(one->peers[2].received, 0);

    rs_ring_put(&member.out, &empty_message, sizeof empty_message, 0);
    puppet_posts(&member, RS_RING_FRAMES, RS_RING_LINE);
    RUN_UNTIL(one->peers[2].received == 1);
    puppet_leaves(&member);
    puppet_leaves(&stranger);
}

static void connections_that_say_nothing_do_not_shut_a_peer_out(void **state)
{
    (void)state;
    enum { IDLERS = 70 };
    static struct puppet idlers[IDLERS];
    for (size_t i = 0; i < IDLERS; i++) {
        puppet_dial(&idlers[i]);
    }
    RUN_UNTIL(puppet_hears(&idlers[0]));
    assert_non_null(idlers[0].ended);
    struct node *two = node_open(node_create(2));
    node_connect(two, one);
    node_close(two);
    for (size_t i = 0; i < IDLERS; i++) {
        puppet_leaves(&idlers[i]);
    }
}

#define CLUSTER_TEST(test)                                                                         \
    cmocka_unit_test_setup_teardown(test, start_patient_cluster, remove_nodes)

int run_refusal_tests(void)
{
    const struct CMUnitTest tests[] = {
        CLUSTER_TEST(a_wrong_secret_is_refused),
        CLUSTER_TEST(a_missing_secret_is_refused),
        CLUSTER_TEST(another_cluster_is_refused),
        CLUSTER_TEST(a_wrong_list_of_peers_is_pointed_out),
        CLUSTER_TEST(a_message_that_the_handler_rejects_closes_the_link),
        CLUSTER_TEST(another_wire_version_is_refused),
        CLUSTER_TEST(a_replayed_handshake_is_refused_and_gets_no_ring),
        NODE_TEST(garbage_in_a_ring_closes_the_link),
        CLUSTER_TEST(connections_that_say_nothing_do_not_shut_a_peer_out),
    };
    const struct CMUnitTest remote[] = {CLUSTER_TEST(a_write_beyond_the_ring_closes_the_link)};
    const struct CMUnitTest keys[] = {CLUSTER_TEST(a_key_is_useless_on_another_connection)};
    int failed = cmocka_run_group_tests_name("refusals", tests, NULL, NULL);
    if (test_transport != RINGSTAR_TRANSPORT_SHM) {
        failed += cmocka_run_group_tests_name("bounds", remote, NULL, NULL);
    }
    if (test_transport == RINGSTAR_TRANSPORT_VERBS) {
        failed += cmocka_run_group_tests_name("keys", keys, NULL, NULL);
    }
    return failed;
}
