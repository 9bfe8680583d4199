/* Checks the messages between a router and a replica before anything relies on them. */
#include "core/router_wire.h"

static const char WRONG_SIZE[] = "a message has the wrong size for its type";

static const char *check_view(const struct rs_router_view *view, size_t size)
{
    size_t count = view->header.stream;
    const uint16_t *groups = (const void *)(view + 1);
    if (count > RS_VIEW_GROUPS || size != sizeof *view + rs_align8(count * sizeof *groups)) {
        return WRONG_SIZE;
    }
    if (rs_count(view->voters) > RINGSTAR_MAX_VOTERS || rs_has(view->voters, 0) ||
        view->renew_ns < 100 * RINGSTAR_US || view->renew_ns >= RS_NUMBER_LIMIT) {
        return "a view has bad voters or a bad period";
    }
    for (size_t i = 0; i < count; i++) {
        if (groups[i] > RS_EVERY_GROUP) {
            return "a view has a key group out of range";
        }
    }
    return NULL;
}

const char *rs_router_message_check(const struct rs_header *message, size_t size)
{
    switch (message->type) {
    case RS_ROUTER_VIEW:
        return check_view((const void *)message, size);
    case RS_ROUTER_RECEIPT:
        return size == sizeof(struct rs_router_receipt) ? NULL : WRONG_SIZE;
    case RS_ROUTER_ASK:
    case RS_ROUTER_GRANT:
        return size == sizeof(struct rs_router_lease) ? NULL : WRONG_SIZE;
    default:
        return size == sizeof(struct rs_router_word) ? NULL : WRONG_SIZE;
    }
}
