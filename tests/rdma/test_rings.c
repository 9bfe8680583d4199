/* Rings and channels over a link whose bytes land late and in any order. */
#include "tests/rdma/traffic.h"
#include "tests/rdma/unit.h"
#include "tests/rdma/wire.h"

#define NONCE UINT64_C(0x5eed5eed5eed5eed)

static struct end *writer;
static struct end *reader;

static int set_up(void **state)
{
    (void)state;
    writer = wire_open(NONCE);
    reader = writer->far;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    wire_close(writer);
    return 0;
}

static void pass(struct end *end)
{
    end_poll(end);
    rs_channel_flush(&end->channel);
    wire_land(end, SIZE_MAX);
}

static void deliver_all(void)
{
    for (int round = 0; round < 10000 && reader->received < writer->sent; round++) {
        pass(writer);
        pass(reader);
    }
    assert_int_equal(reader->received, writer->sent);
    assert_null(reader->link.broken);
}

static void expect_broken(struct end *end, const char *cause, bool misbehaved)
{
    assert_non_null(end->link.broken);
    assert_non_null(strstr(end->link.broken, cause));
    assert_int_equal(end->link.misbehaved, misbehaved);
}

static void bytes_may_land_in_any_order_on_every_lap(void **state)
{
    (void)state;
    uint64_t random = 1;
    while (reader->channel.in.position < 50 * WIRE_RING) {
        assert_true(end_send(writer, traffic_random(&random, 100) * 8));
        rs_channel_flush(&writer->channel);
        while (writer->flight_count > 0) {
            wire_land(writer, 1);
            end_poll(reader);
        }
        assert_int_equal(reader->received, writer->sent);
        pass(reader);
        end_poll(writer);
    }
}

static void frames_of_every_size_cross_the_end_of_the_ring(void **state)
{
    (void)state;
    size_t crossings = 0;
    for (size_t size = 0; size <= WIRE_RING / 2; size += 8) {
        uint64_t lap = writer->channel.out.position / WIRE_RING;
        assert_true(end_send(writer, size));
        deliver_all();
        crossings += writer->channel.out.position / WIRE_RING != lap &&
                     writer->channel.out.position % WIRE_RING != 0;
    }
    assert_true(crossings > 30);
}

/* Puts a frame on the second line of a ring of its own, and returns the reader's end. */
static struct rs_ring ring_with_frame(size_t size)
{
    static uint64_t region[(RS_RING_FRAMES + RS_RING_MIN_BYTES) / 8];
    uint8_t payload[RS_RING_MIN_BYTES / 4];
    for (size_t i = 0; i < size; i++) {
        payload[i] = (uint8_t)(i % 251);
    }
    struct rs_ring in = {(uint8_t *)region, RS_RING_MIN_BYTES, NONCE, RS_RING_LINE};
    struct rs_ring out = in;
    rs_ring_put(&out, payload, size, 7);
    return in;
}

/* The words were worked out from docs/rings.md. Other releases read what this one writes. */
static void a_frame_has_the_documented_header(void **state)
{
    (void)state;
    struct rs_ring in = ring_with_frame(600);
    assert_int_equal(rs_ring_load(&in, rs_ring_offset(&in)), UINT64_C(0x9018c35ddf48ab16));
    assert_int_equal(rs_ring_load(&in, rs_ring_offset(&in) + 8), UINT64_C(0x00000007004beed5));
}

static void the_checksum_covers_every_byte_of_a_frame(void **state)
{
    (void)state;
    for (size_t size = 8; size <= rs_ring_max_frame(RS_RING_MIN_BYTES) - RS_RING_HEADER;
         size += 8) {
        struct rs_ring in = ring_with_frame(size);
        uint8_t *bytes = in.region + rs_ring_offset(&in);
        struct rs_frame frame;
        for (size_t i = 0; i < RS_RING_HEADER + size; i++) {
            bytes[i] ^= 1;
            assert_false(rs_ring_peek(&in, &frame));
            bytes[i] ^= 1;
        }
        assert_true(rs_ring_peek(&in, &frame));
    }
}

static void an_earlier_lap_is_not_read_again(void **state)
{
    (void)state;
    while (writer->channel.out.position < WIRE_RING) {
        assert_true(end_send(writer, 8));
        deliver_all();
    }
    /* Even when the tag has come round again, so that only the checksum tells. */
    struct rs_ring later = reader->channel.in;
    struct rs_frame frame;
    assert_false(end_poll(reader));
    later.position = 0;
    assert_true(rs_ring_peek(&later, &frame));
    later.position = (uint64_t)WIRE_RING << 16;
    assert_true(rs_ring_may_have_frame(&later));
    assert_false(rs_ring_peek(&later, &frame));
}

static void a_full_ring_holds_the_writer_until_credit_comes(void **state)
{
    (void)state;
    while (rs_channel_backlog(&writer->channel) == 0) {
        assert_true(end_send(writer, 40));
        pass(writer);
    }
    assert_int_equal(writer->channel.out.position, WIRE_RING);
    while (end_send(writer, 4000)) {
        assert_false(rs_channel_flush(&writer->channel));
    }
    assert_int_equal(rs_channel_arm(&writer->channel), RS_REST_UNTIL_DOORBELL);
    wire_land(writer, SIZE_MAX);
    pass(reader);
    assert_true(writer->rung);
    deliver_all();
}

static void sleep_on_a_full_ring(void)
{
    while (rs_channel_backlog(&writer->channel) == 0) {
        assert_true(end_send(writer, 40));
        rs_channel_flush(&writer->channel);
        wire_land(writer, SIZE_MAX);
    }
    assert_int_equal(rs_channel_arm(&writer->channel), RS_REST_UNTIL_DOORBELL);
    wire_land(writer, SIZE_MAX);
}

/* The reader finds one frame at a time. After each, `returns_credit` makes it write a note for a
 * reason of its own, so that no note ever has much credit to give. */
static void expect_doorbell_despite(void (*returns_credit)(void))
{
    static uint8_t frames[WIRE_RING];
    uint8_t *ring = reader->link.incoming + RS_RING_FRAMES;
    sleep_on_a_full_ring();
    memcpy(frames, ring, WIRE_RING);
    memset(ring, 0, WIRE_RING);
    for (size_t at = 0; at < WIRE_RING; at += RS_RING_LINE) {
        memcpy(ring + at, frames + at, RS_RING_LINE);
        assert_true(end_poll(reader));
        returns_credit();
        wire_land(reader, SIZE_MAX);
    }
    assert_true(writer->rung);
    deliver_all();
}

static void ask_for_a_doorbell(void)
{
    assert_int_equal(rs_channel_arm(&reader->channel), RS_REST_UNTIL_DOORBELL);
}

static void keep_alive(void)
{
    rs_channel_tick(&reader->channel, 0);
    rs_channel_flush(&reader->channel);
}

static void credit_in_small_notes_of_a_sleepy_reader_wakes_the_writer(void **state)
{
    (void)state;
    expect_doorbell_despite(ask_for_a_doorbell);
}

static void credit_in_small_notes_of_a_wakeful_reader_wakes_the_writer(void **state)
{
    (void)state;
    expect_doorbell_despite(keep_alive);
}

static void a_message_of_1_mib_passes_through_a_ring_of_4_kib(void **state)
{
    (void)state;
    assert_true(end_send(writer, 8));
    assert_true(end_send(writer, 1 << 20));
    assert_true(end_send(writer, 8));
    deliver_all();
}

static void a_message_that_is_still_arriving_is_a_sign_of_life(void **state)
{
    (void)state;
    assert_true(end_send(writer, 8));
    deliver_all();
    assert_int_equal(reader->parts, 0);

    assert_true(end_send(writer, 1 << 20));
    pass(writer);
    pass(reader);
    assert_int_equal(reader->received, 1);
    assert_true(reader->parts > 0);
}

static void an_outbox_that_never_empties_stays_within_its_bound(void **state)
{
    (void)state;
    while (writer->counters.bytes_sent < 4 * WIRE_MAX_MESSAGE) {
        while (end_send(writer, 3000)) {
            assert_true(writer->channel.tail <= 3 * WIRE_MAX_MESSAGE);
        }
        pass(writer);
        pass(reader);
    }
    deliver_all();
}

/* A client chooses a command's bytes, and may know the format and the position, but not the nonce.
 * With the nonce the same payload does pass, which shows that it lies where the reader looks. */
static void a_payload_that_imitates_a_frame_is_not_taken_for_one(void **state)
{
    for (int knows_nonce = 0; knows_nonce <= 1; knows_nonce++) {
        static uint64_t scratch[(RS_RING_FRAMES + RS_RING_LINE * 2) / 8];
        uint64_t empty_message = 0;
        struct rs_ring forged = {(uint8_t *)scratch, WIRE_RING,
                                 writer->channel.out.nonce + !knows_nonce,
                                 WIRE_RING + RS_RING_LINE};
        rs_ring_put(&forged, &empty_message, sizeof empty_message, 0);
        size_t before = RS_RING_LINE - RS_RING_HEADER - RS_MESSAGE_PREFIX;
        uint8_t *payload = rs_channel_reserve(&writer->channel, before + RS_RING_LINE);
        memset(payload, 0, before);
        memcpy(payload + before, forged.region + RS_RING_FRAMES + RS_RING_LINE, RS_RING_LINE);
        pass(writer);

        struct rs_ring next_lap = reader->channel.in;
        struct rs_frame frame;
        next_lap.position = WIRE_RING + RS_RING_LINE;
        assert_true(rs_ring_may_have_frame(&next_lap));
        assert_int_equal(rs_ring_peek(&next_lap, &frame), knows_nonce);
        tear_down(state);
        set_up(state);
    }
}

static void a_peer_that_dies_mid_write_delivers_nothing_of_it(void **state)
{
    (void)state;
    assert_true(end_send(writer, 64));
    deliver_all();
    assert_true(end_send(writer, 512));
    rs_channel_flush(&writer->channel);
    wire_land(writer, writer->flights[0].write.size - 16);
    for (int tick = 0; tick <= WIRE_SILENT_TICKS; tick++) {
        assert_null(reader->link.broken);
        assert_false(end_poll(reader));
        rs_channel_tick(&reader->channel, 1);
    }
    assert_int_equal(reader->received, 1);
    expect_broken(reader, "silent", false);
}

static void tick_both(int count)
{
    for (int tick = 0; tick < count; tick++) {
        rs_channel_tick(&writer->channel, 1);
        rs_channel_tick(&reader->channel, 1);
        pass(writer);
        pass(reader);
    }
}

static void notes_keep_an_idle_link_alive_without_a_doorbell(void **state)
{
    (void)state;
    rs_channel_arm(&reader->channel);
    tick_both(10 * WIRE_SILENT_TICKS);
    assert_null(reader->link.broken);
    assert_null(writer->link.broken);
    assert_false(reader->rung);
}

static void a_damaged_frame_is_reported_as_garbage(void **state)
{
    (void)state;
    assert_true(end_send(writer, 64));
    pass(writer);
    reader->link.incoming[RS_RING_FRAMES + 40] ^= 1;
    tick_both(3);
    assert_int_equal(reader->received, 0);
    expect_broken(reader, "garbage in its ring: a frame", true);
}

static void a_ring_full_of_noise_is_reported_as_garbage(void **state)
{
    (void)state;
    traffic_fill(reader->link.incoming, rs_ring_region_bytes(WIRE_RING), 7);
    for (int tick = 0; tick < WIRE_SILENT_TICKS; tick++) {
        assert_false(end_poll(reader));
        rs_channel_tick(&reader->channel, 1);
    }
    expect_broken(reader, "garbage in its ring: a note", true);
}

static void sound_frames_with_impossible_contents_are_rejected(void **state)
{
    const struct {
        uint64_t size;
        uint32_t credit;
        const char *cause;
    } cases[] = {{WIRE_MAX_MESSAGE + 8, 0, "size"},
                 {UINT64_MAX - 7, 0, "size"},
                 {4, 0, "size"},
                 {0, 1, "credit"}};
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        struct rs_ring direct = reader->channel.in;
        uint64_t prefix = htole64(cases[i].size);
        rs_ring_put(&direct, &prefix, sizeof prefix, cases[i].credit);
        end_poll(reader);
        assert_int_equal(reader->received, 0);
        expect_broken(reader, cases[i].cause, true);
        tear_down(state);
        set_up(state);
    }
}

static void credit_survives_the_wrap_of_its_32_bits(void **state)
{
    (void)state;
    uint64_t start = ((uint64_t)RS_RING_LINE << 32) - 2 * WIRE_RING;
    for (struct end *end = writer; end <= reader; end++) {
        struct rs_channel *channel = &end->channel;
        channel->in.position = channel->reported = start;
        channel->out.position = channel->credit = start;
    }
    for (int i = 0; i < 200; i++) {
        assert_true(end_send(writer, 64) && end_send(reader, 64));
        deliver_all();
    }
    assert_int_equal(writer->channel.said.serial, 0);
    assert_true(writer->channel.credit > start + 4 * WIRE_RING);
}

static void a_busy_exchange_needs_one_write_a_message_and_no_doorbell(void **state)
{
    (void)state;
    for (int i = 0; i < 1000; i++) {
        assert_true(end_send(writer, 64) && end_send(reader, 8));
        deliver_all();
    }
    assert_int_equal(writer->counters.ring_writes + reader->counters.ring_writes, 2000);
    assert_int_equal(writer->doorbells_sent + reader->doorbells_sent, 0);
}

/* One random step of an end that has no timer: only a doorbell or a new message wakes it. */
static void stir(struct end *end, bool *asleep, uint64_t *random, bool may_send)
{
    if (end->rung) {
        *asleep = false;
    }
    size_t choice = traffic_random(random, 8);
    if (choice == 0 && may_send) {
        end_send(end, traffic_random(random, 8) ? 64 : traffic_random(random, 1200) * 8);
        *asleep = false;
    } else if (choice <= 2) {
        wire_land(end, traffic_random(random, 600));
    } else if (choice <= 4 && !*asleep) {
        end_poll(end);
    } else if (choice <= 6 && !*asleep) {
        rs_channel_flush(&end->channel);
    } else if (!*asleep) {
        end->rung = false;
        *asleep = rs_channel_arm(&end->channel) == RS_REST_UNTIL_DOORBELL;
    }
}

static bool is_still(const struct end *end, bool asleep)
{
    return asleep && !end->rung && end->flight_count == 0;
}

static void no_wake_up_is_lost_however_requests_and_writes_cross(void **state)
{
    (void)state;
    uint64_t random = 1;
    bool asleep[2] = {false, false};
    for (int round = 0; round < 20000; round++) {
        size_t busy_steps = traffic_random(&random, 60);
        for (size_t step = 0;
             step < busy_steps || !is_still(writer, asleep[0]) || !is_still(reader, asleep[1]);
             step++) {
            size_t which = traffic_random(&random, 2);
            stir(writer + which, &asleep[which], &random, step < busy_steps);
            assert_true(step < 100000);
        }
        assert_int_equal(reader->received, writer->sent);
        assert_int_equal(writer->received, reader->sent);
    }
    assert_true(writer->sent > 10000);
}

#define WIRE_TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WIRE_TEST(bytes_may_land_in_any_order_on_every_lap),
        WIRE_TEST(frames_of_every_size_cross_the_end_of_the_ring),
        cmocka_unit_test(a_frame_has_the_documented_header),
        cmocka_unit_test(the_checksum_covers_every_byte_of_a_frame),
        WIRE_TEST(an_earlier_lap_is_not_read_again),
        WIRE_TEST(a_full_ring_holds_the_writer_until_credit_comes),
        WIRE_TEST(credit_in_small_notes_of_a_sleepy_reader_wakes_the_writer),
        WIRE_TEST(credit_in_small_notes_of_a_wakeful_reader_wakes_the_writer),
        WIRE_TEST(a_message_of_1_mib_passes_through_a_ring_of_4_kib),
        WIRE_TEST(a_message_that_is_still_arriving_is_a_sign_of_life),
        WIRE_TEST(an_outbox_that_never_empties_stays_within_its_bound),
        WIRE_TEST(a_payload_that_imitates_a_frame_is_not_taken_for_one),
        WIRE_TEST(a_peer_that_dies_mid_write_delivers_nothing_of_it),
        WIRE_TEST(notes_keep_an_idle_link_alive_without_a_doorbell),
        WIRE_TEST(a_damaged_frame_is_reported_as_garbage),
        WIRE_TEST(a_ring_full_of_noise_is_reported_as_garbage),
        WIRE_TEST(sound_frames_with_impossible_contents_are_rejected),
        WIRE_TEST(credit_survives_the_wrap_of_its_32_bits),
        WIRE_TEST(a_busy_exchange_needs_one_write_a_message_and_no_doorbell),
        WIRE_TEST(no_wake_up_is_lost_however_requests_and_writes_cross),
    };
    return cmocka_run_group_tests_name("rings", tests, NULL, NULL);
}
