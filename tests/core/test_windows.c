/* ParallelRaft where the simulator does not go: bad messages, and the edges of its bounds. */
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include "core/election.h"
#include "parallel/parallel.h"

#include <cmocka.h>

#define LEADER 2
#define MAX_COMMAND 1000

/* Replica 1 of three, whose log is its leader's opening. */
struct follower {
    struct rs_context context;
    struct rs_group group;
    struct rs_parallel parallel;
    struct rs_lane *lane;
};

static int set_up(void **state)
{
    struct follower *follower = test_calloc(1, sizeof *follower);
    struct rs_context *context = &follower->context;
    rs_settings_from_config(&context->settings, &(ringstar_config){.id = 1});
    context->settings.max_command = MAX_COMMAND;
    context->settings.window_entries = 4;
    context->settings.window_bytes = 1024;
    context->settings.log_bytes = 1;
    context->rule = rs_rule_parallel_se;
    context->id = 1;
    follower->group.context = context;
    assert_true(rs_group_resize(&follower->group, 1));
    rs_ordering_parallel_se.init(&follower->parallel, &follower->group);

    struct rs_membership founders = {.version = 1};
    for (uint32_t id = 1; id <= 3; id++) {
        rs_membership_add(&founders, id, "host");
        rs_membership_promote(&founders, id, 1);
        rs_membership_edit(&founders, id)->incarnation = context->incarnations[id] = id;
    }
    struct rs_lane *lane = follower->lane = follower->group.lanes;
    rs_lane_found(lane, &founders);
    rs_lane_step_down(lane, 2);
    rs_lane_append(lane, &(struct rs_entry){.term = 2, .kind = RS_ENTRY_NOOP}, NULL);
    lane->leader_id = LEADER;
    lane->follower.opening = 1;
    *state = follower;
    return 0;
}

static int tear_down(void **state)
{
    rs_group_free(&((struct follower *)*state)->group);
    test_free(*state);
    return 0;
}

static void assert_names(const char *problem, const char *cause)
{
    if (problem == NULL || strstr(problem, cause) == NULL) {
        fail_msg("expected \"%s\", got \"%s\"", cause, problem != NULL ? problem : "no problem");
    }
}

static const char *take_ahead(struct follower *follower, uint64_t prev, struct rs_entry entry)
{
    struct {
        struct rs_ahead ahead;
        struct rs_entry entry;
    } message = {{.header.type = RS_MSG_AHEAD, .term = 2, .prev = prev}, entry};
    return rs_parallel_receive(&follower->parallel, LEADER, &message.ahead.header, sizeof message);
}

static const struct rs_entry overtaker = {.term = 2, .kind = RS_ENTRY_COMMAND};

static void only_overtakers_and_holes_may_come_ahead(void **state)
{
    struct follower *follower = *state;
    struct rs_entry in_order = overtaker;
    in_order.flags = RS_ENTRY_IN_ORDER;
    assert_names(take_ahead(follower, 1, in_order), "may not");
    assert_names(take_ahead(follower, 1, rs_hole(1)), "may not");
    assert_names(take_ahead(follower, 1, (struct rs_entry){.term = 2, .kind = RS_ENTRY_MEMBERSHIP}),
                 "may not");
    assert_int_equal(rs_lane_end(follower->lane), 1);
    assert_null(take_ahead(follower, 1, rs_hole(2)));
    assert_null(take_ahead(follower, 2, overtaker));
    assert_int_equal(rs_lane_end(follower->lane), 3);
}

static void a_full_window_refuses_the_rest(void **state)
{
    struct follower *follower = *state;
    uint64_t room = follower->lane->window.limit / sizeof overtaker;
    for (uint64_t prev = 1; prev <= room + 2; prev++) {
        assert_null(take_ahead(follower, prev, overtaker));
        assert_int_equal(follower->parallel.refuses, prev > room);
    }
    assert_int_equal(rs_lane_end(follower->lane), 1 + room);
}

static const char *take_part(struct follower *follower, uint64_t offset, uint64_t total,
                             struct rs_entry bytes)
{
    struct {
        struct rs_part part;
        struct rs_entry bytes;
    } message = {{{.header.type = RS_MSG_PART, .term = 2, .prev = 1, .prev_term = 2, .opening = 1},
                  offset,
                  total},
                 bytes};
    return rs_parallel_receive(&follower->parallel, LEADER, &message.part.append.header,
                               sizeof message);
}

static void parts_have_to_make_up_an_entry(void **state)
{
    struct follower *follower = *state;
    size_t size = sizeof overtaker;
    size_t most = rs_settings_max_entry(&follower->context.settings);
    assert_names(take_part(follower, 0, most + 8, overtaker), "outside");
    assert_names(take_part(follower, most - 8, most, overtaker), "outside");
    assert_names(take_part(follower, most + 8, most, overtaker), "outside");
    assert_names(take_part(follower, 0, size, (struct rs_entry){.kind = 99}), "unknown kind");
    assert_names(take_part(follower, 0, size, (struct rs_entry){.size = 8}), "cut short");
    assert_null(take_part(follower, 2 * size, 3 * size, overtaker));
    assert_int_equal(follower->lane->log.last, 1);
    assert_null(take_part(follower, 0, size, overtaker));
    assert_int_equal(follower->lane->log.last, 2);
}

static void an_ack_counts_only_in_its_term_and_within_the_log(void **state)
{
    struct follower *follower = *state;
    struct rs_ahead ack = {.header.type = RS_MSG_AHEAD_ACK, .term = 2, .prev = 2};
    follower->lane->role = RS_LEADER;
    assert_names(rs_parallel_receive(&follower->parallel, 3, &ack.header, sizeof ack),
                 "never sent");
    ack.prev = 1;
    for (ack.term = 1; ack.term <= 2; ack.term++) {
        assert_null(rs_parallel_receive(&follower->parallel, 3, &ack.header, sizeof ack));
        assert_int_equal(follower->parallel.roads[3].held, ack.term == 2);
    }
}

/* The ghosts fit in a vote, and so do the overtakers, but not both. */
static void ghosts_do_not_crowd_out_a_window(void **state)
{
    enum { GHOSTS = 8 };
    struct follower *follower = *state;
    struct rs_lane *lane = follower->lane;
    struct {
        struct rs_vote vote;
        struct {
            struct rs_entry entry;
            uint8_t payload[MAX_COMMAND];
        } ghosts[GHOSTS];
    } message = {.vote = {{.type = RS_MSG_VOTE, .flags = RS_VOTE_GRANTED}, .term = 3, .ballot = 1}};
    for (uint64_t i = 0; i < GHOSTS; i++) {
        message.ghosts[i].entry =
            (struct rs_entry){.term = 1, .kind = RS_ENTRY_COMMAND, .size = MAX_COMMAND};
        assert_null(take_ahead(follower, 1 + i, rs_hole(2)));
    }
    while (!follower->parallel.refuses) {
        assert_null(take_ahead(follower, rs_lane_end(lane), overtaker));
    }
    assert_true(sizeof message <= lane->stage.limit);
    uint64_t end = rs_lane_end(lane);

    rs_election_stand(lane);
    rs_election_receive_vote(lane, 3, &message.vote, sizeof message);
    rs_election_tick(lane);
    assert_int_equal(lane->role, RS_LEADER);
    assert_int_equal(lane->leader.opening, end + 1);
    assert_int_equal(rs_log_at(&lane->log, 2)->kind, RS_ENTRY_NOOP);
    assert_int_equal(rs_log_at(&lane->log, end)->kind, RS_ENTRY_COMMAND);
}

static void install(struct follower *follower, uint64_t index, uint64_t floor)
{
    struct rs_cut cut = {.lane_term = 2, .entry_term = 2};
    cut.applied = (struct rs_applied){
        .index = index, .floor = floor, .membership = follower->lane->membership};
    rs_lane_install(follower->lane, &cut, NULL);
    rs_parallel_install(&follower->parallel, &cut);
}

/* The replica has applied a no-op at 2, and an overtaker follows at 3. */
static void apply_a_voided_hole(struct rs_lane *lane)
{
    rs_lane_append(lane, &(struct rs_entry){.term = 2, .kind = RS_ENTRY_NOOP}, NULL);
    rs_lane_append(lane, &overtaker, NULL);
    lane->commit = 2;
    rs_lane_advance(lane, rs_log_at(&lane->log, 1));
    rs_lane_advance(lane, rs_log_at(&lane->log, 2));
}

static void an_older_snapshot_brings_its_floor(void **state)
{
    struct follower *follower = *state;
    apply_a_voided_hole(follower->lane);
    install(follower, 1, 3);
    assert_int_equal(follower->lane->applied.index, 2);
    assert_true(rs_parallel_has_run(follower->lane, &overtaker));
}

static void an_older_snapshot_takes_back_what_ran_ahead(void **state)
{
    struct follower *follower = *state;
    apply_a_voided_hole(follower->lane);
    follower->lane->commit_ahead = 3;
    assert_int_equal(rs_parallel_run_ahead(&follower->parallel), 3);
    install(follower, 1, 0);
    assert_int_equal(rs_parallel_run_ahead(&follower->parallel), 3);
}

static void *count_message(void *count, uint32_t peer, size_t size)
{
    static uint64_t room[MAX_COMMAND];
    assert_true(peer == 3 && size <= sizeof room);
    ++*(size_t *)count;
    return room;
}

static size_t no_backlog(void *count, uint32_t peer)
{
    (void)count;
    (void)peer;
    return 0;
}

static void a_follower_that_is_behind_gets_the_rest_in_one(void **state)
{
    struct follower *follower = *state;
    struct rs_lane *lane = follower->lane;
    size_t count = 0;
    follower->context.host =
        (struct rs_host){.arg = &count, .reserve = count_message, .backlog = no_backlog};
    follower->context.connected = rs_bit(3);
    follower->context.settings.chunk_bytes = 208;
    static const uint8_t command[MAX_COMMAND];
    const struct rs_entry large = {.term = 2, .kind = RS_ENTRY_COMMAND, .size = sizeof command};
    rs_lane_append(lane, &large, command);
    rs_lane_append(lane, &large, command);
    struct rs_side_road road = {0};
    lane->leader.progress[3].next = lane->commit = 2;
    assert_true(rs_parts_are_due(lane, 3, &road));
    rs_parts_send(lane, 3, &road);
    assert_int_equal(count, 1);
    lane->commit = 3;
    rs_parts_send(lane, 3, &road);
    assert_int_equal(count, 2);
    assert_int_equal(lane->leader.progress[3].next, 3);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(only_overtakers_and_holes_may_come_ahead),
        TEST(a_full_window_refuses_the_rest),
        TEST(parts_have_to_make_up_an_entry),
        TEST(an_ack_counts_only_in_its_term_and_within_the_log),
        TEST(a_follower_that_is_behind_gets_the_rest_in_one),
        TEST(ghosts_do_not_crowd_out_a_window),
        TEST(an_older_snapshot_brings_its_floor),
        TEST(an_older_snapshot_takes_back_what_ran_ahead),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
