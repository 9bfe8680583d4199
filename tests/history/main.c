/* ringstar-check: says whether the history in some JSON Lines files is linearizable. */
#include "tests/history/history.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static const char USAGE[] =
    "usage: ringstar-check FILE...\n"
    "Checks that the operations in all the files (- is standard input) form a linearizable\n"
    "history of registers that start at 0. A line is one operation, in any order:\n"
    "  {\"client\":1,\"op\":\"swap\",\"key\":3,\"written\":7,\"observed\":5,\"outcome\":\"ok\","
    "\"invoke\":10,\"return\":20}\n"
    "  op        read, write or swap\n"
    "  outcome   ok, refused or unknown\n"
    "  written   for a write or swap: never 0, and never the same twice for a key\n"
    "  observed  for a read or swap that ended ok\n"
    "  return    for an operation that ended ok; on the same clock as invoke\n"
    "Exit status: 0 linearizable, 1 not linearizable, 2 not checked.\n";

typedef struct history {
    rs_op *ops;
    size_t count;
    size_t capacity;
} history;

static const char *add_line(history *h, const char *line)
{
    if (h->count == h->capacity) {
        size_t capacity = h->capacity * 2 + 1024;
        rs_op *ops = realloc(h->ops, capacity * sizeof *ops);
        if (!ops) {
            return "out of memory";
        }
        h->ops = ops;
        h->capacity = capacity;
    }
    return rs_op_parse(line, &h->ops[h->count++]);
}

static bool read_lines(history *h, FILE *in, const char *path)
{
    char *line = NULL;
    size_t room = 0;
    size_t number = 0;
    const char *problem = NULL;
    while (!problem && getline(&line, &room, in) >= 0) {
        number++;
        if (line[strspn(line, " \t\r\n")] != '\0') {
            problem = add_line(h, line);
        }
    }
    if (!problem && ferror(in)) {
        problem = strerror(errno);
    }
    if (problem) {
        (void)fprintf(stderr, "ringstar-check: %s:%zu: %s\n", path, number, problem);
    }
    free(line);
    return !problem;
}

static bool read_file(history *h, const char *path)
{
    if (strcmp(path, "-") == 0) {
        return read_lines(h, stdin, "standard input");
    }
    FILE *in = fopen(path, "r");
    if (!in) {
        (void)fprintf(stderr, "ringstar-check: %s: %s\n", path, strerror(errno));
        return false;
    }
    bool ok = read_lines(h, in, path);
    (void)fclose(in);
    return ok;
}

static rs_verdict report(const history *h)
{
    rs_explanation why;
    size_t ended[RS_OP_REFUSED + 1] = {0};
    for (size_t i = 0; i < h->count; i++) {
        ended[h->ops[i].outcome]++;
    }
    if (ended[RS_OP_OK] == 0) {
        (void)fputs("ringstar-check: not checked. No operation ended ok.\n", stderr);
        return RS_HISTORY_UNCHECKED;
    }
    rs_verdict verdict = rs_history_check(h->ops, h->count, &why);
    if (verdict == RS_HISTORY_LINEARIZABLE) {
        printf("linearizable: %zu operations (%zu ok, %zu refused, %zu unknown)\n", h->count,
               ended[RS_OP_OK], ended[RS_OP_REFUSED], ended[RS_OP_UNKNOWN]);
    } else if (verdict == RS_HISTORY_VIOLATION) {
        printf("NOT linearizable. %s\n", why.text);
    } else {
        (void)fprintf(stderr, "ringstar-check: not checked. %s\n", why.text);
    }
    return verdict;
}

int main(int argc, char **argv)
{
    bool wants_help = argc == 2 && strcmp(argv[1], "--help") == 0;
    if (wants_help || argc < 2) {
        (void)fputs(USAGE, wants_help ? stdout : stderr);
        return wants_help ? 0 : RS_HISTORY_UNCHECKED;
    }
    history h = {0};
    bool complete = true;
    for (int i = 1; complete && i < argc; i++) {
        complete = read_file(&h, argv[i]);
    }
    rs_verdict verdict = complete ? report(&h) : RS_HISTORY_UNCHECKED;
    free(h.ops);
    return (int)verdict;
}
