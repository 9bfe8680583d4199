/* Writes and reads the JSON Lines form of a history. */
#include "tests/history/history.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { CLIENT, OP, KEY, WRITTEN, OBSERVED, OUTCOME, INVOKE, RETURN, FIELDS };

static const char *const FIELD_NAMES[] = {"client",  "op",     "key",    "written", "observed",
                                          "outcome", "invoke", "return", NULL};
static const char *const KIND_NAMES[] = {"read", "write", "swap", NULL};
static const char *const OUTCOME_NAMES[] = {"unknown", "ok", "refused", NULL};

/* The words that a field takes; NULL for a number. */
static const char *const *const WORDS[FIELDS] = {[OP] = KIND_NAMES, [OUTCOME] = OUTCOME_NAMES};

static bool is_meaningful(const rs_op *op, size_t field)
{
    switch (field) {
    case WRITTEN:
        return op->kind != RS_OP_READ;
    case OBSERVED:
        return op->kind != RS_OP_WRITE && op->outcome == RS_OP_OK;
    case RETURN:
        return op->outcome == RS_OP_OK;
    default:
        return true;
    }
}

void rs_op_format(const rs_op *op, char json[RS_OP_JSON_BYTES])
{
    const uint64_t values[FIELDS] = {op->client,   op->kind,    op->key,     op->written,
                                     op->observed, op->outcome, op->invoked, op->returned};
    char *at = json;
    for (size_t field = 0; field < FIELDS; field++) {
        if (!is_meaningful(op, field)) {
            continue;
        }
        at = stpcpy(at, field == 0 ? "{\"" : ",\"");
        at = stpcpy(at, FIELD_NAMES[field]);
        if (WORDS[field]) {
            at += sprintf(at, "\":\"%s\"", WORDS[field][values[field]]);
        } else {
            at += sprintf(at, "\":%" PRIu64, values[field]);
        }
    }
    memcpy(at, "}", sizeof "}");
}

bool rs_history_write(const rs_op *ops, size_t count, FILE *out)
{
    char json[RS_OP_JSON_BYTES];
    for (size_t i = 0; i < count; i++) {
        rs_op_format(&ops[i], json);
        if (fprintf(out, "%s\n", json) < 0) {
            return false;
        }
    }
    return fflush(out) == 0;
}

static void skip_space(const char **at)
{
    while (isspace((unsigned char)**at)) {
        ++*at;
    }
}

static bool take_char(const char **at, char wanted)
{
    skip_space(at);
    if (**at != wanted) {
        return false;
    }
    ++*at;
    return true;
}

static bool take_word(const char **at, const char *const *words, uint64_t *index)
{
    if (!take_char(at, '"')) {
        return false;
    }
    for (*index = 0; words[*index]; ++*index) {
        size_t length = strlen(words[*index]);
        if (strncmp(*at, words[*index], length) == 0 && (*at)[length] == '"') {
            *at += length + 1;
            return true;
        }
    }
    return false;
}

static bool take_number(const char **at, uint64_t *number)
{
    char *end;
    skip_space(at);
    if (!isdigit((unsigned char)**at)) {
        return false;
    }
    errno = 0;
    *number = strtoull(*at, &end, 10);
    *at = end;
    return errno == 0;
}

static const char *take_field(const char **at, uint64_t values[FIELDS], bool given[FIELDS])
{
    uint64_t field;
    if (!take_word(at, FIELD_NAMES, &field) || !take_char(at, ':')) {
        return "a field is not one of client, op, key, written, observed, outcome, invoke, return";
    }
    if (given[field]) {
        return "a field is given twice";
    }
    given[field] = true;
    if (!WORDS[field]) {
        return take_number(at, &values[field]) ? NULL : "a number is not a 64-bit unsigned integer";
    }
    if (!take_word(at, WORDS[field], &values[field])) {
        return "op must be read, write or swap, and outcome must be ok, refused or unknown";
    }
    return NULL;
}

const char *rs_op_parse(const char *json, rs_op *op)
{
    uint64_t values[FIELDS] = {0};
    bool given[FIELDS] = {false};
    if (!take_char(&json, '{')) {
        return "not a JSON object";
    }
    do {
        const char *problem = take_field(&json, values, given);
        if (problem) {
            return problem;
        }
    } while (take_char(&json, ','));
    if (!take_char(&json, '}') || !take_char(&json, '\0')) {
        return "not a single, whole JSON object of words and integers";
    }
    *op = (rs_op){.kind = (rs_op_kind)values[OP],
                  .outcome = (rs_op_outcome)values[OUTCOME],
                  .client = values[CLIENT],
                  .key = values[KEY],
                  .written = values[WRITTEN],
                  .observed = values[OBSERVED],
                  .invoked = values[INVOKE],
                  .returned = values[RETURN]};
    for (size_t field = OP; field < FIELDS; field++) {
        if (is_meaningful(op, field) && !given[field]) {
            return "a field that this op and outcome need is missing";
        }
    }
    return NULL;
}
