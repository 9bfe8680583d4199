/* One end of a circuit, against openings and messages that come late or twice. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include "core/carrier.h"

#include <cmocka.h>

enum { OPENER = 1, CARRIER = 2, SELF = 3 };

/* An envelope and the most that follows one here. */
struct packet {
    struct rs_envelope envelope;
    struct rs_greeting greeting;
};

struct end {
    struct rs_context context;
    struct rs_relay relay;
    struct packet sent;   /* the last, to the carrier */
    uint64_t incarnation; /* of the opener while its circuit is up, or 0 */
    unsigned messages;
};

static void *reserve(void *arg, uint32_t peer, size_t size)
{
    struct end *end = arg;
    assert_int_equal(peer, CARRIER);
    assert_true(size <= sizeof end->sent);
    return &end->sent;
}

static void ignore_line(void *arg, ringstar_log_level level, const char *message)
{
    (void)arg;
    (void)level;
    (void)message;
}

static void up(void *arg, uint32_t peer, const struct rs_greeting *greeting)
{
    struct end *end = arg;
    end->context.connected |= rs_bit(peer);
    if (peer == OPENER) {
        assert_int_equal(end->incarnation, 0);
        end->incarnation = greeting->incarnation;
    }
}

static void down(void *arg, uint32_t peer)
{
    struct end *end = arg;
    assert_int_equal(peer, OPENER);
    assert_int_not_equal(end->incarnation, 0);
    end->context.connected &= ~rs_bit(peer);
    end->incarnation = 0;
}

static const char *count_message(void *arg, uint32_t peer, const void *data, size_t size)
{
    struct end *end = arg;
    (void)data;
    (void)size;
    assert_int_equal(peer, OPENER);
    end->messages++;
    return NULL;
}

static int set_up(void **state)
{
    struct end *end = calloc(1, sizeof *end);
    if (end == NULL) {
        return -1;
    }
    end->context = (struct rs_context){.host = {.arg = end, .reserve = reserve, .log = ignore_line},
                                       .id = SELF,
                                       .relay = &end->relay};
    rs_settings_from_config(&end->context.settings, &(ringstar_config){.id = SELF});
    end->relay.context = &end->context;
    end->relay.handlers = (struct rs_relay_handlers){end, up, down, count_message};
    rs_relay_link_up(&end->relay, CARRIER, &(struct rs_greeting){0});
    *state = end;
    return 0;
}

static int tear_down(void **state)
{
    free(*state);
    return 0;
}

static struct packet packet_of(uint32_t stream, uint32_t answer, uint16_t flags)
{
    return (struct packet){
        .envelope = {.header = {.type = RS_MSG_RELAYED, .flags = flags, .stream = stream},
                     .answer = answer,
                     .from = OPENER,
                     .to = SELF,
                     .carriers = {CARRIER}}};
}

static void deliver(struct end *end, struct packet packet)
{
    assert_null(rs_relay_receive(&end->relay, CARRIER, &packet.envelope.header, sizeof packet));
}

/* Returns the number that this end adds to the circuit's name. */
static uint32_t open_from(struct end *end, uint32_t stream, uint64_t incarnation)
{
    struct packet opening = packet_of(stream, 0, RS_RELAY_OPEN);
    opening.greeting.incarnation = incarnation;
    deliver(end, opening);
    assert_int_equal(end->sent.envelope.header.flags, RS_RELAY_ACCEPT);
    return end->sent.envelope.answer;
}

static void an_opening_that_comes_twice_revives_no_message(void **state)
{
    struct end *end = *state;
    uint32_t answer = open_from(end, 7, 100);
    deliver(end, packet_of(7, answer, 0));
    assert_int_equal(end->messages, 1);
    deliver(end, packet_of(7, answer, RS_RELAY_CLOSE));
    assert_int_equal(end->incarnation, 0);

    open_from(end, 7, 100);
    deliver(end, packet_of(7, answer, 0));
    assert_int_equal(end->messages, 1);
    assert_int_equal(end->incarnation, 0);
    assert_int_equal(end->sent.envelope.header.flags, RS_RELAY_CLOSE);
}

static void a_new_opening_takes_the_old_circuit_down_first(void **state)
{
    struct end *end = *state;
    uint32_t old_answer = open_from(end, 7, 100);
    deliver(end, packet_of(7, old_answer, 0));
    assert_int_equal(end->incarnation, 100);

    uint32_t answer = open_from(end, 8, 200);
    assert_int_equal(end->incarnation, 0);
    assert_int_equal(rs_relay_via(&end->relay, OPENER), 0);
    deliver(end, packet_of(7, old_answer, 0));
    assert_int_equal(end->messages, 1);
    deliver(end, packet_of(8, answer, 0));
    assert_int_equal(end->messages, 2);
    assert_int_equal(end->incarnation, 200);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(an_opening_that_comes_twice_revives_no_message, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_new_opening_takes_the_old_circuit_down_first, set_up,
                                        tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
