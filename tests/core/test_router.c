/* What a router makes of views that no working link delivers. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "flair/router.h"

#define LEADER 1

struct view {
    struct rs_router_view view;
    uint16_t groups[4];
};

static struct view view_of(uint64_t after, uint64_t through)
{
    return (struct view){.view = {.header = {.type = RS_ROUTER_VIEW, .stream = 1},
                                  .reign = {.cluster = 1, .term = 1, .index = 2, .version = 1},
                                  .after = after,
                                  .through = through,
                                  .voters = 0xe,
                                  .renew_ns = RINGSTAR_MS}};
}

static bool stays_open(struct rs_router *router, struct view view)
{
    assert_null(rs_client_response_check(&view, sizeof view));
    rs_router_receive(router, LEADER, &view.view.header);
    return router->is_open;
}

static void a_lost_view_closes_the_session_for_good(void **state)
{
    (void)state;
    static struct rs_context context;
    static struct rs_router router = {.context = &context};
    assert_true(stays_open(&router, view_of(2, 3)));
    assert_true(stays_open(&router, view_of(3, 5)));
    assert_false(stays_open(&router, view_of(6, 7)));
    assert_false(stays_open(&router, view_of(5, 6)));
}

static void a_view_out_of_range_is_refused(void **state)
{
    (void)state;
    struct view bad[] = {view_of(2, 3), view_of(2, 3), view_of(2, 3), view_of(2, 3)};
    bad[0].view.header.stream = 5;
    bad[1].view.voters = 0x7fe;
    bad[2].view.renew_ns = 1;
    bad[3].groups[0] = RS_EVERY_GROUP + 1;
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        assert_non_null(rs_client_response_check(&bad[i], sizeof *bad));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lost_view_closes_the_session_for_good),
        cmocka_unit_test(a_view_out_of_range_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
