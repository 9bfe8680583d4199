/* Checks the messages between a client and a replica before anything relies on them. */
#include "core/client_wire.h"

#include <string.h>

#include "core/membership.h"
#include "core/router_wire.h"

static const char UNKNOWN_TYPE[] = "a message is of an unknown type";
static const char WRONG_SIZE[] = "a message has the wrong size for its type";

/* For a message whose first word says how many bytes follow its fixed part. */
static const char *check_size(const struct rs_header *header, size_t size, size_t fixed,
                              size_t most)
{
    if (size < fixed) {
        return WRONG_SIZE;
    }
    uint64_t bytes = *(const uint64_t *)(header + 1);
    if (bytes > most) {
        return "a command, query or reply is too large";
    }
    return size == fixed + rs_align8(bytes) ? NULL : WRONG_SIZE;
}

const char *rs_client_request_check(const void *data, size_t size, size_t max_command)
{
    const struct rs_header *header = data;
    const struct rs_client_command *command = data;
    const char *problem = NULL;
    switch (size < sizeof *header ? 0 : header->type) {
    case RS_CLIENT_COMMAND:
        problem = check_size(header, size, sizeof *command, max_command);
        return problem != NULL ? problem : rs_stamp_check(&command->stamp, command->size);
    case RS_CLIENT_QUERY:
        return check_size(header, size, sizeof(struct rs_client_query), max_command);
    case RS_ROUTER_BID:
    case RS_ROUTER_RECEIPT:
    case RS_ROUTER_ASK:
        return rs_router_message_check(header, size);
    default:
        return UNKNOWN_TYPE;
    }
}

static const char *check_news(const struct rs_client_news *news, size_t size)
{
    if (size < sizeof *news) {
        return WRONG_SIZE;
    }
    if (news->leader >= RS_IDS || memchr(news->problem, 0, sizeof news->problem) == NULL) {
        return "a replica's news has a bad leader or text";
    }
    return size == sizeof *news
               ? NULL
               : rs_membership_check((const void *)(news + 1), size - sizeof *news);
}

const char *rs_client_response_check(const void *data, size_t size)
{
    const struct rs_header *header = data;
    switch (size < sizeof *header ? 0 : header->type) {
    case RS_CLIENT_ANSWER:
        return header->flags >= RS_VERDICTS
                   ? "an answer has an unknown verdict"
                   : check_size(header, size, sizeof(struct rs_client_answer), RINGSTAR_MAX_REPLY);
    case RS_CLIENT_NEWS:
        return check_news(data, size);
    case RS_ROUTER_VIEW:
    case RS_ROUTER_GRANT:
    case RS_ROUTER_ENDED:
        return rs_router_message_check(header, size);
    default:
        return UNKNOWN_TYPE;
    }
}
